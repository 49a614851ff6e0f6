import { EventEmitter, once } from 'node:events';
import { get } from 'node:http';
import { describe, expect, it, onTestFinished } from 'vitest';
import { actorScope } from '../../src/http/index.js';
import { sqlite } from '../support/databases.js';
import { ids, OWN, root, useShop } from '../support/shop.js';
import { ALL_VERSIONS, serve } from './support/servers.js';

const { Order, Line, ac, may, as, ann, bob } = useShop(sqlite, { except: ['Line'], trustHooks: false });
const ACTORS = { ann, bob, root };
const scoped = (options?) => actorScope((request) => ACTORS[request.headers['x-role']], options);
const orders = async (options?) => ids(await Order.findAll(options));
const rawResponse = (request) => request.res ?? request.raw.res ?? request.raw.socket._httpMessage;

async function start(framework, use, routes) {
  const server = await serve(framework, { use, routes });
  onTestFinished(server.stop);
  return (path, role: string | null = 'ann') => server.send(`GET ${path}`, undefined, { role });
}

/** A worker that the first request starts, and that then does the jobs of all requests. */
function lazyWorker() {
  const jobs = new EventEmitter();
  let isStarted = false;
  async function work() {
    for (;;) {
      const [job, resolve] = await once(jobs, 'job');
      resolve(job());
    }
  }
  return {
    start() {
      if (!isStarted) void work();
      isStarted = true;
      return [];
    },
    run: (job) => new Promise((resolve) => jobs.emit('job', job, resolve)),
  };
}

describe('actor.bind', () => {
  it('runs a callback as its actor, whoever calls it', async () => {
    may('read').where(OWN).on('Order');
    expect(await bob.run(() => orders())).toEqual([3]);
    expect(await bob.run(ann.bind(() => orders()))).toEqual([1, 2]);
  });

  it('keeps this, the arguments and their number', () => {
    const bound = ann.bind(function (this: string, a: number, b: number) {
      return [this, a, b];
    });
    expect([bound.call('self', 1, 2), bound.length]).toEqual([['self', 1, 2], 2]);
    expect(() => ann.bind('f' as never)).toThrow('bind() takes the function');
  });
});

it('refuses options of actorScope that it does not know', () => {
  expect(() => scoped({ expires: true })).toThrow(/"expires".*"expire"/);
  expect(() => scoped({ expire: 'yes' })).toThrow('must be true or false');
});

describe.each(ALL_VERSIONS)('on %s', (framework) => {
  async function withWorker(options?) {
    may('read').where(OWN).on('Order');
    const worker = lazyWorker();
    const send = await start(framework, [scoped(options)], {
      '/start': worker.start,
      '/own': () => orders(),
      '/job': () => worker.run(orders),
      '/bound': () => worker.run(bob.bind(orders)),
    });
    await send('/start');
    return { send, worker };
  }

  it('refuses a call that outlives its request, and no other', async () => {
    const { send, worker } = await withWorker();
    expect((await send('/job', 'bob')).status).toBe(500);
    await expect(worker.run(orders)).rejects.toMatchObject({
      name: 'MissingActorError',
      message: expect.stringContaining('actor.bind(fn)'),
    });
    await expect(worker.run(() => Line.findAll({ include: 'order' }))).rejects.toThrow('had ended');
    expect((await send('/own', 'bob')).body).toEqual([3]);
    expect((await send('/bound', 'bob')).body).toEqual([3]);
    expect(await worker.run(() => orders({ actor: ann }))).toEqual([1, 2]);
    expect(await worker.run(() => ann.run(orders))).toEqual([1, 2]);
    expect(await worker.run(() => Line.count())).toBe(4);
  });

  it('lets it run with expire: false', async () => {
    const { send } = await withWorker({ expire: false });
    expect((await send('/job', 'bob')).body).toEqual([1, 2]);
  });

  it('refuses a call that a handler begins after it has ended the response', async () => {
    may('read').where(OWN).on('Order');
    const steps = new EventEmitter();
    const handle = async (request) => {
      const response = rawResponse(request);
      const early = await orders();
      await once(response.end('[]'), 'close');
      steps.emit('done', early, await orders().catch(({ code }) => code));
      await new Promise(() => {});
    };
    const done = once(steps, 'done');
    await (
      await start(framework, [scoped()], { '/': handle })
    )('/');
    expect(await done).toEqual([[1, 2], 'MISSING_ACTOR']);
  });

  it.each(['ann', 'root'])(
    'lets a call of %s that began in time finish, but not what it leaves running',
    async (role) => {
      may('read').where(OWN).on('Order');
      const steps = new EventEmitter();
      const worker = lazyWorker();
      Order.afterFind(async () => {
        steps.emit('found');
        await once(steps, 'answered');
        worker.start();
        await Order.count();
      });
      let pending;
      const send = await start(framework, [scoped()], {
        '/': async () => {
          const found = once(steps, 'found');
          pending = Order.findByPk(1);
          return (await found) && [];
        },
      });
      await send('/', role);
      steps.emit('answered');
      expect((await pending).id).toBe(1);
      await expect(worker.run(() => Order.count())).rejects.toThrow('had ended');
    },
  );

  it.each([false, true])(
    'lets a handler finish whose client has hung up, and then expires (streaming: %s)',
    async (streams) => {
      may('read').where(OWN).on('Order');
      const steps = new EventEmitter();
      const worker = lazyWorker();
      const handle = async (request) => {
        worker.start();
        const closed = once(rawResponse(request), 'close');
        if (streams) rawResponse(request).write('[');
        steps.emit('begun');
        await closed;
        await new Promise(setImmediate);
        steps.emit('done', await orders().catch(String));
        return [];
      };
      const server = await serve(framework, { use: [scoped()], routes: { '/': handle } });
      onTestFinished(server.stop);
      const client = get({ host: '127.0.0.1', port: server.port, headers: { 'x-role': 'ann' } }).on('error', () => {});
      await once(steps, 'begun');
      client.destroy();
      expect(await once(steps, 'done')).toEqual([[1, 2]]);
      await expect.poll(() => worker.run(orders).catch(({ code }) => code)).toBe('MISSING_ACTOR');
    },
  );

  it.each([true, false])('answers a refusal with 403 and without its rule (actorScope: %s)', async (hasScope) => {
    may('read,update').where(OWN).named('secret owner rule').on('Order', ['note']);
    may('update').where({ id: 1 }).named('secret "first" rule').on('Order', ['note']);
    ac.deny('user').execute('delete').named('secret deny').on('Order');
    const actor = hasScope ? undefined : as(1);
    const remove = () => Order.destroy({ where: {}, actor });
    let caught;
    const send = await start(framework, hasScope ? [scoped()] : [], {
      '/allowed': () => Order.update({ note: 'x' }, { where: {}, actor }),
      '/fields': () => Order.update({ total: 1 }, { where: {}, actor }),
      '/denied': remove,
      '/sent': () => remove().catch((error) => [(caught = error)]),
    });
    expect((await send('/allowed')).status).toBe(200);
    for (const path of ['/fields', '/denied'])
      expect(await send(path)).toMatchObject({ status: 403, text: expect.not.stringContaining('secret') });
    expect((await send('/sent')).text).not.toContain('secret');
    expect(caught.rule).toBe('secret deny');
    await expect(ann.run(remove)).rejects.toThrow('the rule "secret deny"');
  });

  it('answers 401 where actorScope found no actor, and 500 where nothing looked for one', async () => {
    may('read').where(OWN).on('Order');
    const routes = { '/orders': () => orders(), '/login': () => orders({ actor: root }) };
    const send = await start(framework, [scoped()], routes);
    const { status, text } = await send('/orders', null);
    expect(status).toBe(401);
    // Outside production, Express sends the stack of every error.
    expect(text.includes('actor.run()')).toBe(framework.startsWith('Express'));
    expect((await send('/login', null)).status).toBe(200);
    expect((await send('/orders')).status).toBe(200);
    expect((await (await start(framework, [], routes))('/orders')).status).toBe(500);
  });
});
