import type { ContextCondition, Names, RowCondition } from '../../policy/public-types.js';
import type { Model } from '../../policy/model-types.js';
import type { MaskHints, PresetHints, RowHints } from './hints.js';
import type { CheckedFields, CheckedResources, ListedModels, NamedModels } from './lists.js';
import type { Mistakes, Part } from './mistakes.js';
import type { ColumnName, Row, RowClass, ValuesOf } from './models.js';
import type { Action, Context, Models, OneOrMore, OrElse, Pattern, Role, RolesOrGrant } from './policy-types.js';
import type { HasOtherResources, SpelledCondition, SpelledFields, SpelledPaths } from './spelling.js';

type Resources = OneOrMore<string | RowClass>;

/** The models that a rule may be for: those given to `.resource()`, else all. */
type Candidates<S, Resource> = OrElse<NamedModels<S, Resource>, Models<S>>;

/** Like `Candidates`, but with any name allowed where the rule may be for a resource that is no model. */
type Spelling<S, Resource> = OrElse<NamedModels<S, Resource>, HasOtherResources<S> extends true ? Row : Models<S>>;

/** The argument itself, if it is spelled right. */
type Argument<Given, Spelled> = [Given] extends [Spelled] ? Given : NoInfer<Spelled>;

/** To complete an argument, an editor asks for its type with nothing inferred. Then, and only then, it gets the hints. */
type HintedArgument<Given, Spelled, Hints> = object extends Given ? Given | Hints : Argument<Given, Spelled>;

type SpelledTest<S, Resource, Test> = SpelledCondition<S, Spelling<S, Resource>, Test>;

type SpelledValues<S, Resource, Values> = SpelledFields<S, Spelling<S, Resource>, Values>;

type OfContext<S, Result> = (context: Context<S>) => Result | Promise<Result>;

/** A model's type may still be given by hand, as in `.where<Order>()`. What a function returns is checked at `.on()`. */
type TestArgument<S, Resource, Test> =
  | OfContext<S, RowHints<S, Candidates<S, Resource>> | object | boolean>
  | ([Test] extends [Row]
      ? NoInfer<RowCondition<Extract<Test, Model>>> | `custom:${string}`
      : HintedArgument<Test, SpelledTest<S, Resource, Test>, RowHints<S, Candidates<S, Resource>>>);

type ValuesArgument<S, Resource, Values, Hints> = [Values] extends [Row]
  ? NoInfer<Partial<Record<ColumnName<Values>, unknown>>>
  : HintedArgument<Values, SpelledValues<S, Resource, Values>, Hints>;

type ContextTest<S> = (context: Context<S>, args?: never) => boolean | Promise<boolean>;

type ItemTest<S, M> = (input: {
  /** The stored row, or for a create the new one. */
  row: ValuesOf<M>;
  /** The values being written. */
  changes: Partial<ValuesOf<M>>;
  /** The actor's context. */
  context: Context<S>;
}) => boolean | Promise<boolean>;

/** A test on the context, whose paths are checked. */
export type CheckedCondition<S, Given> = Argument<Given, SpelledPaths<S, Given>> | ContextTest<S>;

export type ConditionData = Exclude<ContextCondition, (...args: never) => unknown> | null | undefined;

/**
 * What a chain has been given so far. Methods infer it from `this`: one that named a parameter of the interface would
 * be worked out anew for each rule, which takes several times as long.
 */
interface Chain<out Parts = Part> {
  /** Only for the compiler. */
  readonly '~parts': Parts;
}

/** What is misspelt has its error already, and gets no second one at `.on()`. */
type Adding<Parts, Method extends Part['method'], Given, Spelled> =
  | (Part extends Parts ? never : Parts)
  | ([Given] extends [Row] ? never : [Given] extends [Spelled] ? Part<Method, Given> : never);

/**
 * Given an argument of type `any`, the compiler infers from the parameter's type to itself, and would spend minutes on
 * the variance of all in `mistakes.ts`. So that stays behind `NoInfer`, and `.on()` has no alias around it.
 */
type Wrong<S, Resource, Self extends Chain> = NoInfer<Mistakes<S, NamedModels<S, Resource>, Self['~parts']>>;

/**
 * A rule of a policy with types. At run time it is an `Access`. The chain remembers what it was given, and `.on()`
 * checks that against the model.
 */
export interface TypedAccess<in out S, in out Earlier = never, in out Resource = never> extends Chain<Earlier> {
  /** Sets the roles that the rule is for. */
  role(roles: OneOrMore<Role<S> | '*'>): this;
  /**
   * Sets the actions. The guard asks for `read`, `create`, `update`, `delete` and `restore`. Other names are yours.
   *
   * @example ac.grant('admin').execute(['*', '!delete']).on('Order')
   */
  execute(actions: OneOrMore<Pattern<Action<S>>>): this;
  /** The same as `execute`. */
  action(actions: OneOrMore<Pattern<Action<S>>>): this;

  /** Names the resources first, so that what follows is completed and checked for them alone. */
  resource<const Given extends Resources>(
    resources: Argument<Given, CheckedResources<S, Given>>,
  ): TypedAccess<S, Earlier, Given>;
  /**
   * Lists the fields that the rule is about, as the second argument of `.on()` does.
   *
   * @example ac.grant('client').execute('read').resource('Order').attributes(['*', '!margin']).commit()
   */
  attributes<const List extends Names>(attributes: Argument<List, CheckedFields<S, Spelling<S, Resource>, List>>): this;

  /**
   * A test on the context. Several calls must all hold.
   *
   * @example ac.grant('client').execute('create').condition(({ user }) => user.verified).on('Order')
   */
  condition<const Given extends ConditionData = never>(condition: CheckedCondition<S, Given>): this;
  /** The same as `condition`. */
  when<const Given extends ConditionData = never>(condition: CheckedCondition<S, Given>): this;

  /** A test on the stored row, or for a create on the new one. Several calls must all hold. */
  where<const Test extends object | `custom:${string}`, Self extends Chain = Chain>(
    this: Self,
    test: TestArgument<S, Resource, Test>,
  ): TypedAccess<S, Adding<Self['~parts'], 'where', Test, SpelledTest<S, Resource, Test>>, Resource>;

  /**
   * A test on the row after a write. Without one, the rule's `where` is used.
   *
   * @example ac.grant('client').execute('update').where({ status: 'draft' }).check({ status: 'paid' }).on('Order')
   */
  check<const Test extends object | `custom:${string}` | boolean, Self extends Chain = Chain>(
    this: Self,
    test: TestArgument<S, Resource, Test>,
  ): TypedAccess<S, Adding<Self['~parts'], 'check', Test, SpelledTest<S, Resource, Test>>, Resource>;

  /**
   * A function that must approve each row of a write. It sees the whole stored row.
   *
   * @example ac.grant('clerk').execute('delete').item(({ row }) => isCancellable(row)).on('Order')
   */
  item<M = never>(test: ItemTest<S, OrElse<M, Candidates<S, Resource>>> | `custom:${string}`): this;

  /**
   * Values that are forced on the write, over whatever the caller sent.
   *
   * @example ac.grant('client').execute('create').set({ clientId: '$.user.id' }).on('Order', ['product'])
   */
  set<const Values extends object, Self extends Chain = Chain>(
    this: Self,
    values: ValuesArgument<S, Resource, Values, PresetHints<S, Candidates<S, Resource>>>,
  ): TypedAccess<S, Adding<Self['~parts'], 'set', Values, SpelledValues<S, Resource, Values>>, Resource>;

  /**
   * Fields that this grant shows only through a function: `'email'`, `'last4'`, a registered name, or your own.
   *
   * @example ac.grant('employee').execute('read').mask({ email: 'email' }).on('Client') // a***@example.com
   */
  mask<const Masks extends object, Self extends Chain = Chain>(
    this: Self,
    masks: ValuesArgument<S, Resource, Masks, MaskHints<S, Candidates<S, Resource>>>,
  ): TypedAccess<S, Adding<Self['~parts'], 'mask', Masks, SpelledValues<S, Resource, Masks>>, Resource>;

  /** A label for errors. */
  named(label: string): this;

  /** What the end user is told when this deny holds, or when this grant would have allowed a write and does not. */
  message(text: string): this;

  /** Commits the rule, for all fields unless `attributes` lists some. */
  on<Self extends Chain, const Given extends Resources, const List extends Names = never>(
    this: Self,
    resources: [Given] extends [NoInfer<CheckedResources<S, Given>>]
      ? OrElse<Wrong<S, Given, Self>, Given>
      : NoInfer<CheckedResources<S, Given>>,
    attributes?: Argument<List, CheckedFields<S, ListedModels<S, Given>, List>>,
  ): TypedAccess<S>;
  /** Commits the rule, for all fields unless `attributes` lists some. */
  on<Self extends Chain>(this: OrElse<Wrong<S, Resource, Self>, Self>): TypedAccess<S>;
  /** Commits a rule whose resources were given to `.resource()`. */
  commit<Self extends Chain>(this: OrElse<Wrong<S, Resource, Self>, Self>): TypedAccess<S>;

  /** Makes the role inherit the grants and the denies of others, under the chain's condition if it has one. */
  extend(roles: OneOrMore<Role<S>>): this;
  /** The same as `extend`. */
  extendSync(roles: OneOrMore<Role<S>>): this;

  /** Starts the next rule, a grant. */
  grant(roleOrGrant?: RolesOrGrant<S>): TypedAccess<S>;
  /** Starts the next rule, a deny. */
  deny(roleOrGrant?: RolesOrGrant<S, '*'>): TypedAccess<S>;
  /** Starts the next rule, a stamp. */
  stamp(roleOrGrant?: RolesOrGrant<S, '*'>): TypedAccess<S>;
}
