/** A write-once value may be repeated only by one who can read it. Anyone else would learn whether a guess was right. */
import { and, FALSE, isConstant, TRUE, type Condition } from '../../core/conditions/condition.js';
import { currentScope } from '../../runtime/scope.js';
import type { Instance } from '../internals/index.js';
import type { ModelColumn } from '../models/model-schema.js';
import type { Hit, LockedWrite } from '../pipeline/locked-rows.js';
import type { Lock } from './rules.js';

export type MayRepeat = (hit: Hit, column: ModelColumn) => boolean;

const guessedOn = new WeakMap<Instance, readonly ModelColumn[]>();

/** Notes that the values of these columns come from a client who is shown less of them than the policy lets the actor read. */
export function noteGuesses(instance: Instance, columns: readonly ModelColumn[]): void {
  guessedOn.set(instance, columns);
}

/** The stored rows on which the writer sees a column as it is stored. */
function readableWhen(column: ModelColumn, { table, instance }: LockedWrite): Condition {
  if (instance && guessedOn.get(instance)?.includes(column)) return FALSE;
  const { call } = currentScope();
  if (call?.type !== 'write') return TRUE;
  const view = call.group.view(table.schema);
  return and([view.rows, view.unmaskedCondition(column) ?? FALSE]);
}

/** Asks the database only about settled values that the policy shows on some rows and not on others. */
export async function askReadable(write: LockedWrite, locks: ReadonlyMap<ModelColumn, Lock>): Promise<MayRepeat> {
  const meetsSettled = ({ stored, values }: Hit, column: ModelColumn): boolean =>
    values?.has(column.name) === true && (locks.get(column) === 'readOnly' || stored.values[column.name] !== null);
  const columns = [...locks.keys()].filter((column) => write.hits.some((hit) => meetsSettled(hit, column)));
  const readable = new Map(columns.map((column) => [column, readableWhen(column, write)]));
  const questions = [...readable.values()].filter((question) => !isConstant(question));
  if (questions.length === 0) return (_, column) => readable.get(column) === TRUE;
  const keys = write.hits.map(({ stored }) => stored.key);
  const found = await write.table.findEach(keys, { questions, lock: true });
  const rows = new Map(write.hits.map((hit, index) => [hit, found[index]]));
  return (hit, column) => readable.get(column) === TRUE || rows.get(hit)?.holds(readable.get(column)!) === true;
}
