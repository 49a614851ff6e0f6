import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { parseQuery, restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { root } from '../support/models.js';
import { serve, type Served } from './support/servers.js';

const { BOOLEAN, STRING } = DataTypes;

describe.each(databases)("the API's limit on rows, on $name", (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const Team = sequelize.define('Team', { name: STRING });
  const Doc = sequelize.define('Doc', { secret: { type: BOOLEAN, defaultValue: false } });
  const Tag = sequelize.define('Tag', {});
  const docs = Team.hasMany(Doc, { as: 'docs', foreignKey: 'teamId' });
  Doc.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
  Team.belongsToMany(Tag, { as: 'tags', through: 'TeamTag' });
  Doc.belongsTo(Team.scope({ include: [{ association: docs, separate: true }] }), {
    as: 'whole',
    foreignKey: 'teamId',
  });
  Team.addScope('all', {});
  Team.addScope('joined', { include: [{ association: docs }] });
  Team.addScope('apart', { include: [{ association: docs, separate: true }] });
  const drafts = Team.hasMany(Doc, { as: 'drafts', foreignKey: 'teamId' });
  Team.addScope('twice', { include: [docs, drafts].map((association) => ({ association, separate: true })) });
  const ac = new AccessControl();
  ac.grant('manager').execute('*').on(['Team', 'Tag', 'TeamTag']);
  ac.grant('manager').execute('*').where({ secret: false }).on('Doc');
  ac.grant('keyless').execute('read').on('Team', ['name', 'docs']);
  ac.grant('keyless').execute('read').where({ secret: false }).on('Doc', ['secret']);
  guard(sequelize, ac);
  const actor = ac.can('manager');

  /** How many rows the database has sent for each SELECT. */
  const sent: number[] = [];
  const servers: Record<string, Served> = {};
  const send = (line: string, body?: object, server: string | number = 'small') => {
    sent.length = 0;
    return servers[server].send(line.replace(' ', ' /api'), body);
  };
  const times = (length: number, row: object) => Array.from({ length }, () => row);

  beforeAll(async () => {
    await sequelize.sync();
    await Team.bulkCreate([{ name: 'at' }, { name: 'over' }, { name: 'few' }, { name: 'many' }], root);
    const counts = [20, 21, 5, 5001];
    const rows = counts.flatMap((count, at) => times(count, { teamId: at + 1 }));
    await Doc.bulkCreate([...rows, ...times(30, { teamId: 1, secret: true })], root);
    await (await Team.findByPk(3, root))!.addTags(await Tag.bulkCreate(times(5, {}), root), root);
    const options = { actor: () => actor, controllers: { Team: { scopes: ['all', 'joined', 'apart', 'twice'] } } };
    for (const maxRows of [21, 22, 24, 41, 152, 8000])
      servers[maxRows] = await serve('Express', { use: [restApi(sequelize, { ...options, maxRows })] });
    servers.small = await serve('Express', { use: [restApi(sequelize, { ...options, maxRows: 20 })] });
    servers.usual = await serve('Express', { use: [restApi(sequelize, options)] });
    const { Query } = sequelize.dialect;
    sequelize.dialect.Query = class extends Query {
      handleSelectQuery(found) {
        sent.push(found.length);
        return super.handleSelectQuery(found);
      }
    };
  });
  afterAll(async () => {
    await Promise.all(Object.values(servers).map(({ stop }) => stop()));
    await close();
  });

  // Each limit is the team's 20 readable docs, and what else the route loads.
  it.each([
    ['GET /teams/:id?include=docs', 'small'],
    ['GET /teams?id=:id&include=docs', 'small'],
    ['GET /teams?id=:id&include=docs&sort=-docs.id', 'small'],
    ['GET /teams/s/joined?id=:id', 'small'],
    ['GET /teams/s/apart?id=:id', 21],
    ['GET /teams/s/twice?id=:id', 41],
    ['GET /teams/:id/docs?limit=1&include=team.docs', 22],
    ['GET /teams/s/all/docs?teamId=:id&limit=1', 21],
    ['PATCH /teams/:id?include=docs', 21],
  ])('serves %s up to the limit, not counting unreadable rows, and refuses one row more', async (line, server) => {
    expect((await send(line.replace(':id', '1'), undefined, server)).status).toBe(200);
    const { status, body } = await send(line.replace(':id', '2'), undefined, server);
    expect([status, body.message]).toEqual([400, expect.stringMatching(/more than \d+ rows/)]);
  });

  it('counts the product of lists, and of a list below a shared row', async () => {
    for (const path of [
      '/teams/3?include=docs,tags',
      '/teams?id=3&include=docs.team.docs',
      '/docs/42/team?include=docs,tags',
    ]) {
      expect((await send(`GET ${path}`)).body.parameter).toBe('include');
      expect((await send(`GET ${path}`, undefined, 'usual')).status).toBe(200);
    }
  });

  it('counts a separate list for each row that it stands below', async () => {
    const copies = (limit: number) => send(`GET /docs?teamId=3&limit=${limit}&include=whole`, undefined, 24);
    expect((await copies(4)).data[3].whole.docs).toHaveLength(5);
    expect((await copies(5)).status).toBe(400);
  });

  it('counts each separate list by its own parents, and not by the most frequent one', async () => {
    // Five docs with a list of 5, and then docs with a list of 20, which are 21 rows each.
    const mixed = (limit: number) =>
      send(`GET /docs?teamId=1&teamId=3&sort=-teamId&limit=${limit}&include=whole`, undefined, 152);
    expect((await mixed(6)).data.map(({ whole }) => whole.docs.length)).toEqual([5, 5, 5, 5, 5, 20]);
    expect((await mixed(10)).status).toBe(200);
    expect((await mixed(11)).status).toBe(400);
  });

  it('loads only one of two large lists that do not fit together', async () => {
    expect((await send('GET /teams/s/apart?id=4', undefined, 8000)).status).toBe(200);
    expect((await send('GET /teams/s/twice?id=4', undefined, 8000)).status).toBe(400);
    // Each list is tried first, and then one is loaded.
    expect(sent.filter((count) => count > 5000)).toHaveLength(3);
  });

  it('counts only the page, in its order', async () => {
    const { data } = await send('GET /teams?sort=-id&offset=1&limit=1&include=docs.team.tags', undefined, 'usual');
    expect(data.map(({ name }) => name)).toEqual(['few']);
    expect((await send('GET /teams?sort=name&limit=1&include=docs,tags')).data[0].docs).toHaveLength(20);
  });

  it('keeps nothing of a write that it refuses', async () => {
    for (const [line, body] of [
      ['PATCH /teams/2?include=docs', { name: 'changed' }],
      ['POST /teams/1/docs?include=team.docs', {}],
      ['PUT /teams/1/docs/42?include=team.docs'],
      ['PUT /teams/2/docs?id[]=21'],
      ['DELETE /teams/2?include=docs'],
      ['DELETE /teams/2/docs'],
      ['DELETE /docs?teamId=2'],
    ] as const)
      expect([line, (await send(line, body)).status]).toEqual([line, 400]);
    expect((await send('GET /teams/2')).data.name).toBe('over');
    for (const [id, count] of [
      [1, 20],
      [2, 21],
    ])
      expect((await send(`GET /teams/${id}/docs/count`)).data).toEqual({ count });
  });

  it('sends one statement for an ordinary include, and serves a large one whole', async () => {
    await send('GET /teams/2?include=docs.team', undefined, 'usual');
    expect(sent).toEqual([21]);
    expect((await send('GET /teams/4?include=docs', undefined, 'usual')).data.docs).toHaveLength(5001);
  });

  it.each(['/teams/4?include=docs.team.docs', '/teams?include=docs.team.docs', '/docs?limit=1000&include=team.docs'])(
    'refuses the millions of rows of %s without loading them',
    async (path) => {
      expect((await send(`GET ${path}`, undefined, 'usual')).status).toBe(400);
      expect(Math.max(...sent)).toBeLessThanOrEqual(5001);
    },
  );

  it('keeps a result redacted that it has had to count first', async () => {
    const teams = await Team.findAll(await parseQuery(Team, 'include=docs', { actor: ac.can('keyless') }));
    expect(teams.map((team) => team.docs.length)).toEqual([20, 5, 5001, 21]);
    expect(teams[1].toJSON()).toEqual({ name: 'few', docs: times(5, { secret: false }) });
  });

  it('holds for the options that parseQuery gives', async () => {
    const find = async (id: number) =>
      Team.findAll(await parseQuery(Team, `id=${id}&include=docs`, { actor, maxRows: 20 }));
    expect(await find(1)).toHaveLength(1);
    await expect(find(2)).rejects.toMatchObject({ status: 400 });
  });

  it('gives each find with those options the whole limit, for all of its statements', async () => {
    const options = await parseQuery(Doc, 'teamId=3&limit=4&include=whole', { actor, maxRows: 24 });
    expect(await Doc.findAll(options)).toHaveLength(4);
    expect(await Doc.findAll(options)).toHaveLength(4);
    await expect(Doc.findAll({ ...options, limit: 5 })).rejects.toMatchObject({ status: 400 });
  });
});
