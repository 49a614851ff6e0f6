import { ApolloDriver } from '@nestjs/apollo';
import { Controller, Post } from '@nestjs/common';
import { GraphQLModule, Mutation, Resolver } from '@nestjs/graphql';
import { expect, it } from 'vitest';
import { GrantsModule } from '../../src/nest/index.js';
import { create, database, listen, Order, policy } from './application.js';

@Controller()
class Orders {
  @Post('orders') place() {
    return Order.create({});
  }
}

@Resolver()
class Resolvers {
  @Mutation() async place() {
    return (await Order.create({})).id;
  }
}

it("tells a rule's message, and no other, over HTTP and GraphQL", async () => {
  const app = await create('Express', {
    imports: [
      database(),
      GrantsModule.forRoot({ policy, actor: () => policy.can('guest') }),
      GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs: 'type Query { a: Int } type Mutation { place: Int }' }),
    ],
    controllers: [Orders],
    providers: [Resolvers],
  });
  const { send } = await listen(app);
  async function told() {
    const route = await send('POST /orders');
    const [error] = (await send('POST /graphql', undefined, { query: 'mutation { place }' })).body.errors;
    return [route.status, route.body.message, error.extensions.code, error.message];
  }
  const before = await told();
  policy.deny('guest').execute('create').message('The shop is closed.').on('Order');
  const after = await told();
  await app.close();

  expect(before).toEqual([403, 'Forbidden', 'FORBIDDEN', 'Forbidden']);
  expect(after).toEqual([403, 'The shop is closed.', 'FORBIDDEN', 'The shop is closed.']);
});
