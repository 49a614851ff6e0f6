/** Which of the application's hooks and validators each kind of write runs. */
import type { WriteAction } from '../../core/policy/rule.js';
import { hasAnyHook, type ModelClass, type Options } from '../internals/index.js';
import { timestampsOf } from '../internals/private-members.js';

export type Kind = WriteAction | 'upsert';

const VALIDATION_HOOKS = ['beforeValidate', 'afterValidate', 'validationFailed'];
const hooksAround = (name: string): string[] => [`before${name}`, `after${name}`];

/** The hooks that are given one row. */
const ROW_HOOKS: Record<Kind, readonly string[]> = {
  create: [...VALIDATION_HOOKS, ...hooksAround('Create')],
  update: [...VALIDATION_HOOKS, ...hooksAround('Update')],
  upsert: [...VALIDATION_HOOKS, ...hooksAround('Upsert')],
  delete: hooksAround('Destroy'),
  restore: hooksAround('Restore'),
};

const BULK_HOOKS: Record<Kind, readonly string[]> = {
  create: hooksAround('BulkCreate'),
  update: hooksAround('BulkUpdate'),
  upsert: [],
  delete: hooksAround('BulkDestroy'),
  restore: hooksAround('BulkRestore'),
};

/** Whether a write may run a hook. A scope or an override can ask for `individualHooks` unseen, so those always count. */
export function runsHooks(model: ModelClass, kind: Kind, { hooks, individualHooks }: Options, isBulk = false): boolean {
  if (hooks === false && !individualHooks) return false;
  return hasAnyHook(model, ROW_HOOKS[kind]) || (isBulk && hasAnyHook(model, BULK_HOOKS[kind]));
}

export const isAfterWrite = (type: string): boolean =>
  /^after(Bulk)?(Create|Update|Upsert|Destroy|Restore)$/.test(type);

/** A built-in validator looks only at its own value. */
export function hasValidatorFunctions({ options, rawAttributes }: ModelClass): boolean {
  const validators = [options.validate, ...Object.values(rawAttributes).map(({ validate }) => validate)];
  return validators.some((set) => set && Object.values(set).some((validator) => typeof validator === 'function'));
}

/** Whether code of the application's will look at an instance during this write of it. */
export function isLookedAt(model: ModelClass, kind: Kind, options: Options): boolean {
  if (runsHooks(model, kind, options)) return true;
  const saves = kind === 'update' || (timestampsOf(model).deletedAt !== undefined && !options.force);
  return saves && options.validate !== false && hasValidatorFunctions(model);
}
