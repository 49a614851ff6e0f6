import { Actor } from '../../runtime/actor.js';
import { currentScope, runAsCheckedSql } from '../../runtime/scope.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import { dropAnswers } from '../redact/abilities.js';
import { hasAliasedColumns, markAliased } from '../redact/aliased.js';
import { noteRefill } from '../redact/attached.js';
import { isTrusted } from '../rewrite/fragments.js';
import { shieldUnchecked } from '../templates/in-filters.js';
import { hasMarkers, hasTemplates, Template } from '../templates/template.js';
import { Expressions, includesOf, isInstance, isModel, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { isArray, isPlainObject, promised } from '../../core/support.js';
import { actorOption } from './actor-option.js';
import type { Installation } from './installation.js';
import { readCollations } from './read-collations.js';
import { sendTemplates } from './templates.js';
import { layer } from '../internals/patch.js';
import { asksAbilities, selectAllowingAll } from '../read/abilities.js';
import { runSelect } from '../read/select.js';
import { noteStatement } from '../stored-rows/table-traits.js';
import { joinTransactions } from '../transactions/joining.js';
import { pipelineOf, type Step } from '../pipeline/pipeline.js';
import { modelOf, type Method, type Statement } from '../pipeline/statement.js';
import { enforce, type Sending } from '../write/enforce.js';
import { KINDS, writesOf } from '../write/send/writes.js';
import type { WriteCall } from '../write/write-call.js';

type Original = (...args: unknown[]) => Promise<unknown>;

const patch = layer();

/** The `where` of a bulk write, in which no template of a scope or a hook can fail on a row that the actor may not read. */
function shielded(statement: Statement, call: WriteCall): Statement {
  if (!hasTemplates() || call.instance || call.kind === 'upsert' || call.kind === 'create') return statement;
  return { ...statement, where: shieldUnchecked(statement.where, call.references.root, call.references) };
}

/** The actor of a call that goes straight to the database. Any value that is no actor counts as a restricted one. */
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

const rawSqlError = (what: string, remedy: string): Error =>
  new AccessControlError(`${what} would run past the policy. ${remedy}, or run it as Omnipotent.`, 'RAW_SQL');

/** Each of Sequelize's model methods leaves one of these in the options. A direct call is raw SQL, like any other. */
const isFromModelMethod = (options: Options): boolean =>
  ['hooks', 'increment', 'dataType'].some((key) => key in options);

/** A statement that no guarded call has made. Gives undefined where it may be sent as it is. */
function refuseUnchecked(
  installation: Installation,
  { method, model, options }: { method: string; model: ModelClass | undefined; options: Options },
  send: () => Promise<unknown>,
): Promise<unknown> | undefined {
  const restricted = isRestricted(options);
  if (restricted === undefined && model) requireActor(installation, model, method in READS ? options : {});
  const refuse = (error: Error): Promise<unknown> =>
    installation.reporting?.rawSql(error, options, () => runAsCheckedSql(send)) ?? Promise.reject(error);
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

/** The methods in which a model's reads end, with the places of their options and their model among the arguments. */
export const READS = { select: { optionsAt: 2, modelAt: 0 }, rawSelect: { optionsAt: 1, modelAt: 3 } };

/** Hooks can be turned off and miss most paths, so the policy is applied here, where every read of a model ends. */
function guardRead(installation: Installation, method: keyof typeof READS, original: Original): Original {
  const { optionsAt, modelAt } = READS[method];
  const pass: Original = (...args) => {
    const { call, isCheckedSql } = currentScope();
    if (isCheckedSql) return original(...args);
    const options = (args[optionsAt] ?? {}) as Options;
    const model = isModel(args[modelAt]) ? args[modelAt] : undefined;
    const send = (final = options): Promise<unknown> => original(...args.with(optionsAt, final));
    if (call?.type === 'reported') {
      call.facts.checkIncludes?.(options);
      return runAsCheckedSql(() => original(...args));
    }
    if (model && call?.type === 'read' && schemaOf(model) === call.references.root.schema)
      return runSelect(call, options, send, method === 'rawSelect' ? (args[2] as string) : undefined);
    const refused = refuseUnchecked(installation, { method, model, options }, () => original(...args));
    if (refused || !model || method !== 'select') return refused ?? original(...args);
    const allowsAll = asksAbilities(options) && isRestricted(options) === false;
    const rows = allowsAll ? selectAllowingAll(model, options, send) : original(...args);
    return hasAliasedColumns(model, options) ? rows.then((found) => markAliased(found, model, options)) : rows;
  };
  return (...args) => promised(() => pass(...args));
}

/** Whether the statement is one that Sequelize has made of this call. */
function isOwnStatement(call: WriteCall, { method, instance }: Statement, model: ModelClass): boolean {
  if (!KINDS[method].includes(call.kind)) return false;
  return method === 'bulkInsert' || (schemaOf(model) === call.schema && (!instance || instance === call.instance));
}

async function enforceAll(sending: Sending): Promise<unknown> {
  let result: unknown;
  for (const write of writesOf(sending)) result = await enforce(sending.call, write);
  return result;
}

/** On PostgreSQL, these put every column of the table on their instance. */
const REFILLING: readonly Method[] = ['upsert', 'increment', 'decrement'];

/** The same for writes, as the first step of their pipeline. */
const policyStep =
  (installation: Installation): Step =>
  (statement, proceed) => {
    const { call, isCheckedSql } = currentScope();
    if (isCheckedSql) return proceed(statement);
    const { method, instance, options } = statement;
    if (REFILLING.includes(method) || isArray(options.returning))
      [options.instance, instance].filter(isInstance).forEach(noteRefill);
    if (call?.type === 'reported') return call.send(statement, proceed);
    const model = modelOf(statement);
    if (model && call?.type === 'write' && isOwnStatement(call, statement, model))
      return enforceAll({ call, statement: shielded(statement, call), proceed });
    const refused = refuseUnchecked(installation, { method, model, options }, () => proceed(statement));
    if (!refused && isInstance(instance)) dropAnswers(instance.dataValues);
    return refused ?? proceed(statement);
  };

/** Statements that read and write no rows. Sequelize sends them in whichever scope happens to need them. */
const HOUSEKEEPING = [
  'startTransaction',
  'commitTransaction',
  'rollbackTransaction',
  'setIsolationLevel',
  'deferConstraints',
  'databaseVersion',
];

export function guardDatabase(installation: Installation): void {
  const { database, settings } = installation;
  const queryInterface = database.getQueryInterface();
  pipelineOf(database).policy = policyStep(installation);
  for (const method of ['select', 'rawSelect'] as const)
    patch(queryInterface, method, (original: Original) =>
      guardRead(installation, method, original.bind(queryInterface)),
    );
  const passing =
    (target: object) =>
    (original: Original) =>
    (...args: unknown[]) =>
      runAsCheckedSql(() => original.apply(target, args));
  for (const name of HOUSEKEEPING) patch(queryInterface, name, passing(queryInterface));
  patch(database, 'authenticate', passing(database));
  joinTransactions(database);
  readCollations(database);
  patch(database, 'query', (original: Original) => (given: unknown, options: Options = {}) => {
    const literal = given instanceof Expressions.Literal ? given : undefined;
    const send = (sql: unknown, final: Options): Promise<unknown> => {
      noteStatement(database, sql);
      return original.call(database, sql, final);
    };
    if (given instanceof Template)
      return (
        installation.reporting?.template(given, options, send) ?? sendTemplates(installation, given, options, send)
      );
    if (
      !currentScope().isCheckedSql &&
      !settings.trustsSql &&
      !(literal && isTrusted(literal)) &&
      isRestricted(options)
    ) {
      const remedy =
        'Write it as sql`SELECT … FROM ${Model}`, which follows the policy. Otherwise wrap it as trusted(literal(…))';
      const error = rawSqlError('sequelize.query() under an actor', remedy);
      return (
        installation.reporting?.rawSql(error, options, () => database.query(given, options)) ?? Promise.reject(error)
      );
    }
    const sql = literal?.val ?? given;
    // Sequelize gives an INSERT or an UPDATE together with its bind parameters.
    const text = isPlainObject(sql) ? sql.query : sql;
    if (typeof text !== 'string' || !hasMarkers(text)) return send(sql, options);
    return sendTemplates(installation, text, options, (query, final) =>
      send(isPlainObject(sql) ? { ...sql, query } : query, final),
    );
  });
}
