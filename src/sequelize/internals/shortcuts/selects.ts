/**
 * On its way to the driver, Sequelize copies the options of a statement three times, and makes some twenty promises for
 * hooks and retries. AsyncLocalStorage follows each. A SELECT that has no use for any of that is sent from here.
 */
import { extended } from '../../../core/support.js';
import type { Database, Options } from '../index.js';
import { addShortcut, hasNoPlugin } from './unpatched.js';

type Query = (this: Database, sql: unknown, options?: Options) => Promise<unknown>;

const SQLITE_BUSY = 'SQLITE_BUSY: database is locked';

/** By default, Sequelize retries only an error of SQLite's. */
function mayRetry(database: Database): boolean {
  const retry = database.options.retry ?? {};
  const isDefault = Object.keys(retry).length === 2 && retry.max === 5 && retry.match?.length === 1;
  return !isDefault || retry.match[0] !== SQLITE_BUSY;
}

function isPlain(database: Database, options: Options): boolean {
  const { hooks, dialectOptions } = database.options;
  return (
    options.type === 'SELECT' &&
    !(options.transaction || options.instance || options.replacements || options.bind || options.mapToModel) &&
    !options.retry &&
    !mayRetry(database) &&
    !hooks?.beforeQuery?.length &&
    !hooks?.afterQuery?.length &&
    !dialectOptions?.prependSearchPath &&
    !database.constructor._cls &&
    hasNoPlugin(database, 'runHooks')
  );
}

async function send(database: Database, sql: string, options: Options): Promise<unknown> {
  const { connectionManager, dialect } = database;
  const connection = await connectionManager.getConnection(options);
  try {
    return await new dialect.Query(connection, database, options).run(sql);
  } finally {
    connectionManager.releaseConnection(connection);
  }
}

const sendingDirectly = (original: Query): Query =>
  function query(sql, given) {
    if (typeof sql !== 'string' || !given) return original.call(this, sql, given);
    const options: Options = extended(this.options.query, given);
    if (!isPlain(this, options)) return original.call(this, sql, given);
    if (!options.model) options.raw = true;
    if (options.logging === undefined) options.logging = this.options.logging;
    if ('searchPath' in options) delete options.searchPath;
    return send(this, sql.trim(), options);
  };

export function sendSelectsDirectly(database: Database): void {
  const isWrapped = Object.hasOwn(database, 'query');
  if (!isWrapped && database.getDialect() !== 'sqlite') addShortcut(database, 'query', sendingDirectly);
}
