/** Tells errors whether they may reach an HTTP client. */
import { subscribe } from 'node:diagnostics_channel';
import type { ServerResponse } from 'node:http';
import process from 'node:process';
import { concealErrorsIn } from '../core/errors.js';

interface Request {
  readonly isAnonymous?: boolean;
}

const SOME_REQUEST: Request = {};

let requestOfScope = (): Request | undefined => undefined;

/**
 * A program that only asks for permissions has no scopes, and a pool's callback loses its request's. So without a scope,
 * any open request counts as the one that is being served.
 */
let openRequests = 0;

function countRequest(message: unknown): void {
  openRequests++;
  (message as { response: ServerResponse }).response.once('close', () => openRequests--);
}

subscribe('http.server.request.start', countRequest);

/** From now on, each request that comes in has a scope. The scopes are a layer above this file. */
export function followRequests(current: typeof requestOfScope): void {
  requestOfScope = current;
}

/** The HTTP request that is being served, if any. */
const servedRequest = (): Request | undefined => requestOfScope() ?? (openRequests > 0 ? SOME_REQUEST : undefined);

const MOST_WARNINGS = 1000;
const warnings = new Set<string>();

/**
 * Express 4 and Koa log an error's stack and not its cause. So once something reads the stack, the full message becomes
 * a warning of the process, one time for each distinct message.
 */
function warnWhenLogged(error: Error, message: string): void {
  let { stack } = error;
  Object.defineProperty(error, 'stack', {
    configurable: true,
    get() {
      if (warnings.size >= MOST_WARNINGS) warnings.clear();
      if (!warnings.has(message)) process.emitWarning(message, 'AccessControlWarning');
      warnings.add(message);
      return stack;
    },
    set(text: string | undefined) {
      stack = text;
    },
  });
}

concealErrorsIn({ servedRequest, warnWhenLogged });
