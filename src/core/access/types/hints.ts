/** What an editor offers while a rule is typed. `M` is every model that the rule may turn out to be for. */
import type { ColumnName, ColumnType, RelationName, Target } from './models.js';
import type { PathHints } from './paths.js';
import type { Action, Context } from './policy-types.js';
import type {
  CountOperator,
  OrderOperator,
  EqualityOperator,
  ListOperator,
  TextOperator,
  Quantifier,
} from './operators.js';
import type { Unbranded } from './values.js';

type Texts<Type> = unknown extends Type
  ? never
  : Type extends string
    ? string extends Unbranded<Type>
      ? never
      : Unbranded<Type>
    : never;

type OperandHints<S, M, Type> =
  | Texts<Type>
  | PathHints<Context<S>>
  | { $col?: ColumnName<M>; $old?: ColumnName<M>; $outer?: string; $now?: 0; $value?: unknown };

type ValueHints<S, M, Type> = OperandHints<S, M, Type> | readonly OperandHints<S, M, Type>[];

type OperatorHints<S, M, Type> = {
  [Key in EqualityOperator | OrderOperator | TextOperator | ListOperator | '$between']?: ValueHints<S, M, Type>;
} & { $ignoreCase?: boolean; $not?: ValueHints<S, M, Type>; $and?: unknown; $or?: unknown };

type RelatedHints<S, M> = RowHints<S, M> & { $withDeleted?: boolean };

type QuantifierHints<S, M> = { [Key in Quantifier]?: RelatedHints<S, M> } & { $withDeleted?: boolean };

type BoundHints<S, M> = PathHints<Context<S>> | { $col?: ColumnName<M> };

type CountHints<S, M, Counted> = {
  $count?: BoundHints<S, M> | { [Key in CountOperator]?: BoundHints<S, M> | readonly BoundHints<S, M>[] };
  $where?: RelatedHints<S, Counted>;
};

type FieldHints<S, M, Name> =
  | (Name extends ColumnName<M>
      ? ValueHints<S, M, ColumnType<M, Name>> | OperatorHints<S, M, ColumnType<M, Name>>
      : never)
  | (Name extends RelationName<M>
      ? RelatedHints<S, Target<M, Name>> | QuantifierHints<S, Target<M, Name>> | CountHints<S, M, Target<M, Name>>
      : never);

export type RowHints<in out S, in out M> = {
  [Key in ColumnName<M> | RelationName<M> | '$and' | '$or' | '$not' | '$can']?: Key extends '$can'
    ? Action<S>
    : Key extends '$and' | '$or' | '$not'
      ? RowHints<S, M> | readonly RowHints<S, M>[]
      : FieldHints<S, M, Key>;
};

export type PresetHints<S, M> = { [Name in ColumnName<M>]?: OperandHints<S, M, ColumnType<M, Name>> };

export type MaskHints<S, M> = {
  [Name in ColumnName<M>]?:
    'email' | 'last4' | ((value: NonNullable<ColumnType<M, Name>>, info: { context: Context<S> }) => unknown);
};
