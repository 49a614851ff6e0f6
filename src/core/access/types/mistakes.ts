/**
 * Checks a rule once its model is known. Each type here is a union of messages, which is `never` if all is well.
 * It follows the grammar of `conditions/parse-row.ts`.
 */
import type { ColumnName, ColumnType, IsOpaque, RelationName, RelationType, Target } from './models.js';
import type {
  CountOperator,
  EqualityOperator,
  ListOperator,
  Logic,
  OperandKey,
  OrderOperator,
  Quantifier,
  TextOperator,
} from './operators.js';
import type { AtPath, Follow, IsDeadEnd } from './paths.js';
import type { Context, NameOf } from './policy-types.js';
import type { CheckedAction, IsOptional } from './spelling.js';
import type { Described, Fits, IsNever, ItemOf, Leaf, LiteralFits, Lowered } from './values.js';

/** Where a part of a condition stands. */
interface Scope<S = unknown, M = unknown, Outer = unknown, Old = unknown, ReadsPaths = boolean, IgnoresCase = boolean> {
  readonly policy: S;
  readonly model: M;
  /** The model one relation out. */
  readonly outer: Outer;
  /** The model that is being written. Only a check has one. */
  readonly old: Old;
  /** In what a function returns, no text is a path. */
  readonly readsPaths: ReadsPaths;
  /** The part stands beside an `$ignoreCase`. */
  readonly ignoresCase: IgnoresCase;
}

type At<S, M, Outer, Old, ReadsPaths, IgnoresCase = false> = Scope<S, M, Outer, Old, ReadsPaths, IgnoresCase>;

type Inside<P extends Scope, Name> = At<P['policy'], Target<P['model'], Name>, P['model'], P['old'], P['readsPaths']>;

/** The scope of the operators in one test of a column. */
type Beside<P extends Scope, Test> = Test extends { $ignoreCase: infer Ignores extends boolean }
  ? At<P['policy'], P['model'], P['outer'], P['old'], P['readsPaths'], Ignores>
  : P;

/** A type as it is compared in a scope. */
type Compared<P extends Scope, T> = true extends P['ignoresCase'] ? Lowered<T> : T;

type Named<P extends Scope, M = P['model']> = NameOf<P['policy'], M>;

type Misfit<P extends Scope, Name extends string, What extends string> = `${What} does not fit ${Named<P>}.${Name}`;

/** The keys that a literal has. */
type GivenKey<T> = string extends keyof T
  ? never
  : { [Key in keyof T & string]-?: IsOptional<T, Key> extends true ? never : Key }[keyof T & string];

/** The type of a column that a name leads to, through to-one associations or into JSON. Otherwise `never`. */
type ColumnAt<M, Name> =
  IsOpaque<M> extends true
    ? unknown
    : Name extends ColumnName<M>
      ? ColumnType<M, Name>
      : Name extends `${infer Head}.${infer Rest}`
        ? Head extends RelationName<M>
          ? RelationType<M, Head> extends readonly unknown[]
            ? never
            : ColumnAt<Target<M, Head>, Rest>
          : InJson<M, Name>
        : never;

type InJson<M, Name> = Name extends `${infer Head extends ColumnName<M> & string}.${infer Rest}`
  ? Follow<
      object extends NonNullable<ColumnType<M, Head>> ? KnownKeys<ColumnType<M, Head>> : ColumnType<M, Head>,
      Rest,
      Head
    > extends infer Found
    ? IsDeadEnd<Found> extends true
      ? never
      : Found
    : never
  : never;

/** A JSON column that is declared as `object` may hold any key. */
type KnownKeys<Json> = IsNever<keyof NonNullable<Json>> extends true ? unknown : Json;

type OtherColumn<P extends Scope, Name extends string, Column, M, Other> = string extends Other
  ? never
  : IsNever<ColumnAt<M, Other>> extends true
    ? `${Named<P, M>} has no column ${Other & string}`
    : Fits<Compared<P, ColumnAt<M, Other>>, Compared<P, Column>> extends true
      ? never
      : Misfit<P, Name, `${Named<P, M>}.${Other & string}`>;

type Literal<P extends Scope, Name extends string, Column, Value> =
  LiteralFits<Compared<P, Value>, Compared<P, Column>> extends true ? never : Misfit<P, Name, Described<Value>>;

type Offset = 0 | `${number}${'s' | 'm' | 'h' | 'd'}`;

type SpecialOperand<P extends Scope, Name extends string, Column, Key, Value> = Key extends '$value'
  ? Literal<P, Name, Column, ItemOf<Value>>
  : Key extends '$now'
    ? Fits<Date, Column> extends false
      ? Misfit<P, Name, '$now'>
      : Value extends Offset
        ? never
        : true extends (string extends Value ? true : never) | (number extends Value ? true : never)
          ? never
          : `$now takes 0 or a time such as '-15m', not ${Described<Value>}`
    : Key extends '$col'
      ? OtherColumn<P, Name, Column, P['model'], Value>
      : Key extends '$outer'
        ? IsNever<P['outer']> extends true
          ? '$outer belongs inside a condition on an association'
          : OtherColumn<P, Name, Column, P['outer'], Value>
        : Key extends '$old'
          ? IsNever<P['old']> extends true
            ? '$old belongs in .check()'
            : OtherColumn<P, Name, Column, P['old'], Value>
          : `${Key & string} is no value for ${Named<P>}.${Name}`;

/** One value. With `TakesLists`, a path may lead to a list of them. Text that the compiler cannot see may be any path. */
type Operand<P extends Scope, Name extends string, Column, Value, TakesLists = false> = unknown extends Value
  ? never
  : Value extends null | undefined
    ? never
    : [string, P['readsPaths']] extends [Value, true]
      ? never
      : [Value, P['readsPaths']] extends [`$.${string}`, true]
        ? AtPath<Context<P['policy']>, Value> extends infer Found
          ? Fits<Compared<P, TakesLists extends true ? ItemOf<Found> : Found>, Compared<P, Column>> extends true
            ? never
            : Misfit<P, Name, `The type of ${Value & string}`>
          : never
        : Value extends Leaf | readonly unknown[]
          ? Literal<P, Name, Column, Value>
          : { [Key in GivenKey<Value>]: SpecialOperand<P, Name, Column, Key, Value[Key]> }[GivenKey<Value>];

type Operands<P extends Scope, Name extends string, Column, Value> = Operand<P, Name, Column, ItemOf<Value>, true>;

/** A `DECIMAL` or a `BIGINT` is often declared as text, and is still bounded by numbers. */
type Bound<Column> = unknown extends Column ? Column : Column | (string extends Column ? number : never);

type ColumnOperator<P extends Scope, Name extends string, Column, Key, Value> = Key extends EqualityOperator
  ? Operands<P, Name, Column, Value>
  : Key extends OrderOperator
    ? Operand<P, Name, Bound<Column>, Value>
    : Key extends '$between'
      ? Operands<P, Name, Bound<Column>, Value>
      : Key extends TextOperator | '$ignoreCase'
        ? Fits<string, ItemOf<Column>> extends false
          ? Misfit<P, Name, Key>
          : Key extends TextOperator
            ? Operand<P, Name, string, Value>
            : never
        : Key extends ListOperator
          ? Fits<unknown[], Column> extends true
            ? Operands<P, Name, NonNullable<Column> extends readonly (infer Item)[] ? Item : unknown, Value>
            : Misfit<P, Name, Key>
          : Key extends Logic
            ? ColumnTest<P, Name, Column, ItemOf<Value>>
            : Key extends OperandKey
              ? SpecialOperand<P, Name, Column, Key, Value>
              : `${Named<P>}.${Name} is a column, and takes no ${Key & string}`;

type ColumnTest<P extends Scope, Name extends string, Column, Test> = unknown extends Test
  ? never
  : Test extends Leaf | readonly unknown[] | null | undefined
    ? Operands<P, Name, Column, Test>
    : { [Key in GivenKey<Test>]: ColumnOperator<Beside<P, Test>, Name, Column, Key, Test[Key]> }[GivenKey<Test>];

type WithDeleted<Value> = Value extends boolean ? never : `$withDeleted takes true or false, not ${Described<Value>}`;

/** The test under a quantifier, which may say `$withDeleted`. */
type Quantified<P extends Scope, Test> = Test extends { $withDeleted: infer Value }
  ? WithDeleted<Value> | RowTest<P, Omit<Test, '$withDeleted'>>
  : RowTest<P, Test>;

/** A column that bounds a count may be a `BIGINT` or a `DECIMAL` that is declared as text. */
type CountKey<P extends Scope, Name extends string, Key, Value> = Key extends CountOperator | Logic | '$value'
  ? CountTest<P, Name, ItemOf<Value>>
  : Key extends '$col'
    ? Value extends `${RelationName<P['model']> & string}.${string}`
      ? `The $col of a $count names a column of ${Named<P>} itself`
      : Fits<number, Bound<ColumnAt<P['model'], Value>>> extends true
        ? never
        : OtherColumn<P, Name, number, P['model'], Value>
    : `${Named<P>}.${Name} takes no ${Key & string}`;

type CountTest<P extends Scope, Name extends string, Test> = unknown extends Test
  ? never
  : Test extends readonly unknown[]
    ? CountTest<P, Name, Test[number]>
    : Test extends `${number}` | bigint | null
      ? `${Named<P>}.${Name} is compared with a number, a path or a $col`
      : Test extends Leaf | undefined
        ? Operand<P, Name, number, Test>
        : { [Key in GivenKey<Test>]: CountKey<P, Name, Key, Test[Key]> }[GivenKey<Test>];

type ManyKey<P extends Scope, Name extends string, Key, Value, Keys> = Key extends Quantifier
  ? Quantified<Inside<P, Name>, Value>
  : Key extends Logic
    ? RelationTest<P, Name, ItemOf<Value>>
    : Key extends '$count'
      ? CountTest<P, `${Name}.$count`, Value>
      : Key extends '$where'
        ? '$count' extends Keys
          ? Quantified<Inside<P, Name>, Value>
          : `$where on ${Named<P>}.${Name} needs a $count beside it`
        : `${Named<P>}.${Name} is a list, and takes $some, $every, $none or $count, not ${Key & string}`;

type OneKey<P extends Scope, Name extends string, Key extends string, Value> = Key extends '$anyDepth'
  ? Quantified<Inside<P, Name>, Value>
  : Key extends Logic
    ? RelationTest<P, Name, ItemOf<Value>>
    : [Key, Value] extends [EqualityOperator, null]
      ? never
      : Key extends '$count' | '$where'
        ? `${Named<P>}.${Name} is no list, and takes no ${Key}`
        : RowKey<Inside<P, Name>, Key, Value>;

type RelationTest<P extends Scope, Name extends string, Test> = unknown extends Test
  ? never
  : Test extends null | undefined
    ? never
    : Test extends Leaf | readonly unknown[]
      ? `${Named<P>}.${Name} is an association, and takes a condition, not ${Described<Test>}`
      : {
          [Key in GivenKey<Test>]: Key extends '$withDeleted'
            ? WithDeleted<Test[Key]>
            : RelationType<P['model'], Name> extends readonly unknown[]
              ? ManyKey<P, Name, Key, Test[Key], keyof Test>
              : OneKey<P, Name, Key, Test[Key]>;
        }[GivenKey<Test>];

type RowKey<P extends Scope, Key extends string, Value> = Key extends Logic
  ? RowTest<P, ItemOf<Value>>
  : Key extends '$can'
    ? Value extends CheckedAction<P['policy'], Value>
      ? never
      : `${Described<Value>} is no action`
    : Key extends '$withDeleted'
      ? '$withDeleted belongs directly inside the test of an association'
      : IsOpaque<P['model']> extends true
        ? never
        : Key extends RelationName<P['model']>
          ? RelationTest<P, Key, Value>
          : Key extends ColumnName<P['model']>
            ? ColumnTest<P, Key, ColumnType<P['model'], Key>, Value>
            : IsNever<InJson<P['model'], Key>> extends true
              ? `${Named<P>} has no column or association ${Key}`
              : ColumnTest<P, Key, InJson<P['model'], Key>, Value>;

type RowTest<P extends Scope, Test> = unknown extends Test
  ? never
  : Test extends Leaf | null | undefined
    ? never
    : { [Key in GivenKey<Test>]: RowKey<P, Key, Test[Key]> }[GivenKey<Test>];

type Condition<S, M, Test, Old> = Test extends (...args: never) => infer Result
  ? RowTest<At<S, M, never, Old, false>, Awaited<Result>>
  : RowTest<At<S, M, never, Old, true>, Test>;

/** Unlike an operand, a preset may be the whole value of a JSON or an array column. */
type Preset<P extends Scope, Name extends string, Column, Value> = Value extends Leaf | { $now: unknown }
  ? Operand<P, Name, Column, Value>
  : Value extends { $value: infer Given }
    ? Literal<P, Name, Column, Given>
    : Value extends object
      ? Literal<P, Name, Column, Value>
      : never;

type Fields<P extends Scope, Given, ArePresets> = {
  [Key in GivenKey<Given>]: Key extends ColumnName<P['model']>
    ? ArePresets extends true
      ? Preset<P, Key, ColumnType<P['model'], Key>, Given[Key]>
      : never
    : `${Named<P>} has no column ${Key}`;
}[GivenKey<Given>];

/** One call of a chain, with the type of what it was given. */
export interface Part<out Method = 'where' | 'check' | 'set' | 'mask', out Given = unknown> {
  /** The builder's method that was called. */
  readonly method: Method;
  /** Its argument. */
  readonly given: Given;
}

type PartMistakes<S, M, Method, Given> = M extends unknown
  ? IsOpaque<M> extends true
    ? never
    : Method extends 'where' | 'check'
      ? Condition<S, M, Given, Method extends 'check' ? M : never>
      : Fields<At<S, M, never, never, true>, Given, Method extends 'set' ? true : false>
  : never;

/**
 * What is wrong with the parts of a rule, on each of its models. An editor also asks this of parts in general, and would
 * spend minutes on all that could be wrong with them. So there the answer is just `string`.
 */
export type Mistakes<S, M, Parts> = Parts extends Part
  ? Part extends Parts
    ? string
    : PartMistakes<S, M, Parts['method'], Parts['given']>
  : never;
