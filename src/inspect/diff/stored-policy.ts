import { createHash } from 'node:crypto';
import type { AnyFunction } from '../../core/conditions/context-condition.js';
import { AccessControlError } from '../../core/errors.js';
import { Functions } from '../../core/policy/functions.js';
import { Policy } from '../../core/policy/policy.js';
import { nowhere } from '../../core/policy/rule.js';
import { readPolicy } from '../../core/storage/policy-json.js';
import { remember } from '../../core/support.js';
import { SEQUELIZE_ADAPTER } from '../../sequelize/permissions/adapter.js';

const standIns = new Map<string, AnyFunction>();

/** One function for each source text, named after it. The text is never run. */
function standIn(code: string): AnyFunction {
  return remember(standIns, code, () => {
    const refuse = (): never => {
      throw new AccessControlError('A stored policy is compared without running its functions.');
    };
    return Object.defineProperty(refuse, 'name', {
      value: `code_${createHash('sha256').update(code).digest('hex').slice(0, 8)}`,
    });
  });
}

/** A stored policy names functions that only the application has. Here any name will do, since none is called. */
class AnyNames extends Functions {
  override condition(target: AnyFunction | string): AnyFunction {
    return typeof target === 'string' && target.startsWith('custom:') ? standIn(target) : super.condition(target);
  }

  override mask(target: AnyFunction | string): AnyFunction {
    return typeof target === 'string' && target !== '' ? standIn(target) : super.mask(target);
  }

  /** The functions whose source text role-acl stored beside the grants. */
  readonly stored = new Map<string, unknown>();

  override addCondition(name: string, fn: unknown): void {
    this.stored.set(name.replace(/^custom:/, ''), fn);
  }
}

export interface StoredPolicy {
  readonly policy: Policy;
  readonly functions: ReadonlyMap<string, unknown>;
}

/** Reads all that `AccessControl.fromJSON` does. */
export function readStored(bytes: Uint8Array, ignore: readonly string[] | undefined): StoredPolicy {
  const [policy, functions] = [new Policy(SEQUELIZE_ADAPTER), new AnyNames()];
  policy.functions = functions;
  policy.replace(readPolicy(bytes, { functions, ignore, supplied: [], revive: standIn, locate: nowhere }));
  return { policy, functions: functions.stored };
}
