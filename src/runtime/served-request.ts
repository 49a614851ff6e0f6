/** Tells errors whether they may reach an HTTP client. */
import { subscribe } from 'node:diagnostics_channel';
import type { ServerResponse } from 'node:http';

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
export const servedRequest = (): Request | undefined =>
  requestOfScope() ?? (openRequests > 0 ? SOME_REQUEST : undefined);
