/** The statements that begin and end a unit of work. */
import { SYSTEM } from '../../runtime/actor.js';
import { runAsCheckedSql, within } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import { DONE } from '../../core/support.js';
import { Sql } from '../../sql/sql.js';
import { unstartedTransaction, type Database, type Options, type Transaction } from '../internals/index.js';
import { sendInTurn, type Unit } from './owners.js';
import { connectionOf, doom, hasOneConnection, stateOf } from './transaction-state.js';

/** An open transaction or savepoint. */
export interface Begun {
  readonly transaction: Transaction;
  commit(): Promise<unknown>;
  /** Never rejects. `cause` is the reason for it. */
  rollback(cause: unknown): Promise<unknown>;
}

/** For the holder of the turn. */
export function sendControl(transaction: Transaction, sql: string, logging: Options): Promise<unknown> {
  const database = transaction.sequelize;
  const options = { ...logging, transaction, supportsSearchPath: false };
  return sendInTurn(connectionOf(database, transaction)!, () => runAsCheckedSql(() => database.query(sql, options)));
}

const notUndone = (): Error =>
  new AccessControlError('A failed write could not be undone by itself, so its whole transaction was rolled back.');

let savepoints = 0;

/** Each savepoint that stays open holds a place in PostgreSQL's table of locks. */
const MAX_UNRELEASED = 8;

export async function beginSavepoint(transaction: Transaction, logging: Options, mayStayOpen = false): Promise<Begun> {
  const name = `grants_${++savepoints}`;
  const send = (sql: string): Promise<unknown> => sendControl(transaction, `${sql} ${name}`, logging);
  const release = (): Promise<unknown> => send('RELEASE SAVEPOINT');
  await send('SAVEPOINT');
  return {
    transaction,
    commit: () => (mayStayOpen && ++stateOf(transaction).unreleased <= MAX_UNRELEASED ? DONE : release()),
    // Only the end of the whole transaction can still take back what a savepoint could not.
    rollback: () =>
      send('ROLLBACK TO SAVEPOINT')
        .then(release)
        .catch(() => doom(transaction, notUndone())),
  };
}

/** For work whose failure ends the unit around it, and so needs no savepoint of its own. */
export const beginAsPartOf = (unit: Unit, transaction: Transaction): Begun => ({
  transaction,
  commit: () => DONE,
  rollback(cause) {
    unit.failure ??= cause as Error;
    return DONE;
  },
});

/** The connection may be inside the application's transaction, where BEGIN would fail and SAVEPOINT does not. */
async function beginOnSharedConnection(database: Database, logging: Options): Promise<Begun> {
  const transaction = unstartedTransaction(database);
  transaction.connection = await database.connectionManager.getConnection({});
  const savepoint = await beginSavepoint(transaction, logging);
  const commit = async (): Promise<void> => {
    await savepoint.commit();
    stateOf(transaction).isCommitted = true;
    transaction.finished = 'commit';
  };
  const rollback = async (cause: unknown): Promise<void> => {
    await savepoint.rollback(cause);
    transaction.finished = 'rollback';
  };
  return { transaction, commit, rollback };
}

export async function beginTransaction(database: Database, logging: Options): Promise<Begun> {
  if (hasOneConnection(database)) return beginOnSharedConnection(database, logging);
  const { hasOneWriter, takesSnapshotAtFirstRead } = Sql.of(database).dialect;
  const options = {
    ...logging,
    transaction: null,
    // IMMEDIATE takes SQLite's write lock at once, as it has no row locks to hold between the check and the write.
    ...(hasOneWriter && { type: 'IMMEDIATE' }),
    // Without our transaction, each query of a hook would see the latest rows, and lock no gap.
    ...(takesSnapshotAtFirstRead && { isolationLevel: database.options.isolationLevel ?? 'READ COMMITTED' }),
  };
  // The caller did not ask for this transaction, so what the application's wrapper of it sends is not the caller's.
  const transaction = await within({ actor: SYSTEM }, () => database.transaction(options));
  return {
    transaction,
    commit: () => transaction.commit(),
    rollback: (cause) => doom(transaction, cause),
  };
}
