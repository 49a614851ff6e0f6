import { cast, col, fn, json as jsonPath, literal, Model, Op, where } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { AccessControlError, trusted } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { ids, json, OWN, useShop } from '../../support/shop.js';

describe.each(databases)('ways around the policy on $name', (database) => {
  const { User, Order, Line, sql, may, ann } = useShop(database);
  beforeEach(() => {
    may('read').where(OWN).on('Order');
    may('read').on('User', ['*', '!ssn']);
    may('read').where({ quantity: 1 }).on('Line');
  });

  /** Each is given an attribute's name and its column's, and must work for `email` and be refused for `ssn`. */
  const USES = {
    'a where': (name) => User.findAll({ where: { [name]: 'x' } }),
    'a where by column name': (_, column) => User.findAll({ where: { [column]: 'x' } }),
    'a nested where': (name) =>
      User.findAll({ where: { [Op.not]: [{ [Op.or]: [{ id: 1 }, { [name]: { [Op.like]: '1%' } }] }] } }),
    'a $key$': (_, column) => User.findAll({ where: { [`$User.${column}$`]: 'x' } }),
    'a $key$ without a table': (_, column) => User.findAll({ where: { [`$${column}$`]: 'x' } }),
    'Op.col': (_, column) => User.findAll({ where: { name: { [Op.gt]: { [Op.col]: `User.${column}` } } } }),
    'where()': (_, column) => User.findAll({ where: where(fn('lower', col(column)), 'x') }),
    'where() on an attribute': (name) => User.findAll({ where: where(User.getAttributes()[name], 'x') }),
    'a where inside a function': (_, column) => User.findAll({ attributes: [[fn('count', { [column]: 'x' }), 'n']] }),
    'a cast': (_, column) => User.findAll({ attributes: [[cast(col(column), 'char'), 'x']] }),
    'an order': (name) => User.findAll({ order: [[name, 'DESC']] }),
    'an order by col()': (_, column) => User.findAll({ order: col(column) }),
    'a group': (_, column) => User.findAll({ attributes: [[fn('count', col('*')), 'n']], group: [column] }),
    'a grouped count': (_, column) => User.count({ group: [column] }),
    'a count of a column': (name) => User.count({ col: name, distinct: true }),
    'a having': (_, column) =>
      User.findAll({ attributes: ['id'], group: ['id'], having: where(fn('max', col(column)), Op.gt, '1') }),
    max: (name) => User.max(name),
    "an include's where": (name) => Order.findAll({ include: { association: 'customer', where: { [name]: 'x' } } }),
    "an include's on": (name) =>
      Order.findAll({ include: { association: 'customer', on: { [User.getAttributes()[name].field]: 'x' } } }),
    'a scope given as an object': (name) => User.scope({ where: { [name]: 'x' } }).findAll(),
    'an include of such a scope': (name) =>
      Order.findAll({ include: { model: User.scope({ where: { [name]: 'x' } }), as: 'customer' } }),
    "a getter's scope": async (name) => (await Order.findByPk(1)).getCustomer({ scope: { where: { [name]: 'x' } } }),
    'an alias that shadows it': (_, column) => User.findAll({ attributes: [['name', column]], order: [column] }),
  };

  it.each(Object.entries(USES))('%s cannot use an unreadable field', (_, use) =>
    ann.run(async () => {
      await use('email', 'email_address');
      await expect(use('ssn', 'ssn_col')).rejects.toMatchObject({ code: 'FORBIDDEN', fields: ['ssn'] });
    }),
  );

  const SELECTIONS = {
    'a column name': (_, column) => User.findAll({ attributes: [column], raw: true }),
    'an alias': (_, column) => User.findAll({ attributes: [[column, 'name2']] }),
    'an alias of col()': (_, column) => User.findAll({ attributes: [[col(column), 'x']] }),
    'exclude with include': (name) => User.findAll({ attributes: { exclude: [name], include: [name] } }),
    '*': () => User.findAll({ attributes: ['*'], raw: true }),
    "an include's column": (_, column) =>
      Order.findAll({
        attributes: ['id', `customer.${column}`],
        include: { association: 'customer', attributes: [] },
        raw: true,
      }),
    "an include's *": () => Order.findAll({ include: { association: 'customer', attributes: ['*'] }, raw: true }),
    'a virtual': (name) => User.findAll({ attributes: ['badge', name], raw: true }),
    'an aggregate': (_, column) => User.aggregate('id', 'max', { attributes: [column], group: ['id'], plain: false }),
  };

  it.each(Object.entries(SELECTIONS))('selecting through %s gives nothing unreadable', (_, select) =>
    ann.run(async () => {
      expect(JSON.stringify(await select('email', 'email_address'))).toContain('ann@x.io');
      expect(JSON.stringify(await select('ssn', 'ssn_col'))).not.toContain('111');
      expect(sql.join()).not.toContain('ssn_col');
    }),
  );

  it.each([
    ['or: true', { include: { association: 'lines', or: true } }],
    ['right: true', { include: { association: 'lines', right: true } }],
    ['a literal on', { include: { association: 'lines', on: literal('1 = 1') } }],
    ["another model's table", { include: { association: 'lines', model: User } }],
    ["another model's association", { include: User.associations.orders }],
    ['an actor on an include', { include: { association: 'lines', separate: true, actor: 1 } }],
    ['a forged include', { include: { _pseudo: true, model: User, association: {} } }],
    ['a whole row as a column', { attributes: [['Order', 'x']] }],
    ['a whole row through col()', { attributes: [[fn('concat', col('Order.*')), 'x']] }],
    ['a forged join key', { attributes: [['id', 'customerId']], include: ['customer', 'lines'], limit: 1 }],
    ['an unknown column', { where: { STATUS: 'paid' } }],
    ['an unknown function', { attributes: [[fn('query_to_xml', 'select 1'), 'x']] }],
    ['SQL as a function name', { order: [fn('(select 1) + abs', 1)] }],
    ['SQL as a type', { attributes: [[cast(1, 'int) + (select 1'), 'x']] }],
    ['SQL as a comparator', { where: where(col('id'), '= 1 OR 1 =', 1) }],
    ['SQL as a JSON path', { where: jsonPath('(select 1)', 1) }],
    ['SQL as a direction', { order: [['id', 'ASC, (select 1)']] }],
    ['SQL as a limit', { limit: literal('(select 1)') }],
    ['SQL as a search path', { searchPath: 'public; select 1' }],
    ['SQL inside a list', { where: { id: [1, literal('(select 1)')] } }],
    ['a forged attribute', { order: [{ _modelAttribute: true, Model: { name: 'customer' }, fieldName: 'ssn_col' }] }],
    ['another table alias', { tableAs: 'x' }],
    ['a grouped limit', { groupedLimit: { on: 'margin', values: [1], limit: 1 } }],
    [
      'includes past the limit',
      { include: Array.from({ length: 40 }).reduce((include) => ({ association: 'manager', include }), 'manager') },
    ],
    [
      'a where past the limit',
      { where: Array.from({ length: 5000 }).reduce((inner) => ({ [Op.not]: inner }), { id: 1 }) },
    ],
    ['a list past the limit', { where: { id: Array.from({ length: 100_001 }, (_, index) => index) } }],
  ])('%s is refused before any SQL is sent', async (_, options) => {
    await expect(Order.findAll({ ...options, actor: ann })).rejects.toBeInstanceOf(AccessControlError);
    expect(sql).toEqual([]);
  });

  it('the harmless twins of those work', async () => {
    const find = async (options) => ids(await Order.findAll({ ...options, actor: ann }));
    expect(
      await find({ where: where(col('id'), '>=', 2), order: [fn('abs', col('id')), ['id', 'desc']], limit: 5 }),
    ).toEqual([2]);
    expect(
      await find({
        attributes: ['id', [cast(col('id'), 'decimal(5, 1)'), 'x'], [trusted(fn('degrees', 1)), 'y']],
        where: { id: [1, trusted(literal('3'))] },
      }),
    ).toEqual([1]);
    const order = await Order.findByPk(1, {
      include: { association: 'lines', model: Line.unscoped(), on: trusted(literal('1 = 1 OR 1 = 1')) },
      actor: ann,
    });
    expect(ids(order.lines)).toEqual([1]);
    expect(ids(await User.findAll({ where: jsonPath('profile.city', 'Rome'), actor: ann }))).toEqual([2]);
  });

  it("Sequelize's own notes in the options change nothing", async () => {
    const notes = {
      fieldMap: { note: 'margin' },
      originalAttributes: ['x'],
      hasJoin: true,
      type: 'RAW',
      model: User,
      mapToModel: true,
    };
    expect(json(await Order.findAll({ attributes: ['note'], order: ['id'], ...notes, actor: ann }))).toEqual([
      { note: 'a' },
      { note: 'b' },
    ]);
  });

  it("the base class's methods are refused", async () => {
    const base = Model as never as Record<string, (...args) => Promise<unknown>>;
    await expect(base.findAll.call(Order)).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    await ann.run(async () => {
      await expect(base.findAll.call(Order)).rejects.toMatchObject({ code: 'UNSUPPORTED' });
      await expect(base.update.call(Order, { note: 'x' }, { where: {} })).rejects.toMatchObject({
        code: 'UNSUPPORTED',
      });
      await expect(Model.prototype.save.call(Order.build())).rejects.toMatchObject({ code: 'UNSUPPORTED' });
    });
  });

  it("the caller's options are left as they were", async () => {
    const options = () => ({
      where: { id: 1 },
      include: [{ association: 'lines', attributes: ['product'] }, 'tags'],
      order: [['lines', 'id']],
    });
    const given = options();
    await ann.run(() => Order.findAll(given));
    expect(given).toEqual(options());
  });
});
