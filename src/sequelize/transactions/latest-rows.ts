/** Whoever waits for a lock in order to count must then see what its last holder has committed. */
import { unsupported } from '../../core/errors.js';
import type { Dictionary } from '../../core/support.js';
import { Sql } from '../../sql/sql.js';
import type { Options, Transaction } from '../internals/index.js';
import { rootOf, stateOf } from './transaction-state.js';

/** In the options of our own queries: they read past the transaction's snapshot, which InnoDB does only under locks. */
export const READS_LATEST = Symbol('reads latest');

const LEVELS = `SELECT upper(current_setting('transaction_isolation')) AS own, upper(current_setting('default_transaction_isolation')) AS usual`;

/** The applications' transactions that have passed, and the databases on which one of our own has. */
const checked = new WeakSet<object>();

/** The options with which the queries of a transaction see the latest rows. Throws where none can. */
export async function latestRows(
  transaction: Transaction,
  select: (statement: string) => Promise<Dictionary[]>,
): Promise<Options> {
  const root = rootOf(transaction);
  const database = transaction.sequelize;
  const { takesSnapshotAtFirstRead, locksKeepSnapshot } = Sql.of(database).dialect;
  if (takesSnapshotAtFirstRead) return root.options.isolationLevel === 'READ COMMITTED' ? {} : { [READS_LATEST]: true };
  const subject = stateOf(root).unit ? database : root;
  if (!locksKeepSnapshot || checked.has(subject)) return {};
  const [{ own, usual }] = (await select(LEVELS)) as [{ own: string; usual: string }];
  // SERIALIZABLE holds only against other such transactions.
  const isSerializable = own === 'SERIALIZABLE' && (database.options.isolationLevel ?? usual) === own;
  if (!own.startsWith('READ ') && !isSerializable)
    throw unsupported(
      `This write may change a $count, which cannot hold in a ${own} transaction: that does not see the rows that others have committed since it began. Use READ COMMITTED, or make SERIALIZABLE the isolationLevel of Sequelize itself.`,
    );
  checked.add(subject);
  return {};
}
