import { ApolloDriver } from '@nestjs/apollo';
import { ClassSerializerInterceptor, Controller, Get, Patch, Req, UseGuards, UseInterceptors } from '@nestjs/common';
import { Context, GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { GrantsModule } from '../../src/nest/index.js';
import { actor, create, database, listen, Login, Order, policy, User, type Client } from './application.js';

const SCOPES = [
  { action: 'read', resource: 'User', attributes: ['id', 'secret'] },
  { action: 'read', resource: 'Order', where: { product: 'Lamp' } },
];

/** The row as the same user loads it without the token. */
const unbounded = (request) => User.findByPk(request.user.id, { actor: actor(request) });

@Controller()
@UseGuards(Login)
class Routes {
  @Get('me') me(@Req() request) {
    return unbounded(request);
  }
  @Get('serialized') @UseInterceptors(ClassSerializerInterceptor) serialized(@Req() request) {
    return unbounded(request);
  }
  @Patch('lamp') rename() {
    return Order.update({ product: 'Lamp' }, { where: { id: 2 } });
  }
}

@Resolver()
class Resolvers {
  @Query() @UseGuards(Login) me(@Context() { req }) {
    return unbounded(req);
  }
  @Query() @UseGuards(Login) orders() {
    return Order.findAll({ order: ['id'] });
  }
}

const typeDefs = `
  type Order { id: Int }
  type User { id: Int, name: String, secret: String }
  type Query { me: User, orders: [Order] }
`;

describe('Nest within a boundary', () => {
  let app;
  let send: Client['send'];
  beforeAll(async () => {
    const withToken = (request) =>
      'token' in request.query ? actor(request)?.within(policy.boundary(SCOPES)) : actor(request);
    const imports = [
      database(),
      GrantsModule.forRoot({ policy, actor: withToken }),
      GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs, playground: false } as never),
    ];
    app = await create('Express', { imports, controllers: [Routes], providers: [Resolvers] });
    ({ send } = await listen(app));
  });
  afterAll(() => app.close());

  it.each(['me', 'serialized'])('redacts a row that was loaded without it, at /%s', async (path) => {
    const { body } = await send(`GET /${path}?token`, 1);
    expect([body.id, /Ann|hush/.test(JSON.stringify(body))]).toEqual([1, false]);
    expect((await send(`GET /${path}`, 1)).body.name).toBe('Ann');
  });

  it('refuses a write', async () => {
    expect((await send('PATCH /lamp?token', 1)).body).toEqual({ statusCode: 403, message: 'Forbidden' });
    expect((await send('PATCH /lamp', 1)).status).toBe(200);
  });

  it('holds in GraphQL', async () => {
    const ask = async (path) =>
      (await send(`POST ${path}`, 1, { query: '{ me { id name secret } orders { id } }' })).body.data;
    expect(await ask('/graphql?token')).toEqual({ me: { id: 1, name: null, secret: null }, orders: [{ id: 2 }] });
    expect(await ask('/graphql')).toEqual({ me: { id: 1, name: 'Ann', secret: null }, orders: [{ id: 1 }, { id: 2 }] });
  });
});
