/** Tests that compare a row with values of the context, where those are columns of the actor. */
import { idOf } from '../../core/cache.js';
import { and, constant, FALSE, not, or, TRUE, type Condition, type Related } from '../../core/conditions/condition.js';
import { checkOperator, ignoresCase } from '../../core/conditions/fold-values.js';
import { isCollated, withCase } from '../../core/conditions/resolve.js';
import type { Operand, RowNode } from '../../core/conditions/row-condition.js';
import type { Column, Schema } from '../../core/conditions/schema.js';
import { isComparable } from '../../core/conditions/values.js';
import { remember } from '../../core/support.js';
import type { ActorColumn, ActorRow } from '../../sql/actors/actor-row.js';
import {
  cannotCompare,
  comparisonOf,
  comparisonWithItems,
  isPresent,
  type Comparison,
} from '../../sql/actors/comparisons.js';
import { columnSql } from '../../sql/derived.js';
import { render } from '../../sql/render.js';
import { writtenTest } from '../../sql/written.js';
import type { Described, Description } from './description.js';
import { isGiven } from './fold-context.js';

export type ValueNode = RowNode<'in' | 'compare' | 'contains'>;

/** A grant finds a UUID that is stored as text only in lower or in upper case. */
function isInOneCase(column: Column): Condition {
  return writtenTest(column, (row) => {
    const value = columnSql(column, row);
    const spellings = [value, `LOWER(${value})`, `UPPER(${value})`].map((text) => row.sql.dialect.exact(text));
    return `${spellings[0]} IN (${spellings[1]}, ${spellings[2]})`;
  });
}

export class ValueFolder {
  /** Equal tests are one object, so that the rules which have one can be asked together. */
  readonly #tests = new Map<string, Condition>();

  constructor(
    private readonly description: Description,
    private readonly actor: ActorRow,
  ) {}

  /** Undefined for a value that is the same for all actors. */
  described(operand: Operand | { readonly kind: 'column' }): Described | undefined {
    return operand.kind === 'context' ? this.description.at(operand.path!) : undefined;
  }

  /** `foldConstants` folds a test that has no column of the actor. */
  fold(node: ValueNode, schema: Schema, fallback: boolean, foldConstants: (node: ValueNode) => Condition): Condition {
    const operands = node.kind === 'compare' ? [node.operand] : node.operands;
    const values = operands.flatMap((operand) => this.described(operand) ?? []);
    if (values.length === 0) return foldConstants(node);
    const testOf = (other: ActorColumn): Condition => {
      const key = JSON.stringify([idOf(schema), idOf(other), fallback, { ...node, operand: 0, operands: 0 }]);
      return remember(this.#tests, key, () => this.#test(node, schema, other, fallback));
    };
    if (node.kind === 'compare') return values[0]!.isList ? constant(fallback) : testOf(values[0]!.columns[0]!);

    const constants = values
      .flatMap((value) => value.constants)
      .map((item): Operand => ({ kind: 'context', read: () => [item] }));
    const others = [...operands.filter((operand) => !this.described(operand)), ...constants];
    const tests = values.flatMap(({ columns }) => columns.map(testOf));
    const isMissing = this.actor.meets(or(values.filter(({ areHits }) => areHits).map((value) => not(isGiven(value)))));
    if (node.kind === 'in' || !node.all)
      return or([foldConstants({ ...node, operands: others }), ...tests, fallback ? isMissing : FALSE]);
    if (others.length > 0)
      return and([foldConstants({ ...node, operands: others }), ...tests, fallback ? TRUE : not(isMissing)]);
    // Every list holds all of no values, which counts as unknown.
    const hasItems = this.actor.meets(or(values.flatMap(({ columns }) => columns.map((column) => column.where(TRUE)))));
    return and([...tests, fallback ? TRUE : and([hasItems, not(isMissing)])]);
  }

  #test(node: ValueNode, schema: Schema, other: ActorColumn, fallback: boolean): Condition {
    if (node.kind === 'contains') {
      const list = withCase(schema.resolver.list(node.name), node.ignoreCase);
      const comparison = comparisonWithItems(list, other.column, fallback);
      if (node.all && other.isList) return this.#forEvery(list, other, comparison, fallback);
      return this.#forSome(list, other, comparison, fallback);
    }
    const stored = schema.resolver.comparable(node.name);
    if (node.kind === 'compare') {
      const column = withCase(stored, ignoresCase(node, stored, fallback));
      if (column.type.kind !== 'json') checkOperator(node.operator, column);
      const comparison = comparisonOf(column, other.column, { operator: node.operator, restricts: fallback });
      return this.#forSome(column, other, comparison, fallback);
    }
    const column = withCase(stored, node.ignoreCase);
    const comparison = comparisonOf(column, other.column, {
      operator: 'eq',
      restricts: fallback,
      isCollated: isCollated(stored, node.ignoreCase, fallback),
      trims: fallback && node.ignoreCase !== false && stored.type.json?.ignoresPadding === true,
    });
    const isEqual = this.#forSome(column, other, comparison, fallback, true);
    return column.type.quirk === 'textual' && !fallback ? and([isEqual, isInOneCase(column)]) : isEqual;
  }

  /** That a value of the actor's is NULL, or does not fit. */
  #isUnknown(other: ActorColumn, fits: Condition): Condition {
    return this.actor.meets(other.isList ? other.where(not(fits)) : not(other.where(fits)));
  }

  #forSome(
    column: Column,
    other: ActorColumn,
    comparison: Comparison,
    fallback: boolean,
    isEquality = false,
  ): Condition {
    const { holds, fits, lookups } = comparison;
    const test = this.actor.compares(
      column,
      other,
      holds,
      isEquality ? { other, holds, lookups, fallback } : undefined,
    );
    return fallback ? or([test, this.#isUnknown(other, fits)]) : test;
  }

  #forEvery(list: Column, other: ActorColumn, { holds, fits }: Comparison, fallback: boolean): Condition {
    const lacksOne = this.actor.compares(list, other, (row, holder) => {
      const lacks = `(${holds(row, holder)}) IS NOT TRUE`;
      return fallback ? `${render(fits, holder)} AND ${lacks}` : lacks;
    });
    return not(lacksOne);
  }

  /** A `$count` whose bound is the actor's. `rows` is the test that some row matches. */
  counted(rows: Condition, operator: 'gt' | 'gte', { columns, isList }: Described, fallback: boolean): Condition {
    if (isList) return constant(fallback);
    const [other] = columns as [ActorColumn];
    const { column } = other;
    if (column.type.kind !== 'integer') throw cannotCompare('a $count', column);
    const isLow = { kind: 'compare', column, operator: operator === 'gt' ? 'lt' : 'lte', value: 0, fallback } as const;
    return or([
      fallback ? this.#isUnknown(other, isPresent(column)) : FALSE,
      this.actor.meets(other.where(isLow)),
      rows === FALSE ? FALSE : { ...(rows as Related), count: { operator, column: this.actor.number(other) } },
    ]);
  }

  /** That a preset has its value, as a condition on the actor's row. Without it, the grant does not apply. */
  hasPreset(column: Column | undefined, value: Described): Condition {
    if (!column || !isComparable(column.type)) return isGiven(value);
    if (value.isList) return FALSE;
    const [other] = value.columns as [ActorColumn];
    return other.where(comparisonOf(column, other.column, { operator: 'eq', restricts: true }).fits);
  }
}
