import { DataTypes } from 'sequelize';
import { expect, it } from 'vitest';
import { sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const open = usePolicyOn(sqlite);

it.each([
  [['*'], 0],
  [['*', '!cost'], 2],
])('runs the find hooks of a nested separate include once, under a grant of %j', async (fields, findings) => {
  const found = [];
  const { sequelize, may, me } = open({}, { report: true, onReport: (finding) => found.push(finding) });
  const Order = sequelize.define('Order', {});
  const Line = sequelize.define('Line', { cost: DataTypes.INTEGER });
  Order.hasMany(Line, { as: 'lines', foreignKey: 'orderId' });
  Line.belongsTo(Order, { as: 'order', foreignKey: 'orderId' });
  await sequelize.sync();
  await Order.create({ lines: [{ cost: 1 }] }, { include: 'lines', ...root });
  may('read').on('Order');
  may('read').on('Line', fields);
  let runs = 0;
  Line.beforeFind(() => void runs++);
  await Line.findAll({ include: { association: 'order', include: [{ association: 'lines', separate: true }] }, ...me });
  expect([runs, found.length]).toEqual([2, findings]);
});
