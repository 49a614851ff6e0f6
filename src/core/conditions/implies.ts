import { isSameData } from '../same-data.js';
import { remember } from '../support.js';
import { nestedTestsIn, partsOf, TRUE, type Condition } from './condition.js';
import { recursiveTestsBehind } from './recursion.js';
import type { Schema } from './schema.js';

const BY_IDENTITY = ['column', 'other', 'relation', 'schema', 'definition'];

export const isSameCondition = (a: Condition, b: Condition): boolean => isSameData(a, b, BY_IDENTITY);

const alternatives = new WeakMap<Condition, ReadonlySet<Condition>>();

/** Equal tests are mostly one object, so that two ORs of many grants need not be compared part by part. */
const alternativesOf = (condition: Condition): ReadonlySet<Condition> =>
  remember(alternatives, condition, () => new Set(partsOf('or', condition)));

/** Whether every row that meets `known` meets `question`, going by their shapes. It may miss a case, but invents none. */
export function implies(known: Condition, question: Condition): boolean {
  if (question === TRUE || isSameCondition(known, question)) return true;
  if (question.kind === 'or' && partsOf('and', known).some((part) => alternativesOf(question).has(part))) return true;
  if (question.kind === 'and') return question.parts.every((part) => implies(known, part));
  if (known.kind === 'or') return known.parts.every((part) => implies(part, question));
  if (known.kind === 'and' && known.parts.some((part) => implies(part, question))) return true;
  return question.kind === 'or' && question.parts.some((part) => implies(known, part));
}

const joins = (condition: Condition, schema: Schema): boolean =>
  nestedTestsIn(condition)
    .flatMap((test) => (test.kind === 'related' ? [test.relation.target, test.relation.link?.target] : []))
    .some((other) => other?.sharesTableWith(schema));

/** Whether the condition looks at rows of this model's table through a relation, so that a write to any of them may change it. */
export const reaches = (condition: Condition, schema: Schema): boolean =>
  joins(condition, schema) || [...recursiveTestsBehind(condition)].some(({ definition }) => joins(definition, schema));
