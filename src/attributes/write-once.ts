import { ValidationError, ValidationErrorItem } from 'sequelize';
import { currentScope } from '../access/scope.js';
import { isComputed } from '../access/table.js';
import { isSameValue } from '../conditions/values.js';
import type { Instance } from '../sequelize/internals.js';
import type { ModelColumn } from '../sequelize/model-schema.js';
import type { RowWrite } from './row-write.js';
import type { Lock, Rules } from './rules.js';

/** A guarded write, which knows what its actor may read. */
export interface Discreet {
  withholds?(column: ModelColumn): boolean;
}

const REASONS: Record<Lock | 'generated', string> = {
  readOnly: 'can be set only when the row is created',
  noUpdate: 'cannot be changed once it has a value',
  generated: 'is computed by the database',
};

type Breach = readonly [column: ModelColumn, reason: keyof typeof REASONS, value: unknown];

export function breach(model: string, found: readonly Breach[], instance?: Instance): Error {
  const items = found.map(
    ([{ name }, reason, value]) =>
      new ValidationErrorItem(
        `${model}.${name} ${REASONS[reason]}`,
        'validation error',
        name,
        (isComputed(value) ? null : value) as string,
        instance as never,
        'noUpdateAttribute',
        '',
        [],
      ),
  );
  return new ValidationError('', items);
}

/** Throws if the statement would change a value that may no longer change. */
export function checkLocks({ hits, instance }: RowWrite, { locks, schema }: Rules): void {
  const call: Discreet | undefined = currentScope().call;
  const found: Breach[] = [];
  for (const [column, lock] of locks) {
    const { name, type } = column;
    // Letting the same value pass would tell an actor who may not read it whether a guess was right.
    const mayRepeat = !call?.withholds?.(column);
    const hit = hits.find(({ stored, values }) => {
      if (!values?.has(name) || (lock === 'noUpdate' && stored.values[name] === null)) return false;
      return !mayRepeat || isComputed(values.get(name)) || !isSameValue(values.get(name), stored.values[name], type);
    });
    if (hit) found.push([column, lock, hit.values!.get(name)]);
  }
  if (found.length > 0) throw breach(schema.name, found, instance);
}
