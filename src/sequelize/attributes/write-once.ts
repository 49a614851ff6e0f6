import { ValidationError, ValidationErrorItem } from 'sequelize';
import { isComputed, keyAfter, type Key, type StoredValue } from '../stored-rows/keys.js';
import type { StoredRow, Table } from '../stored-rows/table.js';
import type { Instance } from '../internals/index.js';
import type { ModelColumn } from '../models/model-schema.js';
import { effectOf } from '../pipeline/effect.js';
import type { Hit, LockedWrite } from '../pipeline/locked-rows.js';
import type { RowStep } from '../pipeline/pipeline.js';
import type { Proceed } from '../pipeline/statement.js';
import { requireRollback } from '../write/verify.js';
import { askReadable, type MayRepeat } from './guesses.js';
import { holdsJson, isAsRead, isSurelyChanged, isUnchanged, leavingAlone } from './repeated-values.js';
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

/** A write-once column that a statement writes to, and what the values alone tell of that. */
interface LockedColumn {
  readonly column: ModelColumn;
  readonly lock: Lock;
  /** A row whose value would change for sure. */
  readonly changed?: Hit;
  /** The rows that have a value, and may be given the same one in another spelling. */
  readonly doubtful: readonly Hit[];
  /** Every row is given its value as it is read, so the column need not be written. */
  readonly isRepeated?: boolean;
}

function judge(hits: readonly Hit[], column: ModelColumn, lock: Lock, mayRepeat: MayRepeat): LockedColumn {
  const { name, type } = column;
  const filled = new Map<StoredRow, unknown>();
  const doubtful: Hit[] = [];
  let isRepeated = true;
  for (const hit of hits) {
    const value = hit.values!.get(name);
    // Two records of one statement may meet the same row, and then the first has filled it.
    const isFilled = filled.has(hit.stored);
    const stored = isFilled ? filled.get(hit.stored) : hit.stored.values[name];
    if (lock === 'noUpdate' && stored === null) {
      filled.set(hit.stored, value);
      isRepeated = false;
      continue;
    }
    const asRead = isAsRead(value, stored, column);
    const isChanged = !asRead && (isFilled || isSurelyChanged(value, stored, type));
    if (isChanged || !(isFilled || mayRepeat(hit, column))) return { column, lock, changed: hit, doubtful: [] };
    isRepeated &&= asRead;
    // The text of a JSON document does not count, only what it holds.
    const isSameDocument = asRead && holdsJson(column) && typeof value === 'object';
    if (!isFilled && stored !== null && !isSameDocument) doubtful.push(hit);
  }
  return { column, lock, doubtful, isRepeated };
}

/** Only the database knows what it makes of a spelling. So the statement is sent, and each value is read around it. */
async function changesBy(
  send: () => Promise<void>,
  table: Table,
  columns: readonly LockedColumn[],
): Promise<Map<ModelColumn, Hit | undefined>> {
  const hits = [...new Set(columns.flatMap(({ doubtful }) => doubtful))];
  const search = { questions: [], exactly: columns.map(({ column }) => column), lock: true };
  const read = async (keys: readonly Key[]): Promise<(hit: Hit, column: ModelColumn) => StoredValue> => {
    const found = await table.findEach(keys, search);
    const rows = new Map(hits.map((hit, index) => [hit, found[index]]));
    return (hit, { name }) => rows.get(hit)?.values[name] as StoredValue;
  };
  await requireRollback(table, 'it may change a write-once attribute');
  const keysAfter = hits.map(({ stored, values }) => keyAfter(stored.key, values!, table.schema));
  const before = await read(hits.map(({ stored }) => stored.key));
  await send();
  const after = await read(keysAfter);
  return new Map(
    columns.map(({ column, doubtful }) => [
      column,
      doubtful.find((hit) => !isUnchanged(before(hit, column), after(hit, column), column)),
    ]),
  );
}

/** A breach that is found after the statement undoes the unit of work, as any error does. */
async function run(write: LockedWrite, proceed: Proceed): Promise<unknown> {
  const { table, instance } = write;
  const { locks } = rulesOf(write.model)!;
  const mayRepeat = await askReadable(write, locks);
  const written = [...locks].flatMap(([column, lock]) => {
    const hits = write.hits.filter(({ values }) => values?.has(column.name));
    return hits.length > 0 ? judge(hits, column, lock, mayRepeat) : [];
  });
  const settled = written.filter(({ changed, isRepeated }) => changed ?? isRepeated).map(({ column }) => column);
  const spared = leavingAlone(write, settled);
  const open = written.filter(({ doubtful, isRepeated }) => doubtful.length > 0 && !(isRepeated && spared));
  const isRefused = written.some(({ changed }) => changed);
  if (open.length === 0 && !isRefused) return proceed(spared ?? write.statement);

  const given = { ...instance?.dataValues };
  let result: unknown;
  const send = async (): Promise<void> => {
    result = await proceed(spared ?? write.statement);
  };
  const comparing = open.length > 0 ? changesBy(send, table, open) : undefined;
  // A write that is refused already is sent only so that the error names every attribute that it would change.
  const late = await (isRefused ? comparing?.catch(() => undefined) : comparing);
  const found = written.flatMap(({ column, lock, changed = late?.get(column) }): Breach[] =>
    changed ? [[column, lock, changed.values!.get(column.name)]] : [],
  );
  if (found.length === 0) return result;
  // The error carries the instance, on which the statement may have put the whole stored row.
  if (instance && comparing) instance.dataValues = given;
  throw breach(table.schema.name, found, instance);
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
  run,
};
