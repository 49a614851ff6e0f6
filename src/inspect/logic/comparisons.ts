import type { Compare, In } from '../../conditions/condition.js';
import { convertLiteral } from '../../conditions/fold.js';
import type { Operand, RowCondition } from '../../conditions/parse-row.js';
import type { Column, ColumnType } from '../../conditions/schema.js';
import { convert, isComparable, isOrdered } from '../../conditions/values.js';
import { literalOf, subjectWords, type Comparison } from '../../explain/context-words.js';
import { operandWords } from '../../explain/row-words.js';
import { showValue } from '../../explain/text.js';
import { isPath } from '../../conditions/path.js';
import type { ModelColumn } from '../../sequelize/model-schema.js';
import { all, any, atom, not, type Formula } from './formula.js';
import type { SymbolicRow } from './symbolic-row.js';

const TEXT: ColumnType = { kind: 'text', label: 'text' };
const NUMBER: ColumnType = { kind: 'float', label: 'number' };
const INSTANT: ColumnType = { kind: 'instant', label: 'date' };

export function isNull(row: SymbolicRow, name: string): Formula {
  const column = row.schema?.column(name);
  return column && !isNullable(column) ? false : atom(`${row.subject(name)} is null`);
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
  const type = value instanceof Date ? INSTANT : typeof value === 'number' ? NUMBER : TEXT;
  const converted = convert(value, type) ?? showValue(value);
  return { subject: `${row.subject(name)} as ${typeof value}`, column: { name, type }, value: converted };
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
  const said = test.kind === 'in' ? `in ${showValue(test.values)}` : `${test.operator} ${showValue(test.value)}`;
  return atom(`${subject} ${said}`, { subject, test, pins: test.kind === 'in' });
}

function contextTest(row: SymbolicRow, name: string, operator: string, operand: Operand, fallback: boolean): Formula {
  const [subject, path] = [row.subject(name), operandWords(operand)];
  const test = atom(`${subject} ${operator} ${path}`, { subject, pins: operator === 'in' });
  return unlessMissing(path, all([not(isNull(row, name)), test]), fallback);
}

export function isAmong(row: SymbolicRow, name: string, operands: readonly Operand[], fallback: boolean): Formula {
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
    all([not(isNull(row, name)), any(lists)]),
    ...paths.map((operand) => contextTest(row, name, 'in', operand, fallback)),
  ]);
}

export function compares(
  node: Extract<RowCondition, { kind: 'compare' }>,
  row: SymbolicRow,
  fallback: boolean,
): Formula {
  const { name, operator, operand } = node;
  if (operand.kind === 'context') return contextTest(row, name, operator, operand, fallback);
  const { subject, column, value } = typedOperand(row, name, operand);
  // Without a model, "900" may be text, a decimal or a year, and each has another order.
  const written = operand.kind === 'literal' && operand.value;
  const ambiguous = !row.schema && typeof written === 'string' && /^[+-]?\.?\d/.test(written);
  const ordered = isOrdered(column.type) && value !== undefined && !(ambiguous && /^[gl]te?$/.test(operator));
  const test = ordered
    ? literalTest(subject, { kind: 'compare', column, operator, value, fallback })
    : atom(`${subject} ${operator} ${showValue(value)}`);
  return all([not(isNull(row, name)), test]);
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
    const spelling = typeof literal === 'bigint' ? `${literal}n` : showValue(literal);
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
