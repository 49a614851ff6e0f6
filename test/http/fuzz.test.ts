import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { openLeague, UNSEEN, type League } from './support/league.js';
import { serve, type Served } from './support/servers.js';
import { PAIRS } from './support/suite.js';

const FIELDS = {
  team: ['id', 'name', 'ownerId', 'active', 'rating', 'founded', 'kind', 'address', 'createdAt', 'cityId', 'label'],
  player: ['id', 'name', 'age', 'salary', 'teamId', 'scouted'],
  role: ['id', 'name'],
};
const PATHS = {
  team: ['city', 'captain', 'stadium', 'players', 'roles', 'captain.team', 'players.team.city', 'roles.teams'],
  player: ['team', 'team.city', 'team.roles', 'team.players', 'team.captain'],
  role: ['teams', 'teams.players', 'teams.city', 'teams.captain'],
};
const ROUTES = {
  team: [
    'teams',
    'teams',
    'teams/count',
    'teams/#',
    'teams/s/active',
    'teams/s/best',
    'teams/s/staffed',
    'roles/#/teams',
    'players/#/team',
  ],
  player: [
    'players',
    'players/#',
    'teams/#/players',
    'teams/#/players/#',
    'teams/#/captain',
    'teams/#/captain/#',
    'teams/s/staffed/players',
    'teams/#/players/s/adult',
  ],
  role: ['roles', 'roles/#', 'teams/#/roles', 'teams/#/roles/#', 'teams/#/roles/count', 'teams/s/active/roles'],
};
const ODD_NAMES = [
  'secret',
  'token',
  'contact',
  'motto',
  'pin',
  'remark',
  'audits',
  'matchReports',
  'TeamRole',
  'team_id',
  '__proto__',
  'constructor',
  'toString',
  '$or',
  '$team.secret$',
  'actor',
  'address.city',
  '*',
  '',
  'ü',
  'a"b`',
];
const OPERATORS = [
  'eq',
  'ne',
  'gt',
  'lte',
  'in',
  'notIn',
  'between',
  'like',
  'null',
  'city',
  'zip',
  '0',
  '',
  '$ne',
  'a::int',
  'ü',
];
const USUAL = ['1', '2', '3', '17', 'true', 'null', '1,3', 'club', 'a', '2025-01-02'];
const ODD = [
  '',
  ' ',
  '-1',
  '0x1',
  '1e400',
  '1e-400',
  '2.5',
  '9'.repeat(25),
  '9007199254740993',
  '18446744073709551615',
  '0000-00-00',
  '9999-12-31',
  '2025-01-02T25:00',
  "' OR 1=1 --",
  '\\',
  '$1',
  '?',
  ':a',
  '\0',
  '😀',
  '{"city":"Oslo"}',
  '{"a":[1,{"b":true}]}',
  '{"$gt":""}',
  '[1]',
  'a'.repeat(300),
];
const OBJECTS = [
  null,
  true,
  0,
  1,
  2,
  -1,
  2 ** 40,
  1e300,
  0.1,
  [],
  [1],
  {},
  { $gt: 0 },
  { val: 'secret' },
  { col: 'secret' },
  { toString: 1 },
  { a: { length: 1e9 } },
];

function randomRequest({ pick, chance: roll, times }: Dice) {
  const model = pick(['team', 'team', 'player', 'role']);
  // Half of the requests keep to usual names and values, or few would get as far as the database.
  const tame = roll(50);
  const chance = (percent: number) => (tame && percent <= 30 ? false : roll(percent));
  const name = () => (chance(10) ? pick(ODD_NAMES) : pick(tame ? FIELDS[model].slice(0, 3) : FIELDS[model]));
  const value = () => (chance(30) ? pick(ODD) : pick(tame ? USUAL.slice(0, 3) : USUAL));
  const path = () => (chance(8) ? pick(ODD_NAMES) : pick(PATHS[model]));
  const field = () => (chance(40) ? `${path()}.${chance(85) ? pick(['id', 'name']) : name()}` : name());
  const list = (item) => times(1, 2, item).join();
  const filters = [
    () => [name(), value()],
    () => [`filter[${name()}][${pick(OPERATORS)}]`, value()],
    () => [`${name()}_${pick(['like', 'start', 'end'])}`, value()],
    () => [pick(['id[]', 'destroy']), value()],
  ];
  const shapes = [() => ['include', list(path)], () => ['fields', list(field)]];
  const pages = [
    () => ['sort', list(() => pick(['', '-']) + field())],
    () => ['order[]', `${field()} ${pick(['desc', 'ASC'])}`],
    () => [pick(['limit', 'offset']), chance(85) ? pick(['1', '2']) : value()],
  ];
  const method = chance(60) ? 'GET' : pick(['POST', 'PUT', 'PATCH', 'DELETE']);
  const reading = [...(tame ? filters.slice(0, 1) : filters), ...shapes, ...shapes, ...pages, ...pages];
  const kinds = method === 'GET' ? reading : [...filters, ...shapes];
  const query = times(0, method === 'GET' ? 4 : Number(roll(50)), () =>
    pick(kinds)().map(encodeURIComponent).join('='),
  );
  const route = pick(ROUTES[model]).replaceAll('#', () =>
    chance(92) ? pick(['1', '1', '2', '3', '4', '5']) : encodeURIComponent(value()),
  );
  const row = () => Object.fromEntries(times(0, 2, () => [name(), chance(40) ? pick(OBJECTS) : value()]));
  const body = /^P/.test(method)
    ? chance(90)
      ? { ...(chance(60) && { name: value() }), ...row() }
      : pick([[row(), row()], ...OBJECTS])
    : undefined;
  const form = body &&
    chance(20) && { raw: query.join('&'), headers: { 'content-type': 'application/x-www-form-urlencoded' } };
  return { line: `${method} /api/${route}?${query.join('&')}`, body, sending: form || {} };
}

describe.each(PAIRS)('random requests on $framework and $database.name', (pair) => {
  const { framework, database } = pair;
  let league: League;
  let served: Served;
  const errors: Error[] = [];
  const statuses = new Set<string>();
  beforeAll(async () => {
    league = await openLeague(database);
    served = await serve(framework, {
      use: [restApi(league.sequelize, { ...league.options, onError: (error) => errors.push(error) })],
    });
  });
  afterAll(async () => (await served.stop(), league.close()));

  const claim = (roles: string[]) => async (dice: Dice) => {
    // So that each pair meets other requests from the same seed.
    dice.times(PAIRS.indexOf(pair), PAIRS.indexOf(pair), () => dice.chance(50));
    const role = dice.pick(roles);
    const { line, body, sending } = randomRequest(dice);
    const { status, text, headers } = await served.send(line, body, { ...sending, role });
    const request = `${role} ${line} ${JSON.stringify(body)}`;
    statuses.add(`${line.startsWith('GET') ? 'read' : 'write'} ${Math.floor(status / 100)}xx`);
    expect(errors.splice(0), request).toEqual([]);
    expect(status, request).toBeLessThan(500);
    // The guard refuses no read that the API has let through.
    if (line.startsWith('GET')) expect(status, request).not.toBe(403);
    // A player who is moved to the manager's team shows their salary, rightly.
    const unseen = new RegExp(`${UNSEEN}|SELECT |INSERT |node_modules${line.startsWith('GET') ? '|987654321' : ''}`);
    // A fan may read the name of every row.
    if (role !== 'fan') expect(text + JSON.stringify(headers), `Leak in ${request}`).not.toMatch(unseen);
    if (status >= 400 || line.startsWith('GET')) return void (league.statements.length = 0);
    await league.reset();
  };

  it('give no 500 and nothing unreadable', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(300, claim(['manager', 'manager', 'manager', 'fan']));
    expect([...statuses].sort()).toEqual(['read 2xx', 'read 4xx', 'write 2xx', 'write 4xx']);
  });

  it('would show a leak, as they do for an actor who may read all', async () => {
    expect(await counterexample(300, claim(['admin']))).toMatch(/^Leak in/);
  });
});
