import 'reflect-metadata';
import { ApolloDriver } from '@nestjs/apollo';
import { GraphQLModule } from '@nestjs/graphql';
import { getConnectionToken } from '@nestjs/sequelize';
import { createClient } from 'graphql-ws';
import { DataTypes, Model } from 'sequelize';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import WebSocket from 'ws';
import { AccessControl } from '../../src/index.js';
import { GrantsModule } from '../../src/nest/index.js';
import { connect, type Database } from '../support/databases.js';
import { create, system } from './application.js';

const { STRING } = DataTypes;

/** Ann may read herself, without her secret and with her email masked. The admin may do anything. */
export function definePeople(database: Database) {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  class Person extends Model {
    #salutation = 'Dear';
    get greeting() {
      return `${this.#salutation} ${this.get('name')}/${this.get('secret')}`;
    }
  }
  Person.init({ name: STRING, secret: STRING, email: STRING, hash: { type: STRING, hidden: true } }, { sequelize });
  const Pet = sequelize.define('Pet', { name: STRING, chip: STRING });
  Pet.belongsTo(Person, { as: 'owner' });

  const policy = new AccessControl();
  const mask = { email: (email) => `<${email[0]}>` };
  policy.grant('ann').execute('read').where({ id: 1 }).mask(mask).on('Person', ['*', '!secret']);
  policy.grant('ann').execute('read').on('Pet', ['*', '!chip']);
  policy.grant('bob').execute('read').where({ id: 2 }).on('Person');
  policy.grant('admin').execute('*').on('*');
  const whole = () => Person.findByPk(1, system);
  return { sequelize, close, Person, Pet, policy, whole };
}

export type People = ReturnType<typeof definePeople>;

/** Serves GraphQL with Nest's default settings, over HTTP and WebSockets. The `x-role` header stands in for a login. */
export function serveGraphql({ sequelize, close, Person, Pet, policy }: People, options: object, providers = []) {
  let app;
  let url: string;
  beforeAll(async () => {
    const connection = { provide: getConnectionToken(), useValue: sequelize };
    const actor = (req) => {
      const role = req.role ?? (req.extra?.request ?? req).headers['x-role'];
      return role && policy.can(role);
    };
    const subscriptions = {
      'graphql-ws': true,
      'subscriptions-transport-ws': { onConnect: (parameters) => parameters },
    };
    const imports = [
      { module: class {}, global: true, providers: [connection], exports: [connection.provide] },
      GrantsModule.forRoot({ policy, actor }),
      GraphQLModule.forRoot({ driver: ApolloDriver, playground: false, subscriptions, ...options } as never),
    ];
    app = await create('Express', { imports, providers });
    await sequelize.sync();
    await Person.create({ name: 'Ann', secret: 'hush', email: 'ann@a.test', hash: 'salted' }, system);
    await Pet.create({ name: 'Rex', chip: 'c1', ownerId: 1 }, system);
    await app.listen(0, '127.0.0.1');
    url = `${await app.getUrl()}/graphql`;
  });
  afterAll(async () => {
    await app.close();
    await close();
  });

  const headersOf = (role?: string) => (role ? { 'x-role': role } : {});

  async function ask(query: string, role?: string, signal?: AbortSignal) {
    const headers = { 'content-type': 'application/json', ...headersOf(role) };
    return (await fetch(url, { method: 'POST', headers, body: JSON.stringify({ query }), signal })).json();
  }

  /** The results of an operation over a WebSocket. */
  function listen(query: string, role?: string) {
    class SignedIn extends WebSocket {
      constructor(address, protocol) {
        super(address, protocol, { headers: headersOf(role) });
      }
    }
    const client = createClient({ url: url.replace('http', 'ws'), webSocketImpl: SignedIn, retryAttempts: 0 });
    onTestFinished(async () => client.dispose());
    return client.iterate({ query });
  }
  return { ask, listen, address: () => url.replace('http', 'ws'), application: () => app };
}

export const codesOf = ({ errors = [] }) => errors.map(({ message, extensions }) => [message, extensions?.code]);
