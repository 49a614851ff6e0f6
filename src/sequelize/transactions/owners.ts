/**
 * Who a query is sent for. The scope holds a chain of owners, from the innermost outwards: the units of work of the calls
 * that are under way, the application's functions that have borrowed their transactions, and the statement being sent.
 */
import { currentScope, within, type Scope } from '../../runtime/scope.js';
import { extended, isThenable } from '../../core/support.js';
import type { Database, Transaction } from '../internals/index.js';
import type { Queue } from './queue.js';

/** A unit of work, as those who send queries in it see it. */
export interface Unit {
  readonly type: 'unit';
  readonly database: Database;
  outer: Owner | undefined;
  /** An idle unit has not begun a transaction or a savepoint, and may never need one. */
  readonly state: 'idle' | 'open' | 'kept' | 'undone';
  /** The one that it was given, until it has begun its own. */
  readonly transaction: Transaction | null | undefined;
  /** The unit in which this one is a savepoint. */
  readonly parent: Unit | undefined;
  /** The savepoint that is open in this one. */
  child: Unit | undefined;
  /** For an unmanaged transaction: the loan that has been handed it. */
  readonly borrower: Loan | undefined;
  /** Where the work inside it waits. */
  readonly queue: Queue;
  /** Where it has its own turn, which lasts until it ends. */
  readonly heldQueue: Queue | undefined;
  /** The loans that are running in it, at any depth. */
  readonly loans: Set<Loan>;
  /** How many statements the application's own code has sent while it was under way. */
  borrowedStatements: number;
  /** The first statement in it that failed. */
  error: unknown;
  /** Why it may not go on, whatever its work does. */
  failure: Error | undefined;
  readonly hasBegun: boolean;
  begin(): Promise<Transaction>;
  rollback(cause: unknown): Promise<void>;
  /** Resolves once the database has ended it. Undefined unless it holds a connection or a turn. */
  readonly closing: Promise<void> | undefined;
}

export interface LoanTerms {
  /** The caller's transaction, where it is lent to a function that has no other way to get it. */
  readonly transaction?: Transaction | null | undefined;
  /** The borrower knows that it runs in a transaction, which a failed statement may end. */
  readonly isAware?: boolean;
  /** The borrower is a hook of a write that has been sent. */
  readonly followsWrite?: boolean;
}

/** A hook, a validator, a handler or a rule's function, which may use the transaction until its promise settles. */
export interface Loan {
  readonly type: 'loan';
  readonly terms: LoanTerms;
  outer: Owner | undefined;
  isRunning: boolean;
  /** The transaction that it was in, if its promise was rejected. */
  failedIn?: Transaction | null | undefined;
}

/** A statement on its way. What Sequelize or a query hook sends on its connection meanwhile must not wait for it. */
interface Turn {
  readonly type: 'turn';
  outer: Owner | undefined;
  connection: object | undefined;
}

export type Owner = Unit | Loan | Turn;

declare module '../../runtime/scope.js' {
  interface Scope {
    readonly owner?: Owner | undefined;
  }
}

/** This owner and those around it, the innermost first. */
export function ownersFrom(first: Owner | undefined): Owner[] {
  const owners: Owner[] = [];
  for (let owner = first; owner; owner = owner.outer) owners.push(owner);
  return owners;
}

/** This unit and those in which it is a savepoint. */
export const nestingOf = (unit: Unit | undefined): Unit[] => (unit ? [unit, ...nestingOf(unit.parent)] : []);

export const runOwnedBy = <T>(owner: Owner | undefined, work: () => T, scope: Scope = currentScope()): T =>
  within(extended(scope, { owner }), work);

export const unitsFrom = (first: Owner | undefined): Unit[] =>
  ownersFrom(first).filter((owner) => owner.type === 'unit');

/** For an owner that has ended. Work that it left behind may start more of the same, and the chain must not grow with that. */
export function dropEndedOwners(owner: Owner): void {
  owner.outer &&= unitsFrom(owner.outer).find(({ state, closing }) => state === 'idle' || closing !== undefined);
}

/** Runs code of the application's in a scope. Its queries join the transaction until it has ended, and later ones do not. */
export function lend<T>(scope: Scope, work: () => T, terms: LoanTerms = {}): T {
  if (!scope.owner && !terms.transaction) return within(scope, work);
  const loan: Loan = { type: 'loan', terms, outer: scope.owner, isRunning: true };
  const units = unitsFrom(scope.owner);
  const end = (): void => {
    loan.isRunning = false;
    for (const { loans } of units) loans.delete(loan);
    dropEndedOwners(loan);
  };
  const fail = (): void => {
    loan.failedIn = units[0]?.transaction;
    end();
  };
  for (const { loans } of units) loans.add(loan);
  let result: T | undefined;
  try {
    result = runOwnedBy(loan, work, scope);
    return result;
  } finally {
    if (isThenable(result)) result.then(end, fail);
    else end();
  }
}

/** Lends a call's transaction to a rule's function, which would otherwise need a second connection. */
export function lendTransaction<T>(transaction: Transaction | null | undefined, work: () => T): T {
  const scope = currentScope();
  return scope.owner || transaction ? lend(scope, work, { transaction }) : work();
}

/** Tells the units that have lent themselves to the sender of a statement. Wherever it goes, it may change what they have read. */
export function noteBorrowedStatement(first: Owner | undefined): void {
  const loan = ownersFrom(first).find((owner) => owner.type === 'loan');
  if (loan?.isRunning) for (const unit of unitsFrom(loan)) unit.borrowedStatements++;
}

export function sendInTurn<T>(connection: object, send: () => Promise<T>): Promise<T> {
  const turn: Turn = { type: 'turn', outer: currentScope().owner, connection };
  return runOwnedBy(turn, send).finally(() => {
    turn.connection = undefined;
  });
}

export const hasTurn = (connection: object | undefined, first = currentScope().owner): boolean =>
  connection !== undefined && ownersFrom(first).some((one) => one.type === 'turn' && one.connection === connection);
