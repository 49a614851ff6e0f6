import { promisify } from 'node:util';
import { sendOn } from '../databases.js';

const errorOf = (sent: Promise<unknown>) =>
  sent.then(
    () => undefined,
    (error) => error,
  );

/** Looks at the connections of a Sequelize instance from below, through its driver. */
export function watchConnections(sequelize) {
  const manager = sequelize.connectionManager;
  const dialect = sequelize.getDialect();
  const opened = new Set();
  sequelize.afterConnect((connection) => void opened.add(connection));
  sequelize.afterDisconnect((connection) => void opened.delete(connection));

  async function isInTransaction(connection): Promise<boolean> {
    if (dialect === 'sqlite') return Boolean(await errorOf(promisify(connection.exec).call(connection, 'BEGIN; END')));
    // Outside a transaction, PostgreSQL refuses a savepoint, and the others forget it at once.
    const refusal = await errorOf(sendOn(connection, 'SAVEPOINT probe'));
    if (refusal) return refusal.code === '25P02';
    return !(await errorOf(sendOn(connection, 'RELEASE SAVEPOINT probe')));
  }

  /** SQLite has no pool. It opens a file once more for each transaction, and closes it when that ends. */
  function countTaken(): number {
    if (dialect !== 'sqlite') return manager.pool.using;
    return Object.keys(manager.connections).filter((key) => !['default', '1'].includes(key)).length;
  }

  return {
    /** How many connections have not come back to the pool, and how many have come back inside a transaction. */
    async leftOver() {
      const taken = countTaken();
      const length = dialect === 'sqlite' ? 1 : manager.pool.available;
      const idle = await Promise.all(Array.from({ length }, () => manager.getConnection()));
      const answers = await Promise.all(idle.map(isInTransaction));
      for (const connection of idle) manager.releaseConnection(connection);
      return { taken, inTransaction: answers.filter(Boolean).length };
    },

    /** Has the server end this connection, by a statement on the connection itself. */
    async lose(connection) {
      const kill =
        dialect === 'postgres' ? 'SELECT pg_terminate_backend(pg_backend_pid())' : 'KILL CONNECTION CONNECTION_ID()';
      await errorOf(sendOn(connection, kill));
    },

    /** After a failed case, a connection may still hold locks that would keep the tables from being dropped. */
    async destroyAll() {
      for (const connection of [...opened]) await manager.pool.destroy(connection);
    },
  };
}
