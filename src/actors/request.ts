import process from 'node:process';
import { MissingActorError } from '../errors.js';
import { currentScope, within, type Actor, type ServedRequest } from './scope.js';

/** What becomes of a call that takes its actor from a request whose response has ended. */
export type OnLateCall = (resource: string) => void;

const LATE_CALL =
  'began after the response to its request had ended, so it may be the work of another request. ' +
  'Give its callback the right actor with actor.bind(fn), or pass { actor }.';

/** With `true` a late call throws, with `false` it passes, and otherwise the first one prints a warning. */
export function lateCallHandler(expire: boolean | undefined): OnLateCall | undefined {
  if (expire === false) return undefined;
  let hasWarned = false;
  return (resource) => {
    if (expire) throw new MissingActorError(resource, `This call on ${resource} ${LATE_CALL}`);
    if (hasWarned) return;
    hasWarned = true;
    const remedy = 'Set the option "expire" to true to refuse such calls, or to false to allow them.';
    const warning = new Error(`A call on ${resource} ${LATE_CALL} ${remedy}`);
    process.emitWarning(Object.assign(warning, { name: 'AccessControlWarning' }));
  };
}

/** What is needed of Node's response, in HTTP/1 or HTTP/2. */
export interface RawResponse {
  readonly writableEnded: boolean;
  readonly headersSent: boolean;
  once(event: 'close', listener: () => void): unknown;
}

/**
 * The scope of one HTTP request, which is also its `request`. A client that hangs up does not end it: the handler goes
 * on, and must not fail halfway through its writes.
 *
 * @example within(new RequestScope(response, onLateCall).resolved(actor), next)
 */
export class RequestScope implements ServedRequest {
  readonly request = this;
  actor: Actor | undefined;
  isAnonymous = false;
  /** How many of the framework's steps are at work. Undefined where the framework does not tell. */
  #steps: number | undefined;
  readonly #response: RawResponse;
  #isClosed = false;

  constructor(
    response: RawResponse,
    readonly onLateCall: OnLateCall | undefined,
  ) {
    this.#response = response;
    if (!onLateCall) return;
    response.once('close', () => {
      this.#isClosed = true;
    });
  }

  resolved(actor: Actor | undefined): this {
    this.actor = actor;
    this.isAnonymous = actor === undefined;
    return this;
  }

  /** Runs a step of a framework that tells when the application's handler has finished. */
  async handling(step: () => unknown): Promise<unknown> {
    this.#steps = (this.#steps ?? 0) + 1;
    try {
      return await step();
    } finally {
      this.#steps--;
    }
  }

  hasEnded(): boolean {
    const { writableEnded, headersSent } = this.#response;
    if (!this.#isClosed) return writableEnded;
    return this.#steps === undefined ? writableEnded || headersSent : this.#steps === 0;
  }
}

/** Throws or warns if the scope's actor is that of a request which is over. */
export function checkNotLate(resource: string): void {
  const { request, actor } = currentScope();
  if (actor && request?.actor === actor && request.hasEnded?.()) request.onLateCall?.(resource);
}

/** Whether a call that begins here could outlast the request that its scope's actor belongs to. */
export function mayOutlastRequest(): boolean {
  const { request, actor, call } = currentScope();
  return request?.onLateCall !== undefined && request.actor === actor && actor !== undefined && call === undefined;
}

/** A call that has begun may finish, with its hooks. What it leaves running, such as a timer, is late like any other. */
export async function holdingRequest<T>(work: () => Promise<T>): Promise<T> {
  const scope = currentScope();
  const request = scope.request!;
  let isRunning = true;
  const hasEnded = (): boolean => !isRunning && request.hasEnded!();
  try {
    return await within(
      { ...scope, request: { actor: request.actor, onLateCall: request.onLateCall, hasEnded } },
      work,
    );
  } finally {
    isRunning = false;
  }
}
