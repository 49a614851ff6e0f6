import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { defineShop, FORBIDDEN, json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('what a permission never shows on $name', (database) => {
  const { User, Order, ac, may, ann } = useShop(database);
  const to = (action, resource) => ann.execute(action).sync().on(resource);
  const listed = async (action, query = {}) =>
    json(await User.findAll(to(action, 'User').filter({ order: ['id'], ...query }, { query: true })));

  it('reads no more through a right to write than through the right to read', async () => {
    may('update')
      .where({ id: [1, 2] })
      .on('User');
    await expect(listed('update')).rejects.toMatchObject({ ...FORBIDDEN, action: 'read' });
    may('read')
      .where({ id: [2, 3] })
      .mask({ email: 'email' })
      .on('User', ['id', 'email']);
    expect(await listed('update')).toEqual([{ id: 2, email: 'b***@x.io' }]);
  });

  it('applies denies on read to an action of its own', async () => {
    may('list').on('User', ['id', 'ssn']);
    expect(await listed('list', { limit: 1 })).toEqual([{ id: 1, ssn: '111-11' }]);
    ac.deny('*').execute('read').on('User', ['ssn']);
    expect(await listed('list', { limit: 1 })).toEqual([{ id: 1 }]);
  });

  it("does not lend one model's rules to another", () => {
    may('read').on('Order');
    expect(() => to('read', 'Order').filter({}, { query: true, model: User })).toThrow(
      'for Order, and the query for User',
    );
    expect(to('read', 'Order').filter({ limit: 1 }, { query: true, model: Order }).limit).toBe(1);
  });

  it('redacts lists of lists, objects with a toJSON, counted rows and JSON that came as text', async () => {
    may('read').on('User', ['*', '!ssn', '!profile.pin']);
    const permission = to('read', User);
    const document = new (class {
      inner = { id: 1, ssn: 'x' };
      toJSON() {
        return this.inner;
      }
    })();
    expect([permission.filter([[{ id: 1, ssn: 'x' }]]), permission.filter(document)]).toEqual([
      [[{ id: 1 }]],
      { id: 1 },
    ]);
    const page = permission.filter(await User.findAndCountAll({ where: { id: 1 }, raw: true, actor: root }));
    expect([page.count, JSON.stringify(page)]).toEqual([1, expect.stringContaining('Oslo')]);
    expect(JSON.stringify(page)).not.toMatch(/pin|111-11/);
  });

  it("judges a path by the included model's rules, and a virtual by its inputs", async () => {
    may('read').where(OWN).on('Order');
    may('read').on('User', ['name', 'badge']);
    may('read').where({ name: 'Ann' }).on('User', ['salary']);
    may('read').where({ quantity: 1 }).on('Line');
    const order = await Order.findByPk(1, { include: ['customer', 'lines'], actor: root });
    const permission = to('read', Order);
    const expected = {
      'customer.name': true,
      'customer.salary': true,
      'customer.ssn': false,
      'customer.badge': false,
      'lines.cost': false,
      tags: false,
    };
    for (const [field, allowed] of Object.entries(expected))
      expect([field, permission.allows(order, field), await permission.verify(order, field)]).toEqual([
        field,
        allowed,
        allowed,
      ]);
    expect(() => permission.allows(order, 'customer.nam')).toThrow('Did you mean "name"');
  });

  it('refuses to redact by a misspelt exclusion', async () => {
    const user = await User.findByPk(1, { actor: root });
    may('read').on('User', ['*', '!snn']);
    for (const use of [
      () => user.toJSON({ actor: ann }),
      () => to('read', User).filter(user),
      () => to('read', User).allows(user, 'ssn'),
    ])
      expect(use).toThrow('matches nothing');
  });

  it("sorts a client's query by a model's name, and refuses what would silently match nothing", async () => {
    may('read').on(['Order', 'User']);
    const run = async (query) =>
      (await Order.findAll(to('read', 'Order').filter(query, { query: true }))).map(({ id }) => id);
    for (const step of ['User', { model: 'User', as: 'customer' }])
      expect(
        await run({ include: [{ model: 'User', required: true }], order: [[step, 'name', 'DESC'], 'id'] }),
      ).toEqual([3, 1, 2]);
    await expect(run({ where: { id: { $gt: 0 } } })).rejects.toThrow('is no operator');
    await expect(run({ include: [{}] })).rejects.toThrow('names no model');
  });
});

describe('what a permission never shows without a guard', () => {
  const sequelize = new Sequelize({ dialect: 'sqlite' });
  const { User, Tag, Line } = defineShop(sequelize);
  const reading = (resource, attributes) =>
    new AccessControl([{ role: 'user', action: 'read', resource: resource.name ?? resource, attributes }])
      .can('user')
      .execute('read')
      .sync()
      .on(resource);

  it('checks exclusions against the model that it is given', () => {
    expect(() => reading(User, ['*', '!snn']).filter({}, { query: true })).toThrow('matches nothing');
    expect(reading(User, ['*', '!ssn']).filter({}, { query: true }).attributes).not.toContain('ssn');
  });

  it('asks for the model where an include could bring anything along', () => {
    const filter = (include) =>
      reading('Order', ['customer.*', 'Tag.name', 'Line.cost']).filter({ include: [include] }, { query: true });
    for (const include of ['customer', { association: 'customer' }, Tag])
      expect(() => filter(include)).toThrow('only be filtered with its model');
    expect(filter(Line).include[0].attributes).toEqual(['cost']);
  });

  it('hides a virtual that is computed from a virtual that is computed from a hidden field', () => {
    const { STRING, VIRTUAL } = DataTypes;
    const Chain = sequelize.define('Chain', {
      secret: STRING,
      near: new VIRTUAL(STRING, ['secret']),
      far: new VIRTUAL(STRING, ['near']),
    });
    const row = { id: 1, near: 'n', far: 'f' };
    expect([reading(Chain, ['*', '!secret']).filter(row), reading(Chain, ['*']).filter(row)]).toEqual([{ id: 1 }, row]);
  });
});
