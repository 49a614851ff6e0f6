/** Dotted paths into the context and into JSON columns. A path is followed, and never looked up among all there are. */
import type { Model } from '../../policy/model-types.js';
import type { Row } from './models.js';
import type { DataKey, ItemOf, Leaf } from './values.js';

/** A path has left the type. `Choices` are the paths that go on from its last right step. */
export interface DeadEnd<Choices = string> {
  readonly deadEnd: Choices;
}

type KeysIn<T> = T extends Leaf | readonly unknown[] ? never : DataKey<T, T extends Row ? keyof Model : never>;

type Step<T, Key> = T extends Leaf | undefined | null
  ? never
  : Key extends keyof T
    ? T[Key]
    : T extends readonly (infer Item)[]
      ? Key extends `${number}`
        ? Item
        : never
      : never;

type Split<Path extends string> = Path extends `${infer Key}.${infer Rest}` ? [Key, Rest] : [Path, undefined];

/** The type at the end of a path, or a `DeadEnd`. `Done` is the part that has been followed. */
export type Follow<T, Path, Done extends string> = unknown extends T
  ? unknown
  : Path extends string
    ? Split<Path> extends [infer Key extends string, infer Rest]
      ? [Step<T, Key>] extends [never]
        ? DeadEnd<[KeysIn<T>] extends [never] ? Done : `${Done}.${KeysIn<T>}`>
        : Follow<Step<T, Key>, Rest, `${Done}.${Key}`>
      : never
    : T;

export type IsDeadEnd<Found> = unknown extends Found ? false : [Found] extends [DeadEnd] ? true : false;

type AsList<Found> = IsDeadEnd<Found> extends true ? Found : unknown extends Found ? unknown : ItemOf<Found>[];

/** Of JSONPath, `[*]` and `[0]` are followed. Of a path with a filter, only what comes before it is checked. */
type FollowJsonPath<T, Path extends string, Done extends string> = Path extends `${infer Head}[${infer Tail}`
  ? Follow<T, Head, Done> extends infer Found
    ? IsDeadEnd<Found> extends true
      ? Found
      : Tail extends `${infer Index extends '*' | `${number}`}].${infer Rest}`
        ? NonNullable<Found> extends readonly (infer Item)[]
          ? FollowJsonPath<Item, Rest, `${Done}.${Head}[${Index}]`> extends infer Inside
            ? Index extends '*'
              ? AsList<Inside>
              : Inside
            : never
          : unknown
        : unknown
    : never
  : Follow<T, Path, Done>;

/** The type of the context's value at a `$.` path, or a `DeadEnd`. A path that is put together at run time is unknown. */
export type AtPath<Context, Path> = Path extends `$.${infer Rest}`
  ? // eslint-disable-next-line @typescript-eslint/no-empty-object-type -- true of patterns, and not of literals
    {} extends Record<Rest, 0>
    ? unknown
    : Rest extends `.${string}` | `${string}..${string}` | `*${string}` | `${string}.*${string}`
      ? unknown
      : FollowJsonPath<Context, Rest, '$'>
  : never;

/** A right path stays as it is, and a wrong one gives way to those that could have been meant. */
export type CheckedPath<Context, Path> =
  IsDeadEnd<AtPath<Context, Path>> extends true ? Extract<AtPath<Context, Path>, DeadEnd>['deadEnd'] : Path;

/** The first two levels, for completion. Deeper ones are offered step by step, as the choices at a dead end. */
export type PathHints<Context> = unknown extends Context
  ? never
  : {
      [Key in KeysIn<Context>]:
        `$.${Key}` | (unknown extends Step<Context, Key> ? never : `$.${Key}.${KeysIn<Step<Context, Key>>}`);
    }[KeysIn<Context>];
