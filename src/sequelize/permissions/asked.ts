/** What a caller asks about: an action, or one update of a row. */
import { AccessControlError } from '../../core/errors.js';
import { checkOptionNames } from '../../core/options.js';
import { describeType, isPlainObject, type Dictionary } from '../../core/support.js';
import { settersOf } from '../internals/private-members.js';
import type { ModelSchema } from '../models/model-schema.js';
import { hasExpression } from '../rewrite/expression-shapes.js';

export interface Asked {
  /** The key of the answer in `$can`. */
  readonly name: string;
  readonly action: string;
  readonly changes?: Dictionary | undefined;
}

export const isActionName = (name: string): boolean => /^[^\s,;*!\0][^,;*\0]*$/.test(name) && name === name.trim();

export const isUpdate = (action: string): boolean => action.toLowerCase() === 'update';

function checkChange(name: string, value: unknown, schema: ModelSchema): void {
  if (!schema.column(name) && !Object.hasOwn(settersOf(schema.model.prototype), name))
    throw new AccessControlError(`changes has "${name}", which is no attribute of ${schema.name}.`);
  if (hasExpression(value)) throw new AccessControlError(`changes has SQL for "${name}". Give it a plain value.`);
  if (typeof value === 'function' || typeof value === 'symbol')
    throw new AccessControlError(`changes has ${describeType(value)} for "${name}". Give it a plain value.`);
}

export function checkChanges(changes: unknown, action: string, schema: ModelSchema): asserts changes is Dictionary {
  if (!isUpdate(action)) {
    const advice = action.toLowerCase() === 'create' ? ' For a new row, build it and pass it to verify().' : '';
    throw new AccessControlError(`changes go with the action update, not with "${action}".${advice}`);
  }
  if (!isPlainObject(changes) || Object.getOwnPropertySymbols(changes).length > 0)
    throw new AccessControlError(`changes is an object of attributes and their values, not ${describeType(changes)}.`);
  for (const [name, value] of Object.entries(changes)) checkChange(name, value, schema);
}

/** Checks the value of the option `can`, or one item of `abilities`. */
export function askedIn(given: unknown, schema: ModelSchema, option: 'abilities' | 'can'): Asked {
  const asked = isPlainObject(given) ? given : { name: given, action: given };
  checkOptionNames(asked, ['name', 'action', 'changes'], `An object in ${option}`);
  const { action, changes, name = option === 'can' ? action : undefined } = asked;
  if (typeof action !== 'string')
    throw new AccessControlError(`${option} holds ${describeType(action)} in place of an action.`);
  if (!isActionName(action))
    throw new AccessControlError(`${option} holds "${action}". Name each action by itself, without * or !.`);
  if (typeof name !== 'string' || name === '')
    throw new AccessControlError(`An object in ${option} needs a name for its answer, not ${describeType(name)}.`);
  if (changes === undefined) return { name, action };
  checkChanges(changes, action, schema);
  return { name, action, changes };
}
