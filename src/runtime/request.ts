import { MissingActorError } from '../core/errors.js';
import { currentScope, within, type Actor, type ServedRequest } from './scope.js';

/** What is needed of Node's response, in HTTP/1 or HTTP/2. */
export interface RawResponse {
  readonly writableEnded: boolean;
  readonly headersSent: boolean;
  readonly destroyed?: boolean;
  once(event: 'close', listener: () => void): unknown;
}

/**
 * The scope of one HTTP request, which is also its `request`. A client that hangs up does not end it: the handler goes
 * on, and must not fail halfway through its writes.
 *
 * @example within(new RequestScope(response, expires).resolved(actor), next)
 */
export class RequestScope implements ServedRequest {
  readonly request = this;
  actor: Actor | undefined;
  isAnonymous = false;
  /** Whether the request is over. Undefined where the actor does not expire. */
  readonly hasEnded: (() => boolean) | undefined;
  readonly #response: RawResponse;
  #runningSteps = 0;
  #isHandled = false;
  #hasHungUp: boolean;

  constructor(response: RawResponse, expires: boolean) {
    this.#response = response;
    this.#hasHungUp = response.destroyed === true;
    if (!expires) return;
    this.hasEnded = () => (this.#hasHungUp ? this.#hasHandlerFinished() : response.writableEnded);
    response.once('close', () => {
      this.#hasHungUp = !response.writableEnded;
    });
  }

  resolved(actor: Actor | undefined): this {
    this.actor = actor;
    this.isAnonymous = actor === undefined;
    return this;
  }

  /** Runs a handler. If the client hangs up, the actor lasts at least until the handler's promise has settled. */
  holding<T>(step: () => T): T {
    const release = (): void => {
      this.#runningSteps--;
    };
    let result: T | undefined;
    this.#runningSteps++;
    try {
      result = step();
      return result instanceof Promise ? (result.finally(release) as T) : result;
    } finally {
      if (!(result instanceof Promise)) release();
    }
  }

  /** Like `holding`, for a framework whose step surrounds all of the application's work on the request. */
  handling<T>(step: () => T): T {
    this.#isHandled = true;
    return this.holding(step);
  }

  /** A handler that works through callbacks returns early, and has finished only once it has answered. */
  #hasHandlerFinished(): boolean {
    const { writableEnded, headersSent } = this.#response;
    return this.#runningSteps === 0 && (this.#isHandled || writableEnded || headersSent);
  }
}

/** Throws if the scope's actor is that of a request which is over. */
export function checkNotLate(resource: string): void {
  const { request, actor } = currentScope();
  if (!actor || request?.actor !== actor || !request.hasEnded?.()) return;
  throw new MissingActorError(
    resource,
    `This call on ${resource} began after the response to its request had ended, so it may be the work of another ` +
      'request. Give its callback the right actor with actor.bind(fn), or pass { actor }.',
  );
}

/** Whether a call that begins here could outlast the request that its scope's actor belongs to. */
export function mayOutlastRequest(): boolean {
  const { request, actor, call } = currentScope();
  return request?.hasEnded !== undefined && request.actor === actor && actor !== undefined && call === undefined;
}

/** Runs work as the actor of a request that is over once the work has finished, and `isOver` agrees. */
export async function runExpiring<T>(actor: Actor, work: () => Promise<T>, isOver = (): boolean => true): Promise<T> {
  let isRunning = true;
  const hasEnded = (): boolean => !isRunning && isOver();
  try {
    return await within({ ...currentScope(), actor, request: { actor, hasEnded } }, work);
  } finally {
    isRunning = false;
  }
}

/** A call that has begun may finish, with its hooks. What it leaves running, such as a timer, is late like any other. */
export function holdingRequest<T>(work: () => Promise<T>): Promise<T> {
  const { actor, request } = currentScope();
  return runExpiring(actor!, work, request!.hasEnded);
}
