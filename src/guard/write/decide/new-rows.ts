import { proposeRow } from '../../../stored-rows/table.js';
import { columnsOf, testsIn } from '../../../conditions/condition.js';
import { hasItems, hasGrant } from '../../../policy/decision.js';
import type { Instance } from '../../../sequelize/internals.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../../sequelize/model-schema.js';
import { remember, type Dictionary } from '../../../support.js';
import { Case } from './rows.js';
import { refuse } from '../../read/finders.js';
import { byAttribute, columnOf, isWritten } from '../send/update.js';
import type { Values } from './stored-rows.js';
import { checkWritable, RowCheck } from './row-check.js';
import type { WriteCall } from '../write-call.js';

/** A row about to be inserted. Rows that are alike to the policy may share their hearing. */
export class NewRow {
  #values: Values | undefined;

  /** `record` has column names, as Sequelize hands it to the query interface. */
  constructor(
    readonly instance: Instance,
    readonly record: Dictionary,
    readonly hearing: Case,
    values?: Values,
  ) {
    this.#values = values;
  }

  get trial(): RowCheck {
    return this.hearing.trials[0]!;
  }

  get values(): Values {
    return (this.#values ??= byAttribute(this.record, schemaOf(this.instance.constructor), false));
  }

  /** With the presets that the hearing chose. */
  get final(): Values {
    const { presets } = this.trial;
    return presets ? new Map([...this.values, ...presets]) : this.values;
  }
}

function hearingOf(
  { group }: WriteCall,
  instance: Instance,
  values: Values,
  changes = group.changes.get(instance),
): Case {
  const decision = group.decide('create', schemaOf(instance.constructor));
  // A row that a hook put into the batch is the application's own.
  return new Case([new RowCheck({ decision, changes: changes ?? [] }, proposeRow(values, true))]);
}

export function newRow(
  call: WriteCall,
  instance: Instance,
  record: Dictionary,
  omitNull: unknown,
  changes = call.group.changes.get(instance),
): NewRow {
  const values = byAttribute(record, schemaOf(instance.constructor), omitNull);
  return new NewRow(instance, record, hearingOf(call, instance, values, changes), values);
}

/** The columns on which it depends whether a new row may be created and read. Undefined where it may be any. */
function decisiveColumns({ group }: WriteCall, schema: ModelSchema): ModelColumn[] | undefined {
  const { grants, denies } = group.decide('create', schema);
  const rules = [...grants, ...denies];
  if (rules.some(hasItems) || group.parents.size > 0) return undefined;
  const { rows, questions } = group.view(schema);
  const conditions = [rows, ...questions, ...rules.flatMap(({ where, check }) => [where, check])];
  return [...new Set(conditions.flatMap(testsIn).flatMap(columnsOf))] as ModelColumn[];
}

interface Branch {
  next?: Map<unknown, Branch>;
  hearing?: Case;
}

const follow = (branch: Branch, key: unknown): Branch =>
  remember((branch.next ??= new Map<unknown, Branch>()), key, () => ({}));

/** The rows of a bulk insert. Those with the same changes, and the same values in the decisive columns, are heard once. */
export function newRows(
  call: WriteCall,
  schema: ModelSchema,
  instances: readonly Instance[],
  records: readonly Dictionary[],
): NewRow[] {
  const decisive = decisiveColumns(call, schema);
  if (!decisive) return records.map((record, index) => newRow(call, instances[index]!, record, false));
  const root: Branch = {};
  const known = new Set<string>();
  return records.map((record, index) => {
    const instance = instances[index]!;
    for (const field in record) if (!known.has(field)) known.add(columnOf(schema, field).field);
    let branch = follow(root, call.group.changes.get(instance));
    for (const { field } of decisive) branch = follow(branch, record[field]);
    if (!branch.hearing) {
      const written = decisive.filter((column) => isWritten(column, record[column.field]));
      branch.hearing = hearingOf(call, instance, new Map(written.map(({ name, field }) => [name, record[field]])));
    }
    return new NewRow(instance, record, branch.hearing);
  });
}

export const hearingsOf = (rows: readonly NewRow[]): Case[] => [...new Set(rows.map(({ hearing }) => hearing))];

export function throwIfRefused({ entry }: WriteCall, { trials: [trial], refusal }: Case): void {
  if (!refusal) return;
  const { intent } = trial!;
  if (!hasGrant(intent.decision)) throw refuse(intent.decision, entry.subject);
  checkWritable(intent);
  throw refusal.error;
}
