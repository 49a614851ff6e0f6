import { cast, col, DataTypes, fn, literal, Op, where } from 'sequelize';
import { beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { trusted } from '../../../src/index.js';
import { databases, mysqlFamily, postgres } from '../../support/databases.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { ids, root, useShop } from '../../support/shop.js';

const outcome = (call: Promise<unknown>) => call.then(JSON.stringify, (error) => error.name);

/** A test that fails on every row that it runs on, even one whose column acts as NULL. */
function failing(dialect: string, column: string) {
  const big = fn('coalesce', fn('length', col(column)), 1);
  if (dialect === 'sqlite') return where(fn('json', fn('coalesce', col(column), 'x')), 'x');
  if (dialect === 'postgres') return where(fn('ln', fn('least', big, 0)), Op.gt, 0);
  return where(fn('pow', 1e308, fn('greatest', big, 2)), Op.gt, 0);
}

/** Ann's orders are 1 and 2. Order 3 has the note "c", and the line "gem". */
const RULES = {
  'a relation': { customer: { name: 'Ann' } },
  'a column or a relation': { $or: [{ editorId: '$.user.id' }, { customer: { name: 'Ann' } }] },
};

describe.each(databases)('a filter that can fail, on $name', (database) => {
  const { User, Order, Line, may, ann } = useShop(database);
  const fails = (column) => failing(database.dialect, column);

  describe.each(Object.entries(RULES))('under a rule on %s', (_, rule) => {
    beforeEach(() => {
      may(['read', 'update', 'delete']).where(rule).on('Order', ['*', 'lines.*', 'tags.*', 'OrderTag.weight']);
      may('read').on('User');
    });
    const withLines = (include, extra = {}) =>
      Order.findAll({ include: { association: 'lines', required: true, ...include }, ...extra, actor: ann });
    const onNote = (note, table = 'Order.') => ({ [Op.and]: [{ note }, fails(`${table}note`)] });
    const onProduct = (product, table = 'lines.') => ({ [Op.and]: [{ product }, fails(`${table}product`)] });

    it.each([
      ['a where', (note) => Order.findAll({ where: onNote(note), actor: ann })],
      [
        'an or',
        (note) => Order.count({ where: { [Op.or]: [{ note: { [Op.ne]: note } }, fails('note')] }, actor: ann }),
      ],
      ['an object scope', (note) => Order.scope({ where: onNote(note) }).findAll({ actor: ann })],
      ['an update', (note) => Order.update({ margin: 1 }, { where: onNote(note, ''), actor: ann })],
      ['an increment', (note) => Order.increment('margin', { where: onNote(note, ''), actor: ann })],
      ['a destroy', (note) => Order.destroy({ where: onNote(note, ''), force: true, actor: ann })],
      ['an order', (note) => Order.findAll({ where: { note }, order: [fails('note')], actor: ann })],
      ['a having', (note) => Order.count({ group: ['note'], having: onNote(note, ''), actor: ann })],
      [
        'the where of an include',
        (note) => User.findAll({ include: { association: 'orders', where: onNote(note, 'orders.') }, actor: ann }),
      ],
      [
        'a where that names an include',
        (note) =>
          User.findAll({
            include: 'orders',
            where: { '$orders.note$': note, [Op.and]: fails('User.name') },
            actor: ann,
          }),
      ],
    ])('%s fails for a readable row only', async (_, call) => {
      expect(await outcome(call('c'))).toBe(await outcome(call('none')));
      expect(await outcome(call('a'))).toBe('SequelizeDatabaseError');
    });

    it.each([
      ['a join', (product) => withLines({ where: onProduct(product) })],
      ['a join under a limit', (product) => withLines({ where: onProduct(product) }, { limit: 5 })],
      ['a sorted join', (product) => withLines({ where: { product } }, { order: [fails('lines.product')] })],
      ['a separate include', (product) => withLines({ separate: true, where: onProduct(product, 'Line.') })],
      [
        'a getter',
        (product) =>
          Order.build({ id: 1 }, { isNewRecord: false }).getLines({ where: onProduct(product, 'Line.'), actor: ann }),
      ],
    ])('%s does not run on rows that only another parent leads to', async (_, call) => {
      expect(await outcome(call('gem'))).toBe(await outcome(call('none')));
      expect(await outcome(call('pen'))).toBe('SequelizeDatabaseError');
    });

    it('a through where does not run on the links of other parents', async () => {
      const call = (weight) => {
        const through = { where: { [Op.and]: [{ weight }, fails('tags.OrderTag.weight')] } };
        if (database.dialect === 'postgres')
          through.where[Op.and][1] = where(cast(cast(col('weight'), 'text'), 'date'), Op.ne, null);
        if (database.dialect === 'sqlite')
          through.where[Op.and][1] = where(fn('json', fn('hex', fn('printf', '%s~', col('weight')))), 'x');
        return outcome(Order.findAll({ include: { association: 'tags', required: true, through }, actor: ann }));
      };
      expect(await call(9)).toBe(await call(0));
      expect(await call(7)).toBe('SequelizeDatabaseError');
    });

    it('finds the rows that it should, also where an outer join found none', async () => {
      const shout = (column, text) => where(fn('coalesce', col(column), 'none'), text);
      expect(ids(await withLines({ where: shout('lines.product', 'pad') }))).toEqual([2]);
      const lonely = { include: 'orders', where: shout('orders.note', 'none'), actor: ann };
      expect(ids(await User.findAll(lonely))).toEqual([2, 3]);
      const tagged = { association: 'tags', where: shout('tags.name', 'fraud') };
      expect(ids(await Order.findAll({ include: tagged, actor: ann }))).toEqual([1]);
      const order = await Order.findByPk(1, { actor: ann });
      const through = { where: where(fn('abs', col('weight')), 7) };
      expect(ids(await order.getTags({ where: shout('Tag.name', 'gift'), through, actor: ann }))).toEqual([1]);
      await expect(Line.findAll({ actor: ann })).rejects.toThrow();
    });
  });
});

describe.each(postgres)('a pattern that ends in an escape, on $name', (database) => {
  const { Order, may, ann } = useShop(database);

  it.each([Op.like, Op.iLike])('tells nothing of an unreadable row', async (operator) => {
    may('read').where(RULES['a column or a relation']).on('Order');
    await Order.update({ note: 'secret' }, { where: { id: 3 }, actor: root });
    expect(await Order.findAll({ where: { note: { [operator]: 'sec\\' } }, actor: ann })).toEqual([]);
  });
});

describe.each(mysqlFamily)('text that is compared with a number in a write, on $name', (database) => {
  const { Order, may, ann } = useShop(database);

  it('tells nothing of an unreadable row', async () => {
    may(['read', 'update']).where({ editorId: '$.user.id' }).on('Order');
    const filter = { [Op.and]: [{ note: { [Op.startsWith]: 'c' } }, { note: 5 }] };
    expect(await Order.update({ margin: 1 }, { where: filter, actor: ann })).toEqual([0]);
  });
});

describe.each(databases)('a filter that cannot fail, on $name', (database) => {
  const { Order, sequelize, sql, may, ann } = useShop(database);
  const { dialect } = database;
  beforeAll(async () => {
    const byPrefix = { postgres: 'code varchar_pattern_ops', sqlite: 'code COLLATE NOCASE' }[dialect] ?? 'code, id';
    await sequelize.query(`CREATE INDEX ${Order.tableName}_code ON ${Order.tableName} (${byPrefix})`);
  });

  /** Whether the database can answer the last statement by looking the code up in an index. */
  const usesIndex = () => {
    const statement = sql.at(-1)!.replace(/^Executing \(.*?\): /, '');
    return sequelize.transaction(async (transaction) => {
      const explain = (text) => sequelize.query(trusted(literal(text)), { transaction, type: 'SELECT' });
      if (dialect === 'postgres') await explain('SET LOCAL enable_seqscan = off');
      const plan = await explain(`EXPLAIN ${dialect === 'sqlite' ? 'QUERY PLAN ' : ''}${statement}`);
      const text = plan.map((step) => step.possible_keys ?? step.detail ?? step['QUERY PLAN']).join('\n');
      return (
        { postgres: /Index Cond: .*code/, sqlite: /SEARCH .*\(code/ }[dialect]?.test(text) ?? text.includes('code')
      );
    });
  };

  it.each([
    ['equality', 'A'],
    ['a list', ['A', 'B']],
    ['a range', { [Op.between]: ['A', 'B'] }],
    ['a prefix', { [Op.startsWith]: 'A' }],
    ['a pattern with a prefix', { [Op.like]: 'A%' }],
  ])('%s keeps its index, also beside a test that can fail', async (_, code) => {
    may(['read', 'delete'])
      .where({ margin: { $gt: 0 } })
      .on('Order');
    await Order.findAll({ where: { code, [Op.and]: where(fn('abs', col('margin')), 5) }, actor: ann });
    expect(await usesIndex()).toBe(true);
    await Order.findAll({ where: { [Op.or]: [{ code }, where(fn('abs', col('margin')), 5)] }, actor: ann });
    expect(await usesIndex()).toBe(false);
    await Order.destroy({ where: { code }, force: true, actor: ann });
    expect(sql.join('\n').split('DELETE')[1]).not.toContain('CASE');
  });
});

describe.each(databases)('a filter that can fail beside an equality, on $name', (database) => {
  const open = usePolicyOn(database);

  it.each([{ teamId: '$.id' }, { teamId: { $in: [1, 5] } }])('runs on no row that %j hides', async (rule) => {
    const { sequelize, may, me } = open();
    const Sum = sequelize.define('Sum', { teamId: DataTypes.INTEGER, amount: DataTypes.BIGINT });
    await sequelize.sync();
    await Sum.bulkCreate(
      [
        { teamId: 1, amount: 1 },
        { teamId: 2, amount: '-9223372036854775808' },
      ],
      { actor: root },
    );
    may(['read', 'update']).where(rule).on('Sum');
    const overflows = where(fn('abs', col('amount')), 1);
    for (const filter of [overflows, { [Op.and]: [overflows, { teamId: 1 }] }]) {
      expect(ids(await Sum.findAll({ where: filter, ...me }))).toEqual([1]);
      await Sum.update({ amount: 1 }, { where: filter, ...me });
    }
    await expect(Sum.findAll({ where: overflows, actor: root })).rejects.toThrow(/overflow|out of range/);
  });
});

describe.each(databases)('a filter that can fail, on a field that depends on the parent, on $name', (database) => {
  const open = usePolicyOn(database);

  it('does not read a hidden value beside the wrong parent', async () => {
    const { sequelize, may, me } = open();
    const Account = sequelize.define('Account', { open: DataTypes.BOOLEAN });
    const Entry = sequelize.define('Entry', { amount: DataTypes.BIGINT });
    Account.hasMany(Entry, { as: 'entries', foreignKey: 'accountId', constraints: false });
    await sequelize.sync();
    await Account.bulkCreate(
      [true, false].map((isOpen, index) => ({ id: index + 1, open: isOpen })),
      { actor: root },
    );
    await Entry.bulkCreate(
      [
        { accountId: 2, amount: '-9223372036854775808' },
        { accountId: 1, amount: 1 },
      ],
      { actor: root },
    );
    may('read').on('Account', ['id', 'entries.id']);
    may('read').where({ open: true }).on('Account', ['id', 'entries.id', 'entries.amount']);
    const include = { association: 'entries', where: where(fn('abs', col('entries.amount')), 1) };
    for (const paging of [{}, { limit: 5 }])
      expect(ids(await Account.findAll({ include, ...paging, ...me }))).toEqual([1]);
    await Account.update({ open: true }, { where: {}, actor: root });
    await Entry.destroy({ where: { amount: 1 }, actor: root });
    await expect(Account.findAll({ include, ...me })).rejects.toThrow(/overflow|out of range|withheld/);
  });
});
