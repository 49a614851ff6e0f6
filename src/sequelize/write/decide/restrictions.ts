/**
 * Related rows count as they were before a write, so that its rows cannot vouch for themselves. But they must not get
 * past a deny or a negated test that way. Where they could, these are tested again on the stored rows.
 */
import { and, mapTests, partsOf, testsIn, type Condition, type Related } from '../../../core/conditions/condition.js';
import type { Applied, Decision } from '../../../core/policy/decision.js';
import { remember } from '../../../core/support.js';
import type { ModelSchema } from '../../models/model-schema.js';
import type { WriteGroup } from '../group.js';
import { isAtRisk } from './at-risk.js';
import { OwnWrites } from './own-writes.js';
import { withoutOwnRow } from './siblings.js';

/** Assumes the worst of a statement whose rows are not decided yet. An UPDATE names the columns that it may set. */
export function worstRestrictions(group: WriteGroup, schema: ModelSchema, fields?: readonly string[]): Restrictions {
  const writes = new OwnWrites(group, schema, { isOneRow: () => false, write: () => ({ schema, fields }) });
  return new Restrictions(writes, fields ? 'update' : 'create');
}

/** For the rows of one statement. */
export class Restrictions {
  readonly #ofGrants = new Map<Related, Related | false>();
  readonly #ofDenies = new Map<Condition, Condition | false>();
  readonly #ofDecisions = new Map<Decision, boolean>();

  constructor(
    readonly writes: OwnWrites,
    private readonly action: 'create' | 'restore' | 'update',
  ) {}

  /** No relation saw a restored row before, so it too is new to them. */
  #asStored(test: Related): Related {
    return this.action === 'update' ? test : withoutOwnRow(test, this.writes.schema);
  }

  /** What a rule asks of the row after the write. */
  #afterWrite({ where, check }: Applied): Condition[] {
    return this.action === 'create' ? [where, check] : [check];
  }

  #isGrantAtRisk(test: Related): boolean {
    return isAtRisk(test, { hurts: test.fallback, restricts: test.fallback }, this.writes);
  }

  /** What else a grant asks of the one related row has held before the write, and need not hold after it. */
  #partAtRisk(test: Related): Related {
    if (test.fallback || test.relation.many) return test;
    const parts = partsOf('and', test.condition).filter((condition) => this.#isGrantAtRisk({ ...test, condition }));
    return { ...test, condition: and(parts) };
  }

  /** For a relation condition of a grant: what to ask of the stored row as well, or false. */
  ofGrant(test: Related): Related | false {
    return remember(this.#ofGrants, test, () => this.#isGrantAtRisk(test) && this.#asStored(this.#partAtRisk(test)));
  }

  #ofDeny(condition: Condition): Condition | false {
    return remember(this.#ofDenies, condition, () => {
      const related = testsIn(condition).filter((test) => test.kind === 'related');
      const mayFire = related.some((test) => isAtRisk(test, { hurts: test.fallback, restricts: true }, this.writes));
      return mayFire && mapTests(condition, (test) => (test.kind === 'related' ? this.#asStored(test) : test));
    });
  }

  /** The conditions of a deny that must not hold of the stored row. */
  ofDeny(deny: Applied): Condition[] {
    return this.#afterWrite(deny).flatMap((condition) => this.#ofDeny(condition) || []);
  }

  concernGrant(grant: Applied): boolean {
    const tests = this.#afterWrite(grant).flatMap(testsIn);
    return tests.some((test) => test.kind === 'related' && this.ofGrant(test) !== false);
  }

  /** Whether any of its rules may have to be tested again. */
  concern(decision: Decision): boolean {
    return remember(
      this.#ofDecisions,
      decision,
      () =>
        decision.grants.some((grant) => this.concernGrant(grant)) ||
        decision.denies.some((deny) => this.ofDeny(deny).length > 0),
    );
  }
}
