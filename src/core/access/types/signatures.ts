/** What the methods of `AccessControl` take and give. */
import type {
  ContextCondition,
  Grant,
  GrantsByRole,
  MaskFunction,
  RegisteredFunction,
} from '../../policy/public-types.js';
import type { Access } from '../access.js';
import type { Query } from '../query.js';
import type { IsTyped, QueryInfoOf, Roles, TypedGrant } from './policy-types.js';
import type { CheckedCondition, TypedAccess } from './typed-access.js';

export type AccessOf<S> = IsTyped<S> extends true ? TypedAccess<S> : Access;

export type QueryOf<S, Sync> = Query<[Sync] extends [true] ? true : false, S>;

export type RolesOrQuery<S, Sync> =
  | Roles<S>
  | (QueryInfoOf<S> & {
      /** With `true`, `on` returns the permission itself, not a promise of it. */
      checkInSync?: Sync;
    });

export type ConditionOf<S, Given> = IsTyped<S> extends true ? CheckedCondition<S, Given> : ContextCondition;

export interface LoadOptions {
  /** Keys of a grant row to skip, such as a table's `comment` column. Any other unknown key is an error. */
  ignore?: readonly string[];
}

export interface AccessControlOptions extends LoadOptions {
  /** Masks that the grants name. */
  masks?: Record<string, MaskFunction>;
}

export interface FromJsonOptions extends AccessControlOptions {
  /** The condition, row condition and item functions that the grants name. */
  conditions?: Record<string, RegisteredFunction>;
  /** Run the source text of functions that role-acl stored. Whoever can change that text can then run any code. */
  trustFunctions?: boolean;
}

/** Grant rows, which may be Sequelize instances, or an object keyed by role. */
export type Grants = readonly (Grant | object)[] | GrantsByRole;

type NotInBoundary = Partial<Record<'role' | 'item' | 'set' | 'mask', null>>;

type BoundaryRow<S> =
  IsTyped<S> extends true
    ? (Omit<TypedGrant<S, never>, keyof NotInBoundary> & NotInBoundary) | { dataValues: object }
    : (Omit<Grant, keyof NotInBoundary> & NotInBoundary) | object;

/** The compiler checks the rows that are written in the list. Those of a list from a table or from JSON may be any objects. */
export type BoundaryRows<S, Given> = {
  readonly [Place in keyof Given]: Place extends `${number}` ? BoundaryRow<S> : object;
};
