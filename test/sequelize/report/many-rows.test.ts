import { DataTypes, fn, col } from 'sequelize';
import { expect, it, onTestFinished } from 'vitest';
import { sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const open = usePolicyOn(sqlite);
const ROWS = 130_000;

/** Counts the items that `shift` moves up, until the test ends. */
function countShifted() {
  const { shift } = Array.prototype;
  const count = { items: 0 };
  Array.prototype.shift = function () {
    count.items += this.length;
    return shift.call(this);
  };
  onTestFinished(() => void (Array.prototype.shift = shift));
  return count;
}

it('pairs more keyless rows than a call takes arguments, without moving them', { timeout: 60_000 }, async () => {
  const found = [];
  const { sequelize, may, me } = open({}, { report: true, onReport: (finding) => found.push(finding) });
  const Order = sequelize.define('Order', { cost: DataTypes.INTEGER });
  await sequelize.sync();
  const numbers = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${ROWS})`;
  await sequelize.query(`${numbers} INSERT INTO ${Order.tableName} (cost) SELECT 1 FROM n`, root);
  may('read').on('Order', ['id']);
  may('read').where({ id: 0 }).on('Order');
  const shifted = countShifted();
  await Order.findAll({ attributes: [[fn('abs', col('cost')), 'size']], raw: true, ...me });
  expect(found).toMatchObject([{ kind: 'fields-withheld', fields: ['size'] }]);
  expect(shifted.items).toBeLessThan(ROWS);
});
