import type { AddressInfo } from 'node:net';
import express, { type Request } from 'express';
import { guard, type Actor } from 'sequelize-grants';
import { restApi } from 'sequelize-grants/http';
import { sequelize } from './models.mjs';
import { ac } from './policy.mjs';
import { seed } from './seed.mjs';

guard(sequelize, ac);
await seed();

// This believes whatever the header says, so it listens on loopback only. A real server checks a session or a token.
function actor(req: Request): Actor | undefined {
  const [, role, id] = /^(client|employee|admin)(?::(\d+))?$/.exec(req.get('x-user') ?? '') ?? [];
  return role ? ac.can(role).context({ user: { id } }) : undefined;
}

const app = express();
app.use(restApi(sequelize, { prefix: '/api', actor }).express());

const server = app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', (error) => {
  if (error) throw error;
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/api`;
  console.log(`The shop is at ${url}\nTry: curl -H 'x-user: client:1' ${url}/orders`);
  console.log('Users: client:1 to client:3, employee:7, employee:8, admin');
});
