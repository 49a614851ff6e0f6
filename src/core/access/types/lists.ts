/** The resources and the attribute list of a rule. A right entry stays as it is, and a wrong one gives way to the choices. */
import type { ColumnName, ColumnType, InstanceOf, IsOpaque, MemberName, RelationName, Row, Target } from './models.js';
import type { Follow, IsDeadEnd } from './paths.js';
import type { ModelName, ModelNamed, Models, OrElse, Pattern, ResourceName } from './policy-types.js';
import type { IsNever, ItemOf, Leaf } from './values.js';

type CheckedResource<S, Given> = Given extends string
  ? Given extends Pattern<ResourceName<S>>
    ? Given
    : ResourceName<S> | '*'
  : InstanceOf<Given> extends Models<S>
    ? Given
    : 'This class is not among the models of the policy';

export type CheckedResources<S, Given> = Given extends readonly unknown[]
  ? { [Index in keyof Given]: CheckedResource<S, Given[Index]> }
  : CheckedResource<S, Given>;

/** The models that the resources name outright. */
export type NamedModels<S, Given> = Given extends readonly (infer Item)[]
  ? NamedModels<S, Item>
  : Given extends string
    ? Given extends ModelName<S>
      ? ModelNamed<S, Given>
      : never
    : InstanceOf<Given>;

/** The models whose fields the list may name. A resource that is no model may have any. */
export type ListedModels<S, Given> = Given extends readonly (infer Item)[]
  ? ListedModels<S, Item>
  : Given extends `!${string}` | `${string}*${string}`
    ? Models<S>
    : OrElse<NamedModels<S, Given>, Row>;

/** Lists are transparent in a path, so what they hold is not followed. */
type IsInJson<Json, Path> = [Extract<Json, Leaf>] extends [never]
  ? IsNever<keyof NonNullable<Json>> extends true
    ? true
    : Path extends `${infer Head}.${infer Rest}`
      ? IsInJson<Json, Head> extends true
        ? IsInJson<ItemOf<Follow<Json, Head, ''>>, Rest>
        : false
      : Path extends `${string}*${string}`
        ? true
        : IsDeadEnd<Follow<Json, Path, ''>> extends true
          ? false
          : true
  : false;

/** The paths that could have been meant, or `never` for one that is right. */
type Choices<S, M, Path extends string, Done extends string> =
  IsOpaque<M> extends true
    ? never
    : Path extends `${infer Head}.${infer Rest}`
      ? Head extends `${string}*${string}`
        ? never
        : Head extends RelationName<M>
          ? Choices<S, Target<M, Head>, Rest, `${Done}${Head}.`>
          : Head extends ColumnName<M>
            ? IsInJson<ItemOf<ColumnType<M, Head>>, Rest> extends true
              ? never
              : `${Done}${Head}`
            : Head extends ModelName<S>
              ? Choices<S, ModelNamed<S, Head>, Rest, `${Done}${Head}.`>
              : `${Done}${MemberName<M>}`
      : Path extends MemberName<M> | ModelName<S> | `${string}*${string}`
        ? never
        : `${Done}${MemberName<M>}`;

type EntryChoices<S, M, Entry> = Entry extends `${infer First},${infer Rest}`
  ? EntryChoices<S, M, First> | (Rest extends '' ? never : EntryChoices<S, M, Rest>)
  : Entry extends ` ${infer Rest}`
    ? EntryChoices<S, M, Rest>
    : Entry extends `!${infer Path}`
      ? Choices<S, M, Path, '!'>
      : Choices<S, M, Entry & string, ''>;

/** An entry that is computed cannot be checked. */
type CheckedField<S, M, Entry> = string extends Entry ? string : OrElse<EntryChoices<S, M, Entry>, Entry>;

export type CheckedFields<S, M, List> = List extends readonly unknown[]
  ? { [Index in keyof List]: CheckedField<S, M, List[Index]> }
  : CheckedField<S, M, List>;
