import { AsyncResource } from 'node:async_hooks';
import { spawnSync } from 'node:child_process';
import process from 'node:process';
import { inspect } from 'node:util';
import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { actorScope, restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases, sqlite } from '../support/databases.js';
import { root } from '../support/models.js';
import { ALL_VERSIONS, serve } from './support/servers.js';

const SECRET = /Falcon/i;

function useTasks(database) {
  const { sequelize, close } = connect(database);
  const Task = sequelize.define('Task', { status: DataTypes.STRING });
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(() => sequelize.sync().then(() => Task.create({}, root)));
  afterAll(close);
  const rule = (role = 'manager') => ac.grant(role).execute('read').named('Falcon');
  const row = { role: 'Falcon team', action: 'read', resource: 'Task' };
  const count = () => Task.count({ actor: ac.can('manager') });
  const tooMany = Array.from({ length: 100_001 }, (_, index) => index);
  /** Each sets up a fault, and gives the call that meets it. */
  const faults: Record<string, () => unknown> = {
    INVALID_RULE: () => rule('Falcon team').where({ stauts: 'x' }).on('Task') && count(),
    UNCOMMITTED_RULE: () => rule() && count(),
    ROLE_NOT_FOUND: () => Task.count({ actor: ac.can('nobody') }),
    CONDITION_RESULT: () =>
      rule()
        .where(() => 1 as never)
        .on('Task') && count(),
    LIMIT_EXCEEDED: () =>
      rule()
        .where(() => ({ id: tooMany }))
        .on('Task') && count(),
    FORBIDDEN: () => ac.deny('manager').execute('read').named('Falcon').on('Task') && count(),
    INVALID_GRANTS: () => ac.setGrants({ 'Falcon team': 1 } as never),
    UNSUPPORTED() {
      rule().where({ id: 1 }).on('note');
      return ac.can('manager').execute('read').sync().on('note').filter({}, { query: true });
    },
  };
  const reset = () => ac.setGrants([row, { ...row, role: 'manager' }]);
  const meet = async (code) => reset() && (code ? faults[code]() : count());
  return { sequelize, Task, ac, row, codes: Object.keys(faults), meet, reset };
}

/** Runs work while a request is served, and gives what it threw. */
async function thrownInRequest(work) {
  let thrown;
  const routes = { '/': async () => (thrown = await (async () => work())().catch((error) => error)) && 0 };
  const { send, stop } = await serve('Fastify', { use: [], routes });
  await send('GET /');
  await stop();
  return thrown;
}

describe.each(databases)('an error of the policy, on $name', (database) => {
  const { ac, row, codes, meet, reset } = useTasks(database);
  beforeAll(() => void vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined));

  it.each(codes)('%s names the rule or the role to the developer alone', async (code) => {
    const outside = await meet(code).catch((error) => error);
    expect(outside).toMatchObject({ code, message: expect.stringMatching(SECRET) });

    const error = await thrownInRequest(() => meet(code));
    expect(error.code).toBe(code);
    expect([error.message, error.stack, JSON.stringify(error), inspect({ ...error })].join()).not.toMatch(SECRET);
    expect(error.cause.message).toBe(outside.message);
    expect(inspect(error)).toMatch(SECRET);
  });

  it("names none in a pool's callback, which has lost the request's scope", async () => {
    const pool = new AsyncResource('pool');
    const error = await thrownInRequest(() => pool.runInAsyncScope(() => meet('FORBIDDEN')));
    expect(error).toMatchObject({ code: 'FORBIDDEN', message: expect.not.stringMatching(SECRET) });
  });

  it("keeps a refusal's rule, and the number of a wrong row", async () => {
    expect((await thrownInRequest(() => meet('FORBIDDEN'))).rule).toBe('Falcon');
    const error = await thrownInRequest(() => reset() && ac.setGrants([row, { ...row, where: { stauts: 1 } }]));
    expect(error.message).toBe('Grant 2: A rule of the access policy is not valid.');
    expect(error.cause.message).toContain('stauts');
  });
});

describe.each(ALL_VERSIONS)('the answer of %s', (framework) => {
  const { sequelize, ac, codes, meet } = useTasks(sqlite);

  it('names no rule and no other role', async () => {
    const actor = (request) => ac.can(request.headers['x-role']);
    const logged: unknown[] = [];
    const use = [
      restApi(sequelize, { actor, prefix: '/api', models: ['Task'], onError: (error) => logged.push(error) }),
      actorScope(actor),
    ];
    const routes = Object.fromEntries(['', ...codes].map((code) => [`/${code}`, () => meet(code)]));
    const { send, stop } = await serve(framework, { use, routes });
    expect((await send('GET /')).text).toBe('1');
    for (const code of codes) {
      const { status, text } = await send(`GET /${code}`);
      expect([status, text]).toEqual([code === 'FORBIDDEN' ? 403 : 500, expect.not.stringMatching(SECRET)]);
    }
    await send('GET /INVALID_RULE');
    const { status, text } = await send('GET /api/tasks');
    await stop();
    expect([status, text]).toEqual([500, expect.not.stringMatching(SECRET)]);
    expect(inspect(logged)).toMatch(SECRET);
  });
});

it('tells the log and not the client, in an Express 4 program that has no guard', () => {
  const program = `
    const ac = new (require('./dist').AccessControl)([{ role: 'Falcon', action: 'read', resource: 'post' }]);
    const app = require('express4')().get('/', () => ac.can('nobody').execute('read').sync().on('post'));
    const server = app.listen(0, '127.0.0.1', async () => {
      for (const _ of [1, 2]) console.log(await (await fetch('http://127.0.0.1:' + server.address().port)).text());
      server.close().closeAllConnections();
    });`;
  const env = { ...process.env, NODE_ENV: 'development' };
  const { stdout, stderr } = spawnSync(process.execPath, ['-e', program], { encoding: 'utf8', env });
  expect(stdout).toContain('Role not found.');
  expect(stdout).not.toMatch(SECRET);
  expect(stderr.match(/Known: Falcon/g)).toHaveLength(1);
});
