/** Random rules whose context and roles come from the row of a user. */
import type { Dice } from './random.js';

export const ROLES = ['guest', 'member', 'editor', 'admin'];
export const TEXTS = ['red', 'Red', 'red ', 'redder', 'blue', '2', ''];
export const TOKENS = ['0a0a0a0a-0000-4000-8000-00000000000a', '0b0b0b0b-0000-4000-8000-00000000000b'];
export const TIMES = ['2024-01-01T00:00:00Z', '2024-06-01T00:00:00Z'].map((time) => new Date(time));

const col = (name: string) => ({ $col: name });

export const DESCRIBED_CONTEXT = {
  tier: 2,
  user: {
    ...Object.fromEntries(
      ['id', 'orgId', 'level', 'name', 'color', 'token', 'since', 'isActive'].map((name) => [name, col(name)]),
    ),
    plan: col('org.plan'),
    quota: col('org.quota'),
    teamIds: col('teams.id'),
    teamNames: col('teams.name'),
    teams: [{ size: col('teams.size') }],
    range: [1, col('level')],
  },
};

/** The same context, as an application would build it from a user with its org and its teams. */
export const contextOf = ({ org, teams, ...user }) => ({
  tier: 2,
  user: {
    ...user,
    plan: org?.plan ?? null,
    quota: org?.quota ?? null,
    teamIds: teams.map(({ id }) => id),
    teamNames: teams.map(({ name }) => name),
    teams,
    range: [1, user.level],
  },
});

const RELATIONS = {
  Node: {
    parent: { to: 'Node' },
    children: { to: 'Node', many: true },
    team: { to: 'Team' },
    teams: { to: 'Team', many: true },
  },
  Team: {
    parent: { to: 'Team' },
    subteams: { to: 'Team', many: true },
    nodes: { to: 'Node', many: true },
    users: { to: 'User', many: true },
  },
};

const ORDERS = ['$eq', '$ne', '$gt', '$gte', '$lt', '$lte'];
const NUMBERS = ['id', 'orgId', 'level', 'quota', 'teamIds', 'teams[*].size', 'range', 'range[1]', 'absent'];
const NAMES = ['name', 'name', 'color', 'plan', 'teamNames', 'id'];

export const WALL = { orgId: '$.user.orgId' };

function test(dice: Dice, model: string) {
  const path = (names: string[]) => `$.user.${dice.pick(names)}`;
  const inAnyCase = () => (dice.chance(25) ? { $ignoreCase: dice.chance(60) } : {});
  const common = [
    () => WALL,
    () => ({ [model === 'User' ? 'id' : 'ownerId']: '$.user.id' }),
    () => ({ id: path(['teamIds', 'id']) }),
    () => ({ orgId: dice.pick([1, 2, null, '$.tier', [1, '$.user.level']]) }),
    () => ({ orgId: { [dice.pick(ORDERS)]: path(NUMBERS) } }),
    () => ({ name: { [dice.pick(['$eq', '$ne'])]: path(NAMES), ...inAnyCase() } }),
    () => ({ name: { [dice.pick(['$gt', '$startsWith', '$endsWith', '$substring'])]: path(NAMES), ...inAnyCase() } }),
  ];
  const ofNode = [
    () => ({ color: { $eq: path(['name', 'color', 'teamNames']), ...inAnyCase() } }),
    () => ({ token: '$.user.token' }),
    () => ({ isOpen: '$.user.isActive' }),
    () => ({ dueAt: { [dice.pick(ORDERS)]: '$.user.since' } }),
    () => ({ 'meta.key': { [dice.pick(['$eq', '$eq', '$gte'])]: path(['name', 'level', 'teamIds']) } }),
    () => ({
      'meta.list': {
        [dice.pick(['$contains', '$overlap'])]: path(['name', 'level', 'teamIds', 'teams[*].size', 'range']),
      },
    }),
  ];
  return dice.pick(model === 'Node' && dice.chance(35) ? ofNode : common)();
}

/** A test on a row. It asks `$can` only about the given actions. */
export function rowTest(dice: Dice, model: string, depth: number, actions: string[]) {
  const shapes = ['test', 'relation', 'relation', '$or', '$and', '$not', 'anyDepth', 'count'];
  const shape = model === 'User' ? 'test' : dice.pick(depth > 0 ? shapes : ['test', 'test', 'test', 'can']);
  const inner = (of = model) => rowTest(dice, of, depth - 1, actions);
  if (shape === 'can' && actions.length > 0) return { $can: dice.pick(actions) };
  if (shape === 'test' || shape === 'can') return test(dice, model);
  if (shape === '$not') return { $not: inner() };
  if (shape === '$or' || shape === '$and') return { [shape]: [inner(), inner()] };
  const fits = ({ to, many }) => (shape === 'anyDepth' ? to === model : shape !== 'count' || many);
  const [name, { to, many }] = dice.pick(Object.entries<{ to; many }>(RELATIONS[model]).filter(([, one]) => fits(one)));
  if (shape === 'anyDepth') return { [name]: { $anyDepth: inner() } };
  if (shape === 'count') {
    const bound = dice.pick([1, 2, '$.user.level', '$.user.quota', '$.user.teamIds']);
    return {
      [name]: { $count: { [dice.pick(ORDERS.slice(2))]: bound }, ...(dice.chance(50) && { $where: inner(to) }) },
    };
  }
  const related = dice.chance(15) ? { $and: [inner(to), { orgId: { $outer: 'orgId' } }] } : inner(to);
  return { [name]: many ? { [dice.pick(['$some', '$some', '$none', '$every'])]: related } : related };
}

export function contextTest(dice: Dice, depth = 1) {
  if (depth > 0 && dice.chance(35))
    return { Fn: dice.pick(['AND', 'OR', 'NOT']), args: dice.times(1, 2, () => contextTest(dice, depth - 1)) };
  const scalars = ['level', 'orgId', 'name', 'color', 'plan', 'isActive', 'since', 'absent'].map(
    (name) => `$.user.${name}`,
  );
  const lists = ['$.user.teamIds', '$.user.teamNames', '$.user.range'];
  const Fn = dice.pick(['EQUALS', 'EQUALS', 'NOT_EQUALS', 'LIST_CONTAINS', 'STARTS_WITH']);
  const keys =
    Fn === 'LIST_CONTAINS'
      ? [...lists, ...lists, '$.user.teams[*].size', '$.user.name']
      : [...scalars, lists[0], 'tier'];
  const literals = [1, 2, '2', 'red', 'Red', true, null, undefined, TIMES[0], [1, 'blue']];
  return { Fn, args: { [dice.pick(keys)]: dice.pick(dice.chance(30) ? [...scalars, lists[0], '$.tier'] : literals) } };
}

/** A right that comes from a related row, perhaps beside a test of either row. */
function flow(dice: Dice, model: string, action: string) {
  const routes =
    model === 'Node'
      ? [(to) => ({ parent: to }), (to) => ({ parent: to }), (to) => ({ teams: { $some: to } }), (to) => ({ team: to })]
      : [(to) => ({ subteams: { $some: to } }), (to) => ({ parent: to }), (to) => ({ nodes: { $some: to } })];
  const beside = (where, percent, of = model) =>
    dice.chance(percent) ? { $and: [where, dice.chance(50) ? WALL : rowTest(dice, of, dice.pick([0, 1]), [])] } : where;
  return beside(dice.pick(routes)(dice.chance(15) ? { $can: action, ...WALL } : { $can: action }), 30);
}

/** Rights flow within one action, and other tests ask only about an earlier one, so that every cycle has a query. */
export function randomPolicy(dice: Dice, actions: string[]) {
  const rows = ROLES.map((role) => ({
    role,
    action: 'read',
    resource: 'User',
    where: { id: '$.user.id' },
  })) as object[];
  const sometimes = (percent: number) => (dice.chance(percent) ? { condition: contextTest(dice) } : {});
  ROLES.forEach((role, index) => {
    for (const extend of dice.some(ROLES.slice(0, index), 40)) rows.push({ role, extend, ...sometimes(40) });
  });
  actions.forEach((action, index) => {
    for (const resource of ['Node', 'Team']) {
      const rule = (where, more = {}) => ({
        role: dice.pick(ROLES),
        action,
        resource,
        where,
        ...sometimes(20),
        ...more,
      });
      const anyTest = () => rowTest(dice, resource, dice.pick([0, 1, 1, 2]), actions.slice(0, index));
      const preset = () => (action !== 'read' && dice.chance(15) ? { set: { orgId: '$.user.level' } } : {});
      const denial = () => ({
        effect: 'deny',
        role: dice.pick([...ROLES, '*']),
        ...(dice.chance(15) && { attributes: ['name'] }),
      });
      rows.push(
        rule({ ownerId: '$.user.id' }, { role: dice.some(ROLES, 70).concat('member') }),
        ...dice.times(1, 2, () => rule(anyTest(), preset())),
        ...dice.times(0, 2, () => rule(flow(dice, resource, action), { role: dice.some(ROLES, 60).concat('editor') })),
        ...dice.times(0, 1, () => rule(anyTest(), denial())),
        ...dice.some([rule({ $not: WALL }, { effect: 'deny', role: dice.pick(['*', '*', 'member']) })], 35),
      );
    }
  });
  return rows;
}
