import { DataTypes, Sequelize, type Options } from 'sequelize';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { samples, timeSamples, typeName } from '../../support/column-types.js';
import { connect, databases, mysqlFamily, servers, sqlite, type Database } from '../../support/databases.js';
import { root } from '../../support/shop.js';

const { ARRAY, CHAR, DATE, DECIMAL, INTEGER, RANGE, STRING } = DataTypes;
const DIALECTS = ['sqlite', 'postgres', 'mariadb', 'mysql'] as const;

/** Makes a rule on a model with these attributes. It needs no connection. */
function ruleOn(dialect: (typeof DIALECTS)[number], attributes: object, where: object) {
  const Item = new Sequelize({ dialect }).define('Item', attributes as never);
  const ac = new AccessControl();
  ac.grant('user').execute('read').where(where).on('Item');
  return () => ac.can('user').execute('read').sync().on(Item).allows({ value: null, other: null });
}

const refusal = (text: string) =>
  expect.objectContaining({ code: 'INVALID_RULE', message: expect.stringContaining(text) });

const REFUSED = {
  TIME: DataTypes.TIME,
  BLOB: DataTypes.BLOB,
  JSON: DataTypes.JSON,
  JSONB: DataTypes.JSONB,
  HSTORE: Object.create(DataTypes.HSTORE.prototype),
  VIRTUAL: DataTypes.VIRTUAL(INTEGER),
  ARRAY: ARRAY(INTEGER),
  RANGE: RANGE(INTEGER),
  GEOMETRY: DataTypes.GEOMETRY,
  GEOGRAPHY: DataTypes.GEOGRAPHY,
  CIDR: DataTypes.CIDR,
  INET: DataTypes.INET,
  MACADDR: DataTypes.MACADDR,
  TSVECTOR: DataTypes.TSVECTOR,
  // These are base classes and default values, which no database has a column of.
  ABSTRACT: DataTypes.ABSTRACT,
  NUMBER: DataTypes.NUMBER,
  NOW: DataTypes.NOW,
  UUIDV1: DataTypes.UUIDV1,
  UUIDV4: DataTypes.UUIDV4,
};

const REFUSED_TEXTS = [
  ...['YEAR', 'BIT', 'BIT(8)', 'money', 'email_address', 'public.citext', '"char"', 'INTERVAL', 'TIME WITH TIME ZONE'],
  ...[
    'INTEGER[]',
    'INTEGER []',
    'VARCHAR(10) ARRAY',
    'CHAR(4) BYTE',
    'VARBINARY(8)',
    "ENUM('a')",
    "SET('a')",
    'string',
  ],
];

describe('the types that a rule may compare', () => {
  it("are all in the proof, and the rest of Sequelize's are refused", () => {
    const proven = DIALECTS.flatMap((dialect) =>
      Object.values({ ...samples(dialect), ...timeSamples(dialect, '+00:00', 'UTC') }),
    ).map(typeName);
    const all = Object.values(DataTypes).flatMap((type) => (typeof type === 'function' ? [type['key']] : []));
    expect(all.length).toBeGreaterThan(35);
    expect(all.filter((key) => proven.includes(key) === key in REFUSED)).toEqual([]);
  });

  describe.each(DIALECTS)('on %s', (dialect) => {
    const bytes = {
      postgres: [STRING({ binary: true }), CHAR({ binary: true })],
      mariadb: ['VARCHAR(8) CHARACTER SET binary'],
      mysql: ['TEXT COLLATE `binary`'],
    };

    it('leave out the others, with an error that names the column and its type', () => {
      // Sequelize needs a further package to define an HSTORE on PostgreSQL.
      const types = Object.values(REFUSED).filter((type) => dialect !== 'postgres' || type !== REFUSED.HSTORE);
      for (const type of [...types, ...REFUSED_TEXTS, ...(bytes[dialect] ?? [])]) {
        expect(ruleOn(dialect, { value: type }, { value: '1' })).toThrow(refusal(`"value" is ${type.key ?? type}, `));
      }
      expect(ruleOn(dialect, { value: 'VARCHAR(10) NOT NULL' }, { value: '1' })()).toBe(false);
    });

    it('still let a rule test the others for NULL', () => {
      for (const type of [DataTypes.BLOB, STRING({ binary: true }), ...REFUSED_TEXTS])
        expect(ruleOn(dialect, { value: type }, { value: null })()).toBe(true);
    });
  });

  it('include two columns of times only where both are read in one zone', () => {
    onTestFinished(() => void vi.unstubAllEnvs());
    const compare = () =>
      ruleOn('postgres', { value: 'TIMESTAMP', other: DATE }, { value: { $lt: { $col: 'other' } } })();
    vi.stubEnv('TZ', 'America/New_York');
    expect(compare).toThrow(refusal('one is read in America/New_York, the other in UTC'));
    vi.stubEnv('TZ', 'UTC');
    expect(compare()).toBe(false);
  });
});

/** Stores the values, and gives the rows with what each back end says of them under a condition. */
async function stored(database: Database, type: unknown, values: unknown[], options: Options = {}, model = {}) {
  const { sequelize, close } = connect(database, options);
  onTestFinished(close);
  const Item = sequelize.define('Item', { value: type as string }, model);
  await sequelize.sync();
  for (const value of values) await Item.create({ value });
  const ac = new AccessControl();
  guard(sequelize, ac);
  const rows = await Item.findAll({ order: ['id'], actor: root });
  const actorFor = (value: unknown) =>
    ac.setGrants([{ role: 'user', action: 'read', resource: 'Item', where: { value } }] as never).can('user');
  return {
    values: rows.map((row) => row.get('value')),
    inSql: async (test: unknown) =>
      (await Item.findAll({ order: ['id'], actor: actorFor(test) })).map((row) => row.get('id')),
    inMemory: (test: unknown, index: number) => actorFor(test).execute('read').sync().on(Item).allows(rows[index]),
  };
}

const unknown = expect.objectContaining({ code: 'MISSING_DATA' });
const AMOUNTS = ['100.000000000000000001', '1.5'];

describe.each(mysqlFamily)('a DECIMAL with more digits than a number has, on $name', (database) => {
  it('keeps them', async () => {
    const { values, inSql, inMemory } = await stored(database, DECIMAL(36, 18), AMOUNTS);
    expect(values).toEqual([AMOUNTS[0], database.dialect === 'mariadb' ? 1.5 : '1.500000000000000000']);
    expect([await inSql({ $lte: 100 }), inMemory({ $lte: 100 }, 0)]).toEqual([[2], false]);
  });

  it('is not decided in memory by digits that the application told the driver to drop', async () => {
    const dialectOptions = database.dialect === 'mariadb' ? { decimalAsNumber: true } : { decimalNumbers: true };
    const { values, inSql, inMemory } = await stored(database, DECIMAL(36, 18), AMOUNTS, { dialectOptions });
    expect(values).toEqual([100, 1.5]);
    expect(await inSql({ $lte: 100 })).toEqual([2]);
    expect(() => inMemory({ $lte: 100 }, 0)).toThrow(unknown);
    expect(() => inMemory(100, 0)).toThrow(unknown);
    expect(inMemory({ $lte: 101 }, 0)).toBe(true);
  });
});

describe.each(mysqlFamily)("a table's character set on $name", (database) => {
  it('does not make a rule fail on a character that it lacks', async () => {
    const { inSql } = await stored(database, STRING, ['é', 'e'], {}, { charset: 'latin1' });
    expect(await inSql(['日本', 'é'])).toEqual([1]);
  });
});

describe.each(servers)('a number that its column cannot hold, on $name', (database) => {
  it('is not rounded to one that the index has', async () => {
    const values = [2, ...Array(30).fill(null)];
    const { inSql } = await stored(database, DECIMAL(3), values, {}, { indexes: [{ fields: ['value'] }] });
    expect([await inSql(1.5), await inSql([1.5, '1.50']), await inSql(2)]).toEqual([[], [], [1]]);
  });

  it('is not clamped to one that a row has', async () => {
    const { inSql } = await stored(database, DataTypes.BIGINT, ['-9223372036854775808']);
    expect(await inSql(['-9223372036854775809', '9223372036854775808'])).toEqual([]);
    expect(await inSql(['-9223372036854775808', '99999999999999999999'])).toEqual([1]);
  });
});

describe.each(servers)('a TIMESTAMP on $name', (database) => {
  it('is compared as the instant that was written, in a process that is not in UTC', async () => {
    vi.stubEnv('TZ', 'America/New_York');
    onTestFinished(() => void vi.unstubAllEnvs());
    const { inSql } = await stored(database, 'TIMESTAMP', [new Date('2024-06-01T12:00Z')]);
    expect(await inSql({ $lte: '2024-06-01T11:59Z' })).toEqual([]);
    expect(await inSql({ $lte: '2024-06-01T12:00Z' })).toEqual([1]);
  });
});

describe('a DECIMAL that SQLite keeps as a large integer', () => {
  it('is not decided in memory by its rounded value', async () => {
    const { inSql, inMemory } = await stored(sqlite, DECIMAL, ['9007199254740993', 7]);
    expect(await inSql('9007199254740992')).toEqual([]);
    expect(() => inMemory('9007199254740992', 0)).toThrow(unknown);
    expect(inMemory(7, 1)).toBe(true);
  });
});

describe.each(databases)('a column whose type says that it is computed, on $name', (database) => {
  it('is checked as the database computes it', async () => {
    const { sequelize, close } = connect(database);
    onTestFinished(close);
    const Item = sequelize.define('Item', { half: INTEGER, total: 'INTEGER GENERATED ALWAYS AS (half * 2) STORED' });
    await sequelize.sync();
    const ac = new AccessControl();
    ac.grant('user')
      .execute(['read', 'create', 'update'])
      .where({ total: { $lte: 10 } })
      .on('Item');
    guard(sequelize, ac);
    const actor = ac.can('user');
    const item = await Item.create({ half: 1 }, { actor });
    await item.update({ half: 5 }, { actor });
    await expect(item.update({ half: 6 }, { actor })).rejects.toMatchObject({ code: 'FORBIDDEN' });
    await expect(Item.create({ half: 6 }, { actor })).rejects.toMatchObject({ code: 'FORBIDDEN' });
    expect(await Item.findAll({ attributes: ['total'], raw: true, actor: root })).toEqual([{ total: 10 }]);
  });
});
