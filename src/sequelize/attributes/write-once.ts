import { Op, ValidationError, ValidationErrorItem } from 'sequelize';
import { currentScope } from '../../runtime/scope.js';
import { isComputed } from '../stored-rows/keys.js';
import type { StoredRow, Table } from '../stored-rows/table.js';
import { convert, isSameValue } from '../../core/conditions/values.js';
import type { Instance } from '../internals/index.js';
import type { ModelColumn } from '../models/model-schema.js';
import { textOf } from '../../core/support.js';
import { effectOf } from '../pipeline/effect.js';
import type { LockedWrite } from '../pipeline/locked-rows.js';
import type { RowStep } from '../pipeline/pipeline.js';
import { rulesBySchema, rulesOf, type Lock } from './rules.js';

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

/** Whether the database would store the value that the row has already. */
async function isRepeated(
  table: Table,
  { key, values }: StoredRow,
  column: ModelColumn,
  value: unknown,
): Promise<boolean> {
  const { type, name } = column;
  const stored = values[name];
  if (isComputed(value)) return false;
  if (isSameValue(value, stored, type)) return true;
  if (value === null || stored === null) return false;
  if (type.quirk === 'padded') return textOf(value)?.replace(/ +$/, '') === textOf(stored)?.replace(/ +$/, '');
  // Text is not left to the database, whose collation may take two spellings for one.
  const isRounded = ['instant', 'integer', 'decimal', 'float'].includes(type.kind)
    ? convert(value, type) !== undefined
    : /^TIME\b/i.test(type.label);
  const where = { [Op.and]: [table.whereIn([column], [[value]])] };
  return isRounded && (await table.find({ keys: [key], where, questions: [], lock: true })).length > 0;
}

/** Throws if the statement would change a value that may no longer change. */
async function checkLocks({ hits, instance, table, model }: LockedWrite): Promise<void> {
  const { locks, schema } = rulesOf(model)!;
  const { call } = currentScope();
  const found: Breach[] = [];
  for (const [column, lock] of locks) {
    const { name } = column;
    // Letting the same value pass would tell an actor who may not read it whether a guess was right.
    const mayRepeat = call?.type !== 'write' || !call.withholds(column);
    const filled = new Map<StoredRow, StoredRow>();
    for (const { stored: row, values } of hits) {
      if (!values?.has(name)) continue;
      // Two records of one statement may meet the same row, and then the first has filled it.
      const stored = filled.get(row) ?? row;
      if (lock === 'noUpdate' && stored.values[name] === null) {
        filled.set(row, { ...row, values: { [name]: values.get(name) } });
        continue;
      }
      if (mayRepeat && (await isRepeated(table, stored, column, values.get(name)))) continue;
      found.push([column, lock, values.get(name)]);
      break;
    }
  }
  if (found.length > 0) throw breach(schema.name, found, instance);
}

export const writeOnce: RowStep = {
  follows: (schema) => Boolean(rulesBySchema.get(schema)?.locks.size),
  concerns(statement, model) {
    const locks = [...(rulesOf(model)?.locks.keys() ?? [])];
    if (locks.length === 0 || !(statement.values ?? statement.options.updateOnDuplicate)) return false;
    const { changes, records } = effectOf({ ...statement, records: statement.records?.slice(0, 1) }, model);
    const written = changes?.(records?.[0]);
    return locks.some(({ name }) => written?.has(name));
  },
  run: (write, proceed) => checkLocks(write).then(() => proceed(write.statement)),
};
