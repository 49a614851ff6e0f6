import { EVERYONE, GUARD_ACTIONS } from '../../core/policy/rule.js';
import { all } from '../logic/formula.js';
import { isImpossible } from '../logic/solve.js';
import type { HeldRule } from '../logic/translator.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { denyLine, grantLine, stampLine, type Line } from './line.js';
import { pathsTo } from './path-lines.js';
import { timestampsOf } from '../../sequelize/internals/private-members.js';

/** What one role, held alone, may do by one action on one resource. */
export interface Cell {
  readonly level: 'all' | 'some' | 'none' | 'unguarded' | 'inapplicable';
  readonly lines: readonly Line[];
}

export function cellOf(analysis: PolicyAnalysis, role: string, action: string, resource: string): Cell {
  const access = analysis.access(role, action, resource);
  const { schema } = access;
  if (action === 'restore' && schema && !timestampsOf(schema.model).deletedAt)
    return { level: 'inapplicable', lines: [] };
  if (schema?.exempt && GUARD_ACTIONS.some((known) => known === action)) return { level: 'unguarded', lines: [] };
  const unconditional = (grant: HeldRule): number => Number(access.holds(grant) === true);
  const grants = access.liveGrants().sort((a, b) => unconditional(b) - unconditional(a));
  const paths = access.isAlwaysDenied
    ? []
    : pathsTo(analysis, role, action, resource).flatMap(({ line }) => line ?? []);
  const restricts = (deny: HeldRule): boolean =>
    (paths.length > 0 ? [true] : access.grants.map((grant) => access.holds(grant))).some(
      (granted) => !isImpossible(all([granted, access.holds(deny)])),
    );
  // What everyone is always denied is missing from the grants' fields already.
  const isShownAlready = (deny: HeldRule): boolean =>
    access.holds(deny) === true && deny.rule.fields.patterns.every(({ text }) => schema?.column(text) !== undefined);
  // A role's own deny is shown without a grant too, since it binds an actor who has further roles.
  const denies = access.denies.filter((deny) =>
    deny.rule.role === EVERYONE ? restricts(deny) && !isShownAlready(deny) : access.holds(deny) !== false,
  );
  const stamps = access.stamps.filter(({ rule }) => rule.role !== EVERYONE || grants.length + paths.length > 0);
  const always = grants.some(unconditional) && !denies.some(({ rule }) => rule.fields.all);
  return {
    level: always ? 'all' : grants.length + paths.length > 0 ? 'some' : 'none',
    lines: [
      ...grants.map((grant) => grantLine(access, grant)),
      ...paths,
      ...denies.map((deny) => denyLine(access, deny)),
      ...stamps.map((stamp) => stampLine(access, stamp)),
    ],
  };
}
