/** Tests on the context, as conditions on the actor's row. They must agree with `core/conditions/context-condition.ts`. */
import { and, constant, FALSE, not, or, TRUE, type Condition } from '../../core/conditions/condition.js';
import { parseContextCondition, type ContextCondition } from '../../core/conditions/context-condition.js';
import { compilePath, isPath, isRichPath } from '../../core/conditions/path.js';
import { isMissing } from '../../core/conditions/truth.js';
import { unsupported } from '../../core/errors.js';
import { ContextWords, literalOf, subjectWords } from '../../core/explain/context-words.js';
import type { Policy } from '../../core/policy/policy.js';
import { isArray, remember, toArray } from '../../core/support.js';
import { ActorColumn, type ActorRow } from '../../sql/actors/actor-row.js';
import { asText, cannotCompare, compared, holdsOneOf, isPresent, scriptTypeOf } from '../../sql/actors/comparisons.js';
import type { Described, Description } from './description.js';

export const refuseFunction = (kind = 'a function'): Error =>
  unsupported(`whoCan cannot ask ${kind} in SQL. Write the test as data, or use audience().`);

/** That a value which has columns in it is not NULL, or for the hits of a path that there is one. */
export function isGiven({ columns, constants, isList, areHits }: Described): Condition {
  if (!isList) return columns[0]!.where(isPresent(columns[0]!.column));
  return areHits && constants.length === 0 ? or(columns.map((column) => column.where(TRUE))) : TRUE;
}

/** One side of a comparison. An item is a constant or an `ActorColumn`. */
interface Side {
  readonly items: readonly unknown[];
  readonly isList: boolean;
  readonly isGiven: Condition;
}

/** Drivers give a BIGINT as a number or as text, and these tests compare strictly. */
function typeOf(item: unknown, isBesideConstant = false): string {
  if (!(item instanceof ActorColumn)) return typeof item;
  const type = scriptTypeOf(item.column);
  if (type && !(isBesideConstant && /bigint|int8/i.test(item.column.type.label))) return type;
  throw cannotCompare('a value of a .condition() strictly', item.column);
}

const inScriptForm = (item: ActorColumn) => (typeOf(item) === 'string' ? asText(item.column) : item.column);

export class ContextFolder {
  readonly #words: ContextWords;
  readonly #folded = new Map<boolean, Map<ContextCondition, Condition>>();

  constructor(
    private readonly policy: Policy,
    private readonly description: Description,
    private readonly actor: ActorRow,
  ) {
    this.#words = new ContextWords(policy.store);
  }

  /** `fallback` is what an unknown answer counts as. */
  fold(condition: ContextCondition | undefined, fallback: boolean): Condition {
    if (!condition) return TRUE;
    const folded = remember(this.#folded, fallback, () => new Map<ContextCondition, Condition>());
    return remember(folded, condition, () => this.#fold(condition, fallback));
  }

  #fold(condition: ContextCondition, fallback: boolean): Condition {
    if (condition.kind === 'call') throw refuseFunction();
    if (condition.kind === 'test') {
      const tests = this.#words
        .comparisons(condition)
        .map(({ name, key, operands }) => or(operands.map((operand) => this.#compare(name, key, operand, fallback))));
      return isMissing(this.description.context) ? constant(condition.test(undefined) ?? fallback) : and(tests);
    }
    if (condition.needsContext && isMissing(this.description.context)) return constant(fallback);
    const isNegated = condition.kind === 'none';
    const parts = condition.parts.map((part) => this.fold(part, fallback !== isNegated));
    if (condition.kind === 'all') return and(parts);
    return isNegated ? not(or(parts)) : or(parts);
  }

  #side(path: string, takesHits: boolean): Side {
    const described = this.description.at(path);
    if (described?.areHits && !takesHits)
      throw unsupported(`whoCan cannot tell whether "${path}" gives one value or a list. Test it with LIST_CONTAINS.`);
    if (described)
      return {
        items: [...described.columns, ...described.constants],
        isList: described.isList,
        isGiven: isGiven(described),
      };
    const value = compilePath(path)(this.description.context);
    const items = toArray(value).flat(Infinity);
    const isList = isRichPath(path) ? takesHits || items.length !== 1 : isArray(value);
    return { items, isList, isGiven: constant(!isMissing(value)) };
  }

  #compare(name: string, key: string, operand: unknown, fallback: boolean): Condition {
    const { description, policy } = this;
    const path = subjectWords(key);
    if (!description.at(path) && !(isPath(operand) && description.at(operand))) {
      const parsed = parseContextCondition({ Fn: name, args: { [key]: [operand] } }, policy.functions.parseCall);
      return constant((parsed.kind === 'test' ? parsed.test(description.context) : undefined) ?? fallback);
    }
    const subject = this.#side(path, name === 'LIST_CONTAINS' || operand === undefined);
    if (operand === undefined) return not(subject.isGiven);
    const other = isPath(operand)
      ? this.#side(operand, false)
      : { items: [literalOf(operand)], isList: false, isGiven: TRUE };
    const value = other.isList ? other.items : other.items[0];
    // A list equals itself, and nothing else.
    const isItself = subject.isList && name.endsWith('EQUALS') && operand === path;
    const holds = isItself ? TRUE : this.#holds(name, subject, value);
    // A literal may be compared with null. All else that is missing is unknown.
    const isKnown = isPath(operand) || subject.isList ? and([subject.isGiven, other.isGiven]) : TRUE;
    const isUnknown = holds ? not(isKnown) : or([not(isKnown), subject.isGiven]);
    return or([fallback ? isUnknown : FALSE, isPath(operand) && isMissing(value) ? FALSE : (holds ?? FALSE)]);
  }

  /** Undefined where the types leave the answer unknown. */
  #holds(name: string, { items, isList, isGiven }: Side, value: unknown): Condition | undefined {
    if (name === 'LIST_CONTAINS') return isList ? or(items.map((item) => this.#same(item, value))) : undefined;
    if (name === 'STARTS_WITH') return isList ? undefined : this.#startsWith(items[0], value);
    if (isList || isGiven === FALSE) return FALSE;
    return value === null ? not(isGiven) : this.#same(items[0], value);
  }

  #same(one: unknown, other: unknown): Condition {
    if (!(one instanceof ActorColumn)) {
      if (other instanceof ActorColumn) return one === null ? FALSE : this.#same(other, one);
      return constant(one instanceof Date && other instanceof Date ? +one === +other : one === other);
    }
    if (other === null)
      return one.isList ? one.where(not(isPresent(one.column))) : not(one.where(isPresent(one.column)));
    if (typeOf(one, !(other instanceof ActorColumn)) !== typeOf(other)) return FALSE;
    const column = inScriptForm(one);
    if (!(other instanceof ActorColumn)) return one.where(holdsOneOf(column, [other]));
    return one.where(this.actor.compares(column, other, compared(column, 'eq', inScriptForm(other))));
  }

  #startsWith(text: unknown, start: unknown): Condition | undefined {
    if (typeOf(text) !== 'string' || !['string', 'number'].includes(typeOf(start))) return undefined;
    if (!(start instanceof ActorColumn)) {
      const test = { kind: 'compare', operator: 'startsWith', value: String(start), fallback: false } as const;
      return (text as ActorColumn).where({ ...test, column: asText((text as ActorColumn).column) });
    }
    if (start.column.type.kind === 'float') throw cannotCompare('the start of a text', start.column);
    if (text instanceof ActorColumn) {
      const column = asText(text.column);
      return text.where(this.actor.compares(column, start, compared(column, 'startsWith', asText(start.column))));
    }
    const starts = Array.from({ length: (text as string).length + 1 }, (_, end) => (text as string).slice(0, end));
    return start.where(holdsOneOf(asText(start.column), starts));
  }
}
