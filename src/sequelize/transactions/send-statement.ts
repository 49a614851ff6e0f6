/** Sends each statement in the transaction that it belongs in, when no savepoint of another call could undo it. */
import { currentScope } from '../../runtime/scope.js';
import { andThen, extended, promised, type Dictionary } from '../../core/support.js';
import { takesSnapshot, withSharedLocks } from '../../sql/shared-locks.js';
import { Sql } from '../../sql/sql.js';
import type { Database, Options, Transaction } from '../internals/index.js';
import { sendControl } from './begin.js';
import { READS_LATEST } from './latest-rows.js';
import { hasTurn, nestingOf, noteBorrowedStatement, sendInTurn } from './owners.js';
import { namedBy, queueOf, requireLive, type Placement } from './placement.js';
import {
  awaitsSnapshot,
  connectionOf,
  doom,
  hasOneConnection,
  hasOneWriter,
  rootOf,
  stateOf,
} from './transaction-state.js';
import { withUnitOfWork } from './unit-of-work.js';
import { awaitPlacement, takeTurn } from './waiting.js';

/** In the options of a SELECT that Sequelize has written for a model, and that takes no lock. Nothing else is sure to only read. */
export const IS_MODEL_READ = Symbol('is model read');

type Send = (sql: unknown, options: Options) => Promise<unknown>;

const CONTROL = /^(?:SAVEPOINT|RELEASE|ROLLBACK|COMMIT)\b/i;
const IN_FAILED_TRANSACTION = '25P02';

const startsWith = (sql: unknown, verb: RegExp): boolean => typeof sql === 'string' && verb.test(sql);

/** The SQLSTATE of a statement's error. */
function stateCodeOf(error: unknown): string {
  const { sqlState, code } = Object((error as Dictionary | undefined)?.parent) as Dictionary;
  return String(sqlState ?? code);
}

/** MariaDB and MySQL undo a whole transaction for some errors, and then take its COMMIT without a word. */
async function doomIfEnded(transaction: Transaction, error: unknown): Promise<void> {
  try {
    // Outside a transaction a savepoint is forgotten at once.
    await sendControl(rootOf(transaction), 'SAVEPOINT grants_probe', { logging: false });
    await sendControl(rootOf(transaction), 'RELEASE SAVEPOINT grants_probe', { logging: false });
  } catch {
    await doom(transaction, error);
    stateOf(transaction).doom ??= error as Error;
  }
}

/** Notes whether the database has really committed. */
async function sendCommit(transaction: Transaction, sql: unknown, options: Options, send: Send): Promise<unknown> {
  const state = stateOf(transaction);
  try {
    const result = await send(sql, extended(options, { type: 'RAW', plain: false, nest: false }));
    state.isCommitted = (result as [unknown, Dictionary?])[1]?.command !== 'ROLLBACK';
    return result;
  } catch (error) {
    // After any other error, such as a lost connection, the work may be stored, and must not be repeated.
    if (stateCodeOf(error).startsWith('40')) state.errors.add(error);
    throw error;
  }
}

function sendInTransaction(
  { transaction, unit }: Placement,
  sql: unknown,
  given: Options,
  send: Send,
): Promise<unknown> {
  if (!transaction) return send(sql, given);
  const state = stateOf(transaction);
  const { dialect } = Sql.of(transaction.sequelize);
  if (state.doom && !given.completesTransaction) return Promise.reject(state.doom);
  // The unit of work repeats the whole call in place of one statement.
  const retry = state.unit && !dialect.hasOneWriter && { ...(given.retry as object | undefined), max: 1 };
  const options = retry ? extended(given, { retry }) : given;
  if (options.completesTransaction && startsWith(sql, /^COMMIT/)) return sendCommit(transaction, sql, options, send);
  const isEarly = typeof sql === 'string' && awaitsSnapshot(transaction);
  if (isEarly) state.hasSnapshot = takesSnapshot(sql);
  const text = isEarly || options[READS_LATEST] ? withSharedLocks(sql as string) : sql;
  if (!unit) return send(text, options);
  return send(text, options).catch(async (error: unknown) => {
    unit.error ??= error;
    state.errors.add(error);
    if (dialect.mayUndoSilently) await doomIfEnded(transaction, error);
    throw error;
  });
}

function sendAt(
  database: Database,
  placement: Placement,
  sql: unknown,
  options: Options,
  send: Send,
): Promise<unknown> {
  const { transaction, unit } = placement;
  const sendNow = (): Promise<unknown> =>
    promised(() => {
      requireLive(unit);
      return sendInTransaction(placement, sql, options, send);
    });
  const connection = connectionOf(database, transaction);
  if (!connection || hasTurn(connection)) return sendNow();
  const queue = queueOf(database, placement)!;
  const sendInOwnTurn = (): Promise<unknown> =>
    takeTurn(queue, placement).then((endTurn) => sendInTurn(connection, sendNow).finally(endTurn));
  // A read passes the savepoints of other calls, since one of their hooks may be waiting for it.
  if (queue.length > 0 && isRead(database, options, transaction)) {
    return sendNow().catch((error: unknown) => {
      // It came between another call's failed statement and the rollback that makes up for it.
      if (stateCodeOf(error) === IN_FAILED_TRANSACTION) return sendInOwnTurn();
      throw error;
    });
  }
  // A write that already waited in the driver when a deadlock ended the transaction would be committed on its own.
  if (queue.length > 0 || (unit && Sql.of(database).dialect.mayUndoSilently)) return sendInOwnTurn();
  const sent = sendInTurn(connection, sendNow);
  queue.waitFor(sent);
  return sent;
}

/** Whether the statement needs no turn. Outside a transaction, a file of SQLite has a connection on which no savepoint is open. */
function isRead(database: Database, options: Options, transaction: Transaction | null | undefined): boolean {
  if (hasOneConnection(database)) return false;
  return options[IS_MODEL_READ] === true || (!transaction && options.type === 'SELECT');
}

/** The application did not ask for our transaction, and may catch an error without knowing that it would end that. */
function needsSavepoint({ transaction, loan }: Placement, sql: unknown, given: Options): boolean {
  if (!loan || loan.terms.isAware || !transaction || hasTurn(rootOf(transaction))) return false;
  if (!Sql.of(transaction.sequelize).dialect.abortsOnError) return false;
  const isUnasked = given.transaction === undefined || stateOf(transaction).unit?.transaction === transaction;
  return isUnasked && !startsWith(sql, CONTROL);
}

export function sendStatement(database: Database, sql: unknown, given: Options, send: Send): Promise<unknown> {
  const named = namedBy(database, given.transaction);
  const { owner } = currentScope();
  if (!named && !owner && !hasOneWriter(database)) return send(sql, given);
  // While Sequelize sets a connection up, it names that connection in place of a transaction.
  if (named && !named.sequelize) return send(sql, given);
  // The end of one of our transactions, or of a doomed one, comes when nothing else is under way in it.
  const endsOurs = named && !named.parent && given.completesTransaction && (stateOf(named).unit ?? stateOf(named).doom);
  if (named && (endsOurs || hasTurn(connectionOf(database, named))))
    return sendInTransaction({ transaction: named }, sql, given, send);
  noteBorrowedStatement(owner);
  const placing = awaitPlacement(database, named, owner, isRead(database, given, named));
  return andThen(placing, (placement) => {
    const { transaction = null, unit, isStray } = placement;
    if (isStray) for (const around of nestingOf(unit)) around.borrowedStatements++;
    const options = transaction === (named ?? null) ? given : extended(given, { transaction });
    if (!needsSavepoint(placement, sql, given)) return sendAt(database, placement, sql, options, send);
    return withUnitOfWork(database, options, (savepoint) => {
      // A write that is still to come would update its locked row in the savepoint, which costs PostgreSQL a multixact.
      savepoint.mayStayOpen = placement.loan!.terms.followsWrite === true;
      return savepoint.run(() => savepoint.begin().then(() => sendStatement(database, sql, options, send)));
    });
  });
}
