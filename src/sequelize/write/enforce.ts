/**
 * The policy's step in the write pipeline. A guarded write goes through these stages:
 *
 *     collect  what the caller changes                                 collect/, before Sequelize or a hook runs
 *     decide   each row, by what is stored and what is proposed        decide/
 *     send     a statement that changes those rows and no others       send/
 *     verify   the stored rows, where the check may not hold of them   verify.ts
 *     redact   what goes back to the caller                            redact.ts, once the hooks have run
 *
 * Deciding gives a verdict. It is enforced here, or only reported by `report/verdicts.ts`.
 */
import { runAsCheckedSql } from '../../runtime/scope.js';
import { isUnconditional } from '../../core/policy/decision.js';
import { extended } from '../../core/support.js';
import type { Instance, ModelClass, Options } from '../internals/index.js';
import type { Proceed, Statement } from '../pipeline/statement.js';
import type { Table } from '../stored-rows/table.js';
import type { InlineCheck } from './decide/inline-check.js';
import { checkKeySpellings } from './decide/key-spellings.js';
import type { NewRow } from './decide/new-rows.js';
import type { PendingRow } from './decide/pending-rows.js';
import type { Batch, StoredWrite } from './decide/stored-rows.js';
import { requireRollback, requireVerifiable, verifyWritten, type StoredAt } from './verify.js';
import type { WriteCall } from './write-call.js';
import type { GroupCall } from './group-call.js';

export interface Sent {
  /** What Sequelize expects of the query interface. */
  readonly result: unknown;
  /** Where the rows that need verifying are stored now. */
  readonly stored?: readonly StoredAt[];
}

/** The rows that a write may store, and how to store just those. A refusal is thrown in its place. */
export interface Verdict {
  readonly newRows?: readonly NewRow[];
  /** The stored rows that may change. */
  readonly batches?: readonly Batch[];
  /** The instance that stands for the one stored row, and goes back to the caller. */
  readonly instance?: Instance | undefined;
  /** Sending takes more than one statement, or redacting the result will take another. */
  readonly needsTransaction?: boolean;
  send(table: Table): Promise<Sent>;
}

/** The whole check as part of an UPDATE's or a DELETE's own WHERE. */
export interface InlineWrite {
  readonly check: InlineCheck;
  readonly needsTransaction: boolean;
  /** Gives undefined if it is not clear why no row has changed. */
  send(table: Table): Promise<Sent | undefined>;
}

/** What one statement of Sequelize's asks for. Each row of a bulk upsert is a write of its own. */
export interface Write {
  readonly model: ModelClass;
  readonly options: Options;
  /** For an UPDATE or a DELETE. */
  readonly change?: StoredWrite;
  readonly inline?: InlineWrite | undefined;
  /** The database hands back the rows that it has changed. */
  readonly returnsRows?: boolean;
  /** Deciding locks rows, and so needs a transaction from the start. */
  readonly locksRows?: boolean;
  decide(table: Table): Promise<Verdict>;
}

/** A statement of Sequelize's, on its way through the policy's step. */
export interface Sending {
  readonly call: WriteCall;
  readonly statement: Statement;
  readonly proceed: Proceed;
}

const pendingRowsOf = ({ newRows = [], batches = [] }: Verdict): PendingRow[] => [
  ...newRows.map(({ pending }) => pending),
  ...batches.flatMap(({ rows }) => rows),
];

/** A write on which the policy has nothing more to decide. */
export const decidedWrite = (model: ModelClass, options: Options, send: Verdict['send']): Write => ({
  model,
  options,
  decide: () => Promise.resolve({ send }),
});

export async function enforce({ group }: WriteCall, write: Write): Promise<unknown> {
  const { unit } = group;
  const { model, options, inline } = write;
  // A validator or an item function may have made the unit begin, and may have caught the failure of that.
  if (inline?.needsTransaction || unit.hasBegun) await unit.begin();
  const sentInline = inline && (await inline.send(group.table(model, options)));
  if (sentInline) return sentInline.result;

  if (write.locksRows) await unit.begin();
  const verdict = await write.decide(group.table(model, options));
  const verifies = pendingRowsOf(verdict).some((row) => row.needsVerifying);
  if (verifies || verdict.needsTransaction || unit.hasBegun) await unit.begin();
  const table = group.table(model, options);
  if (verifies) await requireVerifiable(table);
  const { result, stored = [] } = await verdict.send(table);
  if (stored.length > 0) await verifyWritten(group, table, stored);
  return result;
}

/** Whether a later statement of the call may be refused, so that this one would have to be undone. */
function mayBeUndone({ group }: GroupCall): Promise<boolean> {
  return group.decider.settle(() => {
    const decisions = [...group.laterDecisions!(), ...group.decisions()];
    return decisions.some((decision) => decision.action !== 'read' && !isUnconditional(decision));
  });
}

/** Hands a checked statement to the pipeline's next step. `changes` take the place of Sequelize's own arguments. */
export function sendChecked(sending: Sending, table: Table, changes: Partial<Statement> = {}): Promise<unknown> {
  const { call, statement, proceed } = sending;
  const { group } = call;
  const checked = extended(extended(statement, { options: table.options, unit: group.unit }), changes);
  const send = (): Promise<unknown> => {
    call.sent = true;
    group.statements++;
    return runAsCheckedSql(() => proceed(checked));
  };
  const checkAndSend = (): Promise<unknown> => checkKeySpellings(call, table, checked)?.then(send) ?? send();
  if (!group.laterDecisions || !table.dialect.hasTableEngines) return checkAndSend();
  const reason = 'it takes several statements, and a later one may be refused';
  return requireRollback(table, reason, () => mayBeUndone(call)).then(checkAndSend);
}
