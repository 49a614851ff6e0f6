/**
 * GraphQL reads properties and never calls `toJSON`. So every field of the schema is wrapped, to run as the actor of its
 * root field and to redact what it gives.
 */
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { isInstance } from '../../sequelize/internals/index.js';
import { layer } from '../../sequelize/internals/patch.js';
import { isThenable, type Dictionary } from '../../core/support.js';
import { decideEvent } from '../events.js';
import { forClient } from '../refusals.js';
import { isCustomScalar, isStream, mapStream, outgoing, redacted, serializingAsActor } from './results.js';
import type { RootField, RootFields } from './root-fields.js';
import { isKind, type Context, type Info, type Resolver, type ResolverArguments, type Schema } from './types.js';

const patch = layer();

/** An event with the subscription that received it. GraphQL executes each as an operation of its own. */
class Delivery {
  constructor(
    readonly payload: unknown,
    readonly root: RootField,
  ) {}
}

/** A plugin may have wrapped a covered resolver, which is then covered twice. */
const deliveryOf = (payload: unknown, root: RootField): Delivery =>
  payload instanceof Delivery ? payload : new Delivery(payload, root);

/** What GraphQL does for a field that has no resolver. */
const readProperty: Resolver = (source, args, context, info) => {
  if (source === null || (typeof source !== 'object' && typeof source !== 'function')) return undefined;
  const property = (source as Dictionary)[info.fieldName];
  return typeof property === 'function' ? property.call(source, args, context, info) : property;
};

/** A root field has no actor before its guards have run, and they run inside its resolver. */
async function resolveRoot(
  roots: RootFields,
  resolve: Resolver,
  args: ResolverArguments,
  finish: (result: unknown, root: RootField) => unknown,
): Promise<unknown> {
  const [, , context, info] = args;
  let result: unknown;
  try {
    result = await resolve(...args);
  } catch (error) {
    throw roots.find(info)?.outgoingError(error) ?? forClient(error);
  }
  const root = roots.find(info) ?? (await roots.openUnguarded(context, info));
  return root.run(() => finish(result, root));
}

const redactingResolver = (roots: RootFields, resolve: Resolver): Resolver =>
  function resolveField(source, args, context, info): unknown {
    // The application sees its own payload.
    if (info.rootValue instanceof Delivery) info.rootValue = info.rootValue.payload;
    const root = source instanceof Delivery ? roots.register(info, source.root) : roots.find(info);
    // The root field's resolver has been replaced since the schema was made.
    if (!root && info.path.prev)
      return roots.openUnguarded(context, info).then(() => resolveField(source, args, context, info));
    if (!root)
      return resolveRoot(roots, resolve, [source, args, context, info], (result, opened) =>
        outgoing(result, info.returnType, opened),
      );
    return root.run(() => outgoing(resolve(parentOf(source, root), args, context, info), info.returnType, root));
  };

/** Besides an event, a row may come from a resolver that was put into the schema after the server started. */
function parentOf(source: unknown, root: RootField): unknown {
  if (source instanceof Delivery) return redacted(source.payload, root);
  return isInstance(source) && !root.cleared.has(source) ? redacted(source, root) : source;
}

const deliveringSubscriber =
  (roots: RootFields, subscribe: Resolver): Resolver =>
  (...args) =>
    resolveRoot(roots, subscribe, args, (stream, root) =>
      isStream(stream)
        ? mapStream(stream, root, (payload) => deliveryOf(payload, root), decideEvent)
        : root.outgoingError(stream),
    );

/** The `resolveType` of a union or an interface, or the `isTypeOf` of an object type. */
type TypeTest = (this: unknown, value: unknown, context: Context, info: Info, ...rest: unknown[]) => unknown;

const testingAsActor = (roots: RootFields, test: TypeTest): TypeTest =>
  function testType(...args) {
    const root = roots.find(args[2]);
    if (!root) return test.apply(this, args);
    const answer = root.run(() => test.apply(this, args));
    return isThenable(answer) ? root.after(answer, (settled) => settled) : answer;
  };

function coverSchema(schema: Schema, roots: RootFields, defaultResolver: Resolver): void {
  for (const [name, type] of Object.entries(schema.getTypeMap())) {
    if (name.startsWith('__')) continue;
    // graphql 17 has a new name for `serialize`.
    if (isCustomScalar(type))
      for (const method of ['serialize', 'coerceOutputValue']) patch(type, method, serializingAsActor);
    for (const method of ['resolveType', 'isTypeOf'])
      patch(type, method, (test: TypeTest) => testingAsActor(roots, test));
    for (const field of isKind(type, 'Object') ? Object.values(type.getFields!()) : []) {
      field.resolve ??= defaultResolver;
      patch(field, 'resolve', (resolve: Resolver) => redactingResolver(roots, resolve));
      if (type !== schema.getSubscriptionType()) continue;
      field.subscribe ??= readProperty;
      patch(field, 'subscribe', (subscribe: Resolver) => deliveringSubscriber(roots, subscribe));
    }
  }
}

interface Driver {
  readonly applicationConfig?: ApplicationConfig;
}

interface DriverOptions {
  readonly schema?: Schema;
  readonly fieldResolver?: Resolver;
}

type DriverStep = (this: Driver, options: DriverOptions) => Promise<Schema | null | undefined>;

/** The applications of a process share their drivers' classes. */
const rootsByApplication = new WeakMap<ApplicationConfig, RootFields>();

/** `generateSchema` gives the schema. `start` is given it, and Mercurius then puts resolvers and loaders into it. */
const coveringAfter = (original: DriverStep): DriverStep =>
  async function step(options) {
    const result = await original.call(this, options);
    const schema = result?.getTypeMap ? result : options.schema;
    const roots = this.applicationConfig && rootsByApplication.get(this.applicationConfig);
    if (schema && roots) coverSchema(schema, roots, options.fieldResolver ?? readProperty);
    return result;
  };

/** Covers the schema that each `GraphQLModule` of the application is going to make, after its own transforms. */
export function coverGraphql(modules: ModulesContainer, application: ApplicationConfig, roots: RootFields): void {
  rootsByApplication.set(application, roots);
  for (const { providers } of modules.values()) {
    for (const [token, { metatype }] of providers) {
      const isDriver = typeof token === 'function' && token.name === 'AbstractGraphQLDriver';
      if (!isDriver) continue;
      for (const step of ['generateSchema', 'start']) patch(metatype!.prototype as object, step, coveringAfter);
    }
  }
}
