import { col, DataTypes, fn, Op } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { ForbiddenError, sql, trusted } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { ids, root, useShop } from '../../support/shop.js';
import { RAW_SQL, template } from '../../support/templates.js';

describe.each(databases)('a name in a template, beside the query around it, on $name', (database) => {
  const { sequelize, models, User, Order, Line, may, ann, stored } = useShop(database);
  const isPostgres = database.dialect === 'postgres';
  const quoted = (name) => sequelize.getQueryInterface().quoteIdentifier(name);
  /** Names in double quotes get the dialect's own. */
  const written = (source) =>
    template(
      source.replace(/"([^"]+)"/g, (_, name) => quoted(name)),
      models,
    );
  const shown = async (source, options = {}) => {
    const attributes = ['id', [written(source), 'n']];
    const [user] = await User.findAll({ attributes, where: { id: 1 }, actor: ann, ...options });
    return user.get('n');
  };

  beforeEach(() => {
    may(['read', 'update', 'delete', 'create'])
      .mask({ ssn: () => '***' })
      .on('User', ['*', '!salary', '!email', '!profile.pin']);
    may('read').where({ id: '$.user.id' }).on('User', ['email']);
    may('read').on('Order', ['*', '!margin']);
    may('read').on('Line');
  });

  it.each([
    'salary',
    'SALARY + 0',
    '"salary"',
    '"User".salary',
    '"User" . "salary"',
    'ssn_col',
    'email_address',
    'profile',
    'CASE WHEN 1 = 1 THEN salary END',
    '(SELECT salary FROM {User} u WHERE u.id = 1)',
    '(SELECT max(l.id) FROM {Line} l WHERE l.cost < salary)',
    '(SELECT max(l.id) FROM {Line} l WHERE l.cost BETWEEN 0 AND salary)',
    '(SELECT salary FROM (SELECT * FROM {User} u) x LIMIT 1)',
    '(SELECT x.n FROM (SELECT salary AS n) x, (SELECT 1 AS salary) y)',
    '(SELECT 1 AS salary FROM {Line} l WHERE salary > 50 LIMIT 1)',
    '(SELECT 1 FROM {Line} a JOIN {Line} b ON salary > 50 JOIN (SELECT 1 AS salary) c ON 1 = 1 LIMIT 1)',
    '(WITH x AS (SELECT salary) SELECT * FROM x)',
    '(SELECT salary FROM (SELECT 1 AS salary) x WHERE 0 = 1 UNION SELECT salary)',
    '(SELECT DISTINCT ON (l.id) salary FROM {Line} l LIMIT 1)',
    '(SELECT "User".salary FROM {User} u LIMIT 1)',
  ])('is refused where it could be a withheld column: %s', async (source) => {
    await expect(shown(source)).rejects.toMatchObject(RAW_SQL);
  });

  it('is not found further out when a table of the same alias lacks it', async () => {
    const outcome = await shown('(SELECT "User".salary FROM {User} "User" LIMIT 1)').catch((error) => error.name);
    expect(outcome).toBe(isPostgres ? 'SequelizeDatabaseError' : 'AccessControlError');
  });

  it('is not the whole row', async () => {
    const rows = isPostgres ? ['to_json("User")', '"User"::text', '"User".to_json', 'to_json("User".*)'] : [];
    for (const source of [...rows, '(SELECT "User".*)']) await expect(shown(source)).rejects.toMatchObject(RAW_SQL);
    if (isPostgres) expect(await shown('(SELECT to_json(l) FROM {Line} l WHERE l.id = 1)')).toMatchObject({ cost: 3 });
  });

  it.each([
    ['name', 'Ann'],
    ['"User".name', 'Ann'],
    ["'salary'", 'salary'],
    ['(SELECT email_address FROM {User} u WHERE u.id = 1)', 'ann@x.io'],
    ['(SELECT email_address FROM {User} u WHERE u.id = 2)', null],
    ['(SELECT email_address FROM (SELECT * FROM {User} u) x WHERE id = 1)', 'ann@x.io'],
    ['(SELECT salary FROM (SELECT product AS salary FROM {Line} l WHERE id = 1) x)', 'pen'],
    ['(SELECT product AS salary FROM {Line} l ORDER BY salary DESC LIMIT 1)', 'pen'],
    ['(SELECT l.product salary FROM {Line} l GROUP BY salary ORDER BY salary LIMIT 1)', 'gem'],
    ['(WITH x (salary) AS (SELECT product FROM {Line} l WHERE id = 2) SELECT salary FROM x)', 'ink'],
    ['(SELECT note FROM {Order} o WHERE customer_id = "User".id ORDER BY id LIMIT 1)', 'a'],
  ])('works where it is readable, or belongs to the template: %s', async (source, value) => {
    expect(await shown(source)).toBe(value);
  });

  const rich = () => sql`salary > 150`;
  const named = () => sql`name > 'B'`;

  it.each([
    ['a where', (test) => User.findAll({ where: test, actor: ann })],
    ['an or', (test) => User.count({ where: { [Op.or]: [test, { id: 0 }] }, actor: ann })],
    ['an order', (test) => User.findAll({ order: [[test, 'DESC']], actor: ann })],
    ['a group', (test) => User.findAll({ attributes: [[fn('count', '*'), 'n']], group: [test], actor: ann })],
    ['a having', (test) => User.findAll({ attributes: ['name'], group: ['name'], having: test, actor: ann })],
    ['a function', (test) => User.findAll({ attributes: [[fn('coalesce', test, test), 'n']], actor: ann })],
    ['an update', (test) => User.update({ role: 'x' }, { where: test, actor: ann })],
    ['a destroy', (test) => User.destroy({ where: test, actor: ann })],
    [
      'a written value',
      (test) => User.update({ role: sql`CASE WHEN ${test} THEN 'a' END` }, { where: {}, actor: ann }),
    ],
    ['an object scope', (test) => User.scope({ where: { [Op.and]: [test] } }).findAll({ actor: ann })],
    ['an including query', (test) => Order.findAll({ include: 'customer', where: test, actor: ann })],
    ['an include', (test) => Order.findAll({ include: { association: 'customer', where: test }, actor: ann })],
    [
      'a separate include',
      (test) => User.findAll({ include: { association: 'reports', separate: true, where: test }, actor: ann }),
    ],
    [
      'a scope of the model',
      (test) => {
        User.addScope('tested', { where: { [Op.and]: [test] } }, { override: true });
        return User.scope('tested').findAll({ actor: ann });
      },
    ],
    [
      'a write under a scope of the model',
      (test) => {
        User.addScope('tested', { where: { [Op.and]: [test] } }, { override: true });
        return User.scope('tested').update({ role: 'x' }, { where: { id: 2 }, actor: ann });
      },
    ],
    [
      'a query that a scope joins the table to',
      (test) => {
        Order.addScope('joined', { include: ['customer'] }, { override: true });
        return Order.scope('joined').findAll({ where: test, actor: ann });
      },
    ],
    [
      'a hook',
      (test) => {
        User.options.hooks = {};
        User.beforeFind((options) => void (options.where = test));
        return User.findAll({ actor: ann });
      },
    ],
  ])('is checked in %s', async (_, call) => {
    await expect(call(rich())).rejects.toMatchObject(RAW_SQL);
    await expect(call(named())).resolves.toBeDefined();
  });

  it('is not the alias under which a masked column is selected', async () => {
    const sorted = (source, attributes?) => User.findAll({ attributes, order: [written(source)], actor: ann });
    await expect(sorted('ssn')).rejects.toMatchObject(RAW_SQL);
    await expect(sorted('x', ['id', ['ssn', 'x']])).rejects.toMatchObject(RAW_SQL);
    await expect(sorted('2 DESC', ['id', 'ssn'])).rejects.toMatchObject(RAW_SQL);
    expect((await sorted('2 DESC', ['id', 'name'])).map(({ id }) => id)).toEqual([3, 2, 1]);
    expect((await sorted('x DESC', ['id', ['name', 'x']])).map(({ id }) => id)).toEqual([3, 2, 1]);
    const ofInclude = (source) => Order.findAll({ include: 'customer', order: [written(source)], actor: ann });
    for (const source of ['"customer.ssn"', 'customer.salary'])
      await expect(ofInclude(source)).rejects.toMatchObject(RAW_SQL);
    expect(await ofInclude('"customer.name"')).toHaveLength(4);
  });

  it('is checked against the joining rows of an association', async () => {
    may('read').on('Tag');
    may('read').on('OrderTag', ['*', '!weight']);
    const order = await Order.findByPk(1, { actor: ann });
    for (const call of [
      (where) => order.getTags({ through: { where }, actor: ann }),
      (where) => order.getTags({ where, actor: ann }),
      (where) => order.countTags({ where, actor: ann }),
      (where) => Order.findAll({ include: { association: 'tags', through: { where } }, actor: ann }),
    ]) {
      await expect(call(sql`weight > 7`)).rejects.toMatchObject(RAW_SQL);
      await expect(call(written('"tagId" > 1'))).resolves.toBeDefined();
    }
  });

  it('is checked against a table that a scope joins to a separate include', async () => {
    Order.addScope('joined', { include: ['customer'] }, { override: true });
    const include = (where) => ({ model: Order.scope('joined'), as: 'orders', separate: true, where });
    await expect(User.findAll({ include: include(rich()), actor: ann })).rejects.toMatchObject(RAW_SQL);
    expect(await User.findAll({ include: include(named()), actor: ann })).toHaveLength(3);
  });

  it('gets a column as the actor sees it after an include in an order item', async () => {
    const byEmail = sql`id * 0 + CASE WHEN ${col('customer.email_address')} = 'bob@x.io' THEN 0 ELSE 1 END`;
    const include = { association: 'customer', required: true };
    const orders = await Order.findAll({ include, order: [['customer', byEmail], 'id'], actor: ann });
    expect(orders.map(({ id }) => id)).toEqual([1, 2, 3]);
  });

  it('names the readable columns of a written table', async () => {
    await User.update({ role: sql`${User}.name` }, { where: { id: 1 }, actor: ann });
    await expect(User.update({ role: sql`${User}.ssn_col` }, { where: {}, actor: ann })).rejects.toMatchObject(RAW_SQL);
    expect(await stored(User, 'role')).toEqual(['Ann', 'customer', 'customer']);
  });

  it('is free for Omnipotent, and under trusted()', async () => {
    expect(ids(await User.findAll({ where: rich(), actor: root }))).toEqual([2, 3]);
    expect(ids(await User.findAll({ where: trusted(rich()), actor: ann }))).toEqual([2, 3]);
    expect(ids(await User.findAll({ where: sql`${col('email_address')} LIKE '%.io'`, actor: ann }))).toEqual([1]);
  });

  it("lets a hook write a template's value, under a rule that has to wait", async () => {
    may('create').on('Line');
    may('read')
      .where(async () => ({ id: 1 }))
      .on('Line', ['cost']);
    Line.beforeCreate((line) => void (line.quantity = sql`(SELECT count(*) FROM ${Order} o)`));
    await Line.create({ id: 9 }, { actor: ann });
    expect(await stored(Line, 'quantity', { id: 9 })).toEqual([5]);
  });
});

describe.each(databases)('a hidden column that is named like a keyword, on $name', (database) => {
  const open = usePolicyOn(database);

  it('is told from the keyword', async () => {
    const { sequelize, may, me } = open();
    const { INTEGER, DATE } = DataTypes;
    const hidden = { year: INTEGER, day: INTEGER, date: DATE, count: INTEGER, desc: INTEGER, interval: INTEGER };
    const Plan = sequelize.define('Plan', { seats: INTEGER, due: DATE, ...hidden });
    await sequelize.sync();
    await Plan.create({ seats: 1, due: new Date() }, { actor: root });
    may('read').on('Plan', ['seats', 'due']);
    const find = (source) => Plan.findAll({ attributes: [[template(source, { Plan }), 'n']], ...me });
    const isMysql = database.dialect.startsWith('m');
    const columns = [
      'year',
      'NOT year',
      'seats DIV day',
      'date IS NULL',
      'count + 1',
      'due + INTERVAL day DAY',
      'rowid',
    ];
    for (const source of [...columns, ...(isMysql ? [] : ['interval IS NULL'])])
      await expect(find(source), source).rejects.toMatchObject(RAW_SQL);

    const keywords = ['count(*)', 'date(due)', 'CAST(due AS date)', '(SELECT seats FROM {Plan} p ORDER BY seats DESC)'];
    if (database.dialect !== 'sqlite')
      keywords.push('extract(year FROM due)', "due + INTERVAL '1' DAY", "DATE '2024-01-01'");
    for (const source of keywords) expect(await find(source), source).toHaveLength(1);
  });
});

describe.each(databases)('a name in a template that is written to an instance, on $name', (database) => {
  const open = usePolicyOn(database);

  it('needs the right to read that row', async () => {
    const { sequelize, may, me } = open();
    const { INTEGER } = DataTypes;
    const Card = sequelize.define('Card', { team: INTEGER, pin: INTEGER, shown: INTEGER });
    await sequelize.sync();
    const rows = [1, 2].map((id) => ({ id, team: id, pin: 1000 + id, shown: 0 }));
    await Card.bulkCreate(rows, { actor: root });
    may('read').where({ team: 1 }).on('Card');
    may('update').on('Card');
    const card = (id) => Card.build({ id }, { isNewRecord: false });
    const shown = async () => (await Card.findAll({ order: ['id'], actor: root })).map((row) => row.get('shown'));

    await expect(card(2).update({ shown: sql`pin`, pin: 0, team: 1 }, me)).rejects.toBeInstanceOf(ForbiddenError);
    await expect(card(2).increment({ shown: sql`pin` }, me)).rejects.toBeInstanceOf(ForbiddenError);
    await expect(
      card(2).increment('shown', { where: { id: 2, [Op.and]: sql`pin > 0` }, ...me }),
    ).rejects.toBeInstanceOf(ForbiddenError);
    expect(await shown()).toEqual([0, 0]);

    await card(1).update({ shown: sql`pin` }, me);
    await card(1).increment({ shown: sql`pin` }, me);
    await card(2).update({ shown: sql`1 + ${2}` }, me);
    expect(await shown()).toEqual([2002, 3]);
  });
});
