import { QueryTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { sql } from '../../../src/index.js';
import { bounding, read, row } from '../../support/boundaries.js';
import { databases } from '../../support/databases.js';
import { useReport } from '../../support/report.js';
import { FORBIDDEN, ids, json, OWN, useShop } from '../../support/shop.js';

const paid = { where: { status: 'paid' } };

describe.each(databases)('calls within a boundary, on $name', (database) => {
  const events = [];
  const shop = useShop(database, { except: ['Team'], onDecision: (event) => events.push(event) });
  const { sequelize, Team, Order, Line, Tag, may, stored, ann } = shop;
  const within = (rows) => ({ actor: bounding(shop)(rows) });

  it('gives the abilities that both allow', async () => {
    may('*').where(OWN).on('Order', ['id', 'customerId', 'status', 'note', 'total']);
    const abilities = async (bounded) =>
      json(await Order.findAll({ attributes: ['id'], order: ['id'], abilities: ['update', 'delete'], ...bounded }));
    const [none, all] = [false, true].map((can) => ({ update: can, delete: can }));
    expect((await abilities({ actor: ann }))[1]).toEqual({
      id: 2,
      $can: all,
      $writable: ['customerId', 'status', 'note', 'total'],
    });
    for (const name of ['note', 'total'])
      expect(
        await abilities(within([read('Order'), row('update', 'Order', { ...paid, attributes: [name, 'margin'] })])),
      ).toEqual([
        { id: 1, $can: none, $writable: [] },
        { id: 2, $can: { ...none, update: true }, $writable: [name] },
      ]);
    const order = await Order.findByPk(2, { abilities: ['update'], actor: ann });
    expect(order.toJSON(within([read('Order', { attributes: ['id'] })]))).toEqual({ id: 2 });
  });

  it('limits the tables of a template', async () => {
    may('read').where(OWN).on('Order');
    may('read').on('Line');
    const bounded = within([read('Order', { ...paid, attributes: ['id'] })]);
    const select = (template, options) => sequelize.query(template, { type: QueryTypes.SELECT, ...options });
    expect(await select(sql`SELECT * FROM ${Order} AS o`, bounded)).toEqual([{ id: 2 }]);
    await expect(select(sql`SELECT id FROM ${Line} AS l`, bounded)).rejects.toMatchObject(FORBIDDEN);
    expect(await select(sql`SELECT id FROM ${Line} AS l`, { actor: ann })).toHaveLength(4);
  });

  it('limits getters and reload of a row that was loaded without it', async () => {
    may('read').on(['Order', 'Line', 'Tag', 'OrderTag']);
    const order = await Order.findByPk(1, { include: 'lines', actor: ann });
    const bounded = within([
      read('Order', { attributes: ['id', 'lines'] }),
      read('Line', { where: { id: 2 }, attributes: ['id'] }),
    ]);
    expect([json(await order.getLines(bounded)), await order.countLines(bounded)]).toEqual([[{ id: 2 }], 1]);
    await expect(order.getTags(bounded)).rejects.toMatchObject(FORBIDDEN);
    expect(ids(await order.getTags({ actor: ann }))).toEqual([1, 2]);
    await expect(order.reload(within([read('Order', paid)]))).rejects.toThrow();
    expect(json(await order.reload(bounded))).toEqual({ id: 1, lines: [{ id: 2 }] });
    expect(order.note).toBeUndefined();
  });

  it('follows a path of the roles below the getter of a row that the boundary hides', async () => {
    may('read').on('Line');
    may('read').on('Order', ['id', 'invoice.number']);
    const line = await Line.findByPk(3, { actor: ann });
    const order = async (rows) => json(await line.getOrder({ include: 'invoice', ...within(rows) }));
    expect(await order([read(['Order', 'Invoice'])])).toEqual({ id: 2, invoice: { number: 'I-2' } });
    expect(await order([read('Order')])).toEqual({ id: 2 });
  });

  it('follows a path of the roles below a model that the guard leaves open', async () => {
    may('read').on('User', ['id', 'orders.note']);
    const members = async (rows) => {
      const team = await Team.findByPk(2, { include: { association: 'members', include: 'orders' }, ...within(rows) });
      return json(team).members.map(({ orders }) => orders);
    };
    expect(await members([read(['User', 'Order'])])).toEqual([[{ note: 'c' }]]);
    expect(await members([read('User')])).toEqual([undefined]);
  });

  it('holds for the queries of a hook, whose refusal undoes the write', async () => {
    may('*').on('*');
    Order.afterUpdate((order, { actor, transaction }) =>
      Line.update({ quantity: 0 }, { where: { orderId: order.id }, actor, transaction }),
    );
    const update = (rows) => within(rows).actor.run(async () => (await Order.findByPk(2)).update({ note: 'x' }));
    await expect(update([row('*', 'Order')])).rejects.toMatchObject({ ...FORBIDDEN, resource: 'Line' });
    expect(await stored(Order, 'note', { id: 2 })).toEqual(['b']);
    await update([row('*', ['Order', 'Line'])]);
    expect(await stored(Line, 'quantity', { id: 3 })).toEqual([0]);
  });

  it('does not narrow the query of a hook that names no actor, but throws', async () => {
    may('*').on('*');
    Order.afterUpdate((_, { transaction }) => Line.count({ transaction }));
    const update = (lines) =>
      within([row('*', 'Order'), read('Line', lines)]).actor.run(async () =>
        (await Order.findByPk(2)).update({ note: 'x' }),
      );
    await expect(update({ where: { id: 1 } })).rejects.toMatchObject({ code: 'UNTRUSTED_HOOK' });
    expect((await update({})).note).toBe('x');
  });

  it('decides each side of an upsert and of findOrCreate', async () => {
    may('*').on('Tag');
    const only = (action) => within([row(['read', action], 'Tag')]);
    await expect(Tag.upsert({ id: 1, name: 'x' }, only('create'))).rejects.toMatchObject(FORBIDDEN);
    await expect(Tag.upsert({ id: 9, name: 'x' }, only('update'))).rejects.toMatchObject(FORBIDDEN);
    await Tag.upsert({ id: 1, name: 'old' }, only('update'));
    await Tag.upsert({ id: 9, name: 'new' }, only('create'));
    expect((await Tag.findOrCreate({ where: { name: 'rush' }, ...only('update') }))[1]).toBe(false);
    await expect(Tag.findOrCreate({ where: { name: 'x' }, ...only('update') })).rejects.toMatchObject(FORBIDDEN);
    await Tag.findOrCreate({ where: { name: 'made' }, ...only('create') });
    expect(await stored(Tag, 'name')).toEqual(['old', 'fraud', 'rush', 'new', 'made']);
  });

  it('names the rules in a refusal and its event', async () => {
    may(['read', 'update']).named('edit').on('Order');
    const refusal = async (rows) => {
      const bounded = within(rows);
      const error = await Order.update({ note: 'x' }, { where: { id: 1 }, ...bounded }).catch((thrown) => thrown);
      expect(events.at(-1)).toMatchObject({ allowed: false, rule: error.rule, error });
      expect(events.at(-1).actor).toBe(bounded.actor);
      return error;
    };
    expect((await refusal([read('Order')])).message).toBe(
      "Cannot update Order: the actor's boundary does not allow it.",
    );
    expect((await refusal([row('*', 'Order', { name: 'scope', attributes: ['id'] })])).rule).toBe('edit within scope');
    expect((await refusal([row('*', 'Order'), row('update', 'Order', { name: 'no', effect: 'deny' })])).rule).toBe(
      'no',
    );
    await Order.update({ note: 'x' }, { where: { id: 1 }, ...within([row('*', 'Order')]) });
    expect(events.at(-1).allowed).toBe(true);
  });
});

describe.each(databases)('report mode within a boundary, on $name', (database) => {
  const shop = useReport(database);
  const { Order, may, blamed, findings, stored } = shop;
  const within = (rows) => ({ actor: bounding(shop)(rows) });
  const scope = (more, action = 'read') => row(action, 'Order', { name: 'scope', ...more });

  it('blames the one layer that holds something back', async () => {
    may('read').named('all').on('Order');
    expect(await Order.findAll(within([scope(paid)]))).toHaveLength(4);
    expect(blamed()).toEqual(['rows-withheld read Order: scope']);
    await Order.findAll(within([scope({ attributes: ['*', '!note'] })]));
    expect(blamed()).toEqual(['fields-withheld read Order note: scope']);
    await Order.findAll(within([scope({})]));
    expect(blamed()).toEqual([]);
    await Order.findAll(within([]));
    expect(String(findings[0])).toContain('boundary does not allow it');
    expect(blamed()).toEqual(['refused read Order: no rule']);
  });

  it('blames no boundary for what the roles hold back, and no rule where both could', async () => {
    may('read').where(OWN).named('own').on('Order');
    await Order.findAll(within([scope({ attributes: ['*', '!note'] })]));
    expect(blamed().sort()).toEqual(['fields-withheld read Order note: scope', 'rows-withheld read Order: own']);
    await Order.findAll(within([scope(paid)]));
    expect(blamed()).toEqual(['rows-withheld read Order: no rule']);
  });

  it('finds an include that the boundary leaves out', async () => {
    may('read').on('Order');
    may('read')
      .where({ id: [1, 2, 3] })
      .on('Line');
    await Order.findByPk(1, { include: 'lines', ...within([scope({})]) });
    expect(blamed()).toEqual(['rows-withheld read Line lines: no rule']);
    await Order.findByPk(1, { include: 'lines', ...within([scope({}), read('Line')]) });
    expect(blamed()).toEqual([]);
  });

  it('finds the context that a boundary misses', async () => {
    may('read').on('Order');
    await Order.findAll(within([scope({ where: { status: '$.plan' } })]));
    expect(blamed()).toEqual(['rows-withheld read Order: scope', 'missing-context read Order $.plan: scope']);
  });

  it('reports a write, and lets it through', async () => {
    may('*').named('all').on('Order');
    await Order.update({ note: 'x' }, { where: { id: [1, 2] }, ...within([read('Order'), scope(paid, 'update')]) });
    expect(blamed()).toEqual(['rows-withheld update Order: all within scope']);
    expect(await stored(Order, 'note', { id: [1, 2] })).toEqual(['x', 'x']);
    await Order.update({ note: 'y' }, { where: { id: 2 }, ...within([read('Order'), scope(paid, 'update')]) });
    expect(blamed()).toEqual([]);
  });
});
