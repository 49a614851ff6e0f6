import { ANY_COLLATION, EXACT } from '../../core/conditions/collation.js';
import type { Compare, In } from '../../core/conditions/condition.js';
import { convertLiteral, ignoresCase } from '../../core/conditions/fold-values.js';
import { lowerText } from '../../core/conditions/derived.js';
import { toJsonScalar } from '../../core/conditions/json.js';
import type { Operand, RowNode } from '../../core/conditions/row-condition.js';
import type { Column, ColumnType } from '../../core/conditions/schema.js';
import { convert, isComparable, isOrdered } from '../../core/conditions/values.js';
import { literalOf, subjectWords, type Comparison } from '../../core/explain/context-words.js';
import { operandWords } from '../../core/explain/row-words.js';
import { isPath } from '../../core/conditions/path.js';
import type { ModelColumn } from '../../sequelize/models/model-schema.js';
import { all, any, atom, not, type Formula } from './formula.js';
import type { SymbolicRow } from './symbolic-row.js';
import { spellValue } from './spell-value.js';

const TEXT: ColumnType = { kind: 'text', label: 'text' };
const NUMBER: ColumnType = { kind: 'float', label: 'number' };
const INSTANT: ColumnType = { kind: 'instant', label: 'date' };

const isJsonPath = (row: SymbolicRow, name: string): boolean => name.includes('.') && !row.schema?.column(name);

/** A path in JSON changes with its column. */
export function subjectOf(row: SymbolicRow, name: string): string {
  if (!isJsonPath(row, name)) return row.subject(name);
  const [column, ...keys] = name.split('.');
  return [row.subject(column!), ...keys].join('->');
}

export function isNull(row: SymbolicRow, name: string): Formula {
  const column = row.schema?.column(name);
  return column && !isNullable(column) ? false : atom(`${subjectOf(row, name)} is null`);
}

export const isNullable = ({ attribute, primary }: ModelColumn): boolean =>
  !primary && !('allowNull' in attribute && attribute.allowNull === false);

/** A missing context value makes a test count as `fallback`, as it does when a rule is folded. */
function unlessMissing(path: string, test: Formula, fallback: boolean): Formula {
  const missing = atom(`${path} is missing`);
  return fallback ? any([missing, test]) : all([not(missing), test]);
}

/** A literal in the form in which it is compared. Without a model, literals of different types are kept apart. */
function typed(row: SymbolicRow, name: string, value: unknown): { subject: string; column: Column; value: unknown } {
  const known = row.schema?.column(name);
  if (known && isComparable(known.type)) {
    // Quirks of storage are left out, since they could only make two different values look alike.
    const column = { name, type: { ...known.type, quirk: undefined } };
    return { subject: row.subject(name), column, value: convertLiteral(value, column) };
  }
  if (row.schema && typeof value === 'bigint') return typed(row, name, toJsonScalar(value));
  const type = value instanceof Date ? INSTANT : typeof value === 'number' ? NUMBER : TEXT;
  const converted = convert(value, type) ?? spellValue(value);
  return { subject: `${subjectOf(row, name)} as ${typeof value}`, column: { name, type }, value: converted };
}

/** `$now` is a literal on a scale of its own: how far the column lies from the instant of the call. */
function typedOperand(
  row: SymbolicRow,
  name: string,
  operand: Exclude<Operand, { kind: 'context' }>,
): ReturnType<typeof typed> {
  if (operand.kind === 'literal') return typed(row, name, operand.value);
  return { subject: `${row.subject(name)} from now`, column: { name, type: NUMBER }, value: operand.offset };
}

function literalTest(subject: string, test: In | Compare): Formula {
  const said = test.kind === 'in' ? `in ${spellValue(test.values)}` : `${test.operator} ${spellValue(test.value)}`;
  return atom(`${subject} ${said}`, { subject, test, pins: test.kind === 'in' });
}

function contextTest(row: SymbolicRow, name: string, operator: string, operand: Operand, fallback: boolean): Formula {
  const [subject, path] = [subjectOf(row, name), operandWords(operand)];
  const test = atom(`${subject} ${operator} ${path}`, { subject, pins: operator === 'in' });
  const misfit = fallback && isJsonPath(row, name) && atom(`${subject} has another type than ${path}`);
  return unlessMissing(path, all([not(isNull(row, name)), any([test, misfit])]), fallback);
}

/** Whether an equality of this column may hold for another spelling, as far as the model tells. */
export function mayBeCollated(
  row: SymbolicRow,
  name: string,
  ignoreCase: boolean | undefined,
  fallback: boolean,
): boolean {
  if (!fallback || ignoreCase === false || isJsonPath(row, name)) return false;
  return !row.schema || (row.schema.column(name)?.type.collation ?? EXACT) !== EXACT;
}

/** That the column holds what its collation takes for the operand. */
function isTakenFor(row: SymbolicRow, name: string, operand: Operand): Formula {
  const isText = operand.kind === 'context' || (operand.kind === 'literal' && typeof operand.value === 'string');
  if (!isText) return false;
  const key = `${row.subject(name)} is taken for ${operandWords(operand)}`;
  if (operand.kind === 'context')
    return all([not(isNull(row, name)), atom(key, { subject: row.subject(name), pins: true })]);
  const { subject, column, value } = typed(row, name, operand.value);
  const loose = { name, type: { ...column.type, collation: column.type.collation ?? ANY_COLLATION } };
  const test: In = { kind: 'in', column: loose, values: [value], fallback: true, collated: [value as string] };
  return all([not(isNull(row, name)), atom(key, { subject, test, pins: true })]);
}

/** That there is a value for a literal to be compared with. In JSON, it must be of the literal's type. */
function isComparableWith(operand: Operand, row: SymbolicRow, name: string): Formula {
  if (operand.kind !== 'literal' || !isJsonPath(row, name)) return not(isNull(row, name));
  const subject = `type of ${subjectOf(row, name)}`;
  const values = [typeof operand.value === 'bigint' ? 'number' : typeof operand.value];
  const hasType = { kind: 'in', column: { name, type: TEXT }, values, fallback: false } as const;
  // Without a model, the name may also be that of a column, whose values are converted.
  return all([
    not(isNull(row, name)),
    row.schema ? literalTest(subject, hasType) : atom(`${subject} fits ${values[0]}`),
  ]);
}

/** A test that ignores case is a statement of its own, which is true wherever the `exact` one is. */
function inAnyCase(
  row: SymbolicRow,
  name: string,
  operator: string,
  operand: Operand,
  fallback: boolean,
  exact: Formula,
): Formula {
  const lowered = operand.kind === 'literal' ? { ...operand, value: lowerText(operand.value) } : operand;
  const subject = subjectOf(row, name);
  const own = atom(`${subject} ${operator} ${operandWords(lowered)} in any case`, { subject, pins: operator === 'in' });
  const test = all([not(isNull(row, name)), own]);
  return any([exact, operand.kind === 'context' ? unlessMissing(operandWords(operand), test, fallback) : test]);
}

export function isAmong(node: RowNode<'in'>, row: SymbolicRow, fallback: boolean): Formula {
  const { name, operands, ignoreCase } = node;
  const collated = mayBeCollated(row, name, ignoreCase, fallback) ? operands : [];
  return any([isSpelledAs(node, row, fallback), ...collated.map((operand) => isTakenFor(row, name, operand))]);
}

function isSpelledAs({ name, operands, ignoreCase }: RowNode<'in'>, row: SymbolicRow, fallback: boolean): Formula {
  const exactly = (operand: Operand): Formula => isSpelledAs({ kind: 'in', name, operands: [operand] }, row, fallback);
  if (ignoreCase) {
    // An ENUM may not have the value as it is spelled.
    const isEnum = row.schema?.column(name)?.type.kind === 'enum';
    return any(operands.map((one) => inAnyCase(row, name, 'in', one, fallback, !isEnum && exactly(one))));
  }
  if (isJsonPath(row, name) && operands.length > 1) return any(operands.map(exactly));
  const literals = operands.flatMap((operand) =>
    operand.kind === 'context' ? [] : [typedOperand(row, name, operand)],
  );
  const lists = [...new Set(literals.map(({ subject }) => subject))].map((subject) => {
    const alike = literals.filter((literal) => literal.subject === subject);
    const values = alike.map(({ value }) => value);
    return literalTest(subject, { kind: 'in', column: alike[0]!.column, values, fallback });
  });
  const paths = operands.filter(({ kind }) => kind === 'context');
  return any([
    lists.length > 0 && all([isComparableWith(operands[0]!, row, name), any(lists)]),
    ...paths.map((operand) => contextTest(row, name, 'in', operand, fallback)),
  ]);
}

export function compares(node: RowNode<'compare'>, row: SymbolicRow, fallback: boolean): Formula {
  const { name, operator, operand } = node;
  if (ignoresCase(node, row.schema?.column(name), fallback)) {
    const isOrder = /^[gl]te?$/.test(operator);
    return inAnyCase(
      row,
      name,
      operator,
      operand,
      fallback,
      !isOrder && compares({ ...node, ignoreCase: false }, row, fallback),
    );
  }
  if (operand.kind === 'context') return contextTest(row, name, operator, operand, fallback);
  const { subject, column, value } = typedOperand(row, name, operand);
  // Without a model, "900" may be text, a decimal or a year, and each has another order.
  const written = operand.kind === 'literal' && operand.value;
  const ambiguous = !row.schema && typeof written === 'string' && /^[+-]?\.?\d/.test(written);
  const ordered = isOrdered(column.type) && value !== undefined && !(ambiguous && /^[gl]te?$/.test(operator));
  const test = ordered
    ? literalTest(subject, { kind: 'compare', column, operator, value, fallback })
    : atom(`${subject} ${operator} ${spellValue(value)}`);
  return all([isComparableWith(operand, row, name), test]);
}

export function hasItems(node: RowNode<'contains'>, row: SymbolicRow, fallback: boolean): Formula {
  const { name, operands, ignoreCase } = node;
  const has = (operand: Operand): Formula => {
    const words = operandWords(operand);
    const amount = operand.kind === 'literal' ? 'the item' : node.all ? 'all of' : 'one of';
    const key = `${subjectOf(row, name)} has ${amount} ${words}${ignoreCase ? ' in any case' : ''}`;
    const isJson = !row.schema?.column(name)?.type.element;
    const misfit =
      fallback &&
      isJson &&
      operand.kind === 'context' &&
      atom(`${subjectOf(row, name)} has an item of another type than ${words}`);
    const test = all([not(isNull(row, name)), any([atom(key), misfit])]);
    return operand.kind === 'literal' ? test : unlessMissing(`${amount} ${words}`, test, fallback);
  };
  return (node.all ? all : any)(operands.map(has));
}

/** One comparison of a test on the context. These are strict, so a literal is compared by its spelling, type included. */
export function contextCompares({ name, key, operands }: Comparison, fallback: boolean): Formula {
  const subject = subjectWords(key);
  const [absent, isNullValue] = [atom(`${subject} is missing`), atom(`${subject} is given as null`)];
  const undefinedValue = all([absent, not(isNullValue)]);
  const alternatives = operands.map((operand): Formula => {
    if (operand === undefined) return absent;
    if (isPath(operand))
      return unlessMissing(subject, unlessMissing(operand, atom(`${subject} ${name} ${operand}`), fallback), fallback);
    const literal = literalOf(operand);
    const spelling = typeof literal === 'bigint' ? `${literal}n` : spellValue(literal);
    let test: Formula;
    if (name !== 'EQUALS') {
      // These are also unknown for a value of the wrong type.
      test = all([
        not(absent),
        unlessMissing(`${subject} for ${name}`, atom(`${subject} ${name} ${spelling}`), fallback),
      ]);
    } else if (literal === null) test = all([absent, isNullValue]);
    else {
      const column = { name: subject, type: TEXT };
      test = all([not(absent), literalTest(subject, { kind: 'in', column, values: [spelling], fallback })]);
    }
    return fallback ? any([undefinedValue, test]) : test;
  });
  return any(alternatives);
}
