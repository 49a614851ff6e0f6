import type { FactoryProvider, ModuleMetadata } from '@nestjs/common';
import { AccessControl } from '../sequelize/permissions/access-control.js';
import { checkOptionNames } from '../core/options.js';
import { AccessControlError } from '../core/errors.js';
import type { GuardOptions } from '../sequelize/guard/options.js';
import type { ActorResolver, AnyRequest } from '../http/types.js';
import { describeType, isPlainObject, toArray } from '../core/support.js';

/** The options of `GrantsModule.forRoot`, less `connection`: what the factory of `forRootAsync` returns. */
export interface GrantsModuleOptions<Request = AnyRequest> {
  /** The rules to enforce. */
  policy: AccessControl;
  /** Is called after Nest's guards. It gives an actor, a value for the guard's `actor()`, or nothing for a visitor. */
  actor: ActorResolver<Request>;
  /** The options of `guard()`. */
  guard?: GuardOptions;
  /** A guarded call that begins after its request's response has ended throws. With `false` it runs. Default: `true`. */
  expire?: boolean;
}

export interface ConnectionOption {
  /** The `name` that `SequelizeModule` was given, or several. By default, the connection without a name. */
  connection?: string | readonly string[];
}

/** The options of `GrantsModule.forRootAsync`. */
export interface GrantsModuleAsyncOptions<Request = AnyRequest> extends ConnectionOption {
  /** The modules that export what `inject` lists. */
  imports?: ModuleMetadata['imports'];
  /** The providers that `useFactory` gets, in order. */
  inject?: FactoryProvider['inject'];
  /** Makes the options. It may be async. */
  useFactory: FactoryProvider<GrantsModuleOptions<Request>>['useFactory'];
}

export function checkObject(options: unknown, known: readonly string[], what: string): void {
  if (!isPlainObject(options)) throw new AccessControlError(`${what} takes options, not ${describeType(options)}.`);
  checkOptionNames(options, known, what);
}

export const wrongOption = (name: string, expected: string, given: unknown): Error =>
  new AccessControlError(`The "${name}" of GrantsModule must be ${expected}, not ${describeType(given)}.`);

export function checkModuleOptions(options: GrantsModuleOptions): Required<GrantsModuleOptions> {
  checkObject(options, ['policy', 'actor', 'guard', 'expire'], 'GrantsModule');
  const { policy, actor, guard = {}, expire = true } = options;
  if (!(policy instanceof AccessControl)) throw wrongOption('policy', 'an AccessControl', policy);
  if (typeof actor !== 'function') throw wrongOption('actor', 'a function of the request', actor);
  if (!isPlainObject(guard)) throw wrongOption('guard', 'the options of guard()', guard);
  if (typeof expire !== 'boolean') throw wrongOption('expire', 'true or false', expire);
  return { policy, actor, guard, expire };
}

export function connectionNames({ connection = 'default' }: ConnectionOption): readonly string[] {
  const names = toArray(connection);
  if (names.length > 0 && names.every((name) => typeof name === 'string')) return names;
  throw wrongOption('connection', 'a name or a list of names', connection);
}
