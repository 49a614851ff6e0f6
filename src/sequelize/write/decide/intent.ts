/** What can be said of a write before any row is looked at. */
import { and, not, or, TRUE, type Condition } from '../../../core/conditions/condition.js';
import { deniesRows, hasItems, type Applied, type Decision, type Presets } from '../../../core/policy/decision.js';
import type { Change } from '../collect/changes.js';
import { accepts, unlisted } from './accepting.js';
import { denial, listedOutOfContext, notListed } from './refusals.js';

/** One action that a write amounts to. A soft delete that also saves other fields amounts to two. */
export interface Intent {
  readonly decision: Decision;
  readonly changes: readonly Change[];
}

/** Whether a preset or a stamp may force values. */
export const hasPresets = ({ grants, stamps }: Decision): boolean =>
  stamps !== undefined || grants.some(({ presets }) => presets);

export const concerns = (deny: Applied, changes: readonly Change[]): boolean =>
  deniesRows(deny) || changes.some((change) => change.coveredBy(deny));

/** The changes that no preset overrides. */
export const unforced = (changes: readonly Change[], grants: readonly Applied[]): readonly Change[] =>
  changes.filter((change) => !grants.some(({ presets }) => presets?.has(change.name)));

/** The changes that no stamp may override, and that a grant must therefore allow on any row. */
export function neverStamped({ decision: { stamps }, changes }: Intent): readonly Change[] {
  return stamps ? changes.filter(({ name }) => !stamps.some(({ presets }) => presets.has(name))) : changes;
}

/** The changes that these stamped values leave to the caller. */
export const besideStamps = (changes: readonly Change[], values: Presets | undefined): readonly Change[] =>
  values ? changes.filter(({ name }) => !values.has(name)) : changes;

/** Throws for changes that are allowed on no row at all. `allGrants` gives those of the roles, whatever the context. */
export function checkWritable(intent: Intent, allGrants = (): readonly Applied[] => []): void {
  const { decision } = intent;
  const changes = neverStamped(intent);
  const missing = unlisted(changes, decision.grants);
  if (missing.length > 0) {
    const grants = allGrants();
    const isListed = unlisted(missing, grants).length === 0;
    throw isListed ? listedOutOfContext(decision, grants, missing) : notListed(decision, missing);
  }
  if (decision.denies.length === 0) return;
  const own = unforced(changes, decision.grants);
  const deny = decision.denies.find(
    (rule) => rule.where === TRUE && !rule.rule?.where && !hasItems(rule) && concerns(rule, own),
  );
  if (deny) throw denial(decision, deny, own);
}

/** That some grant holds, and for each change one that accepts it. */
export function granted(
  grants: readonly Applied[],
  changes: readonly Change[],
  test: (grant: Applied) => Condition,
): Condition {
  if (grants.length === 1 || changes.length <= 1)
    return or(grants.filter((grant) => changes.every((change) => accepts(grant, change))).map(test));
  const tests = new Map(grants.map((grant) => [grant, test(grant)]));
  const needed = new Map<string, Applied[]>();
  for (const change of changes) {
    const isAccepted = grants.map((grant) => accepts(grant, change));
    const accepting = grants.filter((_, index) => isAccepted[index]);
    needed.set(isAccepted.join(), accepting);
  }
  return and([...needed.values()].map((set) => or(set.map((grant) => tests.get(grant)!))));
}

/** The stored rows that an intent can reach, before any check or item. */
export function reachableRows(intent: Intent): Condition {
  const { grants, denies } = intent.decision;
  const changes = neverStamped(intent);
  const own = unforced(changes, grants);
  const barring = denies.filter((deny) => !hasItems(deny) && concerns(deny, own));
  return and([granted(grants, changes, ({ where }) => where), not(or(barring.map(({ where }) => where)))]);
}
