import { catalogName, noteCatalog } from '../models/collations.js';
import type { Database, Query } from '../internals/index.js';
import { schemaNameOf } from '../internals/private-members.js';
import { beforeRun, subclassOf } from '../internals/query-class.js';
import { CATALOGS, type Catalog } from '../../sql/catalogs.js';
import { Sql } from '../../sql/sql.js';
import { hasOneConnection } from '../transactions/transaction-state.js';

const CHANGES_TABLES = /^\s*(?:ALTER|CREATE|DROP|RENAME)\b/i;
const IS_ON_ROWS = /^(?:\/\*|SELECT|INSERT|UPDATE)/;
const OPENS_TRANSACTION = /^(?:SET TRANSACTION|START TRANSACTION|BEGIN)/;

async function readCatalog(database: Database, connection: object): Promise<void> {
  const catalog = CATALOGS[database.getDialect()]!;
  const { dialect } = Sql.of(database);
  const models = Object.values(database.models);
  const tables = models.map((model) => dialect.text(catalogName(model).toLowerCase()));
  const schemas = [...new Set(models.flatMap((model) => schemaNameOf(model) || []))].map((name) => dialect.text(name));
  const options = { type: 'SELECT', raw: true, logging: false, tableNames: [] };
  const query = new (subclassOf(database).Beneath)(connection, database, options);
  const rows = (await query.run(catalog.select(tables.join(', '), schemas))) as Parameters<Catalog['columnsIn']>[0][];
  const columns = rows.flatMap((row) => catalog.columnsIn(row));
  noteCatalog(database, columns);
}

/**
 * A test in memory cannot wait for the database, and a table may have a collation that its model does not declare. So
 * the catalog is read before the first statement of a model or a transaction, and again once a table or the set of
 * models has changed.
 */
export function readCollations(database: Database): void {
  /** How many models there were when the catalog was read. */
  let modelsRead = 0;
  /** Each connection reads for itself, since one that waited for another might hold a lock that the other needs. */
  const readings = new WeakMap<object, Promise<boolean>>();
  const opened = new WeakSet<object>();

  /**
   * The catalog is never read inside a transaction that others run beside. There the reading would fix MySQL's snapshot before a lock is
   * taken, and keep SQLite's first write from waiting for its turn. If it failed, it would end PostgreSQL's transaction.
   */
  function mayReadBefore({ options: { model, type, plain, transaction } }: Query, sql: string): boolean {
    // A count or another aggregate is sent without its model.
    const isOfModel = Boolean(model) || (type === 'SELECT' && plain === true);
    if (!transaction || hasOneConnection(database)) return isOfModel && IS_ON_ROWS.test(sql);
    if (!OPENS_TRANSACTION.test(sql) || opened.has(transaction)) return false;
    opened.add(transaction);
    return true;
  }

  async function read(connection: object, models: number): Promise<boolean> {
    try {
      await readCatalog(database, connection);
      return true;
    } catch {
      return false;
    } finally {
      modelsRead = models;
      readings.delete(connection);
    }
  }

  beforeRun(database, (query, sql, parameters) => {
    // Every statement waits, so that those of one transaction keep their order.
    const pending = readings.get(query.connection);
    if (pending) return pending.then(() => query.run(sql, parameters));
    if (CHANGES_TABLES.test(sql)) modelsRead = 0;
    const { length } = database.modelManager.models;
    if (!mayReadBefore(query, sql) || modelsRead === length) return sql;
    const reading = read(query.connection, length);
    readings.set(query.connection, reading);
    // No statement rests on the catalog. It is tried again only if the connection seems to have been at fault.
    return reading.then((wasRead) =>
      query.run(sql, parameters).catch((error: unknown) => {
        if (!wasRead) modelsRead = 0;
        throw error;
      }),
    );
  });
}
