/** What the compiler can tell of a model from the type of its instances. Each of these distributes over several models. */
import type { Model } from '../../policy/model-types.js';
import type { DataKey, IsAny, IsNever, ItemOf } from './values.js';

/** Tells an instance from other data, at less cost than a comparison with all of `Model`. */
export interface Row {
  readonly _attributes: unknown;
  readonly isNewRecord: boolean;
}

export type RowClass<M = Row> = abstract new (...args: never) => M;

export type InstanceOf<T> = T extends RowClass<infer M> ? M : T;

type Property<M> = M extends unknown ? DataKey<M, keyof Model> : never;

type At<T, Key> = Key extends keyof T ? T[Key] : never;

export type RelationName<M> = M extends unknown
  ? {
      [Key in Property<M>]: IsAny<At<M, Key>> extends true
        ? never
        : NonNullable<At<M, Key>> extends Row | readonly Row[]
          ? Key
          : never;
    }[Property<M>]
  : never;

/** A class without attribute types, as is usual with sequelize-typescript, has its properties as attributes. */
type AttributesOf<M> = M extends { _attributes: infer Declared }
  ? string extends keyof Declared
    ? M
    : Declared
  : never;

export type ColumnName<M> = M extends unknown ? Exclude<Property<AttributesOf<M>>, RelationName<M>> : never;

/** All that an attribute list can name, which includes getters. */
export type MemberName<M> = M extends unknown ? ColumnName<M> | Property<M> : never;

export type ColumnType<M, Name> = M extends unknown
  ? Name extends ColumnName<M>
    ? At<AttributesOf<M>, Name>
    : never
  : never;

export type RelationType<M, Name> = M extends unknown
  ? Name extends RelationName<M>
    ? NonNullable<At<M, Name>>
    : never
  : never;

export type Target<M, Name> = ItemOf<RelationType<M, Name>>;

/** Whether one of the models declares nothing, as what `sequelize.define` returns. Its names cannot be checked. */
export type IsOpaque<M> = true extends (M extends unknown ? IsNever<ColumnName<M>> : never) ? true : false;

/** The values of a row of one of the models. */
export type ValuesOf<M> = { [Name in ColumnName<M>]: ColumnType<M, Name> };
