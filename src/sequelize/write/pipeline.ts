/**
 * Every write takes the same steps:
 *
 *     collect  what the caller changes                                 collect/, before Sequelize or a hook runs
 *     decide   each row, by what is stored and what is proposed        decide/
 *     send     a statement that changes those rows and no others       send/
 *     verify   the stored rows, where the check may not hold of them   verify.ts
 *     redact   what goes back to the caller                            redact.ts, once the hooks have run
 *
 * The three in the middle happen here, when Sequelize hands its statement to the query interface.
 */
import { runAsCheckedSql } from '../../runtime/scope.js';
import { isUnconditional } from '../../core/policy/decision.js';
import type { ModelClass, Options } from '../internals/index.js';
import { isMysqlFamily } from '../stored-rows/table-traits.js';
import { Table } from '../stored-rows/table.js';
import { extended } from '../../core/support.js';
import { atomically } from '../transactions/atomically.js';
import type { PendingRow } from './decide/pending-rows.js';
import { verifyWaiting, verifyWritten } from './verify-call.js';
import { requireRollback, requireVerifiable, type StoredAt } from './verify.js';
import type { GroupCall, WriteCall } from './write-call.js';

/** What was decided for a write. Each kind of write adds what it needs to send. */
export interface WriteDecision {
  /** The rows that may be written. */
  readonly rows: readonly PendingRow[];
  /** Sending takes more than one statement. */
  readonly needsTransaction?: boolean;
}

export interface Sent<Result> {
  /** What Sequelize expects of the query interface. */
  readonly result: Result;
  /** Where the rows that need verifying are stored now. */
  readonly stored: readonly StoredAt[];
}

export interface Write<Planned extends WriteDecision, Result> {
  readonly model: ModelClass;
  /** Deciding locks rows, and so needs a transaction from the start. */
  readonly locksRows: boolean;
  /** Throws for a refusal. */
  decide(table: Table): Promise<Planned>;
  send(table: Table, plan: Planned): Promise<Sent<Result>>;
}

/** Runs work in the group's transaction, or in one of its own. */
export function inTransaction<T>({ group }: GroupCall, table: Table, work: (table: Table) => Promise<T>): Promise<T> {
  if (group.atomic) return work(table);
  const { model, options } = table;
  return atomically(model.sequelize, options, async (transaction) => {
    group.transactions++;
    try {
      const result = await work(new Table(model, extended(options, { transaction })));
      if (group.transactions === 1 && group.verifications.length > 0) await verifyWaiting(group);
      return result;
    } finally {
      group.transactions--;
    }
  });
}

export async function runWrite<Planned extends WriteDecision, Result>(
  call: WriteCall,
  write: Write<Planned, Result>,
  options: Options,
): Promise<Result> {
  const sendAndVerify = async (table: Table, plan: Planned): Promise<Result> => {
    const verifies = plan.rows.some((row) => row.needsVerifying);
    if (verifies) await requireVerifiable(table);
    const { result, stored } = await write.send(table, plan);
    if (verifies) await verifyWritten(call.group, table, stored);
    return result;
  };
  const outside = new Table(write.model, options);
  if (write.locksRows)
    return inTransaction(call, outside, async (table) => sendAndVerify(table, await write.decide(table)));
  const plan = await write.decide(outside);
  const verifies = call.group.verifications.length > 0 || plan.rows.some((row) => row.needsVerifying);
  const needsTransaction = plan.needsTransaction === true || verifies;
  if (!needsTransaction) return (await write.send(outside, plan)).result;
  return inTransaction(call, outside, (table) => sendAndVerify(table, plan));
}

/** Whether a later statement of the call may be refused, so that this one would have to be undone. */
function mayBeUndone({ group }: GroupCall): Promise<boolean> {
  return group.decider.settle(() => {
    const decisions = [...group.laterDecisions!(), ...group.decisions()];
    return decisions.some((decision) => decision.action !== 'read' && !isUnconditional(decision));
  });
}

/** Lets one checked statement past the guard. */
export function sendChecked<T>(call: WriteCall, table: Table, statement: () => Promise<T>): Promise<T> {
  const send = (): Promise<T> => {
    call.sent = true;
    call.group.statements++;
    return runAsCheckedSql(statement);
  };
  if (!call.group.laterDecisions || !isMysqlFamily(table.sql.database)) return send();
  return requireRollback(table, 'it takes several statements, and a later one may be refused', () =>
    mayBeUndone(call),
  ).then(send);
}
