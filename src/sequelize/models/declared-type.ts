import { DataTypes } from 'sequelize';
import type { DataType } from '../internals/index.js';
import { argumentsOfType } from '../internals/private-members.js';

/** A column's type as its model declares it, whether by one of Sequelize's types or as SQL text. */
export interface Declared {
  /** The key of the Sequelize type that it amounts to, or `TIMESTAMP` for the SQL type of that name. */
  readonly key: string;
  /** The numbers in brackets. */
  readonly size?: number | undefined;
  readonly scale?: number | undefined;
  /** The `tiny`, `medium` or `long` of a TEXT, or which of `json`, `jsonb` and `hstore` a text names. */
  readonly variant?: string | undefined;
  readonly unsigned?: boolean;
  readonly zerofill?: boolean;
  readonly binary?: boolean;
  readonly charset?: string | undefined;
  readonly collation?: string | undefined;
  readonly values?: readonly string[] | undefined;
  /** Sequelize has no type to write its values by, and leaves that to the driver. */
  readonly isText?: boolean;
  /** The database or a subclass of the type may put another value in place of the given one. */
  readonly rewrites?: boolean;
  /** The text gives an expression that the column is computed by. */
  readonly generated?: boolean;
  readonly notNull?: boolean;
  readonly autoIncrement?: boolean;
  /** For an array, the type of its items. */
  readonly element?: Declared | undefined;
}

/** The names that SQL text may use, under the key that they amount to. Any other name is not compared. */
const SPELLINGS: Record<string, readonly string[]> = {
  TINYINT: ['TINYINT'],
  SMALLINT: ['SMALLINT', 'INT2', 'SMALLSERIAL'],
  MEDIUMINT: ['MEDIUMINT'],
  INTEGER: ['INTEGER', 'INT', 'INT4', 'SERIAL'],
  BIGINT: ['BIGINT', 'INT8', 'BIGSERIAL'],
  DECIMAL: ['DECIMAL', 'NUMERIC'],
  FLOAT: ['FLOAT'],
  REAL: ['REAL', 'FLOAT4'],
  'DOUBLE PRECISION': ['DOUBLE PRECISION', 'DOUBLE', 'FLOAT8'],
  STRING: ['VARCHAR', 'CHARACTER VARYING', 'CHAR VARYING'],
  CHAR: ['CHAR', 'CHARACTER'],
  TEXT: ['TEXT', 'TINYTEXT', 'MEDIUMTEXT', 'LONGTEXT'],
  CITEXT: ['CITEXT'],
  UUID: ['UUID'],
  BOOLEAN: ['BOOLEAN', 'BOOL'],
  DATE: ['DATETIME', 'TIMESTAMPTZ'],
  TIMESTAMP: ['TIMESTAMP'],
  DATEONLY: ['DATE', 'DATEONLY'],
  JSON: ['JSON', 'JSONB', 'HSTORE'],
  VIRTUAL: ['VIRTUAL'],
  // No type of any database. SQLite takes the name, and stores text that looks like a number as that number.
  NUMBERS_OR_TEXT: ['STRING'],
};

const KEYS = new Map(Object.entries(SPELLINGS).flatMap(([key, names]) => names.map((name) => [name, key] as const)));

const NAME = /^(DOUBLE PRECISION|CHAR(?:ACTER)? VARYING|\w+) ?(?:\( ?(\d+) ?(?:, ?(\d+) ?)?\))?(.*)$/;
const MODIFIER = /\b(?:(?:UN)?SIGNED|ZEROFILL|BINARY|WITH(?:OUT)? TIME ZONE|ASCII|UNICODE|COMPRESSED)\b(?:\(\d+\))?/g;
const CHARSET = /\b(?:CHARACTER SET|CHARSET) (\S+)/;
const COLLATION = /\bCOLLATE (\S+)/;
/** Where the type ends and the column's constraints begin. */
const CONSTRAINT =
  /\b(?:NOT|NULL|DEFAULT|CHECK|UNIQUE|PRIMARY|REFERENCES|CONSTRAINT|COMMENT|GENERATED|AS|ON|AUTO_?INCREMENT|(?:IN)?VISIBLE|KEY)\b/;

function fromText(text: string): Declared {
  const tidy = text.trim().toUpperCase().replace(/\s+/g, ' ');
  const [, name = '', size, scale, rest = ''] = NAME.exec(tidy) ?? [];
  const modifiers = rest.split(CONSTRAINT, 1)[0]!;
  const unknown = modifiers.replace(CHARSET, '').replace(COLLATION, '').replace(MODIFIER, '').trim();
  const key = KEYS.get(name);
  // What is left over may make it another type, as `[]` and `ARRAY` do.
  if (key !== undefined && /^(?:(?:\[\d*\] ?)+|ARRAY)$/.test(unknown) && !rest.includes('COLLATE'))
    return { key: '', isText: true, element: fromText(size === undefined ? name : `${name}(${size}, ${scale ?? 0})`) };
  if (key === undefined || unknown !== '') return { key: '', isText: true };
  const nameAfter = (keyword: RegExp): string | undefined =>
    keyword.exec(rest)?.[1]!.replace(/['"`]/g, '').toLowerCase();
  const implied = key === 'CHAR' ? 1 : undefined;
  return {
    key: key === 'TIMESTAMP' && modifiers.includes('WITH TIME ZONE') ? 'DATE' : key,
    size: size === undefined ? implied : Number(size),
    scale: scale === undefined ? undefined : Number(scale),
    variant: (key === 'JSON' ? name : /^(TINY|MEDIUM|LONG)TEXT$/.exec(name)?.[1])?.toLowerCase(),
    unsigned: name === 'SERIAL' || /UNSIGNED|ZEROFILL/.test(modifiers),
    zerofill: modifiers.includes('ZEROFILL'),
    charset: nameAfter(CHARSET),
    collation: nameAfter(COLLATION),
    isText: true,
    generated: /\bAS ?\(/.test(rest.replace(/'[^']*'/g, '')),
    rewrites: rest.includes('ON CONFLICT'),
    notNull: /\b(?:NOT NULL|PRIMARY KEY)\b/.test(rest),
    autoIncrement: name.endsWith('SERIAL') || /\b(?:AUTO_?INCREMENT|IDENTITY)\b/.test(rest),
  };
}

type Classes = Partial<Record<string, { readonly prototype: unknown }>>;

function isSequelizes(type: DataType, dialect: string): boolean {
  const families = [DataTypes, (DataTypes as unknown as Record<string, unknown>)[dialect]] as (Classes | undefined)[];
  return families.some((classes) => classes?.[type.key ?? '']?.prototype === Object.getPrototypeOf(type));
}

/** Sequelize leaves a size of 0 out of the SQL, and writes one that is given as text. */
const sizeOf = (given: unknown): number | undefined => Number(given) || undefined;

export function readDeclared(type: DataType | string, dialect: string): Declared {
  if (typeof type === 'string') return fromText(type);
  const key = type.key ?? '';
  const { length, precision, scale, decimals, unsigned, zerofill, binary } = argumentsOfType(type);
  return {
    key: Object.hasOwn(DataTypes, key) ? key : '',
    size: sizeOf(precision ?? length),
    scale: key === 'DECIMAL' ? sizeOf(scale) : decimals,
    variant: typeof length === 'string' ? length.toLowerCase() : undefined,
    unsigned: unsigned || zerofill,
    zerofill,
    binary,
    values: type.values,
    rewrites: !isSequelizes(type, dialect),
    element: key === 'ARRAY' && type.type ? readDeclared(type.type, dialect) : undefined,
  };
}
