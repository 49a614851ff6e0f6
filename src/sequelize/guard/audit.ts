import process from 'node:process';
import { EmptyResultError } from 'sequelize';
import { SYSTEM, type Actor } from '../../runtime/actor.js';
import { within } from '../../runtime/scope.js';
import { AccessControlError, ForbiddenError } from '../../core/errors.js';
import { rolesIn } from '../../core/policy/roles.js';
import type { Database } from '../internals/index.js';
import { namespaceOf } from '../internals/private-members.js';
import { promised } from '../../core/support.js';

/** What became of one call on a guarded model. */
export interface DecisionEvent {
  /** Whether the call was allowed. One that the policy narrowed to no rows counts as allowed. */
  readonly allowed: boolean;
  /** `read`, `create`, `update`, `upsert`, `delete` or `restore`. For a refusal, the step that was refused. */
  readonly action: string;
  /** The model's name. */
  readonly resource: string;
  /** Undefined for a call that had none. */
  readonly actor: Actor | undefined;
  /** The actor's roles. */
  readonly roles: readonly string[];
  /** The actor's own context object, not a copy. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the application decides what it passes
  readonly context: any;
  /** For a refusal: the label of the rule that decided, where one did, and the refused fields. */
  readonly rule: string | undefined;
  /** The refused fields, if there are any. */
  readonly fields: readonly string[];
  /** What a refused call threw. */
  readonly error: AccessControlError | undefined;
}

export type Listener = (event: DecisionEvent) => unknown;

/** Calls a listener of the application's, without waiting for it. A fault in it becomes a warning. */
export function tellListener(name: string, database: Database, listen: () => unknown): void {
  // As Omnipotent, whose calls are not reported, so that the listener can store the event without hearing of that too.
  const call = (): void =>
    void within({ actor: SYSTEM }, () => promised(() => Promise.resolve(listen()))).catch((fault: unknown) =>
      process.emitWarning(`${name} failed: ${String(fault)}`, 'AccessControlWarning'),
    );
  // Nobody waits for the listener, so the caller's transaction may be over before it writes.
  const namespace = namespaceOf(database);
  if (!namespace) return call();
  namespace.run(() => {
    namespace.set('transaction', null);
    call();
  });
}

/** Runs a call, and tells the listener how it ended. A fault of the listener must not change that. */
export async function audited<T>(
  listener: Listener,
  database: Database,
  { actor, ...asked }: Pick<DecisionEvent, 'action' | 'resource' | 'actor'>,
  work: () => Promise<T>,
): Promise<T> {
  const { roles, context } = actor?.subject ?? {};
  const tell = (error?: AccessControlError): void => {
    const refusal = error instanceof ForbiddenError ? error : undefined;
    const { action, resource } = refusal ?? asked;
    const event = {
      allowed: !error,
      action,
      resource,
      actor,
      roles: rolesIn(roles),
      context,
      rule: refusal?.rule,
      fields: refusal?.fields ?? [],
      error,
    };
    tellListener('onDecision', database, () => listener(event));
  };
  let result: T;
  try {
    result = await work();
  } catch (error) {
    if (error instanceof AccessControlError) tell(error);
    else if (error instanceof EmptyResultError) tell();
    throw error;
  }
  tell();
  return result;
}
