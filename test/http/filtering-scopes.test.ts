import { DataTypes, literal } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { root } from '../support/models.js';
import { serve, type Served } from './support/servers.js';

const { INTEGER, STRING } = DataTypes;

describe.each(databases)('the row limit under a scope that filters by a list, on $name', (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const Team = sequelize.define('Team', { name: STRING });
  const Seat = sequelize.define('Seat', { price: INTEGER });
  const Doc = sequelize.define('Doc', {});
  const Tag = sequelize.define('Tag', {});
  const seats = Team.hasMany(Seat, { as: 'seats', foreignKey: 'teamId' });
  const docs = Team.hasMany(Doc, { as: 'docs', foreignKey: 'teamId' });
  const tags = Team.belongsToMany(Tag, { as: 'tags', through: 'TeamTag' });
  const paid = { association: seats, where: { price: [1, 2] } };
  const scopes = {
    paid: { include: [paid] },
    tagged: { include: [{ association: tags, required: true }] },
    both: { include: [paid, { association: tags, required: true }] },
    documented: { include: [{ association: docs, required: true, attributes: [] }] },
    sorted: { include: [paid], order: [[seats, 'price', 'DESC']] },
    // The filter of a client stands between the join and the reference to it.
    sortedAfterText: { include: [paid], order: [literal("price DESC, name = 'x'")], subQuery: false },
    sortedByText: { include: [paid], order: [literal('price DESC')], subQuery: false },
  };
  for (const [name, scope] of Object.entries(scopes)) Team.addScope(name, scope);
  Doc.belongsTo(Team.scope('paid'), { as: 'paidTeam', foreignKey: 'teamId' });
  const ac = new AccessControl();
  ac.grant('user').execute('*').on('Team');
  ac.grant('user')
    .execute('read')
    .where({ id: { $gt: 1 } })
    .on('Doc');
  guard(sequelize, ac);

  const servers: Record<number, Served> = {};
  const get = (path: string, maxRows = 6) => servers[maxRows].send(`GET /api${path}`);
  const namesAt = async (path: string, maxRows?: number) => (await get(path, maxRows)).data?.map(({ name }) => name);
  const rowsOf = (teamId: number, length: number, values = {}) => Array.from({ length }, () => ({ teamId, ...values }));

  beforeAll(async () => {
    await sequelize.sync();
    const teams = await Team.bulkCreate([{ name: 'a' }, { name: 'b' }, { name: 'c' }], root);
    await Seat.bulkCreate(
      [0, 1, 2].flatMap((price) => rowsOf(price + 1, 10, { price })),
      root,
    );
    await Doc.bulkCreate([...rowsOf(1, 1), ...rowsOf(2, 2), ...rowsOf(3, 7)], root);
    const all = await Tag.bulkCreate(
      Array.from({ length: 10 }, () => ({})),
      root,
    );
    for (const team of teams.slice(0, 2)) await team.addTags(all, root);
    const options = { actor: () => ac.can('user'), controllers: { Team: { scopes: Object.keys(scopes) } } };
    // A page that may be larger than the limit has its rows counted, also without a subquery.
    for (const maxRows of [6, 100])
      servers[maxRows] = await serve('Express', {
        use: [restApi(sequelize, { ...options, maxRows, defaultLimit: 200 })],
      });
  });
  afterAll(async () => {
    await Promise.all(Object.values(servers).map(({ stop }) => stop()));
    await close();
  });

  it.each([
    ['paid', ['b', 'c']],
    ['paid?name=c&name=seats', ['c']],
    ['paid?sort=-id&limit=1', ['c']],
    ['tagged', ['a', 'b']],
    ['both', ['b']],
    ['documented', ['b', 'c']],
  ])('does not count the rows that %s only tests', async (path, names) => {
    expect(await namesAt(`/teams/s/${path}`)).toEqual(names);
  });

  it('does not count them below an include, or for one row', async () => {
    const { data } = await get('/docs?limit=3&include=paidTeam');
    expect(data.map(({ paidTeam }) => paidTeam.name)).toEqual(['b', 'b', 'c']);
    expect((await get('/docs/2/paidTeam')).data).toEqual({ id: 2, name: 'b' });
  });

  it('counts the rows that are loaded beside them', async () => {
    expect((await get('/teams/s/paid?name=b&include=docs')).data[0].docs).toHaveLength(2);
    expect((await get('/teams/s/paid?name=c&include=docs')).status).toBe(400);
  });

  it('keeps and counts a join that the scope sorts by', async () => {
    for (const scope of ['sorted', 'sortedByText']) expect(await namesAt(`/teams/s/${scope}`, 100)).toEqual(['c', 'b']);
    expect(await namesAt("/teams/s/sortedAfterText?name=b&name=O'Neil", 100)).toEqual(['b']);
    expect((await get('/teams/s/sorted')).status).toBe(400);
  });
});
