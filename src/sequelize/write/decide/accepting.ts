/** Which grants let which changes be made. */
import type { Applied } from '../../../core/policy/decision.js';
import type { Change } from '../collect/changes.js';

export const accepts = (grant: Applied, change: Change): boolean =>
  grant.presets?.has(change.name) === true || change.listedBy(grant);

/** The changes that none of these grants accepts. */
export const unlisted = (changes: readonly Change[], grants: readonly Applied[]): Change[] =>
  changes.filter((change) => !grants.some((grant) => accepts(grant, change)));

/** The grants that could allow these changes: each that accepts them all, and those that accept some if together they do. */
export function candidates<Grant extends Applied>(grants: readonly Grant[], changes: readonly Change[]): Grant[] {
  const acceptsAll = (grant: Grant): boolean => changes.every((change) => accepts(grant, change));
  const useful = grants.filter((grant) => acceptsAll(grant) || changes.some((change) => accepts(grant, change)));
  const partial = useful.filter((grant) => !acceptsAll(grant));
  const areNeedless = partial.length < useful.length && unlisted(changes, partial).length > 0;
  return areNeedless ? useful.filter(acceptsAll) : useful;
}
