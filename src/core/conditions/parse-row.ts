import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { ownKeys } from '../own-keys.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, isArray, isPlainObject, put, toArray, type Dictionary } from '../support.js';
import type { OrderOperator, TextOperator } from './condition.js';
import { applyIgnoreCase, applyWithDeleted, misplacedWithDeleted } from './modifiers.js';
import { parseNow } from './now.js';
import { asCounts, requireWrittenLists } from './parse-count.js';
import { compilePath, isPath } from './path.js';
import type { Operand, OtherColumn, RowCondition } from './row-condition.js';

const all = (parts: RowCondition[]): RowCondition => (parts.length === 1 ? parts[0]! : { kind: 'and', parts });
const not = (part: RowCondition): RowCondition => ({ kind: 'not', part });
const LOGIC = ['$and', '$or', '$not'];

/** A copy with Sequelize's `Op` symbols spelled as `$names`, which JSON can hold. */
export function spellOperators(source: unknown, depth = 1): unknown {
  if (isArray(source)) {
    checkLimit('list length', source.length);
    checkLimit('condition depth', depth);
    return source.map((item) => spellOperators(item, isArray(item) ? depth + 1 : depth));
  }
  if (source instanceof Date) return new Date(source);
  if (!isPlainObject(source)) return source;
  checkLimit('condition depth', depth);
  const copy: Dictionary = {};
  for (const key of ownKeys(source)) {
    const name = typeof key === 'symbol' ? `$${key.description}` : key;
    if (Object.hasOwn(copy, name)) throw invalidRule(`${name} is given twice, as a symbol and as text.`);
    put(copy, name, spellOperators(source[key as string], depth + 1));
  }
  return copy;
}

/** Whether what stands under a key speaks of a related row rather than of a column's value. */
function describesRow(source: unknown): boolean {
  if (isArray(source)) return source.some(describesRow);
  if (!isPlainObject(source)) return false;
  const keys = Object.keys(source).filter((key) => key !== '$withDeleted');
  const aboutRow = (key: string): boolean =>
    !key.startsWith('$') || key === '$can' || (LOGIC.includes(key) && describesRow(source[key]));
  return keys.length === 0 || keys.some(aboutRow);
}

type OperatorParser = (parser: Parser, name: string, value: unknown) => RowCondition;

const ordering =
  (operator: OrderOperator): OperatorParser =>
  (parser, name, value) => {
    const other = columnIn(value);
    if (other !== undefined) return { kind: 'columns', name, operator, ...other };
    return { kind: 'compare', name, operator, operand: parser.operand(name, value) };
  };

const matching =
  (operator: TextOperator): OperatorParser =>
  (parser, name, value) => ({ kind: 'compare', name, operator, operand: parser.operand(name, value) });

const listing =
  (all: boolean): OperatorParser =>
  (parser, name, value) => {
    const operands = toArray(value).map((item) => parser.operand(name, item));
    if (all && operands.length === 0 && parser.readsPaths) throw invalidRule(`$contains on "${name}" needs a value.`);
    return { kind: 'contains', name, all, operands };
  };

const some = (name: string, condition: RowCondition): RowCondition => ({
  kind: 'related',
  name,
  many: true,
  condition,
});

const quantifying =
  (make: (name: string, condition: RowCondition) => RowCondition): OperatorParser =>
  (parser, name, value) =>
    parser.quantified(name, value, (condition) => make(name, condition));

const OPERATORS: Record<string, OperatorParser> = {
  $eq: (parser, name, value) => parser.equals(name, value),
  $ne: (parser, name, value) => not(parser.equals(name, value)),
  $in: (parser, name, value) => parser.equals(name, value),
  $notIn: (parser, name, value) => not(parser.equals(name, value)),
  $is: (parser, name, value) => parser.equals(name, value),
  $value: (parser, name, value) => parser.equals(name, { $value: value }),
  $col: (parser, name, value) => parser.equals(name, { $col: value }),
  $outer: (parser, name, value) => parser.equals(name, { $outer: value }),
  $old: (parser, name, value) => parser.equals(name, { $old: value }),
  $now: (parser, name, value) => parser.equals(name, { $now: value }),
  $gt: ordering('gt'),
  $gte: ordering('gte'),
  $lt: ordering('lt'),
  $lte: ordering('lte'),
  $between(parser, name, value) {
    if (isPath(value) && parser.readsPaths) value = [`${value}[0]`, `${value}[1]`];
    if (!isArray(value) || value.length !== 2) throw invalidRule(`$between on "${name}" needs two values.`);
    return all([ordering('gte')(parser, name, value[0]), ordering('lte')(parser, name, value[1])]);
  },
  $startsWith: matching('startsWith'),
  $endsWith: matching('endsWith'),
  $substring: matching('substring'),
  $contains: listing(true),
  $overlap: listing(false),
  $and: (parser, name, value) => all(alternatives(value).map((part) => parser.field(name, part))),
  $or: (parser, name, value) => ({ kind: 'or', parts: alternatives(value).map((part) => parser.field(name, part)) }),
  $not: (parser, name, value) => not(parser.field(name, value)),
  $some: quantifying(some),
  $none: quantifying((name, condition) => not(some(name, condition))),
  $every: quantifying((name, condition) => not(some(name, not(condition)))),
  $anyDepth: quantifying((name, condition) => ({ kind: 'related', name, many: false, condition, anyDepth: true })),
};

/** As in Sequelize, `$or: { a: 1, b: 2 }` has one alternative per key. */
const alternatives = (value: unknown): readonly unknown[] =>
  isPlainObject(value) ? Object.entries(value).map(([key, part]) => ({ [key]: part })) : toArray(value);

const OTHER_COLUMNS: Record<string, Omit<OtherColumn, 'other'>> = { $col: {}, $outer: { up: 1 }, $old: { old: true } };

const columnKeyIn = (value: unknown): string | undefined =>
  isPlainObject(value) ? Object.keys(OTHER_COLUMNS).find((key) => key in value) : undefined;

function columnIn(value: unknown): OtherColumn | undefined {
  const key = columnKeyIn(value);
  if (key === undefined) return undefined;
  const { [key]: other, ...rest } = value as Dictionary;
  if (typeof other === 'string' && Object.keys(rest).length === 0) return { other, ...OTHER_COLUMNS[key] };
  throw invalidRule(`${key} takes the name of a column and nothing else.`);
}

const NO_SQL =
  ' A rule is also tested in memory, so it cannot hold SQL. Write it as plain data, with columns and operators.';

class Parser {
  constructor(readonly readsPaths: boolean) {}

  row(source: unknown): RowCondition {
    if (typeof source === 'boolean') return { kind: 'constant', value: source };
    if (!isPlainObject(source)) {
      const hint = typeof source === 'object' && source !== null && !isArray(source) ? NO_SQL : '';
      throw invalidRule(`a row condition is an object, not ${describeType(source)}.${hint}`);
    }
    if ('Fn' in source && 'args' in source) throw invalidRule('{ Fn, args } tests the context: use .condition().');
    return all(Object.keys(source).map((key) => this.#entry(key, source[key])));
  }

  /** A quantifier's test of the related rows, in which `$withDeleted` may stand as well as beside the quantifier. */
  quantified(name: string, source: unknown, make: (condition: RowCondition) => RowCondition): RowCondition {
    if (!isPlainObject(source) || !('$withDeleted' in source)) return make(this.row(source));
    const { $withDeleted, ...tests } = source;
    return applyWithDeleted(make(this.row(tests)), name, $withDeleted);
  }

  #entry(key: string, value: unknown): RowCondition {
    if (!key.startsWith('$')) return this.field(key, value);
    if (key === '$not') return not(all(toArray(value).map((part) => this.row(part))));
    if (key === '$and') return all(alternatives(value).map((part) => this.row(part)));
    if (key === '$or') return { kind: 'or', parts: alternatives(value).map((part) => this.row(part)) };
    if (key === '$can') {
      if (typeof value === 'string' && /^[^\s*!,;]+$/.test(value)) return { kind: 'can', action: value };
      throw invalidRule('$can takes the name of one action.');
    }
    if (isPath(key)) throw invalidRule(`the key "${key}" is a path. To test the context, use .condition().`);
    if (key === '$anyDepth')
      throw invalidRule('$anyDepth stands by itself under an association of a model with itself.');
    if (key === '$ignoreCase') throw invalidRule('$ignoreCase belongs under a column, beside its comparison.');
    if (key === '$withDeleted') throw misplacedWithDeleted();
    if (key === '$count' || key === '$where') throw invalidRule(`${key} belongs under a to-many association.`);
    if (key in OPERATORS) throw invalidRule(`${key} belongs under a column or a to-many association.`);
    throw invalidRule(`unknown operator "${key}".${suggestSpelling(key, [...LOGIC, '$can', '$withDeleted'])}`);
  }

  field(name: string, value: unknown): RowCondition {
    if (!isPlainObject(value)) return this.equals(name, value);
    if ('$withDeleted' in value) {
      const { $withDeleted, ...tests } = value;
      return applyWithDeleted(this.field(name, tests), name, $withDeleted);
    }
    if ('$count' in value || '$where' in value) return this.#counting(name, value);
    if (describesRow(value)) return { kind: 'related', name, many: false, condition: this.row(value) };
    if ('$ignoreCase' in value) return this.#ignoringCase(name, value);
    return all(
      Object.keys(value).map((key) => {
        const parse = OPERATORS[key];
        if (parse) return parse(this, name, value[key]);
        const hint = /like|regexp/i.test(key)
          ? ` For text, use $startsWith, $endsWith or $substring${/^\$n/i.test(key) ? ', under $not' : ''}.`
          : suggestSpelling(key, [...Object.keys(OPERATORS), '$can', '$count', '$ignoreCase', '$withDeleted']);
        throw invalidRule(`unknown operator "${key}" on "${name}".${hint}`);
      }),
    );
  }

  #counting(name: string, source: Dictionary): RowCondition {
    const { $count, $where, ...others } = source;
    if (!('$count' in source))
      throw invalidRule(`$where on "${name}" says which rows to count. Put a $count beside it.`);
    if (Object.keys(others).some((key) => !key.startsWith('$')))
      throw invalidRule(`a test of the rows that $count counts on "${name}" belongs in a $where beside it.`);
    requireWrittenLists(name, $count);
    const comparisons = this.field(name, $count);
    const counts = this.quantified(name, '$where' in source ? $where : true, (rows) =>
      asCounts(name, rows, comparisons),
    );
    return Object.keys(others).length === 0 ? counts : all([counts, this.field(name, others)]);
  }

  #ignoringCase(name: string, { $ignoreCase, ...comparisons }: Dictionary): RowCondition {
    if (typeof $ignoreCase !== 'boolean') throw invalidRule(`$ignoreCase on "${name}" takes true or false.`);
    if (Object.keys(comparisons).length === 0)
      throw invalidRule(`$ignoreCase on "${name}" needs a comparison beside it, such as $eq.`);
    return applyIgnoreCase(this.field(name, comparisons), $ignoreCase);
  }

  equals(name: string, value: unknown): RowCondition {
    if (value === null) return { kind: 'null', name };
    const other = columnIn(value);
    if (other !== undefined) return { kind: 'columns', name, operator: 'eq', ...other };
    const items = toArray(value);
    // A null in a list that a function built is a missing context value; in a written list it means NULL.
    const written = this.readsPaths ? items.filter((item) => item !== null) : items;
    const test: RowCondition = { kind: 'in', name, operands: written.map((item) => this.operand(name, item)) };
    return written.length === items.length ? test : { kind: 'or', parts: [test, { kind: 'null', name }] };
  }

  operand(name: string, source: unknown): Operand {
    if (this.readsPaths && isPath(source)) return { kind: 'context', read: compilePath(source), path: source };
    if (this.readsPaths && typeof source === 'string' && /^\$[a-z]\w*\.[a-z]/i.test(source))
      throw invalidRule(
        `"${source}" is not a path, which starts with "$.". For this very text, write { $value: text }.`,
      );
    const columnKey = columnKeyIn(source);
    if (columnKey !== undefined)
      throw invalidRule(`${columnKey} on "${name}" works with $eq, $ne, $gt, $gte, $lt, $lte and $between only.`);
    const now = parseNow(source);
    if (now) return now;
    const value = isPlainObject(source) && Object.keys(source).join() === '$value' ? source.$value : source;
    if (value === undefined) throw invalidRule(`"${name}" is compared with undefined. To test for NULL, write null.`);
    if (!this.readsPaths) return { kind: 'context', read: () => value };
    if (value instanceof Date || ['string', 'number', 'bigint', 'boolean'].includes(typeof value)) {
      return { kind: 'literal', value };
    }
    throw invalidRule(`"${name}" cannot be compared with ${describeType(value)}.`);
  }
}

/** Parses a condition of the policy, whose operators are already spelled as text. */
export const parseRowCondition = (source: unknown): RowCondition => new Parser(true).row(source);

/** Parses what a function of the context returned. Its values came from the context, so none is a path. */
export const parseComputedCondition = (source: unknown): RowCondition => new Parser(false).row(spellOperators(source));
