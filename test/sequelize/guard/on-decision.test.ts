import process from 'node:process';
import { createNamespace } from 'cls-hooked';
import { DataTypes, Sequelize } from 'sequelize';
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root, useModels } from '../../support/models.js';

describe.each(databases)('onDecision on $name', (database) => {
  const sequelize = useModels(database);
  const Team = sequelize.define('Team', { name: DataTypes.STRING }, { paranoid: true });
  const Doc = sequelize.define('Doc', { title: DataTypes.STRING });
  const Audit = sequelize.define('Audit', { action: DataTypes.STRING });
  Team.hasMany(Doc, { as: 'docs' });
  const ac = new AccessControl();
  ac.grant('user').execute('*').on(['Team', 'Doc'], ['*', 'docs']);
  ac.deny('user').execute('create').where({ title: 'x' }).named('no x').on('Doc', ['title']);
  let [events, listener] = [[], undefined];
  guard(sequelize, ac, { onDecision: (event) => listener(event) });
  beforeEach(() => void ([events, listener] = [[], (event) => events.push(event)]));
  const context = { user: { id: 1 } };
  const as = { actor: ac.can('user').context(context) };

  it('reports each allowed call once, whatever Sequelize makes of it', async () => {
    const team = await Team.create({ docs: [{}] }, { include: 'docs', ...as });
    expect(events).toEqual([
      { allowed: true, action: 'create', resource: 'Team', ...as, roles: ['user'], context, fields: [] },
    ]);
    await Team.findAll({ include: { association: 'docs', separate: true }, ...as });
    await Team.count(as);
    await team.reload(as);
    await team.getDocs(as);
    await team.setDocs([], as);
    await Team.update({ name: 'a' }, { where: {}, individualHooks: true, ...as });
    await Doc.upsert({ id: 9 }, as);
    await team.destroy(as);
    await Team.restore(as);
    await Team.findAll(root);
    expect(
      events
        .slice(1)
        .map(({ action, resource }) => `${action} ${resource}`)
        .join(', '),
    ).toBe('read Team, read Team, read Team, read Doc, update Doc, update Team, upsert Doc, delete Team, restore Team');
  });

  it('reports a refusal with the step and the rule that decided it', async () => {
    const error = await Team.create({ docs: [{ title: 'x' }] }, { include: 'docs', ...as }).catch((thrown) => thrown);
    await expect(Doc.findAll()).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    expect(events).toMatchObject([
      { allowed: false, action: 'create', resource: 'Doc', rule: 'no x', fields: ['title'], error },
      { allowed: false, action: 'read', resource: 'Doc', actor: undefined, roles: [] },
    ]);
  });

  it('lets the listener store events in a guarded table', async () => {
    listener = ({ action }) => events.push(Audit.create({ action }));
    await Doc.count(as);
    await Promise.all(events);
    expect([events.length, await Audit.count(root)]).toEqual([1, 1]);
  });

  it.runIf(database.url)('keeps the listener out of a transaction that useCLS would put it in', async () => {
    listener = ({ action }) => events.push(Audit.create({ action }));
    Sequelize.useCLS(createNamespace('audit'));
    try {
      await expect(sequelize.transaction(() => Doc.create({ title: 'x' }, as))).rejects.toThrow('no x');
      await Promise.all(events);
    } finally {
      delete Sequelize._cls;
    }
    expect(await Audit.count(root)).toBe(1);
  });

  it('turns a fault of the listener into a warning', async () => {
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    listener = () => {
      throw new Error('full');
    };
    expect(await Doc.count(as)).toBe(0);
    await vi.waitFor(() => expect(warn).toHaveBeenCalledWith('onDecision failed: Error: full', 'AccessControlWarning'));
    warn.mockRestore();
  });
});
