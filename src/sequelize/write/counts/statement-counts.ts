/** The deferred counts of one statement: what to lock before it is sent, and what to ask once the call has written its rows. */
import {
  and,
  columnsOf,
  constant,
  isConstant,
  mapTests,
  or,
  testsIn,
  type Condition,
  type Related,
  type Test,
} from '../../../core/conditions/condition.js';
import { withOldValues } from '../../../core/conditions/old-values.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { unsupported } from '../../../core/errors.js';
import type { Applied, Decision } from '../../../core/policy/decision.js';
import { extended, remember, type Dictionary } from '../../../core/support.js';
import { tableOf } from '../../../sql/sql-context.js';
import type { ModelClass } from '../../internals/index.js';
import { schemaNameOf } from '../../internals/private-members.js';
import type { ModelColumn, ModelRelation } from '../../models/model-schema.js';
import { isComputed } from '../../stored-rows/keys.js';
import type { Holds } from '../../stored-rows/own-questions.js';
import type { Table } from '../../stored-rows/table.js';
import { defaultOf } from '../../stored-rows/values.js';
import { latestRows } from '../../transactions/latest-rows.js';
import { isJson, storedJson } from '../collect/against-stored.js';
import type { WriteGroup } from '../group.js';
import { deferredIn, isCount, writtenRuleOf } from './deferred.js';
import { CountPaths, isAskedBefore, type Standing, type Step } from './paths.js';

/** A row of the statement under one of its decisions. */
export interface CountedRow {
  readonly decision: Decision;
  /** Undefined for a new row. */
  readonly stored: Dictionary | undefined;
  readonly proposal: Proposal;
}

/** A rule's `where` is asked of the stored row, and its `check` of the row that the write makes of it. */
interface Part {
  readonly condition: Condition;
  readonly isOnNewRow: boolean;
}

/** A step in what is to be verified. With `fallback`, a row that it reaches counts against the write. */
interface StandIn {
  readonly step: Step;
  readonly fallback: boolean;
  readonly isOnNewRow: boolean;
}

const checks = new WeakMap<Dictionary, Map<Condition, Condition>>();

/** Answers are found by the identity of their questions, so each row's `$old` is put in once. */
function checkOn(stored: Dictionary, check: Condition): Condition {
  const known = remember(checks, stored, () => new Map<Condition, Condition>());
  return remember(known, check, () => withOldValues(check, stored));
}

const partsOf = ({ where, check }: Applied, { stored }: CountedRow): Part[] => [
  { condition: where, isOnNewRow: !stored },
  { condition: stored ? checkOn(stored, check) : check, isOnNewRow: true },
];

const standingOf = (rule: Applied, { decision }: CountedRow): Standing => ({
  deferred: deferredIn(decision)!,
  isGrant: decision.grants.includes(rule),
});

function newValue(column: ModelColumn, { stored, proposal: { values } }: CountedRow): unknown {
  const value = values.has(column.name) ? values.get(column.name) : stored ? stored[column.name] : defaultOf(column);
  if (!isComputed(value) && !(column.generated && (!stored || values.size > 0))) return value;
  throw unsupported(
    `"${column.name}" leads to a $count, and the database computes its value, so the row to lock is not known. Give it a plain value.`,
  );
}

export class StatementCounts {
  readonly #paths: CountPaths;
  /** In what is to be verified, these tests stand for the steps. */
  readonly #steps = new Map<Test, StandIn>();
  #latest = {};

  constructor(
    private readonly group: WriteGroup,
    private readonly written: Table,
  ) {
    this.#paths = new CountPaths((model) => this.tableOf(model), !group.isDry && !written.dialect.hasOneWriter);
  }

  /** A table in the write's transaction, whose reads see what the last holder of a lock has committed. */
  tableOf(model: ModelClass): Table {
    const name = tableOf(model, this.written.sqlContext);
    const isMoved = typeof name !== 'string' && name.schema !== schemaNameOf(model);
    const queried = isMoved ? model.schema(name.schema!, { schemaDelimiter: name.delimiter }) : model;
    const options = { ...this.written.options, bind: undefined, replacements: undefined };
    return this.latest({ model: queried, options });
  }

  /** The same for the table that is written. */
  latest({ model, options }: Pick<Table, 'model' | 'options'>): Table {
    return this.group.table(model, extended(options, this.#latest));
  }

  /** Begins the transaction that holds the locks. */
  async begin(): Promise<void> {
    if (this.group.isDry) return;
    const transaction = await this.group.unit.begin();
    const table = this.latest(this.written);
    // Where there is one writer, its lock stands in for the locks of rows.
    await table.takeWriteLock();
    this.#latest = await latestRows(transaction, (select) => table.rowsOf(select));
  }

  #step(test: Related, { isOnNewRow }: Part, row: CountedRow, standing: Standing): Step {
    const valueOf = (column: ModelColumn): unknown => (isOnNewRow ? newValue(column, row) : row.stored![column.name]);
    const values = (columnsOf(test) as ModelColumn[]).map((column) => [column.name, valueOf(column)] as const);
    return this.#paths.step(test, Object.fromEntries(values), standing);
  }

  /** Notes the rows that these rules will count on, so that `lock` takes them all at once. */
  expect(rules: readonly Applied[], row: CountedRow): void {
    for (const rule of rules) {
      const asWritten = writtenRuleOf(rule);
      if (!asWritten) continue;
      const standing = standingOf(rule, row);
      for (const part of partsOf(asWritten, row)) {
        const tests = testsIn(part.condition).filter((test) => standing.deferred.waits(test, part.isOnNewRow));
        for (const test of tests) if (!isCount(test)) this.#step(test, part, row, standing);
      }
    }
  }

  lock(): Promise<void> {
    return this.#paths.follow();
  }

  /** What `verified` needs to know of the row from before the write. */
  questions(rule: Applied, row: CountedRow): Condition[] {
    const asWritten = writtenRuleOf(rule);
    if (!asWritten) return [];
    const standing = standingOf(rule, row);
    return partsOf(asWritten, row).flatMap(({ condition, isOnNewRow }) =>
      testsIn(condition)
        .filter((test) => !standing.deferred.waits(test, isOnNewRow) || isAskedBefore(test, standing))
        .map((test) => (isOnNewRow ? row.proposal.test(test) : test)),
    );
  }

  /** A count on the written row itself, which is locked already. In a `where`, it keeps the bound that was stored. */
  #ownCount(test: Related, { isOnNewRow }: Part, { stored, proposal }: CountedRow): Condition {
    const { source } = test.relation as ModelRelation;
    const changed = isOnNewRow ? [] : columnsOf(test).filter(({ name }) => proposal.values.has(name));
    const old = (name: string): unknown => (isJson(source, name) ? storedJson(stored![name], source) : stored![name]);
    const values = new Map(changed.map(({ name }) => [name, old(name)]));
    return values.size === 0 ? test : { kind: 'proposed', values, condition: test };
  }

  /**
   * That a rule holds, by its counts after the write and by all else as it was. `asStored` gives what a test of the new
   * row comes to once that is stored, given its answer here.
   */
  verified(
    rule: Applied,
    row: CountedRow,
    holds: Holds,
    asStored: (test: Test, answer: Condition) => Condition,
  ): Condition {
    const standing = standingOf(rule, row);
    const answer = (test: Test, part: Part): Condition => {
      const before = (): Condition => constant(holds(part.isOnNewRow ? row.proposal.test(test) : test));
      if (!standing.deferred.waits(test, part.isOnNewRow)) return before();
      if (isCount(test))
        return and([isAskedBefore(test, standing) ? before() : constant(true), this.#ownCount(test, part, row)]);
      // A key that is NULL, or that does not fit its column, settles the test.
      const left = part.isOnNewRow ? row.proposal.test(test) : test;
      if (isConstant(left)) return left;
      const standIn: Test = { kind: 'placeholder', column: test.relation.key!, number: this.#steps.size };
      const step = this.#step(test, part, row, standing);
      this.#steps.set(standIn, { step, fallback: test.fallback, isOnNewRow: part.isOnNewRow });
      return standIn;
    };
    const parts = partsOf(writtenRuleOf(rule)!, row).map((part) =>
      mapTests(part.condition, (test) => (part.isOnNewRow ? asStored(test, answer(test, part)) : answer(test, part))),
    );
    return (standing.isGrant ? and : or)(parts);
  }

  async #recount(standIns: readonly StandIn[]): Promise<(step: Step) => boolean> {
    const restricting = standIns.filter(({ fallback, isOnNewRow }) => fallback && isOnNewRow);
    await this.#paths.followAgain(restricting.map(({ step }) => step));
    return this.#paths.recount(standIns.map(({ step }) => step));
  }

  /** Takes the counts, and gives what puts their answers into these conditions. Before the call's last statement, all are assumed. */
  async settle(conditions: readonly Condition[], isFinal: boolean): Promise<(condition: Condition) => Condition> {
    const standIns = conditions.flatMap(testsIn).flatMap((test) => this.#steps.get(test) ?? []);
    const holds = isFinal ? await this.#recount(standIns) : undefined;
    return (condition) =>
      mapTests(condition, (test) => {
        const found = this.#steps.get(test);
        return found ? constant(holds ? holds(found.step) : !found.fallback) : test;
      });
  }
}
