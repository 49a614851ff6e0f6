import { and, FALSE, not, or, TRUE, type Condition } from '../conditions/condition.js';
import type { Schema } from '../conditions/schema.js';
import { ForbiddenError, nameRules } from '../errors.js';
import { ALL_FIELDS, type FieldList } from './fields.js';
import { actionBeforePossession, possessionAdvice } from './names.js';
import { rolesIn } from './roles.js';
import type { RuleIndex } from './rule-index.js';
import { isStamp, type Rule } from './rule.js';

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

/** A stamp that applies to an actor. It matches a write if `where` and `check` both hold. A create has all in `check`. */
export interface Stamp extends Applied {
  readonly rule: Rule;
  readonly presets: Presets;
  /** Its tests, with all that is unknown taken to hold. */
  readonly possibly: Pick<Applied, 'where' | 'check'>;
}

/** Whether a stamp matches every write. */
export const isSure = ({ where, check }: Stamp): boolean => where === TRUE && check === TRUE;

/** The attributes that a preset or a stamp may set. */
export const forcedNames = ({ grants, stamps = [] }: Decision): string[] => presetNames([...grants, ...stamps]);

/**
 * The decision with these further stamps. One that cannot be put on refuses each write that it may match. As far as a
 * deny can say so, it becomes one too, so that permissions know of it.
 */
export function addStamps(decision: Decision, added: readonly Stamp[]): Decision {
  if (added.length === 0) return decision;
  const denies = added.flatMap(({ rule, where, check, possibly }): Applied[] => {
    if (where !== FALSE && check !== FALSE) return [];
    if (possibly.check === TRUE) return [{ rule, fields: ALL_FIELDS, where: possibly.where, check: FALSE }];
    return possibly.where === TRUE ? [{ rule, fields: ALL_FIELDS, where: FALSE, check: possibly.check }] : [];
  });
  return { ...decision, denies: [...decision.denies, ...denies], stamps: [...(decision.stamps ?? []), ...added] };
}

export const CANNOT_STAMP = 'cannot stamp the row: one of its values or tests is unknown, or is out of bounds.';

/** What one actor may do by one action on one resource. */
export interface Decision {
  readonly action: string;
  readonly resource: string;
  readonly schema: Schema | undefined;
  readonly grants: readonly Applied[];
  readonly denies: readonly Applied[];
  /** Absent where there are none. */
  readonly stamps?: readonly Stamp[] | undefined;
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
  const rule = blanketDeny(decision)?.rule;
  if (rule) {
    const reason = `${nameRules([rule.label])} ${isStamp(rule) ? CANNOT_STAMP : 'denies it.'}`;
    return new ForbiddenError(reason, { action, resource, rule: rule.label });
  }
  if (decision.isOutOfBounds)
    return new ForbiddenError("the actor's boundary does not allow it.", { action, resource });
  const who = roles === '' ? 'an actor without roles' : `the role ${rolesIn(roles).join(', ')}`;
  const written = policy.store.index.on(resource).flatMap(({ actions }) => actions.literals);
  const foreign = written.find((name) => actionBeforePossession(name) === action);
  const advice = foreign ? possessionAdvice(foreign) : "Add one, or check the grants' conditions.";
  return new ForbiddenError(`no grant gives it to ${who} in this context. ${advice}`, { action, resource });
}
