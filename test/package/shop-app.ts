// A small application that uses the typed policy, abilities and NestJS. It is compiled as ESM and as CommonJS, and run.
import 'reflect-metadata';
import { ClassSerializerInterceptor, Controller, Get, Module, Req, UseGuards, UseInterceptors } from '@nestjs/common';
import type { ExecutionContext } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { SequelizeModule } from '@nestjs/sequelize';
import { AccessControl, Omnipotent, type Query } from 'sequelize-grants';
import { CurrentActor, GrantsModule } from 'sequelize-grants/nest';
import { Column, Model, Table } from 'sequelize-typescript';

@Table({ timestamps: false })
class User extends Model {
  @Column declare name: string;
  @Column declare secret: string;
}

@Table({ timestamps: false })
class Order extends Model {
  @Column declare product: string;
  @Column declare userId: number;
}

const ac = new AccessControl<{
  roles: 'client';
  actions: 'refund';
  models: { User: User; Order: Order };
  context: { user: { id: number } };
}>();
ac.grant('client').execute('read').where({ id: '$.user.id' }).on(User, ['*', '!secret']);
ac.grant('client').execute('read').on(Order, ['product']);
ac.grant('client').execute(['update', 'refund']).where({ userId: '$.user.id' }).on(Order, ['product']);

declare module 'sequelize-grants' {
  interface Register {
    policy: typeof ac;
  }
}

export function neverCalled() {
  // @ts-expect-error -- a number for a text column
  ac.grant('client').execute('read').where({ product: '$.user.id' }).on(Order);
  // @ts-expect-error -- a misspelt action
  return Order.findAll({ abilities: ['refnd'] });
}

const system = { actor: new Omnipotent() };

class Login {
  async canActivate(context: ExecutionContext) {
    const request = context.switchToHttp().getRequest();
    request.user = request.headers['x-user'] && (await User.findByPk(request.headers['x-user'], system));
    return true;
  }
}

@Controller()
@UseGuards(Login)
class Routes {
  @Get('orders') orders(@CurrentActor() actor?: Query) {
    return Order.findAll({ abilities: ['update', 'refund'], order: ['product'], actor });
  }
  @Get('me') me(@Req() { user }: { user: User }) {
    return user;
  }
  @Get('serialized') @UseInterceptors(ClassSerializerInterceptor) serialized(@Req() { user }: { user: User }) {
    return user;
  }
  @Get('new') create() {
    return Order.create({ product: 'Bed' });
  }
}

@Module({
  imports: [
    SequelizeModule.forRoot({ dialect: 'sqlite', logging: false, models: [User, Order] }),
    GrantsModule.forRoot({ policy: ac, actor: ({ user }) => user && ac.can('client').context({ user }) }),
  ],
  controllers: [Routes],
})
class Shop {}

async function main() {
  const app = await NestFactory.create(Shop, { logger: ['error'] });
  await User.sequelize!.sync();
  await User.create({ name: 'Ann', secret: 'hush' }, system);
  await Order.bulkCreate(
    [
      { product: 'Desk', userId: 1 },
      { product: 'Sofa', userId: 2 },
    ],
    system,
  );
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  for (const path of ['orders', 'me', 'serialized', 'new'])
    console.log(await (await fetch(`${url}/${path}`, { headers: { 'x-user': '1' } })).text());
  console.log((await fetch(`${url}/orders`)).status);
  await app.close();
}

void main();
