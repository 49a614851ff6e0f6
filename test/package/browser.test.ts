import { resolve } from 'node:path';
import { runInThisContext } from 'node:vm';
import { gzipSync } from 'node:zlib';
import { buildSync } from 'esbuild';
import { describe, expect, it } from 'vitest';
import * as main from '../../src/index.js';
import { useChromium } from '../support/chromium.js';

const [{ text: bundle }] = buildSync({
  stdin: { contents: "import * as core from 'sequelize-grants/core'; window.core = core;", resolveDir: resolve('.') },
  bundle: true,
  minify: true,
  platform: 'browser',
  write: false,
}).outputFiles;

function storedPolicy() {
  const ac = new main.AccessControl();
  ac.registerConditionFunction('inRegion', () => false);
  const client = () => ac.grant('client');
  client().execute('read').where({ clientId: '$.user.id' }).on('Order', ['*', '!margin', '!notes.internal']);
  client().execute('read').where({ shared: true }).mask({ email: 'email' }).on('Order', ['id', 'email']);
  client().execute('update').where({ clientId: '$.user.id', status: 'draft' }).on('Order', ['product']);
  client().execute('create').set({ clientId: '$.user.id' }).check({ clientId: '$.user.id' }).on('Order', ['product']);
  ac.grant('clerk').execute('*').where('custom:inRegion').on('Order');
  ac.grant('clerk')
    .execute('read')
    .where({ lines: { $some: { price: { $gt: 100 } } } })
    .on('Order', ['id', 'lines.price']);
  ac.deny('*')
    .execute('update')
    .where({ placedAt: { $lt: new Date('2020-01-01') } })
    .on('Order');
  ac.extendRole('manager', ['client', 'clerk'], { Fn: 'EQUALS', args: { '$.user.active': true } });
  return ac.toJSON();
}

/** The source of a function that asks one entry many questions, so that Node and the browser run the same text. */
const ASK = `async ({ AccessControl, AccessControlError }, text) => {
  const inRegion = async ({ user }) => ({ region: user.region });
  const ac = AccessControl.fromJSON(new TextEncoder().encode(text), { conditions: { inRegion } });
  const order = { product: 'Desk', margin: 3, email: 'ann@example.com', notes: { internal: 'a', public: 'b' } };
  const rows = [
    { ...order, id: 1, clientId: 1, status: 'draft', shared: false, region: 'n', placedAt: new Date('2024-01-01'), lines: [] },
    { ...order, id: 2, clientId: 2, status: 'paid', shared: true, region: 's', placedAt: new Date('2019-01-01'), lines: [] },
    { ...order, id: 3, clientId: 3, status: null, shared: false, region: 'w', placedAt: null, lines: [{ price: 200, cost: 9 }] },
    { id: 4, 'notes.internal': 'a' },
  ];
  const attempt = (ask) => {
    try {
      return ask();
    } catch (error) {
      return error instanceof AccessControlError ? error.code : String(error);
    }
  };
  const answers = { text: ac.toJSON() };
  const scopes = ac.boundary([{ extend: 'clerk' }, { action: 'read', resource: 'Order', where: { status: 'draft' }, attributes: ['id', 'margin'] }]);
  for (const role of ['client', 'clerk', 'manager', 'token']) {
    for (const action of ['read', 'create', 'update', 'refund']) {
      const roles = role === 'token' ? ac.can('client').within(scopes) : ac.can(role);
      const actor = roles.context({ user: { id: 1, region: 's', active: true } });
      const permission = await actor.execute(action).on('Order');
      answers[role + ' ' + action] = {
        summary: [permission.granted, permission.possible, permission.attributes],
        allows: rows.map((row) => attempt(() => permission.allows(row))),
        margin: rows.map((row) => attempt(() => permission.allows(row, 'margin'))),
        filtered: rows.map((row) => attempt(() => permission.filter(row, action === 'update' ? { row } : {}))),
        explained: rows.map((row) => String(permission.explain(row)).replace(/^ *defined:.*\\n/gm, '')),
      };
    }
  }
  return JSON.stringify(answers);
}`;

it('bundles the core entry for a browser in at most 60 kB, minified and gzipped', () => {
  expect(gzipSync(bundle).length).toBeLessThanOrEqual(60_000);
});

describe('the core entry in a browser', () => {
  const chromium = useChromium();

  it('loads what the main entry stored, and gives the same answers', async () => {
    const text = storedPolicy();
    const page = await chromium.newPage();
    await page.addScriptTag({ content: bundle });
    const answers = JSON.parse(await page.evaluate(`(${ASK})(core, ${JSON.stringify(text)})`));

    expect(answers).toEqual(JSON.parse(await runInThisContext(ASK)(main, text)));
    expect(answers.text).toBe(text);
    expect(answers['client read'].allows).toEqual([true, true, false, 'MISSING_DATA']);
    expect(answers['client read'].filtered[0].notes).toEqual({ public: 'b' });
    expect(answers['client read'].filtered[1]).toEqual({ id: 2, email: 'a***@example.com' });
    expect(answers['clerk read'].filtered[2]).toEqual({ id: 3, lines: [{ price: 200 }] });
    expect(answers['token read'].filtered.slice(0, 3)).toEqual([{ id: 1 }, { id: 2, email: 'a***@example.com' }, {}]);
    expect(answers['manager update'].allows).toEqual([true, false, false, 'MISSING_DATA']);
  });
});
