/** A time in a filter stands for a span: a day, or the last digit of a second that both it and the column have. */
import { literal, Op } from 'sequelize';
import { storedInstant } from '../../core/conditions/values.js';
import type { Options } from '../../sequelize/internals/index.js';
import { wallsFrom, wallText } from '../../sequelize/models/clocks.js';
import type { ModelColumn } from '../../sequelize/models/model-schema.js';
import { trusted } from '../../sequelize/rewrite/fragments.js';
import { Sql } from '../../sql/sql.js';

/** In microseconds since 1970. The end is the first time that is not in it. */
export interface Span {
  readonly start: bigint;
  readonly end: bigint;
}

const DAY = 86_400_000_000n;
const LAST_WALL = Date.UTC(9999, 11, 31, 23, 59, 59, 999);

/** `time` is what `given` was read as, to the millisecond. */
export function spanOf(given: string, time: Date, { type }: ModelColumn): Span {
  const { precision = 3 } = type;
  const stored = BigInt(storedInstant(time.getTime(), type)) * 1000n;
  if (!given.includes(':')) return { start: stored, end: stored + DAY };
  const finer = /\.\d{3}(\d+)/.exec(given)?.[1] ?? '';
  const micros = BigInt(finer.slice(0, Math.max(0, precision - 3)).padEnd(3, '0'));
  // An answer shows milliseconds, and a time that is copied from one must find its row.
  const digits = micros > 0n ? precision : Math.min(precision, 3);
  return { start: stored + micros, end: stored + micros + 10n ** BigInt(6 - digits) };
}

/** That the column is at or after (`Op.gte`), or before (`Op.lt`), a time in microseconds. */
export function compareInstant(operator: symbol, time: bigint, { type, attribute }: ModelColumn): Options {
  const { dialect } = Sql.of(attribute.Model.sequelize);
  const micros = ((time % 1000n) + 1000n) % 1000n;
  const millis = Number((time - micros) / 1000n);
  const wall = type.clock ? wallsFrom(type.clock, Math.min(millis, LAST_WALL)).at(-1)! : millis;
  // SQLite compares text, and its own clock writes no fraction. Without final zeros, a bound sorts before each spelling of it.
  const text = `${wallText(Math.min(wall, LAST_WALL))}${String(micros).padStart(3, '0')}`.replace(/\.?0*$/, '');
  const asSql = (sql: string): unknown => trusted(literal(sql));
  const test = { [operator]: asSql(dialect.instant(text, type)) };
  if (type.quirk !== 'epoch') return test;
  // Such a column also holds numbers of milliseconds, which sort before all text.
  const ofText = { [Op.and]: [{ [Op.gte]: asSql("''") }, test] };
  const ofNumbers = { [Op.and]: [{ [Op.lt]: asSql("''") }, { [operator]: asSql(String(millis)) }] };
  return { [Op.or]: [ofText, ofNumbers] };
}
