import { createRequire } from 'node:module';
import { ClassSerializerInterceptor, type CallHandler, type ExecutionContext } from '@nestjs/common';
import { currentScope } from '../runtime/scope.js';
import { unsupported } from '../core/errors.js';
import type { Instance } from '../sequelize/internals/index.js';
import { layer } from '../sequelize/internals/patch.js';
import { inScope } from './in-scope.js';
import { withReplacedInstances } from './replace-instances.js';
import { decidingEvents } from './server-sent-events.js';
import { isGuarded, isStandIn, jsonOf, standIn } from './stand-ins.js';

type Intercept = (this: object, context: ExecutionContext, next: CallHandler) => unknown;

type Transform = (this: object, value: unknown, options?: { type?: new () => object }) => unknown;

type Visit = (this: object, source: unknown, value: unknown, ...rest: unknown[]) => unknown;

const patch = layer();

/** While the interceptor is at work, what to show of an instance that a getter, a method or a transform has given. */
let replaceLate: ((instance: Instance) => unknown) | undefined;

const visitRedacted = (original: Visit): Visit =>
  function transform(source, value, ...rest) {
    const shown = replaceLate && isGuarded(value) && !isStandIn(value) ? replaceLate(value) : value;
    return original.call(this, source, shown, ...rest);
  };

/** The class that visits each value is not exported by name. An application need not have class-transformer at all. */
function findExecutor(): object | undefined {
  try {
    const load = createRequire(require.resolve('@nestjs/common'));
    const loaded = load('class-transformer/cjs/TransformOperationExecutor.js') as Record<string, { prototype: object }>;
    return loaded.TransformOperationExecutor?.prototype;
  } catch {
    return undefined;
  }
}

/** The events of a shared subject are serialized for the request that listens, and not for the one that sent them. */
const interceptInScope = (original: Intercept): Intercept =>
  function intercept(context, next) {
    const scope = currentScope();
    return original.call(this, context, {
      handle: () => inScope(scope, () => decidingEvents(context, scope, next.handle())),
    });
  };

/** Whether the insides of an instance have been copied, as they are by a `transformerPackage` that is not covered. */
function holdsInternals(plain: unknown, seen = new Set<unknown>()): boolean {
  if (typeof plain !== 'object' || plain === null || ArrayBuffer.isView(plain) || seen.has(plain)) return false;
  seen.add(plain);
  if (Object.keys(plain).includes('dataValues') && 'uniqno' in plain) return true;
  return Object.values(plain).some((value) => holdsInternals(value, seen));
}

const transformRedacted = (original: Transform): Transform =>
  function transformToPlain(value, options) {
    // To convert to another class, class-transformer would build real instances from stand-ins.
    const converts = options?.type !== undefined && !(value instanceof options.type);
    // Under `@Type`, it builds new records from JSON that has been redacted already.
    const jsonUnlessBuilt = (instance: Instance): unknown => (instance.isNewRecord ? instance : jsonOf(instance));
    const plain = withReplacedInstances(value, converts ? jsonOf : standIn, (shown) => {
      const outer = replaceLate;
      replaceLate = converts ? jsonUnlessBuilt : standIn;
      try {
        return original.call(this, shown, options);
      } finally {
        replaceLate = outer;
      }
    });
    const { actor, request } = currentScope();
    if (!(actor ?? request?.isAnonymous) || !holdsInternals(plain)) return plain;
    throw unsupported(
      'ClassSerializerInterceptor reached a Sequelize instance through a getter or a transform, and cannot redact it there. Return its toJSON().',
    );
  };

/** Nest has no place for an interceptor between the handler and this one, which any controller or method may add. */
export function coverClassSerializer(): void {
  patch(ClassSerializerInterceptor.prototype, 'intercept', interceptInScope);
  patch(ClassSerializerInterceptor.prototype, 'transformToPlain', transformRedacted);
  const executor = findExecutor();
  if (executor) patch(executor, 'transform', visitRedacted);
}
