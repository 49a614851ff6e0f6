import { ForbiddenError, guard } from 'sequelize-grants';
import { Order, sequelize } from './models.mjs';
import { ac } from './policy.mjs';
import { seed } from './seed.mjs';

guard(sequelize, ac);
await seed();

// In a server, each of these would be made from a request: ac.can(req.user.role).context(req).
const client = ac.can('client').context({ user: { id: 1 } });
const employee = ac.can('employee').context({ user: { id: 7 } });
const admin = ac.can('admin');

const logging = (sql: string): void => console.log(`SQL:  ${sql.replace(/^Executing \(.*?\): /, '')}`);

console.log("The same query for everyone: Order.findAll({ include: 'client', order: ['id'], actor })");
for (const [who, actor] of Object.entries({ 'Client 1': client, 'Employee 7': employee, Admin: admin })) {
  console.log(`\n== ${who}`);
  const orders = await Order.findAll({ include: 'client', order: ['id'], actor, logging });
  console.log(`JSON:\n${orders.map((order) => `  ${JSON.stringify(order)}`).join('\n')}`);
}

console.log('\n== Client 1 changes a draft, then tries to mark it as paid');
await client.run(async () => {
  const draft = await Order.findByPk(2, { rejectOnEmpty: true });
  console.log(`Allowed: ${JSON.stringify(await draft.update({ product: 'Floor lamp' }))}`);
  try {
    await draft.update({ status: 'paid' });
  } catch (error) {
    if (!(error instanceof ForbiddenError)) throw error;
    console.log(`Refused: ${error.message}`);
  }
});

await sequelize.close();
