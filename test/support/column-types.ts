import { DataTypes, literal } from 'sequelize';

const { BIGINT, BOOLEAN, CHAR, CITEXT, DATE, DATEONLY, DECIMAL, DOUBLE, ENUM, FLOAT, INTEGER } = DataTypes;
const { MEDIUMINT, REAL, SMALLINT, STRING, TEXT, TINYINT, UUID } = DataTypes;

/** A column on which SQL and memory must agree. */
export interface Sample {
  type: unknown;
  /** Columns of one family can be compared with each other. */
  family: string;
  /** What a rule compares it with. */
  operands: unknown[];
  /** What its rows hold. */
  stored: unknown[];
  operators: string[];
}

export const typeName = ({ type }: Sample): string => (typeof type === 'string' ? type : (type as { key: string }).key);

export const ORDERED = ['$gt', '$gte', '$lt', '$lte'];
const TEXTUAL = [...ORDERED, '$startsWith', '$endsWith', '$substring'];

const WORDS = ['alice', 'ALICE', 'álice', 'alice ', ''];
const SIGNS = ['a%', 'a_', '%', 'a $$ b', 'a $ b', '$1', "o'k", 'q"?', 'a\\', 'a!', '[a]*'];
const TEXTS = [...WORDS, ...SIGNS, 'Z', '😀', '\uFB01', '7', '1abc'];
const UUIDS = [
  '0b7e1c5a-aaaa-4bbb-8ccc-000000000001',
  '0B7E1C5A-AAAA-4BBB-8CCC-000000000001',
  'ff7e1c5a-aaaa-4bbb-8ccc-000000000002',
];
const DAYS = ['2024-01-01', '2024-02-29', '1999-12-31'];
const FLOATS = [0.1, 0.3, 1.15, 1.5, 0];

/** When the clocks of each zone were put forward and back in 2024, and a wall time that was skipped. */
const CHANGES = {
  'Europe/Berlin': ['2024-03-31T01:00Z', '2024-10-27T01:00Z', '2024-03-31 02:20:00'],
  'America/New_York': ['2024-03-10T07:00Z', '2024-11-03T06:00Z', '2024-03-10 02:20:00'],
  'Australia/Lord_Howe': ['2024-10-05T15:30Z', '2024-04-06T15:00Z', '2024-10-06 02:20:00'],
};

const PLAIN_DATES = ['2024-01-01T00:00:00.000Z', '2024-01-01T00:00:00.001Z', '2023-12-31T23:59:59.999Z', '1999-06-15'];

function times(zones: string[]) {
  const changes = [...new Set(zones)].map((zone) => CHANGES[zone]).filter(Boolean) as string[][];
  const around = (time: string) => [-20, 0, 10, 25, 70].map((minutes) => new Date(Date.parse(time) + minutes * 60_000));
  const dates = [
    ...PLAIN_DATES.map((text) => new Date(text)),
    ...changes.flatMap((c) => c.slice(0, 2).flatMap(around)),
  ];
  const skipped = changes.map(([, , wall]) => literal(`'${wall}'`));
  return { dates, skipped };
}

const sample = (family: string, operators: string[]) =>
  function column(type: unknown, values: unknown[], more: { stored?: unknown[]; operands?: unknown[] } = {}): Sample {
    const operands = [...values, ...(more.operands ?? [])];
    return { type, family, operators, operands, stored: [...values, ...(more.stored ?? [])] };
  };

const number = sample('number', ORDERED);
const float = sample('float', ORDERED);
const text = sample('text', TEXTUAL);
const day = sample('day', ORDERED);
const [enumeration, uuid, boolean] = ['enum', 'uuid', 'boolean'].map((family) => sample(family, []));

/** Columns of points in time, for Sequelize's `timezone` and the zone of the process. */
export function timeSamples(dialect: string, timezone: string, processZone: string): Record<string, Sample> {
  const { dates, skipped } = times([timezone, processZone]);
  const more = { stored: skipped, operands: [new Date('1000-01-02'), new Date('9999-12-31')] };
  const mysql = dialect === 'mysql' || dialect === 'mariadb';
  // Two columns are compared by their wall times, so a time that the zone skipped is kept out of such comparisons.
  const odd = (name: string, type: unknown, stored: unknown[] = skipped) =>
    sample(name, ORDERED)(type, dates, { ...more, stored });
  const instant = (type: unknown) => odd('instant', type, []);
  const allUtc = timezone === '+00:00' && processZone === 'UTC';
  const wall = (type: string) => (allUtc || dialect === 'sqlite' ? instant(type) : odd(type, type));
  return {
    at: instant(DATE(3)),
    second: instant(DATE),
    micro: odd('micro', DATE(6), [
      ...skipped,
      ...(dialect === 'sqlite' ? [] : [literal("'2024-01-01 00:00:00.0007'")]),
    ]),
    stamp: wall(mysql ? 'TIMESTAMP(3) NULL' : 'TIMESTAMP'),
    day: day(DATEONLY, DAYS),
    spelledDay: day('date', DAYS),
    ...(mysql && { spelledTime: odd('DATETIME', 'DATETIME(3)') }),
    ...(dialect === 'postgres' && {
      zoned: instant('timestamp with time zone'),
      coarse: instant('TIMESTAMP(0) WITH TIME ZONE'),
      short: instant('timestamptz'),
      unzoned: wall('timestamp(3) without time zone'),
      endless: odd('endless', DATE, [Infinity, -Infinity]),
      endlessDay: day(DATEONLY, DAYS, { stored: [Infinity, -Infinity] }),
    }),
  };
}

/** Columns of every other type that a rule may compare. */
export function samples(dialect: string): Record<string, Sample> {
  const [sqlite, postgres] = [dialect === 'sqlite', dialect === 'postgres'];
  const mysql = !sqlite && !postgres;
  // The SQLite driver rounds integers above 2^53, so there the in-memory test can only say that it does not know.
  const big = sqlite
    ? ['9007199254740990', '9007199254740991', '-5', '1']
    : ['9007199254740992', '9007199254740993', '-9223372036854775808', '1'];
  const outside = { operands: [-70_000, '99999999999999999999'] };
  const notFinite = { stored: mysql ? [] : [Infinity, -Infinity] };
  const fine = ['100', '100.000000000000000001', '99.999999999999999999', '0.1', '9007199254740993'];
  return {
    count: number(INTEGER, [-1, 0, 1, 7, '7', 2147483647], outside),
    small: number(SMALLINT, [-32768, 7], outside),
    big: number(BIGINT, big),
    spelledCount: number('int default 0', [0, 7]),
    price: number(DECIMAL(12, 3), ['1.10', 1.1, '1.101', '-0.5', 7, '0', '123456789.123'], { operands: ['1.1004'] }),
    whole: number(DECIMAL, [7, '1.5', -1]),
    spelledPrice: number('NUMERIC(5, 2)', ['1.10', 7]),
    ratio: float(DOUBLE, [0.1, 0.30000000000000004, 0.3, -1e-7, 1e21, 0], notFinite),
    rough: float(FLOAT, FLOATS),
    real: float(REAL, FLOATS, notFinite),
    sized: float(FLOAT(11), FLOATS),
    spelledRatio: float('double precision', FLOATS),
    name: text(STRING, TEXTS, { stored: sqlite ? [literal("'a' || char(0) || 'alice'")] : [] }),
    body: text(TEXT, TEXTS),
    fixed: text(CHAR(8), WORDS),
    spelledName: text('character varying(10)', WORDS),
    state: enumeration(ENUM('open', 'shut'), ['open', 'shut']),
    rank: enumeration(ENUM('2', '1', 'open'), ['2', '1', 'open']),
    token: uuid(UUID, UUIDS),
    spelledToken: uuid(mysql ? UUID : 'uuid', UUIDS),
    flag: boolean(BOOLEAN, [true, false]),
    spelledFlag: boolean('BOOL', [true, false]),
    ...(!sqlite && { fine: number(DECIMAL(36, 18), fine) }),
    ...(!mysql && { caseless: text(CITEXT, WORDS) }),
    ...(sqlite && { collated: text('TEXT COLLATE RTRIM', WORDS) }),
    ...(!postgres && {
      tiny: number(TINYINT, [-128, 127], outside),
      medium: number(MEDIUMINT, [-8388608, 7]),
      binary: text(STRING({ binary: true }), WORDS),
      fixedBinary: text(CHAR({ length: 8, binary: true }), WORDS),
      places: float(FLOAT(7, 2), FLOATS),
      morePlaces: float(DOUBLE(9, 1), FLOATS),
      realPlaces: float(REAL(9, 3), FLOATS),
    }),
    ...(mysql && {
      unsigned: number(BIGINT({ unsigned: true }), [0, 1, '18446744073709551615'], outside),
      zeros: number(BIGINT({ zerofill: true }), [0, 7, '9007199254740993'], outside),
      zeroPrice: number(DECIMAL(20, 2).ZEROFILL, [0, '1.10', 7]),
      zeroRatio: float(FLOAT().ZEROFILL, FLOATS),
      tinyBody: text(TEXT('tiny'), WORDS),
      mediumBody: text(TEXT('medium'), WORDS),
      longBody: text(TEXT('long'), WORDS),
      latin: text('VARCHAR(10) CHARACTER SET latin1', WORDS, { operands: ['😀', '\uFB01'] }),
      threeBytes: text('TEXT COLLATE utf8_unicode_ci', WORDS, { operands: ['😀'] }),
      wide: text('VARCHAR(10) CHARSET utf16', [...WORDS, '😀']),
    }),
  };
}
