import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { parseQuery, restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { root } from '../support/models.js';
import { serve, type Served } from './support/servers.js';

const { INTEGER, STRING } = DataTypes;
const approve = { name: 'approve', action: 'update', changes: { status: 'approved' } };
const pay = { name: 'pay', action: 'update', changes: { status: 'paid' } };

describe.each(databases)('the can parameter on $name', (database) => {
  const statements: string[] = [];
  const { sequelize, close } = connect(database, { logging: (text) => statements.push(text) });
  const Team = sequelize.define('Team', { can: STRING }, { scopes: { all: {} } });
  const scopes = { first: { order: ['id'], limit: 2 } };
  const Expense = sequelize.define('Expense', { status: STRING, amount: INTEGER }, { scopes });
  Team.hasMany(Expense, { as: 'expenses', foreignKey: 'teamId' });
  Team.belongsToMany(Expense, { as: 'watched', through: 'Watch' });
  const ac = new AccessControl();
  const may = (action) => ac.grant('manager').execute(action);
  may('read').on('Team');
  may('read')
    .where({ amount: { $lt: 100 } })
    .on('Expense');
  may('update').where({ status: 'submitted' }).check({ status: 'approved' }).on('Expense', ['status']);
  may('update').where({ status: 'approved' }).check({ status: 'paid' }).on('Expense', ['status']);
  may(['delete', 'archive']).where({ status: 'draft' }).on('Expense');
  guard(sequelize, ac);
  const actor = () => ac.can('manager');
  const api = (can) =>
    restApi(sequelize, {
      actor,
      prefix: '/',
      controllers: { Expense: { can, scopes: ['first'] }, Team: { scopes: ['all'] } },
    });
  let served: Served;

  beforeAll(async () => {
    await sequelize.sync();
    const [team] = await Team.bulkCreate([{ id: 1, can: 'fly' }, { id: 2 }], root);
    const rows = [
      ['draft', 1],
      ['submitted', 1],
      ['approved', 1],
      ['submitted', 2],
      ['submitted', 1, 500],
    ];
    await Expense.bulkCreate(
      rows.map(([status, teamId, amount = 5]) => ({ status, teamId, amount })),
      root,
    );
    await team.addWatched([3, 4], root);
    served = await serve('Express', { use: [api([approve, pay, 'archive'])] });
  });
  afterAll(() => served.stop().then(close));

  it.each([
    ['/expenses?can=approve', [2, 4]],
    ['/expenses?can=pay', [3]],
    ['/expenses?can=update', [2, 3, 4]],
    ['/expenses?can=delete', [1]],
    ['/expenses?can=archive', [1]],
    ['/expenses?can=approve&teamId=2', [4]],
    ['/expenses/s/first?can=approve', [2]],
    ['/teams/1/expenses?can=approve', [2]],
    ['/teams/1/watched?can=approve', [4]],
    ['/teams/s/all/expenses?can=approve', [2, 4]],
    ['/teams?can=fly', [1]],
    ['/teams?$can=update', []],
  ])('narrows %s and its count', async (path, ids) => {
    const { body } = await served.send(`GET ${path}`);
    expect([body.data.map(({ id }) => id), body.count]).toEqual([ids, ids.length]);
  });

  it.each([
    ['/expenses/count', 2],
    ['/teams/1/expenses/count', 1],
    ['/teams/1/watched/count', 1],
    ['/expenses', undefined],
  ])('adds no statement to %s', async (path, count) => {
    const sent = async (query) => {
      statements.length = 0;
      const { data } = await served.send(`GET ${path}${query}`);
      return [data.count, statements.length];
    };
    const [, usual] = await sent('');
    expect(await sent('?can=approve')).toEqual([count, usual]);
  });

  it('gives the same names to abilities', async () => {
    expect((await served.send('GET /expenses/2?abilities=approve,pay')).data.$can).toEqual({
      approve: true,
      pay: false,
    });
    const { expenses } = (await served.send('GET /teams/2?abilities=expenses.approve')).data;
    expect(expenses[0].$can).toEqual({ approve: true });
  });

  it.each([
    'GET /expenses?can=aprove',
    'GET /expenses?can=',
    'GET /expenses?can=constructor',
    'GET /expenses?can=approve&can=pay',
    'GET /expenses?can[action]=update',
    'GET /expenses/count?can=restore',
    'GET /expenses/1?can=approve',
    'DELETE /expenses?can=delete',
  ])('refuses %s', async (line) => {
    const { status, body } = await served.send(line);
    expect([status, body.parameter]).toEqual([400, 'can']);
  });

  it('is in the OpenAPI document', async () => {
    const { paths } = (await served.send('GET /openapi.json')).body;
    const named = (path) => paths[path].get.parameters.find(({ name }) => name === 'can')?.schema.enum;
    for (const path of ['/expenses', '/expenses/count', '/teams/{id}/expenses'])
      expect(named(path)).toEqual(['update', 'delete', 'approve', 'pay', 'archive']);
    expect(named('/expenses/{id}')).toBeUndefined();
  });

  it('is read by parseQuery', async () => {
    const found = await Expense.findAll(await parseQuery(Expense, 'can=pay', { actor: actor(), can: [pay] }));
    expect(found.map(({ id }) => id)).toEqual([3]);
    await expect(parseQuery(Expense, 'can=pay', { actor: actor() })).rejects.toMatchObject({ status: 400 });
  });

  it("checks a controller's list at the start", () => {
    expect(() => api([{ ...pay, changes: { stauts: 'paid' } }])).toThrow('"stauts"');
    expect(() => api([pay, { ...approve, name: 'pay' }])).toThrow('two meanings');
    expect(() => api([{ action: 'update', changes: {} }])).toThrow('a name of its own');
    expect(() => api(pay)).toThrow('must be a list');
  });
});
