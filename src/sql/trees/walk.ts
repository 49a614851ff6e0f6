/** The parts that recursive queries have in common, whichever way they go. */
import { isCorrelated, TRUE, type Condition, type Recursive } from '../../core/conditions/condition.js';
import { cycleOf, recursionOf, type Step } from '../../core/conditions/recursion.js';
import { unsupported } from '../../core/errors.js';
import type { ModelClass } from '../../sequelize/internals/index.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../../sequelize/models/model-schema.js';
import {
  linkTests,
  tableOf,
  targetTests,
  whereAll,
  type KeyConstraint,
  type SqlContext,
  type Render,
} from '../sql-context.js';
import { InnerQueries } from './inner-queries.js';
import { constraintAcross, meetsConstraint } from './key-constraints.js';
import { enableSettings, TREE } from '../statement-settings.js';

/** A table under an alias of its own. */
export interface Source extends SqlContext {
  readonly alias: string;
  readonly table: ModelClass;
}

/** One of the tables that a step passes through. */
export interface Stop {
  readonly source: Source;
  /** The columns that join it to the stop before and the stop after. */
  readonly back?: ModelColumn;
  readonly forth?: ModelColumn;
  readonly tests: (row: Source) => string[];
  /** The tests of this stop read the row of an earlier stop too. */
  readonly isCorrelated?: boolean;
}

/** One SELECT of the recursive query. It gives rows on which `owner` is asked. */
export interface Branch {
  readonly owner: Recursive;
  readonly row: Source;
  readonly from: string;
  readonly tests: readonly string[];
}

type Joined = Pick<Branch, 'from' | 'tests'>;

/** A step, and the test whose definition has it. */
export type OwnedStep = Step & { readonly owner: Recursive };

const testsOf = (stops: readonly Stop[]): string[] => stops.flatMap(({ source, tests }) => tests(source));

/** A column of the recursive query. On the rows of one test it has a value of the row, and on others NULL. */
interface Slot {
  readonly owner: Recursive;
  readonly column: ModelColumn;
  /** The value is NULL unless these hold, so the next level need not read the row again to test it. */
  readonly tests: ((row: Source) => string[]) | undefined;
  /** Slots that would always hold the same have the same identity. */
  readonly identity: string;
}

/** What a recursive query gives of the rows on which its test holds. */
export interface Wanted {
  readonly columns: readonly ModelColumn[];
  /** Only the rows that this relation can lead to count. */
  readonly via?: ModelRelation;
}

export const wantedTests = ({ via }: Wanted, row: Source): string[] =>
  via ? targetTests(via, row.alias, row.sql) : [];

/** One recursive query while it is being written. */
export class Walk {
  readonly name: string;
  /** The name for a second recursive query, which reads the first. */
  readonly secondName: string;
  /** Each test of the cycle, with the model whose table holds its rows. */
  readonly tables = new Map<Recursive, ModelClass>();
  readonly steps: readonly OwnedStep[];
  readonly inner: InnerQueries | undefined;
  readonly #slots: Slot[] = [];

  constructor(
    readonly test: Recursive,
    readonly context: SqlContext,
    readonly render: Render,
    suffix = '',
  ) {
    enableSettings(context.sql.database);
    const name = `${TREE}${context.depth + 1}${suffix}`;
    const unique = context.inner?.uniqueName(name) ?? name;
    // MariaDB searches all character sets for each bare name that starts with an underscore, as in `_utf8mb4 'text'`.
    this.name = context.sql.quote(unique);
    this.secondName = context.sql.quote(`${unique}_back`);
    this.inner = context.inner ?? (context.sql.dialect.sharesRecursions && new InnerQueries());
    this.tables.set(test, context.table ?? context.model);
    this.steps = cycleOf(test).flatMap((owner) => recursionOf(owner).steps.map((step) => ({ ...step, owner })));
    for (const { hops, to } of this.steps)
      this.#noteTable(to, (hops.at(-1)!.relation as ModelRelation).association.target);
  }

  #noteTable(test: Recursive, model: ModelClass): void {
    const known = this.tables.get(test) ?? model;
    if (known !== model && this.#nameOf(known) !== this.#nameOf(model))
      throw unsupported(
        `A recursive rule on ${model.name} leads into another database schema. Keep a tree in one table.`,
      );
    this.tables.set(test, known);
  }

  #nameOf(model: ModelClass, alias?: string): string {
    return this.context.sql.generator.quoteTable(tableOf(model, this.context), alias);
  }

  source(table: ModelClass, index: number | string, constraint?: SqlContext['constraint'], outer?: SqlContext): Source {
    const { sql, model, depth } = this.context;
    const alias = `_t${depth + 1}_${index}`;
    const prefix = `${sql.quote(alias)}.`;
    const column = ({ field }: ModelColumn): string => prefix + sql.quote(field);
    return { sql, model, depth: depth + 1, column, alias, table, constraint, outer, inner: this.inner };
  }

  /** The table of a test's own rows. */
  rowOf(owner: Recursive, constraint?: SqlContext['constraint']): Source {
    return this.source(this.tables.get(owner)!, 0, constraint);
  }

  from({ table, alias }: Source): string {
    return this.#nameOf(table, alias);
  }

  tests(condition: Condition, row: SqlContext): string[] {
    return condition === TRUE ? [] : [this.render(condition, row)];
  }

  /** The tables of a step, from the row that it starts at to the one that it leads to. `constraint` is on the first. `mark` is in their aliases. */
  stops(step: OwnedStep, constraint?: SqlContext['constraint'], mark = ''): Stop[] {
    const stops: Stop[] = [];
    const first = this.source(this.tables.get(step.owner)!, `${mark}0`, constraint);
    let last: Stop = { source: first, tests: (row) => this.tests(step.condition, row) };
    for (const hop of step.hops) {
      const relation = hop.relation as ModelRelation;
      const { association, key, targetKey, link } = relation;
      stops.push({ ...last, forth: key });
      if (link) {
        stops.push({
          source: this.source(association.through!.model, mark + stops.length),
          back: link.target.column(association.foreignKey)!,
          forth: link.target.column(association.otherKey!)!,
          tests: (row) => linkTests(relation, row.alias, row.sql),
        });
      }
      const before = last.source;
      const across = (): KeyConstraint | undefined => {
        const known = before.constraint?.();
        return known && constraintAcross(relation, known, before);
      };
      last = {
        source: this.source(association.target, mark + stops.length, across, before),
        back: targetKey,
        isCorrelated: isCorrelated(hop),
        tests: (row) => [...targetTests(relation, row.alias, row.sql), ...this.tests(hop.condition, row)],
      };
    }
    return [...stops, last];
  }

  /** The constrained rows, from which a climb starts. */
  start(constraint: KeyConstraint): Branch {
    const row = this.rowOf(this.test, () => ({ ...constraint, isEnforced: true }));
    return { owner: this.test, row, from: this.from(row), tests: [meetsConstraint(constraint, row)] };
  }

  /** The rows to which a step leads from the rows so far. `constraintOn` tells which rows of a test the climb may pass. */
  follow(step: OwnedStep, constraintOn?: (owner: Recursive) => KeyConstraint, mark?: string): Branch {
    const stops = this.stops(step, () => constraintOn?.(step.owner), mark);
    const row = { ...stops.at(-1)!.source, constraint: () => constraintOn?.(step.to) };
    return { owner: step.to, row, ...this.join(step.owner, stops) };
  }

  /** The column of the recursive query that has this value of an owner's rows. All are asked for before any `row`. */
  slot(owner: Recursive, column: ModelColumn, tests?: Slot['tests']): string {
    const sample = tests?.({ ...this.rowOf(owner), inner: undefined }) ?? [];
    const identity = [column.field, ...sample].join();
    const isSame = (slot: Slot): boolean => slot.owner === owner && slot.identity === identity;
    if (!this.#slots.some(isSame))
      this.#slots.push({ owner, column, tests: sample.length > 0 ? tests : undefined, identity });
    return `${this.name}.c${this.#slots.findIndex(isSame)}`;
  }

  /**
   * Joins the rows so far to the stops of a step, taken in the given order. They are the rows of its first stop, which
   * is therefore not read again, unless `$outer` compares it with another.
   */
  join(owner: Recursive, [first, ...stops]: readonly Stop[]): Joined {
    const readsFirst = [first!, ...stops].some((stop) => stop.isCorrelated);
    if (readsFirst) return this.joinTables([first!, ...stops], this.#withRowsOf(owner, first!.source));
    const key = this.slot(owner, first!.forth!, first!.tests);
    return { from: this.name + this.#joins(key, stops), tests: testsOf(stops) };
  }

  /** Joins the tables of some stops. `from` gives the rows of the first. */
  joinTables(stops: readonly Stop[], from = this.from(stops[0]!.source)): Joined {
    const [first, ...others] = stops;
    return { from: from + this.#joins(first!.source.column(first!.forth!), others), tests: testsOf(stops) };
  }

  #joins(key: string, stops: readonly Stop[]): string {
    let previous = key;
    let joins = '';
    for (const { source, back, forth } of stops) {
      joins += ` INNER JOIN ${this.from(source)} ON ${source.column(back!)} = ${previous}`;
      if (forth) previous = source.column(forth);
    }
    return joins;
  }

  /** The rows so far, each joined to its own row in the table. */
  #withRowsOf(owner: Recursive, row: Source): string {
    const { primaryKey } = owner.schema as ModelSchema;
    const same = primaryKey.map((column) => `${row.column(column)} = ${this.slot(owner, column)}`);
    return `${this.name} INNER JOIN ${this.from(row)} ON ${same.join(' AND ')}`;
  }

  /** What is selected into the slots from a row of one test. */
  row(owner: Recursive, row: Source): string[] {
    return this.#slots.map((slot) => {
      if (slot.owner !== owner) return this.#nothing(slot);
      const value = row.column(slot.column);
      return slot.tests ? `CASE WHEN ${slot.tests(row).join(' AND ')} THEN ${value} END` : value;
    });
  }

  /** The SELECT of a branch, with some values before those of the slots. */
  write({ owner, row, from, tests }: Branch, leading: readonly string[] = []): string {
    return `SELECT ${[...leading, ...this.row(owner, row)].join(', ')} FROM ${from}${whereAll(tests)}`;
  }

  /** A NULL of the very type that the slot has elsewhere. Databases take the types from the first SELECT. */
  #nothing({ owner, column, tests }: Slot): string {
    const row = this.rowOf(owner);
    const value = `(SELECT ${row.column(column)} FROM ${this.from(row)} WHERE 0 = 1)`;
    return tests ? `CASE WHEN 0 = 1 THEN ${value} END` : value;
  }

  /** UNION drops each row that has been found before, which is what ends a loop in the data. */
  query(leading: readonly string[], first: string, next: readonly string[], last: string, second?: string): string {
    const { name } = this;
    const columns = [...leading, ...this.#slots.map((_, index) => `c${index}`)];
    const readsOnce = next.length > 1 && this.context.sql.dialect.readsRecursionOnce;
    const steps = readsOnce ? [`(WITH ${name} AS (SELECT * FROM ${name}) ${next.join(' UNION ALL ')})`] : next;
    const definitions = this.inner?.definitions ?? [];
    definitions.push(`${name} (${columns.join(', ')}) AS (${[first, ...steps].join(' UNION ')})`);
    if (second) definitions.push(second);
    return this.context.inner ? last : `WITH RECURSIVE ${definitions.join(', ')} ${last}`;
  }

  /** The SELECT that follows the WITH. */
  select(values: readonly string[], tests: readonly string[], from = this.name): string {
    const { dialect, subselect } = this.context.sql;
    if (values.length === 0) return `${subselect} 1 FROM ${from}${whereAll(tests)}`;
    const distinct = dialect.hashesFewRows && !this.context.findsRows ? 'DISTINCT ' : '';
    return `${subselect} ${distinct}${values.join(', ')} FROM ${from}${whereAll(tests)}`;
  }
}
