import { ApolloDriver } from '@nestjs/apollo';
import { ClassSerializerInterceptor, Controller, Sse, UseInterceptors } from '@nestjs/common';
import { GraphQLModule, Resolver, Subscription } from '@nestjs/graphql';
import { getConnectionToken } from '@nestjs/sequelize';
import { createClient } from 'graphql-ws';
import { EventEmitter, on } from 'node:events';
import { fromEvent, map } from 'rxjs';
import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import WebSocket from 'ws';
import { AccessControl } from '../../src/index.js';
import { GrantsModule } from '../../src/nest/index.js';
import { connect, databases } from '../support/databases.js';
import { create, system } from './application.js';

const { INTEGER, STRING } = DataTypes;

const typeDefs = `
  type Task { title: String, budget: Int }
  type Change { number: Int, task: Task }
  type Query { none: Int }
  type Subscription { changed: Change }
`;

describe.each(databases)('events under relation rules, on $name', (database) => {
  const statements: string[] = [];
  const logging = (sql: string) => statements.push(sql);
  const { sequelize, close } = connect(database, { define: { timestamps: false }, logging });
  const Task = sequelize.define('Task', { title: STRING, budget: INTEGER, teamId: INTEGER });
  const Member = sequelize.define('Member', { userId: INTEGER, teamId: INTEGER, role: STRING });
  Task.hasMany(Member, { as: 'members', foreignKey: 'teamId', sourceKey: 'teamId', constraints: false });

  const policy = new AccessControl();
  const read = () => policy.grant('user').execute('read');
  const isMember = (more = {}) => ({ members: { $some: { userId: '$.id', ...more } } });
  read().where(isMember()).on('Task', ['title']);
  read()
    .where(isMember({ role: 'lead' }))
    .on('Task', ['title', 'budget']);
  read()
    .where(({ id }) => (id === 99 ? Promise.resolve(true) : false))
    .on('Task', ['budget']);

  const bus = new EventEmitter().setMaxListeners(0);

  @Controller()
  class Routes {
    @Sse('plain') plain() {
      return fromEvent(bus, 'change').pipe(map((data) => ({ data })));
    }
    @Sse('serialized') @UseInterceptors(ClassSerializerInterceptor) serialized() {
      return this.plain();
    }
  }

  @Resolver()
  class Resolvers {
    @Subscription('changed', { resolve: ([change]) => change }) changed() {
      return on(bus, 'change');
    }
  }

  let app;
  let url: string;
  let task;
  beforeAll(async () => {
    const connection = { provide: getConnectionToken(), useValue: sequelize };
    const actor = (req) => policy.can('user').context({ id: Number(req.connectionParams?.id ?? req.query.id) });
    const graphql = { driver: ApolloDriver, typeDefs, playground: false, subscriptions: { 'graphql-ws': true } };
    const imports = [
      { module: class {}, global: true, providers: [connection], exports: [connection.provide] },
      GrantsModule.forRoot({ policy, actor }),
      GraphQLModule.forRoot(graphql as never),
    ];
    app = await create('Express', { imports, controllers: [Routes], providers: [Resolvers] });
    await sequelize.sync();
    await Task.create({ title: 'Plan', budget: 5, teamId: 1 }, system);
    await app.listen(0, '127.0.0.1');
    url = await app.getUrl();
  });
  beforeEach(async () => {
    bus.removeAllListeners();
    await Member.destroy({ where: {}, ...system });
    const members = [1, 2].map((userId) => ({ userId, teamId: 1, role: userId === 1 ? 'lead' : 'helper' }));
    await Member.bulkCreate(members, system);
    task = await Task.findByPk(1, system);
  });
  afterAll(async () => {
    await app.close();
    await close();
  });

  /** Each way to listen adds to `events` the number of each event, and the values of its task. */
  const overSse = (path: string) => (id: number, events: unknown[]) => {
    const aborter = new AbortController();
    onTestFinished(() => aborter.abort());
    const receive = async ({ body }) => {
      let text = '';
      for await (const chunk of body.pipeThrough(new TextDecoderStream())) {
        const lines = (text + chunk).split('\n');
        text = lines.pop();
        for (const line of lines) if (line.startsWith('data: ')) events.push(JSON.parse(line.slice(6)));
      }
    };
    fetch(`${url}/${path}?id=${id}`, { signal: aborter.signal })
      .then(receive)
      .catch((error) => aborter.signal.aborted || events.push(error));
  };

  function overGraphql(id: number, events: unknown[]) {
    const options = { webSocketImpl: WebSocket, retryAttempts: 0, connectionParams: { id } };
    const client = createClient({ url: `${url.replace('http', 'ws')}/graphql`, ...options });
    onTestFinished(async () => client.dispose());
    const withoutNulls = (value) => JSON.parse(JSON.stringify(value, (_, part) => part ?? undefined));
    client.subscribe(
      { query: 'subscription { changed { number task { title budget } } }' },
      {
        next: ({ data }) => events.push(withoutNulls(data.changed)),
        error: (error) => events.push(error),
        complete() {},
      },
    );
  }

  describe.each([
    ['server-sent events', overSse('plain')],
    ['server-sent events with a serializer', overSse('serialized')],
    ['a subscription', overGraphql],
  ])('as %s', (_, open) => {
    const patiently = { timeout: 10_000, interval: 5 };

    /** Gives a function that sends events, and resolves to what each of these users got. */
    async function listeners(...ids: number[]) {
      const received = ids.map(() => []);
      ids.forEach((id, index) => open(id, received[index]));
      await vi.waitFor(() => expect(bus.listenerCount('change')).toBe(ids.length), patiently);
      return async (...changes: object[]) => {
        for (const change of changes) bus.emit('change', change);
        await vi.waitFor(() => expect(received.every(({ length }) => length === changes.length)).toBe(true), patiently);
        return received.map((events) => events.splice(0));
      };
    }
    const tasksIn = (received) => received.map(([event]) => event.task);

    it('show each listener what the database and asynchronous functions allow', async () => {
      const send = await listeners(1, 2, 3, 99);
      expect(tasksIn(await send({ task }))).toEqual([
        { title: 'Plan', budget: 5 },
        { title: 'Plan' },
        {},
        { budget: 5 },
      ]);
    });

    it('follow the rights of each moment', async () => {
      const send = await listeners(2, 3);
      expect(tasksIn(await send({ task }))).toEqual([{ title: 'Plan' }, {}]);
      await Member.update({ userId: 3 }, { where: { userId: 2 }, ...system });
      expect(tasksIn(await send({ task }))).toEqual([{}, { title: 'Plan' }]);
    });

    it('keep their order, although only some wait for the database', async () => {
      const send = await listeners(2);
      const changes = [1, 2, 3, 4].map((number) => (number % 2 ? { number, task } : { number }));
      const shown = changes.map((change) => (change.task ? { ...change, task: { title: 'Plan' } } : change));
      expect(await send(...changes)).toEqual([shown]);
    });

    it('give nothing of a row that has moved since to those who may read it now', async () => {
      const send = await listeners(2);
      const moved = await Task.create({ title: 'Of team 2', teamId: 2 }, system);
      await Task.update({ title: 'Of team 1', teamId: 1 }, { where: { id: moved.id }, ...system });
      expect(tasksIn(await send({ task: moved }))).toEqual([{}]);
      expect(tasksIn(await send({ task: await moved.reload(system) }))).toEqual([{ title: 'Of team 1' }]);
    });

    it('ask once for all listeners, and not at all where the event holds the related rows', async () => {
      const send = await listeners(...Array.from({ length: 12 }, (_, index) => index + 1));
      const loaded = await Task.findByPk(1, { include: 'members', ...system });
      const counts = [];
      for (const row of [task, loaded]) {
        statements.length = 0;
        expect(tasksIn(await send({ task: row })).filter(({ title }) => title)).toHaveLength(2);
        counts.push(statements.length);
      }
      expect(counts).toEqual([2, 0]);
    });
  });
});
