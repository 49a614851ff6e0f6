import { Actor } from '../../runtime/actor.js';
import { currentScope, runAsCheckedSql } from '../../runtime/scope.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import { dropAnswers } from '../redact/abilities.js';
import { hasAliasedColumns, markAliased } from '../redact/aliased.js';
import { noteRefill } from '../redact/attached.js';
import { isTrusted } from '../rewrite/fragments.js';
import { shieldUnchecked } from '../templates/in-filters.js';
import { hasMarkers, hasTemplates, Template } from '../templates/template.js';
import {
  Expressions,
  includesOf,
  isInstance,
  isModel,
  type Instance,
  type ModelClass,
  type Options,
} from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { isArray, isPlainObject, promised, type Dictionary } from '../../core/support.js';
import { actorOption } from './actor-option.js';
import type { Installation } from './installation.js';
import { readCollations } from './read-collations.js';
import { sendTemplates } from './templates.js';
import { batchOf, runBulkInsert, runInsert } from '../write/send/insert.js';
import { layer } from '../internals/patch.js';
import { asksAbilities, selectAllowingAll } from '../read/abilities.js';
import type { ReadCall } from '../read/read-call.js';
import { runSelect } from '../read/select.js';
import { runBulkDelete, runDelete } from '../write/send/delete.js';
import { runBulkUpdate, runIncrement, runUpdate } from '../write/send/update.js';
import { noteStatement } from '../stored-rows/table-traits.js';
import { joinTransactions } from '../transactions/joining.js';
import { isFreeUpsert, runUpsert, upsertEach } from '../write/send/upsert.js';
import type { Kind, WriteCall } from '../write/write-call.js';

type Original = (...args: unknown[]) => Promise<unknown>;

const patch = layer();

/** One of the query interface's methods that model calls end in. */
interface Exit {
  /** Where its options are among its arguments. */
  readonly options: number;
  /** Where the model or the instance is; otherwise it is in the options. */
  readonly subject?: number;
  /** On PostgreSQL it puts every column of the table on its instance. */
  readonly refills?: boolean;
  read?(call: ReadCall, args: unknown[], original: Original): Promise<unknown>;
  /** The kinds of write that may end here. */
  readonly kinds?: readonly Kind[];
  write?(call: WriteCall, args: unknown[], original: Original): Promise<unknown>;
}

/** The `where` of a bulk write, in which no template of a scope or a hook can fail on a row that the actor may not read. */
function shielded(where: unknown, call: WriteCall): unknown {
  if (!hasTemplates() || call.instance) return where;
  return shieldUnchecked(where, call.references.root, call.references);
}

const arithmetic = (sign: '+' | '-'): Exit => ({
  options: 5,
  refills: true,
  subject: 0,
  kinds: ['update'],
  write: (call, [model, table, where, amounts, extra, options], original) =>
    runIncrement(call, sign, { amounts, extra, where: shielded(where, call), options } as never, (a, e, w, o) =>
      original(model, table, w, a, e, o),
    ),
});

export const EXITS: Record<string, Exit> = {
  select: {
    options: 2,
    subject: 0,
    read: (call, [model, table, options], original) =>
      runSelect(call, options as Options, (o) => original(model, table, o)),
  },
  rawSelect: {
    options: 1,
    subject: 3,
    read: (call, [table, options, selector, model], original) =>
      runSelect(call, options as Options, (o) => original(table, o, selector, model), selector as string),
  },
  insert: {
    options: 3,
    subject: 0,
    kinds: ['create'],
    write: (call, [instance, , values, options]) =>
      runInsert(call, instance as Instance, values as Dictionary, options as Options),
  },
  bulkInsert: {
    options: 2,
    kinds: ['create'],
    write(call, [table, records, given, attributes], original) {
      const options = given as Options & { model: ModelClass };
      const rows = batchOf(call, records as Dictionary[], options);
      return options.updateOnDuplicate && !isFreeUpsert(call, schemaOf(options.model))
        ? upsertEach(call, options.model, rows, options)
        : runBulkInsert(call, rows, options, (r, o) => original(table, r, o, attributes));
    },
  },
  upsert: {
    options: 4,
    kinds: ['upsert'],
    refills: true,
    write: (call, args, original) =>
      runUpsert(call, args[1] as Dictionary, args[2] as Dictionary, args[4] as Options, (o) =>
        original(...args.slice(0, 4), o),
      ),
  },
  update: {
    options: 4,
    subject: 0,
    kinds: ['update', 'delete', 'restore'],
    write: (call, [instance, table, values, where, options], original) =>
      runUpdate(call, instance as Instance, values as Dictionary, where, options as Options, (v, w, o) =>
        original(instance, table, v, w, o),
      ),
  },
  bulkUpdate: {
    options: 3,
    kinds: ['update', 'delete', 'restore'],
    write: (call, [table, values, where, options, attributes], original) =>
      runBulkUpdate(call, values as Dictionary, shielded(where, call), options as Options, (v, w, o) =>
        original(table, v, w, o, attributes),
      ),
  },
  delete: {
    options: 3,
    subject: 0,
    kinds: ['delete'],
    write: (call, [instance, table, where, options], original) =>
      runDelete(call, instance as Instance, where, options as Options, (w, o) => original(instance, table, w, o)),
  },
  bulkDelete: {
    options: 2,
    kinds: ['delete'],
    write: (call, [table, where, options, model], original) =>
      runBulkDelete(call, shielded(where, call), options as Options, (w, o) => original(table, w, o, model)),
  },
  increment: arithmetic('+'),
  decrement: arithmetic('-'),
};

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

/** Hooks can be turned off and miss most paths, so the policy is applied here, where every model call ends. */
function guardExit(installation: Installation, name: string, exit: Exit, original: Original): Original {
  const pass: Original = (...args) => {
    const { call, isCheckedSql: passed } = currentScope();
    if (passed) return original(...args);
    const options = (args[exit.options] ?? {}) as Options;
    if (exit.refills || isArray(options.returning)) [options.instance, args[0]].filter(isInstance).forEach(noteRefill);
    if (call?.type === 'reported') return call.send(name, args, options, original);
    const subject = exit.subject === undefined ? options.model : args[exit.subject];
    const model = isInstance(subject) ? subject.constructor : isModel(subject) ? subject : undefined;
    if (model && call?.type === 'read' && exit.read && schemaOf(model) === call.references.root.schema)
      return exit.read(call, args, original);
    if (model && call?.type === 'write' && exit.kinds?.includes(call.kind)) {
      const own = schemaOf(model) === call.schema && (!isInstance(subject) || subject === call.instance);
      if (own || name === 'bulkInsert') return exit.write!(call, args, original);
    }
    const restricted = isRestricted(options);
    if (restricted === undefined && model) requireActor(installation, model, exit.read ? options : {});
    const refuse = (error: Error): Promise<unknown> =>
      installation.reporting?.rawSql(error, options, () => runAsCheckedSql(() => original(...args))) ??
      Promise.reject(error);
    if (restricted && model && isFromModelMethod(options)) {
      return refuse(
        unsupported(
          `A ${name} on ${model.name} reached the database without passing the guard. Call the model's own methods, not those of its base class.`,
        ),
      );
    }
    if (restricted && !installation.settings.trustsSql)
      return refuse(rawSqlError(`queryInterface.${name}()`, "Use the model's methods"));
    if (isInstance(subject)) dropAnswers(subject.dataValues);
    if (!model || name !== 'select') return original(...args);
    const rows =
      restricted === false && asksAbilities(options)
        ? selectAllowingAll(model, options, (flat) => original(args[0], args[1], flat))
        : original(...args);
    return hasAliasedColumns(model, options) ? rows.then((found) => markAliased(found, model, options)) : rows;
  };
  return (...args) => promised(() => pass(...args));
}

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
  for (const [name, exit] of Object.entries(EXITS)) {
    patch(queryInterface, name, (original: Original) =>
      guardExit(installation, name, exit, original.bind(queryInterface)),
    );
  }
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
