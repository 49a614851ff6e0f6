import { Omnipotent } from 'sequelize-grants';
import { Client, Order, sequelize } from './models.mjs';

export async function seed(): Promise<void> {
  await sequelize.sync();
  await new Omnipotent().run(async () => {
    await Client.bulkCreate([
      { id: 1, name: 'Ada', email: 'ada@example.com', employeeId: 7 },
      { id: 2, name: 'Ben', email: 'ben@example.com', employeeId: 7 },
      { id: 3, name: 'Cleo', email: 'cleo@example.com', employeeId: 8 },
    ]);
    await Order.bulkCreate([
      { id: 1, clientId: 1, product: 'Desk', status: 'paid', margin: 40 },
      { id: 2, clientId: 1, product: 'Lamp', status: 'draft', margin: 5 },
      { id: 3, clientId: 2, product: 'Chair', status: 'paid', margin: 25 },
      { id: 4, clientId: 3, product: 'Shelf', status: 'draft', margin: 15 },
    ]);
  });
}
