/** The guard at `sequelize.query()`, which every statement passes. Under an actor it refuses SQL that nothing has checked. */
import { currentScope, runAsCheckedSql } from '../../runtime/scope.js';
import { isTrusted } from '../rewrite/fragments.js';
import { hasMarkers, Template } from '../templates/template.js';
import { Expressions, type Options } from '../internals/index.js';
import { isPlainObject } from '../../core/support.js';
import type { Installation } from './installation.js';
import { sendTemplates } from './templates.js';
import { layer, type Original } from '../internals/patch.js';
import { noteStatement } from '../stored-rows/table-traits.js';
import { isRestricted, rawSqlError } from './unchecked-statements.js';

const patch = layer();

/** Statements that read and write no rows. Sequelize sends them in whichever scope happens to need them. */
const HOUSEKEEPING = [
  'startTransaction',
  'commitTransaction',
  'rollbackTransaction',
  'setIsolationLevel',
  'deferConstraints',
  'databaseVersion',
];

const asCheckedSql =
  (original: Original): Original =>
  (...args) =>
    runAsCheckedSql(() => original(...args));

const REMEDY =
  'Write it as sql`SELECT … FROM ${Model}`, which follows the policy. Otherwise wrap it as trusted(literal(…))';

export function guardRawSql(installation: Installation): void {
  const { database, settings, reporter } = installation;
  const queryInterface = database.getQueryInterface();
  for (const name of HOUSEKEEPING)
    patch(queryInterface, name, (original: Original) => asCheckedSql(original.bind(queryInterface)));
  patch(database, 'authenticate', (original: Original) => asCheckedSql(original.bind(database)));
  patch(database, 'query', (original: Original) => (given: unknown, options: Options = {}) => {
    const send = (sql: unknown, final: Options): Promise<unknown> => {
      noteStatement(database, sql);
      return original.call(database, sql, final);
    };
    if (given instanceof Template)
      return reporter?.template(given, options, send) ?? sendTemplates(installation, given, options, send);
    const literal = given instanceof Expressions.Literal ? given : undefined;
    const isVouchedFor = currentScope().isCheckedSql || settings.trustsSql || (literal && isTrusted(literal));
    if (!isVouchedFor && isRestricted(options)) {
      const error = rawSqlError('sequelize.query() under an actor', REMEDY);
      return reporter?.rawSql(error, options, () => database.query(given, options)) ?? Promise.reject(error);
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
