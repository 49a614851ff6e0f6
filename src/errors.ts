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

/** A wrong policy or a wrong call, and the base of every error that this library throws. */
export class AccessControlError extends Error {
  /** The name of the error's class. */
  override name = 'AccessControlError';
  /** Why the call failed. Test this, not the message. */
  readonly code: ErrorCode;

  constructor(message = '', code: ErrorCode = 'INVALID_CALL') {
    super(message);
    this.code = code;
  }
}

/** The HTTP request that is being served, if any. The scope knows, and is a layer above this file. */
let servedRequest = (): { readonly isAnonymous?: boolean } | undefined => undefined;

export function followRequests(current: typeof servedRequest): void {
  servedRequest = current;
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
  readonly #mayReachClient: boolean;

  constructor(reason: string, { action, resource, fields = [], rule, rules = rule ? [rule] : [] }: Refusal) {
    // Fastify sends an error's message to the client, and so does Express outside production.
    const mayReachClient = servedRequest() !== undefined;
    const told = mayReachClient ? reason.replaceAll(nameRules(rules), nameRules([])) : reason;
    const what = fields.length > 0 ? `${fields.map((field) => `"${field}"`).join(', ')} of ${resource}` : resource;
    super(`Cannot ${action} ${what}: ${told}`, 'FORBIDDEN');
    this.action = action;
    this.resource = resource;
    this.fields = fields;
    this.rule = rule;
    this.#mayReachClient = mayReachClient;
    answerWith(this, 403, 'Forbidden');
  }

  /** While an HTTP request is served, it leaves out the rule, so that `res.json(error)` is safe. */
  toJSON(): object {
    return this.#mayReachClient ? { ...this, rule: undefined } : { ...this };
  }
}

/** A guarded model was used and nobody said by whom. */
export class MissingActorError extends AccessControlError {
  /** The name of the error's class. */
  override name = 'MissingActorError';
  /** 401 in a request for which `actorScope` found no actor. Anywhere else, the fault is the server's. */
  declare status?: number;
  readonly #advice: string;

  constructor(
    resource: string,
    message = `${resource} is guarded and this call has no actor. Pass { actor }, wrap the call in actor.run(), ` +
      'or use new Omnipotent() for system work.',
  ) {
    super(message, 'MISSING_ACTOR');
    this.#advice = message;
    if (!servedRequest()?.isAnonymous) return;
    answerWith(this, 401, 'Unauthorized');
    // Fastify sends the message to the client. The stack, which is what gets logged, keeps the advice.
    Object.assign(this, { stack: this.stack, message: 'Sign in first.' });
  }

  /**
   * The message for the developer, also where the client gets another.
   * @internal
   */
  get advice(): string {
    return this.#advice;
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

/** Says where a policy error arose. Other errors, and refusals, come back as they are. */
export function located(error: unknown, place: string): unknown {
  if (error instanceof AccessControlError && error.constructor === AccessControlError) {
    return new AccessControlError(`${place}: ${error.message}`, error.code);
  }
  return error;
}
