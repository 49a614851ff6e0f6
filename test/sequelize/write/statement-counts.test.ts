import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';

describe.each(databases)('the cost of a write on $name', (database) => {
  const { sequelize, close } = connect(database);
  const { STRING, INTEGER } = DataTypes;
  const Team = sequelize.define('Team', { leadId: INTEGER });
  const Doc = sequelize.define('Doc', { title: STRING, ownerId: INTEGER, state: STRING });
  Doc.belongsTo(Team, { as: 'team' });
  Team.hasMany(Doc, { as: 'docs', foreignKey: 'teamId' });
  const ac = new AccessControl();
  const all = ['read', 'create', 'update'];
  ac.grant('owner').execute(all).where({ ownerId: '$.id' }).on('Doc');
  ac.grant('lead')
    .execute(all)
    .where({ team: { leadId: '$.id' } })
    .on('Doc');
  ac.grant('clerk').execute(['create', 'update']).where({ ownerId: '$.id' }).on('Doc');
  ac.grant('clerk').execute('read').where({ state: 'open' }).on('Doc');
  const calm = { team: { docs: { $none: { state: 'closed' } } } };
  ac.grant('calm').execute('read').where(calm).on('Doc');
  ac.grant('calm').execute('update').where(calm).check(true).on('Doc');
  guard(sequelize, ac);
  const root = { actor: new Omnipotent() };
  let sent;
  const as = (role) => ({ actor: ac.can(role).context({ id: 1 }), logging: () => sent++ });
  const stored = (values?) => Doc.create({ title: 'a', ownerId: 1, teamId: 1, ...values }, root);

  beforeAll(async () => {
    await sequelize.sync();
    await Team.bulkCreate([{ leadId: 1 }, { leadId: 2 }], root);
  });
  beforeEach(async () => {
    await Doc.destroy({ where: {}, ...root });
    sent = 0;
  });
  afterAll(close);

  // MySQL lets no subquery read the table that is being changed, so there a relation is checked under a lock.
  it.each(database.dialect === 'mysql' ? ['owner'] : ['owner', 'lead'])(
    'is one statement for a save under the %s rule, whoever loaded the row',
    async (role) => {
      const doc = await (await stored()).update({ title: 'b' }, as(role));
      expect(sent).toBe(1);
      expect(doc.toJSON()).toMatchObject({ title: 'b', ownerId: 1 });
    },
  );

  it.each([
    ['owner', 'once, where it serves both', 0, ['b', 'b', 'a']],
    ['clerk', 'for each, where they differ', 1, ['b', 'a', 'a']],
  ])('states the %s rule for reading and writing in a bulk update %s', async (role, _, states, titles) => {
    for (const values of [{ state: 'open' }, { state: 'closed' }, { state: 'open', ownerId: 2 }]) await stored(values);
    let text = '';
    await Doc.update({ title: 'b' }, { where: {}, ...as(role), logging: (sql) => (text += sql) });
    expect([text.match(/ownerId/g)!.length, Number(text.includes('open'))]).toEqual([1, states]);
    expect((await Doc.findAll({ order: ['id'], ...root })).map(({ title }) => title)).toEqual(titles);
  });

  it('does not take the right to write a row for the right to read it', async () => {
    const saved = async (state) => (await (await stored({ state })).update({ title: 'b' }, as('clerk'))).toJSON().title;
    expect([await saved('open'), await saved('closed')]).toEqual(['b', undefined]);
  });

  it('asks again where the write may have changed a related row', async () => {
    const saved = async (state) => (await (await stored()).update({ state }, as('calm'))).toJSON().state;
    expect([await saved('open'), await saved('closed')]).toEqual(['open', undefined]);
  });

  it.each([
    ['owner', 1],
    ['lead', 2],
  ])('does not grow with the rows of a bulkCreate under the %s rule', async (role, statements) => {
    const rows = Array.from({ length: 2000 }, (_, index) => ({ title: `t${index}`, ownerId: 1, teamId: 1 }));
    const docs = await Doc.bulkCreate(rows, as(role));
    expect(sent).toBe(statements);
    expect(docs.map((doc) => doc.toJSON().title)).toEqual(rows.map(({ title }) => title));
  });

  it('judges each row of a batch by its own values, however alike the others are', async () => {
    const rows = ['open', 'open', 'closed', 'open'].map((state) => ({ title: 't', ownerId: 1, state }));
    await expect(Doc.bulkCreate([...rows, { ...rows[0], ownerId: 2 }], as('clerk'))).rejects.toMatchObject({
      code: 'FORBIDDEN',
    });
    const docs = await Doc.bulkCreate(rows, as('clerk'));
    expect(docs.map((doc) => doc.toJSON().title)).toEqual(['t', 't', undefined, 't']);
    expect(await Doc.count(root)).toBe(4);
  });
});
