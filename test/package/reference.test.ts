import { readFileSync } from 'node:fs';
import { runInThisContext } from 'node:vm';
import { DataTypes, literal, Sequelize } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import * as core from '../../src/core/index.js';
import * as library from '../../src/index.js';
import { json } from '../support/models.js';

const PAGES = [
  'attributes',
  'audience',
  'boundaries',
  'conditions',
  'grants',
  'guard',
  'limits',
  'permissions',
  'sequelize',
  'sql',
  'storage',
];

/** The blocks of a page that state a result, as in `await Order.count({ actor }); // => 2`. */
function examplesOf(page: string) {
  const text = readFileSync(`docs/${page}.md`, 'utf8');
  const blocks = [...text.matchAll(/```js\n([^]*?)```/g)].filter(([, code]) => code.includes('// =>'));
  return blocks.map(({ 1: code, index }) => ({ code, line: text.slice(0, index).split('\n').length }));
}

/** The shop of docs/grants.md. */
async function openShop() {
  const sequelize = new Sequelize({ dialect: 'sqlite', logging: false, define: { timestamps: false } });
  onTestFinished(() => sequelize.close());
  const { INTEGER, STRING } = DataTypes;
  const Employee = sequelize.define('Employee', { name: STRING, salary: INTEGER });
  const Client = sequelize.define('Client', { name: STRING, email: STRING, settings: DataTypes.JSON });
  const Order = sequelize.define('Order', { product: STRING, status: STRING, total: INTEGER, margin: INTEGER });
  Client.belongsTo(Employee, { as: 'employee', foreignKey: 'employeeId' });
  Client.hasMany(Order, { as: 'orders', foreignKey: 'clientId' });
  Order.belongsTo(Client, { as: 'client', foreignKey: 'clientId' });
  await sequelize.sync();
  await Employee.bulkCreate([
    { id: 7, name: 'Eve', salary: 5000 },
    { id: 8, name: 'Max', salary: 4000 },
  ]);
  await Client.bulkCreate([
    { id: 1, name: 'Ann', email: 'ann@example.com', settings: { theme: 'light', plan: 'pro' }, employeeId: 7 },
    { id: 2, name: 'Bob', email: 'bob@example.com', settings: { theme: 'dark' }, employeeId: 8 },
  ]);
  await Order.bulkCreate([
    { id: 1, product: 'Desk', status: 'paid', total: 200, margin: 30, clientId: 1 },
    { id: 2, product: 'Lamp', status: 'draft', total: 50, margin: 10, clientId: 1 },
    { id: 3, product: 'Sofa', status: null, total: 900, margin: 80, clientId: 2 },
  ]);
  return { sequelize, Employee, Client, Order };
}

/** Runs an example, and checks each result that it states. A statement with a result stands on one line. */
async function run(code: string) {
  const shop = await openShop();
  const ac = new library.AccessControl();
  const installsItself = /^(guard|attributeRules)\(/m.test(code);
  if (!installsItself) library.guard(shop.sequelize, ac);
  const actor = ac.can('client').context({ user: { id: 1 } });

  async function check(statement: () => Promise<unknown>, stated: string) {
    const [, thrown] = /^throws (\w+)$/.exec(stated) ?? [];
    if (!thrown) return expect(json(await statement())).toEqual(runInThisContext(`(${stated})`));
    const error = await statement().then(
      () => undefined,
      (error) => error,
    );
    expect(error?.code ?? error?.name).toBe(thrown);
  }

  const body = code
    .replace(/^import .*$/gm, '')
    .replace(
      /^(\S.*);\s\/\/ => (.*)$/gm,
      (_, statement, stated) => `await check(async () => ${statement}, ${JSON.stringify(stated)});`,
    );
  expect(body).not.toContain('// =>');
  const imported = code.includes("from 'sequelize-grants/core'") ? core : {};
  const names = { ...library, ...imported, ...shop, DataTypes, literal, ac, actor, check };
  await runInThisContext(`async ({ ${Object.keys(names)} }) => {{ ${body} }}`)(names);
}

describe.each(PAGES)('docs/%s.md', (page) => {
  it.each(examplesOf(page))('states the true results at line $line', ({ code }) => run(code));
});

it.each(['1 + 1; // => 3', '1 + 1; // => throws FORBIDDEN'])('fails for the example %s', async (code) => {
  await expect(run(code)).rejects.toThrow(/expected/);
});
