/** What becomes of a statement that reaches the database without a guarded call. */
import { Actor } from '../../runtime/actor.js';
import { currentScope, runAsCheckedSql } from '../../runtime/scope.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import { includesOf, isModel, type ModelClass, type Options } from '../internals/index.js';
import { actorOption } from './actor-option.js';
import type { Installation } from './installation.js';

/** Whether the policy applies to a statement's actor, or undefined if it has none. It applies to any value that is no actor. */
export function isRestricted(options: Options | undefined): boolean | undefined {
  const { actor: scoped, call } = currentScope();
  if (call?.type === 'reported') return false;
  const actor = actorOption(options) ?? scoped;
  if (actor === undefined) return undefined;
  return !(actor instanceof Actor) || actor.subject !== undefined;
}

function requireActor(installation: Installation, model: ModelClass, options: Options): void {
  installation.requireActor(model);
  for (const include of includesOf(options))
    if (isModel(include.model)) requireActor(installation, include.model, include);
}

export const rawSqlError = (what: string, remedy: string): Error =>
  new AccessControlError(`${what} would run past the policy. ${remedy}, or run it as Omnipotent.`, 'RAW_SQL');

/** Each of Sequelize's model methods leaves one of these in the options. A direct call is raw SQL, like any other. */
const isFromModelMethod = (options: Options): boolean =>
  ['hooks', 'increment', 'dataType'].some((key) => key in options);

/** Refuses or reports a call of the query interface. Gives undefined where it may be sent as it is. */
export function refuseUnchecked(
  installation: Installation,
  { method, model, options }: { method: string; model: ModelClass | undefined; options: Options },
  send: () => Promise<unknown>,
): Promise<unknown> | undefined {
  const restricted = isRestricted(options);
  if (restricted === undefined && model)
    requireActor(installation, model, method === 'select' || method === 'rawSelect' ? options : {});
  const refuse = (error: Error): Promise<unknown> =>
    installation.reporter?.rawSql(error, options, () => runAsCheckedSql(send)) ?? Promise.reject(error);
  if (restricted && model && isFromModelMethod(options)) {
    return refuse(
      unsupported(
        `A ${method} on ${model.name} reached the database without passing the guard. Call the model's own methods, not those of its base class.`,
      ),
    );
  }
  if (!restricted || installation.settings.trustsSql) return undefined;
  return refuse(rawSqlError(`queryInterface.${method}()`, "Use the model's methods"));
}
