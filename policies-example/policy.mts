import { AccessControl } from 'sequelize-grants';
import { Client, Order } from './models.mjs';

// The sequelize-grants command looks for these two exports.
export { sequelize } from './models.mjs';
export const ac = new AccessControl();

// A client sees their own record and their own orders, without the shop's margin.
ac.grant('client').execute('read').where<Client>({ id: '$.user.id' }).on(Client, ['id', 'name', 'email', 'orders']);
ac.grant('client').execute('read').where<Order>({ clientId: '$.user.id' }).on(Order, ['*', '!margin']);

// They order in their own name, and may change the product until the order is paid.
ac.grant('client').execute('create').set<Order>({ clientId: '$.user.id' }).on(Order, ['product']);
ac.grant('client')
  .execute('update')
  .where<Order>({ clientId: '$.user.id', status: 'draft' })
  .named('clients edit their own drafts')
  .on(Order, ['product']);

// An employee sees their clients, with the address masked, and the orders of whichever clients they can see.
ac.grant('employee').execute('read').where<Client>({ employeeId: '$.user.id' }).mask({ email: 'email' }).on(Client);
ac.grant('employee')
  .execute('read')
  .where<Order>({ client: { $can: 'read' } })
  .on(Order);

ac.grant('admin').execute('*').on('*');
