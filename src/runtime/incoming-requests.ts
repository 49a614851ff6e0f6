import { Server as HttpServer } from 'node:http';
import { Server as HttpsServer } from 'node:https';
import { Server } from 'node:net';

type Emit = (this: object, event: unknown, ...args: unknown[]) => boolean;

/** The events by which a client's work enters a server. Its own, such as `listening`, keep their scope. */
const INCOMING = new Set<unknown>([
  ...['connection', 'secureConnection', 'session', 'stream'],
  ...['request', 'checkContinue', 'checkExpectation', 'upgrade', 'connect'],
]);

/** Of Node's servers, only those for HTTP have this method. The classes for HTTP/2 are not exported. */
const servesHttp = (server: object): boolean => 'setTimeout' in server;

/**
 * Node runs a server's events in the asynchronous context in which it began to listen. This makes every HTTP server
 * emit those of its clients through `leaveScope`.
 */
export function isolateIncomingRequests(leaveScope: (emit: () => boolean) => boolean): void {
  // A tracing library may have given the subclasses an `emit` of their own, which goes past that of their base class.
  const subclasses = [HttpServer, HttpsServer].filter(({ prototype }) => Object.hasOwn(prototype, 'emit'));
  for (const { prototype } of [Server, ...subclasses]) {
    const own = Object.getOwnPropertyDescriptor(prototype, 'emit')?.value as Emit | undefined;
    const base = Object.getPrototypeOf(prototype) as { emit: Emit };
    const emit: Emit = function (...args) {
      const original = own ?? base.emit;
      if (!INCOMING.has(args[0]) || !servesHttp(this)) return original.apply(this, args);
      return leaveScope(() => original.apply(this, args));
    };
    Object.defineProperty(prototype, 'emit', { value: emit, writable: true, configurable: true });
  }
}
