import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/core/index.js';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, ids, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)("the tests in a boundary's rows, on $name", (database) => {
  const { ac, Order, Line, User, Team, may, ann } = useShop(database);
  const within = (rows, actor = ann) => ({ actor: actor.within(ac.boundary(rows)) });
  const found = async (model, where, actor = ann) =>
    ids(await model.findAll(within([{ action: 'read', resource: model.name, where }], actor)));
  const notDenied = async (model, where) => {
    const row = { action: 'read', resource: model.name };
    return ids(await model.findAll(within([row, { ...row, effect: 'deny', where }])));
  };

  it('know a column only on the rows that show it, under a negation and in a deny too', async () => {
    may('read').on('User', ['id']);
    may('read')
      .where({ id: [1, 2] })
      .on('User', ['salary']);
    expect(await found(User, { salary: { $gt: 150 } })).toEqual([2]);
    expect(await found(User, { $not: { salary: { $gt: 250 } } })).toEqual([1]);
    expect(await found(User, { id: { $lt: { $col: 'salary' } } })).toEqual([1, 2]);
    expect(await notDenied(User, { salary: 300 })).toEqual([1]);
    expect(await found(User, { $or: [{ ssn: { $ne: null } }, { ssn: null }, { id: 3 }] })).toEqual([3]);
  });

  it('know neither a masked value nor a hidden part of JSON', async () => {
    may('read').mask({ email: 'email' }).on('User', ['id', 'email', 'profile.city']);
    expect(await found(User, { email: 'ann@x.io' })).toEqual([]);
    expect(await found(User, { 'profile.pin': 1 })).toEqual([]);
    expect(await found(User, { 'profile.city': 'Oslo' })).toEqual([1]);
  });

  it('find only the related rows that an include would show', async () => {
    may('read').on('Order');
    may('read')
      .where({ quantity: { $lt: 4 } })
      .on('Line', ['*', '!cost']);
    expect(await found(Order, { lines: { $some: {} } })).toEqual([1, 2]);
    expect(await found(Order, { lines: { $none: {} } })).toEqual([3, 4]);
    expect(await found(Order, { lines: { $some: { cost: 9 } } })).toEqual([]);
    expect(await found(Order, { lines: { $every: { cost: 4 } } })).toEqual([3, 4]);
    expect(await found(Order, { customer: { name: 'Ann' } })).toEqual([]);
    expect(await found(Order, { $not: { customer: { name: 'Ann' } } })).toEqual([]);
  });

  it('follow an association only from the rows that list it, and compare no hidden column of theirs', async () => {
    may('read').on('Order', ['id']);
    may('read').where({ status: 'draft' }).on('Order', ['lines']);
    may('read').where({ id: 1 }).on('Order', ['margin']);
    may('read').on('Line');
    expect(await found(Order, { lines: { $some: {} } })).toEqual([1, 3]);
    expect(await found(Order, { lines: { $some: { quantity: { $lt: { $outer: 'margin' } } } } })).toEqual([1]);
  });

  it('count only readable rows, and beside no hidden column', async () => {
    may('read').on('Order', ['*', '!margin']);
    may('read')
      .where({ quantity: [1, 3] })
      .on('Line');
    expect(await found(Order, { lines: { $count: 1 } })).toEqual([1, 2]);
    expect(await found(Order, { lines: { $count: { $lt: { $col: 'margin' } } } })).toEqual([]);
    expect(await found(Order, { lines: { $count: { $lt: { $col: 'id' } } } })).toEqual([2, 3, 4]);
  });

  it('follow no joining row that is hidden', async () => {
    may('read').on(['Team', 'User']);
    may('read').where({ isAdmin: true }).on('Membership');
    expect(await found(Team, { members: { $some: { name: 'Bob' } } })).toEqual([2]);
  });

  it('search a tree through readable rows only', async () => {
    await User.update({ managerId: 2 }, { where: { id: 1 }, actor: root });
    may('read')
      .where({ id: [1, 3] })
      .on('User');
    const underCy = { manager: { $anyDepth: { name: 'Cy' } } };
    expect(await found(User, underCy)).toEqual([]);
    may('read').where({ id: 2 }).on('User');
    expect(await found(User, underCy)).toEqual([1, 2]);
  });

  it('see what the boundaries before it leave, and what their own boundary hides', async () => {
    may('read').on('User');
    const { actor } = within([
      { action: 'read', resource: 'User', attributes: ['id'], where: { salary: { $gt: 100 } } },
    ]);
    expect(ids(await User.findAll({ actor }))).toEqual([2, 3]);
    expect(await found(User, { salary: 300 }, actor)).toEqual([]);
  });

  it('ask the roles and the boundary by $can, whatever the rules behind it test', async () => {
    may('read').where(OWN).on('Order', ['id', 'status']);
    may('read').on('Line');
    const lines = { action: 'read', resource: 'Line', where: { order: { $can: 'read' } } };
    const drafts = { action: 'read', resource: 'Order', where: { status: 'draft' } };
    expect(ids(await Line.findAll(within([lines, drafts])))).toEqual([1, 2]);
    expect(ids(await Line.findAll(within([lines])))).toEqual([]);
  });

  it('decide a write by nothing that is hidden, and let a row leave the sight of the actor', async () => {
    may('read').where({ status: 'draft' }).on('Order', ['*', '!margin']);
    may('update').on('Order');
    const update = async (id, row, values = { note: 'x' }) =>
      (await Order.findByPk(id, { actor: root })).update(
        values,
        within([{ action: 'update', resource: 'Order', ...row }]),
      );
    await expect(update(1, { where: { margin: 5 } })).rejects.toMatchObject(FORBIDDEN);
    await expect(update(1, { check: { margin: 5 } })).rejects.toMatchObject(FORBIDDEN);
    await expect(update(1, { check: { editorId: { $ne: { $old: 'margin' } } } })).rejects.toMatchObject(FORBIDDEN);
    await expect(update(2, { where: { customerId: 1 } })).rejects.toMatchObject(FORBIDDEN);
    await update(2, { where: { id: 2 } });
    await update(1, { where: { customerId: 1 } }, { status: 'paid' });
  });

  it('know the values that the caller gives a new row, even if it cannot read them', async () => {
    may('create').set({ margin: 7 }).on('Order', ['note']);
    const create = (where) => Order.create({ note: 'x' }, within([{ action: 'create', resource: 'Order', where }]));
    await create({ note: 'x' });
    await expect(create({ note: 'y' })).rejects.toMatchObject(FORBIDDEN);
    await expect(create({ margin: 7 })).rejects.toMatchObject(FORBIDDEN);
  });
});

it('see only readable fields without models too', () => {
  const ac = new AccessControl();
  ac.grant('user').execute(['read', 'share']).on('doc', ['title', 'owner']);
  const doc = { title: 'a', secret: 1, owner: { id: 1 }, bank: { id: 1 } };
  const allows = (where) =>
    ac
      .can('user')
      .within(ac.boundary([{ action: 'share', resource: 'doc', where }]))
      .execute('share')
      .sync()
      .on('doc')
      .allows(doc);
  expect([{ title: 'a' }, { owner: { id: 1 } }].map(allows)).toEqual([true, true]);
  expect([{ title: 'b' }, { secret: 1 }, { secret: { $ne: 2 } }, { bank: { id: 1 } }].map(allows)).toEqual(
    Array(4).fill(false),
  );
});
