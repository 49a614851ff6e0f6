/** Tells errors whether they may reach an HTTP client. */
import { subscribe } from 'node:diagnostics_channel';
import type { ServerResponse } from 'node:http';
import process from 'node:process';
import { Cache } from '../core/cache.js';
import { concealErrorsIn } from '../core/errors.js';

interface Request {
  readonly isAnonymous?: boolean;
}

const SOME_REQUEST: Request = {};

/**
 * A program that only asks for permissions has no scopes, and a pool's callback loses its request's. So without a scope,
 * any open request counts as the one that is being served.
 */
let openRequests = 0;

function countRequest(message: unknown): void {
  openRequests++;
  (message as { response: ServerResponse }).response.once('close', () => openRequests--);
}

const warnings = new Cache<true>();

/**
 * Express 4 and Koa log an error's stack and not its cause. So once something reads the stack, the full message becomes
 * a warning of the process, one time for each distinct message.
 */
function warnWhenLogged(error: Error, message: string): void {
  let { stack } = error;
  Object.defineProperty(error, 'stack', {
    configurable: true,
    get() {
      if (warnings.get(message)) return stack;
      warnings.set(message, true);
      process.emitWarning(message, 'AccessControlWarning');
      return stack;
    },
    set(text: string | undefined) {
      stack = text;
    },
  });
}

/** From now on, errors conceal their messages while a request is served. */
export function followRequests(requestOfScope: () => Request | undefined): void {
  subscribe('http.server.request.start', countRequest);
  const servedRequest = (): Request | undefined => requestOfScope() ?? (openRequests > 0 ? SOME_REQUEST : undefined);
  concealErrorsIn({ servedRequest, warnWhenLogged });
}
