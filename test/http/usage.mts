// Compiled against the built package, never run. An expected error that does not occur fails the compilation.
import { server as hapiServer, type Request as HapiRequest } from '@hapi/hapi';
import express from 'express';
import fastify from 'fastify';
import Koa from 'koa';
import { actorScope, fieldsAll, parseQuery, restApi } from 'sequelize-grants/http';
import { Order, sequelize } from '../../policies-example/models.mjs';
import { ac } from '../../policies-example/policy.mjs';

const api = restApi(sequelize, {
  actor: (req) => req.user && ac.can(req.user.role).context(req),
  models: [
    'Client',
    { model: Order, methods: ['GET', 'create'], list: (call, next) => (call.params.id ? [] : next()) },
  ],
  controllers: { '*': { destroyAll: false, associations: { client: { '*': false } } } },
});
// @ts-expect-error -- a misspelt route
restApi(sequelize, { controllers: { Order: { destory: false } } });
// @ts-expect-error -- a role is no actor
actorScope(() => 'admin');

express()
  .use(api.express())
  .use('/v2', actorScope(() => null).express())
  .get('/', async (req, res) => res.json(await Order.findAll(await parseQuery(Order, req))));
new Koa().use(api.koa()).use(async (ctx) => Order.findAll(await fieldsAll(Order, ctx, { attributes: ['id'] })));
await hapiServer().register([api.hapi(), actorScope((request: HapiRequest) => ac.can(request.path)).hapi()]);
hapiServer().route({ method: 'GET', path: '/', handler: (request) => parseQuery(Order, request) });
await fastify()
  .register(api.fastify(), { prefix: '/v2' })
  .get('/', (request) => parseQuery(Order, request));
