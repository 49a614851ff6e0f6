import { col, fn, Op, where as compare } from 'sequelize';
import { AccessControlError } from '../../src/index.js';
import { inOneLine, type Dice } from './random.js';

const WORDS = ['a', 'b', 'c', 'd', null];
const NUMBERS = [1, 2, 3, 4, null];

/** The columns that hold data rather than keys, with the values that they take. */
export const DATA = {
  User: { name: WORDS, ssn: WORDS, salary: NUMBERS },
  Order: { note: WORDS, margin: NUMBERS, editorId: NUMBERS },
  Line: { product: WORDS, cost: NUMBERS },
  Tag: { name: WORDS },
  OrderTag: { weight: NUMBERS },
  Comment: { text: WORDS },
};

const fieldNamed = (model, attribute) =>
  ({ 'User.ssn': 'ssn_col', 'Order.editorId': 'editor_id' })[`${model}.${attribute}`] ?? attribute;

const STEPS = {
  User: { manager: 'User', reports: 'User', orders: 'Order' },
  Order: { customer: 'User', lines: 'Line', tags: 'Tag', comments: 'Comment' },
  Line: { order: 'Order' },
  Tag: { orders: 'Order' },
  Comment: {},
};

export function randomShop(dice: Dice) {
  const table = (name, count, keys) =>
    dice.times(count, count, (index) => ({
      ...Object.fromEntries(
        Object.entries(DATA[name]).map(([column, values]) => [column, dice.pick<unknown>(values as never)]),
      ),
      ...keys(index + 1),
    }));
  const key = (most) => dice.pick([...Array.from({ length: most }, (_, index) => index + 1), null]);
  const day = new Date('2024-01-01T00:00:00Z');
  return {
    User: table('User', 4, (id) => ({ id, managerId: key(4) })),
    Order: table('Order', 6, (id) => ({
      id,
      customerId: key(3),
      status: dice.pick(['draft', 'paid']),
      createdAt: day,
      updatedAt: day,
      deletedAt: dice.chance(10) ? day : null,
    })),
    Line: table('Line', 9, (id) => ({ id, orderId: key(6), quantity: dice.pick([1, 2, 3]) })),
    Tag: table('Tag', 3, (id) => ({ id, internal: dice.chance(40) })),
    OrderTag: table('OrderTag', 9, (id) => ({ orderId: 1 + (id % 5), tagId: 1 + (id % 3) })),
    Comment: table('Comment', 5, (id) => ({ id, about: dice.pick(['order', 'order', 'team']), aboutId: key(4) })),
  };
}

/** Aliases that every database gives back as they are. */
const ALIASES = ['value', 'my value', 'größe'];

/** Those that Sequelize, a driver or a database changes, or could take for something else. */
const AWKWARD = ['a.b', ' padded', 'x'.repeat(70), 'camelCase', 'valueOf', '_1', 'Order.margin', 'a, margin AS b'];

const TEXTS = { User: 'name', Order: 'note', Line: 'product', Tag: 'name', Comment: 'text' };

/** A test that raises an error on just the rows where the column holds "a". */
function failsOnA(dialect: string, column) {
  if (dialect === 'sqlite') return compare(fn('json', fn('iif', compare(column, 'a'), 'x', '1')), '1');
  if (dialect === 'postgres') return compare(fn('ln', fn('strpos', 'bcd', column)), Op.gte, 0);
  return compare(fn('pow', 1e200, fn('field', column, 'b', 'a')), Op.gt, 0);
}

interface Wanted {
  dialect: string;
  /** Also calls whose result plain Sequelize mangles, or that fail on some values. */
  awkward: boolean;
}

/** A call on the shop, as a function of the models, so that it can be made on several databases. */
export function randomCall(dice: Dice, { dialect, awkward }: Wanted) {
  let mayFail = false;
  const field = (name) => dice.pick(Object.keys(DATA[name]));
  const test = (values) => {
    const value = dice.pick(values.filter((item) => item !== null));
    return dice.pick([
      value,
      null,
      [value, dice.pick(values)],
      { [Op.gt]: value },
      { [Op.ne]: value },
      { [Op.lte]: value },
    ]);
  };
  const where = (name, depth = 1) => {
    if (depth > 0 && dice.chance(25))
      return { [dice.pick([Op.or, Op.and, Op.not])]: [where(name, depth - 1), where(name, depth - 1)] };
    const column = field(name);
    return { [column]: test(DATA[name][column]) };
  };
  /** A filter on the table with this alias, at times with a test that the guard cannot know to be safe. */
  const filterOn = (name, alias) => {
    if (!dice.chance(25)) return where(name);
    const text = col(alias ? `${alias}.${TEXTS[name]}` : TEXTS[name]);
    if (!awkward) return { [Op.and]: [where(name), compare(fn('coalesce', text, 'a'), Op.lt, 'c')] };
    mayFail = true;
    const mistyped = dialect === 'postgres' ? { [Op.like]: '%\\' } : 5;
    return dice.chance(70) ? { [Op.and]: [failsOnA(dialect, text)] } : { [TEXTS[name]]: mistyped };
  };
  const attributes = (name) => {
    const listed = ['id', ...dice.some(Object.keys(DATA[name]))];
    return dice.pick([
      undefined,
      undefined,
      undefined,
      listed,
      [...listed, [fieldNamed(name, field(name)), dice.pick(awkward ? [...ALIASES, ...AWKWARD] : ALIASES)]],
      { exclude: [field(name)] },
      [...listed, ...(name === 'User' ? ['badge'] : [])],
    ]);
  };
  type Joined = { path: string[]; name: string }[];
  const joined: Joined = [];
  const byIds = (tables: Joined) => [['id', 'ASC'], ...tables.map(({ path }) => [...path, 'id', 'ASC'])];
  const includes = (name, path: string[], statement: Joined, depth: number) =>
    dice.some(Object.entries<string>(STEPS[name]), [45, 25, 15, 0][depth]).map(([association, target]) => {
      const own = ['lines', 'reports', 'comments'].includes(association) && dice.chance(25);
      const inner: Joined = own ? [] : statement;
      if (!own) statement.push({ path: [...path, association], name: target });
      const include = includes(target, own ? [] : [...path, association], inner, depth + 1);
      // With a limit and several parents, Sequelize cannot sort by an include. A to-one include needs no sorting.
      const limited =
        inner.every(({ path }) => ['manager', 'customer', 'order'].includes(path.at(-1))) && dice.chance(50);
      return {
        association,
        attributes: attributes(target),
        ...(dice.chance(20) && { where: filterOn(target, own ? target : [...path, association].join('.')) }),
        ...(dice.chance(30) && { required: dice.chance(50) }),
        ...(own && {
          separate: true,
          order: [[field(target), 'DESC'], ...byIds(limited ? [] : inner)],
          // After a join, the rows of each parent come in no order.
          ...(limited && { limit: inner.length > 0 ? 1 : 2 }),
        }),
        ...(association === 'tags' &&
          dice.chance(30) && {
            through: dice.pick([{ attributes: [] }, { where: where('OrderTag') }, { as: 'link' }]),
          }),
        ...(dice.chance(5) && { [dice.pick(['subQuery', 'duplicating', 'paranoid'])]: dice.chance(50) }),
        include,
      };
    });

  const name = dice.pick(['Order', 'Order', 'User', 'Line', 'Tag']);
  const methods = ['findAll', 'findAll', 'findAll', 'findAll', 'findOne', 'findAndCountAll', 'count', 'max', 'group'];
  const method = dice.pick([...methods, 'update', 'destroy']);
  const column = field(name);
  const filter = dice.chance(50) ? filterOn(name, method === 'update' || method === 'destroy' ? undefined : name) : {};
  const include = includes(name, [], joined, 0);
  const other = joined.length > 0 ? dice.pick(joined) : undefined;
  const far = other && field(other.name);
  const farTest = other && dice.chance(20) ? test(DATA[other.name][far]) : undefined;
  const sorts = dice.some([[column, dice.pick(['ASC', 'DESC'])], ...(other ? [[...other.path, far, 'DESC']] : [])], 30);
  const paging = dice.chance(45) ? { limit: dice.pick([1, 2, 4]), offset: dice.pick([0, 0, 1]) } : {};
  const shape = dice.pick([
    {},
    {},
    {},
    { raw: true },
    { raw: true, nest: true },
    { paranoid: false },
    { subQuery: dice.chance(50) },
  ]);
  const selected = attributes(name);
  const value = dice.pick<unknown>(DATA[name][column]);

  const call = (models, options) => {
    const model = models[name];
    const base = {
      include,
      where: {
        ...filter,
        ...(farTest !== undefined && { [`$${other.path.join('.')}.${fieldNamed(other.name, far)}$`]: farTest }),
      },
      ...options,
    };
    if (method === 'update') return model.update({ [column]: value }, { where: filter, silent: true, ...options });
    if (method === 'destroy') return model.destroy({ where: filter, force: true, ...options });
    if (method === 'count') return model.count({ ...base, distinct: true });
    if (method === 'max') return model.max(column, { where: filter, ...options });
    if (method === 'group') {
      const group = col(`${name}.${fieldNamed(name, column)}`);
      return model.findAll({
        attributes: [
          [group, 'value'],
          [fn('count', col('*')), 'n'],
        ],
        where: filter,
        group: [group],
        order: [group],
        raw: true,
        ...options,
      });
    }
    // A total order, down to each joined row, so that equal data must give equal results.
    const order = [...sorts, ...byIds(joined)].map((item) => [...item]);
    const query = { ...base, attributes: selected, order, ...paging, ...shape };
    if (method !== 'findAndCountAll') return model[method](query);
    return model.findAndCountAll({ ...query, distinct: true }).catch(async (firstError) => {
      // Where both halves fail, the error depends on which of them comes back first, so that of the count is preferred.
      const counted = model.count({ ...query, attributes: undefined, distinct: true });
      const error = await counted.then(
        () => firstError,
        (countError) => countError,
      );
      throw error.name === 'SequelizeDatabaseError' ||
        error.sql ||
        error.sqlState ||
        error.severity ||
        error instanceof TypeError
        ? new Error('failed')
        : error;
    });
  };
  // Sequelize takes a dot in the alias of an include for one more include, and throws if there is a row.
  const hasDottedAlias = /"(a\.b|Order\.margin)"/.test(JSON.stringify([include, selected]));
  const isWrite = method === 'update' || method === 'destroy';
  const testsForNull = /: null|coalesce/.test(inOneLine(filter));
  const listsAttributes = Array.isArray(selected);
  return Object.assign(call, { raw: 'raw' in shape, listsAttributes, mayFail, hasDottedAlias, isWrite, testsForNull });
}

/** All that the caller gets from a call: the JSON, what the instances hold, or the error. */
export async function observe(call: () => Promise<unknown>) {
  const held = (value) =>
    Array.isArray(value)
      ? value.map(held)
      : value?.dataValues
        ? Object.fromEntries(Object.entries(value.dataValues).map(([key, item]) => [key, held(item)]))
        : value;
  try {
    const result: { rows? } = (await call()) as never;
    return { json: JSON.parse(JSON.stringify(result ?? null)), held: held(result?.rows ?? result) };
  } catch (error) {
    const code = error instanceof AccessControlError ? error.code : undefined;
    return { error: error.name, code, message: error.message.replace(/conn:\d+/, '') };
  }
}

/** The one shape of include that the guard refuses although the policy has nothing against it: see docs/limits.md. */
export const OUT_OF_SIGHT = /Make both required, or both optional/;

/** Under `quoteIdentifiers: false`, an alias that Sequelize would write as SQL. */
export const UNQUOTED_ALIAS = /would not quote the alias/;
