/** Which values, given as types, fit which columns. */
import type { OptionalBrand } from '../../policy/model-types.js';

export type IsAny<T> = 0 extends 1 & T ? true : false;

export type IsNever<T> = [T] extends [never] ? true : false;

/** What has no keys that a path could follow. */
export type Leaf = string | number | bigint | boolean | Date | Uint8Array;

// eslint-disable-next-line @typescript-eslint/no-unsafe-function-type -- a signature would compete to type a function's parameters
export type Callable = Function;

/** The items of a list, and any other type as it is. */
export type ItemOf<T> = T extends readonly (infer Item)[] ? Item : T;

/** The keys that hold data, and not methods. */
export type DataKey<T, Except = never> = {
  [Key in Exclude<keyof T & string, Except>]: unknown extends T[Key]
    ? Key
    : NonNullable<T[Key]> extends Callable
      ? never
      : Key;
}[Exclude<keyof T & string, Except>];

export type Unbranded<T> = T extends infer Plain & OptionalBrand ? Plain : T;

/** Known texts in lower case, and any other type as it is. */
export type Lowered<T> = T extends string
  ? string extends Unbranded<T>
    ? T
    : Lowercase<`${Unbranded<T> & string}`>
  : T;

/** A member of an enum and its text are the same value. */
type OverlapsText<Value extends string, Column extends string> = `${Unbranded<Value> & string}` extends
  Column | `${Unbranded<Column> & string}`
  ? true
  : Column extends Unbranded<Value>
    ? true
    : false;

type Overlaps<Value, Column> = Value extends number | bigint
  ? Column extends number | bigint
    ? true
    : false
  : Value extends string
    ? Column extends string
      ? OverlapsText<Value, Column>
      : false
    : Value extends boolean
      ? Column extends boolean
        ? true
        : false
      : Value extends Date
        ? Column extends Date
          ? true
          : false
        : Column extends Leaf
          ? false
          : true;

/** Whether some value of this type could be in the column. What the compiler does not know fits everything. */
export type Fits<Value, Column> = unknown extends Value
  ? true
  : unknown extends Column
    ? true
    : true extends Overlaps<NonNullable<Value>, NonNullable<Column>>
      ? true
      : false;

/** In a rule, numbers and times may also be written as text. */
export type LiteralFits<Value, Column> =
  Fits<Value, Column> extends true
    ? true
    : Value extends `${number}`
      ? Fits<number, Column>
      : Value extends string
        ? string extends Unbranded<Value>
          ? Fits<Date, Column>
          : Value extends `${number}-${string}` | 'infinity' | '-infinity'
            ? Fits<Date, Column>
            : false
        : false;

/** A value or its type, for a message. */
export type Described<Value> = Value extends string
  ? string extends Unbranded<Value>
    ? 'text'
    : `'${Unbranded<Value> & string}'`
  : Value extends number | bigint
    ? number extends Unbranded<Value>
      ? 'a number'
      : `${Value}`
    : Value extends boolean
      ? 'a boolean'
      : Value extends Date
        ? 'a date'
        : Value extends readonly unknown[]
          ? 'a list'
          : 'an object';
