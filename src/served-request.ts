/** Tells errors whether they may reach an HTTP client. */
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { ServerResponse } from 'node:http';

interface Request {
  readonly isAnonymous?: boolean;
}

const REQUEST_START = 'http.server.request.start';
const SOME_REQUEST: Request = {};

let requestOfScope = (): Request | undefined => undefined;

/**
 * A program that only asks for permissions has no scopes, which would slow all its promises. There, any open request
 * counts as the one that is being served.
 */
let openRequests = 0;

function countRequest(message: unknown): void {
  openRequests++;
  (message as { response: ServerResponse }).response.once('close', () => openRequests--);
}

subscribe(REQUEST_START, countRequest);

/** From now on, each request that comes in has a scope. The scopes are a layer above this file. */
export function followRequests(current: typeof requestOfScope): void {
  unsubscribe(REQUEST_START, countRequest);
  requestOfScope = current;
}

/** The HTTP request that is being served, if any. */
export const servedRequest = (): Request | undefined =>
  requestOfScope() ?? (openRequests > 0 ? SOME_REQUEST : undefined);
