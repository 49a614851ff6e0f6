// Compiled against the built package, never run. An expected error that does not occur fails the compilation.
import { DataTypes, literal, Op, type Model } from 'sequelize';
import {
  AccessControl,
  attributeRules,
  guard,
  Omnipotent,
  sql,
  ssacl,
  trusted,
  type Permission,
} from 'sequelize-grants';
import { redactHistory, trackHistory } from 'sequelize-grants/history';
import { Client, Order, sequelize } from '../../policies-example/models.mjs';

declare module 'sequelize-grants' {
  interface ActorInputs {
    client: Client;
  }
}

const ac = new AccessControl();
const may = () => ac.grant('client').execute('update');

may().on(Order, ['*', '!margin', 'client.name']);
may().on(Order, ['Client.name']);
may().on(Order, 'id, margin');
may().on(Order, 'id margin'.split(' '));
ac.registerConditionFunction('staff', (context) => context.user.isStaff);
may().on('Order', ['anything']);
may().on(sequelize.define('Untyped', {}), ['anything']);
// @ts-expect-error -- a misspelt attribute
may().on(Order, ['*', '!margn']);
// @ts-expect-error -- a path through no association
may().on(Order, ['customer.name']);

may().where<Order>({
  clientId: '$.user.id',
  status: ['draft'],
  margin: { $lt: { $col: 'id' } },
  client: { $can: 'read' },
});
may().where<Client>({ $or: [{ orders: { $some: { status: 'paid' } } }, { name: { [Op.ne]: 'x' } }] });
may().where<Order>((context) => ({ clientId: context.user.id }));
may().where({ anything: { goes: 1 } });
// @ts-expect-error -- a misspelt column
may().where<Order>({ clientID: 1 });
// @ts-expect-error -- no value of the enum
may().where<Order>({ status: 'payed' });
// @ts-expect-error -- text for a number
may().where<Order>({ margin: 'high' });
// @ts-expect-error -- a misspelt column of a related row
may().where<Order>({ client: { employee: 1 } });
// @ts-expect-error -- a to-many association needs a quantifier
may().where<Client>({ orders: { status: 'paid' } });
// @ts-expect-error -- a misspelt preset
may().set<Order>({ client_id: '$.user.id' });

type Folder = Model<{ archived: boolean }> & { parent?: Folder; children?: Folder[] };
may().where<Folder>({ parent: { $anyDepth: { archived: true } }, children: { $anyDepth: { $can: 'read' } } });
may().where<Folder>({ parent: { $not: { $anyDepth: { archived: true } } } });
// @ts-expect-error -- a misspelt column at any depth
may().where<Folder>({ parent: { $anyDepth: { archivd: true } } });

type Page = Model<{
  title: string;
  size: number;
  due: Date | null;
  tags: string[];
  settings: { open: boolean } | null;
}>;
may().where<Page>({
  title: { $eq: '$.user.name', $ignoreCase: true },
  size: { $lte: { $col: 'site.quota' }, $gt: { $outer: 'size' } },
  due: { $gt: { $now: '-15m' } },
  tags: { $contains: 'a', $overlap: '$.user.tags' },
  'settings.open': true,
  'settings.limits.seats': { $gte: 2 },
  'settings.groups': { $overlap: ['a', 1] },
});
may()
  .check<Page>({ size: { $old: 'size' } })
  .set<Page>({ due: { $now: 0 } });
// @ts-expect-error -- no unit
may().where<Page>({ due: { $gt: { $now: '15' } } });
// @ts-expect-error -- no time
may().where<Page>({ size: { $gt: { $now: 0 } } });
// @ts-expect-error -- a path into text
may().where<Page>({ 'title.a': 1 });
// @ts-expect-error -- no list
may().where<Page>({ title: { $contains: 'a' } });
may().item<Order>(({ row, changes }) => row.margin > (changes.margin ?? 0));

guard(sequelize, ac, { except: [Client], actor: (client: Client) => ac.can('client').context({ user: client }) });
const actor = ac.can('client').context({});
const order = await Order.findByPk(1, { actor, strict: true, rejectOnEmpty: true });
await Promise.all([
  Order.count({ actor: new Omnipotent() }),
  Order.max('margin', { actor: Client.build() }),
  Order.create({ product: 'x' }, { actor }),
  Order.bulkCreate([], { actor }),
  Order.upsert({ product: 'x' }, { actor }),
  Order.update({}, { where: {}, actor }),
  Order.destroy({ where: {}, actor }),
  Order.restore({ actor }),
  Order.increment('margin', { where: {}, actor }),
  order.save({ actor }),
  order.update({}, { actor }),
  order.reload({ actor }),
  order.destroy({ actor }),
  sequelize.query('SELECT 1', { actor }),
  sequelize.query(trusted(literal('SELECT 1')), { actor }),
]);
// @ts-expect-error -- a role is no actor
await Order.findAll({ actor: 'admin' });

export const product: string | undefined = order.toJSON({ actor }).product;
export const whole: string = order.toJSON().product;
export const now: Permission = actor.execute('read').sync().on(Order);
export const later: Promise<Permission> = actor.execute('read').on('Order');
export const count: number = await actor.run(() => Order.count(now.filter({ where: {} }, { query: true })));

declare module 'sequelize' {
  interface ColumnOptions {
    append?: string;
  }
}

attributeRules(sequelize, { case: 'snake', transformations: { append: (value, { append }) => value + append } });
const type = DataTypes.STRING;
const User = sequelize.define(
  'User',
  {
    email: { type, trim: true, lowercase: true, append: '!', noUpdate: true, roles: { self: { get: true } } },
    hash: { type, hidden: true, readOnly: true, serialize: (value, { row, actor }) => [value, row.isNewRecord, actor] },
    total: { type, generated: true },
  },
  { hidden: ['total'], history: true },
);
User.hasMany(Order, { extendHistory: true, foreignKey: { name: 'userId', noUpdate: { readOnly: true } } });
// @ts-expect-error -- a misspelt option
User.hasMany(Order, { foreignKey: { noUpdat: true } });
// @ts-expect-error -- roles are no list
sequelize.define('Wrong', { email: { type, roles: ['admin'] } });
order.set({ product: 'x' }, { role: 'self' });
export const shown: (string | undefined)[] = [
  order.get({ role: 'self' }).product,
  order.get({ hidden: false }).product,
  order.toJSON({ keepNulls: false }).product,
];
export const stored: string = order.get({ plain: true }).product;
export const snake: unknown = order.toJSON({ case: 'snake' }).client_id;
trackHistory(sequelize, {
  log: (entries, { transaction }) =>
    User.bulkCreate(
      entries.map(({ reference }) => ({ email: reference })),
      { transaction },
    ),
});
const [shownEntry] = await redactHistory(sequelize, await User.findAll(), { keep: ['actor'] });
export const shownAfter: Record<string, unknown> | undefined = shownEntry?.data.after;
ssacl(Order, { read: { attribute: 'clientId' } });
await Order.findAll({ actor: new ssacl.Omnipotent(), paranoia: false });

const sums = await sequelize.query<{ total: number }>(sql`SELECT sum(total) AS total FROM ${Order}`, {
  type: 'SELECT',
});
export const total: number | undefined = sums[0]?.total;
await Order.findAll({ where: sql`total > ${5}`, order: [[sql`total`, 'DESC']] });
guard(sequelize, new AccessControl(), { report: [Order], trustHooks: true, onReport: ({ origin }) => origin?.line });
// @ts-expect-error -- sql is only a tag
sql('SELECT 1');

const office = new AccessControl<{ roles: 'client' | 'admin'; actions: 'refund' }>();
const clients = office.actors(Client, {
  roles: ['client', { $col: 'name' }],
  context: { user: { id: { $col: 'id' } } },
});
const refunders = clients.whoCan('refund', Order.build());
await Client.findAll({ where: refunders });
await Client.count({ where: { ...refunders, name: 'Ann', [Op.not]: clients.whoCan('read', Order.build()) } });
// @ts-expect-error -- a misspelt role
office.actors(Client, { roles: 'clint' });
// @ts-expect-error -- a misspelt action
clients.whoCan('refnd', Order.build());
// @ts-expect-error -- no instance
clients.whoCan('read', { id: 1 });
