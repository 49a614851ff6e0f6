import { remember } from '../support.js';
import { isOld, sourceOf } from './derived.js';
import type { JsonType } from './json.js';
import type { Column, Relation, Schema } from './schema.js';

export type OrderOperator = 'gt' | 'gte' | 'lt' | 'lte';
export type TextOperator = 'startsWith' | 'endsWith' | 'substring';

/**
 * A test on a row, with everything that depended on the context folded away. It is two-valued.
 *
 * `fallback` is what a test yields when a value turns out to be unusable. It was chosen when the rule was folded,
 * from the negations around the test, so that doubt never helps a grant and never lifts a deny.
 */
export type Condition =
  | { readonly kind: 'constant'; readonly value: boolean }
  | { readonly kind: 'and' | 'or'; readonly parts: readonly Condition[] }
  | { readonly kind: 'not'; readonly part: Condition }
  | Test;

export type Test =
  Null | In | Compare | CompareColumns | Contains | Related | Recursive | Parent | Proposed | Placeholder;

export interface Null {
  readonly kind: 'null';
  readonly column: Column;
}

/** What a test of a value in JSON may have besides. */
interface InJson {
  /**
   * The types of the values that came from the context, where an unknown answer counts as true. Beside a text, a number
   * or a boolean of another type, such a value is unknown, and so the test holds.
   */
  readonly givenTypes?: readonly JsonType[];
}

export interface In extends InJson {
  readonly kind: 'in';
  readonly column: Column;
  readonly values: readonly unknown[];
  readonly fallback: boolean;
  /** It also holds for whatever the column's collation takes for one of these texts. */
  readonly collated?: readonly string[];
}

export interface Compare extends InJson {
  readonly kind: 'compare';
  readonly column: Column;
  readonly operator: OrderOperator | TextOperator;
  readonly value: unknown;
  readonly fallback: boolean;
}

export interface CompareColumns {
  readonly kind: 'columns';
  readonly column: Column;
  readonly operator: OrderOperator | 'eq';
  readonly other: Column;
  /** How many relations out the row of `other` is. */
  readonly up: number;
  readonly fallback: boolean;
  /** It also holds for two texts that the columns' collation takes for equal. */
  readonly isCollated?: boolean;
}

/** The column holds a list, and one of these values is an item of it. */
export interface Contains extends InJson {
  readonly kind: 'contains';
  readonly column: Column;
  readonly values: readonly unknown[];
  readonly fallback: boolean;
}

/** How many rows must match: at least a number, or more than or as many as a column of the row that has them. */
export type Count = ({ readonly least: number } | { readonly operator: 'gt' | 'gte'; readonly column: Column }) & {
  /** Added to their number, for a row that is about to come or go. */
  readonly plus?: 1 | -1;
};

/** Some related row exists and matches. */
export interface Related {
  readonly kind: 'related';
  readonly relation: Relation;
  readonly condition: Condition;
  readonly fallback: boolean;
  /** For a `$count`, how many different ones must. It is never fewer than one, whatever a column holds. */
  readonly count?: Count;
}

/** The column that a count is compared with. */
export const boundOf = ({ count }: Related): Column | undefined =>
  count && 'column' in count ? count.column : undefined;

/** Holds on the smallest set of rows that meets its definition, in which it appears itself. See `recursion.ts`. */
export interface Recursive {
  readonly kind: 'recursive';
  readonly schema: Schema | undefined;
  /** The action of a `$can`, or what an `$anyDepth` follows and looks for. */
  source: { readonly action: string } | { readonly relation: Relation; readonly condition: Condition };
  readonly fallback: boolean;
  /** Set once, as soon as it is known. Whoever walks into it must end at a test that was seen before. */
  definition: Condition;
}

/** Holds for the row from which this one was included. */
export interface Parent {
  readonly kind: 'parent';
  readonly condition: Condition;
}

/** Holds for the row as it would be with these attribute values written to it. */
export interface Proposed {
  readonly kind: 'proposed';
  readonly values: ReadonlyMap<string, unknown>;
  readonly condition: Test;
}

/** In the shape of a decision, it stands for a test of this column that each call supplies. */
export interface Placeholder {
  readonly kind: 'placeholder';
  readonly column: Column;
  readonly number: number;
}

export const TRUE: Condition = { kind: 'constant', value: true };
export const FALSE: Condition = { kind: 'constant', value: false };

export const constant = (value: boolean): Condition => (value ? TRUE : FALSE);

export const isConstant = (condition: Condition): boolean => condition === TRUE || condition === FALSE;

/** Whether it pays to convert and to write a list only once. */
export const isLong = (list: readonly unknown[]): boolean => list.length >= 100;

function junction(kind: 'and' | 'or', conditions: readonly Condition[]): Condition {
  if (conditions.length === 1) return conditions[0]!;
  const neutral = kind === 'and' ? TRUE : FALSE;
  const found: Condition[] = [];
  for (const part of conditions) {
    if (part === neutral) continue;
    if (part.kind === 'constant') return part;
    found.push(part);
  }
  const parts = found.length > 2 || (found.length === 2 && found[0] === found[1]) ? [...new Set(found)] : found;
  return parts.length > 1 ? { kind, parts } : (parts[0] ?? neutral);
}

export const and = (parts: readonly Condition[]): Condition => junction('and', parts);

export const or = (parts: readonly Condition[]): Condition => junction('or', parts);

export function not(part: Condition): Condition {
  if (part.kind === 'constant') return constant(!part.value);
  return part.kind === 'not' ? part.part : { kind: 'not', part };
}

/** The different parts of an AND or an OR, however it is bracketed. Any other condition is its own only part. */
export function partsOf(kind: 'and' | 'or', condition: Condition): Condition[] {
  if (condition.kind !== kind) return [condition];
  const parts = new Set<Condition>();
  const add = (part: Condition): void => {
    if (parts.has(part)) return;
    parts.add(part);
    if (part.kind === kind) part.parts.forEach(add);
  };
  add(condition);
  return [...parts].filter((part) => part.kind !== kind);
}

export const onParent = (condition: Condition): Condition =>
  isConstant(condition) ? condition : { kind: 'parent', condition };

/** Replaces the tests on the row itself. A condition in which nothing changed keeps its identity. */
export function mapTests(condition: Condition, replace: (test: Test) => Condition): Condition {
  switch (condition.kind) {
    case 'constant':
      return condition;
    case 'and':
    case 'or': {
      const parts = condition.parts.map((part) => mapTests(part, replace));
      return parts.every((part, index) => part === condition.parts[index])
        ? condition
        : junction(condition.kind, parts);
    }
    case 'not': {
      const part = mapTests(condition.part, replace);
      return part === condition.part ? condition : not(part);
    }
    default:
      return replace(condition);
  }
}

/** Wraps a condition on related rows. What it asks of the row that they are related to is asked outside the wrapping. */
export function withParentTests(condition: Condition, wrap: (condition: Condition) => Condition): Condition {
  const above = testsIn(condition).find((test) => test.kind === 'parent');
  if (!above) return wrap(condition);
  const given = (value: boolean): Condition =>
    withParentTests(
      mapTests(condition, (test) =>
        test.kind === 'parent' && test.condition === above.condition ? constant(value) : test,
      ),
      wrap,
    );
  return or([and([above.condition, given(true)]), and([not(above.condition), given(false)])]);
}

/** Many ways may lead to the answer of one `$can`, so each part is visited once. */
function collectTests(first: Condition, isDeep: boolean): Test[] {
  if ('column' in first) return [first];
  const tests: Test[] = [];
  const seen = new Set<Condition>();
  const visit = (condition: Condition): void => {
    if (seen.has(condition)) return;
    seen.add(condition);
    if ('parts' in condition) condition.parts.forEach(visit);
    else if (condition.kind === 'not') visit(condition.part);
    else if (condition.kind !== 'constant') tests.push(condition);
    if (isDeep && 'condition' in condition) visit(condition.condition);
  };
  visit(first);
  return tests;
}

/** The tests on the row itself. */
export const testsIn = (condition: Condition): Test[] => collectTests(condition, false);

/** The tests on the row and those inside them, as on related rows. The definition of a recursive test is not searched. */
export const nestedTestsIn = (condition: Condition): Test[] => collectTests(condition, true);

const testCounts = new WeakMap<Condition, number>();

/** How many tests a condition has once it is written out. Of a recursive test, only what an `$anyDepth` looks for counts. */
export function countTests(condition: Condition): number {
  if ('parts' in condition)
    return remember(testCounts, condition, () => condition.parts.reduce((sum, part) => sum + countTests(part), 0));
  if (condition.kind === 'not') return countTests(condition.part);
  const holder = condition.kind === 'recursive' ? condition.source : condition;
  return 'condition' in holder ? 1 + countTests(holder.condition) : 1;
}

/** Whether it pays to write a relation condition only once. */
export const isLargeRelation = (test: Test): boolean => test.kind === 'related' && countTests(test) >= 24;

export const followsCollation = (test: Test): boolean =>
  (test.kind === 'in' && test.collated !== undefined) || (test.kind === 'columns' && test.isCollated === true);

export const hasSubquery = (condition: Condition): boolean =>
  nestedTestsIn(condition).some((test) =>
    test.kind === 'proposed' ? followsCollation(test.condition) : test.kind === 'related' || test.kind === 'recursive',
  );

function columnsOfRecursive(first: Recursive): Column[] {
  const tests = new Set<Test>([first]);
  for (const test of tests)
    if (test.kind === 'recursive') for (const inner of testsIn(test.definition)) tests.add(inner);
  return [...tests].flatMap((test) => (test.kind === 'recursive' ? [] : columnsOf(test)));
}

/** Replaces the tests inside a relation condition that read the row on which that condition stands. */
export function mapOuterTests(related: Related, replace: (test: CompareColumns) => Condition, up = 1): Related {
  if (!isCorrelated(related, up)) return related;
  const condition = mapTests(related.condition, (test) => {
    if (test.kind === 'related') return mapOuterTests(test, replace, up + 1);
    return test.kind === 'columns' && test.up === up ? replace(test) : test;
  });
  return condition === related.condition ? related : { ...related, condition };
}

const stored = (column: Column): Column[] => (isOld(column) ? [] : [sourceOf(column)]);

/** The columns of the row itself that a relation condition compares related rows, or their number, with. */
export function outerColumnsOf(related: Related): Column[] {
  const bound = boundOf(related);
  const columns = bound ? stored(bound) : [];
  mapOuterTests(related, (test) => {
    columns.push(...stored(test.other));
    return test;
  });
  return columns;
}

const reaches = new WeakMap<Related, number>();

/** How many relations out the tests inside a relation condition look. */
function reachOf(related: Related): number {
  const reachOfTest = (test: Test): number =>
    test.kind === 'related' ? reachOf(test) - 1 : test.kind === 'columns' ? test.up : 0;
  return remember(reaches, related, () =>
    testsIn(related.condition).reduce((most, test) => Math.max(most, reachOfTest(test)), boundOf(related) ? 1 : 0),
  );
}

/** Whether a relation condition reads any row but the related ones. */
export const isCorrelated = (related: Related, up = 1): boolean => reachOf(related) >= up;

/** The columns of the row itself that a test reads. */
export function columnsOf(test: Test): Column[] {
  switch (test.kind) {
    case 'columns':
      return [...stored(test.column), ...stored(test.other)];
    case 'related':
      return [...(test.relation.key ? [test.relation.key] : []), ...outerColumnsOf(test)];
    case 'recursive':
      return columnsOfRecursive(test);
    case 'parent':
      return [];
    case 'proposed':
      return columnsOf(test.condition);
    default:
      return stored(test.column);
  }
}
