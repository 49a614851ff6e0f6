import type { Actor } from '../../runtime/actor.js';
import { checkNotLate, holdingRequest, mayOutlastRequest } from '../../runtime/request.js';
import { currentScope, runAs } from '../../runtime/scope.js';
import { DECIDED } from '../permissions/decided.js';
import { hasNamedModels, resolveNames } from '../rewrite/include-names.js';
import type { ModelClass, Options } from '../internals/index.js';
import { scopeOf } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import { copyOf, detached, promised } from '../../core/support.js';
import { actorOption, PASSED_ON } from './actor-option.js';
import { audited } from './audit.js';
import { canBeNarrowed, hookQueryOf } from '../hooks/hook-query.js';
import type { Routes } from './entry.js';
import { installationOf, type Installation } from './installation.js';
import { isMigrationLog } from '../plugins/migrations.js';

/** Whether this is a call of the application's own on which the policy has a say. */
const isDecided = ({ paranoia }: Installation, model: ModelClass, actor: Actor | undefined): boolean =>
  !currentScope().call &&
  (actor ? actor.subject !== undefined : paranoia && !schemaOf(model).exempt && !isMigrationLog(model));

/** Every guarded method starts here. It finds the actor, and so whether there is anything to check. */
export function enter<T>(
  model: ModelClass,
  given: Options | undefined,
  routes: Routes<T>,
  fallback?: Actor,
): Promise<T> {
  const installation = installationOf(model.sequelize);
  if (!installation) return routes.unchecked(given);
  if (given?.include && routes.action === 'read' && hasNamedModels(given.include))
    return promised(() => enter(model, resolveNames(given, model), routes, fallback));
  const reported = installation.reporter?.enter(model, given, routes, fallback);
  if (reported) return reported;
  if (!mayOutlastRequest()) return dispatch(installation, model, given, routes, fallback);
  return promised(() => {
    const usesActor = !schemaOf(model).exempt || Boolean(given?.include ?? scopeOf(model)?.include);
    if (actorOption(given) === undefined && !fallback && usesActor) checkNotLate(model.name);
    return holdingRequest(() => dispatch(installation, model, given, routes, fallback));
  });
}

/** Sequelize copies its arguments at once. We may wait first, and a loop may reuse one `where` meanwhile. */
function withOwnWhere(options: Options): Options {
  if (options.where) options.where = detached(options.where);
  return options;
}

function dispatch<T>(
  installation: Installation,
  model: ModelClass,
  given: Options | undefined,
  routes: Routes<T>,
  fallback: Actor | undefined,
): Promise<T> {
  return promised(() => {
    const named = actorOption(given);
    const found = installation.actorFor(
      named === undefined ? (fallback ?? installation.ambientActor(given)) : named,
      model.name,
    );
    const go = (actor: Actor | undefined, options: Options | undefined): Promise<T> => {
      const { onDecision } = installation;
      const { action } = routes;
      if (!onDecision || !action || !isDecided(installation, model, actor))
        return route(installation, model, actor, options, routes);
      return audited(onDecision, model.sequelize, { action, resource: model.name, actor }, () =>
        route(installation, model, actor, options, routes),
      );
    };
    if (!(found instanceof Promise)) return go(found, given);
    const copy = given && withOwnWhere({ ...given });
    return found.then((actor) => go(actor, copy));
  });
}

function route<T>(
  installation: Installation,
  model: ModelClass,
  actor: Actor | undefined,
  given: Options | undefined,
  routes: Routes<T>,
): Promise<T> {
  if (!actor) {
    installation.requireActor(model);
    return routes.anonymous ? routes.anonymous(installation) : routes.unchecked(given);
  }
  // Hooks pass their options on, and inside a scope only a real actor may be among them.
  const options = copyOf(given);
  if (actorOption(given) !== undefined) options.actor = actor;
  if (PASSED_ON in options) delete options[PASSED_ON];
  const { subject } = actor;
  if (!subject) return runAs(actor, undefined, () => routes.unchecked(options));
  installation.validate();
  const hookQuery = currentScope().hook && canBeNarrowed(routes) && !given?.[DECIDED] ? hookQueryOf(given) : undefined;
  return routes.checked({ installation, actor, subject, options: withOwnWhere(options), hookQuery });
}
