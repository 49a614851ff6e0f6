import { connect, type Database } from './databases.js';

/** Leaves out MySQL 5.7. */
export async function withRecursiveQueries(candidates: Database[]): Promise<Database[]> {
  const able: Database[] = [];
  for (const database of candidates) {
    const { sequelize } = connect(database);
    if (!(await sequelize.databaseVersion()).startsWith('5.')) able.push(database);
    await sequelize.close();
  }
  return able;
}
