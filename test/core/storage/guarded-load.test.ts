import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const good = { role: 'user', action: 'read', resource: 'Task' };
const deny = { ...good, effect: 'deny' };

describe.each(databases)('setGrants under a guard, on $name', (database) => {
  const setUp = usePolicyOn(database);

  async function withTask() {
    const { sequelize, ac, me } = setUp();
    const Task = sequelize.define('Task', { status: DataTypes.STRING, size: DataTypes.INTEGER });
    await sequelize.sync();
    await Task.create({ status: 'open' }, root);
    return { sequelize, ac, Task, count: () => Task.count(me) };
  }

  it.each([
    ['stauts', { ...good, role: 'temp', where: { stauts: 'open' } }],
    ['ownerId', { ...good, where: { ownerId: 1 } }],
    ['project', { ...good, where: { project: { id: 1 } } }],
    ['INTEGER', { ...good, where: { size: 'big' } }],
    ['!nope', { ...good, attributes: ['*', '!nope'] }],
    ['sets "nope"', { ...good, action: 'create', set: { nope: 1 } }],
    ['masks "nope"', { ...good, mask: { nope: 'email' } }],
    ['Tsak', { ...deny, resource: 'Tsak' }],
    ['Invoice', { ...deny, resource: 'Invoice' }],
    ['refund', { ...deny, action: 'refund' }],
    ['cycle', { ...deny, where: { $can: 'read' } }],
    ['letter case', { ...deny, role: 'User' }],
  ])('refuses a row over %s, and keeps the old rules', async (cause, row) => {
    const { ac, count } = await withTask();
    const before = ac.setGrants([good]).toJSON();
    for (const when of ['before the first call', 'after it']) {
      expect(() => ac.setGrants([good, row]), when).toThrow(new RegExp(`^Grant 2: Rule .*${cause}`));
      expect([ac.toJSON(), await count()]).toEqual([before, 1]);
    }
    ac.setGrants([{ ...good, where: { status: 'done' } }]);
    expect(await count()).toBe(0);
  });

  it('refuses a first list whose mistake no later definition would mend', async () => {
    const { ac } = await withTask();
    expect(() => ac.setGrants([{ ...good, where: { nope: 1 } }])).toThrow(/^Grant 1: .*"nope"/);
    const byRole = new AccessControl([{ ...good, where: { size: 'big' } }]).getGrants();
    expect(() => ac.setGrants(byRole)).toThrow(/^Grant 1 of "user": .*INTEGER/);
    expect(ac.getRoles()).toEqual([]);
  });

  it('lets start-up define models and associations afterwards', async () => {
    const { sequelize, ac, me } = setUp();
    const Task = sequelize.define('Task', { status: DataTypes.STRING });
    ac.setGrants([
      { ...good, where: { project: { name: 'x' }, author: '$.id' }, attributes: ['*', '!projectId'] },
      { ...good, action: 'create', set: { projectId: 1 } },
      { ...good, resource: ['*', '!Project', '!Task'] },
      { ...deny, resource: 'Project' },
    ]);
    const Project = sequelize.define('Project', { name: DataTypes.STRING });
    Task.belongsTo(Project, { as: 'project' });
    Task.belongsTo(Project, { as: 'origin', foreignKey: 'author' });
    await sequelize.sync();
    await Project.create({ name: 'x' }, root);
    await Task.bulkCreate([{ projectId: 1, author: 1 }, { author: 1 }], root);
    expect(await Task.count(me)).toBe(1);
  });

  it('checks at the first call what start-up did not define', async () => {
    const { ac, count } = await withTask();
    ac.setGrants([{ ...good, where: { project: { id: 1 }, ownerId: 1 } }]);
    await expect(count()).rejects.toThrow('has no association "project"');
  });

  it('keeps working when the last role that had a denied action is removed', async () => {
    const { ac, count } = await withTask();
    ac.setGrants([good, { ...good, role: 'clerk', action: 'refund' }, { ...deny, role: '*', action: 'refund' }]);
    ac.removeRoles('clerk');
    expect(await count()).toBe(1);
    ac.deny('*').execute('refnud').on('Task');
    await expect(count()).rejects.toThrow('nothing grants');
  });

  it('counts the grants that a program adds in code after each load', async () => {
    const { ac, count } = await withTask();
    for (let round = 0; round < 2; round++) {
      ac.setGrants([good, { ...deny, action: 'refund' }]);
      ac.grant('clerk').execute('refund').on('Task');
      expect(await count()).toBe(1);
    }
  });
});
