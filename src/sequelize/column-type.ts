import type { ColumnType } from '../conditions/schema.js';
import type { DataType } from './internals.js';

/** Types given as SQL text, such as `'VARCHAR(40)'`, by the name of the Sequelize type that they amount to. */
const SPELLINGS: Record<string, string> = {
  INT: 'INTEGER',
  SERIAL: 'INTEGER',
  BIGSERIAL: 'BIGINT',
  VARCHAR: 'STRING',
  'CHARACTER VARYING': 'STRING',
  NUMERIC: 'DECIMAL',
  DOUBLE: 'DOUBLE PRECISION',
  DATE: 'DATEONLY',
  DATETIME: 'DATE',
  TIMESTAMP: 'DATE',
  TIMESTAMPTZ: 'DATE',
  'TIMESTAMP WITH TIME ZONE': 'DATE',
};

function parseSqlType(text: string): DataType {
  const [, name = '', size, scale] =
    /^([A-Z ]+?) *(?:\((\d+)(?:, *(\d+))?\))?(?: .*)??$/.exec(text.toUpperCase()) ?? [];
  const full =
    SPELLINGS[text.toUpperCase()] ?? (text.toUpperCase() === 'DOUBLE PRECISION' ? 'DOUBLE PRECISION' : undefined);
  const numbers =
    size === undefined ? {} : { _length: Number(size), _precision: Number(size), _scale: Number(scale ?? 0) };
  return { key: full ?? SPELLINGS[name] ?? name, ...numbers };
}

/** How a dialect stores a Sequelize type, as far as comparing its values goes. */
export function columnType(declared: DataType | string, dialect: string): ColumnType {
  const type = typeof declared === 'string' ? parseSqlType(declared) : declared;
  const label = typeof declared === 'string' ? declared : (type.key ?? 'a custom type');
  const [postgres, sqlite] = [dialect === 'postgres', dialect === 'sqlite'];
  const length = typeof type._length === 'number' ? type._length : undefined;
  const limit = (precision: number | undefined): { precision?: number } =>
    sqlite || precision === undefined ? {} : { precision };
  switch (type.key) {
    case 'TINYINT':
    case 'SMALLINT':
    case 'MEDIUMINT':
    case 'INTEGER':
    case 'BIGINT':
      return { kind: 'integer', label };
    case 'DECIMAL':
      if (sqlite) return { kind: 'decimal', label, quirk: 'double' };
      return { kind: 'decimal', label, ...limit(type._scale ?? (postgres && !type._precision ? undefined : 0)) };
    case 'FLOAT':
    case 'REAL':
    case 'DOUBLE PRECISION': {
      const short = type.key === 'FLOAT' && (!postgres || (length ?? 53) <= 24);
      const single = !sqlite && (short || (postgres && type.key === 'REAL'));
      return { kind: 'float', label, ...limit(type._decimals), ...(single && { quirk: 'single' }) };
    }
    case 'STRING':
    case 'TEXT':
      return { kind: 'text', label, ...limit(length) };
    case 'CHAR':
      return { kind: 'text', label, ...limit(length), ...(!sqlite && { quirk: 'padded' }) };
    case 'CITEXT':
      return { kind: 'text', label, quirk: 'caseless' };
    case 'ENUM':
      return { kind: 'enum', label, values: type.values ?? [] };
    case 'UUID':
      return { kind: 'uuid', label, ...(!postgres && { quirk: 'textual' }) };
    case 'BOOLEAN':
      return { kind: 'boolean', label };
    case 'DATE':
      return { kind: 'instant', label, ...limit(length ?? (postgres ? undefined : 0)) };
    case 'DATEONLY':
      return { kind: 'day', label };
    case 'JSON':
    case 'JSONB':
    case 'HSTORE':
      return { kind: 'json', label };
    case 'VIRTUAL':
      return { kind: 'virtual', label };
    default:
      return { kind: 'opaque', label };
  }
}
