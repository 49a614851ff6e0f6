import { fileURLToPath } from 'node:url';
import { readFileSync } from 'node:fs';
import { fn, literal, Op } from 'sequelize';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { parseQuery, restApi } from '../../../src/http/index.js';
import { AccessControl, guard, sql } from '../../../src/index.js';
import { connect, databases, sqlite } from '../../support/databases.js';
import { useReport } from '../../support/report.js';
import { FORBIDDEN, ids, json, OWN, root } from '../../support/shop.js';

function warnings() {
  const seen: string[] = [];
  const listener = ({ message }) => seen.push(message);
  process.on('warning', listener);
  onTestFinished(() => void process.off('warning', listener));
  return async () => (await new Promise(setImmediate), seen);
}

describe.each(databases)('report: true on $name', (database) => {
  const {
    sequelize,
    User,
    Order,
    Line,
    Tag,
    ac,
    may,
    as,
    ann,
    bob,
    stored,
    findings,
    found,
    sql: log,
  } = useReport(database);

  it('gives all rows, and says which line would lose some', async () => {
    may('read').where(OWN).named('own orders').on('Order');
    expect(ids(await Order.findAll({ actor: ann }))).toEqual([1, 2, 3, 4]);
    const origin = { file: fileURLToPath(import.meta.url), line: expect.any(Number) };
    const common = { action: 'read', resource: 'Order', roles: ['user'], fields: [], path: undefined, origin };
    expect(findings).toEqual([{ kind: 'rows-withheld', rule: 'own orders', ...common }]);
    expect(readFileSync(origin.file, 'utf8').split('\n')[findings[0].origin.line - 1]).toContain(
      'Order.findAll({ actor: ann })',
    );
    findings.length = 0;
    await Order.findAll({ where: { customerId: 1 }, actor: ann });
    await Order.findAll({ actor: root });
    expect(findings).toEqual([]);
  });

  it('names an include that would become null, and the fields that would go', async () => {
    may('read').on(['Order', 'Line']);
    may('read').where({ id: '$.user.id' }).on('User', ['*', '!salary']);
    const include = { association: 'order', include: [{ association: 'customer', attributes: ['id', 'salary'] }] };
    for (const raw of [false, true]) {
      await Line.findByPk(4, { include, raw, actor: ann });
      expect(found()).toEqual(['rows-withheld read User order.customer']);
      await Line.findByPk(1, { include, raw, actor: ann });
      expect(found()).toEqual(['fields-withheld read User order.customer salary']);
    }
  });

  it('looks at counts, aggregates, getters and reloads', async () => {
    may('read').on('User');
    may('read').where(OWN).on('Order');
    const [user, order] = [
      await User.findByPk(2, { actor: root }),
      await Order.findByPk(3, { include: 'customer', actor: root }),
    ];
    const where = { customerId: 2 };
    const calls = [
      () => Order.count({ where }),
      () => Order.sum('margin', { where }),
      () => user.getOrders(),
      () => user.countOrders(),
      () => user.hasOrder(3),
      () => order.reload(),
      () => Order.findOne({ where, rejectOnEmpty: true }),
      () => Order.findOrCreate({ where }),
    ];
    for (const call of calls) {
      await bob.run(call);
      expect(found()).toEqual([]);
      await ann.run(call);
      expect(found(), String(call)).toEqual(['rows-withheld read Order']);
    }
  });

  it('reports a refusal, a missing actor and a wrong one, and lets each call run', async () => {
    may('read').on('User', ['id']);
    expect(await User.count({ where: { ssn: '111-11' }, actor: ann })).toBe(1);
    expect(JSON.stringify(findings) + findings.join()).not.toContain('111');
    expect(found()).toEqual(['refused read User ssn']);
    expect(await User.count()).toBe(3);
    expect(found()).toEqual(['no-actor read User']);
    for (const actor of [as(1, 'nobody'), { id: 1 }, ac.can(undefined as never)]) {
      expect(await User.count({ actor })).toBe(3);
      expect(found()).toEqual(['refused read User']);
    }
  });

  it('names a path that the context lacks', async () => {
    may('read').where({ customerId: '$.usr.id' }).named('mine').on('Order');
    await Order.findAll({ where: { id: 0 }, actor: ann });
    expect(found()).toEqual([]);
    await Order.findAll({ actor: ann });
    expect(findings[1].rule).toBe('mine');
    expect(found()).toEqual(['rows-withheld read Order', 'missing-context read Order $.usr.id']);
  });

  it('runs raw SQL, and reports it unless it is a template that would give the same', async () => {
    may('read').where(OWN).on('Order');
    await ann.run(async () => {
      expect(await sequelize.query(`SELECT id FROM ${Order.tableName}`, { type: 'SELECT' })).toHaveLength(5);
      expect(await Order.findAll({ order: literal('1') })).toHaveLength(4);
      await sequelize.getQueryInterface().bulkDelete(Line.tableName, { id: 1 });
      expect(found()).toEqual(['raw-sql query', 'raw-sql read Order', 'raw-sql query']);
      const of = (id) => sql`SELECT id FROM ${Order} o WHERE customer_id = ${id}`;
      expect((await sequelize.query(of(1)))[0]).toHaveLength(3);
      expect(found()).toEqual([]);
      expect(await sequelize.query(of(2), { type: 'SELECT' })).toHaveLength(1);
      await sequelize.query(sql`DELETE FROM ${Line} WHERE id = ${2}`);
      expect(found()).toEqual(['rows-withheld read Order', 'raw-sql query Line']);
      const [order] = await Order.findAll({
        attributes: ['id', [sql`(SELECT count(*) FROM ${Order} o)`, 'n']],
        where: { id: 1 },
      });
      expect([Number(order.get('n')), found()]).toEqual([5, ['fields-withheld read Order n']]);
    });
    expect(await stored(Line, 'id')).toEqual([3, 4]);
  });

  it('runs each find hook once, and judges the query as the hooks left it', async () => {
    may('read').where(OWN).on('Order', ['*', '!margin']);
    const ran: string[] = [];
    Order.beforeFind((options) => void (ran.push('before'), (options.where = { ...options.where, customerId: 1 })));
    Order.afterFind((rows) => {
      ran.push('after');
      for (const row of rows) Object.assign(row.dataValues, { note: 'seen', extra: 1, margin: undefined });
    });
    expect(ids(await Order.findAll({ actor: ann }))).toEqual([1, 2]);
    expect([ran, found()]).toEqual([['before', 'after'], []]);
    await Order.findAll({ actor: bob });
    expect(found()).toEqual(['rows-withheld read Order']);
  });

  it('judges the rows of a read whose separate include has a find hook', async () => {
    may('read').on('Order', ['*', '!margin', 'lines']);
    may('read').on('Line');
    Line.afterFind(() => undefined);
    const include = { association: 'lines', separate: true };
    await Order.findAll({ attributes: ['id', 'note'], include, actor: ann });
    expect(found()).toEqual([]);
    await Order.findAll({ include, actor: ann });
    expect(found()).toEqual(['fields-withheld read Order margin']);
  });

  it.each([{}, { raw: true, nest: true }])(
    'tells an alias in an include from what a hook adds there, with %j',
    async (options) => {
      may('read').on('Order', ['*', 'lines']);
      may('read').on('Line', ['*', '!cost']);
      Order.afterFind((orders) => {
        for (const line of orders.flatMap(({ lines }) => lines)) (line.dataValues ?? line).extra = 1;
      });
      const find = (name) =>
        Order.findAll({
          include: { association: 'lines', attributes: ['id', [name, 'value']] },
          actor: ann,
          ...options,
        });
      await find('id');
      expect(found()).toEqual([]);
      await find('cost');
      expect(found()).toEqual(['fields-withheld read Line lines value']);
    },
  );

  it.each([false, true])(
    'sees that a hidden value would sort an include otherwise (separate: %s)',
    async (separate) => {
      may('read').on('Order', ['*', 'lines']);
      may('read').on('Line', ['*', '!cost']);
      may('read').where({ id: 0 }).on('Line');
      await Line.bulkCreate(
        [90, 91].map((id) => ({ id, orderId: 1, cost: id })),
        { actor: root },
      );
      const find = (name) => {
        const order = [
          [name, 'DESC'],
          ['id', 'ASC'],
        ];
        const include = { association: 'lines', attributes: ['id', 'orderId'], separate, ...(separate && { order }) };
        return Order.findByPk(1, {
          include,
          order: separate ? [] : order.map((item) => ['lines', ...item]),
          actor: ann,
        });
      };
      await find('id');
      expect(found()).toEqual([]);
      await find('cost');
      expect(found()).toEqual(['fields-withheld read Line lines cost']);
    },
  );

  it('does not take a null for masked, in the rows that a bulk update gives back', async () => {
    may('read')
      .mask({ note: () => '***' })
      .on('Order');
    may('update').on('Order');
    const update = (note) => Order.update({ note }, { where: { id: 1 }, individualHooks: true, actor: ann });
    await update(null);
    expect(found()).toEqual([]);
    await update('secret');
    expect(found()).toEqual(['fields-withheld read Order note']);
  });

  it('does not take chance for a change', async () => {
    may('read').on('Line');
    const random = fn(/^m/.test(database.dialect) ? 'rand' : 'random');
    await Line.findAll({ attributes: ['id', [random, 'luck']], order: [random], actor: ann });
    expect(found()).toEqual([]);
  });

  it('writes once, with each hook once, and judges the row as the hooks left it', async () => {
    may('read').on('Order');
    may('create').where(OWN).on('Order', ['note']);
    let runs = 0;
    Order.beforeCreate((order, { transaction }) => void ((runs += transaction ? 9 : 1), (order.customerId = 1)));
    for (const [actor, expected] of [
      [ann, []],
      [bob, ['refused create Order']],
    ]) {
      await Order.create({ note: 'new' }, { actor });
      expect(found()).toEqual(expected);
    }
    await Order.create({ note: 'new', margin: 1 }, { actor: ann });
    expect(found()).toEqual(['refused create Order margin']);
    expect([runs, log.filter((text) => text.includes('INSERT')).length]).toEqual([3, 3]);
    expect(await stored(Order, 'customerId', { note: 'new' })).toEqual([1, 1, 1]);
  });

  it('reports the rows that a bulk write would skip, a soft delete, and what a preset would change', async () => {
    may('read').on('Order');
    may('update,delete').where(OWN).on('Order');
    may('create').set({ customerId: '$.user.id' }).on('Order');
    await ann.run(async () => {
      await Order.update({ note: 'x' }, { where: { id: [1, 2] } });
      await (await Order.findByPk(1)).destroy();
      await Order.create({ customerId: 1 });
      expect(found()).toEqual([]);
      expect(await Order.update({ note: 'y' }, { where: { id: [2, 3] } })).toEqual([2]);
      await (await Order.findByPk(3)).destroy();
      expect((await Order.create({ customerId: 2 })).customerId).toBe(2);
      expect(found()).toEqual([
        'rows-withheld update Order',
        'refused delete Order',
        'fields-withheld create Order customerId',
      ]);
    });
  });

  it('judges links that no rule names by the rules of their source', async () => {
    may('read').on(['Order', 'Tag']);
    may('update').where(OWN).on('Order', ['tags']);
    const order = await Order.findByPk(2, { actor: root });
    await order.addTag(1, { actor: ann });
    expect(found()).toEqual([]);
    await order.addTag(3, { actor: bob });
    expect(found()).toEqual(['refused update Order']);
    expect(await Tag.count({ include: { association: 'orders', where: { id: 2 } }, actor: root })).toBe(2);
  });

  it('treats the queries of hooks and validators as calls of their own', async () => {
    may('*').on('Line');
    may('read').where(OWN).on('Order');
    Line.afterCreate(() => Order.count() as never);
    Line.options.validate = { hasTags: async () => void (await Tag.count()) };
    onTestFinished(() => void (Line.options.validate = {}));
    await Line.create({}, { actor: ann });
    expect(found()).toEqual(['refused read Tag', 'refused read Order']);
  });

  it('leaves JSON whole, and reports it for a row that the actor did not load', async () => {
    may('read').on('User', ['id', 'name']);
    const [loaded, own] = await Promise.all(
      [root, ann].map((actor) => User.findByPk(1, { attributes: ['id', 'ssn'], actor })),
    );
    expect(found()).toEqual(['fields-withheld read User ssn']);
    expect([ann.run(() => json(own)), found()]).toEqual([{ id: 1, ssn: '111-11' }, []]);
    expect([ann.run(() => json(loaded)), found()]).toEqual([
      { id: 1, ssn: '111-11' },
      ['fields-withheld read User ssn'],
    ]);
  });

  it("fails neither the call nor its transaction when the dry run or a rule's function fails", async () => {
    may('read').on('User', ['id']);
    may('*')
      .where(() => sequelize.query('SELECT * FROM nowhere', { actor: root }).then(() => true))
      .on('Line');
    await sequelize.transaction(async (transaction) => {
      const options = { transaction, actor: ann };
      expect(await sequelize.query(sql`SELECT ssn_col FROM ${User} u`, { type: 'SELECT', ...options })).toHaveLength(3);
      await Line.update({ cost: 0 }, { where: { id: { [Op.lt]: 3 } }, ...options });
      expect(await Line.count(options)).toBe(4);
      await Line.create({ id: 9, cost: 1 }, options);
    });
    expect(found()).toEqual(['refused query User', 'refused update Line', 'refused read Line', 'refused create Line']);
    expect(await stored(Line, 'cost')).toEqual([0, 0, 4, 99, 1]);
  });
});

describe('report: [models]', () => {
  const { sequelize, User, Order, Tag, may, ann, found } = useReport(sqlite, { report: ['Order', 'Tag'] });
  beforeEach(() => {
    may('read').where(OWN).on('Order');
    may('read').on('Tag');
    may('read').where({ id: '$.user.id' }).on('User', ['id', 'orders']);
  });

  it('enforces the others, and raw SQL that could read them', async () => {
    expect(await Order.findAll({ include: 'tags', actor: ann })).toHaveLength(4);
    expect(found()).toContain('rows-withheld read Order');
    expect(await User.count({ actor: ann })).toBe(1);
    await expect(User.create({}, { actor: ann })).rejects.toMatchObject(FORBIDDEN);
    await expect(sequelize.query('SELECT 1', { actor: ann })).rejects.toMatchObject({ code: 'RAW_SQL' });
    const select = (model) => sequelize.query(sql`SELECT id FROM ${model} t`, { type: 'SELECT', actor: ann });
    expect([(await select(User)).length, (await select(Order)).length]).toEqual([1, 5]);
  });

  it('keeps a reported model out of the generated API', async () => {
    await expect(parseQuery(Order, '', { actor: ann })).rejects.toThrow('out of its except and report');
    await expect(parseQuery(User, '', { actor: ann })).resolves.toBeDefined();
    expect(() => restApi(sequelize)).toThrow("will not expose Order, which is in the guard's report");
    expect(() => restApi(sequelize, { private: ['Order', 'Tag'] })).not.toThrow();
  });

  it('shows nothing of an enforced model through a reported one', async () => {
    const customers = async (model, options?) =>
      json(await model.findAll({ ...options, order: ['id'], actor: ann })).map(({ customer }) => customer);
    const expected = [{ id: 1 }, { id: 1 }, null, null];
    expect(await customers(Order, { include: 'customer' })).toEqual(expected);
    expect(found()).toEqual(['rows-withheld read Order']);
    expect(await customers(Order.scope({ include: 'customer' }))).toEqual(expected);
    await expect(Order.findAll({ include: 'customer' })).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    await expect(
      Order.count({ include: { association: 'customer', where: { ssn: '1' } }, actor: ann }),
    ).rejects.toMatchObject(FORBIDDEN);
    const order = await Order.findByPk(1, { include: 'customer', actor: root });
    expect(order.toJSON({ actor: ann }).customer).toEqual({ id: 1 });
    expect((await order.reload({ actor: ann })).customer.ssn).toBeUndefined();
    const [{ n }] = await Order.findAll({
      attributes: [[sql`(SELECT count(*) FROM ${User} u)`, 'n']],
      raw: true,
      actor: ann,
    });
    expect(n).toBe(1);
    Order.beforeFind((options) => void (options.include = 'customer'));
    await expect(customers(Order)).rejects.toThrow('A hook includes User');
    expect(await Tag.count({ actor: ann })).toBe(3);
  });
});

describe('the listener and the sample', () => {
  const printing = useReport(sqlite, { onReport: undefined });
  const failing = useReport(sqlite, { onReport: () => Promise.reject(new Error('no disk')) });
  const [never, half] = [0, 0.5].map((reportSample) => useReport(sqlite, { reportSample }));

  it('prints each distinct finding once, with what to do', async () => {
    const printed = warnings();
    printing.may('read').where(OWN).on('Order');
    for (const actor of [printing.ann, printing.bob, undefined]) await printing.Order.count({ actor });
    expect(await printed()).toEqual([
      expect.stringMatching(/^rows-withheld at .*report\.test\.ts:\d+, as user: Rows of Order .* widen a grant/),
      expect.stringMatching(/^no-actor at .*Pass \{ actor \}/),
    ]);
  });

  it('turns a fault of the listener into a warning', async () => {
    const printed = warnings();
    expect(await failing.Order.count()).toBe(4);
    expect(await printed()).toEqual(['onReport failed: Error: no disk']);
  });

  it('looks at a share of the calls, and sends nothing more for the rest', async () => {
    for (const { Order, may, ann } of [never, half]) {
      may('read').where(OWN).on('Order');
      for (let turn = 0; turn < 60; turn++) expect(await Order.count({ actor: ann })).toBe(4);
    }
    expect([never.findings.length, never.sql.length]).toEqual([0, 60]);
    expect(half.sql).toHaveLength(60 + half.findings.length);
    expect(half.findings.length % 60).toBeGreaterThan(0);
  });

  it.each([{ reportSample: 10 }, { report: 'Order' }, { onReport: 1 }])('refuses the option %o', (options) => {
    expect(() => guard(connect(sqlite).sequelize, new AccessControl(), options as never)).toThrow('must be');
  });
});
