import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { describe, expect, it, onTestFinished } from 'vitest';
import { currentScope } from '../../src/runtime/scope.js';
import { actorScope } from '../../src/http/index.js';
import { AccessControl, Omnipotent } from '../../src/index.js';
import { ALL_VERSIONS, serve } from './support/servers.js';

const ac = new AccessControl([{ role: 'user', action: 'read', resource: '*' }]);
const ACTORS = { system: new Omnipotent(), user: ac.can('user'), caller: ac.can('user') };
const who = () => Object.keys(ACTORS).find((name) => ACTORS[name] === currentScope().actor) ?? 'nobody';

// A shared key spares these tests a certificate.
const psk = Buffer.from('a key for tests');
const TLS = { ciphers: 'PSK', maxVersion: 'TLSv1.2' } as const;
const SERVER_TLS = { ...TLS, pskCallback: () => psk };
const CLIENT_TLS = { ...TLS, pskCallback: () => ({ psk, identity: 'test' }), checkServerIdentity: () => undefined };

const text = async (stream) => Buffer.concat(await stream.toArray()).toString();

function answer(request, response) {
  const atStart = who();
  request.resume().on('end', () => {
    const seen = `${atStart} ${who()}`;
    ACTORS.user.run(() => response.end(seen));
  });
}

describe.each(['system', 'user'])('a server that %s has started', (starter) => {
  async function start(create) {
    const server = await ACTORS[starter].run(async () => {
      const created = create();
      const listener = await new Promise((resolve) => created.listen(0, '127.0.0.1', () => resolve(who())));
      expect(listener).toBe(starter);
      return created;
    });
    onTestFinished(() => void server.close());
    return { host: '127.0.0.1', port: server.address().port };
  }

  it.each([
    ['http', http, {}, {}],
    ['https', https, SERVER_TLS, CLIENT_TLS],
  ])(
    'serves %s requests on one connection without an actor, and leaves the client its own',
    async (_, kind, own, client) => {
      const address = await start(() => kind.createServer(own, answer));
      const agent = new kind.Agent({ keepAlive: true, maxSockets: 1, ...client });
      onTestFinished(() => agent.destroy());
      const send = () =>
        new Promise((resolve, reject) => {
          const respond = (response) => resolve(Promise.all([who(), text(response)]));
          kind
            .request({ ...address, agent, method: 'POST' }, respond)
            .on('error', reject)
            .end('body');
        });
      for (let turn = 0; turn < 2; turn++) expect(await ACTORS.caller.run(send)).toEqual(['caller', 'nobody nobody']);
    },
  );

  it.each([false, true])('serves HTTP/2 without an actor (TLS: %s)', async (secure) => {
    const address = await start(() =>
      secure ? http2.createSecureServer(SERVER_TLS, answer) : http2.createServer(answer),
    );
    const open = () => (secure ? connectTls({ ...address, ...CLIENT_TLS, ALPNProtocols: ['h2'] }) : connect(address));
    const session = http2.connect(`http://127.0.0.1:${address.port}`, { createConnection: open });
    onTestFinished(() => session.close());
    for (let turn = 0; turn < 2; turn++)
      expect(await text(session.request({ ':method': 'POST' }).end('body'))).toBe('nobody nobody');
  });

  it('serves an upgraded connection without an actor', async () => {
    const address = await start(() =>
      http.createServer().on('upgrade', (_, socket) => {
        socket.write(who());
        socket.once('data', () => socket.end(who()));
      }),
    );
    const socket = connect(address).setEncoding('utf8');
    onTestFinished(() => void socket.destroy());
    for (const message of ['GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: a\r\n\r\n', 'more']) {
      socket.write(message);
      expect(await once(socket, 'data')).toEqual(['nobody']);
    }
  });

  it.each(ALL_VERSIONS)('gives a request to %s only the actor of its middleware', async (framework) => {
    const scoping = actorScope((request) => ACTORS[request.headers['x-role']]);
    for (const use of [[], [scoping]]) {
      const routes = { '/who': () => [who()] };
      const { send, stop } = await ACTORS[starter].run(() => serve(framework, { use, routes, parser: true }));
      onTestFinished(stop);
      expect((await send('POST /who', {}, { role: 'caller' })).body).toEqual([use.length > 0 ? 'caller' : 'nobody']);
      expect((await send('POST /who', {}, { role: null })).body).toEqual(['nobody']);
    }
  });
});
