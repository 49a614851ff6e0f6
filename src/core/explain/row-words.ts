import { isSameData } from '../same-data.js';
import {
  isLargeRelation,
  type Condition,
  type OrderOperator,
  type Related,
  type TextOperator,
} from '../conditions/condition.js';
import type { Call } from '../conditions/context-condition.js';
import { isOld } from '../conditions/derived.js';
import type { Now } from '../conditions/now.js';
import type { Operand, RowCondition, RowNode } from '../conditions/row-condition.js';
import type { Column, Relation } from '../conditions/schema.js';
import { toAttributeValue, type Value } from '../conditions/values.js';
import { listed, showValue } from './text.js';

/** Words, and the conjunction at their top, which tells whether they need brackets among others. */
export interface Phrase {
  readonly text: string;
  readonly joint?: 'and' | 'or' | 'where';
}

export const bracketed = ({ text, joint }: Phrase): string => (joint ? `(${text})` : text);

/** Puts a verdict such as `is above 1` after the value that it is about. */
export const withVerdict = (fact: string, verdict: string): string =>
  `${fact}, ${verdict.startsWith('is ') ? verdict.slice(3) : `which ${verdict}`}`;

export function joinPhrases(parts: readonly Phrase[], joint: 'and' | 'or'): Phrase {
  if (parts.length <= 1) return parts[0] ?? { text: joint === 'and' ? 'always' : 'never' };
  const texts = parts.map((part) => (part.joint === joint ? part.text : bracketed(part)));
  return { text: texts.join(` ${joint} `), joint };
}

const VERBS: Record<OrderOperator | TextOperator | 'eq', readonly [holds: string, fails: string]> = {
  eq: ['is', 'is not'],
  gt: ['is above', 'is not above'],
  gte: ['is at least', 'is not at least'],
  lt: ['is below', 'is not below'],
  lte: ['is at most', 'is not at most'],
  startsWith: ['starts with', 'does not start with'],
  endsWith: ['ends with', 'does not end with'],
  substring: ['contains', 'does not contain'],
};

export const verb = (operator: keyof typeof VERBS, negated: boolean): string => VERBS[operator][negated ? 1 : 0];

function nowWords({ offset, text }: Now): string {
  const span = text.replace(/^[+-]/, '');
  return offset === 0 ? 'now' : `${span} ${offset < 0 ? 'ago' : 'from now'}`;
}

export function operandWords(operand: Operand): string {
  if (operand.kind === 'now') return nowWords(operand);
  return operand.kind === 'literal' ? showValue(operand.value) : (operand.path ?? showValue(operand.read(undefined)));
}

export function functionName({ target, args }: Pick<Call, 'target' | 'args'>): string {
  const name = typeof target === 'string' ? target.replace(/^custom:/, '') : target.name;
  return name === '' ? 'a function' : `${name}(${args === undefined ? '' : showValue(args)})`;
}

export function amongWords(values: readonly string[], negated: boolean): string {
  if (values.length === 1) return `${verb('eq', negated)} ${values[0]}`;
  if (values.length === 0) return `${verb('eq', negated)} in an empty list`;
  return `${negated ? 'is none of' : 'is one of'} ${values.join(', ')}`;
}

function listWords({ all, operands }: RowNode<'contains'>, negated: boolean): string {
  const items = operands.map(operandWords).join(', ') || 'an empty list';
  const isOne = operands.length === 1 && operands[0]!.kind === 'literal';
  if (isOne) return `${negated ? 'does not have' : 'has'} the item ${items}`;
  if (all) return `${negated ? 'does not have' : 'has'} all of ${items}`;
  return `has ${negated ? 'none' : 'one'} of ${items}`;
}

/** `path` leads to the row of the test, through to-one relations. */
function otherColumnWords({ other, up = 0, old }: RowNode<'columns'>, path: string): string {
  if (old) return `the stored ${other}`;
  const steps = path.split('.').slice(0, -1);
  return up > steps.length
    ? `the outer row's ${other}`
    : `its ${[...steps.slice(0, steps.length - up), other].join('.')}`;
}

const deletionWords = ({ withDeleted }: { readonly withDeleted?: boolean }): string =>
  withDeleted === undefined ? '' : withDeleted ? ' (deleted or not)' : ' (not deleted)';

/** Stands for a large condition on related rows that has been put into words before. It is told by its identity. */
const REPEATED: RowCondition = { kind: 'and', parts: [] };

type Counting = RowNode<'related'> & Required<Pick<RowNode<'related'>, 'count'>>;

const isCounting = (node: RowCondition | undefined): node is Counting => node?.kind === 'related' && !!node.count;

/** What a `$count` counts. */
export function countedWords(node: RowNode<'related'>, path: string): string {
  const { condition } = node;
  const where = condition === REPEATED ? 'the condition given before holds' : rowPhrase(condition).text;
  return `the number of ${path}${node.name}${deletionWords(node)}${where === 'always' ? '' : ` (where ${where})`}`;
}

const OPPOSITE = { gt: 'lte', gte: 'lt' } as const;

function countPhrase(node: Counting, comparison: string, path: string): Phrase {
  const { bound } = node.count;
  const limit = bound.kind === 'column' ? `its ${path}${bound.name}` : operandWords(bound);
  return { text: `${countedWords(node, path)} ${comparison} ${limit}` };
}

/** The parser makes two tests of a count's `$eq`, and of its `$lt` or `$lte` with a column. They are put as they were written. */
function pairedCountPhrase(parts: readonly RowCondition[], negated: boolean, path: string): Phrase | undefined {
  const [first, second, third] = parts;
  const [lower, upper] =
    first?.kind === 'not' ? [undefined, first.part] : [first, second?.kind === 'not' ? second.part : undefined];
  if (third || !isCounting(upper)) return undefined;
  const { bound, operator } = upper.count;
  if (isCounting(lower) && lower.count.bound === bound) return countPhrase(lower, verb('eq', negated), path);
  const isNotNull = {
    kind: 'compare',
    name: 'name' in bound && bound.name,
    operator: 'gte',
    operand: { kind: 'literal', value: 0 },
  };
  return isSameData(second, isNotNull) ? countPhrase(upper, verb(OPPOSITE[operator], negated), path) : undefined;
}

function relatedPhrase(node: RowNode<'related'>, negated: boolean, path: string): Phrase {
  if (isCounting(node)) {
    const { operator, bound } = node.count;
    // The opposite of a comparison with a column also holds where that is NULL.
    const isTurned = negated && bound.kind !== 'column';
    return countPhrase(node, isTurned ? verb(OPPOSITE[operator], false) : verb(operator, negated), path);
  }
  const { condition, many } = node;
  const name = path + node.name + deletionWords(node);
  const having = (rows: string, where: RowCondition): Phrase => ({
    text: `it has ${rows} where ${bracketed(rowPhrase(where))}`,
    joint: 'where',
  });
  const some = negated ? `no ${name}` : name;
  if (condition === REPEATED) return { text: `it has ${some} that meets the condition given before` };
  if (node.anyDepth) return having(`${some} at any depth`, condition);
  const bare = condition.kind === 'constant' ? condition.value : condition.kind === 'and' && !condition.parts[0];
  if (bare) return { text: many ? `it has ${some}` : `${name} ${negated ? 'does not exist' : 'exists'}` };
  const readsAsPath = !many && node.withDeleted === undefined;
  if (readsAsPath && (!negated || condition.kind === 'can') && condition.kind !== 'constant')
    return rowPhrase(condition, negated, `${name}.`);
  return many && negated && condition.kind === 'not' ? having(`only ${name}`, condition.part) : having(some, condition);
}

function caseWords(node: RowCondition): string {
  if (!('ignoreCase' in node) || node.ignoreCase === undefined) return '';
  return node.ignoreCase ? ' in any letter case' : ' exactly';
}

/** A row condition in words. Negations are exact, so they are moved onto the comparisons. */
export function rowPhrase(node: RowCondition, negated = false, path = ''): Phrase {
  const anyCase = caseWords(node);
  switch (node.kind) {
    case 'constant':
      return { text: node.value === negated ? 'never' : 'always' };
    case 'and':
    case 'or': {
      const count = node.kind === 'and' && pairedCountPhrase(node.parts, negated, path);
      if (count) return count;
      const parts = node.parts.map((part) => rowPhrase(part, negated, path));
      return joinPhrases(parts, (node.kind === 'and') === negated ? 'or' : 'and');
    }
    case 'not':
      return rowPhrase(node.part, !negated, path);
    case 'null':
      return { text: `${path}${node.name}${deletionWords(node)} ${verb('eq', negated)} null` };
    case 'in':
      return { text: `${path}${node.name} ${amongWords(node.operands.map(operandWords), negated)}${anyCase}` };
    case 'compare':
      return { text: `${path}${node.name} ${verb(node.operator, negated)} ${operandWords(node.operand)}${anyCase}` };
    case 'columns':
      return { text: `${path}${node.name} ${verb(node.operator, negated)} ${otherColumnWords(node, path)}${anyCase}` };
    case 'contains':
      return { text: `${path}${node.name} ${listWords(node, negated)}${anyCase}` };
    case 'related':
      return relatedPhrase(node, negated, path);
    case 'can':
      return {
        text: `the actor may ${negated ? 'not ' : ''}${node.action} ${path ? `its ${path.slice(0, -1)}` : 'it'}`,
      };
    case 'call':
      return { text: `${functionName(node)} ${negated ? 'does not select' : 'selects'} it` };
  }
}

export const presetWords = (presets: Iterable<readonly [string, Operand]>): string =>
  listed([...presets].map(([field, operand]) => `${field} set to ${operandWords(operand)}`));

const literal = (value: unknown, { type }: Column): Operand => ({
  kind: 'literal',
  value: type.kind === 'instant' ? toAttributeValue(value as Value, type) : value,
});

type Step = Pick<Related, 'relation' | 'condition'>;

/** A count beside a column is folded to an OR with a test for the bounds that need no rows. This finds the count in it. */
export function countIn(condition: Condition): Related | undefined {
  const [first, count, third] = condition.kind === 'or' ? condition.parts : [];
  if (third || first?.kind !== 'compare' || count?.kind !== 'related' || !count.count || 'least' in count.count)
    return undefined;
  const { column, operator } = count.count;
  const needsNoRows =
    first.column.name === column.name &&
    first.operator === (operator === 'gt' ? 'lt' : 'lte') &&
    Number(first.value) === 0;
  return needsNoRows ? count : undefined;
}

function countAsWritten({ count }: Related): Pick<RowNode<'related'>, 'count'> {
  if (!count) return {};
  if ('least' in count) return { count: { operator: 'gte', bound: { kind: 'literal', value: count.least } } };
  return { count: { operator: count.operator, bound: { kind: 'column', name: count.column.name } } };
}

function relatedAsWritten({ name, many, findsDeleted }: Relation, condition: RowCondition): RowNode<'related'> {
  return { kind: 'related', name, many, condition, ...(findsDeleted && { withDeleted: true }) };
}

const anyDepthAsWritten = ({ relation, condition }: Step): RowCondition => ({
  ...relatedAsWritten(relation, asWritten(condition)),
  many: false,
  anyDepth: true,
});

const named = ({ name, derived }: Column): { name: string; ignoreCase?: true } =>
  derived?.lowered ? { name, ignoreCase: true } : { name };

const isFirstOfItsKind = (part: RowCondition, index: number, parts: readonly RowCondition[]): boolean =>
  parts.findIndex((other) => isSameData(other, part)) === index;

/**
 * A folded condition as if it had been written with the context's values in it. Many ways may lead to the answer of one
 * `$can`, so `spelled` gathers the large conditions on related rows, and each is given once.
 */
export function asWritten(condition: Condition, spelled = new Set<Condition>()): RowCondition {
  const written = (part: Condition): RowCondition => asWritten(part, spelled);
  switch (condition.kind) {
    case 'constant':
      return condition;
    case 'and':
    case 'or':
      if (countIn(condition)) return written(countIn(condition)!);
      // Two paths in JSON are compared once for each type.
      return { kind: condition.kind, parts: condition.parts.map(written).filter(isFirstOfItsKind) };
    case 'not':
      return { kind: 'not', part: written(condition.part) };
    case 'null':
      return { kind: 'null', name: `${isOld(condition.column) ? 'the stored ' : ''}${condition.column.name}` };
    case 'in':
    case 'contains': {
      const { kind, column, values } = condition;
      const test = { ...named(column), operands: values.map((value) => literal(value, column)) };
      return kind === 'in' ? { kind, ...test } : { kind, ...test, all: false };
    }
    case 'compare': {
      const { column, operator, value } = condition;
      return { kind: 'compare', ...named(column), operator, operand: literal(value, column) };
    }
    case 'columns': {
      const { column, operator, other, up } = condition;
      return { kind: 'columns', ...named(column), operator, other: other.name, up, old: isOld(other) };
    }
    case 'related': {
      const { condition: inner } = condition;
      const count = countAsWritten(condition);
      if (
        !condition.count &&
        inner.kind === 'recursive' &&
        'relation' in inner.source &&
        inner.source.relation === condition.relation
      )
        return anyDepthAsWritten(inner.source);
      if (spelled.has(inner)) return { ...relatedAsWritten(condition.relation, REPEATED), ...count };
      if (isLargeRelation(condition)) spelled.add(inner);
      return { ...relatedAsWritten(condition.relation, written(inner)), ...count };
    }
    case 'recursive': {
      const { source } = condition;
      if ('action' in source) return { kind: 'can', action: source.action };
      return { kind: 'or', parts: [written(source.condition), anyDepthAsWritten(source)] };
    }
    case 'parent':
    case 'proposed':
      return written(condition.condition);
    case 'placeholder':
      throw new Error('The shape of a decision has no values to put into words.');
  }
}
