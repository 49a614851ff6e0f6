import { cast, col, fn, literal, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { sql, trusted } from '../../../src/index.js';
import { databases, sqlite } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';
import { RAW_SQL, text } from '../../support/templates.js';

describe.each(databases)('sql`…` on $name', (database) => {
  const {
    sequelize,
    User,
    Order,
    Line,
    Tag,
    ac,
    may,
    ann,
    bob,
    stored,
    sql: log,
  } = useShop(database, { except: ['Tag'] });
  const select = (template, actor = ann as unknown, options = {}) =>
    sequelize.query(template, { type: 'SELECT', actor, ...options } as never) as Promise<Record<string, never>[]>;
  const quoted = (name) => sequelize.getQueryInterface().quoteIdentifier(name);
  const orderCount = sql`(SELECT count(*) FROM ${Order} o WHERE o.customer_id = ${col('User.id')})`;
  const counts = (users) => users.map((user) => Number(user.get('n')));

  describe('as a statement', () => {
    it('reads only the rows that the actor may, and for Omnipotent the plain table', async () => {
      may('read').where(OWN).on('Order');
      const totals = sql`SELECT status, sum(total) AS total FROM ${Order} o WHERE total > ${10} GROUP BY status ORDER BY 1`;
      const run = async (actor) =>
        (await select(totals, actor)).map(({ status, total }) => `${status} ${Number(total)}`);
      expect(await run(ann)).toEqual(['draft 50', 'paid 20']);
      expect(await run(bob)).toEqual(['draft 30']);
      expect(await run(root)).toEqual(['draft 80', 'paid 60']);
      expect(log.at(-1)).not.toContain('(SELECT');
      expect(ids(await bob.run(() => sequelize.query(sql`SELECT id FROM ${Order}`, { type: 'SELECT' })))).toEqual([3]);
    });

    it('has columns under their database names, NULL where a row hides one, and none that is hidden or masked', async () => {
      may('read')
        .mask({ ssn: () => '***' })
        .on('User', ['id', 'ssn', 'email']);
      may('read').where({ id: '$.user.id' }).on('User', ['salary']);
      expect(await select(sql`SELECT * FROM ${User} u WHERE id < 3 ORDER BY id`)).toEqual([
        { id: 1, email_address: 'ann@x.io', salary: 100 },
        { id: 2, email_address: 'bob@x.io', salary: null },
      ]);
      expect(ids(await select(sql`SELECT id FROM ${User} u WHERE salary > 0`))).toEqual([1]);
      const error = await select(sql`SELECT ssn_col FROM ${User} u`).catch((thrown) => thrown);
      expect([error.name, error.sql]).toEqual(['SequelizeDatabaseError', undefined]);
    });

    it('follows relations, denies and asynchronous conditions, in joins and subqueries', async () => {
      may('read')
        .where(async ({ user }) => ({ customerId: user.id }))
        .on('Order');
      may('read')
        .where({ order: { $can: 'read' } })
        .on('Line');
      ac.deny('user').execute('read').where({ product: 'ink' }).on('Line');
      expect(ids(await select(sql`SELECT l.id FROM ${Line} AS l JOIN ${Order} o ON o.id = l.order_id`))).toEqual([
        1, 3,
      ]);
      expect(ids(await select(sql`SELECT id FROM (SELECT ${Line}.id FROM ${Line}) mine`))).toEqual([1, 3]);
    });

    it('needs an actor and a grant, except for an unguarded model', async () => {
      may('read').on('Line');
      const orders = sql`SELECT id FROM ${Order} o`;
      await expect(select(orders)).rejects.toMatchObject({ ...FORBIDDEN, resource: 'Order' });
      await expect(sequelize.query(orders)).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
      expect(await select(sql`SELECT id FROM ${Tag} t`)).toHaveLength(3);
      expect(await sequelize.query(sql`SELECT id FROM ${Tag}`, { type: 'SELECT' })).toHaveLength(3);
    });

    it("joins the caller's transaction, and takes replacements and bound values", async () => {
      may('read').on('Line');
      const found = await sequelize.transaction(async (transaction) => {
        await Line.destroy({ where: { id: 1 }, transaction, actor: root });
        return select(sql`SELECT id FROM ${Line} l WHERE id < :end AND product <> ${':end ? $1'}`, ann, {
          transaction,
          replacements: { end: 3 },
        });
      });
      expect(ids(found)).toEqual([2]);
      expect(
        ids(await select(sql`SELECT id FROM ${Line} l WHERE id = $1 AND product <> ${'$2'}`, ann, { bind: [3] })),
      ).toEqual([3]);
    });
  });

  describe('its values', () => {
    const lines = async (test) => ids(await select(sql`SELECT id FROM ${Line} l WHERE ${test}`));

    it.each(["' OR 1 = 1 --", "\\' OR 1 = 1 #", '$1 $$ ? :a', 'ünï 😀', ''])('stay data: %j', async (value) => {
      may('read').on('Line');
      expect(await select(sql`SELECT ${value} AS v`)).toEqual([{ v: value }]);
      expect(await lines(sql`product = ${value}`)).toEqual([]);
    });

    it('may be numbers, booleans, dates, null and lists', async () => {
      may('read').on(['Line', 'Order']);
      expect(await lines(sql`id = 1-${-1} AND ${true} AND ${null} IS NULL AND cost < ${10n}`)).toEqual([2]);
      expect(await lines(sql`id IN (${[1, 2]}) AND product IN ${['ink', 'gem']}`)).toEqual([2]);
      expect(await lines(sql`id IN (${[]}) OR product IN ${[]}`)).toEqual([]);
      expect(await lines(sql`id NOT IN (${[]}) AND product NOT IN ${[]}`)).toEqual([1, 2, 3, 4]);
      expect(await lines(sql`id IN ${[sql`1 + ${1}`, 4]}`)).toEqual([2, 4]);
      expect(await lines(sql`${fn('upper', col('l.product'))} = 'PEN'`)).toEqual([1]);
      const since = (day) => select(sql`SELECT id FROM ${Order} o WHERE created_at > ${new Date(day)}`);
      expect([(await since('2023-12-31')).length, (await since('2024-01-02')).length]).toEqual([5, 0]);
    });

    it('may not stand inside quotes or a comment', async () => {
      may('read').on('Line');
      for (const test of [
        sql`product LIKE '%${'e'}%'`,
        sql`1 = 1 /* ${'*/'} */`,
        sql`1 = 1 -- ${'\n'}`,
        sql`product = 'a`,
      ])
        await expect(lines(test)).rejects.toThrow('inside quotes or a comment');
      expect(await lines(sql`/* it's */ product <> 'it''s' AND ${sql`id = 1 -- first`} OR id = ${2}`)).toEqual([1, 2]);
    });

    it('may not be SQL that nobody has vouched for', async () => {
      may('read').on('Line');
      for (const value of [literal('1'), fn('sleep', 0), fn('abs', literal('1')), col('id) OR (1'), cast(1, 'int')])
        await expect(lines(sql`id = ${value}`)).rejects.toMatchObject(RAW_SQL);
      expect(await lines(sql`id = ${trusted(literal('1'))}`)).toEqual([1]);
    });
  });

  describe('its text', () => {
    const table = Order.tableName;

    it.each([
      ['SELECT id FROM %'],
      ['SELECT id FROM some_schema . %'],
      ['SELECT 1 FROM (SELECT 1) a, % o'],
      ['SELECT 1 FROM (SELECT 1) a JOIN (SELECT 1) b ON 1 = 1, % o'],
      ['SELECT 1 FROM (SELECT 1) a LEFT JOIN (% o) ON 1 = 1'],
      ['SELECT (SELECT max(margin) FROM/**/%)'],
      ['WITH % AS (SELECT 1) SELECT 1'],
      ['SELECT %.margin'],
    ])('may not name a guarded table: %s', async (statement) => {
      may('read').on('Order');
      for (const name of [table, table.toUpperCase(), quoted(table)])
        await expect(select(sql(text(statement.replace('%', name))))).rejects.toMatchObject(RAW_SQL);
    });

    it('may not reach a column of the query around it through a model', async () => {
      may('read').on('Order', ['id']);
      const find = (value) => Order.findAll({ attributes: [[value, 'n']], where: { id: 1 }, actor: ann });
      await expect(find(sql`${Order}.total`)).rejects.toThrow("Write ${col('Order.…')} in its place");
      await expect(find(sql`(SELECT max(${Order}.total) FROM ${Order} o)`)).rejects.toMatchObject(RAW_SQL);
      expect(counts(await find(sql`(SELECT max(${Order}.id) FROM ${Order})`))).toEqual([5]);
    });

    it('may use that name for anything else, and name other tables', async () => {
      may('read').where(OWN).on('Order');
      const alike = text(`SELECT ${table}.id, 'FROM ${table}' AS ${table} FROM `, ` ${table} -- FROM ${table}`);
      expect(ids(await select(sql(alike, Order), bob))).toEqual([3]);
      expect(await select(sql(text(`SELECT id FROM ${Tag.tableName}`)))).toHaveLength(3);
      await expect(select(sql`SELECT id FROM ${col(table)}`)).rejects.toThrow('Write ${Order} in its place');
      expect(await select(trusted(sql(text(`SELECT id FROM ${table}`))))).toHaveLength(5);
    });

    it('may write only for Omnipotent', async () => {
      may('*').on('Line');
      const remove = sql`DELETE FROM ${Line} WHERE id = ${1}`;
      for (const write of [
        remove,
        sql`SELECT 1; ${remove}`,
        sql`WITH d AS (${remove}) SELECT 1`,
        sql`DROP TABLE ${Tag}`,
        sql`SELECT 1 INTO copy`,
      ])
        await expect(sequelize.query(write, { actor: ann })).rejects.toMatchObject(RAW_SQL);
      expect(await select(sql`SELECT 'update' AS updated;`)).toEqual([{ updated: 'update' }]);
      await sequelize.query(remove, { actor: root });
      expect(await stored(Line, 'id')).toEqual([2, 3, 4]);
    });
  });

  describe('in the options of a call', () => {
    const withCounts = { attributes: { include: [[orderCount, 'n']] }, order: ['id'] };

    it('selects, filters and sorts by readable rows', async () => {
      may('read').on('User');
      may('read').where(OWN).on('Order');
      expect(counts(await User.findAll({ ...withCounts, actor: ann }))).toEqual([3, 0, 0]);
      expect(counts(await User.findAll({ ...withCounts, actor: root }))).toEqual([3, 1, 0]);
      expect(ids(await User.findAll({ where: sql`${orderCount} > 0`, actor: bob }))).toEqual([2]);
      expect(
        await User.count({ where: { id: { [Op.in]: sql`(SELECT customer_id FROM ${Order} o)` } }, actor: bob }),
      ).toBe(1);
      expect((await User.findOne({ order: [[orderCount, 'DESC']], actor: bob })).id).toBe(2);
      const [user] = await User.findAll({ attributes: [[fn('abs', orderCount), 'n']], where: { id: 1 }, actor: bob });
      expect(counts([user])).toEqual([0]);
    });

    it('checks col() like any reference', async () => {
      may('read').on('User', ['id']);
      may('read').where({ id: '$.user.id' }).on('User', ['salary']);
      const find = (where) => User.findAll({ where, actor: ann });
      await expect(find(sql`${col('ssn_col')} LIKE '1%'`)).rejects.toMatchObject({ ...FORBIDDEN, fields: ['ssn'] });
      await expect(find(sql`1 IN (${[col('ssn_col')]})`)).rejects.toMatchObject(FORBIDDEN);
      await expect(find(sql`id = ${literal('1')}`)).rejects.toMatchObject(RAW_SQL);
      expect(ids(await find(sql`${col('salary')} > 0`))).toEqual([1]);
      const groups = await User.findAll({
        attributes: [[sql`sum(${col('salary')})`, 'n']],
        group: ['id'],
        order: ['id'],
        actor: ann,
      });
      expect(counts(groups)).toEqual([100, 0, 0]);
    });

    it('cannot escape the row condition', async () => {
      may('read').where(OWN).on('Order');
      for (const where of [sql`1 = 1 OR 1 = 1`, sql`1 = 1 -- all`, { [Op.and]: [sql`1 = 1 OR 1 = 1`] }])
        expect(ids(await Order.findAll({ where, actor: bob }))).toEqual([3]);
    });

    it("follows the call's actor in a scope, a hook and an include", async () => {
      may('read').on('User');
      may('read')
        .where(async ({ user }) => ({ customerId: user.id }))
        .on('Order');
      User.addScope('counted', withCounts, { override: true });
      for (const model of [User.scope('counted'), User.scope(withCounts)]) {
        expect(counts(await model.findAll({ actor: ann }))).toEqual([3, 0, 0]);
        expect(counts(await model.findAll({ actor: bob }))).toEqual([0, 1, 0]);
      }
      const big = sql`(SELECT max(id) FROM ${Order} o WHERE total > ${5} AND total < 25)`;
      const user = await User.findByPk(1, {
        include: { association: 'orders', where: { id: { [Op.eq]: big } }, required: false },
        actor: ann,
      });
      expect(json(user).orders.map(({ id }) => id)).toEqual([2]);
      User.beforeFind((options) => void (options.where = sql`${orderCount} > 0`));
      expect(ids(await User.findAll({ actor: bob }))).toEqual([2]);
    });

    it('computes written values from readable rows', async () => {
      may('*').on('Line');
      may('read').where(OWN).on('Order');
      const quantity = sql`(SELECT count(*) FROM ${Order} o WHERE note <> ${'$1'})`;
      await Line.update({ quantity }, { where: { id: 1 }, actor: ann });
      await (await Line.findByPk(2, { actor: bob })).update({ quantity }, { actor: bob });
      await Line.destroy({ where: sql`order_id IN (SELECT id FROM ${Order} o)`, actor: bob });
      await Line.create({ id: 5, quantity }, { actor: bob });
      await Line.bulkCreate([{ id: 6, quantity }], { actor: root });
      expect(await stored(Line, 'quantity')).toEqual([3, 1, 3, 1, 5]);
    });
  });
});

describe('sql`…`', () => {
  const { sequelize, Order, may, ann } = useShop(sqlite);

  it('is only a tag', () => {
    const forged = Object.assign(['SELECT 1'], { raw: ['SELECT 1'] });
    for (const strings of ['SELECT 1', ['SELECT 1'], forged, undefined])
      expect(() => sql(strings as never)).toThrow('sql is a tag');
  });

  it.each([{}, { toString: () => '1' }, undefined, NaN, new Date(NaN), 'a\0', [{}], () => 1, new Set()])(
    'refuses the value %o',
    (value) => expect(() => sql`SELECT ${1}, ${value}`).toThrow(/^Value 2 of this sql/),
  );

  it('is what the refusal of other raw SQL points to first', async () => {
    may('read').on('Order');
    const advice = 'the policy. Write it as sql`';
    await expect(Order.findAll({ order: literal('1'), actor: ann })).rejects.toThrow(advice);
    await expect(sequelize.query('SELECT 1', { actor: ann })).rejects.toThrow(advice);
  });

  it('lets the database use an index', async () => {
    may('read').where({ code: 'A' }).on('Order');
    may('read').where(OWN).on('Order', ['id']);
    const plan = await sequelize.query(sql`EXPLAIN QUERY PLAN SELECT * FROM ${Order} o WHERE id = ${1}`, {
      type: 'SELECT',
      actor: ann,
    });
    expect(JSON.stringify(plan)).toContain('USING INTEGER PRIMARY KEY');
  });
});
