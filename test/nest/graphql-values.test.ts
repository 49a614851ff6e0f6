import { EventEmitter, on, once } from 'node:events';
import { createRequire } from 'node:module';
import { ApolloDriver } from '@nestjs/apollo';
import { ClassSerializerInterceptor, UseGuards, UseInterceptors } from '@nestjs/common';
import {
  Args,
  createUnionType,
  Field,
  GraphQLSchemaHost,
  InterfaceType,
  Mutation,
  ObjectType,
  Parent,
  Query,
  ResolveField,
  Resolver,
  Subscription,
} from '@nestjs/graphql';
import { Expose } from 'class-transformer';
import { SubscriptionClient } from 'subscriptions-transport-ws';
import { describe, expect, it, onTestFinished } from 'vitest';
import WebSocket from 'ws';
import { databases, sqlite } from '../support/databases.js';
import { gate, system } from './application.js';
import { codesOf, definePeople, serveGraphql } from './graphql-application.js';

// The copy that Nest has loaded.
const { graphql, GraphQLError, GraphQLScalarType } = createRequire(import.meta.url)('graphql');

const typeDefs = `
  scalar JSON
  scalar JSONText
  interface Named { name: String }
  type Person implements Named {
    name: String, secret: String, email: String, hash: String, greeting: String, token: String
    self: Person, json: JSON, copied: String, pets: Int, refused: Int, refusedItems: [Int]
  }
  type Pet implements Named { name: String, chip: String, owner: Person }
  union Being = Person | Pet
  type Box {
    label: String, property: Person, getter: Person, method: Person, promise: Person, thenable: Person, resolved: Person
    set: [Person], iterator: [Person], generator: [Person!]!, grid: [[Person]], being: Being, named: [Named]
    json: JSON, text: JSONText, mistyped: String, failing: Int, lazyCount: Int
  }
  type Query { box: Box, adminBox: Box, serialized: Box, person: Person, pet: Pet, refilled: Person, bare: Person }
  type Mutation { login: Person, leaveRunning: Box, slow: Person }
  type Subscription { box: Box, person: Person, secret: String, filtered(name: String): Person, counted: Int, bare: Person }
`;

const BOX_FIELDS = ['property', 'getter', 'method', 'promise', 'thenable', 'resolved', 'set', 'iterator', 'generator'];
const BOX = `{
  label json text ${[...BOX_FIELDS, 'grid'].map((field) => `${field} { secret }`).join(' ')}
  being { ... on Person { secret } } named { ... on Person { secret } ... on Pet { chip } }
}`;

describe.each(databases)('values that leave through GraphQL, on $name', (database) => {
  const people = definePeople(database);
  const { Person, Pet, whole, policy } = people;
  const events = new EventEmitter();
  const countOrCode = () => Person.count().catch(({ code }) => code);
  let later = gate();
  let outcome: Promise<unknown>;

  class Labelled {
    #label = 'private';
    @Expose() get label() {
      return this.#label;
    }
  }

  class Box extends Labelled {
    #person;
    #pet;
    constructor(person, pet?) {
      super();
      this.#person = person;
      this.#pet = pet;
      Object.assign(this, {
        property: person,
        promise: Promise.resolve(person),
        thenable: { then: (resolve) => void setImmediate(resolve, person) },
        set: new Set([person]),
      });
    }
    get getter() {
      return this.#person;
    }
    async method() {
      return this.#person;
    }
    get iterator() {
      return new Map([[1, this.#person]]).values();
    }
    *generator() {
      yield Promise.resolve(this.#person);
    }
    grid = () => [new Set([this.#person])];
    being = () => this.#person;
    named = () => [this.#person, this.#pet];
    json = () => ({ deep: [{ toJSON: () => this.#person.toJSON().secret ?? null }, this.#person] });
    text = () => [this.#person];
    mistyped = () => this.#person;
    failing = () => Promise.reject(new GraphQLError('Taken.', { extensions: { by: this.#person } }));
    lazyCount = () => ({ then: (resolve, reject) => Person.count().then(resolve, reject) });
  }
  const newBox = async () => new Box(await whole(), await Pet.findByPk(1, system));

  function boxFor(role: string) {
    const [secret, chip, email] = role === 'admin' ? ['hush', 'c1', 'ann@a.test'] : [null, null, '<a>'];
    const json = { id: 1, name: 'Ann', ...(secret && { secret }), email };
    const one = { secret };
    return {
      ...{ label: 'private', json: { deep: [secret, json] }, text: JSON.stringify([json]), being: one },
      ...{ property: one, getter: one, method: one, promise: one, thenable: one, resolved: one },
      ...{ set: [one], iterator: [one], generator: [one], grid: [[one]], named: [one, { chip }] },
    };
  }

  function stream() {
    const received = on(events, 'event');
    setImmediate(() => events.emit('subscribed'));
    return {
      next: () => received.next().then(({ value, done }) => ({ value: value?.[0], done })),
      return: () => received.return!(),
      [Symbol.asyncIterator]() {
        return this;
      },
    };
  }

  const asAdmin = { canActivate: (context) => Boolean((context.getArgByIndex(2).req.role = 'admin')) };

  @Resolver('Person')
  class People {
    @Query() box() {
      return newBox();
    }
    @Query()
    @UseGuards({ canActivate: (context) => later.passed.then(() => asAdmin.canActivate(context)) })
    adminBox() {
      return newBox();
    }
    @Query() @UseInterceptors(ClassSerializerInterceptor) async serialized() {
      const { property, promise, thenable } = await newBox();
      return Object.assign(new Labelled(), { property, promise, thenable });
    }
    @Query() person() {
      return whole();
    }
    @Query() pet() {
      return Pet.findByPk(1, { include: 'owner', ...system });
    }
    @Query() async refilled() {
      return (await Person.findByPk(1))!.set('email', 'ann@b.test');
    }
    @Mutation() async login() {
      return Object.assign((await whole())!, { token: 'issued' });
    }
    @Mutation() leaveRunning() {
      outcome = later.passed.then(countOrCode);
      return newBox();
    }
    @Mutation() async slow(_, __, { req }) {
      const closed = once(req.socket, 'close');
      events.emit('begun');
      await closed;
      await new Promise(setImmediate);
      return whole();
    }
    @ResolveField() self(@Parent() person) {
      return person;
    }
    @ResolveField() json(@Parent() person) {
      return person;
    }
    @ResolveField() copied(person) {
      return person.secret;
    }
    @ResolveField() async pets() {
      const count = await Pet.count().catch(() => -1);
      events.emit('counted', count);
      return count;
    }
    @ResolveField() async refused() {
      return (await Pet.update({ name: 'Rex' }, { where: {} })) && 1;
    }
    @ResolveField() refusedItems() {
      return [0, this.refused()];
    }
  }

  @Resolver('Box')
  class Boxes {
    @ResolveField() resolved() {
      return whole();
    }
    @Subscription('box') onBox() {
      return stream();
    }
    @Subscription('person') onPerson() {
      return stream();
    }
    @Subscription('secret', { resolve: (person) => person.secret }) onSecret() {
      return stream();
    }
    @Subscription('filtered', { filter: (person, { name }) => person.name === name, resolve: (person) => person })
    onFiltered(@Args('name') name) {
      return name && stream();
    }
    @Subscription('counted') async *onCounted() {
      outcome = later.passed.then(countOrCode);
      for await (const event of stream()) yield event && { counted: await Person.count() };
    }
  }

  const __resolveType = (value) => (value instanceof Person ? 'Person' : 'Pet');
  const resolvers = {
    JSON: new GraphQLScalarType({ name: 'JSON' }),
    JSONText: new GraphQLScalarType({ name: 'JSONText', serialize: (value) => JSON.stringify(value) }),
    Being: { __resolveType },
    Named: { __resolveType },
    Query: { bare: whole },
    Subscription: { bare: { subscribe: stream, resolve: whole } },
  };
  const { ask, listen, address, application } = serveGraphql(people, { typeDefs, resolvers }, [People, Boxes] as never);

  /** What each of the roles receives of one event, which the admin sends. */
  async function broadcast(query: string, roles: (string | undefined)[], ...payloads: unknown[]) {
    const results: Promise<IteratorResult<unknown>>[] = [];
    for (const role of roles) {
      const subscribed = once(events, 'subscribed');
      results.push(listen(query, role).next());
      await subscribed;
    }
    for (const payload of payloads) policy.can('admin').run(() => events.emit('event', payload));
    return (await Promise.all(results)).map(({ value }) => value);
  }

  it.each(['ann', 'admin'])('shows %s what they may see, however an object holds a row', async (role) => {
    expect(await ask(`{ box ${BOX} }`, role)).toEqual({ data: { box: boxFor(role) } });
    expect((await listen(`{ box ${BOX} }`, role).next()).value).toEqual({ data: { box: boxFor(role) } });
  });

  it('keeps the actors of two root fields apart', async () => {
    later = gate();
    events.once('counted', later.open);
    const { data } = await ask(`{ box ${BOX} adminBox ${BOX} person { pets } }`, 'ann');
    expect([data.box, data.adminBox]).toEqual([boxFor('ann'), boxFor('admin')]);
  });

  it('redacts a row once, and its includes, for field resolvers too', async () => {
    const query = '{ pet { chip owner { copied self { self { email } } } } person { json } }';
    const answer = (chip, copied, email, secret?) => ({
      pet: { chip, owner: { copied, self: { self: { email } } } },
      person: { json: { id: 1, name: 'Ann', email, secret } },
    });
    expect((await ask(query, 'ann')).data).toEqual(answer(null, null, '<a>'));
    expect((await ask(query, 'admin')).data).toEqual(answer('c1', 'hush', 'ann@a.test', 'hush'));
  });

  it('masks a value that was put on a row after the actor loaded it', async () => {
    expect((await ask('{ refilled { email } }', 'ann')).data.refilled.email).toBe('<a>');
    expect((await ask('{ refilled { email } }', 'admin')).data.refilled.email).toBe('ann@b.test');
  });

  it("keeps a model's private fields, and what the application has put on a readable row", async () => {
    const login = async (role) => (await ask('mutation { login { greeting token } }', role)).data.login;
    expect(await login('ann')).toEqual({ greeting: 'Dear Ann/undefined', token: 'issued' });
    expect(await login('admin')).toEqual({ greeting: 'Dear Ann/hush', token: 'issued' });
    expect(await login('bob')).toEqual({ greeting: 'Dear undefined/undefined', token: null });
  });

  it.each([undefined, 'admin'])('shows no hidden attribute to %s', async (role) => {
    expect(await ask('mutation { login { name hash } }', role)).toEqual({
      data: { login: { name: 'Ann', hash: null } },
    });
  });

  it('redacts under ClassSerializerInterceptor, and leaves private fields working', async () => {
    Expose()(Person.prototype, 'secret');
    const query = '{ serialized { label property { secret } promise { secret } thenable { secret } } }';
    const shown = (secret) => ({ label: 'private', property: { secret }, promise: { secret }, thenable: { secret } });
    expect(await ask(query, 'ann')).toEqual({ data: { serialized: shown(null) } });
    expect(await ask(query, 'admin')).toEqual({ data: { serialized: shown('hush') } });
  });

  it('redacts the fields that came into the schema past Nest', async () => {
    const secrets = async (role) => (await ask('{ bare { secret } }', role)).data.bare.secret;
    expect([await secrets('ann'), await secrets('admin')]).toEqual([null, 'hush']);
    const received = await broadcast('subscription { bare { secret } }', ['ann', 'admin'], {});
    expect(received.map(({ data }) => data.bare.secret)).toEqual([null, 'hush']);
  });

  it('redacts for the enclosing actor where the application executes the schema itself', async () => {
    const { schema } = application().get(GraphQLSchemaHost);
    const secret = (role) => policy.can(role).run(() => graphql({ schema, source: '{ person { secret } }' }));
    expect([(await secret('ann')).data.person.secret, (await secret('admin')).data.person.secret]).toEqual([
      null,
      'hush',
    ]);
  });

  it('gives refusals in field resolvers their codes', async () => {
    const query = '{ person { refused refusedItems } }';
    expect(await ask(query, 'admin')).toEqual({ data: { person: { refused: 1, refusedItems: [0, 1] } } });
    expect(codesOf(await ask(query, 'ann'))).toEqual(Array(2).fill(['Forbidden', 'FORBIDDEN']));
    expect(codesOf(await ask(query))).toEqual(Array(2).fill(['Unauthorized', 'UNAUTHENTICATED']));
    const received = await broadcast('subscription { person { refused } }', ['ann', undefined], { person: {} });
    expect(received.map(codesOf)).toEqual([[['Forbidden', 'FORBIDDEN']], [['Unauthorized', 'UNAUTHENTICATED']]]);
  });

  it('redacts an event for each subscriber', async () => {
    const received = await broadcast(`subscription { box ${BOX} }`, ['ann', 'admin'], { box: await newBox() });
    expect(received).toEqual([{ data: { box: boxFor('ann') } }, { data: { box: boxFor('admin') } }]);
  });

  it("shows nothing of an event's row to one who may not read it, or to a visitor", async () => {
    const person = await Person.findByPk(1, { actor: policy.can('admin') });
    const received = await broadcast('subscription { person { name json } }', ['ann', 'bob', undefined], { person });
    const nothing = { name: null, json: {} };
    expect(received.map(({ data }) => data.person)).toEqual([
      expect.objectContaining({ name: 'Ann' }),
      nothing,
      nothing,
    ]);
  });

  it("redacts the payload before a subscription's resolve, and after its filter", async () => {
    const secrets = await broadcast('subscription { secret }', ['ann', 'admin'], await whole());
    expect(secrets.map(({ data }) => data.secret)).toEqual([null, 'hush']);
    const query = 'subscription { filtered(name: "Ann") { name secret } }';
    const filtered = await broadcast(query, ['ann', 'admin'], { name: 'Other' }, await whole());
    expect(filtered.map(({ data }) => data.filtered)).toEqual(
      [null, 'hush'].map((secret) => ({ name: 'Ann', secret })),
    );
  });

  it('quotes no unreadable value in the error of a mistyped field', async () => {
    const received = await broadcast('subscription { box { mistyped } }', ['ann', 'admin'], { box: await newBox() });
    expect(received.map(({ errors }) => errors[0].message.includes('hush'))).toEqual([false, true]);
  });

  it("redacts the rows in an error's extensions", async () => {
    const received = await broadcast('subscription { box { failing } }', ['ann', 'admin'], { box: await newBox() });
    expect(received.map(({ errors }) => errors[0].extensions.by.secret)).toEqual([undefined, 'hush']);
  });

  it('runs the queries of a subscription as its subscriber, and not as the sender', async () => {
    const counted = await broadcast('subscription { counted }', ['bob', 'admin'], {});
    const lazy = await broadcast('subscription { box { lazyCount } }', ['bob', 'admin'], { box: await newBox() });
    expect([...counted.map(({ data }) => data.counted), ...lazy.map(({ data }) => data.box.lazyCount)]).toEqual([
      0, 1, 0, 1,
    ]);
  });

  it.each([
    ['ann', null],
    ['admin', 'hush'],
  ])('redacts for %s over subscriptions-transport-ws, whose context has no request', async (role, secret) => {
    const client = new SubscriptionClient(address(), { connectionParams: { role } }, WebSocket);
    onTestFinished(() => client.close());
    const subscribed = once(events, 'subscribed');
    const query = 'subscription { person { name secret } }';
    const received = new Promise((next, error) => client.request({ query }).subscribe({ next, error }));
    await subscribed;
    events.emit('event', { person: await whole() });
    expect(await received).toEqual({ data: { person: { name: 'Ann', secret } } });
  });

  it('lets the actor expire with the answer, over HTTP and over a WebSocket', async () => {
    const query = 'mutation { leaveRunning { thenable { pets } } }';
    for (const send of [() => ask(query, 'ann'), async () => (await listen(query, 'ann').next()).value]) {
      later = gate();
      expect(await send()).toEqual({ data: { leaveRunning: { thenable: { pets: 1 } } } });
      await new Promise(setImmediate);
      later.open();
      expect(await outcome).toBe('MISSING_ACTOR');
    }
  });

  it('keeps the actor while a subscription is open, and no longer', async () => {
    later = gate();
    await broadcast('subscription { counted }', ['ann'], {});
    later.open();
    expect(await outcome).toBe(1);

    later = gate();
    const subscribed = once(events, 'subscribed');
    const results = listen('subscription { counted }', 'ann');
    const ended = results.next();
    await subscribed;
    events.emit('error', new Error('The source has failed.'));
    await ended.catch(() => undefined);
    await new Promise(setImmediate);
    later.open();
    expect(await outcome).toBe('MISSING_ACTOR');
  });

  it('lets field resolvers finish when the client hangs up', async () => {
    const client = new AbortController();
    const [begun, counted] = [once(events, 'begun'), once(events, 'counted')];
    const request = ask('mutation { slow { pets } }', 'ann', client.signal).catch(() => 'aborted');
    await begun;
    client.abort();
    expect([await request, await counted]).toEqual(['aborted', [1]]);
  });
});

describe('a code-first schema', () => {
  const people = definePeople(sqlite);
  const { Person, Pet, whole } = people;
  const text = () => String;
  const optional = { nullable: true };

  @InterfaceType()
  abstract class Named {
    @Field(text, optional) name: string;
  }
  for (const [model, names] of [
    [Person, ['secret', 'greeting']],
    [Pet, ['chip']],
  ] as const) {
    for (const name of names) Field(text, optional)(model.prototype, name);
    ObjectType(model.name, { implements: () => [Named] })(model);
  }
  const Being = createUnionType({ name: 'Being', types: () => [Person, Pet] });

  @ObjectType()
  class Page {
    #rows;
    constructor(rows) {
      this.#rows = rows;
    }
    @Field(() => [Being]) get beings() {
      return this.#rows.values();
    }
    @Field(() => [Named]) get named() {
      return Promise.resolve(this.#rows);
    }
  }
  const newPage = () => new Page([whole(), Pet.findByPk(1, system)]);

  @Resolver(() => Page)
  class Pages {
    @Query(() => Page) page() {
      return newPage();
    }
    @Subscription(() => Page, { name: 'page' }) async *onPage() {
      yield { page: newPage() };
    }
    @ResolveField(() => Person) author() {
      return whole();
    }
  }
  const { ask, listen } = serveGraphql(people, { autoSchemaFile: true }, [Pages] as never);

  it.each([
    ['ann', null, null],
    ['admin', 'hush', 'c1'],
  ])('shows %s what they may see in unions, interfaces and field resolvers', async (role, secret, chip) => {
    const parts = '... on Person { secret } ... on Pet { chip }';
    const query = `{ page { beings { ${parts} } named { ${parts} } author { greeting } } }`;
    const rows = [{ secret }, { chip }];
    const page = { beings: rows, named: rows, author: { greeting: `Dear Ann/${secret ?? undefined}` } };
    expect(await ask(query, role)).toEqual({ data: { page } });
    expect((await listen(`subscription ${query}`, role).next()).value).toEqual({ data: { page } });
  });
});

describe('a driver that changes the schema as it starts', () => {
  const people = definePeople(sqlite);
  const { whole } = people;
  class Driver extends ApolloDriver {
    start(options) {
      const [person, event] = [
        options.schema.getType('Person'),
        options.schema.getSubscriptionType().getFields().event,
      ];
      const { resolve } = person.getFields().json;
      const { subscribe } = event;
      person.getFields().json.resolve = (...args) => resolve(...args);
      person.getFields().loaded.resolve = whole;
      event.subscribe = (...args) => subscribe(...args);
      options.schema.getType('JSON').serialize = (rows) => rows[0];
      return super.start(options);
    }
  }
  async function* subscribe() {
    yield { event: whole() };
  }
  const { listen } = serveGraphql(people, {
    driver: Driver,
    typeDefs: `scalar JSON type Person { secret: String, json: JSON, loaded: Person }
      type Query { person: Person } type Subscription { event: Person }`,
    resolvers: { Person: { json: async () => [await whole()] }, Subscription: { event: { subscribe } } },
  });

  it.each([
    ['ann', undefined],
    ['admin', 'hush'],
  ])('redacts for %s what it has added or wrapped', async (role, secret) => {
    const { value } = await listen('subscription { event { json loaded { secret } } }', role).next();
    const { json, loaded } = value.data.event;
    expect([json.name, json.secret, loaded.secret]).toEqual(['Ann', secret, secret ?? null]);
  });
});
