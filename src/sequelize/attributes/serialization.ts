import { Actor } from '../../runtime/actor.js';
import { currentScope } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import { serializing, type Format, type Presenter } from '../redact/format.js';
import { factsOf } from '../redact/loaded.js';
import { redactingToJson, redacts, type ToJson } from '../redact/to-json.js';
import { copy } from '../redact/trim.js';
import { isInstance, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { describeType, isPlainObject, isThenable, type Dictionary } from '../../core/support.js';
import { installationOf } from '../guard/installation.js';
import { callerOfHook } from '../hooks/run-hooks.js';
import { impliedRoles, namedRoles, permits } from './roles.js';
import { setups, type Rules } from './rules.js';

/** A format with the options that were given at install or to one call. */
export function withOptions(base: Format, { keepNulls = base.keepNulls, case: style = base.case }: Dictionary): Format {
  if (typeof keepNulls !== 'boolean') throw new AccessControlError('keepNulls is true or false.');
  if (style !== undefined && style !== null && style !== 'camel' && style !== 'snake')
    throw new AccessControlError("case is 'camel', 'snake', or null for the models' own spelling.");
  return { keepNulls, case: style ?? undefined, hidden: base.hidden, roles: base.roles, actor: base.actor };
}

/** Whom a row's JSON is for. A guard may take more than actors as the `actor` option. */
function actorOf(given: unknown, row: Instance): Actor | undefined {
  const { name, sequelize } = row.constructor;
  const installation = installationOf(sequelize);
  const actor = installation
    ? installation.actorFor(given === undefined ? callerOfHook(row) : given, name)
    : (given ?? currentScope().actor);
  if (actor === undefined || actor instanceof Actor) return actor;
  if (!isThenable(actor))
    throw new AccessControlError(
      `The actor option is ${describeType(actor)}, not an actor. Pass ac.can(role).context(context).`,
    );
  actor.then(undefined, () => undefined);
  throw new AccessControlError("toJSON() cannot wait for the guard's asynchronous actor(). Pass it an actor.");
}

/** `JSON.stringify` passes a key, and a model's own toJSON may call others, which inherit the format. */
function formatOf(instance: Instance, given: unknown): Format {
  const { sequelize } = instance.constructor;
  const base = serializing.format ?? setups.get(sequelize)!.format;
  if (typeof given !== 'object' && !currentScope().actor) return base;
  const options = isPlainObject(given) ? given : undefined;
  const find = (): Actor | undefined => actorOf(given instanceof Actor ? given : options?.actor, instance);
  const reporter = installationOf(sequelize)?.reporter;
  const isReported = !base.actor && reporter?.json(instance, serializing.format ? undefined : find);
  const actor = isReported ? undefined : (find() ?? base.actor);
  const restyles = options && (options.keepNulls !== undefined || options.case !== undefined);
  const { keepNulls, case: style } = restyles ? withOptions(base, options) : base;
  return {
    keepNulls,
    case: style,
    hidden: base.hidden && options?.hidden !== false,
    roles: namedRoles(options) ?? base.roles,
    actor,
  };
}

/** `User.prototype.toJSON = …` may come at any time, so the property itself puts our method in front of each. */
export function interceptToJson(target: object, inner: ToJson): void {
  const method = redactingToJson(inner, formatOf);
  Object.defineProperty(target, 'toJSON', {
    configurable: true,
    get: () => method,
    set(this: object, replacement: ToJson) {
      interceptToJson(this, replacement);
    },
  });
}

type Build = (this: ModelClass, values?: unknown, options?: Options) => unknown;

/** A class field, or a method of a subclass that is never initialized, is defined past that property. */
export const interceptingBuild = (original: Build): Build =>
  function build(values, options) {
    const built = original.call(this, values, options);
    if (!isInstance(built)) return built;
    const { toJSON } = built as { toJSON: ToJson };
    if (!redacts(toJSON))
      interceptToJson(Object.hasOwn(built, 'toJSON') ? built : (Object.getPrototypeOf(built) as object), toJSON);
    return built;
  };

/** Takes hidden attributes, and those that the roles may not get, out of a row's values. */
export function withhold(values: Dictionary, rules: Rules, hides: boolean, roles: readonly string[] | undefined): void {
  const drop = (name: string): void => {
    delete values[name];
    // Sequelize leaves a second copy of some written values under the column's name.
    const field = rules.schema.column(name)?.field;
    if (field !== undefined && field in values && !rules.schema.column(field)) delete values[field];
  };
  if (hides) rules.checked().hidden.forEach(drop);
  if (roles) for (const column of rules.withRoles) if (!permits(column, 'get', roles)) drop(column.name);
}

export const presenterFor = (rules: Rules): Presenter => ({
  callsOut: rules.serializers.size > 0,
  present(row, json, format, viewer) {
    const roles = format.roles ?? impliedRoles(row, viewer ? { subject: viewer } : format.actor);
    withhold(json, rules, format.hidden, roles);
    for (const [name, serialize] of rules.serializers) {
      if (json[name] === undefined || json[name] === null) continue;
      const shown = serialize(json[name], { row, actor: format.actor ?? (viewer ?? factsOf(row)?.subject)?.actor });
      if (isThenable(shown))
        throw new AccessControlError(
          `The serializer of ${rules.schema.name}.${name} returned a promise, and toJSON() cannot wait. Make it synchronous.`,
        );
      if (shown === undefined) delete json[name];
      else json[name] = copy(shown);
    }
  },
});
