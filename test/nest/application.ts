import 'reflect-metadata';
import { Injectable, Module, UnauthorizedException, type ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { SequelizeModule } from '@nestjs/sequelize';
import { Exclude, Expose } from 'class-transformer';
import { BelongsTo, Column, DataType, HasMany, Model, Table } from 'sequelize-typescript';
import { AccessControl, Omnipotent } from '../../src/index.js';

@Table({ timestamps: false })
export class User extends Model {
  @Column(DataType.STRING) name: string;
  @Column(DataType.STRING) role: string;
  @Column(DataType.STRING) secret: string;
  @Exclude() @Column(DataType.STRING) nickname: string;
  @HasMany(() => Order, 'userId') orders: Order[];

  @Expose() get greeting() {
    return `${this.name}/${this.secret}`;
  }
}

@Table({ timestamps: false })
export class Order extends Model {
  @Column(DataType.STRING) product: string;
  @Column(DataType.INTEGER) margin: number;
  @BelongsTo(() => User, 'userId') user: User;
}

export const system = { actor: new Omnipotent() };

export const policy = new AccessControl();
policy.grant('client').execute('read').where({ id: '$.user.id' }).on('User', ['*', '!secret']);
policy.grant('client').execute(['read', 'update']).where({ userId: '$.user.id' }).on('Order', ['*', '!margin']);
policy.deny('client').execute('update').where({ product: 'Desk' }).named('desks are final').on('Order');
policy.grant('admin').execute('*').on('*');
policy.grant('guest').execute('read').on('Order', ['product']);

export const actor = ({ user }) => user && policy.can(user.role).context({ user });

export const ANN = { id: 1, name: 'Ann', role: 'client', nickname: 'A' };

/** Loads the whole user, as a login does. The `x-user` header stands in for a session. */
@Injectable()
export class Login {
  async canActivate(context) {
    const request = context.getType() === 'graphql' ? context.getArgByIndex(2).req : context.getArgByIndex(0);
    const id = request.headers['x-user'];
    if (id === undefined) return true;
    request.user = await User.findByPk(id, system);
    if (!request.user) throw new UnauthorizedException();
    return true;
  }
}

export const database = (options = {}) =>
  SequelizeModule.forRoot({ dialect: 'sqlite', logging: false, models: [User, Order], ...options });

export async function create(platform: string, metadata: ModuleMetadata, configure?) {
  @Module(metadata)
  class Root {
    configure = configure;
  }
  const options = { logger: false, abortOnError: false, forceCloseConnections: true } as const;
  const adapter = platform === 'Fastify' ? new FastifyAdapter({ forceCloseConnections: true }) : new ExpressAdapter();
  return NestFactory.create(Root, adapter, options);
}

/** Fills the database and listens. */
export async function listen(app) {
  await User.sequelize!.sync();
  const users = [ANN, { id: 2, name: 'Bob', role: 'client' }, { id: 3, name: 'Cy', role: 'admin' }];
  await User.bulkCreate(
    users.map((user) => ({ ...user, secret: 'hush' })),
    system,
  );
  const orders = [1, 1, 2].map((userId, index) => ({ userId, product: ['Desk', 'Lamp', 'Sofa'][index], margin: 5 }));
  await Order.bulkCreate(orders, system);
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  const open = (line: string, user?: number, body?: object, signal?: AbortSignal) => {
    const [method, path] = line.split(' ');
    const headers = { ...(user && { 'x-user': String(user) }), ...(body && { 'content-type': 'application/json' }) };
    return fetch(url + path, { method, headers, body: body && JSON.stringify(body), signal });
  };
  async function send(...request: Parameters<typeof open>) {
    const response = await open(...request);
    const text = await response.text();
    return { status: response.status, text, body: /^[[{]/.test(text) ? JSON.parse(text) : undefined };
  }
  return { open, send };
}

export type Client = Awaited<ReturnType<typeof listen>>;

/** A promise, and the function that settles it. */
export function gate<T = void>() {
  let open!: (value: T) => void;
  const passed = new Promise<T>((resolve) => (open = resolve));
  return { open, passed };
}
