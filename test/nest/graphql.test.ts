import { ApolloDriver } from '@nestjs/apollo';
import { UseGuards } from '@nestjs/common';
import { Args, Context, GraphQLModule, Mutation, Parent, Query, ResolveField, Resolver } from '@nestjs/graphql';
import { Column, DataType, Model, Table } from 'sequelize-typescript';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { CurrentActor, GrantsModule } from '../../src/nest/index.js';
import { actor, create, database, listen, Login, Order, policy, system, User, type Client } from './application.js';

@Table({ timestamps: false })
class Invite extends Model {
  @Column(DataType.VIRTUAL) get link() {
    return `signed-${this.id}`;
  }
}

policy.grant('client').execute('read').on('Invite', ['*', '!link']);

const typeDefs = `
  type Order { id: Int, product: String, margin: Int }
  type User { name: String, secret: String, orders: [Order], roles: [String] }
  type Team { lead: User, team: Team }
  type Invite { id: Int, link: String }
  type Query { me: User, team: Team, invites: [Invite], later: [User], laterTeam: Team, orders: [Order], catalog: [Order] }
  type Mutation { rename(id: Int, product: String): Order }
`;

@Resolver('User')
class Resolvers {
  @Query() @UseGuards(Login) me(@Context() { req }) {
    return req.user;
  }
  @Query() @UseGuards(Login) team(@Context() { req }) {
    const team = { lead: req.user };
    return Object.assign(team, { team });
  }
  @Query() @UseGuards(Login) async invites() {
    return [await Invite.findByPk(1), await Invite.findByPk(1, system)];
  }
  @Query() @UseGuards(Login) later() {
    return [User.findByPk(1, system)];
  }
  @Query() @UseGuards(Login) laterTeam() {
    return { team: Promise.resolve({ lead: User.findByPk(1, system) }) };
  }
  @Query('orders') @UseGuards(Login) allOrders() {
    return Order.findAll({ order: ['id'] });
  }
  @Query() catalog() {
    return Order.findAll({ order: ['product'], limit: 1 });
  }
  @Mutation() @UseGuards(Login) async rename(@Args('id') id, @Args('product') product) {
    return (await Order.findByPk(id))!.update({ product });
  }
  @ResolveField() orders(@Parent() user) {
    return user.$get('orders', { order: ['id'] });
  }
  @ResolveField() async roles(@CurrentActor() current) {
    return (await current.execute('read').on('Order')).roles;
  }
}

describe.each([[[]], [['interceptors']]])('GraphQL, with the field resolver enhancers %j', (fieldResolverEnhancers) => {
  let app;
  let send: Client['send'];
  const ask = async (query: string, user?: number) => (await send('POST /graphql', user, { query })).body;

  beforeAll(async () => {
    const withGuests = (req) => actor(req) ?? (!req.body.query.includes('#nobody') && policy.can('guest'));
    const imports = [
      database({ models: [User, Order, Invite] }),
      GrantsModule.forRoot({ policy, actor: withGuests }),
      GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs, playground: false, fieldResolverEnhancers } as never),
    ];
    app = await create('Express', { imports, providers: [Resolvers] });
    ({ send } = await listen(app));
    await Invite.create({}, system);
  });
  afterAll(() => app.close());

  it('runs a resolver as the actor', async () => {
    expect(await ask('{ orders { id margin } }', 2)).toEqual({ data: { orders: [{ id: 3, margin: null }] } });
    expect((await ask('{ orders { margin } }', 3)).data.orders).toEqual(Array(3).fill({ margin: 5 }));
  });

  it('redacts the user of the login, wherever the result holds it', async () => {
    const query = '{ me { name secret } team { team { lead { secret } } } }';
    const answer = (name, secret) => ({ data: { me: { name, secret }, team: { team: { lead: { secret } } } } });
    expect([await ask(query, 1), await ask(query, 3)]).toEqual([answer('Ann', null), answer('Cy', 'hush')]);
  });

  it('computes no unreadable virtual attribute, whoever loaded the row', async () => {
    const query = '{ invites { id link } }';
    const answer = (link) => ({ data: { invites: Array(2).fill({ id: 1, link }) } });
    expect([await ask(query, 1), await ask(query, 3)]).toEqual([answer(null), answer('signed-1')]);
  });

  it('redacts rows that the result holds as promises', async () => {
    const query = '{ later { name secret } laterTeam { team { lead { secret } } } }';
    const answer = (secret) => ({
      data: { later: [{ name: 'Ann', secret }], laterTeam: { team: { lead: { secret } } } },
    });
    expect([await ask(query, 1), await ask(query, 3)]).toEqual([answer(null), answer('hush')]);
  });

  it('runs field resolvers as the actor', async () => {
    const me = { roles: ['client'], orders: [{ product: 'Sofa', margin: null }] };
    expect(await ask('{ me { roles orders { product margin } } }', 2)).toEqual({ data: { me } });
  });

  it('finds an actor for each root field after its own guards, and hides an unreadable key', async () => {
    const data = { catalog: [{ id: null, product: 'Desk' }], me: { name: 'Bob', roles: ['client'] } };
    expect(await ask('{ catalog { id product } me { name roles } }', 2)).toEqual({ data });
  });

  it('reports refusals by their codes', async () => {
    const codes = ({ errors = [] }) => errors.map(({ message, extensions }) => [message, extensions.code]);
    const rename = (id) => `mutation { rename(id: ${id}, product: "Bed") { product } }`;
    expect(await ask(rename(2), 1)).toEqual({ data: { rename: { product: 'Bed' } } });
    expect(codes(await ask(rename(1), 1))).toEqual([['Forbidden', 'FORBIDDEN']]);
    expect(codes(await ask('{ orders { id } } #nobody'))).toEqual([['Unauthorized', 'UNAUTHENTICATED']]);
  });
});
