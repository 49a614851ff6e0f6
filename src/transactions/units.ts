import pull from 'lodash/pull.js';
import { currentScope, sending, within } from '../actors/scope.js';
import { AccessControlError } from '../errors.js';
import { unstartedTransaction, type Database, type Options, type Transaction } from '../sequelize/internals.js';
import { remember } from '../support.js';

/** Makes work on one connection take turns. A savepoint undoes all that was sent after it, by whomever. */
class Lane {
  #tail: Promise<unknown> = Promise.resolve();
  #waiting = 0;

  get busy(): boolean {
    return this.#waiting > 0;
  }

  run<T>(work: () => Promise<T>): Promise<T> {
    this.#waiting++;
    const result = this.#tail.then(work).finally(() => this.#waiting--);
    this.#tail = result.catch(() => undefined);
    return result;
  }

  async idle(): Promise<void> {
    while (this.busy) await this.#tail;
  }
}

/** A transaction or a savepoint that the guard opened, so that a refusal can undo what came before it. */
interface Unit {
  readonly database: Database;
  readonly transaction: Transaction;
  readonly lane: Lane;
  readonly outer: Unit | undefined;
  state: 'open' | 'done' | 'failed';
  /** The ends of the transactions that the application has begun inside this one. */
  readonly nested: Set<Promise<unknown>>;
  /** Errors of statements in it. After most, PostgreSQL answers a COMMIT with a silent rollback. */
  readonly errors: unknown[];
  /** What was left to `afterCommit` from inside it, and must not run if it is undone. */
  readonly promises: unknown[];
  /** Set on the stand-in for a unit under which the application's own code runs. */
  readonly lent?: true;
}

const lanes = new WeakMap<object, Lane>();
const own = new WeakSet<Transaction>();
/** Those of our own whose work has succeeded. */
const spent = new WeakSet<Transaction>();
let savepoints = 0;

const isSqlite = (database: Database): boolean => database.getDialect() === 'sqlite';

/** An in-memory SQLite database has one connection, which all transactions and all other queries share. */
const isShared = (database: Database): boolean =>
  isSqlite(database) && (database.options.storage ?? (database.options.host || ':memory:')) === ':memory:';

const rootOf = (transaction: Transaction): Transaction =>
  transaction.parent ? rootOf(transaction.parent) : transaction;

function findUnit(test: (unit: Unit) => boolean): Unit | undefined {
  let unit = currentScope().unit as Unit | undefined;
  while (unit && !test(unit)) unit = unit.outer;
  return unit;
}

const openUnit = (database: Database): Unit | undefined =>
  findUnit((unit) => unit.database === database && unit.state === 'open');

/** The transaction that work belongs in: the one given, else that of useCLS, else the guard's. */
function transactionFor(database: Database, given: Transaction | null | undefined): Transaction | undefined {
  // A hook may start a query that outlives the write, and cannot know that the transaction it was given is ours.
  if (given && !spent.has(given)) return given;
  const ambient = given === undefined ? database.constructor._cls?.get('transaction') : undefined;
  return ambient ?? openUnit(database)?.transaction;
}

/** The present unit, for a hook to run in. */
export function lentUnit(): object | undefined {
  const unit = currentScope().unit as Unit | undefined;
  return unit && !unit.lent ? (Object.create(unit, { lent: { value: true } }) as Unit) : unit;
}

type Begin = (options: Options | undefined, callback: unknown) => Promise<unknown>;

/** A hook's own transaction would wait for the locks of the write that the hook is part of, so it nests in it. */
export function nestTransaction(
  database: Database,
  options: Options | undefined,
  callback: unknown,
  begin: Begin,
): Promise<unknown> {
  const unit = openUnit(database);
  const parent = transactionFor(database, options?.transaction ?? null);
  const nested = parent === (options?.transaction ?? undefined) ? options : { ...options, transaction: parent };
  if (!unit || parent !== unit.transaction) return begin(nested, callback);
  const begun = within({ ...currentScope(), unit: lentUnit() }, () => begin(nested, callback));
  const ended: Promise<unknown> = (callback ? begun : begun.then((transaction) => endOf(transaction as Transaction)))
    .catch(() => undefined)
    .then(() => unit.nested.delete(ended));
  unit.nested.add(ended);
  return begun;
}

function endOf(transaction: Transaction): Promise<void> {
  return new Promise((resolve) => {
    for (const name of ['commit', 'rollback'] as const) {
      const end = transaction[name].bind(transaction);
      transaction[name] = () => end().finally(resolve);
    }
  });
}

/** A hook need not await its transaction. The write must, or their fates would be mixed up. */
async function outlastNested({ nested, database }: Unit): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise((_, reject) => {
    const message =
      'A hook began a transaction and did not end it, so the write was undone. End it, or begin it in afterCommit().';
    timer = setTimeout(() => reject(new AccessControlError(message)), database.options.pool?.acquire ?? 60_000);
  });
  try {
    while (nested.size > 0) await Promise.race([Promise.all(nested), late]);
  } finally {
    clearTimeout(timer);
  }
}

function laneKey(database: Database, transaction: Transaction | undefined): object | undefined {
  if (isShared(database) || (isSqlite(database) && !transaction)) return database;
  return transaction && rootOf(transaction);
}

function enclosing(database: Database, key: object | undefined): Unit | undefined {
  return findUnit(
    (unit) => unit.state === 'open' && unit.database === database && laneKey(database, unit.transaction) === key,
  );
}

const CONTROL = /^(SAVEPOINT|RELEASE|ROLLBACK|COMMIT|SET)\b/i;

/** Sends a statement in the transaction that it belongs in. */
export function sendStatement<T>(
  database: Database,
  sql: unknown,
  given: Options,
  send: (options: Options) => Promise<T>,
): Promise<T> {
  const transaction = transactionFor(database, given?.transaction);
  const joined = transaction !== (given?.transaction ?? undefined);
  const options = joined ? { ...given, transaction } : given;
  const run = (): Promise<T> => inTurn(database, transaction, options?.type === 'SELECT', () => send(options));
  const unit = openUnit(database);
  if (!unit || transaction !== unit.transaction || (typeof sql === 'string' && CONTROL.test(sql))) return run();
  if (!unit.lent && unit.nested.size > 0)
    return outlastNested(unit).then(() => sendStatement(database, sql, given, send));
  if (database.getDialect() !== 'postgres') return run();
  // The application did not ask for this transaction, and may catch an error without knowing that it would end it.
  if (unit.lent && (joined || own.has(transaction))) return atomically(database, options, run);
  return run().catch((error: unknown) => {
    unit.errors.push(error);
    throw error;
  });
}

/** Sends a statement when no savepoint that it does not belong to could undo it. */
function inTurn<T>(
  database: Database,
  transaction: Transaction | undefined,
  reads: boolean,
  send: () => Promise<T>,
): Promise<T> {
  if (findUnit((unit) => unit.database === database && unit.state === 'failed')) {
    return Promise.reject(new AccessControlError('The write that this query belongs to has failed, and was undone.'));
  }
  const key = laneKey(database, transaction);
  const lane = key && (enclosing(database, key)?.lane ?? lanes.get(key));
  return lane?.busy && (!reads || isShared(database)) ? lane.run(send) : send();
}

const watched = new WeakSet<Transaction>();

function watchAfterCommit(transaction: Transaction): void {
  if (watched.has(transaction)) return;
  watched.add(transaction);
  const add = transaction.afterCommit.bind(transaction);
  transaction.afterCommit = (hook) => {
    if (typeof hook !== 'function') return add(hook);
    // A function of its own, since the application may leave the same one from elsewhere too.
    const own = (committed: Transaction): unknown => hook.call(committed, committed);
    for (let unit = currentScope().unit as Unit | undefined; unit; unit = unit.outer) unit.promises.push(own);
    add(own);
  };
}

interface Control {
  readonly transaction: Transaction;
  commit(): Promise<unknown>;
  rollback(): Promise<unknown>;
}

async function savepoint(database: Database, transaction: Transaction, logging: Options): Promise<Control> {
  const name = `grants_${++savepoints}`;
  const send = (sql: string): Promise<unknown> =>
    sending(() => database.query(`${sql} ${name}`, { ...logging, transaction, supportsSearchPath: false }));
  await send('SAVEPOINT');
  return {
    transaction,
    commit: () => send('RELEASE SAVEPOINT'),
    rollback: () => send('ROLLBACK TO SAVEPOINT').then(() => send('RELEASE SAVEPOINT')),
  };
}

async function begin(database: Database, logging: Options): Promise<Control> {
  // IMMEDIATE takes SQLite's write lock at once, as it has no row locks to hold between the check and the write.
  const transaction = await database.transaction({ ...logging, ...(isSqlite(database) && { type: 'IMMEDIATE' }) });
  return { transaction, commit: () => transaction.commit(), rollback: () => transaction.rollback() };
}

/** Runs work so that either all of its writes stay or none does. Queries that name no transaction join this one. */
export async function atomically<T>(
  database: Database,
  options: Options,
  work: (transaction: Transaction) => Promise<T>,
): Promise<T> {
  const scope = currentScope();
  const outer = transactionFor(database, options.transaction);
  const logging = 'logging' in options ? { logging: options.logging } : {};
  const key = laneKey(database, outer);
  const afterCommit: (() => unknown)[] = [];

  const run = async (): Promise<T> => {
    // The shared connection may be inside the application's transaction, where BEGIN would fail and SAVEPOINT does not.
    let transaction = outer;
    if (!transaction && isShared(database)) {
      transaction = unstartedTransaction(database);
      transaction.connection = await database.connectionManager.getConnection({});
    }
    const started = transaction ? undefined : await begin(database, logging);
    const current = started?.transaction ?? transaction!;
    if (!outer) own.add(current);
    const unitOf = (): Unit => ({
      database,
      transaction: current,
      lane: new Lane(),
      outer: scope.unit as Unit | undefined,
      state: 'open',
      nested: new Set(),
      errors: [],
      promises: [],
    });
    // Our own statements hold the turn already, and must still pass when the work has been shut out.
    const steer = <R>(step: () => Promise<R>): Promise<R> => within({ unit: { ...unitOf(), outer: undefined } }, step);
    const control = started ?? (await steer(() => savepoint(database, current, logging)));
    const unit = unitOf();
    if (outer) watchAfterCommit(outer);
    let result: T;
    try {
      result = await within({ ...scope, unit }, () => work(current));
      while (unit.lane.busy || unit.nested.size > 0) await (unit.lane.busy ? unit.lane.idle() : outlastNested(unit));
      if (unit.errors.length > 0) {
        const probe = (): Promise<unknown> => database.query('SELECT 1', { ...logging, transaction: current });
        await steer(probe).catch(() => {
          throw unit.errors[0];
        });
      }
    } catch (error) {
      unit.state = 'failed';
      // A lost connection or a deadlock has undone the work already, and the first error is the one that says so.
      await steer(() => control.rollback()).catch(() => undefined);
      if (!outer) current.finished = 'rollback';
      pull(current._afterCommitHooks, ...unit.promises);
      throw error;
    }
    unit.state = 'done';
    if (!outer) spent.add(current);
    if (!outer)
      afterCommit.push(...current._afterCommitHooks.splice(0).map((hook) => () => hook.call(current, current)));
    await steer(() => control.commit());
    if (!outer) current.finished = 'commit';
    return result;
  };

  const result = await (key
    ? (enclosing(database, key)?.lane ?? remember(lanes, key, () => new Lane())).run(run)
    : run());
  for (const hook of afterCommit) await within({ actor: scope.actor, unit: scope.unit }, hook);
  return result;
}
