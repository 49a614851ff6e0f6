import { ANY_COLLATION, CITEXT, EXACT, padded } from '../../core/conditions/collation.js';
import type { Clock, Collation, ColumnType } from '../../core/conditions/schema.js';
import { cutInstant, isComparable } from '../../core/conditions/values.js';
import { extended, type Dictionary } from '../../core/support.js';
import { DIALECTS, isMariadb, type Dialect } from '../../sql/dialects.js';
import { isOffset, isSteady, mysql2Clock, PROCESS_CLOCK, sequelizeClock } from './clocks.js';
import { MYSQL_DEFAULT, mysqlCollation, sqliteCollation } from './collations.js';
import { readDeclared, type Declared } from './declared-type.js';
import type { Attribute, Database, DataType, ModelClass } from '../internals/index.js';

/** What decides, beside its type, how a column stores its values and how they are read. */
interface Setting {
  /** Empty for a database that is not supported, whose models may still have attribute rules. */
  readonly dialect: Partial<Dialect>;
  readonly timezone: string;
  readonly driver: Dictionary;
  /** Whether the server rounds the digits of a second that a column has no room for. */
  readonly rounds: () => boolean;
}

type Described = Omit<ColumnType, 'label'>;
type Describe = (declared: Declared, setting: Setting) => Described;

const always = (): boolean => true;

const integer =
  (width: number): Describe =>
  ({ unsigned, autoIncrement }, { dialect }) => {
    const bits = BigInt(dialect.hasOneIntegerSize ? 64 : width);
    const isUnsigned = unsigned && !dialect.ignoresUnsigned && !dialect.hasOneIntegerSize;
    const least = isUnsigned ? 0n : -(2n ** (bits - 1n));
    const limit = least + 2n ** bits;
    // MySQL takes 0 as a request for the next number.
    const replaced = autoIncrement && dialect.coercesInserts ? 0 : undefined;
    return {
      kind: 'integer',
      storesExactly: (value: number | bigint) => value >= least && value < limit && value !== replaced,
    };
  };

/** A double holds any number of this many digits. */
const DOUBLE_DIGITS = 15;

const isShort = (text: string): boolean => !text.includes('e') && text.replace(/\D/g, '').length <= DOUBLE_DIGITS;

/** Whether the application has told the driver to return decimals as numbers, or may have. */
const roundsDecimals = ({ dialect, driver }: Setting): boolean =>
  Boolean(dialect.givesDecimalsAsNumbers ? (driver.decimalAsNumber ?? driver.typeCast) : driver.decimalNumbers);

const decimal: Describe = ({ size, scale = 0, unsigned }, setting) => {
  if (setting.dialect.storesByAffinity) return { kind: 'decimal', quirk: 'double', storesExactly: isShort };
  if (size === undefined && !setting.dialect.hasNarrowTypes) return { kind: 'decimal', storesExactly: always };
  const digits = size ?? 10;
  const storesExactly = (value: string): boolean => {
    const [integral = '', fraction = ''] = value.replace(/^-?0?/, '').split('.');
    const fits = integral.length <= digits - scale && fraction.length <= scale;
    return fits && !(unsigned && value.startsWith('-'));
  };
  const rounded = digits > DOUBLE_DIGITS && roundsDecimals(setting);
  return { kind: 'decimal', precision: scale, storesExactly, ...(rounded && { quirk: 'rounded' }) };
};

const float: Describe = ({ key, size, scale, unsigned }, { dialect }) => {
  // SQLite's reading of a long number may be off in the last bit, and Sequelize stores infinities there as text.
  if (dialect.storesByAffinity)
    return { kind: 'float', quirk: 'inexact', storesExactly: (value: number) => isShort(String(value)) };
  // On MySQL a REAL is single under REAL_AS_FLOAT.
  const single = key === 'REAL' || (key === 'FLOAT' && (dialect.hasNarrowTypes || (size ?? 53) <= 24));
  if (single || (dialect.hasNarrowTypes && scale !== undefined)) return { kind: 'float', quirk: 'inexact' };
  return { kind: 'float', storesExactly: (value: number) => !unsigned || value >= 0 };
};

/** What every character set of MySQL holds. The table's own is not known. */
const ASCII = /^[\t\n\r -~]*$/;

/** The characters that a TEXT of MySQL has room for, at four bytes each. */
const TEXT_ROOM: Partial<Record<string, number>> = { tiny: 63, medium: 4_194_303, long: 1_073_741_823 };

function collationOf({ key, binary, collation }: Declared, { dialect }: Setting): Collation {
  if (dialect.storesByAffinity) return sqliteCollation(key === 'CITEXT' ? 'nocase' : collation);
  if (dialect.hasCharsets && binary) return padded(EXACT);
  if (dialect.hasCharsets) return collation === undefined ? MYSQL_DEFAULT : mysqlCollation(collation);
  if (key === 'CITEXT') return CITEXT;
  // Only a collation that the application has created may be nondeterministic.
  const isBuiltIn = /^(?:default|c|posix|ucs_basic|[a-z]{2}_[a-z]{2}\b.*|.*-x-icu)$/.test(collation ?? 'default');
  const named = isBuiltIn ? EXACT : ANY_COLLATION;
  return key === 'CHAR' ? padded(named) : named;
}

const text: Describe = (declared, setting) => {
  const { key, size, variant = '', binary, charset, collation } = declared;
  const { hasCharsets, hasNarrowTypes, storesByAffinity } = setting.dialect;
  if (storesByAffinity) {
    const caseless = key === 'CITEXT' || collation !== undefined;
    return {
      kind: 'text',
      storesExactly: always,
      ...(caseless && { quirk: 'caseless' }),
      collation: collationOf(declared, setting),
    };
  }
  const encoding = charset ?? collation?.split('_')[0];
  if (hasCharsets ? encoding === 'binary' : binary) return { kind: 'text', refusal: 'it holds bytes, not text' };
  const room = size ?? (hasNarrowTypes ? (TEXT_ROOM[variant] ?? 16_383) : Infinity);
  const isPadded = key === 'CHAR';
  return {
    kind: 'text',
    storesExactly: (value: string) =>
      value.length <= room && !(isPadded && value.endsWith(' ')) && (!hasCharsets || ASCII.test(value)),
    ...(size !== undefined && { precision: size }),
    ...(isPadded && { quirk: 'padded' }),
    ...(key === 'CITEXT' && { quirk: 'caseless' }),
    collation: collationOf(declared, setting),
    ...(hasCharsets && encoding !== undefined && encoding !== 'utf8mb4' && { narrow: encoding }),
  };
};

const enumeration: Describe = ({ values = [], charset, collation }, { dialect: { hasCharsets } }) => {
  // MySQL trims the members, and stores the first one that its collation takes for the given value.
  const folded = (value: unknown): string =>
    String(value).normalize('NFD').replace(/\p{M}/gu, '').trimEnd().toLowerCase();
  const members = values.map(folded);
  const isUnambiguous = (value: string, index: number): boolean =>
    ASCII.test(value) && !value.endsWith(' ') && members.indexOf(members[index]!) === index;
  const storedAsGiven = new Set(
    values.filter((value, index) => typeof value === 'string' && (!hasCharsets || isUnambiguous(value, index))),
  );
  const encoding = charset ?? collation?.split('_')[0] ?? 'utf8mb4';
  return {
    kind: 'enum',
    values,
    storesExactly: (value: string) => storedAsGiven.has(value),
    ...(hasCharsets && encoding !== 'utf8mb4' && { narrow: encoding }),
  };
};

const uuid: Describe = ({ isText }, { dialect }) => {
  if (dialect.hasUuidType) return { kind: 'uuid', storesExactly: always };
  // MariaDB's own UUID type does not take every UUID.
  return { kind: 'uuid', quirk: 'textual', ...((!isText || dialect.storesByAffinity) && { storesExactly: always }) };
};

/** Until then some zones were off UTC by a fraction of a minute, which Sequelize cannot write. */
const WHOLE_OFFSETS_SINCE = Date.UTC(1973, 0, 1);

function clockOf({ key }: Declared, { dialect, timezone, driver }: Setting): Clock | undefined {
  if (key === 'DATE') return dialect.storesWallTimes ? sequelizeClock(timezone) : undefined;
  return dialect.driverHasTimezone ? mysql2Clock((driver.timezone as string | undefined) ?? timezone) : PROCESS_CLOCK;
}

/** Sequelize's own types take an infinite number, and a type that is given as text takes PostgreSQL's word. */
const infinityOf = ({ isText }: Declared, { dialect }: Setting): Partial<Described> =>
  dialect.hasInfiniteTimes ? { infinity: isText ? 'text' : 'number' } : {};

const day: Describe = (declared, setting) => ({ kind: 'day', storesExactly: always, ...infinityOf(declared, setting) });

const instant: Describe = (declared, setting) => {
  const { size, isText } = declared;
  if (setting.dialect.storesByAffinity)
    return isText ? { kind: 'instant', quirk: 'epoch' } : { kind: 'instant', storesExactly: always };
  const clock = clockOf(declared, setting);
  // On PostgreSQL, Sequelize leaves the size of its own type out.
  const precision = setting.dialect.hasNarrowTypes ? (size ?? 0) : ((isText ? size : undefined) ?? 6);
  // For a DATE without a size, Sequelize has cut the digits off before MySQL could round them.
  const isSentInFull = isText === true || size !== undefined;
  const described: Described = {
    kind: 'instant',
    precision,
    ...(isSentInFull && { rounds: setting.rounds }),
    ...(clock && { clock }),
    ...infinityOf(declared, setting),
  };
  // Without a type to go by, Sequelize and the drivers write in different zones, depending on the method.
  if (isText) return described;
  const fixed = isOffset(setting.timezone);
  const isUnambiguous = (time: number): boolean => time >= WHOLE_OFFSETS_SINCE && (!clock || isSteady(clock, time));
  return {
    ...described,
    storesExactly: (time: number) => cutInstant(time, precision) === time && (fixed || isUnambiguous(time)),
  };
};

/** In the text of JSON: a bare string, a NUL, half a surrogate pair, an emoji, and a long number. */
const FRAGILE_JSON = /^"|\\u(?:0000|d)|[\u{10000}-\u{10ffff}]|[\d.]{16}|\de[+-]/u;

const json: Describe = ({ key, variant = key.toLowerCase(), isText = false }, { dialect }) => {
  if (variant === 'hstore') return { kind: 'json' };
  const isBinary = variant === 'jsonb';
  return {
    kind: 'json',
    json: {
      isBinary,
      isReadAsText: isBinary && dialect.givesJsonbAsText === true,
      isWrittenAsText: isText,
      ignoresPadding: dialect.hasCharsets === true,
    },
    ...(!isText && { storesExactly: (text: string) => !FRAGILE_JSON.test(text) }),
  };
};

/** The type of an array's items, where PostgreSQL's own `&&` compares them as a rule does. */
function elementOf({ element }: Declared, setting: Setting): ColumnType | undefined {
  if (!element || !setting.dialect.hasArrayType) return undefined;
  if (element.element) return elementOf(element, setting);
  const type = describe(element.key, element, setting);
  const isExact = isComparable(type) && type.kind !== 'instant' && !type.quirk && type.refusal === undefined;
  return isExact ? { ...type, label: `an array of ${type.label}` } : undefined;
}

/** The types that a rule can compare, and those that hold JSON or nothing at all. Every other type is opaque. */
const TYPES: Partial<Record<string, Describe>> = {
  TINYINT: integer(8),
  SMALLINT: integer(16),
  MEDIUMINT: integer(24),
  INTEGER: integer(32),
  BIGINT: integer(64),
  DECIMAL: decimal,
  FLOAT: float,
  REAL: float,
  'DOUBLE PRECISION': float,
  STRING: text,
  CHAR: text,
  TEXT: text,
  CITEXT: text,
  NUMBERS_OR_TEXT: () => ({ kind: 'text', refusal: 'SQLite turns text into numbers in it. Use DataTypes.STRING' }),
  ENUM: enumeration,
  UUID: uuid,
  BOOLEAN: () => ({ kind: 'boolean', storesExactly: always }),
  DATE: instant,
  TIMESTAMP: instant,
  DATEONLY: day,
  JSON: json,
  JSONB: json,
  HSTORE: () => ({ kind: 'json' }),
  VIRTUAL: () => ({ kind: 'virtual' }),
};

const never = (): boolean => false;

function describe(type: DataType | string, declared: Declared, setting: Setting): ColumnType {
  const label = typeof type === 'string' ? type : (type.key ?? 'a custom type');
  const element = elementOf(declared, setting);
  const described = TYPES[declared.key]?.(declared, setting) ?? {
    kind: 'opaque',
    ...(element && { element, storesExactly: always }),
  };
  if (declared.rewrites || declared.generated) return extended(described, { label, storesExactly: never });
  // MySQL puts the present time in place of a NULL in a TIMESTAMP, and the text of an unknown type may say NOT NULL.
  const fillsNull = (setting.dialect.fillsNullTimestamps && declared.key === 'TIMESTAMP') || declared.key === '';
  return extended(described, { label, storesNull: !declared.notNull && !declared.autoIncrement && !fillsNull });
}

function settingOf(name: string, database?: Database): Setting {
  const dialect: Partial<Dialect> = DIALECTS[name] ?? {};
  const { timezone = '+00:00', dialectOptions: driver = {} } = database?.options ?? {};
  // MySQL's driver may have a MariaDB behind it, which Sequelize learns when it first connects.
  const isCuttingServer = (): boolean =>
    dialect.hasNarrowTypes === true && database !== undefined && isMariadb(database);
  return { dialect, timezone, driver, rounds: () => dialect.roundsInstants === true && !isCuttingServer() };
}

/** How a dialect stores a type, as far as that is known without a column. */
export const columnType = (type: DataType | string, dialect: string): ColumnType =>
  describe(type, readDeclared(type, dialect), settingOf(dialect));

/** How a model's attribute is stored, as far as comparing its values goes. */
export function attributeType(attribute: Attribute, { sequelize, options }: ModelClass): ColumnType {
  const setting = settingOf(sequelize.getDialect(), sequelize);
  const own = readDeclared(attribute.type, sequelize.getDialect());
  const inherits = setting.dialect.hasCharsets && own.charset === undefined && own.collation === undefined;
  const declared: Declared = {
    ...own,
    ...(inherits && { charset: options.charset?.toLowerCase(), collation: options.collate?.toLowerCase() }),
    ...((attribute.allowNull === false || attribute.primaryKey) && { notNull: true }),
    ...(attribute.autoIncrement && { autoIncrement: true }),
    ...(attribute.generated === true && { generated: true }),
  };
  return describe(attribute.type, declared, setting);
}
