/**
 * A rule names its model last. What is wrong for any model is found where it is written: each type here is its input,
 * with a message or the right choices in place of each wrong part. So the compiler's error stands on that very part.
 */
import type { ColumnName, IsOpaque, RelationName, Target } from './models.js';
import type { OperandKey, Operator } from './operators.js';
import type { CheckedPath } from './paths.js';
import type { Action, Context, ModelName, ResourceName } from './policy-types.js';
import type { Callable, Leaf } from './values.js';

/** A key that may be absent, or a pattern of keys, belongs to a declared type, which may be recursive, and not to a literal. */
export type IsOptional<T, Key extends keyof T> = Record<never, never> extends Pick<T, Key> ? true : false;

export type CheckedAction<S, Given> = string extends Given ? Given : Given extends Action<S> ? Given : Action<S>;

type HeadOf<Path> = Path extends `${infer Head}.${string}` ? Head : Path;

type SpelledValue<S, Value> = Value extends `$.${string}` ? CheckedPath<Context<S>, Value> : Value;

type SpelledKey<S, M, Key extends string, Value> = Key extends OperandKey
  ? Value
  : Key extends '$can'
    ? CheckedAction<S, Value>
    : Key extends Operator
      ? SpelledCondition<S, M, Value>
      : Key extends `$${string}`
        ? `There is no operator ${Key}`
        : IsOpaque<M> extends true
          ? SpelledCondition<S, M, Value>
          : Key extends RelationName<M>
            ? SpelledCondition<S, Target<M, Key>, Value>
            : HeadOf<Key> extends ColumnName<M>
              ? SpelledCondition<S, M, Value>
              : `There is no column or association ${Key}`;

export type SpelledCondition<S, M, Test> = unknown extends Test
  ? Test
  : Test extends Leaf | Callable | null | undefined
    ? SpelledValue<S, Test>
    : string extends keyof Test
      ? Test
      : Test extends readonly unknown[]
        ? { [Index in keyof Test]: SpelledCondition<S, M, Test[Index]> }
        : {
            [Key in keyof Test]: Key extends string
              ? IsOptional<Test, Key> extends true
                ? Test[Key]
                : SpelledKey<S, M, Key, Test[Key]>
              : Test[Key];
          };

/** Presets and masks. */
export type SpelledFields<S, M, Fields> = {
  [Key in keyof Fields]: true extends IsOpaque<M> | IsOptional<Fields, Key> | (Key extends ColumnName<M> ? true : false)
    ? SpelledValue<S, Fields[Key]>
    : `There is no column ${Key & string}`;
};

/** The paths in `{ Fn, args }`, where keys may be paths too. */
export type SpelledPaths<S, Test> = unknown extends Test
  ? Test
  : Test extends Leaf | Callable | null | undefined
    ? SpelledValue<S, Test>
    : {
        [Key in keyof Test]: Key extends SpelledValue<S, Key>
          ? SpelledPaths<S, Test[Key]>
          : `The context has no ${Key & string}`;
      };

/** Where the policy has resources that are no models, a condition may be for one of those, and have any names. */
export type HasOtherResources<S> = ResourceName<S> extends ModelName<S> ? false : true;
