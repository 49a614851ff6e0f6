import { DataTypes } from 'sequelize';
import type { ColumnType } from '../../core/conditions/schema.js';
import { convertStored } from '../../core/conditions/values.js';
import { dialectOf } from '../../sql/dialects.js';
import type { Database } from '../internals/index.js';
import { setTypeParser } from '../internals/private-members.js';

/** A column of a result, as the `mariadb` driver hands it to a parser. */
interface Field {
  /** How many characters a value may have, with its sign and its point. */
  readonly columnLength: number;
  /** The column's name in its table, which is empty for a computed column. */
  orgName(): string;
  string(): string | null;
}

const DECIMAL: ColumnType = { kind: 'decimal', label: 'DECIMAL' };

/** The options of the Sequelize instances that asked for it, since all instances share the parser. */
const exact = new WeakSet<object>();

function parse(field: Field, options: object, next: () => unknown): unknown {
  if (field.columnLength <= 15 || !exact.has(options) || field.orgName() === '') return next();
  const text = field.string();
  if (text === null) return null;
  const number = Number(text);
  const isSafe = Math.abs(number) <= Number.MAX_SAFE_INTEGER;
  return isSafe && convertStored(number, DECIMAL) === convertStored(text, DECIMAL) ? number : text;
}

/**
 * The `mariadb` driver returns a DECIMAL as a number, so 100.000000000000000001 would pass for 100 in memory and not in
 * SQL. After this, a stored value that no number can hold comes as text, as the driver's large integers do already.
 */
export function keepDecimalDigits(database: Database): void {
  if (!dialectOf(database)?.givesDecimalsAsNumbers) return;
  const { bigNumberStrings, decimalAsNumber, supportBigNumbers = true } = database.options.dialectOptions ?? {};
  const hasOwnParser = 'parse' in (DataTypes as unknown as { mariadb: { DECIMAL: object } }).mariadb.DECIMAL;
  if (bigNumberStrings || decimalAsNumber || !supportBigNumbers || hasOwnParser) return;
  exact.add(database.options);
  setTypeParser(database, { mariadb: ['NEWDECIMAL'] }, parse);
}
