/**
 * A recursive test in the one shape that a recursive query can take: it holds on the rows that meet a start, and on
 * those from which a step leads to a row on which it holds.
 */
import { invalidRule } from '../errors.js';
import {
  and,
  FALSE,
  mapTests,
  nestedTestsIn,
  or,
  TRUE,
  type Condition,
  type Recursive,
  type Related,
} from './condition.js';
import type { Relation } from './schema.js';

/** From a row that meets `condition`, through related rows that each meet their hop's, to a row on which `to` holds. */
export interface Step {
  readonly condition: Condition;
  readonly hops: readonly Related[];
  readonly to: Recursive;
}

export interface Recursion {
  readonly starts: readonly Condition[];
  readonly steps: readonly Step[];
}

const recursiveTestsIn = (condition: Condition): Recursive[] =>
  nestedTestsIn(condition).filter((test) => test.kind === 'recursive');

export const hasRecursion = (condition: Condition): boolean => recursiveTestsIn(condition).length > 0;

/** All the recursive tests that a condition rests on. */
export function recursiveTestsBehind(condition: Condition): Set<Recursive> {
  const found = new Set(recursiveTestsIn(condition));
  for (const test of found) for (const further of recursiveTestsIn(test.definition)) found.add(further);
  return found;
}

/** Some row that is one or more steps away along a self-association meets the condition. */
export function atAnyDepth(relation: Relation, condition: Condition, fallback: boolean): Condition {
  if (condition.kind === 'constant')
    return condition.value ? { kind: 'related', relation, condition, fallback } : FALSE;
  const source = { relation, condition };
  const test: Recursive = { kind: 'recursive', schema: relation.target, source, fallback, definition: FALSE };
  const further: Related = { kind: 'related', relation, condition: test, fallback };
  test.definition = or([condition, further]);
  return further;
}

/** Why a cycle of `$can` has no recursive query. */
const OBSTACLES = {
  negation: 'It passes through a deny, $not, $none or $every, so a right would depend on its own absence.',
  conjunction:
    'One rule needs it to hold twice at once, and a recursive query can follow only one row at a time. Put the two under $or.',
  count: 'It passes through a $count, and a recursive query cannot count the rows that it is still finding. Use $some.',
  key: 'A model on it has no primary key to tell its rows apart by.',
} as const;

export const cycleError = (cycle: readonly string[], obstacle: keyof typeof OBSTACLES): Error =>
  invalidRule(`$can runs in a cycle: ${[...cycle, cycle[0]].join(' → ')}. ${OBSTACLES[obstacle]}`);

function refusal({ source, schema }: Recursive, obstacle: keyof typeof OBSTACLES): Error {
  return cycleError([`${'action' in source ? source.action : '$anyDepth of'} ${schema?.name}`], obstacle);
}

const merged = (parts: readonly Recursion[]): Recursion => ({
  starts: parts.flatMap(({ starts }) => starts),
  steps: parts.flatMap(({ steps }) => steps),
});

const provided = (condition: Condition, { starts, steps }: Recursion): Recursion => ({
  starts: starts.map((start) => and([condition, start])),
  steps: steps.map((step) => ({ ...step, condition: and([condition, step.condition]) })),
});

/** Takes a part of a definition apart. A step that it gives may have no hops yet. */
function split(condition: Condition, owner: Recursive): Recursion {
  const leadsBack = (part: Condition): boolean =>
    recursiveTestsIn(part).some((test) => test === owner || recursiveTestsBehind(test).has(owner));
  if (!leadsBack(condition)) return { starts: condition === FALSE ? [] : [condition], steps: [] };
  switch (condition.kind) {
    case 'recursive':
      return { starts: [], steps: [{ condition: TRUE, hops: [], to: condition }] };
    case 'or':
      return merged(condition.parts.map((part) => split(part, owner)));
    case 'and': {
      const [recursive, second] = condition.parts.filter(leadsBack);
      if (second) throw refusal(owner, 'conjunction');
      return provided(and(condition.parts.filter((part) => part !== recursive)), split(recursive!, owner));
    }
    case 'related': {
      if (condition.count) throw refusal(owner, 'count');
      const { starts, steps } = split(condition.condition, owner);
      const hop = (inner: Condition): Related => ({ ...condition, condition: inner });
      return {
        starts: starts.map(hop),
        steps: steps.map((step) => ({ condition: TRUE, hops: [hop(step.condition), ...step.hops], to: step.to })),
      };
    }
    default:
      throw refusal(owner, 'negation');
  }
}

/** A step that stays on the row is replaced by what it leads to. One that comes back without having moved adds nothing. */
function withoutStandingSteps(test: Recursive, trail: readonly Recursive[]): Recursion {
  const { starts, steps } = split(test.definition, test);
  const passed = [...trail, test];
  const replaced = steps
    .filter(({ hops, to }) => hops.length === 0 && !passed.includes(to))
    .map(({ condition, to }) => provided(condition, withoutStandingSteps(to, passed)));
  return merged([{ starts, steps: steps.filter(({ hops }) => hops.length > 0) }, ...replaced]);
}

const isSameHop = (a: Related, b: Related | undefined): boolean =>
  a.relation === b?.relation && a.condition === b.condition;

/** Steps that take the same route become one. The time that MariaDB needs to prepare a query doubles with each step. */
function withRoutesJoined({ starts, steps }: Recursion): Recursion {
  const joined: Step[] = [];
  for (const step of steps) {
    const isSameRoute = ({ hops, to }: Step): boolean =>
      to === step.to &&
      hops.length === step.hops.length &&
      hops.every((hop, index) => isSameHop(hop, step.hops[index]));
    const index = joined.findIndex(isSameRoute);
    if (index === -1) joined.push(step);
    else joined[index] = { ...step, condition: or([joined[index]!.condition, step.condition]) };
  }
  return { starts: [...new Set(starts)], steps: joined };
}

/** What has been worked out of a test. A WeakMap would keep each actor's tests alive until a full garbage collection. */
interface Memo {
  /** A changed copy of the test has the same memo at first, and must not use it. */
  readonly test: Recursive;
  recursion?: Recursion;
  firstStep?: Condition;
}

function memoOf(test: Recursive & { memo?: Memo }): Memo {
  if (test.memo?.test !== test) test.memo = { test };
  return test.memo;
}

/** Throws where the definition has no such shape. */
export function recursionOf(test: Recursive): Recursion {
  const memo = memoOf(test);
  memo.recursion ??= withRoutesJoined(withoutStandingSteps(test, []));
  return memo.recursion;
}

/** The test, and those that its steps lead to. There are several where rights flow to and fro between actions or models. */
export function cycleOf(test: Recursive): Recursive[] {
  const cycle = new Set([test]);
  for (const member of cycle) for (const { to } of recursionOf(member).steps) cycle.add(to);
  return [...cycle];
}

/** Whether there is no row to start from. */
export const holdsNowhere = (test: Recursive): boolean =>
  cycleOf(test).every((member) => recursionOf(member).starts.length === 0);

/** Whether a recursive test alone says on which rows the condition holds. */
export const isTree = (condition: Condition): boolean => condition.kind === 'recursive' && !holdsNowhere(condition);

function asCondition({ condition, hops, to }: Step): Condition {
  const nested = hops.reduceRight<Condition>((inner, hop) => ({ ...hop, condition: and([hop.condition, inner]) }), to);
  return and([condition, nested]);
}

function firstStepOf(test: Recursive): Condition {
  const memo = memoOf(test);
  const { starts, steps } = recursionOf(test);
  memo.firstStep ??= unrolled(or([...starts, ...steps.map(asCondition)]));
  return memo.firstStep;
}

/** The same condition with its recursive tests on related rows only, so that it shows what it reads of the row itself. */
export const unrolled = (condition: Condition): Condition =>
  mapTests(condition, (test) => (test.kind === 'recursive' ? firstStepOf(test) : test));
