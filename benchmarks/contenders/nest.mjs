import 'reflect-metadata';
import { ClassSerializerInterceptor, Controller, Get, Global, Module, Req, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { getConnectionToken } from '@nestjs/sequelize';
import { clientOf, userOf } from '../client.mjs';
import { checksByHand, policyOf } from '../policies.mjs';
import { defineShop, orderOf } from '../shop.mjs';

const pageOf = ({ query }) => ({ order: ['id'], limit: Number(query.limit) });

const guardedHandlers = ({ Order }) => ({
  get: (req) => Order.findByPk(Number(req.query.id)),
  list: (req) => Order.findAll(pageOf(req)),
  serialized: (req) => Order.findAll(pageOf(req)),
});

function handlersByHand(shop) {
  const { Order } = shop;
  const { attributes, where } = checksByHand(shop);
  const list = (req) => Order.findAll({ ...pageOf(req), attributes, where: where(userOf(req)) });
  return {
    get: (req) => Order.findOne({ attributes, where: { id: Number(req.query.id), ...where(userOf(req)) } }),
    list,
    // class-transformer would show the insides of an instance.
    serialized: async (req) => (await list(req)).map((order) => order.toJSON()),
  };
}

/** Applies the decorators that JavaScript has no syntax for. */
function controllerOf(handlers) {
  class Orders {}
  for (const [name, handler] of Object.entries(handlers)) {
    const method = { value: (req) => handler(req) };
    Object.defineProperty(Orders.prototype, name, method);
    Req()(Orders.prototype, name, 0);
    Get(name)(Orders.prototype, name, method);
    if (name === 'serialized') UseInterceptors(ClassSerializerInterceptor)(Orders.prototype, name, method);
  }
  Controller()(Orders);
  return Orders;
}

async function grantsModules({ sequelize }) {
  const { GrantsModule } = await import('sequelize-grants/nest');
  const policy = await policyOf('ordinary');
  const connection = { provide: getConnectionToken(), useValue: sequelize };
  class Database {}
  Module({ providers: [connection], exports: [connection] })(Database);
  Global()(Database);
  return [
    Database,
    GrantsModule.forRoot({ policy, actor: (req) => policy.can('user').context({ user: userOf(req) }) }),
  ];
}

export async function setUp({ guarded, ...tables }) {
  const shop = defineShop(tables);
  class Root {}
  Module({
    imports: guarded ? await grantsModules(shop) : [],
    controllers: [controllerOf(guarded ? guardedHandlers(shop) : handlersByHand(shop))],
  })(Root);
  const app = await NestFactory.create(Root, { logger: ['error'] });
  const server = await app.listen(0, '127.0.0.1');
  const requests = {
    get: (user, turn) => ['GET', `/get?id=${orderOf(user, turn % 18, tables)}`],
    list: () => ['GET', '/list?limit=50'],
    longList: () => ['GET', '/list?limit=800'],
    serialized: () => ['GET', '/serialized?limit=50'],
  };
  return clientOf(server, tables, requests, () => app.close().then(() => shop.sequelize.close()));
}
