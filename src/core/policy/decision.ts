import { and, FALSE, not, or, TRUE, type Condition } from '../conditions/condition.js';
import type { Schema } from '../conditions/schema.js';
import { ForbiddenError, nameRules } from '../errors.js';
import type { FieldList } from './fields.js';
import { actionBeforePossession, possessionAdvice } from './names.js';
import { rolesIn } from './roles.js';
import type { RuleIndex } from './rule-index.js';
import type { Rule } from './rule.js';

export type Presets = ReadonlyMap<string, unknown>;

/** The attributes that these rules preset. */
export const presetNames = (rules: readonly Pick<Applied | Rule, 'presets'>[]): string[] =>
  rules.flatMap(({ presets }) => [...(presets?.keys() ?? [])]);

/** A rule that applies to an actor, with the context folded into its conditions. */
export interface Applied {
  /** Absent for what the guard allows of its own accord, such as a model in `except`. */
  readonly rule?: Rule;
  /** On the stored row; for a create, on the new one. */
  readonly where: Condition;
  /** On the row after the write. */
  readonly check: Condition;
  readonly fields: FieldList;
  readonly presets?: Presets | undefined;
  /** For an actor with boundaries, the grant of each layer that this one is made of. See `layers.ts`. */
  readonly layers?: readonly Applied[];
  /** For a boundary's own rule, what it tests and the actor may not read on every row, with where that is readable. */
  readonly hidden?: ReadonlyMap<string, Condition>;
}

/** What one actor may do by one action on one resource. */
export interface Decision {
  readonly action: string;
  readonly resource: string;
  readonly schema: Schema | undefined;
  readonly grants: readonly Applied[];
  readonly denies: readonly Applied[];
  /** The roles have a grant, and a boundary has left none. */
  readonly isOutOfBounds?: boolean;
}

export const hasItems = ({ rule }: Applied): boolean => rule !== undefined && rule.items.length > 0;

/** A deny that takes whole rows away, not just some of their fields. */
export const deniesRows = (deny: Applied): boolean => deny.fields.all;

/** A deny that leaves no row, and would leave none whatever the rows or the context's values were. */
export function blanketDeny({ denies }: Pick<Decision, 'denies'>): Applied | undefined {
  return denies.find((deny) => deniesRows(deny) && deny.where === TRUE && !deny.rule?.where && !hasItems(deny));
}

/** Whether any grant could apply. If so, the rows that it gives may still be none. */
export const hasGrant = (decision: Decision): boolean => decision.grants.length > 0 && !blanketDeny(decision);

/** Whether the answer is yes for every row and every value, as long as the fields are listed. */
export const isUnconditional = ({ grants, denies }: Decision): boolean =>
  grants.length > 0 &&
  denies.length === 0 &&
  grants.every((grant) => grant.where === TRUE && grant.check === TRUE && !hasItems(grant));

/** The stored rows on which the action is allowed. `items` is what to assume of item functions, which SQL cannot run. */
export function allowedRows({ grants, denies }: Decision, items: boolean): Condition {
  const granted = grants.map((grant) => (hasItems(grant) && !items ? FALSE : grant.where));
  const denied = denies.map((deny) => (!deniesRows(deny) || (hasItems(deny) && items) ? FALSE : deny.where));
  return and([or(granted), not(or(denied))]);
}

/** What a refusal reads of its subject. */
interface Refused {
  readonly roles: string;
  readonly policy: { readonly store: { readonly index: RuleIndex } };
}

/** The refusal for a decision that has no grant. */
export function refuse(decision: Decision, { roles, policy }: Refused): ForbiddenError {
  const { action, resource } = decision;
  const rule = blanketDeny(decision)?.rule?.label;
  if (rule !== undefined) return new ForbiddenError(`${nameRules([rule])} denies it.`, { action, resource, rule });
  if (decision.isOutOfBounds)
    return new ForbiddenError("the actor's boundary does not allow it.", { action, resource });
  const who = roles === '' ? 'an actor without roles' : `the role ${rolesIn(roles).join(', ')}`;
  const written = policy.store.index.on(resource).flatMap(({ actions }) => actions.literals);
  const foreign = written.find((name) => actionBeforePossession(name) === action);
  const advice = foreign ? possessionAdvice(foreign) : "Add one, or check the grants' conditions.";
  return new ForbiddenError(`no grant gives it to ${who} in this context. ${advice}`, { action, resource });
}
