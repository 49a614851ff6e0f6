import { DataTypes } from 'sequelize';

/** Gives the shop a table in which a hook notes each title that an order gets. */
export function defineAudit({ sequelize, Order }, { prefix }) {
  const attributes = { orderId: DataTypes.INTEGER, title: DataTypes.STRING };
  const Audit = sequelize.define('Audit', attributes, { tableName: `${prefix}audit`, timestamps: false });
  Order.afterSave(({ id, title }, { transaction }) => Audit.create({ orderId: id, title }, { transaction }));
  return Audit;
}
