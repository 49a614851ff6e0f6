/** Templates at `sequelize.query()`: those that are statements, and those that the scopes and hooks of a model have added. */
import type { Actor } from '../../runtime/actor.js';
import { checkNotLate } from '../../runtime/request.js';
import { currentScope } from '../../runtime/scope.js';
import { TRUE } from '../../core/conditions/condition.js';
import { AccessControlError } from '../../core/errors.js';
import { filledShapeOf } from '../../core/policy/decision-shapes.js';
import { View } from '../../core/policy/view.js';
import { isTrusted } from '../rewrite/fragments.js';
import { functionKind } from '../rewrite/sql-functions.js';
import { checkText } from '../templates/check-text.js';
import { withGroupingAdvice } from '../templates/grouping.js';
import { LateSql } from '../templates/late-sql.js';
import { ParsedTemplate, type Environment } from '../templates/parsed-template.js';
import { ReadableTable } from '../templates/readable-table.js';
import { hasMarkers, replaceMarkers, Template } from '../templates/template.js';
import { findWithheldInTemplate } from '../templates/withheld.js';
import { writeTemplate } from '../templates/write-template.js';
import { Expressions, isExpression, isModel, tableKey, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { cachedSql } from '../../sql/cached-sql.js';
import { withNames } from '../../sql/names.js';
import { Sql } from '../../sql/sql.js';
import { andThen, isArray, isPlainObject, promised, remember } from '../../core/support.js';
import { actorOption } from './actor-option.js';
import { scrub } from './database-errors.js';
import { checkInput, hookQueryOf, type HookQuery } from '../hooks/hook-query.js';
import { deciderFor } from './entry.js';
import type { Installation } from './installation.js';

export type Send = (statement: string, options: Options) => Promise<unknown>;

const COLUMN_NAME = /^[\p{L}\p{N}_*]+((\.|->)[\p{L}\p{N}_*]+)*$/u;

/** A statement of the application's own has no tables but the readable ones, so a column's name can reach nothing else. */
function isHarmless(value: unknown): boolean {
  if (isArray(value)) return value.every(isHarmless);
  if (!isExpression(value)) return !isPlainObject(value);
  if (value instanceof Template || isTrusted(value)) return true;
  if (value instanceof Expressions.Col) return typeof value.col === 'string' && COLUMN_NAME.test(value.col);
  return value instanceof Expressions.Fn && functionKind(value.fn) !== undefined && isHarmless(value.args);
}

function checkExpressions({ values }: Template, { settings }: Installation): void {
  if (settings.trustsSql || isHarmless(values)) return;
  throw new AccessControlError(
    'In a statement, sql`…` takes col() with a plain name, and fn() of a function that the guard knows. ' +
      'Write any other expression in its text, or wrap it as trusted(…).',
    'RAW_SQL',
  );
}

/** Writes a statement with all its templates. `check` gets each of those first. */
function writeAll(
  given: Template | string,
  environment: Environment,
  check?: (template: Template, parsed: ParsedTemplate) => void,
): string {
  const write = (template: Template): string => {
    if (template instanceof LateSql) return template.writeFor(environment);
    const parsed = ParsedTemplate.of(template, environment);
    check?.(template, parsed);
    return withTemplates(writeTemplate(parsed));
  };
  const withTemplates = (text: string): string => (hasMarkers(text) ? replaceMarkers(text, write) : text);
  return typeof given === 'string' ? withTemplates(given) : write(given);
}

/** The SQL that an actor may run for a template, or for a statement that holds markers of some. */
export function statementFor(
  installation: Installation,
  actor: Actor | undefined,
  given: Template | string,
  options: Options,
  hookQuery?: HookQuery,
): Promise<string> | string {
  const { database } = installation;
  const sql = Sql.of(database);
  const { call } = currentScope();
  const isReported = call?.type === 'reported';
  const isOpen = (model: ModelClass): boolean => isReported && !installation.reporter!.coverage.enforces(model);
  const withoutActor = (model: ModelClass): undefined =>
    isOpen(model) ? undefined : void installation.requireActor(model);
  if (!actor) return writeAll(given, { sql, tableFor: withoutActor, readableRows: withoutActor });
  const isAllOpen = isReported && Object.values(database.models).every(isOpen);
  const subject = isAllOpen ? undefined : actor.subject;
  if (!subject) return writeAll(given, { sql, tableFor: () => undefined });
  installation.validate();
  const decider = deciderFor({ installation, actor, subject, options });
  const isUnguarded = (model: ModelClass): boolean =>
    model.sequelize !== database || schemaOf(model).exempt || isOpen(model);
  const isOfCall = typeof given === 'string' && (call?.type === 'read' || call?.type === 'write');
  const around = isOfCall ? call.references : undefined;
  const onWithheld = hookQuery?.refuse ?? around?.settings.onWithheld;
  const check = (template: Template, parsed: ParsedTemplate): void => {
    if (!isTrusted(template)) checkText(parsed, template === given);
    if (typeof given !== 'string') checkExpressions(template, installation);
    if (onWithheld) findWithheldInTemplate(parsed, onWithheld);
  };
  const readableRows: Environment['readableRows'] = (model, alias, row) => {
    if (isUnguarded(model)) return undefined;
    const view = View.reading(decider, schemaOf(model));
    if (view.rows === TRUE) return undefined;
    onWithheld?.(model.name);
    return cachedSql(filledShapeOf(view), alias, row);
  };
  const write = (): string => {
    const tables = new Map<ModelClass, ReadableTable>();
    const tableFor = (model: ModelClass): ReadableTable | undefined =>
      isUnguarded(model) ? undefined : remember(tables, model, () => new ReadableTable(model, decider));
    const parameters = options.replacements ?? options.bind;
    return writeAll(given, { sql, tableFor, readableRows, around, parameters, mayFollowIn: isOfCall }, check);
  };
  return decider.settleNow(() => checkInput({ hookQuery }, () => withNames(sql, write)));
}

export function sendTemplates(
  installation: Installation,
  given: Template | string,
  options: Options,
  send: Send,
  hookQuery = given instanceof Template ? hookQueryOf(options) : undefined,
): Promise<unknown> {
  const sendAs = (actor: Actor | undefined, statement: string): Promise<unknown> => {
    // On SQLite, Sequelize would parse values by the types of the first table in the text, which may be one of the policy's.
    const tables = given instanceof Template && isModel(options.model) && { tableNames: [tableKey(options.model)] };
    const sent = send(statement, { ...tables, ...options, actor });
    // A model's method scrubs its own errors.
    if (!actor?.subject || typeof given === 'string') return sent;
    return sent.catch((error: unknown) => {
      scrub(
        error,
        () => false,
        () => given.values,
      );
      throw withGroupingAdvice(error);
    });
  };
  return promised(() => {
    const named = currentScope().isCheckedSql ? undefined : actorOption(options);
    if (named === undefined && given instanceof Template) checkNotLate('sequelize.query()');
    return andThen(installation.actorFor(named, 'sequelize.query()'), (actor) =>
      andThen(statementFor(installation, actor, given, options, hookQuery), (statement) => sendAs(actor, statement)),
    );
  });
}
