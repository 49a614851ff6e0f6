/* eslint-disable @typescript-eslint/no-explicit-any -- what a policy does not declare is unchecked */
import type { Grant, Names, QueryInfo, Resource } from '../../policy/public-types.js';
import type { InstanceOf, Row, RowClass } from './models.js';
import type { IsAny } from './values.js';

/**
 * The type parameter of `AccessControl`. What it leaves out is not checked.
 *
 * @example new AccessControl<{ roles: 'client' | 'admin'; actions: 'refund'; models: { Order: Order }; context: { user: User } }>()
 */
export interface PolicyTypes {
  /** All roles, as a union. */
  roles?: string;
  /** Your own, besides `read`, `create`, `update`, `delete` and `restore`. */
  actions?: string;
  /** Each model's instance type or class, under the model's name. */
  models?: object;
  /** Resources that are no models. */
  resources?: string;
  /** What `.context()` takes, and what paths and functions read. */
  context?: unknown;
}

export type IsTyped<S> = IsAny<S> extends true ? false : PolicyTypes extends S ? false : true;

type Declared<S, Key extends keyof PolicyTypes, Otherwise> =
  IsAny<S> extends true ? Otherwise : S extends Record<Key, infer Type> ? Type : Otherwise;

export type Role<S> = Declared<S, 'roles', string> & string;

export type Action<S> = 'read' | 'create' | 'update' | 'delete' | 'restore' | (Declared<S, 'actions', string> & string);

export type Context<S> = Declared<S, 'context', any>;

type ModelMap<S> = Declared<S, 'models', Record<string, Row>>;

/** The compiler keeps the result of a conditional type, and would work out any other anew for each rule. */
export type ModelName<S> = S extends unknown ? keyof ModelMap<S> & string : never;

export type ModelNamed<S, Name> = Name extends keyof ModelMap<S> ? InstanceOf<ModelMap<S>[Name]> : never;

export type Models<S> = S extends unknown ? ModelNamed<S, ModelName<S>> : never;

/** The name under which the policy lists a model, for a message. */
export type NameOf<S, M> =
  string extends ModelName<S>
    ? 'The model'
    : OrElse<
        { [Name in ModelName<S>]: IsSame<ModelNamed<S, Name>, M> extends true ? Name : never }[ModelName<S>],
        'The model'
      >;

type IsSame<A, B> = [keyof A & string, keyof B & string] extends [keyof B, keyof A]
  ? A extends B
    ? true
    : false
  : false;

export type OrElse<T, Otherwise> = [T] extends [never] ? Otherwise : T;

export type ResourceName<S> = S extends unknown ? ModelName<S> | (Declared<S, 'resources', never> & string) : never;

export type OneOrMore<T> = T | readonly T[];

/** A name, its exclusion, or a wildcard. */
export type Pattern<Name extends string> = Name | `!${Name}` | '*' | `${string}*${string}`;

export type Roles<S> = IsTyped<S> extends true ? OneOrMore<Role<S>> : Names;

export type AskedAction<S> = IsTyped<S> extends true ? Action<S> | '*' : string;

export type AskedResource<S> = IsTyped<S> extends true ? ResourceName<S> | (Resource & RowClass<Models<S>>) : Resource;

export interface TypedQueryInfo<S> extends Omit<QueryInfo, 'role' | 'action' | 'resource' | 'context'> {
  /** The role, or several. */
  role?: Roles<S>;
  /** The action that is asked about. */
  action?: AskedAction<S>;
  /** A model, or the name of a resource. */
  resource?: AskedResource<S>;
  /** What `$.` paths and condition functions read. */
  context?: Context<S>;
}

export type QueryInfoOf<S> = IsTyped<S> extends true ? TypedQueryInfo<S> : QueryInfo;

export interface TypedGrant<S, Roles> extends Omit<Grant, 'role' | 'extend' | 'action' | 'resource'> {
  /** The roles that the rule is for. */
  role?: OneOrMore<Roles>;
  /** The roles that `role` inherits from. */
  extend?: OneOrMore<Role<S>> | null;
  /** The actions that the rule is about. */
  action?: OneOrMore<Pattern<Action<S>>> | null;
  /** The names of the models or other resources. */
  resource?: OneOrMore<Pattern<ResourceName<S>>> | null;
}

/** What `grant` takes. For `deny`, `More` is the role `'*'`. */
export type RolesOrGrant<S, More = never> =
  IsTyped<S> extends true ? OneOrMore<Role<S> | More> | TypedGrant<S, Role<S> | More> : Names | Grant;
