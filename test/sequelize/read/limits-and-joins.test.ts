import { DataTypes } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root, useModels } from '../../support/models.js';

describe.each(databases)('includes that Sequelize writes anew for a limit on $name', (database) => {
  const sequelize = useModels(database);
  const { INTEGER } = DataTypes;
  const define = (name, attributes = {}) => sequelize.define(name, attributes, { timestamps: false });
  const [Order, Tag, Line, Link] = [
    define('Order', { ownerId: INTEGER }),
    define('Tag'),
    define('Line', { size: { type: INTEGER, defaultValue: 0 } }),
    define('Link', { weight: INTEGER }),
  ];
  Order.belongsToMany(Tag, { as: 'tags', through: Link });
  Tag.belongsToMany(Order, { as: 'orders', through: Link });
  Order.hasMany(Line, { as: 'lines' });
  Line.belongsTo(Order);
  const Note = define('Note', { about: DataTypes.STRING });
  Order.hasMany(Note, { as: 'notes', foreignKey: 'aboutId', scope: { about: 'order' }, constraints: false });
  const ac = new AccessControl();
  ac.grant(['all', 'own']).execute('read').on(['Tag', 'Line']);
  ac.grant('all').execute('read').on('Order');
  ac.grant(['all', 'own']).execute('read').where({ ownerId: 1 }).on('Order', ['*', 'Link.weight']);
  ac.grant('noting').execute('read').on('Order', ['*', 'notes.*']);
  guard(sequelize, ac);
  const ids = (rows) => rows.map(({ id }) => id);
  beforeEach(async () => {
    await Order.bulkCreate(
      [1, 1, 2].map((ownerId, index) => ({ id: index + 1, ownerId })),
      root,
    );
    await Tag.bulkCreate([{ id: 1 }, { id: 2 }], root);
    await Link.bulkCreate(
      [
        { OrderId: 3, TagId: 1, weight: 5 },
        { OrderId: 1, TagId: 2, weight: 5 },
      ],
      root,
    );
    await Line.bulkCreate(
      [1, 1, 2, 3].map((OrderId, index) => ({ id: index + 1, OrderId })),
      root,
    );
  });

  it("filters by a nested joining row's column on the rows where it is readable", async () => {
    const tags = { association: 'tags', required: true, through: { where: { weight: 5 } } };
    const query = { include: { association: 'orders', required: true, include: [tags] }, order: ['id'], limit: 1 };
    expect(ids(await Tag.findAll({ ...query, ...root }))).toEqual([1]);
    expect(ids(await Tag.findAll({ ...query, actor: ac.can('all') }))).toEqual([2]);
  });

  it('keeps a separate include that only a path opens to the scope of its association', async () => {
    await Note.bulkCreate(
      ['order', 'other'].map((about, index) => ({ id: index + 1, about, aboutId: 1 })),
      root,
    );
    const include = { association: 'notes', separate: true, limit: 5, subQuery: true };
    const [order] = await Order.findAll({ include, order: ['id'], actor: ac.can('noting') });
    expect(ids(order.notes)).toEqual([1]);
  });

  it('sorts a separate include by a column that it does not select, when one parent is left', async () => {
    const inner = { association: 'Order', required: true, attributes: [] };
    const include = {
      association: 'lines',
      attributes: ['id', 'OrderId'],
      limit: 1,
      subQuery: true,
      order: [['size', 'DESC']],
      include: [inner],
    };
    await Line.update({ size: 9 }, { where: { id: 2 }, ...root });
    const [order] = await Order.findAll({ include, where: { id: [1, 3] }, actor: ac.can('own') });
    expect(order.lines.map((line) => line.get())).toEqual([{ id: 2, OrderId: 1 }]);
  });

  it('keeps a separate include to the parents that are readable', async () => {
    const include = { association: 'lines', separate: true, limit: 1, subQuery: true, order: ['id'] };
    const orders = await Order.findAll({ include, order: ['id'], actor: ac.can('own') });
    expect(orders.map(({ lines }) => ids(lines))).toEqual([[1], [3]]);
  });
});
