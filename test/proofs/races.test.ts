import { setTimeout as sleep } from 'node:timers/promises';
import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { Table } from '../../src/sequelize/stored-rows/table.js';
import * as statements from '../../src/sequelize/transactions/send-statement.js';
import { servers, sqlite, sqliteFile } from '../support/databases.js';
import { FORBIDDEN, OWN, root, useShop } from '../support/shop.js';

afterEach(() => vi.restoreAllMocks());

describe.each(servers)('races between connections on $name', (database) => {
  const { Order, Line, sequelize, may, stored, as, ann } = useShop(database, {}, { pool: { max: 8 } });

  /** Ann saves a note while another transaction, not yet committed, gives her order to Bob. */
  async function saveDuringHandover() {
    const order = await Order.findByPk(1, { actor: root });
    const transaction = await sequelize.transaction();
    await Order.update({ customerId: 2 }, { where: { id: 1 }, transaction, actor: root });
    const saving = order.update({ note: 'x' }, { actor: ann }).catch((error) => error);
    await sleep(150);
    await transaction.commit();
    return [await saving, await stored(Order, 'note', { id: 1 })];
  }

  it.each(['in the statement', 'under a lock'])(
    'a save is refused when the owner changes before it lands: checked %s',
    async (how) => {
      if (how === 'in the statement') may('update').where(OWN).on('Order');
      else
        may('update')
          .where(OWN)
          .item(() => true)
          .on('Order');
      expect(await saveDuringHandover()).toMatchObject([FORBIDDEN, ['a']]);
    },
  );

  it('that save lands once the check takes no lock', async () => {
    may('update')
      .where(OWN)
      .item(() => true)
      .on('Order');
    const { find } = Table.prototype;
    vi.spyOn(Table.prototype, 'find').mockImplementation(function (search) {
      return find.call(this, { ...search, lock: false });
    });
    expect((await saveDuringHandover())[1]).toEqual(['x']);
  });

  /** How many of the keys were written by more than their first owner, or by nobody. */
  async function contestKeys() {
    may(['create', 'update']).where(OWN).on('Order');
    let spoiled = 0;
    for (let round = 0; round < 20; round++) {
      const code = `K${round}`;
      const results = await Promise.allSettled(
        [1, 2].map((id) => Order.upsert({ code, customerId: id, editorId: id }, { actor: as(id) })),
      );
      const winners = [1, 2].filter((_, index) => results[index].status === 'fulfilled');
      const refusals = results.filter((result) => result.status === 'rejected' && result.reason.code === 'FORBIDDEN');
      const [row] = await stored(Order, undefined, { code });
      if (winners.length !== 1 || refusals.length !== 1 || row.customerId !== winners[0] || row.editorId !== winners[0])
        spoiled++;
    }
    return spoiled;
  }

  it('of two actors who upsert one key, one creates the row and the other is refused', async () => {
    expect(await contestKeys()).toBe(0);
  });

  it('both write it once the row that was hit goes untested', async () => {
    const { find } = Table.prototype;
    vi.spyOn(Table.prototype, 'find').mockImplementation(async function (search) {
      return (await find.call(this, search)).map((row) => ({ ...row, holds: () => true }));
    });
    expect(await contestKeys()).toBeGreaterThan(0);
  });

  it('one actor may upsert one key twice at once', async () => {
    may(['create', 'update']).where(OWN).on('Order');
    await Promise.all([1, 2].map((margin) => Order.upsert({ code: 'K', customerId: 1, margin }, { actor: ann })));
    expect(await stored(Order, 'code', { code: 'K' })).toEqual(['K']);
  });

  /** Creates an order with two lines, and cuts the connection between the two. */
  async function loseConnection() {
    may('create').on('Order', ['note', 'lines.*']);
    const postgres = database.dialect === 'postgres';
    Line.addHook('beforeCreate', async ({ product }) => {
      if (product !== 'second') return;
      const kill = postgres ? 'SELECT pg_terminate_backend(pg_backend_pid())' : 'KILL CONNECTION CONNECTION_ID()';
      await sleep(50);
      await sequelize.query(kill, { actor: root });
    });
    vi.spyOn(console, 'warn').mockReturnValue();
    await expect(
      Order.create(
        { note: 'x', lines: [{ product: 'first' }, { product: 'second' }] },
        { include: 'lines', actor: ann },
      ),
    ).rejects.toThrow();
    await sleep(50);
    return [await stored(Order, 'note', { note: 'x' }), await stored(Line, 'product', { product: 'first' })].flat();
  }

  it('a connection lost in the middle of a write leaves nothing half done', async () => {
    expect(await loseConnection()).toEqual([]);
  });

  it('it does once the write has no transaction', async () => {
    const { sendStatement } = statements;
    vi.spyOn(statements, 'sendStatement').mockImplementation((db, sql, options, send) =>
      options.type === 'INSERT' ? send(sql, { ...options, transaction: null }) : sendStatement(db, sql, options, send),
    );
    expect(await loseConnection()).toEqual(['x', 'first']);
  });
});

describe.each([sqlite, sqliteFile, ...servers])('on a pool of two on $name', (database) => {
  const { Order, Line, may, stored, as } = useShop(database, {}, { pool: { max: 2, acquire: 60_000 } });

  /** How many requests saw or wrote anything that is not their actor's. */
  async function crossedRequests(count: number) {
    may(['read', 'create']).where(OWN).on('Order');
    may('update')
      .where(OWN)
      .item(async () => (await Order.count()) > 0)
      .on('Order');
    may('create').set({ cost: '$.user.id' }).on('Line');
    Order.addHook('afterUpdate', ({ customerId }) => Line.create({ quantity: customerId }));
    const request = async (id: number, writes: boolean) => {
      await sleep(0);
      const orders = await Order.findAll();
      if (writes) await orders[0].update({ margin: orders[0].margin + 1 });
      return orders.length === 3 - id && orders.every(({ customerId }) => customerId === id);
    };
    const requests = Array.from({ length: count }, (_, index) =>
      as(1 + (index % 2)).run(() => request(1 + (index % 2), index % 5 === 0)),
    );
    const results = await Promise.allSettled(requests);
    const lines = await stored(Line, undefined, { orderId: null });
    expect(results.flatMap((result) => (result.status === 'rejected' ? String(result.reason) : []))).toEqual([]);
    const misses = results.filter((result) => result.status === 'rejected' || !result.value);
    return (
      misses.length +
      lines.filter(({ cost, quantity }) => cost !== quantity).length +
      Math.abs(lines.length - count / 5)
    );
  }

  it("1,000 interleaved requests neither see each other's actor nor deadlock", async () => {
    expect(await crossedRequests(1000)).toBe(0);
  });

  it('they do once the scope is a plain variable', async () => {
    let current;
    vi.spyOn(AsyncLocalStorage.prototype, 'run').mockImplementation((store, work) => ((current = store), work()));
    vi.spyOn(AsyncLocalStorage.prototype, 'getStore').mockImplementation(() => current);
    may('read').where(OWN).on('Order');
    const counts = await Promise.allSettled([1, 2].map((id) => as(id).run(() => sleep(0).then(() => Order.count()))));
    expect(counts.map((result) => result.status === 'fulfilled' && result.value)).not.toEqual([2, 1]);
  });
});

describe.each(servers)('a hook that writes the same row without the transaction on $name', (database) => {
  const { Order, may, stored, ann } = useShop(database, { trustHooks: false }, { pool: { max: 1, acquire: 500 } });
  const save = async () => {
    may(['read', 'update']).where(OWN).on('Order');
    Order.addHook('beforeUpdate', ({ id }) => Order.update({ margin: 0 }, { where: { id } }));
    Order.addHook('afterUpdate', ({ id }) => Order.increment('margin', { where: { id }, actor: root }));
    await (await Order.findByPk(1, { actor: ann })).update({ note: 'x' }, { actor: ann });
  };

  it('does not hang', async () => {
    await save();
    expect(await stored(Order, undefined, { id: 1 })).toMatchObject([{ note: 'x', margin: 1 }]);
  });

  it("waits in vain once queries no longer join the guard's transaction", async () => {
    vi.spyOn(statements, 'sendStatement').mockImplementation((_, sql, options, send) => send(sql, options));
    await expect(save()).rejects.toMatchObject({ name: 'SequelizeConnectionAcquireTimeoutError' });
  });
});
