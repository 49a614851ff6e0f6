import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases, mysqlFamily, sendOn } from '../support/databases.js';
import { serve, type Served } from './support/servers.js';

// PostgreSQL needs a locale of the system for another language, and SQLite speaks only English.
describe.each(databases)("the API's answers to errors of $name, in German where it speaks that", (database) => {
  const afterConnect = async (connection) => void (await sendOn(connection, "SET lc_messages = 'de_DE'"));
  const { sequelize, close } = connect(database, mysqlFamily.includes(database) ? { hooks: { afterConnect } } : {});
  const Shelf = sequelize.define('Shelf', { code: { type: DataTypes.STRING, unique: true } });
  Shelf.hasMany(sequelize.define('Book', {}), { foreignKey: 'shelfId' });
  const ac = new AccessControl([{ role: 'manager', action: '*', resource: '*' }]);
  guard(sequelize, ac);
  let served: Served;
  beforeAll(async () => {
    await sequelize.sync();
    served = await serve('Express', { use: [restApi(sequelize, { actor: () => ac.can('manager') })] });
  });
  afterAll(async () => {
    await served.stop();
    await close();
  });

  it('knows a conflict by its code', async () => {
    const post = async (path: string, body: object) => (await served.send(`POST /api/${path}`, body)).status;
    expect([await post('shelves', { code: 'a' }), await post('shelves', { code: 'a' })]).toEqual([201, 409]);
    expect([await post('books', { shelfId: 1 }), await post('books', { shelfId: 9 })]).toEqual([201, 409]);
  });
});
