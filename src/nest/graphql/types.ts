/** What is needed of the package `graphql`, which is never imported, since an application need not have it. */

/** A field's place in the answer to an operation. */
export interface Path {
  readonly prev: Path | undefined;
}

export interface Info {
  readonly fieldName: string;
  readonly path: Path;
  readonly returnType: OutputType;
  readonly operation: { readonly operation: string };
  rootValue: unknown;
}

export type Context = { readonly req?: object } | undefined;

export type ResolverArguments = [source: unknown, args: unknown, context: Context, info: Info];

export type Resolver = (...args: ResolverArguments) => unknown;

export interface Field {
  resolve?: Resolver;
  subscribe?: Resolver;
}

export interface OutputType {
  readonly [Symbol.toStringTag]: string;
  readonly name?: string;
  /** What a list holds, or what may not be null. */
  readonly ofType?: OutputType;
  getFields?(): Record<string, Field>;
  serialize?(value: unknown): unknown;
}

export interface Schema {
  getTypeMap(): Record<string, OutputType>;
  getSubscriptionType(): OutputType | null | undefined;
}

type Kind = 'Object' | 'Scalar';

export const isKind = (type: OutputType, kind: Kind): boolean => type[Symbol.toStringTag] === `GraphQL${kind}Type`;

export const nullable = (type: OutputType): OutputType =>
  type[Symbol.toStringTag] === 'GraphQLNonNull' ? type.ofType! : type;
