import { checkNotLate, runExpiring } from '../runtime/request.js';
import { currentScope, type Actor } from '../runtime/scope.js';
import type { Installation } from '../sequelize/guard/installation.js';
import { allOrNothing } from '../sequelize/transactions/unit-of-work.js';
import type { Transaction } from '../sequelize/internals/index.js';
import { isArray, isPlainObject } from '../core/support.js';
import { describe, index } from './actions/describe.js';
import type { Action, ApiRequest, ApiConfig } from './actions/request.js';
import { createRelated, link, setLinks, unlink, unlinkAll, updateRelated } from './actions/links.js';
import { count, get, list, listAcross } from './actions/reads.js';
import { create, destroy, destroyAll, update } from './actions/writes.js';
import { toActor } from './actors.js';
import { isForm, readBody, type BodySource } from './body.js';
import { HttpError, notFound, unauthenticated, type AnswerHeaders } from './errors.js';
import { asUnauthenticated, failureOf, type ErrorContext } from './failure.js';
import { fieldsHeader, sendableHeaders, type Headers } from './headers.js';
import { openapi } from './openapi/document.js';
import { pagingOf } from './options.js';
import { parseParameters, percentDecoded } from './query/query-string.js';
import { Resources } from './resources.js';
import { limitRows } from './row-limit.js';
import { Router, type Match, type Route } from './router.js';
import type { RouteName } from './routes.js';
import { RequestAccess } from './exposed-model.js';
import type { Call, RestApiOptions } from './types.js';
import { lend } from '../sequelize/transactions/owners.js';

const ACTIONS: Record<RouteName, Action> = {
  ...{ index, openapi, describe },
  ...{ list, count, get, create, update, destroy, destroyAll },
  ...{ scope: list, destroyScope: destroyAll, listAcross },
  ...{ listRelated: list, scopeRelated: list, countRelated: count, getRelated: get, createRelated, updateRelated },
  ...{ link, setLinks, unlink, unlinkAll },
};

/** A request in the terms that all frameworks share. */
export interface Incoming {
  /** What the application's functions are given. */
  readonly request: unknown;
  readonly match: Match;
  readonly base: string;
  readonly search: string;
  readonly headers: Headers;
  readonly body: BodySource;
}

export interface Answer {
  readonly status: number;
  readonly headers: AnswerHeaders;
  readonly body: string;
}

const JSON_TYPE = 'application/json; charset=utf-8';

export const errorAnswer = (error: HttpError, headers: Record<string, string> = {}): Answer => ({
  status: error.status,
  headers: { ...headers, ...sendableHeaders(error.headers), 'content-type': JSON_TYPE },
  body: JSON.stringify(error),
});

function paramsOf({ segments }: Route, parts: readonly string[]): Call['params'] {
  const params: Record<string, string> = {};
  for (const [at, { parameter }] of segments.entries())
    if (parameter) params[parameter] = percentDecoded(parts[at]!, parameter);
  return params;
}

const lendToApplication = <T>(work: () => T): T => lend(currentScope(), work, { isAware: true });

/** The API without a framework. */
export class Service implements ApiConfig {
  readonly resources: Resources;
  readonly router: Router;
  readonly paging: ApiConfig['paging'];
  readonly envelope: boolean;
  readonly bodyLimit: number;

  constructor(
    private readonly installation: Installation,
    private readonly options: RestApiOptions,
  ) {
    const { prefix = '/api', snakeCase = false, scopePrefix = 's' } = options;
    this.resources = new Resources(installation, options);
    this.router = new Router(this.resources, { prefix, snakeCase, scopePrefix });
    this.paging = pagingOf(options);
    limitRows(installation.database);
    this.envelope = options.envelope ?? true;
    this.bodyLimit = options.bodyLimit ?? 2 ** 20;
  }

  /** Never rejects. */
  async answer(incoming: Incoming): Promise<Answer> {
    const errorContext: ErrorContext = { writes: false, known: new Map() };
    const headers: Record<string, string> = {};
    try {
      return await this.#serve(incoming, errorContext, headers);
    } catch (error) {
      const { answer, logged } = failureOf(error, errorContext);
      if (logged) this.#report(logged.error, incoming.request);
      const allowing = headers['allowing-fields'];
      const helps = answer.parameter === 'fields' && allowing !== undefined;
      return errorAnswer(answer, helps ? { 'allowing-fields': allowing } : {});
    }
  }

  #report(error: unknown, request: unknown): void {
    // Whatever becomes of the application's logger, the client is answered.
    const { onError = (one) => console.error(one) } = this.options;
    new Promise((resolve) => resolve(onError(error, request))).catch((failure: unknown) => console.error(failure));
  }

  async #identify(request: unknown): Promise<unknown> {
    if (!this.options.actor) {
      // A middleware that goes on from a shared callback brings the scope of an earlier request.
      checkNotLate('the REST API');
      return currentScope().actor;
    }
    try {
      return await this.options.actor(request);
    } catch (error) {
      const refusal = asUnauthenticated(error);
      if (refusal) throw refusal;
      // As `req.user.role` does for a visitor. It may be a slip all the same, so the application hears of it.
      if (!(error instanceof TypeError && /^Cannot (read|destructure) propert/.test(error.message))) throw error;
      this.#report(error, request);
      return undefined;
    }
  }

  async #serve(incoming: Incoming, errorContext: ErrorContext, headers: Record<string, string>): Promise<Answer> {
    const { installation } = this;
    const { request, match } = incoming;
    const actor = await toActor(await this.#identify(request), installation);
    if (!actor) throw unauthenticated();
    installation.validate();
    const access = new RequestAccess(actor, this.resources);
    const { route } = match;
    if (!route) throw await this.#misdirected(match, access);
    errorContext.writes = route.method !== 'GET' && route.method !== 'HEAD';
    const params = paramsOf(route, match.parts);
    const query = parseParameters(incoming.search);
    // Read before the transaction begins, or a slow client would hold a connection and its locks.
    const body = errorContext.writes ? await readBody(incoming.body, incoming.headers, this.bodyLimit) : undefined;

    const run = async (transaction?: Transaction): Promise<Answer> => {
      const { name, schema, relation } = route;
      const parts = { request, actor, route: name, model: schema?.model, association: relation?.name, transaction };
      const call = { ...parts, params, query, body } as unknown as Call;
      const prepare = schema && this.resources.prepare(schema);
      const apiRequest: ApiRequest = {
        api: this,
        route,
        call,
        access,
        errorContext,
        headers,
        prepared: (prepare && (await lendToApplication(() => prepare(call)))) ?? {},
        options: { strict: false, rejectOnEmpty: false, ...(transaction && { transaction }) },
        base: incoming.base,
        fieldsHeader: fieldsHeader(incoming.headers),
        textual: isForm(incoming.headers),
      };
      const builtIn = (): Promise<unknown> => ACTIONS[name](apiRequest);
      // A handler may catch the failure of the built-in one, and must not commit half of it then.
      const next = transaction ? () => allOrNothing(installation.database, { transaction }, builtIn) : builtIn;
      const { handler } = route;
      const result = await (handler && schema ? lendToApplication(() => handler(call, next)) : builtIn());
      return this.#success(route, result, headers);
    };
    const work = (): Promise<Answer> => (errorContext.writes ? allOrNothing(installation.database, {}, run) : run());
    return actor.run(this.#expires(actor) ? () => runExpiring(actor, work) : work);
  }

  #expires(actor: Actor): boolean {
    const { request } = currentScope();
    return this.options.expire ?? (request?.actor !== actor || request.hasEnded !== undefined);
  }

  /** A 405 would tell of an association that the actor cannot see, so it is only for paths that they can. */
  async #misdirected({ others }: Match, access: RequestAccess): Promise<HttpError> {
    const [first] = others;
    const isSeen = (): boolean => {
      const root = first?.schema && access.exposed(first.schema.model);
      return root ? root.readable && (!first.relation || root.below(first.relation).readable) : first !== undefined;
    };
    if (!(await access.settle(isSeen))) return notFound();
    const methods = new Set(others.flatMap(({ method }) => (method === 'GET' ? ['GET', 'HEAD'] : [method])));
    const allow = [...methods].join(', ');
    return new HttpError(405, 'METHOD_NOT_ALLOWED', `This path takes ${allow}.`, { headers: { allow } });
  }

  /** Runs in the actor's scope and in the transaction, so instances are redacted, and a failure here undoes the write. */
  #success({ name, gives, method }: Route, result: unknown, headers: Record<string, string>): Answer {
    let parts: { data: unknown; count?: unknown } = { data: result ?? null };
    if (gives === 'list') {
      const { rows, count: total } = isPlainObject(result) ? result : { rows: result, count: undefined };
      if (!isArray(rows)) throw new TypeError(`The handler of "${name}" must return an array or { rows, count }.`);
      parts = { data: rows, count: total ?? rows.length };
      headers['x-total-count'] = String(parts.count);
    }
    const body = JSON.stringify(this.envelope && name !== 'openapi' ? { status: 'success', ...parts } : parts.data);
    return { status: method === 'POST' ? 201 : 200, headers: { ...headers, 'content-type': JSON_TYPE }, body };
  }
}
