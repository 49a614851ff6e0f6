import { DataTypes, fn, literal } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { trackHistory } from '../../../src/history/index.js';
import { databases, mysqlFamily, servers, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { UNSUPPORTED, usePolicyOn } from '../../support/policy-on.js';

const { ARRAY, BIGINT, BLOB, BOOLEAN, CHAR, DATE, DATEONLY, DECIMAL, DOUBLE, ENUM, FLOAT, GEOMETRY } = DataTypes;
const { INTEGER, JSON: DOCUMENT, JSONB, RANGE, REAL, STRING, TEXT, TIME, UUID } = DataTypes;

/** A type, spellings of one value, and values that differ from it. A row is created with the first spelling. */
type Sample = [type: unknown, same: unknown[], others: unknown[]];

const AT = new Date(1_700_000_000_678);
const TOKEN = '0b7e1c5a-aaaa-4bbb-8ccc-000000000001';
const bound = (value: unknown, inclusive: boolean) => ({ value, inclusive });
const point = (x: unknown) => ({ type: 'Point', coordinates: [x, 2] });
const documents: [unknown[], unknown[]] = [
  [
    { at: AT, list: [1], gone: undefined },
    { list: [1], at: AT.toJSON() },
  ],
  [{ at: AT, list: [1, 1] }, { at: AT, list: ['1'] }, { at: AT, list: [1], gone: null }, 'text'],
];

const EVERYWHERE: Record<string, Sample> = {
  count: [INTEGER, [7, '7', '07', literal('3 + 4')], [8, literal('4 + 4')]],
  big: [BIGINT, ['9007199254740993', 9007199254740993n], ['9007199254740994']],
  price: [DECIMAL(6, 2), [1.5, '1.50', '1.5e0'], ['1.51']],
  rough: [FLOAT, [1.23456789, '1.23456789'], [1.23458]],
  real: [REAL, [0.1], [0.2]],
  ratio: [DOUBLE, [0.3, '0.30'], [0.1 + 0.2]],
  name: [STRING, ['é $1 ?'], ['É $1 ?', 'e $1 ?', 'é $1 ? ']],
  digits: [TEXT, ['1.5'], ['1.50']],
  state: [ENUM('open', 'shut', 'fermé'), ['open'], ['shut', 'fermé']],
  flag: [BOOLEAN, [true, 1, 'true'], [false]],
  token: [UUID, [TOKEN, TOKEN.toUpperCase()], [TOKEN.replace(/1$/, '2')]],
  bytes: [BLOB, ['abc', Buffer.from('abc')], ['ABC', Buffer.from('abc\0')]],
  at: [DATE, [AT, AT.toJSON(), AT.getTime()], [new Date(AT.getTime() + 1000)]],
  tenth: [DATE(1), [AT], [new Date(AT.getTime() + 100)]],
  fine: [DATE(6), [AT], [new Date(AT.getTime() + 1)]],
  day: [DATEONLY, ['2024-02-29', new Date(2024, 1, 29, 12)], ['2024-03-01']],
  document: [DOCUMENT, ...documents],
  word: [DOCUMENT, ['text'], ['Text', ['text']]],
};

const ON_SERVERS: Record<string, Sample> = {
  rounded: [DECIMAL(6, 2), ['1.504', 1.5, '1.496'], ['1.505']],
  code: [CHAR(5), ['ab', 'ab  '], ['AB', ' ab']],
  clock: [TIME, ['10:00', '10:00:00'], ['10:01']],
};

const ON_POSTGRES: Record<string, Sample> = {
  range: [
    RANGE(INTEGER),
    [
      [1, 5],
      [bound(0, false), bound(4, true)],
      ['1', '5'],
    ],
    [[1, 6], [1, null], []],
  ],
  amounts: [
    RANGE(DECIMAL),
    [
      [1.5, 20],
      ['1.50', '20.0'],
    ],
    [
      [1.5, 2],
      [1.5, bound(20, true)],
    ],
  ],
  days: [
    RANGE(DATEONLY),
    [
      ['2024-01-01', '2024-01-03'],
      ['2024-01-01', bound('2024-01-02', true)],
    ],
    [['2024-01-01', null]],
  ],
  during: [
    RANGE(DATE),
    [
      [AT, Infinity],
      [AT.toJSON(), Infinity],
    ],
    [[AT, null]],
  ],
  ids: [
    ARRAY(BIGINT),
    [
      [1, 2],
      ['1', '2'],
    ],
    [[2, 1], [1, 2, 2], []],
  ],
  prices: [ARRAY(DECIMAL(8, 2)), [[1.5], ['1.501']], [[1.51]]],
  numbers: [
    ARRAY(DECIMAL),
    [
      [1.5, 10],
      ['1.500', '10.0'],
    ],
    [[1.5, 1]],
  ],
  versions: [ARRAY(STRING), [['1.5']], [['1.50']]],
  times: [ARRAY(DATE), [[AT], [AT.toJSON()]], [[new Date(0)]]],
  tokens: [ARRAY(UUID), [[TOKEN.toUpperCase()], [TOKEN]], [[]]],
  states: [ARRAY(ENUM('open', 'shut')), [['open']], [['shut']]],
  documents: [ARRAY(DOCUMENT), [[{ at: AT, b: 1 }], [{ b: 1, at: AT }]], [[{ at: AT }]]],
  binary: [JSONB, ...documents],
  endless: [DATE, [Infinity, 'infinity'], [-Infinity, AT]],
  address: [DataTypes.INET, ['::0001', '::1/128'], ['::2']],
  card: [DataTypes.MACADDR, ['08-00-2B-01-02-03', '08:00:2b:01:02:03'], ['08:00:2b:01:02:04']],
  words: [DataTypes.TSVECTOR, ['b a', 'a b', fn('strip', fn('to_tsvector', 'simple', 'A B'))], ['a']],
  // PostgreSQL's own = takes boxes of one area for equal, and has none for a point.
  box: ['box', ['(0,0),(1,4)', '(1,4),(0,0)'], ['(0,0),(2,2)']],
  place: ['point', ['(1,2)', '1.0, 2'], ['(2,1)']],
};

const ON_MYSQL: Record<string, Sample> = {
  place: [GEOMETRY('POINT'), [point(1), point('1'), fn('ST_GeomFromText', 'POINT(1 2)')], [point(1.5)]],
};

const samplesOf = (database): Record<string, Sample> => ({
  ...EVERYWHERE,
  ...(database !== sqlite && ON_SERVERS),
  ...(database.dialect === 'postgres' && ON_POSTGRES),
  ...(mysqlFamily.includes(database) && ON_MYSQL),
});

const WRITES = {
  save: async (Row, values, as) => (await Row.findByPk(1, { attributes: ['id'], ...as })).update(values, as),
  update: (Row, values, as) => Row.update(values, { where: {}, ...as }),
  upsert: (Row, values, as) => Row.upsert({ id: 1, ...values }, as),
  updateOnDuplicate: (Row, values, as) =>
    Row.bulkCreate([{ id: 1, ...values }], { updateOnDuplicate: Object.keys(values), ...as }),
};

/** The attributes for which a write is refused. */
const refusedIn = (write: Promise<unknown>) =>
  write.then(
    () => [],
    (error) => error.errors?.map(({ path, validatorKey }) => validatorKey === 'noUpdateAttribute' && path) ?? error,
  );

describe.each(databases)('write-once attributes of each type on $name', (database) => {
  const policyOn = usePolicyOn(database);
  const samples = Object.entries(samplesOf(database));
  const valuesAt = (pick: (sample: Sample) => unknown) =>
    Object.fromEntries(
      samples.map(([name, sample]) => [name, pick(sample)]).filter(([, value]) => value !== undefined),
    );

  it.each(Object.keys(WRITES))(
    'take their value in any spelling, and no other, by %s',
    async (method) => {
      const { sequelize, may, me } = policyOn();
      const Row = sequelize.define('Row', { note: STRING, ...valuesAt(([type]) => ({ type, noUpdate: true })) });
      await sequelize.sync();
      may('*').where({ id: 1 }).on(Row);
      await Row.create(
        valuesAt(([, [first]]) => first),
        root,
      );
      const stored = () => Row.findOne({ attributes: { exclude: ['note'] }, raw: true, ...root });
      const created = await stored();

      for (const [index, as] of [0, 1, 2, 3].flatMap((index) => [root, me].map((as) => [index, as] as const))) {
        const isExpression = (value) => as === me && (value?.fn ?? value?.val);
        const same = valuesAt(([, values]) => (isExpression(values[index]) ? undefined : values[index]));
        const note = `${index} ${as === me}`;
        expect(await refusedIn(WRITES[method](Row, { ...same, note }, as))).toEqual([]);
        expect(await Row.count({ where: { note }, ...root })).toBe(1);
      }
      for (const [name, [, , others]] of samples) {
        for (const value of others)
          expect(await refusedIn(WRITES[method](Row, { [name]: value }, root)), name).toEqual([name]);
      }
      // A decimal of no fixed scale takes on the zeros that it was last written with.
      const { amounts, numbers, ...others } = created;
      expect(await stored()).toMatchObject(others);
    },
    60_000,
  );
});

describe.each(servers)('a write-once time with microseconds on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it.each(Object.keys(WRITES))('keeps them when %s repeats it as it was read', async (method) => {
    const { sequelize, quote } = policyOn();
    const Row = sequelize.define('Row', { at: { type: DATE(6), readOnly: true }, note: STRING });
    await sequelize.sync();
    const exactly = "'2024-01-01 00:00:00.000700'";
    await Row.create({ at: literal(exactly) }, root);
    await WRITES[method](Row, { at: (await Row.findOne(root)).at, note: 'new' }, root);
    expect(await Row.findAll({ where: literal(`${quote('at')} = ${exactly}`), ...root })).toMatchObject([
      { note: 'new' },
    ]);
  });
});

describe.each(databases)('a change that only the database can tell on $name', (database) => {
  const policyOn = usePolicyOn(database);

  async function files(options = {}) {
    const setup = policyOn();
    const { sequelize, may } = setup;
    const entries = [];
    trackHistory(sequelize, { log: (some) => entries.push(...some) });
    const columns = { path: { type: STRING, unique: true, noUpdate: true }, bytes: { type: BLOB, noUpdate: true } };
    const File = sequelize.define('File', { ...columns, note: STRING, secret: STRING }, { history: true, ...options });
    await sequelize.sync();
    await File.create({ path: 'a', bytes: 'abc', secret: 'hush' }, root);
    may('*').on(File, ['*', '!secret']);
    entries.length = 0;
    return { ...setup, File, entries };
  }

  it('is undone alone, is not recorded, and shows nothing of the row', async () => {
    const { sequelize, File, entries, me } = await files();
    await sequelize.transaction(async (transaction) => {
      await File.upsert({ path: 'a', bytes: 'abc', note: 'kept' }, { transaction, ...me });
      for (const as of [me, root]) {
        const write = File.upsert({ path: 'a', bytes: 'xyz', note: 'undone' }, { transaction, ...as });
        const { errors } = await write.catch((error) => error);
        expect([errors[0].path, errors[0].instance?.dataValues.secret]).toEqual(['bytes', undefined]);
      }
    });
    expect(await File.findAll(root)).toMatchObject([{ bytes: Buffer.from('abc'), note: 'kept' }]);
    expect(entries.map(({ data }) => data.after)).toEqual([{ note: 'kept' }]);
  });

  it('leaves an upsert its conflict key, where that is the repeated value', async () => {
    const { File } = await files();
    await File.upsert({ path: 'a', note: 'new' }, root);
    await File.upsert({ path: 'a' }, root);
    expect(await File.findAll(root)).toMatchObject([{ path: 'a', note: 'new' }]);
  });

  it('is looked for in as many statements for 40 rows as for 4', async () => {
    const { File, sql } = await files({ history: false });
    const counts = [];
    for (const length of [4, 40]) {
      const rows = Array.from({ length }, (_, index) => ({
        id: length + index,
        path: `${length + index}`,
        bytes: `${index}`,
      }));
      await File.bulkCreate(
        rows.map((row, index) => (index === 0 ? { ...row, bytes: null } : row)),
        root,
      );
      const write = (records) => refusedIn(File.bulkCreate(records, { updateOnDuplicate: ['bytes'], ...root }));
      expect(await write(rows.with(-1, { ...rows.at(-1), bytes: 'other' }))).toEqual(['bytes']);
      sql.length = 0;
      expect(await write(rows)).toEqual([]);
      counts.push(sql.length);
    }
    expect(counts[1]).toBe(counts[0]);
  });

  it.runIf(mysqlFamily.includes(database))('is not tried in a table that cannot roll back', async () => {
    const { File } = await files({ engine: 'MyISAM', history: false, charset: 'latin1' });
    await expect(File.upsert({ id: 1, bytes: 'xyz' }, root)).rejects.toMatchObject(UNSUPPORTED);
    await File.upsert({ id: 1, bytes: Buffer.from('abc'), note: 'new' }, root);
    expect(await File.findAll(root)).toMatchObject([{ bytes: Buffer.from('abc'), note: 'new' }]);
  });
});
