/** Parses what a rule's function returned, so that what it took from the context is data, as it is behind a path. */
import type { AnyFunction } from '../../conditions/context-condition.js';
import { parseComputedCondition } from '../../conditions/parse-row.js';
import type { RowCondition } from '../../conditions/row-condition.js';
import { AccessControlError } from '../../errors.js';
import { checkLimit } from '../../limits.js';
import { isArray, isPlainObject, type Dictionary } from '../../support.js';
import { findTaken, type Taken } from './find-taken.js';
import { sourceOf } from './function-source.js';

/** The result of a function whose answer is not known. */
export const UNKNOWN = Symbol('unknown');

const UNKNOWN_TEST: RowCondition = { kind: 'call', target: () => UNKNOWN };

const LOGIC = /^\$(?:and|or|not)$/;
const QUANTIFIER = /^\$(?:some|every|none|anyDepth|where)$/;

const spelled = (key: string | symbol): string => (typeof key === 'symbol' ? `$${key.description}` : key);

/** A copy with `UNKNOWN`, which fits no column, for each part that was taken. `isRow` says that it stands for a row's test. */
function withoutTaken(value: unknown, isRow: boolean, taken: Taken, depth: number): unknown {
  const unknown = isRow ? { unknown: UNKNOWN } : UNKNOWN;
  // A list of values means "is in", as it does behind a path.
  if (taken.objects.has(value) && (isRow || !isArray(value))) return unknown;
  if (!isArray(value) && !isPlainObject(value)) return value;
  checkLimit('condition depth', depth);
  if (isArray(value))
    return value.map((item) =>
      item === null && taken.objects.has(value)
        ? UNKNOWN
        : withoutTaken(item, isRow, taken, depth + Number(isArray(item))),
    );
  const keys = Reflect.ownKeys(value);
  const describesRow = isRow || keys.some((key) => !spelled(key).startsWith('$'));
  const entries = keys.map((key) => {
    const item = value[key as string];
    if (item === null && taken.nulls.has(key)) return [key, UNKNOWN];
    const holdsRow = QUANTIFIER.test(spelled(key)) || (describesRow && LOGIC.test(spelled(key)));
    return [key, withoutTaken(item, holdsRow, taken, depth + 1)];
  });
  return Object.fromEntries(entries);
}

/** An equality with `UNKNOWN` alone is unknown whatever its name stands for: a column, an association or nothing. */
function withUnknownTests(node: RowCondition): RowCondition {
  if ('parts' in node) return { ...node, parts: node.parts.map(withUnknownTests) };
  if (node.kind === 'not') return { ...node, part: withUnknownTests(node.part) };
  if (node.kind === 'related') return { ...node, condition: withUnknownTests(node.condition) };
  if (node.kind !== 'in' || node.operands.length === 0) return node;
  const isUnknown = node.operands.every((operand) => operand.kind === 'context' && operand.read(undefined) === UNKNOWN);
  return isUnknown ? UNKNOWN_TEST : node;
}

/** Whether the result only sets columns equal to values, as most do. Then the context is not searched. */
function isFlat(result: Dictionary): boolean {
  const keys = Reflect.ownKeys(result);
  const isEquality = (key: string | symbol): boolean =>
    typeof key === 'string' && !key.startsWith('$') && typeof result[key] !== 'object';
  return keys.length > 0 && keys.every(isEquality);
}

export function parseResult(result: Dictionary, fn: AnyFunction, context: unknown): RowCondition {
  const taken = isFlat(result) ? undefined : findTaken(result, context, sourceOf(fn));
  if (!taken) return parseComputedCondition(result);
  try {
    const cleaned = withoutTaken(result, true, taken, 1);
    return withUnknownTests(parseComputedCondition(cleaned));
  } catch (error) {
    // An object stands where not even an unknown value can, as under `$between`.
    if (error instanceof AccessControlError && error.code === 'INVALID_RULE' && taken.objects.size > 0)
      return UNKNOWN_TEST;
    throw error;
  }
}
