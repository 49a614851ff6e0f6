import { ApolloDriver } from '@nestjs/apollo';
import { Controller, Get } from '@nestjs/common';
import { GraphQLModule, Query, ResolveField, Resolver } from '@nestjs/graphql';
import { expect, it } from 'vitest';
import { GrantsModule } from '../../src/nest/index.js';
import { create, database, listen, Order, policy } from './application.js';

@Controller()
class Orders {
  @Get('orders') count() {
    return Order.count();
  }
}

@Resolver('Shop')
class Resolvers {
  @Query() count() {
    return Order.count();
  }
  @Query() shop() {
    return {};
  }
  @ResolveField() size() {
    return Order.count();
  }
}

it("names no rule in Nest's answers, or in GraphQL's errors with their stacks", async () => {
  const typeDefs = 'type Shop { size: Int } type Query { count: Int, shop: Shop }';
  const app = await create('Express', {
    imports: [
      database(),
      GrantsModule.forRoot({ policy, actor: () => policy.can('guest') }),
      GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs, includeStacktraceInErrorResponses: true }),
    ],
    controllers: [Orders],
    providers: [Resolvers],
  });
  const { send } = await listen(app);
  const ask = () =>
    Promise.all([send('GET /orders'), send('POST /graphql', undefined, { query: '{ count shop { size } }' })]);
  const before = await ask();
  policy.grant('Falcon team').execute('read').where({ prodcut: 'x' }).named('Falcon').on('Order');
  const [route, graphql] = await ask();
  await app.close();

  expect([before[0].text, before[1].body]).toEqual(['3', { data: { count: 3, shop: { size: 3 } } }]);
  expect([route.status, graphql.body.errors.length]).toEqual([500, 2]);
  expect(route.text + graphql.text).not.toContain('Falcon');
});
