/**
 * A policy's tests see rows as they are stored. Those of a boundary may come from a customer, so they see only what the
 * actor could read without that boundary: a hidden column is unknown to them, and a hidden row does not exist.
 */
import {
  and,
  boundOf,
  constant,
  countTests,
  FALSE,
  not,
  onParent,
  or,
  TRUE,
  withParentTests,
  type Condition,
  type Recursive,
  type Related,
  type Test,
} from '../conditions/condition.js';
import { sourceOf } from '../conditions/derived.js';
import type { Column, Relation, Schema } from '../conditions/schema.js';
import { checkLimit } from '../limits.js';
import { forcedNames, type Applied, type Decision } from '../policy/decision.js';
import type { View } from '../policy/view.js';
import { extended } from '../support.js';

/** What is known of the actor that a boundary narrows. */
export interface Reader {
  viewOf(schema: Schema | undefined): View;
  /** Its decisions on the action that is asked about, one for each of its layers. */
  layers(): readonly Decision[];
  /** The answers of `$can`, which are the policy's own. */
  readonly answers: ReadonlySet<Condition>;
}

/** One row that a condition tests. */
interface TestedRow {
  readonly view: () => View;
  /** The row whose relation condition leads here. */
  readonly outer?: TestedRow;
  /** That the actor sees a column's value. */
  readonly shows: (column: Column) => Condition;
}

/** Without a model, a value may hold anything, and all of it must be readable. */
const ANY_VALUE = { kind: 'json', label: 'untyped' } as const;

function shownIn(view: View, column: Column): Condition {
  const source = view.schema ? sourceOf(column) : { name: sourceOf(column).name, type: ANY_VALUE };
  return view.unmaskedCondition(source, column.derived?.path) ?? FALSE;
}

const showsOuter = (row: TestedRow, up: number, column: Column): Condition =>
  up === 0 ? row.shows(column) : onParent(showsOuter(row.outer!, up - 1, column));

/** The test where `known` holds. Elsewhere it is unknown, and counts as `fallback`. */
const onlyWhere = (known: Condition, test: Condition, fallback: boolean): Condition =>
  fallback ? or([not(known), test]) : and([known, test]);

const exists = (test: Omit<Related, 'kind' | 'condition'>, condition: Condition): Condition =>
  withParentTests(condition, (inner) => (inner === FALSE ? FALSE : { ...test, kind: 'related', condition: inner }));

/** The related rows that an include would show. Of a many-to-many association, the joining row must be readable too. */
function includedRows(below: View, { link, linkKey, key }: Relation): Condition {
  const links = link ? below.child(link).rows : TRUE;
  if (links === TRUE) return below.rows;
  const joins: Test = { kind: 'columns', column: linkKey!, operator: 'eq', other: key!, up: 2, fallback: false };
  return and([below.rows, exists({ relation: link!, fallback: false }, and([joins, links]))]);
}

/** A row of a named model that is read at all is one of the rows of its view, so that needs no second test. */
const whileReading = ({ decider, schema, rows }: View): Condition =>
  schema && decider.rules.isUnnamed(schema) ? rows : TRUE;

class ReadableTests {
  /** See `Applied.hidden`. */
  readonly hidden = new Map<string, Condition>();

  constructor(private readonly reader: Reader) {}

  /** Notes for an explanation where something that is tested is readable. */
  noted(name: string, readable: Condition): Condition {
    if (readable !== TRUE) this.hidden.set(name, readable);
    return readable;
  }

  #rowIn(view: View, outer?: TestedRow): TestedRow {
    const shows = (column: Column): Condition => {
      const shown = shownIn(view, column);
      return shown === FALSE ? this.noted(`${view.schema!.name}.${column.name}`, shown) : shown;
    };
    return { view: () => view, shows, ...(outer && { outer }) };
  }

  of(condition: Condition, row: TestedRow, fallback: boolean): Condition {
    if (condition.kind === 'constant' || this.reader.answers.has(condition)) return condition;
    switch (condition.kind) {
      case 'and':
      case 'or':
        return (condition.kind === 'and' ? and : or)(condition.parts.map((part) => this.of(part, row, fallback)));
      case 'not':
        return not(this.of(condition.part, row, !fallback));
      case 'related': {
        const bound = boundOf(condition);
        return onlyWhere(bound ? row.shows(bound) : TRUE, this.#related(condition, row, fallback), fallback);
      }
      case 'columns':
        return onlyWhere(
          and([row.shows(condition.column), showsOuter(row, condition.up, condition.other)]),
          condition,
          fallback,
        );
      case 'in':
        // Anyone may look a row up by its key.
        if (condition.column.primary && !row.outer) return condition;
        return onlyWhere(row.shows(condition.column), condition, fallback);
      case 'null':
      case 'compare':
      case 'contains':
        return onlyWhere(row.shows(condition.column), condition, fallback);
      default:
        return constant(fallback);
    }
  }

  #related(test: Related, row: TestedRow, fallback: boolean): Condition {
    const { relation, condition } = test;
    if (!relation.target) return this.#relatedWithoutModel(test, row, fallback);
    const below = row.view().child(relation);
    if (!below.possible) return onlyWhere(this.noted(relation.name, FALSE), test, fallback);
    const inner =
      condition.kind === 'recursive'
        ? this.#atAnyDepth(condition, relation)
        : this.of(condition, this.#rowIn(below, row), fallback);
    return exists(test, and([includedRows(below, relation), inner]));
  }

  /** The related rows are a value inside the row, and are seen if all of that value is. */
  #relatedWithoutModel(test: Related, row: TestedRow, fallback: boolean): Condition {
    const known = row.shows({ name: test.relation.name, type: ANY_VALUE });
    const inner = this.of(test.condition, { view: row.view, outer: row, shows: () => TRUE }, fallback);
    return onlyWhere(known, exists(test, inner), fallback);
  }

  /** Each step must lead to a row that an include would show. */
  #atAnyDepth(test: Recursive, relation: Relation): Condition {
    const { schema, source, fallback } = test;
    const view = this.reader.viewOf(schema);
    const found = 'condition' in source ? this.of(source.condition, this.#rowIn(view), fallback) : FALSE;
    const start = and([whileReading(view), found]);
    if (start === FALSE) return FALSE;
    // Searches with an equal source are taken for one, so this one has a relation of its own.
    const own = { relation: Object.create(relation) as Relation, condition: start };
    const search: Recursive = { ...test, source: own, definition: FALSE };
    const further = exists({ relation, fallback }, and([includedRows(view.child(relation), relation), search]));
    search.definition = or([start, and([whileReading(view), further])]);
    return search;
  }
}

/** Whether the caller chooses this value of a new row, and so knows it. */
const isGiven = (layers: readonly Decision[], { name }: Column): boolean =>
  layers.every(
    (layer) => layer.grants.some(({ fields }) => fields.child(name).all) && !forcedNames(layer).includes(name),
  );

/** The tests in the rules of each decision so far. Each may bring in all that the layers below it test, so a stack multiplies them. */
const testsByReader = new WeakMap<Reader, number>();

function addTests(reader: Reader, { where, check }: Applied): void {
  const total = (testsByReader.get(reader) ?? 0) + Math.max(countTests(where), countTests(check));
  checkLimit('number of tests that a boundary takes', total);
  testsByReader.set(reader, total);
}

/** A rule of a boundary, with its tests held to what the reader sees. */
export function withReadableTests(
  applied: Applied,
  { action, schema }: Decision,
  fallback: boolean,
  reader: Reader,
): Applied {
  const tests = new ReadableTests(reader);
  /** What must hold of the row for its tests to be known. */
  const needs = new Set<Condition>();
  const view = (): View => {
    const own = reader.viewOf(schema);
    needs.add(tests.noted('the row', action === 'read' ? whileReading(own) : own.rows));
    return own;
  };
  const shows = (column: Column): Condition =>
    action === 'create' && isGiven(reader.layers(), sourceOf(column))
      ? TRUE
      : tests.noted(column.name, shownIn(view(), column));
  // An update may take a row out of the actor's sight, so what its check tests must be readable before it.
  const showsStored = (column: Column): Condition => {
    needs.add(shows(column));
    return TRUE;
  };
  const where = tests.of(applied.where, { view, shows }, fallback);
  const check = tests.of(applied.check, { view, shows: action === 'update' ? showsStored : shows }, fallback);
  const readable = extended(applied, {
    where: onlyWhere(and([...needs]), where, fallback),
    check,
    hidden: tests.hidden,
  });
  addTests(reader, readable);
  return readable;
}
