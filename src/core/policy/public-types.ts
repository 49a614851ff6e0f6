/* eslint-disable @typescript-eslint/no-explicit-any -- a context is whatever the application passes, as in role-acl */
import type { Attributes, Model, ModelClass } from './model-types.js';

export type Names = string | readonly string[];

export type Resource = string | ModelClass;

export type ConditionFunction = (context: any, args?: any) => boolean | Promise<boolean>;

/** A test on the context: a function, the `custom:` name of a registered one, or role-acl's `{ Fn, args }`. */
export type ContextCondition =
  | string
  | ConditionFunction
  | {
      /** `EQUALS`, `NOT_EQUALS`, `LIST_CONTAINS`, `STARTS_WITH`, `AND`, `OR`, `NOT`, `TRUE` or `custom:name`. */
      readonly Fn: string;
      /** What it tests, such as `{ '$.user.verified': true }`. */
      readonly args?: unknown;
    };

export type Path = `$.${string}`;

type Related<M extends Model> = {
  [
    Key in keyof M as Key extends string
      ? Key extends keyof Model
        ? never
        : NonNullable<M[Key]> extends Model | readonly Model[]
          ? Key
          : never
      : never
  ]-?: NonNullable<M[Key]>;
};

type IsLoose<M extends Model> = string extends keyof Attributes<M> ? true : false;

type Member<M extends Model> = (keyof Attributes<M> | keyof Related<M>) & string;

/** A path may also start with the name of a model, which the types do not know. */
type Listed<M extends Model> = Member<M> | `${Member<M> | Capitalize<string>}.${string}` | `${string}*${string}`;

/** An entry of an attribute list: an attribute, an association, a path below either, a wildcard, or one of these after `!`. */
export type FieldPattern<M extends Model> = IsLoose<M> extends true ? string : Listed<M> | `!${Listed<M>}`;

/** An attribute list whose entries the compiler cannot see: one that is computed, or written with commas. */
export type Unchecked<List extends Names> = string extends (List extends readonly string[] ? List[number] : List)
  ? List
  : List & `${string},${string}`;

/** Numbers and dates may be written as text, where that is exact. */
type Literal<T> = T extends Date
  ? Date | string
  : T extends number | bigint
    ? number | bigint | `${number}`
    : T extends string
      ? string extends T
        ? string | number | bigint
        : T
      : T;

/** The application's clock, moved by seconds, minutes, hours or days. */
type Now<T> = T extends Date ? { $now: 0 | `${number}${'s' | 'm' | 'h' | 'd'}` } : never;

/** The types know neither the outer row nor what a name with dots leads to. */
type OtherColumn<Name> = [Name] extends [never]
  ? never
  : { $col: Name | `${string}.${string}` } | { $outer: string } | { $old: string };

type JsonScalar = string | number | boolean;

/** An attribute whose type is an object or a list is JSON or an array. */
type Structured<T> = unknown extends T ? T : Exclude<Extract<T, object>, Date | Uint8Array>;

type ItemOf<T> = T extends readonly (infer Item)[] ? (unknown extends Item ? JsonScalar : Item) : never;

type Item<T> = Operand<unknown extends T ? JsonScalar : ItemOf<T>, never>;

type Items<T> = [unknown extends T ? T : ItemOf<T>] extends [never] ? never : Item<T> | readonly Item<T>[];

type JsonPaths<M extends Model> = {
  [Name in keyof Attributes<M> & string]: [Structured<Attributes<M>[Name]>] extends [never]
    ? never
    : `${Name}.${string}`;
}[Exclude<keyof Attributes<M> & string, keyof Related<M>>];

type Operand<T, Name> =
  Literal<NonNullable<T>> | Path | Now<T> | { $value: Literal<NonNullable<T>> } | OtherColumn<Name>;

type Equal<T, Name> = Operand<T, Name> | null | readonly (Operand<T, Name> | null)[];

interface Operators<T, Name> {
  /** Equals. */
  $eq?: Equal<T, Name>;
  /** Does not equal. It holds where the column is NULL. */
  $ne?: Equal<T, Name>;
  /** Is one of these. */
  $in?: Equal<T, Name>;
  /** Is none of these. It holds where the column is NULL. */
  $notIn?: Equal<T, Name>;
  /** Is greater than. */
  $gt?: Operand<T, Name>;
  /** Is at least. */
  $gte?: Operand<T, Name>;
  /** Is less than. */
  $lt?: Operand<T, Name>;
  /** Is at most. */
  $lte?: Operand<T, Name>;
  /** Lies between two values, both included. */
  $between?: readonly [Operand<T, Name>, Operand<T, Name>] | Path;
  /** Starts with this text. */
  $startsWith?: Operand<string, never>;
  /** Ends with this text. */
  $endsWith?: Operand<string, never>;
  /** Contains this text. */
  $substring?: Operand<string, never>;
  /** The list has this item, or all of these. */
  $contains?: Items<T>;
  /** The list has at least one of these. */
  $overlap?: Items<T>;
  /** With true, the comparisons beside it take `A` to `Z` for `a` to `z`. With false they are exact, even in a deny. */
  $ignoreCase?: boolean;
  /** This does not hold. */
  $not?: ColumnTest<T, Name>;
  /** All of these hold. */
  $and?: readonly ColumnTest<T, Name>[];
  /** At least one of these holds. */
  $or?: readonly ColumnTest<T, Name>[];
  /** Sequelize's `Op` symbols. */
  [operator: symbol]: unknown;
}

/** Beside `$ignoreCase`, the texts that a type lists may be spelled in any case. */
type InAnyCase<T, Name> = string extends T
  ? never
  : [Extract<T, string>] extends [never]
    ? never
    : Operators<string, Name> & { $ignoreCase: true };

type ColumnTest<T, Name> = Equal<T, Name> | Operators<T, Name> | InAnyCase<T, Name>;

interface WithDeleted {
  /**
   * Whether soft-deleted rows of this association count. By default, only a parent does, and only against the actor.
   *
   * @example { project: { ownerId: '$.user.id', $withDeleted: true } }
   */
  $withDeleted?: boolean;
}

type RelatedRow<M extends Model> = RowCondition<M> & WithDeleted;

type AnyDepth<M extends Model> =
  | {
      /** Some row matches that is one or more steps away along this association. */
      $anyDepth: RelatedRow<M>;
    }
  | {
      /** This does not hold. */
      $not: AnyDepth<M>;
    };

type CountBound<Name> = number | Path | { $col: Name | `${string}.${string}` };

type CountTest<Name> =
  | CountBound<Name>
  | readonly CountBound<Name>[]
  | ({ [Key in '$eq' | '$ne' | '$gt' | '$gte' | '$lt' | '$lte']?: CountBound<Name> } & {
      /** Is one of these. */
      $in?: readonly (number | Path)[];
      /** Is none of these. */
      $notIn?: readonly (number | Path)[];
      /** Lies between two numbers, both included. */
      $between?: readonly [CountBound<Name>, CountBound<Name>] | Path;
      /** This does not hold. */
      $not?: CountTest<Name>;
      /** All of these hold. */
      $and?: readonly CountTest<Name>[];
      /** At least one of these holds. */
      $or?: readonly CountTest<Name>[];
      /** Sequelize's `Op` symbols. */
      [operator: symbol]: unknown;
    });

/** `Name` is a column of the model that has the association. */
type RelationTest<Target, Name> = Target extends readonly (infer Item extends Model)[]
  ? WithDeleted & {
      /** At least one related row matches. */
      $some?: RelatedRow<Item>;
      /** Every related row matches. */
      $every?: RelatedRow<Item>;
      /** No related row matches. */
      $none?: RelatedRow<Item>;
      /**
       * Compares the number of related rows with a number, a value of the context, or a column of this row.
       *
       * @example { tasks: { $count: { $gt: { $col: 'maxTasks' } } } }
       */
      $count?: CountTest<Name>;
      /** The rows that the `$count` beside it counts. Default: all. */
      $where?: RelatedRow<Item>;
      /** Some row matches that is one or more steps away along this association. */
      $anyDepth?: RelatedRow<Item>;
    }
  : Target extends Model
    ? RelatedRow<Target> | (AnyDepth<Target> & WithDeleted) | null
    : never;

interface Logic<M extends Model> {
  /** All of these hold. */
  $and?: readonly RowCondition<M>[] | RowCondition<M>;
  /** At least one of these holds. */
  $or?: readonly RowCondition<M>[] | RowCondition<M>;
  /** This does not hold. */
  $not?: RowCondition<M>;
  /**
   * The actor may do this action to the row.
   *
   * @example { order: { $can: 'read' } }
   */
  $can?: string;
  [operator: symbol]: unknown;
}

/** A test on a row. Given a model type, its names and values are checked. */
export type RowCondition<M extends Model = Model> =
  IsLoose<M> extends true
    ? { readonly [name: string | symbol]: unknown }
    : Logic<M> & {
        [Name in Exclude<keyof Attributes<M>, keyof Related<M>>]?: ColumnTest<Attributes<M>[Name], keyof Attributes<M>>;
      } & { [Name in keyof Related<M>]?: RelationTest<Related<M>[Name], keyof Attributes<M>> } & {
        [Name in JsonPaths<M>]?: ColumnTest<JsonScalar | JsonScalar[], keyof Attributes<M>>;
      };

export type RowConditionFunction<M extends Model = Model> = (
  context: any,
) => RowCondition<M> | boolean | Promise<RowCondition<M> | boolean>;

export type RowTest<M extends Model = Model> = RowCondition<M> | RowConditionFunction<M> | `custom:${string}`;

/** `row` is the stored row, or for a create the new one. `changes` are the values being written. */
export type ItemFunction<M extends Model = Model> = (input: {
  /** The stored row, or for a create the new one. */
  row: Attributes<M>;
  /** The values being written. */
  changes: Partial<Attributes<M>>;
  /** The actor's context. */
  context: any;
}) => boolean | Promise<boolean>;

export type MaskFunction = (
  value: any,
  info: {
    /** The actor's context. */
    context: any;
  },
) => unknown;

export type Presets<M extends Model = Model> = {
  [Name in keyof Attributes<M>]?: Attributes<M>[Name] | Path | Now<Attributes<M>[Name]> | { $value: unknown };
};

export type Masks<M extends Model = Model> = { [Name in keyof Attributes<M>]?: MaskFunction | string };

/** A condition, a row condition or an item function. */
export type RegisteredFunction = (input: any, args?: any) => boolean | RowCondition | Promise<boolean | RowCondition>;

/** One row of a grant list. With `extend`, it makes `role` inherit from other roles. */
export interface Grant {
  /** The roles that the rule is for. */
  role?: Names;
  /** The roles that `role` inherits from. Such a row has no other key but `condition`. */
  extend?: Names | null;
  /** With `'deny'`, the rule beats every grant. With `'stamp'`, it only forces the values of `set`. Default: `'grant'`. */
  effect?: 'grant' | 'allow' | 'deny' | 'stamp' | null;
  /** The names of the models or other resources. */
  resource?: Names | null;
  /** The actions that the rule is about. */
  action?: Names | null;
  /** The fields, such as `['*', '!margin']`. Default: all. */
  attributes?: Names;
  /** A test on the context. */
  condition?: ContextCondition | null | undefined;
  /** A test on the stored row, or for a create on the new one. */
  where?: RowCondition | RowConditionFunction | readonly RowTest[] | string | null;
  /** A test on the row after a write. Default: the `where`. */
  check?: RowCondition | RowConditionFunction | readonly RowTest[] | boolean | string | null;
  /** A function that must approve each row of a write. */
  item?: ItemFunction | string | readonly (ItemFunction | string)[] | null;
  /** Values that are forced on the write. */
  set?: Presets | string | null;
  /** Fields that are shown only through a function. */
  mask?: Masks | string | null;
  /** A label for errors. */
  name?: string | null;
  /** What a refusal by this rule tells the end user. */
  message?: string | null;
}

export type GrantsByRole = Record<
  string,
  {
    /** The role's own rules. */
    grants?: Grant[];
    /** The roles that it inherits from, by name. */
    $extend?: Record<
      string,
      {
        /** A test on the context. */
        condition?: ContextCondition | undefined;
      }
    >;
    /** Written by role-acl, and ignored. */
    score?: number;
  }
>;

export interface QueryInfo {
  /** The role, or several. */
  role?: Names;
  /** A model, or the name of a resource. */
  resource?: Resource;
  /** The action that is asked about. */
  action?: string;
  /** What `$.` paths and condition functions read. */
  context?: any;
  /** Makes `granted`, `attributes` and `possible` ignore conditions on the context. */
  skipConditions?: boolean;
  /** With `true`, `on` returns the permission itself, not a promise of it. */
  checkInSync?: boolean;
}
