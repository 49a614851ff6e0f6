import { DataTypes } from 'sequelize';
import type { Dice } from '../support/random.js';

export function defineDocuments(sequelize) {
  const { INTEGER, BOOLEAN } = DataTypes;
  const options = { timestamps: false };
  // It ignores case on each database.
  const state = ['mysql', 'mariadb'].includes(sequelize.getDialect()) ? DataTypes.STRING : DataTypes.CITEXT;
  const Folder = sequelize.define('Folder', { ownerId: INTEGER, shared: BOOLEAN }, { paranoid: true });
  const Doc = sequelize.define('Doc', { ownerId: INTEGER, state, level: INTEGER, meta: DataTypes.JSON }, options);
  const Share = sequelize.define('Share', { userId: INTEGER }, options);
  Doc.belongsTo(Folder, { as: 'folder', foreignKey: 'folderId', constraints: false });
  Doc.hasMany(Share, { as: 'shares', foreignKey: 'docId', constraints: false });
  return { Folder, Doc, Share };
}

export const FIELDS = ['id', 'ownerId', 'state', 'level', 'folderId'];
export const ACTIONS = ['read', 'create', 'update', 'delete', 'publish'];

const TESTS = [
  { ownerId: '$.user.id' },
  { ownerId: { $ne: '$.user.id' } },
  { ownerId: null },
  { state: 'open' },
  { state: 'shut' },
  { state: ['open', 'shut'] },
  { state: { $startsWith: 'o' } },
  { level: { $gt: 1 } },
  { level: { $lte: 1 } },
  { level: { $lt: 1 } },
  { level: { $gte: 0, $lt: 2 } },
  { level: { $gte: '$.user.level' } },
  { level: { $lt: { $col: 'ownerId' } } },
  { level: { $lt: { $col: 'folder.ownerId' } } },
  { state: { $eq: 'OPEN', $ignoreCase: true } },
  { 'meta.rank': { $gt: 1 } },
  { 'meta.rank': { $lte: 1 } },
  { 'meta.rank': ['1', 2, null] },
  { 'meta.readers': { $contains: '$.user.id' } },
  { 'meta.readers': { $overlap: [1, 2] } },
  { shares: { $some: { userId: { $outer: 'ownerId' } } } },
  { folder: { ownerId: '$.user.id' } },
  { folder: { shared: true } },
  { folder: null },
  { folder: { shared: true, $withDeleted: true } },
  { folder: { shared: true, $withDeleted: false } },
  { state: { $eq: 'open', $ignoreCase: false } },
  { folder: { $can: 'read' } },
  { shares: { $some: { userId: '$.user.id' } } },
  { shares: { $every: { userId: 1 } } },
  { shares: { $none: {} } },
  { shares: { $count: 1 } },
  { shares: { $count: { $gt: 1 } } },
  { shares: { $count: { $lt: 2 }, $where: { userId: 1 } } },
  { shares: { $count: { $gte: '$.user.id' } } },
  { shares: { $count: { $lte: '$.user.id' }, $where: { userId: 1 } } },
  { shares: { $count: { $gte: { $col: 'level' } } } },
  { shares: { $count: { $lte: { $col: 'level' } } } },
];

const CONTEXT_TESTS = [
  { Fn: 'EQUALS', args: { plan: 'pro' } },
  { Fn: 'EQUALS', args: { plan: ['free', null] } },
  { Fn: 'EQUALS', args: { plan: undefined } },
  { Fn: 'NOT_EQUALS', args: { plan: 'pro' } },
  { Fn: 'STARTS_WITH', args: { plan: 'p' } },
  { Fn: 'EQUALS', args: { '$.user.id': '$.user.level' } },
  { Fn: 'NOT', args: [{ Fn: 'EQUALS', args: { plan: 'free', '$.user.id': 1 } }] },
  'custom:isOdd',
];

export const FUNCTIONS = {
  isOdd: (context) => context?.user?.id === 1,
  mine: (context) => ({ ownerId: context?.user?.id ?? null }),
  isLow: ({ row }) => row.level === 0,
};

function where(dice: Dice, depth: number) {
  const shape = dice.pick(depth === 0 ? ['test'] : ['test', 'test', '$and', '$or', '$not']);
  if (shape === 'test') return dice.pick(TESTS);
  return { [shape]: shape === '$not' ? where(dice, depth - 1) : dice.times(1, 3, () => where(dice, depth - 1)) };
}

export function randomRule(dice: Dice, action: string) {
  const denies = dice.chance(30);
  const writes = action === 'create' || action === 'update';
  return {
    role: dice.pick(denies ? ['user', 'base', '*'] : ['user', 'base']),
    action,
    resource: 'Doc',
    attributes: dice.pick([['*'], ['*'], ['*'], ['*', '!level'], ['state'], ['id', 'level']]),
    ...(denies && { effect: 'deny' }),
    ...(dice.chance(75) && { where: dice.chance(8) ? 'custom:mine' : where(dice, dice.pick([0, 1, 2])) }),
    ...(dice.chance(25) && { condition: dice.pick(CONTEXT_TESTS) }),
    ...(writes && dice.chance(20) && { check: dice.chance(30) ? !denies : where(dice, 1) }),
    ...(writes && !denies && dice.chance(20) && { set: dice.pick([{ ownerId: '$.user.id' }, { state: 'open' }]) }),
    ...(action !== 'read' && dice.chance(10) && { item: 'custom:isLow' }),
    ...(action === 'read' && !denies && dice.chance(20) && { mask: { state: 'last4' } }),
  };
}

/** The role `user` extends `base`. */
export const randomGrants = (dice: Dice, action: string) => [
  ...dice.times(1, 4, () => randomRule(dice, action)),
  { role: 'base', action: 'read', resource: 'Folder', where: dice.pick([{ ownerId: '$.user.id' }, { shared: true }]) },
  { role: 'user', extend: 'base', ...(dice.chance(25) && { condition: dice.pick(CONTEXT_TESTS) }) },
];

export const randomContext = (dice: Dice) =>
  dice.chance(5)
    ? undefined
    : {
        plan: dice.pick(['pro', 'free', null, undefined]),
        user: { id: dice.pick([1, 1, 2, 2, undefined, 'x']), level: dice.pick([1, 2, null]) },
      };

export function randomRow(dice: Dice, id = 1) {
  const folder = dice.chance(25)
    ? null
    : {
        id,
        ownerId: dice.pick([1, 2, null]),
        shared: dice.pick([true, false]),
        deletedAt: dice.chance(25) ? new Date(0) : null,
      };
  return {
    id,
    ownerId: dice.pick([1, 2, null]),
    state: dice.pick(['open', 'Open', 'shut', 'other', null]),
    level: dice.pick([0, 1, 2, null]),
    meta: dice.pick([{ rank: 1, readers: [1] }, { rank: 2, readers: [2, '1'] }, { rank: '1' }, null]),
    folderId: folder && id,
    folder,
    shares: dice.times(0, 2, () => ({ docId: id, userId: dice.pick([1, 2]) })),
  };
}
