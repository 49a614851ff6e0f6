import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { Sql } from '../../src/sql/sql.js';
import { connect, databases } from '../support/databases.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { ids, root } from '../support/shop.js';

const TEXTS = [
  'alice',
  'ALICE',
  'álice',
  'alice ',
  '',
  'a%',
  'a_',
  '%',
  'a $$ b',
  'a $ b',
  '$1',
  "o'k",
  'q"?',
  'a\\',
  'a!',
  '[a]*',
  'Z',
  '😀',
  '\uFB01',
  '7',
  '1abc',
];
const UUIDS = [
  '0b7e1c5a-aaaa-4bbb-8ccc-000000000001',
  '0B7E1C5A-AAAA-4BBB-8CCC-000000000001',
  'ff7e1c5a-aaaa-4bbb-8ccc-000000000002',
];
const DATES = [
  '2024-01-01T00:00:00.000Z',
  '2024-01-01T00:00:00.001Z',
  '2023-12-31T23:59:59.999Z',
  '1999-06-15T12:00:00.000Z',
].map((text) => new Date(text));
const ORDERED = ['$gt', '$gte', '$lt', '$lte'];
const TEXTUAL = [...ORDERED, '$startsWith', '$endsWith', '$substring'];
const HOSTILE = [undefined, null, '7abc', true, {}, { $ne: 0 }, '$.x', [], 1.5, NaN, 'a\0', '\uD800', 1e300, ' 1'];

const columns = (dialect: string) => {
  // The SQLite driver rounds integers above 2^53, so there the in-memory test can only say that it does not know.
  const big =
    dialect === 'sqlite'
      ? ['9007199254740990', '9007199254740991', '-5', '1']
      : ['9007199254740992', '9007199254740993', '-9223372036854775808', '1'];
  return {
    count: { type: DataTypes.INTEGER, values: [-1, 0, 1, 7, '7', 2147483647], operators: ORDERED, peer: 'price' },
    big: { type: DataTypes.BIGINT, values: big, operators: ORDERED, peer: 'count' },
    price: {
      type: DataTypes.DECIMAL(12, 3),
      values: ['1.10', 1.1, '1.101', '-0.5', 7, '0', '123456789.123'],
      operators: ORDERED,
      peer: 'big',
    },
    ratio: {
      type: DataTypes.DOUBLE,
      values: [0.1, 0.30000000000000004, 0.3, -1e-7, 1e21, 0],
      operators: ORDERED,
      peer: 'rough',
    },
    rough: { type: DataTypes.FLOAT, values: [0.1, 0.3, 1.5, 0], operators: ORDERED, peer: 'ratio' },
    name: { type: DataTypes.STRING, values: TEXTS, operators: TEXTUAL, peer: 'body' },
    body: { type: DataTypes.TEXT, values: TEXTS, operators: TEXTUAL, peer: 'fixed' },
    fixed: { type: DataTypes.CHAR(8), values: ['alice', 'ALICE', 'alice ', ''], operators: TEXTUAL, peer: 'name' },
    state: { type: DataTypes.ENUM('open', 'shut'), values: ['open', 'shut'], operators: [], peer: 'state' },
    token: { type: DataTypes.UUID, values: UUIDS, operators: [], peer: 'token' },
    flag: { type: DataTypes.BOOLEAN, values: [true, false], operators: [], peer: 'flag' },
    at: { type: DataTypes.DATE(3), values: DATES, operators: ORDERED, peer: 'second' },
    second: { type: DataTypes.DATE, values: DATES, operators: ORDERED, peer: 'at' },
    day: {
      type: DataTypes.DATEONLY,
      values: ['2024-01-01', '2024-02-29', '1999-12-31'],
      operators: ORDERED,
      peer: 'day',
    },
  };
};

describe.each(databases)('SQL and memory on $name', (database) => {
  const { sequelize, close } = connect(database, database.dialect === 'sqlite' ? {} : { timezone: '+05:30' });
  const table = columns(database.dialect);
  const attributes = Object.fromEntries(
    Object.entries(table).map(([name, { type }]) => [name, { type, field: `${name}_col` }]),
  );
  const Item = sequelize.define('Item', attributes, { paranoid: true, createdAt: false, updatedAt: false });
  const Pair = sequelize.define('Pair', {}, { timestamps: false });
  Item.belongsTo(Item, { as: 'parent', foreignKey: 'parentId', constraints: false });
  Item.hasMany(Item, { as: 'children', foreignKey: 'parentId', constraints: false });
  Item.belongsToMany(Item, { as: 'peers', through: Pair, foreignKey: 'a', otherKey: 'b', constraints: false });
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(() => sequelize.sync());
  afterAll(close);

  function condition(dice: Dice, context: unknown[], depth: number, related: boolean) {
    const inner = (nested = related) => condition(dice, context, depth - 1, nested);
    const shape = dice.pick(
      depth === 0 ? ['test'] : ['test', 'test', '$and', '$or', '$not', ...(related ? [] : ['relation'])],
    );
    if (shape === '$not') return { $not: inner() };
    if (shape === 'relation') {
      const name = dice.pick(['parent', 'children', 'peers']);
      return { [name]: name === 'parent' ? inner(true) : { [dice.pick(['$some', '$every', '$none'])]: inner(true) } };
    }
    if (shape !== 'test') return { [shape]: dice.times(0, 3, () => inner()) };
    const name = dice.pick([...Object.keys(table), 'name', 'name', 'body']);
    const { values, operators, peer } = table[name];
    const fromContext = (value) => `$.values[${context.push(value) - 1}]`;
    const value = () =>
      dice.chance(60) ? { $value: dice.pick(values) } : fromContext(dice.pick(dice.chance(70) ? values : HOSTILE));
    const operator = dice.pick([
      '$eq',
      '$ne',
      '$in',
      '$notIn',
      ...operators,
      ...(operators.length > 0 ? ['$between'] : []),
    ]);
    if (operator === '$between') return { [name]: { $between: [value(), value()] } };
    if (operator === '$in' || operator === '$notIn') {
      const list = dice.chance(50)
        ? dice.times(0, 3, value)
        : fromContext(dice.times(0, 3, () => dice.pick(dice.chance(80) ? values : HOSTILE)));
      return { [name]: { [operator]: list } };
    }
    if (dice.chance(10)) return { [name]: dice.chance(50) ? null : { $ne: null } };
    return {
      [name]: {
        [operator]: dice.chance(15) && ['$eq', '$ne', ...ORDERED].includes(operator) ? { $col: peer } : value(),
      },
    };
  }

  const outcomes = new Set<string>();

  async function agree(dice: Dice) {
    const key = () => dice.pick([1, 2, 3, 4, 5, 99]);
    const records = dice.times(12, 12, (index) => ({
      ...Object.fromEntries(
        Object.entries(table).map(([name, { values }]) => [name, dice.chance(20) ? null : dice.pick<unknown>(values)]),
      ),
      id: index + 1,
      parentId: dice.chance(25) ? null : key(),
      deletedAt: dice.chance(10) ? DATES[0] : null,
    }));
    const rows = await root.run(async () => {
      for (const model of [Item, Pair]) await model.destroy({ where: {}, force: true });
      await Item.bulkCreate(records);
      await Pair.bulkCreate(
        dice.times(8, 8, () => ({ a: key(), b: key() })),
        { ignoreDuplicates: true },
      );
      return Item.findAll({ include: ['parent', 'children', 'peers'] });
    });
    for (let round = 0; round < 15; round++) {
      const values: unknown[] = [];
      const rule = (effect) => ({
        role: 'user',
        action: 'read',
        resource: 'Item',
        effect,
        where: condition(dice, values, dice.pick([0, 1, 2, 3]), false),
      });
      const grants = [...dice.times(1, 2, () => rule('grant')), ...dice.some([rule('deny')], 30)];
      const actor = ac.setGrants(grants).can('user').context({ values });
      const permission = actor.execute('read').sync().on(Item);
      const inMemory = ids(rows.filter((row) => permission.allows(row)));
      expect(
        ids(await Item.findAll({ attributes: ['id'], actor })),
        `rows differ under ${JSON.stringify({ grants, values })}`,
      ).toEqual(inMemory);
      outcomes.add(inMemory.length === 0 ? 'none' : inMemory.length === rows.length ? 'all' : 'some');
    }
  }

  it('select the same rows', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(30, agree);
    expect([...outcomes].sort()).toEqual(['all', 'none', 'some']);
  });

  it('are seen to differ once text is matched by a plain LIKE', async () => {
    const { dialect } = Sql.of(sequelize as never);
    const broken = vi.spyOn(dialect, 'pattern').mockImplementation((_, value) => `LIKE ${dialect.text(`${value}%`)}`);
    expect(await counterexample(30, agree).finally(() => broken.mockRestore())).toContain('rows differ');
  });
});
