/**
 * A count that a write may change is taken over the rows as the call leaves them. So the write is decided by rules in which
 * such counts are assumed to allow it, and is verified by the rules as they are written.
 */
import {
  boundOf,
  constant,
  FALSE,
  hasSubquery,
  mapTests,
  nestedTestsIn,
  testsIn,
  type Condition,
  type Recursive,
  type Related,
  type Test,
} from '../../../core/conditions/condition.js';
import { reaches } from '../../../core/conditions/implies.js';
import { recursiveTestsBehind } from '../../../core/conditions/recursion.js';
import type { Applied, Decision } from '../../../core/policy/decision.js';
import { remember } from '../../../core/support.js';
import { schemaOf, type ModelRelation, type ModelSchema } from '../../models/model-schema.js';

export const isCount = (test: Test): test is Related & Required<Pick<Related, 'count'>> =>
  test.kind === 'related' && test.count !== undefined;

function countsIn(condition: Condition): Related[] {
  if ('column' in condition) return [];
  const tests = nestedTestsIn(condition);
  if (!tests.some(({ kind }) => kind === 'recursive')) return tests.filter(isCount);
  const definitions = [...recursiveTestsBehind(condition)].map(({ definition }) => definition);
  return [...tests, ...definitions.flatMap(nestedTestsIn)].filter(isCount);
}

/** The counts of one decision that wait for the write. */
export class DeferredCounts {
  readonly #leadsToCount = new Map<Condition, boolean>();

  constructor(
    readonly asWritten: Decision,
    readonly counts: ReadonlySet<Related>,
  ) {}

  /** Whether a test is one of these counts, or has one inside. */
  leadsToCount(test: Condition): boolean {
    return remember(this.#leadsToCount, test, () => countsIn(test).some((count) => this.counts.has(count)));
  }

  /**
   * The same for a test on the written row. That row's own count in a `where` has the bound that was stored, and so waits
   * only for rows of the same table. Not in a delete, which leaves the row nothing to count.
   */
  waits(test: Test, isOnNewRow: boolean): test is Related {
    if (!this.leadsToCount(test)) return false;
    const { action, schema } = this.asWritten;
    return isOnNewRow || !isCount(test) || (action !== 'delete' && reaches(test, schema!));
  }

  /** A count beside a column comes with a test for a bound that needs no rows. Asking that beforehand would take a statement. */
  #restrictsBound(test: Test): boolean {
    if (test.kind !== 'compare' || !test.fallback || Number(test.value) !== 0) return false;
    return [...this.counts].some((count) => boundOf(count) === test.column);
  }

  /** A minimum that a grant asks for stays, since the write's own rows must not be what reaches it. */
  assumed(condition: Condition, isGrant: boolean, isOnNewRow: boolean): Condition {
    const copies = new Map<Test, Condition>();
    const inTree = (test: Recursive): Condition => {
      const copy: Recursive = { ...test };
      copies.set(test, copy);
      copy.definition = mapTests(test.definition, assume);
      if ('condition' in test.source)
        copy.source = { ...test.source, condition: mapTests(test.source.condition, assume) };
      return recursiveTestsBehind(copy.definition).has(copy) ? copy : copy.definition;
    };
    const assumeAnew = (test: Test): Condition => {
      if (test.kind === 'recursive') return inTree(test);
      if (isCount(test)) return isGrant && !test.fallback ? test : constant(!test.fallback);
      const inner = mapTests((test as Related).condition, (part) =>
        this.#restrictsBound(part) ? FALSE : assume(part),
      );
      return inner === FALSE ? FALSE : { ...(test as Related), condition: inner };
    };
    const assume = (test: Test): Condition =>
      this.leadsToCount(test) ? remember(copies, test, () => assumeAnew(test)) : test;
    return mapTests(condition, (test) => (this.waits(test, isOnNewRow) ? assume(test) : test));
  }
}

/** For a rule whose counts are assumed to allow the write: the rule as it is written. */
export const writtenRuleOf = (rule: Applied): Applied | undefined => (rule as { asWritten?: Applied }).asWritten;

export const deferredIn = (decision: Decision): DeferredCounts | undefined =>
  (decision as { deferred?: DeferredCounts }).deferred;

/** The decision with all of its counts taken before the write. */
export const undeferred = (decision: Decision): Decision => deferredIn(decision)?.asWritten ?? decision;

/** A model, and those whose rows a delete may take along or unlink, as they point to it or to one another. */
function withDependents(first: ModelSchema): ModelSchema[] {
  const relations = Object.values(first.model.sequelize.models).flatMap((model) => schemaOf(model).relations());
  const found = new Set([first]);
  for (const schema of found)
    for (const { isBelongsTo, link, source, target, keyHolder } of relations)
      if ((!isBelongsTo && source === schema) || ((isBelongsTo || link) && target === schema)) found.add(keyHolder);
  return [...found];
}

const asksOtherRows = ({ where, check }: Applied): boolean =>
  hasSubquery(where) || (check !== where && hasSubquery(check));

/** Defers each count that some write of this action could change. A create may bring nested rows of any table. */
export function deferCounts(decision: Decision, schema: ModelSchema): Decision {
  const { action, grants, denies } = decision;
  if (!grants.some(asksOtherRows) && !denies.some(asksOtherRows)) return decision;
  const mayChange = (count: Related): boolean =>
    action === 'create' ||
    (action === 'delete' ? withDependents(schema) : [schema]).some((written) => reaches(count, written)) ||
    (boundOf(count) !== undefined && (count.relation as ModelRelation).source.sharesTableWith(schema));
  const countsOf = ({ where, check }: Applied): Related[] =>
    [...new Set([where, check])]
      .flatMap(testsIn)
      .filter((test) => action !== 'delete' || !isCount(test))
      .flatMap(countsIn)
      .filter(mayChange);
  const counts = new Set([...grants, ...denies].flatMap(countsOf));
  if (counts.size === 0) return decision;

  const deferred = new DeferredCounts(decision, counts);
  const assuming = (isGrant: boolean) => (rule: Applied) => {
    if (countsOf(rule).length === 0) return rule;
    const where = deferred.assumed(rule.where, isGrant, action === 'create');
    const check = deferred.assumed(rule.check, isGrant, true);
    return { ...rule, where, check, asWritten: rule };
  };
  const assumed = { ...decision, grants: grants.map(assuming(true)), denies: denies.map(assuming(false)), deferred };
  return assumed;
}
