import { afterAll, beforeAll, beforeEach } from 'vitest';
import { Omnipotent } from '../../src/index.js';
import { connect, type Database } from './databases.js';

export const root = { actor: new Omnipotent() };

/** A connection whose models are created before the tests, and emptied before each. */
export function useModels(database: Database, options = {}) {
  const { sequelize, close } = connect(database, options);
  beforeAll(() => sequelize.sync());
  beforeEach(async () => {
    for (const model of sequelize.modelManager.getModelsTopoSortedByForeignKey()!)
      await sequelize.getQueryInterface().bulkDelete(model.getTableName(), {}, root);
  });
  afterAll(close);
  return sequelize;
}

export const json = (value: unknown) => JSON.parse(JSON.stringify(value));
