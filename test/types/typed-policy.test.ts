import { resolve } from 'node:path';
import ts from 'typescript';
import { describe, expect, it } from 'vitest';

const HEAD = `
import { Op, Sequelize } from 'sequelize';
import { AccessControl, guard, lint, type Access, type Actor, type Query, type RowCondition } from 'sequelize-grants';
import { ac, actor, may, Client, File, Folder, Kind, Order, Stranger, type Shop } from './shop.mjs';
declare const text: string, sequelize: Sequelize;
`;

const FILE = resolve('test/types/sample.mts');
const sample = { text: '', version: 0 };
const service = ts.createLanguageService({
  ...ts.sys,
  useCaseSensitiveFileNames: () => true,
  getCompilationSettings: () => ({
    strict: true,
    declaration: true,
    skipLibCheck: true,
    module: ts.ModuleKind.Node16,
    target: ts.ScriptTarget.ES2023,
    types: ['node'],
  }),
  getScriptFileNames: () => [FILE],
  getScriptVersion: (name) => String(name === FILE ? sample.version : 0),
  getScriptSnapshot: (name) =>
    ts.ScriptSnapshot.fromString(name === FILE ? sample.text : (ts.sys.readFile(name) ?? '')),
  getDefaultLibFileName: ts.getDefaultLibFilePath,
});

function open(code: string) {
  sample.text = HEAD + code;
  sample.version++;
}

/** Compiles the lines together, as that is quicker, and gives each one's errors with the text that they point at. */
function errorsByLine(lines: readonly string[]) {
  open(lines.join(';\n'));
  const found = lines.map(() => [] as { at: string; message: string }[]);
  for (const { start, length, messageText } of service.getSemanticDiagnostics(FILE)) {
    const line = sample.text.slice(HEAD.length, start).split('\n').length - 1;
    const message = ts.flattenDiagnosticMessageText(messageText, '\n');
    found[line].push({ at: sample.text.slice(start, start! + length!), message });
  }
  return found;
}

const RIGHT = [
  `ac.grant(['client', 'admin']).execute(['refund', 'read']).on(['Order', Client])`,
  `ac.deny('*').execute(['*', '!read']).where({ id: 1 }).on(['*', '!Client'], ['!margin', '*.secret'])`,
  `ac.grant({ role: 'admin', action: 'refund', resource: 'Order' }).grant('client').extend('admin')`,
  `ac.extendRole('admin', 'client', { Fn: 'EQUALS', args: { '$.session.plan': 'pro' } }).removeRoles(['admin'])`,
  `ac.extendRole('admin', 'client', ({ user }) => user.id > 1)`,
  `may().condition(({ user }) => user.id > 1).when('custom:staff').condition(null).on('Order')`,
  `may().on(Order, ['*', '!margin', 'client.name', 'client.initials', 'Client.orders.*', 'settings.box.size', 'extra.a.b'])`,
  `may().on(Order, 'id, margin').on(Order, text.split(' ')).on('Folder', ['id', 'title', 'files.size', 'createdAt'])`,
  `may().where({ clientId: '$.user.id', status: ['draft', 'paid'], urgent: true, margin: null }).on(Order)`,
  `may().where({ margin: { $gt: '5', $ne: 7n }, total: { $between: [1, '9.5'] }, createdAt: { $lt: new Date() } }).on('Order')`,
  `may().where({ createdAt: { $gt: '2025-01-01T00:00:00Z', $lt: '$.session.since' }, product: { $value: '$.x' } }).on(Order)`,
  `may().where({ clientId: '$.session.groups', margin: { $in: '$.session.teams[*].id' }, id: '$.loose.any.thing' }).on(Order)`,
  "may().where({ id: '$.session.teams[?(@.id > 1)].id', margin: '$.session.teams[0].id', clientId: `$.${text}` }).on(Order)",
  `may().where({ $or: [{ status: 'paid' }, { $not: { client: null } }], client: { $can: 'read', name: { $startsWith: 'A' } } }).on(Order)`,
  `may().where({ orders: { $some: { status: 'paid' }, $not: { $every: { urgent: true } } } }).on(Client)`,
  `may().where({ status: { $or: ['paid', { $ne: text }] }, margin: { [Op.gt]: 1 }, [Op.or]: [] }).on(Order)`,
  `may().where(({ user }) => ({ clientId: user.id, status: 'draft', product: '$.no.path' })).on(Order)`,
  `may().where(async ({ user }) => (user.id > 1 ? { margin: 1 } : user.id > 0 ? { urgent: true } : false)).on(Order)`,
  `may().where('custom:own').check(false).item(({ row, changes, context }) => row.margin > (changes.margin ?? context.user.id)).on(Order)`,
  `may().where<Order>({ status: 'paid' }).item<Order>(({ row }) => row.urgent).on(Order)`,
  `may().where({} as RowCondition<Order>).where({} as RowCondition).where(JSON.parse(text)).on(Order)`,
  `may().set({ clientId: '$.user.id', status: 'draft', tags: ['a'], extra: { a: 1 }, createdAt: { $now: '7d' } }).on(Order)`,
  `ac.stamp('*').execute('update').where({ status: 'draft' }).check({ status: 'paid' }).set({ clientId: '$.user.id' }).on(Order)`,
  `may().on(Order).stamp(['admin', 'client']).execute('create').set({ urgent: true }).on('Order')`,
  `may().message('No.').where({ status: 'draft' }).on(Order).deny('*').execute('update').message(text).on(Order)`,
  `may().mask({ email: 'email', name: (name, { context }) => name.slice(context.user.id) }).on(Client)`,
  `may().where({ id: 1 }).set(JSON.parse(text)).mask(JSON.parse(text)).condition(JSON.parse(text)).on(JSON.parse(text), JSON.parse(text))`,
  `may().where({ id: JSON.parse(text) }).resource(JSON.parse(text)).attributes(JSON.parse(text)).commit()`,
  `may().where({ clientId: '$.user.name' as string }).on(Order)`,
  `const Bare = sequelize.define('Bare', {}); const mixed = new AccessControl<{ models: { Bare: typeof Bare; Order: Order } }>()`,
  `mixed.grant(text).where({ any: { thing: 1 } }).set({ a: 1 }).on(Bare, ['any.thing']).grant(text).where({ a: 1 }).on('Bare')`,
  `may().set<Order>({ margin: 1 }).mask<Order>({ product: 'last4' }).on(Order)`,
  `may().on(Order).execute('read').where({ email: 'a' }).on(Client)`,
  `may().resource(Order).where({ status: 'paid' }).attributes(['margin']).commit()`,
  `may().resource('Order').where({ status: 'paid' }).on()`,
  `for (const model of [Order, Client]) may().where({ id: 1 }).on(model, ['id'])`,
  `(text ? may().where({ id: 1 }) : may().where({ margin: 2 })).on(Order)`,
  `const shared = { clientId: '$.user.id', client: { $can: 'read' }, createdAt: { $lt: { $now: 0 } } }; may().where(shared).on(Order)`,
  `may().where({ ownerId: '$.user.id', kind: [Kind.Shared, 'personal'], id: 1, files: { $none: { size: 0 } } }).on(Folder)`,
  `may().where({ title: '$.user.name', folder: { parent: { archived: false } } }).on(File, ['title', 'folder.title'])`,
  `may().where({ $or: [{ ownerId: '$.user.id' }, { parent: { $can: 'read' } }], $can: 'refund' }).on(Folder)`,
  `may().where({ parent: { $not: { $anyDepth: { archived: true } } } }).on(Folder)`,
  `may().where({ parent: { archived: true, $withDeleted: true }, files: { $none: { size: 0, $withDeleted: false } } }).on(Folder)`,
  `may().where({ parent: { $anyDepth: { archived: true }, $withDeleted: true }, files: { $some: {}, $withDeleted: true } }).on(Folder)`,
  `may().where<Folder>({ parent: { archived: true, $withDeleted: true }, files: { $some: { $withDeleted: true } } }).on(Folder)`,
  `may().where({ 'settings.visibility': 'public', 'settings.box.size': { $gt: 1 }, 'extra.a.b': true }).on(Order)`,
  `may().where({ tags: { $contains: 'a' }, 'settings.groups': { $overlap: '$.session.groups' } }).on(Order)`,
  `may().where({ margin: { $lte: { $col: 'client.budget' }, $ne: { $col: 'id' } }, client: { siteId: { $outer: 'id' } } }).on(Order)`,
  `may().where({ createdAt: { $gt: { $now: '-15m' }, $lt: { $now: 0 } } }).check({ margin: { $lte: { $old: 'margin' } } }).on(Order)`,
  `may().where({ email: { $eq: '$.user.email', $ignoreCase: true } }).on(Client)`,
  `may().where({ status: { $eq: 'PAID', $not: { $in: ['Draft', 'paid'] }, $ignoreCase: true } }).on(Order)`,
  `may().where({ 'settings.visibility': { $ne: 'Public', $ignoreCase: true }, status: { $eq: '$.user.name', $ignoreCase: true } }).on(Order)`,
  `may().where({ kind: { $in: ['SHARED', Kind.Personal], $ignoreCase: true } }).on(Folder)`,
  `may().where<Order>({ status: { $eq: 'PAID', $ignoreCase: true } }).on(Order)`,
  `may().where({ client: { orders: { $count: { $gt: { $col: 'budget' } } } } }).on(Order)`,
  `may().where({ orders: { $count: { $lt: 1, $ne: '$.user.budget' }, $where: { status: 'paid', margin: { $outer: 'budget' } } } }).on(Client)`,
  `may().where({ $or: [{ files: { $count: 2, $withDeleted: true } }, { files: { $count: { $between: [1, '$.user.id'], $notIn: [3] } } }] }).on(Folder)`,
  `may().where(({ user }) => ({ orders: { $count: { $lte: user.budget } } })).on(Client)`,
  `may().where<Client>({ orders: { $count: { $gte: 1, $lt: { $col: 'budget' } }, $where: { urgent: true } } }).on(Client)`,
  `actor.execute('refund').sync().on(Order).granted`,
  `ac.can({ role: 'admin', action: 'read', resource: 'Order', checkInSync: true }).on().granted`,
  `ac.allowedActions({ role: 'admin', resource: Folder })`,
  `(await Order.findAll({ abilities: ['update', 'refund'], include: { model: Client, abilities: ['read'] }, actor }))[0].$can?.refund`,
  `Order.findAll({ can: 'refund', abilities: [{ name: 'pay', action: 'update', changes: { status: 'paid' } }], actor })`,
  `Order.count({ can: { action: 'update', changes: { status: 'paid' } }, include: { model: Client, can: 'read' }, actor })`,
  `guard(sequelize, ac), lint(ac, sequelize)`,
  `export const plain: [AccessControl, Query, Actor] = [ac, actor, actor]`,
  `export const exported = [may(), may().where({ id: 1 }), actor]`,
  `AccessControl.fromJSON<Shop>(text).grant('admin')`,
  `new AccessControl<{ roles: 'a' }>().grant('a').execute(text).where({ any: '$.thing' }).on(text, ['any']).on(Stranger)`,
  `new AccessControl<Shop & { resources: 'report' }>().grant('admin').where({ year: 1 }).on('report', ['title'])`,
  `new AccessControl<{ models: { Order: Order } }>().can(text).context(1).execute(text).on(Order)`,
  `export const untyped: Access = new AccessControl().grant(text).execute(text).where({ a: '$.b' }).on(text, ['c'])`,
  `new AccessControl().can(JSON.parse(text)).on().then(() => new AccessControl().can({ checkInSync: true }).on().granted)`,
];

/** A line, the text that its one error points at, and a part of the message. */
const WRONG = [
  [`ac.grant('clint')`, `'clint'`, 'clint'],
  [`ac.grant('*')`, `'*'`, '*'],
  [`ac.deny(['admin', 'clint'])`, `'clint'`, 'clint'],
  [`ac.can('clint')`, `'clint'`, 'clint'],
  [`ac.extendRole('admin', 'clint')`, `'clint'`, 'clint'],
  [`may().execute('refnd')`, `'refnd'`, 'refnd'],
  [`may().on('Ordr')`, `'Ordr'`, 'Ordr'],
  [`may().on(['Order', 'Clint'])`, `'Clint'`, 'Clint'],
  [`may().on(Stranger)`, 'Stranger', 'not among the models'],
  [`may().on(Order, ['*', '!margn'])`, `'!margn'`, `Did you mean '"!margin"'`],
  [`may().on('Order', ['client.nam'])`, `'client.nam'`, `Did you mean '"client.name"'`],
  [`may().on(Order, 'id, margn')`, `'id, margn'`, 'margn'],
  [
    `for (const model of [Order, Client]) may().where({ margin: 1 }).on(model)`,
    'model',
    'Client has no column or association margin',
  ],
  [`mixed.grant(text).where({ any: 1 }).on(Order)`, 'Order', 'Order has no column or association any'],
  [`may().on(Order, ['email'])`, `'email'`, 'email'],
  [`may().on(Order, ['settings.visible'])`, `'settings.visible'`, 'settings.visible'],
  [`may().on(Folder, ['describe'])`, `'describe'`, 'describe'],
  [`may().where({ clientID: 1 }).on(Order)`, 'clientID', 'There is no column or association clientID'],
  [`may().where({ $or: [{ client: { nam: 'a' } }] }).on(Order)`, 'nam', 'There is no column or association nam'],
  [`may().where({ margin: { $gtt: 1 } }).on(Order)`, '$gtt', 'There is no operator $gtt'],
  [`may().where({ client: { $can: 'reed' } }).on(Order)`, '$can', 'reed'],
  [`may().where({ clientId: '$.usr.id' }).on(Order)`, 'clientId', '$.usr.id'],
  [`may().where({ product: '$.user.nam' }).on(Order)`, 'product', `Did you mean '"$.user.name"'`],
  [`may().where({ id: '$.session.teams[*].idd' }).on(Order)`, 'id', '$.session.teams[*].idd'],
  [`may().resource(Order).where({ email: 'a' })`, 'email', 'There is no column or association email'],
  [`may().where({ email: 'a' }).on(Order)`, 'Order', 'Order has no column or association email'],
  [
    `may().where({ email: 'a' }).named('x').check({ id: 1 }).on(Order)`,
    'Order',
    'Order has no column or association email',
  ],
  [
    `may().where({ margin: 1 }).on(['Order', 'Client'])`,
    `['Order', 'Client']`,
    'Client has no column or association margin',
  ],
  [`may().where({ status: 'payed' }).on('Order')`, `'Order'`, `'payed' does not fit Order.status`],
  [`may().where({ margin: ['1', 'high'] }).on(Order)`, 'Order', `'high' does not fit Order.margin`],
  [`may().where({ product: 5 }).on(Order)`, 'Order', '5 does not fit Order.product'],
  [
    `may().where({ clientId: '$.user.name' }).on(Order)`,
    'Order',
    'The type of $.user.name does not fit Order.clientId',
  ],
  [`may().where({ status: '$.session.plan' }).on(Order)`, 'Order', '$.session.plan does not fit Order.status'],
  [`may().where({ margin: { $gt: '$.session.groups' } }).on(Order)`, 'Order', '$.session.groups does not fit'],
  [`may().where({ id: '$.session.teams[*].label' }).on(Order)`, 'Order', 'label does not fit Order.id'],
  [`may().where({ id: '$.user' }).on(Order)`, 'Order', '$.user does not fit Order.id'],
  [`may().where({ margin: { $startsWith: '1' } }).on(Order)`, 'Order', '$startsWith does not fit Order.margin'],
  [`may().where({ client: { name: 1 } }).on(Order)`, 'Order', '1 does not fit Client.name'],
  [`may().where({ client: 1 }).on(Order)`, 'Order', 'Order.client is an association'],
  [
    `may().where({ orders: { status: 'paid' } }).on(Client)`,
    'Client',
    'takes $some, $every, $none or $count, not status',
  ],
  [
    `may().where({ orders: { $count: { $gt: { $col: 'margin' } } } }).on(Client)`,
    'Client',
    'Client has no column margin',
  ],
  [
    `may().where({ orders: { $count: { $gt: '$.user.name' } } }).on(Client)`,
    'Client',
    '$.user.name does not fit Client.orders.$count',
  ],
  [`may().where({ orders: { $count: { $gt: '5' } } }).on(Client)`, 'Client', 'is compared with a number'],
  [`may().where({ orders: { $count: true } }).on(Client)`, 'Client', 'a boolean does not fit Client.orders.$count'],
  [`may().where({ orders: { $count: { $startsWith: 'a' } } }).on(Client)`, 'Client', 'takes no $startsWith'],
  [
    `may().where({ orders: { $count: 1, $where: { budget: 1 } } }).on(Client)`,
    'budget',
    'There is no column or association budget',
  ],
  [`may().where({ orders: { $where: { urgent: true } } }).on(Client)`, 'Client', 'needs a $count beside it'],
  [`may().where({ client: { $count: 1 } }).on(Order)`, 'Order', 'Order.client is no list'],
  [
    `may().where({ files: { $count: { $lt: { $col: 'archived' } } } }).on(Folder)`,
    'Folder',
    'Folder.archived does not fit',
  ],
  [
    `may().where({ files: { $count: { $lt: { $col: 'parent.ownerId' } } } }).on(Folder)`,
    'Folder',
    'a column of Folder itself',
  ],
  [
    `may().where(({ user }) => ({ clientID: user.id })).on(Order)`,
    'Order',
    'Order has no column or association clientID',
  ],
  [`may().where(({ user }) => ({ clientId: user.name })).on(Order)`, 'Order', 'text does not fit Order.clientId'],
  [`may().where(({ usr }) => true)`, 'usr', 'usr'],
  [`may().where<Order>({ status: 'payed' })`, 'status', 'payed'],
  [`may().resource(Order).where({ status: 'payed' }).commit()`, expect.any(String), `'payed' does not fit`],
  [`may().resource(Order).where({ status: 'payed' }).on()`, expect.any(String), `'payed' does not fit`],
  [`may().where({ titel: 'a' }).on(Folder)`, 'titel', 'titel'],
  [`may().where({ kind: 'secret' }).on(Folder)`, 'Folder', `'secret' does not fit Folder.kind`],
  [`may().where({ size: '$.user.name' }).on(File)`, 'File', 'does not fit File.size'],
  [`may().where({ parent: { $anyDepth: { archived: 'no' } } }).on(Folder)`, 'Folder', 'does not fit Folder.archived'],
  [`may().where({ parent: { $withDeleted: 'yes' } }).on(Folder)`, 'Folder', '$withDeleted takes true or false'],
  [
    `may().where({ files: { $some: { size: 'a', $withDeleted: true } } }).on(Folder)`,
    'Folder',
    'does not fit File.size',
  ],
  [`may().where({ archived: true, $withDeleted: true }).on(Folder)`, 'Folder', '$withDeleted belongs'],
  [`may().where({ 'settings.visibilty': 'public' }).on(Order)`, 'Order', 'settings.visibilty'],
  [`may().where({ 'settings.visibility': 'open' }).on(Order)`, 'Order', `'open' does not fit`],
  [`may().where({ 'product.name': 'a' }).on(Order)`, 'Order', 'product.name'],
  [`may().where({ tags: { $contains: 1 } }).on(Order)`, 'Order', '1 does not fit Order.tags'],
  [`may().where({ product: { $overlap: ['a'] } }).on(Order)`, 'Order', '$overlap does not fit Order.product'],
  [`may().where({ margin: { $col: 'client.budgt' } }).on(Order)`, 'Order', 'Order has no column client.budgt'],
  [`may().where({ margin: { $col: 'product' } }).on(Order)`, 'Order', 'Order.product does not fit Order.margin'],
  [`may().where({ client: { siteId: { $outer: 'siteId' } } }).on(Order)`, 'Order', 'Order has no column siteId'],
  [`may().where({ margin: { $outer: 'id' } }).on(Order)`, 'Order', '$outer belongs inside'],
  [`may().where({ margin: { $lte: { $old: 'margin' } } }).on(Order)`, 'Order', '$old belongs in .check()'],
  [`may().check({ margin: { $gt: { $now: 0 } } }).on(Order)`, 'Order', '$now does not fit Order.margin'],
  [`may().where({ createdAt: { $gt: { $now: '2y' } } }).on(Order)`, 'Order', `not '2y'`],
  [`may().where({ margin: { $eq: 1, $ignoreCase: true } }).on(Order)`, 'Order', '$ignoreCase does not fit'],
  [`may().where({ status: { $eq: 'PAYD', $ignoreCase: true } }).on(Order)`, 'Order', "'PAYD' does not fit"],
  [`may().where({ status: { $eq: 'PAID', $ignoreCase: false } }).on(Order)`, 'Order', "'PAID' does not fit"],
  [`ac.stamp('clint')`, `'clint'`, 'clint'],
  [`may().on(Order).stamp('clint')`, `'clint'`, 'clint'],
  [`ac.stamp('*').execute('update').set({ client_id: 1 }).on(Order)`, 'client_id', 'There is no column client_id'],
  [`ac.stamp('*').set({ clientId: '$.user.name' }).on(Order)`, 'Order', 'does not fit Order.clientId'],
  [`may().message(404)`, '404', 'string'],
  [`may().where({ email: 'a' }).message('No.').on(Order)`, 'Order', 'Order has no column or association email'],
  [`may().set({ client_id: 1 }).on(Order)`, 'client_id', 'There is no column client_id'],
  [`may().set({ clientId: '$.user.idd' }).on(Order)`, 'clientId', '$.user.idd'],
  [`may().set({ clientId: '$.user.name' }).on(Order)`, 'Order', 'does not fit Order.clientId'],
  [`may().mask({ emial: 'email' }).on(Client)`, 'emial', 'There is no column emial'],
  [`may().mask({ email: 'email' }).on(Order)`, 'Order', 'Order has no column email'],
  [`may().item(({ row }) => row.margn > 1)`, 'margn', 'margn'],
  [`may().condition(({ user }) => user.admin)`, 'admin', 'admin'],
  [`may().condition({ Fn: 'EQUALS', args: { '$.usr.id': 1 } })`, `'$.usr.id'`, 'The context has no $.usr.id'],
  [`ac.can('client').context({ user: 1, loose: 1 })`, 'user', 'Client'],
  [`actor.execute('refnd')`, `'refnd'`, 'refnd'],
  [`actor.execute('read').on('Ordr')`, `'Ordr'`, 'Ordr'],
  [`ac.permission({ role: 'client', action: 'refnd' })`, 'action', 'refnd'],
  [`Order.findAll({ abilities: ['refnd'], actor })`, `'refnd'`, 'refnd'],
  [`Order.findAll({ can: 'refnd', actor })`, 'can', 'refnd'],
  [`Order.build().$can?.refnd`, 'refnd', 'refnd'],
];

describe('a policy with types', () => {
  const errors = errorsByLine([...RIGHT, ...WRONG.map(([line]) => line)]);

  it.each(RIGHT)('accepts %s', (line) => expect(errors[RIGHT.indexOf(line)]).toEqual([]));

  it.each(WRONG.map((row, index) => [...row, index]))('refuses %s', (_, at, part, index) => {
    const found = errors[RIGHT.length + index];
    expect(found).toEqual([{ at, message: expect.stringContaining(part) }]);
    expect(found[0].message).toMatch(/^.{1,400}(\n.{1,200})?$/);
  });

  it('checks the $count of a RowCondition', () => {
    const quota = (bound) => `({ orders: { $count: { $gt: ${bound} } } }) satisfies RowCondition<Client>`;
    const found = errorsByLine(['5', `{ $col: 'budget' }`, 'true', `{ $col: 'margin' }`].map(quota));
    expect(found.map(({ length }) => length)).toEqual([0, 0, 1, 1]);
  });

  it('checks the rows of a boundary that are written in code, and takes those from a table or from JSON', () => {
    const right = [
      `actor.within(ac.boundary([{ extend: 'client' }, { action: 'read', resource: 'Order', where: { id: 1 } }], { paths: ['$.user.id'] })).execute('read').on(Order)`,
      `ac.boundary(JSON.parse(text))`,
      `Order.findAll().then((rows) => ac.boundary(rows))`,
      `ac.boundary([] as object[])`,
      `ac.boundary([] as Record<string, unknown>[])`,
      `ac.boundary([] as { action: string; resource: string; orgId: number }[], { ignore: ['orgId'] })`,
      `ac.boundary([{ extend: 'client' }, ...([] as { action: string }[])])`,
      `ac.boundary([])`,
      `new AccessControl().boundary([{ action: 'any', resource: 'Thing', orgId: 1 }])`,
    ];
    const wrong = [
      `{ action: 'refnd', resource: 'Order' }`,
      `{ action: 'read', resource: 'Ordr' }`,
      `{ extend: 'clint' }, ...([] as object[])`,
      `{ role: 'admin', action: 'read', resource: 'Order' }`,
      `{ action: 'read', resource: 'Order', set: { id: 1 } }`,
      `{ action: 'read', resource: 'Order', atributes: ['id'] }`,
    ].map((row) => `ac.boundary([${row}])`);
    const lines = [...right, ...wrong];
    const found = errorsByLine(lines);
    expect(lines.filter((_, index) => found[index].length > 0)).toEqual(wrong);
  });

  it('checks the names in a grant row', () => {
    const [[{ message }]] = errorsByLine([`ac.grant({ role: 'admin', action: 'refnd' })`]);
    expect(message).toContain(`Did you mean '"refund"'`);
  });

  it.each([
    [`ac.grant('|')`, ['client', 'admin']],
    [`may().execute('|')`, ['read', 'refund']],
    [`may().on('|')`, ['Order', 'Folder']],
    [`may().on(Order, ['id', '|'])`, ['margin', 'client']],
    [`may().on(Order, ['!|'])`, ['!margin']],
    [`may().on('Folder', ['files.|'])`, ['files.size']],
    [`may().where({ | })`, ['clientId', 'title', '$or']],
    [`may().where({ status: 'paid', client: { | } })`, ['budget', '$can']],
    [`may().where({ orders: { | } })`, ['$some', '$count', '$where']],
    [`may().where({ orders: { $count: { | } } })`, ['$gt', '$col']],
    [`may().where({ margin: { | } })`, ['$gt', '$col']],
    [`may().where({ status: '|' })`, ['draft', 'paid']],
    [`may().where({ clientId: '|' })`, ['$.user.id']],
    [`may().where({ clientId: '$.session.teams[*].|' })`, ['$.session.teams[*].id']],
    [`may().where((context) => ({ id: context.user.| }))`, ['siteId']],
    [`may().set({ | })`, ['clientId']],
    [`may().mask({ | })`, ['email']],
    [`ac.can('admin').context({ | })`, ['user', 'session']],
    [`Order.findAll({ abilities: ['|'] })`, ['update', 'refund']],
  ])('completes %s', (line, names) => {
    open(line.replace('|', ''));
    const { entries = [] } = service.getCompletionsAtPosition(FILE, HEAD.length + line.indexOf('|'), {}) ?? {};
    expect(entries.map(({ name }) => name)).toEqual(expect.arrayContaining(names));
  });
});
