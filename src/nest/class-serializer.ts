import { ClassSerializerInterceptor, type CallHandler, type ExecutionContext } from '@nestjs/common';
import { currentScope } from '../actors/scope.js';
import { unsupported } from '../errors.js';
import { layer } from '../sequelize/patch.js';
import { inScope } from './in-scope.js';
import { withReplacedInstances } from './replace-instances.js';
import { jsonOf, standIn } from './stand-ins.js';

type Intercept = (this: object, context: ExecutionContext, next: CallHandler) => unknown;

type Transform = (this: object, value: unknown, options?: { type?: new () => object }) => unknown;

const patch = layer();

/** The events of a shared subject are serialized for the request that listens, and not for the one that sent them. */
const interceptInScope = (original: Intercept): Intercept =>
  function intercept(context, next) {
    const scope = currentScope();
    return original.call(this, context, { handle: () => inScope(scope, () => next.handle()) });
  };

/** Whether class-transformer has copied the insides of an instance. */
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
    const plain = withReplacedInstances(value, converts ? jsonOf : standIn, (shown) =>
      original.call(this, shown, options),
    );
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
}
