import {
  boundOf,
  isCorrelated,
  isLargeRelation,
  type Condition,
  type Recursive,
  type Related,
  type Test,
} from '../conditions/condition.js';
import { atPath } from '../conditions/derived.js';
import { answersOf } from '../conditions/evaluate-count.js';
import { evaluate, withValues } from '../conditions/evaluate.js';
import { recursionOf } from '../conditions/recursion.js';
import { reachedFrom, rowOut, valueOf, type Row } from '../conditions/row.js';
import type { RowNode } from '../conditions/row-condition.js';
import type { Column } from '../conditions/schema.js';
import { search } from '../conditions/search.js';
import { remember } from '../support.js';
import { asWritten, countedWords, countIn, rowPhrase, withVerdict } from './row-words.js';
import { showValue } from './text.js';

/** What the row holds, whatever type or letter case the test reads it in. */
function heldIn(row: Row, { name, derived }: Column): string {
  return showValue(derived?.path ? valueOf(atPath(derived.source, derived.path), row) : row.value(name));
}

/** For each large condition, the data of the related rows whose facts have been given. Many ways may lead to one row. */
type Told = Map<Condition, Set<unknown>>;

/** The number is given only where all the related rows are known. */
function countFact(test: Related, row: Row, holds: boolean, path: string): string {
  const node = asWritten(test) as RowNode<'related'>;
  const counted = countedWords(node, path);
  const bound = boundOf(test);
  const verdict =
    rowPhrase(node, !holds, path).text.slice(counted.length + 1) + (bound ? ` (${heldIn(row, bound)})` : '');
  const related = row.related(test.relation);
  const answers = related?.complete ? answersOf(test, row, related.rows, evaluate) : undefined;
  if (!answers || answers.some((answer) => typeof answer === 'string')) return `${counted} ${verdict}`;
  const { plus = 0 } = test.count!;
  const number = answers.filter(Boolean).length + plus;
  return withVerdict(`${counted} ${plus ? 'would be' : 'is'} ${number}`, verdict);
}

function relatedFacts(test: Related, row: Row, holds: boolean, path: string, told: Told): string[] {
  const { relation, condition } = test;
  if (test.count) return [countFact(test, row, holds, path)];
  const name = path + relation.name;
  const key = relation.key && row.value(relation.key.name);
  const found = key === null ? [] : (row.related(relation)?.rows ?? []);
  const rows = found.map((other) => reachedFrom(row, other));
  // A key that points at a parent which the test does not find is worth a word.
  const mayBeDeleted = relation.withDeleted !== relation && relation.leadsToParents && key !== null;
  if (rows.length === 0) return [`it has no ${name}${mayBeDeleted ? ' that is not deleted' : ''}`];
  if (!holds && rows.length > 1) return [rowPhrase(asWritten(test), true, path).text];
  const index = holds ? rows.findIndex((other) => evaluate(condition, other) === true) : 0;
  const [other, otherName] = [rows[index]!, relation.many ? `${name}[${index}]` : name];
  if (isLargeRelation(test) && !isCorrelated(test)) {
    const earlier = remember(told, condition, () => new Set());
    if (earlier.has(other.data)) return [`${otherName} ${holds ? 'passes' : 'fails'} for the reasons given before`];
    earlier.add(other.data);
  }
  const facts = decidingFacts(condition, other, `${otherName}.`, told);
  return facts.length > 0 ? facts : [`${name} exists`];
}

/** Where the test holds, the facts of the nearest row that it starts from. */
function recursiveFacts(test: Recursive, row: Row, path: string): string[] {
  const { start } = search(test, row, evaluate);
  if (!start) return [rowPhrase(asWritten(test), true, path).text];
  const met = recursionOf(start.test).starts.find((condition) => evaluate(condition, start.row) === true)!;
  return decidingFacts(met, start.row, path + start.path);
}

/** For a test that holds, why it does although the values differ. */
function looseReason(test: Test, row: Row): string | undefined {
  const strict = { ...test, collated: undefined, isCollated: undefined, givenTypes: undefined };
  if (evaluate(strict, row) === true) return undefined;
  if ('givenTypes' in test) return `which the context's ${test.givenTypes!.join(' or ')} cannot be compared with`;
  if (test.kind === 'in')
    return `which the database takes for ${test.values.length > 1 ? 'one of ' : ''}${test.values.map((value) => showValue(value)).join(', ')}`;
  return test.kind === 'columns'
    ? `which the database takes for ${heldIn(rowOut(row, test.up), test.other)}`
    : undefined;
}

function testFacts(test: Test, row: Row, holds: boolean, path: string, told: Told): string[] {
  if (row.database) return row.database.facts(test);
  if (test.kind === 'related') return relatedFacts(test, row, holds, path, told);
  if (test.kind === 'recursive') return recursiveFacts(test, row, path);
  if (test.kind === 'proposed') return decidingFacts(test.condition, withValues(row, test.values), path, told);
  if (test.kind === 'parent') return [];
  const subject = path + test.column.name;
  const fact = `${subject} is ${heldIn(row, test.column)}`;
  const reason = holds ? looseReason(test, row) : undefined;
  if (reason) return [`${fact}, ${reason}`];
  if (holds && (test.kind === 'null' || (test.kind === 'in' && test.values.length === 1))) return [fact];
  const verdict = rowPhrase(asWritten(test), !holds, path).text.slice(subject.length + 1);
  const other = test.kind === 'columns' ? ` (${heldIn(rowOut(row, test.up), test.other)})` : '';
  return [withVerdict(fact, verdict) + other];
}

/** The comparisons that settled a condition on a row: one where one is enough, else all that were needed. */
export function decidingFacts(condition: Condition, row: Row, path = '', told: Told = new Map()): string[] {
  const answer = evaluate(condition, row);
  if (typeof answer === 'string')
    return [row.misfitIn?.(condition, row, path) ?? `the row lacks ${path}${answer}, or holds it only in part`];
  switch (condition.kind) {
    case 'constant':
      return [];
    case 'not':
      return decidingFacts(condition.part, row, path, told);
    case 'and':
    case 'or': {
      const count = countIn(condition);
      if (count && evaluate(count, row) === answer) return testFacts(count, row, answer, path, told);
      const oneIsEnough = answer === (condition.kind === 'or');
      const parts = oneIsEnough ? [condition.parts.find((part) => evaluate(part, row) === answer)!] : condition.parts;
      return parts.flatMap((part) => decidingFacts(part, row, path, told));
    }
    default:
      return testFacts(condition, row, answer, path, told);
  }
}
