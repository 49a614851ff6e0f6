/** Why a call failed. The codes are stable; the messages are not. */
export type ErrorCode =
  | 'INVALID_RULE'
  | 'INVALID_GRANTS'
  | 'UNCOMMITTED_RULE'
  | 'ROLE_NOT_FOUND'
  | 'INVALID_CALL'
  | 'CONDITION_RESULT'
  | 'MISSING_DATA'
  | 'RAW_SQL'
  | 'UNTRUSTED_HOOK'
  | 'UNSUPPORTED'
  | 'LIMIT_EXCEEDED'
  | 'FORBIDDEN'
  | 'MISSING_ACTOR';

/** What a client is told in place of a message that speaks of the policy's rules and roles. */
const FOR_CLIENTS: Partial<Record<ErrorCode, string>> = {
  INVALID_RULE: 'A rule of the access policy is not valid.',
  INVALID_GRANTS: 'The stored access policy is not valid.',
  UNCOMMITTED_RULE: 'A rule of the access policy was never committed.',
  CONDITION_RESULT: 'A function of the access policy returned the wrong kind of value.',
  ROLE_NOT_FOUND: 'Role not found.',
};

/** What errors need to know of the HTTP server that they may be thrown in. */
interface Server {
  /** The request that is being served, if any. */
  servedRequest(): { readonly isAnonymous?: boolean } | undefined;
  /** Sees to it that the full message is logged along with an error that conceals it. */
  warnWhenLogged(error: Error, message: string): void;
}

/** Errors are made where no policy is at hand, so the main entry sets this once for the process. */
let server: Server | undefined;

export function concealErrorsIn(given: Server): void {
  server = given;
}

/** A wrong policy or a wrong call, and the base of every error that this library throws. */
export class AccessControlError extends Error {
  /** The name of the error's class. */
  override name = 'AccessControlError';
  /** Why the call failed. Test this, not the message. */
  readonly code: ErrorCode;
  /** For a mistake in a boundary, the number of its row, counted from 1. */
  declare readonly row?: number;
  readonly #advice: string;
  readonly #forClients: string;

  /**
   * Frameworks send an error's message and stack to the client. So while an HTTP request is served, the message is
   * `forClients`, which names no rule and no other role, and the error's `cause` has the full one.
   */
  constructor(message = '', code: ErrorCode = 'INVALID_CALL', forClients = FOR_CLIENTS[code] ?? message) {
    const conceals = forClients !== message && server?.servedRequest() !== undefined;
    super(conceals ? forClients : message, conceals ? { cause: new Error(message) } : undefined);
    this.code = code;
    this.#advice = message;
    this.#forClients = forClients;
    if (conceals && code !== 'FORBIDDEN') server?.warnWhenLogged(this, message);
  }

  /**
   * The message for the developer, also where the client gets another.
   * @internal
   */
  get advice(): string {
    return this.#advice;
  }

  /** @internal */
  at(heading: string, isPublic: boolean): AccessControlError {
    const forClients = isPublic ? `${heading}: ${this.#forClients}` : this.#forClients;
    return new AccessControlError(`${heading}: ${this.#advice}`, this.code, forClients);
  }
}

/** Gives an error what Express, Koa, Fastify and hapi each take an HTTP status from. They may assign to these. */
function answerWith(error: AccessControlError, status: number, title: string): void {
  const output = { statusCode: status, headers: {}, payload: { statusCode: status, error: title, message: title } };
  for (const [name, value] of Object.entries({ status, statusCode: status, isBoom: true, output }))
    Object.defineProperty(error, name, { value, writable: true, configurable: true });
}

/** How a refusal names the rules that decided it. */
export const nameRules = (labels: readonly string[]): string =>
  labels.length === 0 ? 'the policy' : `the ${labels.length === 1 ? 'rule' : 'rules'} "${labels.join('", "')}"`;

interface Refusal {
  /** The action that was refused. */
  readonly action: string;
  /** The name of the model or other resource. */
  readonly resource: string;
  /** The refused fields. */
  readonly fields?: readonly string[];
  /** The label of the rule that decided. */
  readonly rule?: string | undefined;
  /** The labels that the reason names, where they are several. */
  readonly rules?: readonly string[];
}

/** The policy does not allow what the actor asked for. */
export class ForbiddenError extends AccessControlError {
  /** The name of the error's class. */
  override name = 'ForbiddenError';
  /** The action that was refused. */
  readonly action: string;
  /** The name of the model or other resource. */
  readonly resource: string;
  /** The refused fields; empty when the row or the action is refused as a whole. */
  readonly fields: readonly string[];
  /** The label of the rule that decided, where one did. */
  readonly rule: string | undefined;
  /** The HTTP status that frameworks answer it with. */
  declare status: number;
  /** True where `message` is a rule's `.message()`, and so meant for the end user. `cause` then has the developer's. */
  declare readonly expose?: true;

  constructor(reason: string, { action, resource, fields = [], rule, rules = rule ? [rule] : [] }: Refusal) {
    const what = fields.length > 0 ? `${fields.map((field) => `"${field}"`).join(', ')} of ${resource}` : resource;
    const withoutRules = reason.replaceAll(nameRules(rules), nameRules([]));
    super(`Cannot ${action} ${what}: ${reason}`, 'FORBIDDEN', `Cannot ${action} ${what}: ${withoutRules}`);
    this.action = action;
    this.resource = resource;
    this.fields = fields;
    this.rule = rule;
    if (server?.servedRequest()) Object.defineProperty(this, 'rule', { enumerable: false });
    answerWith(this, 403, 'Forbidden');
  }

  /** While an HTTP request is served, it leaves out the rule, so that `res.json(error)` is safe. */
  toJSON(): object {
    return { ...this };
  }
}

/** A guarded model was used and nobody said by whom. */
export class MissingActorError extends AccessControlError {
  /** The name of the error's class. */
  override name = 'MissingActorError';
  /** 401 in a request for which `actorScope` found no actor. Anywhere else, the fault is the server's. */
  declare status?: number;

  constructor(
    resource: string,
    message = `${resource} is guarded and this call has no actor. Pass { actor }, wrap the call in actor.run(), ` +
      'or use new Omnipotent() for system work.',
  ) {
    super(message, 'MISSING_ACTOR');
    if (!server?.servedRequest()?.isAnonymous) return;
    answerWith(this, 401, 'Unauthorized');
    // Fastify sends the message to the client. The stack, which is what gets logged, keeps the advice.
    Object.assign(this, { stack: this.stack, message: 'Sign in first.' });
  }
}

/** A connection's settings keep the policy from being enforced. No change to the call would help. */
export class UnsafeSettingError extends AccessControlError {
  constructor(problems: readonly string[]) {
    super(
      `The policy cannot be enforced on this connection: ${problems.join('; ')}. Change that setting.`,
      'UNSUPPORTED',
    );
  }
}

export const invalidRule = (message: string): AccessControlError => new AccessControlError(message, 'INVALID_RULE');

export const unsupported = (message: string): AccessControlError => new AccessControlError(message, 'UNSUPPORTED');

export function missingData(resource: string, name: string): AccessControlError {
  return new AccessControlError(
    `The rules for ${resource} need "${name}", which this row lacks or holds only in part. Load it, a soft-deleted row with paranoid: false, or use verify().`,
    'MISSING_DATA',
  );
}

/**
 * Says where a policy error arose, to a client too only if the heading `isPublic`. Other errors, and refusals, come back
 * as they are.
 */
export function located(error: unknown, heading: string, isPublic = false): unknown {
  const isPolicyError = error instanceof AccessControlError && error.constructor === AccessControlError;
  return isPolicyError ? error.at(heading, isPublic) : error;
}
