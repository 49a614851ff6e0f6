import { fn, col } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { AttributesInvalidError, fieldsAll, fieldsHeaders, parseQuery } from '../../src/http/index.js';
import { databases } from '../support/databases.js';
import { openLeague, type League } from './support/league.js';

const json = (value) => JSON.parse(JSON.stringify(value));

describe.each(databases)('hand-written routes on $name', (database) => {
  let league: League;
  let actor;
  beforeAll(async () => {
    league = await openLeague(database);
    actor = league.ac.can('manager').context({ user: { id: 1 } });
  });
  afterAll(() => league.close());

  it('get find options from parseQuery that run as they are', async () => {
    const query = await parseQuery(league.Team, '?name_like=s&sort=-rating&limit=1&include=players&page=2', {
      actor,
      ignore: ['page'],
    });
    expect(json(await league.Team.findAndCountAll({ ...query, distinct: true }))).toMatchObject({
      count: 3,
      rows: [{ id: 2, players: [] }],
    });
  });

  it("get a filter from parseQuery that does not undo the model's scope", async () => {
    const active = league.Team.scope('active');
    expect(json(await active.findAll(await parseQuery(active, 'ownerId=1&fields=id', { actor })))).toEqual([{ id: 1 }]);
  });

  it('get a refusal from parseQuery for a private model, and without an actor', async () => {
    await expect(parseQuery(league.Team, 'include=audits', { actor })).resolves.toHaveProperty('include');
    await expect(parseQuery(league.Team, 'include=audits', { actor, private: ['Audit'] })).rejects.toMatchObject({
      status: 400,
    });
    await expect(parseQuery(league.Team, '')).rejects.toMatchObject({ status: 401 });
  });

  const find = () => ({
    attributes: ['id', 'name', 'secret', [fn('upper', col('Team.name')), 'loud']],
    include: [
      { model: league.City, as: 'city', attributes: ['name'] },
      { association: 'players', attributes: ['name'], include: ['team'] },
    ],
    where: { id: 1 },
    actor,
  });

  it('offer the fields that the options select and the actor may read', async () => {
    const fields = (await fieldsHeaders(league.Team, find())).split(',');
    expect(fields.slice(0, 6)).toEqual(['id', 'name', 'loud', 'city.name', 'players.name', 'players.team.id']);
    expect(fields.join()).not.toMatch(/secret|token/);
  });

  it('narrow a copy of the options to the fields that are asked for', async () => {
    const given = find();
    const rows = async (fields) =>
      json(await league.Team.findAll(await fieldsAll(league.Team, `fields=${fields}`, given)));
    expect(await rows('loud, City.name')).toEqual([{ loud: 'ANTS', city: { name: 'Oslo' } }]);
    expect((await rows('players.team.name'))[0].players[0].team).toEqual({ name: 'Ants' });
    expect((await rows(''))[0]).toMatchObject({ id: 1, name: 'Ants', city: { name: 'Oslo' } });
    expect(given.attributes).toHaveLength(4);
    for (const fields of ['secret', 'rating', 'city.id'])
      await expect(rows(fields)).rejects.toBeInstanceOf(AttributesInvalidError);
  });
});
