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
  | 'UNSUPPORTED'
  | 'LIMIT_EXCEEDED'
  | 'FORBIDDEN'
  | 'MISSING_ACTOR';

/** A wrong policy or a wrong call, and the base of every error that this library throws. */
export class AccessControlError extends Error {
  override name = 'AccessControlError';
  readonly code: ErrorCode;

  constructor(message = '', code: ErrorCode = 'INVALID_CALL') {
    super(message);
    this.code = code;
  }
}

interface Refusal {
  readonly action: string;
  readonly resource: string;
  readonly fields?: readonly string[];
  readonly rule?: string | undefined;
}

/** The policy does not allow what the actor asked for. */
export class ForbiddenError extends AccessControlError {
  override name = 'ForbiddenError';
  readonly action: string;
  readonly resource: string;
  /** The refused fields; empty when the row or the action is refused as a whole. */
  readonly fields: readonly string[];
  /** The label of the rule that decided, where one did. */
  readonly rule: string | undefined;

  constructor(reason: string, { action, resource, fields = [], rule }: Refusal) {
    const what = fields.length > 0 ? `${fields.map((field) => `"${field}"`).join(', ')} of ${resource}` : resource;
    super(`Cannot ${action} ${what}: ${reason}`, 'FORBIDDEN');
    this.action = action;
    this.resource = resource;
    this.fields = fields;
    this.rule = rule;
  }
}

/** A guarded model was used and nobody said by whom. */
export class MissingActorError extends AccessControlError {
  override name = 'MissingActorError';

  constructor(resource: string) {
    super(
      `${resource} is guarded and this call has no actor. Pass { actor }, wrap the call in actor.run(), ` +
        'or use new Omnipotent() for system work.',
      'MISSING_ACTOR',
    );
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
