/* eslint-disable @typescript-eslint/no-explicit-any -- a context is whatever the application passes, as in role-acl */
import type { Attributes, Model, ModelStatic } from 'sequelize';

export type Names = string | readonly string[];

export type Resource = string | ModelStatic<Model>;

export type ConditionFunction = (context: any, args?: any) => boolean | Promise<boolean>;

/** A test on the context: a function, the `custom:` name of a registered one, or role-acl's `{ Fn, args }`. */
export type ContextCondition = string | ConditionFunction | { readonly Fn: string; readonly args?: unknown };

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
  $eq?: Equal<T, Name>;
  $ne?: Equal<T, Name>;
  $in?: Equal<T, Name>;
  $notIn?: Equal<T, Name>;
  $gt?: Operand<T, Name>;
  $gte?: Operand<T, Name>;
  $lt?: Operand<T, Name>;
  $lte?: Operand<T, Name>;
  $between?: readonly [Operand<T, Name>, Operand<T, Name>] | Path;
  $startsWith?: Operand<string, never>;
  $endsWith?: Operand<string, never>;
  $substring?: Operand<string, never>;
  $contains?: Items<T>;
  $overlap?: Items<T>;
  $ignoreCase?: boolean;
  $not?: ColumnTest<T, Name>;
  $and?: readonly ColumnTest<T, Name>[];
  $or?: readonly ColumnTest<T, Name>[];
  /** Sequelize's `Op` symbols. */
  [operator: symbol]: unknown;
}

type ColumnTest<T, Name> = Equal<T, Name> | Operators<T, Name>;

type AnyDepth<M extends Model> = { $anyDepth: RowCondition<M> } | { $not: AnyDepth<M> };

type RelationTest<Target> = Target extends readonly (infer Item extends Model)[]
  ? {
      $some?: RowCondition<Item>;
      $every?: RowCondition<Item>;
      $none?: RowCondition<Item>;
      $anyDepth?: RowCondition<Item>;
    }
  : Target extends Model
    ? RowCondition<Target> | AnyDepth<Target> | null
    : never;

interface Logic<M extends Model> {
  $and?: readonly RowCondition<M>[] | RowCondition<M>;
  $or?: readonly RowCondition<M>[] | RowCondition<M>;
  $not?: RowCondition<M>;
  $can?: string;
  [operator: symbol]: unknown;
}

/** A test on a row. Given a model type, its names and values are checked. */
export type RowCondition<M extends Model = Model> =
  IsLoose<M> extends true
    ? { readonly [name: string | symbol]: unknown }
    : Logic<M> & {
        [Name in Exclude<keyof Attributes<M>, keyof Related<M>>]?: ColumnTest<Attributes<M>[Name], keyof Attributes<M>>;
      } & { [Name in keyof Related<M>]?: RelationTest<Related<M>[Name]> } & {
        [Name in JsonPaths<M>]?: ColumnTest<JsonScalar | JsonScalar[], keyof Attributes<M>>;
      };

export type RowConditionFunction<M extends Model = Model> = (
  context: any,
) => RowCondition<M> | boolean | Promise<RowCondition<M> | boolean>;

export type RowTest<M extends Model = Model> = RowCondition<M> | RowConditionFunction<M> | `custom:${string}`;

/** `row` is the stored row, or for a create the new one. `changes` are the values being written. */
export type ItemFunction<M extends Model = Model> = (input: {
  row: Attributes<M>;
  changes: Partial<Attributes<M>>;
  context: any;
}) => boolean | Promise<boolean>;

export type MaskFunction = (value: any, info: { context: any }) => unknown;

export type Presets<M extends Model = Model> = {
  [Name in keyof Attributes<M>]?: Attributes<M>[Name] | Path | Now<Attributes<M>[Name]> | { $value: unknown };
};

export type Masks<M extends Model = Model> = { [Name in keyof Attributes<M>]?: MaskFunction | string };

/** A condition, a row condition or an item function. */
export type RegisteredFunction = (input: any, args?: any) => boolean | RowCondition | Promise<boolean | RowCondition>;

/** One row of a grant list. With `extend`, it makes `role` inherit from other roles. */
export interface Grant {
  role?: Names;
  extend?: Names | null;
  effect?: 'grant' | 'allow' | 'deny' | null;
  resource?: Names | null;
  action?: Names | null;
  attributes?: Names;
  condition?: ContextCondition | null | undefined;
  where?: RowCondition | RowConditionFunction | readonly RowTest[] | string | null;
  check?: RowCondition | RowConditionFunction | readonly RowTest[] | boolean | string | null;
  item?: ItemFunction | string | readonly (ItemFunction | string)[] | null;
  set?: Presets | string | null;
  mask?: Masks | string | null;
  name?: string | null;
}

export type GrantsByRole = Record<
  string,
  { grants?: Grant[]; $extend?: Record<string, { condition?: ContextCondition | undefined }>; score?: number }
>;

export interface QueryInfo {
  role?: Names;
  resource?: Resource;
  action?: string;
  context?: any;
  skipConditions?: boolean;
  checkInSync?: boolean;
}
