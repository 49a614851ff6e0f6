import { convertLiteral } from '../conditions/fold-values.js';
import { NO_CONTEXT, type FoldEnvironment } from '../conditions/fold.js';
import type { RowCondition } from '../conditions/row-condition.js';
import type { PathReader } from '../conditions/path.js';
import { isCollated } from '../conditions/resolve.js';
import { UNTYPED, type Column, type ColumnType, type Schema } from '../conditions/schema.js';
import { convert } from '../conditions/values.js';
import type { Dictionary } from '../support.js';
import type { Program } from './compiled-rule.js';

/** That a column equals a literal, or the value that was captured in a slot. */
interface Equality {
  readonly name: string;
  readonly type: ColumnType;
  readonly literal: unknown;
  readonly slot: number;
  /** The column, where the test follows its collation. */
  readonly collated: Column | undefined;
}

/** Whether a value is in the one form that both back ends compare, so that `===` gives their answer. */
function isSettled(value: unknown, type: ColumnType): boolean {
  if (typeof value === 'number') return (type.kind === 'integer' || type === UNTYPED) && Number.isSafeInteger(value);
  if (typeof value === 'boolean') return type.kind === 'boolean' || type === UNTYPED;
  return typeof value === 'string' && (type === UNTYPED || (!type.quirk && convert(value, type) === value));
}

/**
 * Most rules only compare columns with single values, as an owner rule does. For those, a row can be tested without
 * building a decision first. Wherever a value is out of the ordinary this has no answer, and a full decision is made.
 */
export class FastPath<Rules> {
  readonly #readers: PathReader[] = [];
  readonly #grants: (readonly Equality[])[] = [];
  readonly #denies: (readonly Equality[])[] = [];

  private constructor(
    readonly program: Program,
    /** The rule set that the program is from, for that full decision. */
    readonly rules: Rules,
  ) {}

  /** For a program that has been run, so that its rules are known to fit the model. */
  static of<Rules>(program: Program, rules: Rules): FastPath<Rules> | undefined {
    if (program.stamps.length > 0) return undefined;
    const fastPath = new FastPath(program, rules);
    for (const { rule, condition } of [...program.grants, ...program.denies]) {
      if (condition || rule.check || rule.presets || rule.items.length > 0) return undefined;
      if (rule.denies && !rule.fields.all) return undefined;
      const tests = fastPath.#equalities(rule.where, program.schema, rule.denies);
      if (!tests) return undefined;
      (rule.denies ? fastPath.#denies : fastPath.#grants).push(tests);
    }
    return fastPath;
  }

  #equalities(node: RowCondition | undefined, schema: Schema | undefined, denies: boolean): Equality[] | undefined {
    if (!node) return [];
    if (node.kind === 'and') {
      const parts = node.parts.map((part) => this.#equalities(part, schema, denies));
      return parts.every((part) => part !== undefined) ? parts.flat() : undefined;
    }
    if (node.kind !== 'in' || node.operands.length !== 1 || node.name === '__proto__') return undefined;
    const [{ name }, operand] = [node, node.operands[0]!];
    if (operand.kind === 'now' || node.ignoreCase || name.includes('.')) return undefined;
    const column = schema?.column(name) ?? { name, type: UNTYPED };
    const { type } = column;
    const collated = isCollated(column, node.ignoreCase, denies) ? column : undefined;
    if (operand.kind === 'context')
      return [{ name, type, collated, literal: undefined, slot: this.#readers.push(operand.read) - 1 }];
    return [{ name, type, collated, literal: convertLiteral(operand.value, column), slot: -1 }];
  }

  /** The values that the rules read from the context. Undefined if one is an object, which could change later. */
  capture(context: unknown): readonly unknown[] | undefined {
    const readers = this.#readers;
    const values = new Array<unknown>(readers.length);
    for (let slot = 0; slot < readers.length; slot++) {
      const value = readers[slot]!(context);
      if (typeof value === 'object' && value !== null) return undefined;
      values[slot] = value;
    }
    return values;
  }

  /** An environment in which each path gives its captured value. The rules of a fast path ask for nothing else. */
  replay(values: readonly unknown[]): FoldEnvironment {
    return { ...NO_CONTEXT, read: (reader) => values[this.#readers.indexOf(reader)] };
  }

  allows(values: readonly unknown[], row: object): boolean | undefined {
    // An instance may hold masked values, and only a full decision knows which.
    if (typeof row !== 'object' || row === null || 'dataValues' in row) return undefined;
    const denied = this.#denies.length > 0 && anyHolds(this.#denies, values, row);
    return denied === false ? anyHolds(this.#grants, values, row) : denied && false;
  }
}

function anyHolds(
  rules: readonly (readonly Equality[])[],
  values: readonly unknown[],
  row: object,
): boolean | undefined {
  for (let index = 0; index < rules.length; index++) {
    const answer = allHold(rules[index]!, values, row);
    if (answer !== false) return answer;
  }
  return false;
}

function allHold(tests: readonly Equality[], values: readonly unknown[], row: object): boolean | undefined {
  for (let index = 0; index < tests.length; index++) {
    const test = tests[index]!;
    const wanted = test.slot < 0 ? test.literal : values[test.slot];
    // A method is never settled, so it needs no test of its own.
    const answer = isEqual((row as Dictionary)[test.name], wanted, test);
    if (answer !== true) return answer;
  }
  return true;
}

function isEqual(stored: unknown, wanted: unknown, { type, collated }: Equality): boolean | undefined {
  if (!isSettled(wanted, type)) return undefined;
  if (stored === wanted) return true;
  if (typeof stored !== typeof wanted || !isSettled(stored, type)) return undefined;
  return collated ? collated.isAmong!(stored as string, [wanted as string]) : false;
}
