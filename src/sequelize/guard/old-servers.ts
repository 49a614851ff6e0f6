import { beforeRun } from '../internals/query-class.js';
import { Sql } from '../../sql/sql.js';
import { refusalOf } from '../../sql/statement-settings.js';
import type { Installation } from './installation.js';
import { isRestricted } from './query-interface.js';
import { HOUSEKEEPING } from './server-modes.js';

/**
 * A recursive policy is refused as a whole where the server has no recursive queries. Validation does that if the version
 * is known by then. Otherwise it is known here, before the first statement for an actor is sent.
 */
export function refuseOldServers(installation: Installation): void {
  const { database } = installation;
  if (!Sql.of(database).dialect.takesStatementSettings) return;
  beforeRun(database, (query, sql) => {
    const refusal = installation.needsRecursion && refusalOf(database);
    const isRefused = refusal && isRestricted(query.options) && !HOUSEKEEPING.test(sql);
    return isRefused ? Promise.reject(refusal) : sql;
  });
}
