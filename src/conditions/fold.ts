import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, isArray, textOf } from '../support.js';
import { and, constant, FALSE, not, or, TRUE, type Condition } from './condition.js';
import type { Call } from './context-condition.js';
import { instantFor } from './now.js';
import type { Operand, RowCondition } from './parse-row.js';
import type { PathReader } from './path.js';
import { atAnyDepth } from './recursion.js';
import { UNTYPED, untypedRelation, type Column, type Relation, type Schema } from './schema.js';
import { convert, isComparable, isOrdered } from './values.js';

export interface FoldEnvironment {
  /** The value at a path of the context. */
  read(path: PathReader): unknown;
  /** The application's clock in milliseconds, which stands still during a call. */
  now(): number;
  /** What a function of the context stands for; undefined when that cannot be known now. */
  compute(call: Call): RowCondition | undefined;
  /** The rows on which the actor may do `action`. */
  can(action: string, schema: Schema | undefined, fallback: boolean): Condition;
}

/** A condition on the row, or where that depends on the context, the way to get it. */
export type Folded = Condition | ((env: FoldEnvironment) => Condition);

type Node<Kind> = Extract<RowCondition, { kind: Kind }>;

const TEXT_OPERATORS = new Set(['startsWith', 'endsWith', 'substring']);

function unknownName(what: string, name: string, schema: Schema, known = schema.members()): Error {
  return invalidRule(`${schema.name} has no ${what} "${name}".${suggestSpelling(name, known)}`);
}

function resolveColumn(name: string, schema: Schema | undefined, nullTest = false): Column {
  if (!schema) return { name, type: UNTYPED };
  const column = schema.column(name);
  if (!column && schema.relation(name)) {
    throw invalidRule(`"${name}" is an association of ${schema.name}: give it a condition on the related row.`);
  }
  if (!column) throw unknownName('column', name, schema);
  const { refusal } = column.type;
  if (refusal !== undefined && !nullTest) throw cannotAgree(column, `any comparison: ${refusal}`);
  if (isComparable(column.type) || (nullTest && column.type.kind === 'opaque')) return column;
  throw cannotAgree(column, 'any comparison');
}

const cannotAgree = ({ name, type }: Column, what: string): Error =>
  invalidRule(`"${name}" is ${type.label}, on which SQL and JavaScript do not agree for ${what}.`);

function resolveRelation({ name, many, anyDepth }: Node<'related'>, schema: Schema | undefined): Relation {
  if (!schema) return untypedRelation(name, many);
  const relation = schema.relation(name);
  if (!relation && schema.column(name)) {
    throw invalidRule(`"${name}" is a column of ${schema.name}, not an association. Operators start with "$".`);
  }
  if (!relation) throw unknownName('association', name, schema);
  if (anyDepth && relation.target !== schema)
    throw invalidRule(
      `$anyDepth needs an association of ${schema.name} with itself, and "${name}" leads to ${relation.target?.name}.`,
    );
  if (anyDepth || relation.many === many) return relation;
  throw invalidRule(
    many
      ? `"${name}" leads to one row: write its condition without $some, $every or $none.`
      : `"${name}" leads to many rows: put its condition under $some, $every or $none.`,
  );
}

/** The value in the column's type; undefined when it is missing or does not fit. */
function usable(value: unknown, { type }: Column): unknown {
  if (type.kind !== 'untyped') return convert(value, type);
  const scalar = typeof value === 'object' ? value instanceof Date : typeof value !== 'function';
  return scalar && !Number.isNaN(value) ? value : undefined;
}

export function convertLiteral(value: unknown, column: Column): unknown {
  const { name, type } = column;
  const converted = type.kind === 'text' && typeof value !== 'string' ? undefined : usable(value, column);
  if (converted !== undefined) return converted;
  const shown = textOf(value) === undefined ? describeType(value) : JSON.stringify(textOf(value));
  const hint = type.values && typeof value === 'string' ? suggestSpelling(value, type.values) : '';
  throw invalidRule(`"${name}" is ${type.label}, and ${shown} (${typeof value}) is not a value of that type.${hint}`);
}

/** The value of an operand that may differ from call to call. */
export function readOperand(
  operand: Exclude<Operand, { kind: 'literal' }>,
  column: Column | undefined,
  env: Pick<FoldEnvironment, 'read' | 'now'>,
): unknown {
  return operand.kind === 'now' ? instantFor(operand, column, env.now()) : env.read(operand.read);
}

function compileIn({ name, operands }: Node<'in'>, schema: Schema | undefined, fallback: boolean): Folded {
  const column = resolveColumn(name, schema);
  const literals = operands.flatMap((operand) =>
    operand.kind === 'literal' ? [convertLiteral(operand.value, column)] : [],
  );
  const variables = operands.filter((operand) => operand.kind !== 'literal');
  const among = (found: readonly unknown[]): Condition => {
    const values = [...literals];
    for (const list of found) {
      const items = isArray(list) ? list : list instanceof Set ? [...(list as Set<unknown>)] : [list];
      checkLimit('list length', values.length + items.length);
      for (const item of items) {
        const value = usable(item, column);
        if (value !== undefined) values.push(value);
        else if (fallback) return TRUE;
      }
    }
    return values.length === 0 ? FALSE : { kind: 'in', column, values, fallback };
  };
  const [variable] = variables;
  if (!variable) return among([]);
  if (operands.length > 1) return (env) => among(variables.map((operand) => readOperand(operand, column, env)));
  return (env) => {
    const found = readOperand(variable, column, env);
    const value = usable(found, column);
    return value === undefined ? among([found]) : { kind: 'in', column, values: [value], fallback };
  };
}

function checkOperator(operator: string, column: Column): void {
  if (column.type.kind === 'untyped' || operator === 'eq') return;
  const fits = TEXT_OPERATORS.has(operator) ? column.type.kind === 'text' : isOrdered(column.type);
  if (!fits) throw cannotAgree(column, `$${operator}`);
}

/** One side of a `$col` comparison. Its error never proposes the other side. */
function resolveSide(name: string, opposite: string, schema: Schema | undefined): Column {
  if (!schema || schema.column(name) || schema.relation(name)) return resolveColumn(name, schema);
  if (name.includes('.'))
    throw invalidRule(
      `${schema.name} has no column "${name}". $col compares two columns of one row, and cannot reach another.`,
    );
  const others = schema.members().filter((member) => member !== opposite);
  throw unknownName('column', name, schema, others);
}

function foldColumns(node: Node<'columns'>, schema: Schema | undefined, fallback: boolean): Condition {
  const column = resolveSide(node.name, node.other, schema);
  const other = resolveSide(node.other, node.name, schema);
  if ((column.field ?? column.name) === (other.field ?? other.name))
    throw invalidRule(`"${node.name}" is compared with itself. $col names another column of the same row.`);
  const family = ({ type }: Column): string => (type.kind === 'integer' ? 'decimal' : type.kind);
  if (family(column) !== family(other)) throw cannotAgree(column, `a comparison with ${other.type.label}`);
  const [zone, otherZone] = [column, other].map(({ type }) => type.clock?.name() ?? 'UTC');
  if (zone !== otherZone) {
    throw cannotAgree(column, `a comparison with "${other.name}": one is read in ${zone}, the other in ${otherZone}`);
  }
  checkOperator(node.operator, column);
  return { kind: 'columns', column, operator: node.operator, other, fallback };
}

function compileCompare(
  { name, operator, operand }: Node<'compare'>,
  schema: Schema | undefined,
  fallback: boolean,
): Folded {
  const column = resolveColumn(name, schema);
  checkOperator(operator, column);
  const test = (value: unknown): Condition =>
    value === undefined ? constant(fallback) : { kind: 'compare', column, operator, value, fallback };
  if (operand.kind === 'literal') return test(convertLiteral(operand.value, column));
  return (env) => test(usable(readOperand(operand, column, env), column));
}

/** Applies `make` now if the part does not depend on the context, else each time. */
const over = (part: Folded, make: (condition: Condition) => Condition): Folded =>
  typeof part === 'function' ? (env) => make(part(env)) : make(part);

/**
 * Resolves names against the model, once. What is left resolves paths against a context, and gives a condition on the row.
 *
 * A missing value makes a test unknown. Writing `fallback` for it, flipped under each negation, gives the same rows
 * as three-valued logic in which the whole condition counts as `fallback` when it is unknown.
 */
export function compile(node: RowCondition, schema: Schema | undefined, fallback: boolean): Folded {
  switch (node.kind) {
    case 'constant':
      return constant(node.value);
    case 'and':
    case 'or': {
      const join = node.kind === 'and' ? and : or;
      const parts = node.parts.map((part) => compile(part, schema, fallback));
      return parts.every((part) => typeof part !== 'function')
        ? join(parts)
        : (env) => join(parts.map((part) => fold(part, env)));
    }
    case 'not':
      return over(compile(node.part, schema, !fallback), not);
    case 'null': {
      const relation = schema?.relation(node.name);
      if (relation?.many === false) return not({ kind: 'related', relation, condition: TRUE, fallback: !fallback });
      return { kind: 'null', column: resolveColumn(node.name, schema, true) };
    }
    case 'in':
      return compileIn(node, schema, fallback);
    case 'compare':
      return compileCompare(node, schema, fallback);
    case 'columns':
      return foldColumns(node, schema, fallback);
    case 'related': {
      const relation = resolveRelation(node, schema);
      if (node.anyDepth)
        return over(compile(node.condition, schema, fallback), (condition) =>
          atAnyDepth(relation, condition, fallback),
        );
      return over(compile(node.condition, relation.target, fallback), (condition) =>
        condition === FALSE ? FALSE : { kind: 'related', relation, condition, fallback },
      );
    }
    case 'can':
      return (env) => env.can(node.action, schema, fallback);
    case 'call':
      return (env) => {
        const computed = env.compute(node);
        return computed ? fold(compile(computed, schema, fallback), env) : constant(fallback);
      };
  }
}

export const fold = (folded: Folded, env: FoldEnvironment): Condition =>
  typeof folded === 'function' ? folded(env) : folded;
