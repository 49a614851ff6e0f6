import { DataTypes, EmptyResultError } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { databases } from '../support/databases.js';
import { root, useModels } from '../support/models.js';
import { serve, type Served } from './support/servers.js';

describe.each(databases)("the API's answers to failures on $name", (database) => {
  const sequelize = useModels(database);
  let validate: (() => unknown) | undefined;
  const Shelf = sequelize.define('Shelf', {
    size: 'INTEGER CHECK (size > 0)',
    label: { type: DataTypes.STRING, validate: { custom: () => validate?.() } },
  });
  const Book = sequelize.define('Book', {});
  Shelf.hasMany(Book, { foreignKey: 'shelfId', onDelete: 'RESTRICT' });
  const Lost = sequelize.define('Lost', {});
  const ac = new AccessControl([{ role: 'manager', action: '*', resource: '*' }]);
  guard(sequelize, ac, { trustHooks: false });

  let served: Served;
  let heard: Error[];
  beforeAll(async () => {
    const api = restApi(sequelize, { actor: () => ac.can('manager'), onError: (error) => heard.push(error as Error) });
    served = await serve('Express', { use: [api] });
  });
  beforeEach(() => void ([heard, validate] = [[], undefined]));
  afterAll(() => served.stop());
  const post = (body: object = { label: 'a' }) => served.send('POST /api/shelves', body);

  it('answers 409 where ON DELETE RESTRICT holds a row', async () => {
    const [full, empty] = [await Shelf.create({}, root), await Shelf.create({}, root)];
    await Book.create({ shelfId: full.id }, root);
    expect((await served.send(`DELETE /api/shelves/${full.id}`)).status).toBe(409);
    expect((await served.send(`DELETE /api/shelves/${empty.id}`)).status).toBe(200);
    const error = await full.destroy({ actor: ac.can('manager') }).catch((failure) => failure);
    expect(error.message).toMatch(/foreign key constraint/i);
  });

  it('takes a failed CHECK for a bad value, and not for a conflict', async () => {
    expect([(await post({ size: 0 })).status, (await post({ size: 1 })).status]).toEqual([422, 201]);
  });

  const RAISES = {
    postgres: (code) => `DO 'BEGIN RAISE EXCEPTION USING ERRCODE = ''${code}''; END'`,
    mariadb: (code) => `SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = ${code}`,
  };
  const family = database.dialect === 'postgres' ? 'postgres' : 'mariadb';
  const CODES = { postgres: ['23001', '40001', '40P01'], mariadb: [1020, 1217, 1586, 1761] };

  it.skipIf(!database.url).each(CODES[family])('knows %s for a conflict, also in a validator', async (code) => {
    validate = () => sequelize.query(RAISES[family](code), root);
    expect([(await post()).status, heard]).toEqual([409, []]);
  });

  it("answers 500 where a validator's query fails, and tells onError why", async () => {
    validate = () => Lost.count();
    expect((await post()).status).toBe(201);
    await Lost.drop(root);
    try {
      expect([(await post()).status, heard.map(({ name }) => name)]).toEqual([500, ['SequelizeDatabaseError']]);
    } finally {
      await Lost.sync(root);
    }
  });

  const refused = Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED', syscall: 'connect' });
  const timeout = new DOMException('Too late', 'TimeoutError');

  it.each([
    [refused, refused],
    [new TypeError('fetch failed', { cause: refused }), refused],
    [new AggregateError([refused], 'All promises were rejected'), refused],
    [timeout, timeout],
  ])('answers 500 where a validator meets %s', async (thrown, cause) => {
    validate = () => Promise.reject(thrown);
    expect([(await post()).status, heard]).toEqual([500, [cause]]);
  });

  it.each([
    [new Error('Too plain'), 'Too plain.'],
    [new AggregateError([new Error('Too short')], 'Fits no form'), 'Fits no form.'],
    [new EmptyResultError('No row'), 'The value is not valid.'],
  ])("answers 422 to a validator's own verdict, %s", async (thrown, label) => {
    validate = () => Promise.reject(thrown);
    expect([await post(), heard]).toMatchObject([{ status: 422, body: { fields: { label } } }, []]);
  });
});
