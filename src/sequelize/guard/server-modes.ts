/** Refuses the statements of actors where the server's settings or its version keep the policy from being enforced. */
import { UnsafeSettingError } from '../../core/errors.js';
import type { Database } from '../internals/index.js';
import { beforeRun, subclassOf } from '../internals/query-class.js';
import { Sql } from '../../sql/sql.js';
import { refusalOf } from '../../sql/statement-settings.js';
import { MODE_CHECKS, type ModeCheck } from '../../sql/unsafe-modes.js';
import { remember, type Dictionary } from '../../core/support.js';
import type { Installation } from './installation.js';
import { isRestricted } from './unchecked-statements.js';

/** What is known of one connection's settings. */
interface Session {
  /** Undefined until the server has been asked, and again after a statement that may have changed the answer. */
  problems?: readonly string[] | undefined;
  /** Resolves when the server has answered or failed. */
  asking?: Promise<unknown> | undefined;
  /** A setting may have been changed since the last transaction ended. */
  changed?: boolean;
}

/** Statements that hold no value of a caller's. They always pass, so that a refused transaction can be undone. */
const HOUSEKEEPING =
  /^(?:(?:START TRANSACTION|BEGIN|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|SET TRANSACTION|SET CONSTRAINTS)\b[^;']*|SELECT 1\+1 AS result);?$/;

const MAY_END_TRANSACTION = /(?:^|;)\s*(?:COMMIT|ROLLBACK|END|ABORT)\b/i;
const ENDS_TRANSACTION = /^(?:COMMIT|ROLLBACK);?$/i;

function noteStatement(session: Session, sql: string, check: ModeCheck): void {
  if (check.mayChange(sql)) {
    session.problems = undefined;
    session.changed = check.isTransactional === true;
  } else if (session.changed && MAY_END_TRANSACTION.test(sql)) {
    session.problems = undefined;
    session.changed = !ENDS_TRANSACTION.test(sql);
  }
}

/**
 * Refuses the statements of restricted actors on a connection whose settings make them unsafe. The server is asked
 * before the first such statement on each connection, so it does not matter when or by what the connection was set up.
 */
export function refuseUnsafeModes(database: Database): void {
  const check = MODE_CHECKS[database.getDialect()]!;
  const { Beneath } = subclassOf(database);
  const sessions = new WeakMap<object, Session>();
  let isKnownSafe = false;

  async function ask(session: Session, connection: object): Promise<void> {
    const query = new Beneath(connection, database, { type: 'SELECT', raw: true, plain: true, logging: false });
    try {
      session.problems = check.problems((await query.run(check.sql)) as Dictionary);
      isKnownSafe = check.isShared === true && session.problems.length === 0;
    } finally {
      session.asking = undefined;
    }
  }

  beforeRun(database, (query, sql, parameters) => {
    if (isKnownSafe) return sql;
    const session = remember(sessions, query.connection, (): Session => ({}));
    // Every statement waits, so that those of one transaction keep their order.
    if (session.asking) return session.asking.then(() => query.run(sql, parameters));
    const needsCheck = session.problems?.length !== 0 && isRestricted(query.options) && !HOUSEKEEPING.test(sql);
    if (!needsCheck) {
      noteStatement(session, sql, check);
      return sql;
    }
    if (session.problems) return Promise.reject(new UnsafeSettingError(session.problems));
    const asked = ask(session, query.connection);
    const sent = asked.then(() => query.run(sql, parameters));
    session.asking = asked.catch(() => undefined);
    return sent;
  });
}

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
