import { AccessControl } from 'sequelize-grants';
import { Client, Order } from './models.mjs';

// A policy with mistakes, for sequelize-grants lint to find.
export { sequelize } from './models.mjs';
export const ac = new AccessControl();

ac.grant('client').execute('read').where<Client>({ id: '$.user.id' }).on(Client);
ac.grant('client').execute('read').where<Order>({ clientId: '$.user.id' }).on(Order);
ac.grant('client').execute('create').on(Order, ['product', 'clientId']);
ac.deny('cleint').execute('read').on(Order, ['margin']);
