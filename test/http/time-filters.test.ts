import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { databases, servers, sqlite } from '../support/databases.js';
import { root, useModels } from '../support/models.js';
import { serve, type Served } from './support/servers.js';

const { DATE, DATEONLY } = DataTypes;
const SETUPS = [
  ...databases.map((one) => ({ ...one, timezone: '+00:00' })),
  ...servers.map((one) => ({ ...one, timezone: '+05:30' })),
];

describe.each(SETUPS)("the API's time filters on $name at $timezone", ({ timezone, ...database }) => {
  const isPostgres = database.dialect === 'postgres';
  const isSqlite = database.dialect === sqlite.dialect;
  const sequelize = useModels(database, { timezone, define: { timestamps: false } });
  const Entry = sequelize.define('Entry', {
    coarse: isPostgres ? 'TIMESTAMPTZ(0)' : DATE,
    fine: DATE(6),
    raw: isPostgres ? 'TIMESTAMPTZ' : isSqlite ? 'TIMESTAMP' : 'DATETIME(3)',
    clock: DataTypes.TIME,
    day: DATEONLY,
  });
  const ac = new AccessControl([{ role: 'manager', action: '*', resource: '*' }]);
  guard(sequelize, ac);
  let served: Served;
  beforeAll(async () => {
    served = await serve('Express', { use: [restApi(sequelize, { actor: () => ac.can('manager') })] });
  });
  afterAll(() => served.stop());

  const ids = async (query: string) => {
    const { body } = await served.send(`GET /api/entries?${query}`);
    return body.data?.map(({ id }) => id) ?? body.code;
  };
  /** Stores these seconds of 10:00 UTC, as the database itself would write them. */
  async function store(column: string, seconds: string[]) {
    const clock = timezone === '+00:00' ? '10:00' : '15:30';
    const rows = seconds.map((second, at) => `(${at + 1}, '2025-01-31 ${clock}:${second}')`);
    await sequelize.query(`INSERT INTO ${Entry.tableName} (id, ${column}) VALUES ${rows.join()}`, root);
  }
  async function expectMiddle(column: string, second: string, [before, same, after]: number[][]) {
    const found = (operator: string) => ids(`${column}[${operator}]=2025-01-31T10:00:${second}Z`);
    const operators = ['lt', 'eq', 'gt', 'lte', 'gte', 'ne', 'in'];
    const expected = [before, same, after, [...before, ...same], [...same, ...after], [...before, ...after], same];
    expect(await Promise.all(operators.map(found))).toEqual(expected);
    expect(await ids(`${column}=2025-01-31T10:00:${second}Z`)).toEqual(same);
  }

  it('finds a row by the time that it shows, whatever digits the database has beyond', async () => {
    await store('fine', ['01.122999', '01.123', '01.123456', '01.124']);
    await expectMiddle('fine', '01.123', [[1], [2, 3], [4]]);
    await expectMiddle('fine', '01.123000', [[1], [2, 3], [4]]);
  });

  it.skipIf(isSqlite)('compares microseconds where the column has them', async () => {
    await store('fine', ['01.123455', '01.123456', '01.123457']);
    await expectMiddle('fine', '01.123456', [[1], [2], [3]]);
  });

  it('drops the digits that the column has no room for', async () => {
    await store('coarse', ['00', '01', '02']);
    await expectMiddle('coarse', '01', [[1], [2], [3]]);
    await expectMiddle('coarse', '01.400', isSqlite ? [[1, 2], [], [3]] : [[1], [2], [3]]);
  });

  it('finds a row by the time that it was given, whether the database has cut or rounded that', async () => {
    const coarse = '2025-01-31T10:00:01.700Z';
    await served.send('POST /api/entries', { id: 1, coarse });
    expect([await ids(`coarse=${coarse}`), await ids(`coarse[ne]=${coarse}`)]).toEqual([[1], []]);
  });

  it('drops them from a time of day too', async () => {
    await Entry.create({ id: 1, clock: '10:00:01' }, root);
    expect(await ids('clock[gte]=10:00:01.4')).toEqual(isPostgres || isSqlite ? [] : [1]);
  });

  it('compares a type that is given as SQL', async () => {
    await store('raw', ['01.122', '01.123', '01.124']);
    if (isSqlite) await Entry.update({ raw: new Date('2025-01-31T10:00:01.123Z') }, { where: { id: 2 }, ...root });
    await expectMiddle('raw', '01.123', [[1], [2], [3]]);
  });

  it('takes a bare date for the whole day, up to the last one, and a long list of them', async () => {
    await store('fine', ['00']);
    const days = Array.from({ length: 1200 }, (_, at) => new Date(Date.UTC(2025, 0, at)).toJSON().slice(0, 10));
    for (const query of ['fine=2025-01-31', 'fine[lte]=9999-12-31', `fine[in]=${days}`])
      expect(await ids(query)).toEqual([1]);
    for (const query of ['fine[gt]=2025-01-31', `fine[notIn]=${days}`]) expect(await ids(query)).toEqual([]);
  });

  it.runIf(isPostgres).each(['fine', 'raw', 'day'])(
    'shows, finds and writes an infinite date in %s',
    async (column) => {
      for (const [at, value] of ['-infinity', '2025-01-31', 'Infinity'].entries())
        await served.send('POST /api/entries', { id: at + 1, [column]: value });
      const queries = [
        '=infinity',
        '[lt]=Infinity',
        '[gt]=-infinity',
        '[ne]=-infinity',
        '[between]=2025-01-01,infinity',
      ];
      const found = await Promise.all(queries.map((query) => ids(column + query)));
      expect(found).toEqual([[3], [1, 2], [2, 3], [2, 3], [2, 3]]);
      const { data } = await served.send('GET /api/entries/3');
      expect(data[column]).toBe('Infinity');
      expect((await served.send('PUT /api/entries/3', data)).data).toEqual(data);
      expect((await served.send('PATCH /api/entries/3', { [column]: null })).data[column]).toBe(null);
      expect((await served.send('PATCH /api/entries/2', { [column]: '-Infinity' })).data[column]).toBe('-Infinity');
    },
  );

  it.skipIf(isPostgres)('refuses an infinite date, which the database cannot hold', async () => {
    expect(await ids('fine=infinity')).toBe('BAD_REQUEST');
    expect((await served.send('POST /api/entries', { day: 'infinity' })).status).toBe(422);
  });
});
