import type { QueryOptions, QueryTypes, Utils } from 'sequelize';
import type { AccessControl } from './sequelize/permissions/access-control.js';
import type { Action } from './core/access/types/policy-types.js';
import type { Actor } from './runtime/actor.js';
import type { AttributeRulesOptions } from './sequelize/attributes/attribute-rules.js';
import type { Serialize } from './sequelize/attributes/json-field.js';

export { AccessControl } from './sequelize/permissions/access-control.js';
export type { AudienceOptions, Reader } from './sequelize/audience/audience.js';
export { Omnipotent } from './runtime/actor.js';
export { attributeRules } from './sequelize/attributes/attribute-rules.js';
export { JsonField } from './sequelize/attributes/json-field.js';
export { getValueByPath } from './core/conditions/path.js';
export { AccessControlError, ForbiddenError, MissingActorError } from './core/errors.js';
export { guard } from './sequelize/guard/guard.js';
export { ssacl } from './sequelize/guard/ssacl.js';
export { lint } from './inspect/lazy-lint.js';
export { trusted } from './sequelize/rewrite/fragments.js';
export { sql } from './sequelize/templates/template.js';

export type { Access } from './core/access/access.js';
export type { Actor } from './runtime/actor.js';
export type { ActorColumn, ActorDescription, Actors } from './sequelize/actors/actors.js';
export type { PolicyTypes } from './core/access/types/policy-types.js';
export type { TypedAccess } from './core/access/types/typed-access.js';
export type { Boundary } from './core/boundaries/boundary.js';
export type { Permission, Query } from './sequelize/permissions/permission.js';
export type { ContextCondition, Grant, RowCondition } from './core/policy/public-types.js';
export type { AttributeRulesOptions } from './sequelize/attributes/attribute-rules.js';
export type { ErrorCode } from './core/errors.js';
export type { Explanation } from './core/explain/explanation.js';
export type { DecisionEvent } from './sequelize/guard/audit.js';
export type { GuardOptions } from './sequelize/guard/options.js';
export type { ReportFinding } from './sequelize/report/finding.js';
export type { SsaclOptions } from './sequelize/guard/ssacl.js';
export type { Finding } from './inspect/lint/finding.js';

/**
 * What the `actor` option accepts besides actors. If the guard has an `actor()` function, add its input:
 *
 * @example
 * declare module 'sequelize-grants' {
 *   interface ActorInputs { user: User | null }
 * }
 */
export interface ActorInputs {
  /** Any actor: the result of `ac.can()`, or `new Omnipotent()`. */
  actor: Actor;
}

/**
 * Sequelize's options cannot take their types from an actor. Name your policy here to have `abilities` checked:
 *
 * @example
 * declare module 'sequelize-grants' {
 *   interface Register { policy: typeof ac; changes: 'approve' | 'pay' }
 * }
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- for the application to fill
export interface Register {}

type Ability = Register extends { policy: AccessControl<infer S> } ? Action<S> : string;

/** The names that may stand in `$can` besides the actions. */
type ChangeName = Register extends { changes: infer Names extends string } ? Names : string;

/**
 * One update to ask about, in `abilities` or in `can`.
 *
 * @example const approve = { name: 'approve', action: 'update', changes: { status: 'approved' } } satisfies AskedChange;
 */
export interface AskedChange {
  /** The key of the answer in `$can`. */
  readonly name: ChangeName;
  /** Only `update` takes `changes`. */
  readonly action: Ability;
  /** The attributes to write, with plain values. */
  readonly changes?: Readonly<Record<string, unknown>>;
}

type Can = Ability | (Omit<AskedChange, 'name'> & Partial<Pick<AskedChange, 'name'>>);

/** The keys of `$can`. Under a registered policy, a change's name is one only if that is registered too. */
type AnswerName = Register extends { changes: infer Names extends string } ? Ability | Names : Ability;

/** Whose attribute `roles` apply. */
type Role = string | readonly string[] | undefined;

interface Showing {
  /** With `false`, hidden attributes are given too, as far as the policy allows. */
  hidden?: boolean;
  /** Whose attribute `roles` apply, where there is no actor. */
  role?: Role;
}

interface GetOptions extends Showing {
  /** Gives plain data, as in Sequelize. */
  plain?: boolean;
  /** Gives a copy, as in Sequelize. */
  clone?: boolean;
  /** Skips getters and the attributes' `roles`. */
  raw?: boolean;
}

/** One option that must be there. A role may still be undefined. */
type With<Name extends keyof GetOptions> = { [Key in Name]: Key extends 'role' ? Role : boolean };

interface RoleRights {
  /** The role may read the attribute. */
  get?: boolean;
  /** The role may write the attribute. */
  set?: boolean;
}

interface JsonOptions extends Showing, Pick<AttributeRulesOptions, 'keepNulls' | 'case'> {
  /** Whom to redact for. By default the scope's actor, else the one who loaded the row. */
  actor?: ActorInputs[keyof ActorInputs];
}

declare module 'sequelize' {
  interface ColumnOptions {
    /** Left out of `toJSON()` and `get()`, and read only under a grant that names it. */
    hidden?: boolean;
    /** May change only while the stored value is null. */
    noUpdate?:
      | boolean
      | {
          /** With `true`, it may be set only when the row is created. */
          readOnly?: boolean;
        };
    /** May be set only when the row is created. */
    readOnly?: boolean;
    /** The only roles that may get and set it. */
    roles?: boolean | Record<string, boolean | RoleRights>;
  }

  interface ModelAttributeColumnOptions<M extends Model = Model> {
    /** What JSON shows of it, after any mask. */
    serialize?: Serialize<M>;
    /** The database computes it, so it is never written. */
    generated?: boolean;
    /** Removes the spaces around text as it is set. */
    trim?: boolean;
    /** Turns text to lower case as it is set. */
    lowercase?: boolean;
    /** Turns text to upper case as it is set. */
    uppercase?: boolean;
  }

  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- must repeat Sequelize's own parameter
  interface ModelOptions<M extends Model = Model> {
    /** The attributes, associations and getters that are hidden. */
    hidden?: readonly string[];
    /** `trackHistory` reports the changes to its rows. */
    history?: boolean;
  }

  interface AssociationOptions {
    /** `trackHistory` reports a change to the associated rows as one to the source. */
    extendHistory?: boolean;
  }

  interface SetOptions {
    /** Whose attribute `roles` apply, where there is no actor. */
    role?: Role;
  }

  interface Transactionable {
    /** On whose behalf the call is made. By default, the actor whose `run()` it is inside. */
    actor?: ActorInputs[keyof ActorInputs];
    /** A write leaves out the attributes that this role may not set. */
    role?: Role;
    /** Under `ssacl`, `false` lets this call run without an actor. */
    paranoia?: boolean;
  }

  interface Sequelize {
    /** Raw SQL under an actor: a template of `sql`, or `trusted(literal(text))`. */
    query<Row extends object = Record<string, unknown>>(
      sql: Utils.Literal,
      options: QueryOptions & {
        /** The kind of query, as in Sequelize. */
        type: `${QueryTypes.SELECT}`;
        /** Gives only the first row, as in Sequelize. */
        plain: true;
      },
    ): Promise<Row | null>;
    /** Raw SQL under an actor: a template of `sql`, or `trusted(literal(text))`. */
    query<Row extends object = Record<string, unknown>>(
      sql: Utils.Literal,
      options: QueryOptions & {
        /** The kind of query, as in Sequelize. */
        type: `${QueryTypes.SELECT}`;
      },
    ): Promise<Row[]>;
    /** Raw SQL under an actor: a template of `sql`, or `trusted(literal(text))`. */
    query(sql: Utils.Literal, options?: QueryOptions): Promise<unknown>;
  }

  interface Projectable {
    /** Throw on a selected field or include that is never readable, where it would otherwise be dropped. */
    strict?: boolean;
    /** Actions and changes to answer for each row, in its `$can`. With `update`, the row also has `$writable`. */
    abilities?: readonly (Ability | AskedChange)[];
    /** Keeps only the readable rows on which the actor may do this action, or make this change. */
    can?: Can;
  }

  // eslint-disable-next-line @typescript-eslint/no-unused-vars, @typescript-eslint/no-empty-object-type, @typescript-eslint/no-explicit-any -- must repeat Sequelize's own parameters
  interface Model<TModelAttributes extends {} = any, TCreationAttributes extends {} = TModelAttributes> {
    /** The answers to the `abilities` that the row was loaded with. Null where SQL cannot tell, as under an item function. */
    readonly $can?: { readonly [Name in AnswerName]?: boolean | null };
    /** The fields that the actor may change, if `update` was among the `abilities`. */
    readonly $writable?: readonly string[];
    /** The row and its includes, with only what this actor may read. */
    toJSON(
      options: JsonOptions & {
        /** The spelling of the keys. */
        case: 'camel' | 'snake';
      },
    ): Record<string, unknown>;
    /** The row and its includes, with only what this actor may read. */
    toJSON(options: JsonOptions): Partial<TModelAttributes>;
    /** The row's values, as far as `hidden` and the attributes' `roles` allow. */
    get(options: GetOptions & (With<'hidden'> | With<'role'> | With<'raw'>)): Partial<TModelAttributes>;
    /** One value, as far as the attribute's `roles` allow. */
    get<K extends keyof this>(key: K, options: With<'role'> | With<'raw'>): this[K] | undefined;
  }
}
