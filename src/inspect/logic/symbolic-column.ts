import groupBy from 'lodash/groupBy.js';
import { ANY_COLLATION, EXACT, isAmong } from '../../core/conditions/collation.js';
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
import { all, any, atom, not, spellValue, type Formula } from './formula.js';
import { rowsOut, type SymbolicRow } from './symbolic-row.js';

const TEXT: ColumnType = { kind: 'text', label: 'text' };
const NUMBER: ColumnType = { kind: 'float', label: 'number' };
const INSTANT: ColumnType = { kind: 'instant', label: 'date' };

export const isNullable = ({ attribute, primary }: ModelColumn): boolean =>
  !primary && !('allowNull' in attribute && attribute.allowNull === false);

/** A missing context value makes a test count as `fallback`, as it does when a rule is folded. */
function unlessMissing(path: string, test: Formula, fallback: boolean): Formula {
  const missing = atom(`${path} is missing`);
  return fallback ? any([missing, test]) : all([not(missing), test]);
}

function literalTest(subject: string, test: In | Compare): Formula {
  const said = test.kind === 'in' ? `in ${spellValue(test.values)}` : `${test.operator} ${spellValue(test.value)}`;
  return atom(`${subject} ${said}`, { subject, test, isEquality: test.kind === 'in' });
}

/** A column of a symbolic row, or a path in its JSON. The methods turn the tests of it into formulas. */
export class SymbolicColumn {
  /** That it is not NULL. */
  readonly hasValue: Formula;
  readonly #subject: string;
  readonly #column: ModelColumn | undefined;
  readonly #isJsonPath: boolean;

  constructor(
    private readonly row: SymbolicRow,
    private readonly name: string,
    private readonly fallback = false,
  ) {
    this.#column = row.schema?.column(name);
    // A path in JSON changes with its column.
    const [head, ...keys] = this.#column ? [name] : name.split('.');
    this.#isJsonPath = keys.length > 0;
    this.#subject = [row.subject(head!), ...keys].join('->');
    this.hasValue = (this.#column && !isNullable(this.#column)) || not(atom(`${this.#subject} is null`));
  }

  isAmong({ operands, ignoreCase }: RowNode<'in'>): Formula {
    // An ENUM may not have the value as it is spelled.
    const isEnum = this.#column?.type.kind === 'enum';
    const spelled = ignoreCase
      ? any(operands.map((one) => this.#inAnyCase('in', one, !isEnum && this.#isSpelledAs([one]))))
      : this.#isSpelledAs(operands);
    const collated = this.#mayBeCollated(ignoreCase) ? operands : [];
    return any([spelled, ...collated.map((operand) => this.#isTakenFor(operand))]);
  }

  compares(node: RowNode<'compare'>): Formula {
    const { operator, operand } = node;
    const isOrder = /^[gl]te?$/.test(operator);
    if (ignoresCase(node, this.#column, this.fallback))
      return this.#inAnyCase(operator, operand, !isOrder && this.compares({ ...node, ignoreCase: false }));
    if (operand.kind === 'context') return this.#contextTest(operator, operand);
    const { subject, column, value } = this.#typed(operand);
    // Without a model, "900" may be text, a decimal or a year, and each has another order.
    const written = operand.kind === 'literal' && operand.value;
    const ambiguous = !this.row.schema && typeof written === 'string' && /^[+-]?\.?\d/.test(written);
    const ordered = isOrdered(column.type) && value !== undefined && !(ambiguous && isOrder);
    const test = ordered
      ? literalTest(subject, { kind: 'compare', column, operator, value, fallback: this.fallback })
      : atom(`${subject} ${operator} ${spellValue(value)}`);
    return all([this.#isComparableWith(operand), test]);
  }

  hasItems(node: RowNode<'contains'>): Formula {
    const has = (operand: Operand): Formula => {
      const words = operandWords(operand);
      const amount = operand.kind === 'literal' ? 'the item' : node.all ? 'all of' : 'one of';
      const key = `${this.#subject} has ${amount} ${words}${node.ignoreCase ? ' in any case' : ''}`;
      const mayMisfit = this.fallback && !this.#column?.type.element && operand.kind === 'context';
      const misfit = mayMisfit && atom(`${this.#subject} has an item of another type than ${words}`);
      const test = all([this.hasValue, any([atom(key), misfit])]);
      return operand.kind === 'literal' ? test : unlessMissing(`${amount} ${words}`, test, this.fallback);
    };
    return (node.all ? all : any)(node.operands.map(has));
  }

  /** A `$col` within one row, an `$outer` or an `$old`. */
  comparesColumn({ name, operator, other, up = 0, old, ignoreCase }: RowNode<'columns'>): Formula {
    const { row } = this;
    const otherRow = old ? rowsOut(row).at(-1)!.old! : rowsOut(row)[up]!;
    if (otherRow === 'missing') return this.fallback;
    const otherColumn = new SymbolicColumn(otherRow, other);
    const [left, right] = [this.#subject, otherColumn.#subject];
    const keyOf = (relation: string): string => `${left} ${relation} ${right}${ignoreCase ? ' in any case' : ''}`;
    const key = keyOf(operator);
    const filled = [this.hasValue, otherColumn.hasValue];
    if (!old && (operator === 'lte' || operator === 'gte'))
      return all([...filled, any([atom(keyOf(operator === 'lte' ? 'lt' : 'gt')), atom(key)])]);
    const isCollated = operator === 'eq' && this.#mayBeCollated(ignoreCase);
    const isTakenFor = isCollated && atom(`${left} is taken for ${right}`, { opaque: row.written !== undefined });
    if (!old || row.outer || operator !== 'eq' || name !== other) return all([...filled, any([atom(key), isTakenFor])]);

    if (this.#column && left === right) return true;
    if (row.written === name && !ignoreCase) return false;
    // A write to a JSON column may or may not change this path, and no finding may rest on either.
    const unchanged = atom(key, { opaque: row.written !== undefined });
    return any([all([...filled, any([unchanged, isTakenFor])]), all(filled.map(not))]);
  }

  /** A literal in the form in which it is compared. Without a model, literals of different types are kept apart. */
  #typed(operand: Exclude<Operand, { kind: 'context' }>): { subject: string; column: Column; value: unknown } {
    const { name } = this;
    // `$now` is a literal on a scale of its own: how far the column lies from the instant of the call.
    if (operand.kind === 'now')
      return { subject: `${this.#subject} from now`, column: { name, type: NUMBER }, value: operand.offset };
    if (this.#column && isComparable(this.#column.type)) {
      // Quirks of storage are left out, since they could only make two different values look alike.
      const column = { name, type: { ...this.#column.type, quirk: undefined } };
      return { subject: this.#subject, column, value: convertLiteral(operand.value, column) };
    }
    const value = this.row.schema && typeof operand.value === 'bigint' ? toJsonScalar(operand.value) : operand.value;
    const type = value instanceof Date ? INSTANT : typeof value === 'number' ? NUMBER : TEXT;
    const converted = convert(value, type) ?? spellValue(value);
    return { subject: `${this.#subject} as ${typeof value}`, column: { name, type }, value: converted };
  }

  #contextTest(operator: string, operand: Operand): Formula {
    const [subject, path] = [this.#subject, operandWords(operand)];
    const test = atom(`${subject} ${operator} ${path}`, { subject, isEquality: operator === 'in' });
    const misfit = this.fallback && this.#isJsonPath && atom(`${subject} has another type than ${path}`);
    return unlessMissing(path, all([this.hasValue, any([test, misfit])]), this.fallback);
  }

  /** Whether an equality may hold for another spelling, as far as the model tells. */
  #mayBeCollated(ignoreCase: boolean | undefined): boolean {
    if (!this.fallback || ignoreCase === false || this.#isJsonPath) return false;
    return !this.row.schema || (this.#column?.type.collation ?? EXACT) !== EXACT;
  }

  /** That the column holds what its collation takes for the operand. */
  #isTakenFor(operand: Operand): Formula {
    const key = `${this.#subject} is taken for ${operandWords(operand)}`;
    if (operand.kind === 'context')
      return all([this.hasValue, atom(key, { subject: this.#subject, isEquality: true })]);
    if (operand.kind === 'now' || typeof operand.value !== 'string') return false;
    const { subject, column, value } = this.#typed(operand);
    const collation = column.type.collation ?? ANY_COLLATION;
    const loose: Column = {
      isAmong: (text, texts) => isAmong(text, texts, collation),
      ...column,
      type: { ...column.type, collation },
    };
    const test: In = { kind: 'in', column: loose, values: [value], fallback: true, collated: [value as string] };
    return all([this.hasValue, atom(key, { subject, test, isEquality: true })]);
  }

  /** That there is a value for a literal to be compared with. In JSON, it must be of the literal's type. */
  #isComparableWith(operand: Operand): Formula {
    if (operand.kind !== 'literal' || !this.#isJsonPath) return this.hasValue;
    const subject = `type of ${this.#subject}`;
    const values = [typeof operand.value === 'bigint' ? 'number' : typeof operand.value];
    const hasType = { kind: 'in', column: { name: this.name, type: TEXT }, values, fallback: false } as const;
    // Without a model, the name may also be that of a column, whose values are converted.
    return all([this.hasValue, this.row.schema ? literalTest(subject, hasType) : atom(`${subject} fits ${values[0]}`)]);
  }

  /** A test that ignores case is a statement of its own, which is true wherever the `exact` one is. */
  #inAnyCase(operator: string, operand: Operand, exact: Formula): Formula {
    const words = operandWords(operand.kind === 'literal' ? { ...operand, value: lowerText(operand.value) } : operand);
    const subject = this.#subject;
    const own = atom(`${subject} ${operator} ${words} in any case`, { subject, isEquality: operator === 'in' });
    const test = all([this.hasValue, own]);
    return any([exact, operand.kind === 'context' ? unlessMissing(words, test, this.fallback) : test]);
  }

  #isSpelledAs(operands: readonly Operand[]): Formula {
    if (this.#isJsonPath && operands.length > 1) return any(operands.map((one) => this.#isSpelledAs([one])));
    const literals = operands.flatMap((operand) => (operand.kind === 'context' ? [] : [this.#typed(operand)]));
    const lists = Object.entries(groupBy(literals, 'subject')).map(([subject, alike]) => {
      const values = alike.map(({ value }) => value);
      return literalTest(subject, { kind: 'in', column: alike[0]!.column, values, fallback: this.fallback });
    });
    const paths = operands.filter(({ kind }) => kind === 'context');
    return any([
      lists.length > 0 && all([this.#isComparableWith(operands[0]!), any(lists)]),
      ...paths.map((operand) => this.#contextTest('in', operand)),
    ]);
  }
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
    const column = { name: subject, type: TEXT };
    // Any test but EQUALS is also unknown for a value of the wrong type.
    const fits =
      name === 'EQUALS'
        ? literalTest(subject, { kind: 'in', column, values: [spelling], fallback })
        : unlessMissing(`${subject} for ${name}`, atom(`${subject} ${name} ${spelling}`), fallback);
    const test = name === 'EQUALS' && literal === null ? all([absent, isNullValue]) : all([not(absent), fits]);
    return fallback ? any([undefinedValue, test]) : test;
  });
  return any(alternatives);
}
