import { DataTypes } from 'sequelize';
import { expect, it } from 'vitest';
import { parseQuery } from '../../src/http/index.js';
import { sqlite } from '../support/databases.js';
import { usePolicyOn } from '../support/policy-on.js';
import { onEveryFramework } from './support/suite.js';

const YES = { update: true, delete: true };
const NO = { update: false, delete: false };

onEveryFramework('the abilities parameter', ({ league, send, refusal }) => {
  const data = async (...request: Parameters<typeof send>) => (await send(...request)).body.data;

  it('answers for each row of a list, also beside fields', async () => {
    expect(await data('GET /teams?abilities=update,delete&fields=id&offset=1')).toEqual([
      {
        id: 2,
        $can: YES,
        $writable: ['name', 'active', 'rating', 'founded', 'kind', 'address', 'token', 'cityId', 'captainId'],
      },
      { id: 3, $can: NO, $writable: [] },
    ]);
    expect(league.statements).toHaveLength(2);
  });

  it.each([
    ['GET /teams/1', YES],
    ['GET /teams/3', NO],
    ['GET /teams/s/active', YES],
    ['GET /teams/3/players', NO],
    ['GET /teams/1/captain', YES],
    ['GET /teams/1/roles', YES],
    ['GET /teams/s/active/players', YES],
    ['PATCH /teams/1', YES],
    ['DELETE /players/2', YES],
  ])('answers on %s', async (line, $can) => {
    expect([await data(`${line}?abilities=update,delete`)].flat()[0].$can).toEqual($can);
  });

  it('answers for the rows of an association, which it includes', async () => {
    const [first] = await data('GET /teams?abilities=players.delete,team.lead&sort=city.name,id&limit=3&id=1&id=3');
    expect([first.$can, first.players[0].$can]).toEqual([{ 'team.lead': false }, { delete: true }]);
  });

  it('lets a client send the answers back, and believes none of them', async () => {
    const team = await data('GET /teams/1?abilities=update,players.update');
    const updated = await data('PUT /teams/1', { ...team, rating: 1 });
    expect([updated.rating, updated.$can]).toEqual([1, undefined]);
    expect((await send('POST /roles', { name: 'new', $can: YES, $writable: [] })).status).toBe(201);
    expect(await refusal('PATCH /teams/3', { rating: 1, $can: YES, $writable: ['rating'] })).toEqual([403]);
  });

  it('refuses what is no list of actions', async () => {
    const many = Array.from({ length: 65 }, (_, index) => `a${index}`);
    for (const query of ['abilities=*', 'abilities=players.', 'abilities[a]=b', `abilities=${many}`])
      expect(await refusal(`GET /teams?${query}`)).toEqual([400, 'abilities']);
    expect(await refusal('GET /teams/count?abilities=update')).toEqual([400, 'abilities']);
  });

  it('is in the OpenAPI document', async () => {
    const { paths, components } = (await send('GET /openapi.json')).body;
    const takes = (path) => paths[path].get.parameters.some(({ name }) => name === 'abilities');
    expect(['/teams', '/teams/{id}', '/teams/count'].map(takes)).toEqual([true, true, false]);
    expect(Object.keys(components.schemas.Team.properties)).toEqual(expect.arrayContaining(['$can', '$writable']));
  });
});

const open = usePolicyOn(sqlite);

it('leaves the name to a field that has it', async () => {
  const { sequelize, may, me } = open();
  const Hero = sequelize.define('Hero', { abilities: DataTypes.STRING });
  may('read').on('Hero');
  const query = await parseQuery(Hero, 'abilities=flight&$abilities=update', me);
  expect([query.abilities, query.where === undefined]).toEqual([['update'], false]);
});
