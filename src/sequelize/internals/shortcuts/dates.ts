/** Sequelize writes each date through Moment, which takes a tenth of a small write. In UTC, the date itself has the same digits. */
import { DataTypes } from 'sequelize';
import type { DataType, ModelClass } from '../index.js';
import { addShortcut, isUnpatched } from './unpatched.js';

type Stringify = (this: DateType, value: unknown, options: { readonly timezone?: string }) => unknown;

interface DateType extends DataType {
  readonly _stringify: Stringify;
  readonly _applyTimezone: Stringify;
}

/** PostgreSQL's method ends in this type's. */
const BASE = DataTypes.DATE.prototype as unknown as DateType;

const padded = (number: number, length = 2): string => String(number).padStart(length, '0');

function spell(date: Date, type: DateType, dialect: string): string {
  const day = `${date.getUTCFullYear()}-${padded(date.getUTCMonth() + 1)}-${padded(date.getUTCDate())}`;
  const seconds = `${day} ${padded(date.getUTCHours())}:${padded(date.getUTCMinutes())}:${padded(date.getUTCSeconds())}`;
  if (dialect === 'mysql' && !type._length) return seconds;
  const milliseconds = `${seconds}.${padded(date.getUTCMilliseconds(), 3)}`;
  return dialect === 'mysql' || dialect === 'mariadb' ? milliseconds : `${milliseconds} +00:00`;
}

/** A subclass may give other digits, and so may a year that is not of four. */
const isUsualDate = (value: unknown): value is Date =>
  value instanceof Date &&
  Object.getPrototypeOf(value) === Date.prototype &&
  value.getUTCFullYear() >= 1000 &&
  value.getUTCFullYear() <= 9999;

export function spellDatesDirectly({ rawAttributes, sequelize }: ModelClass): void {
  const dialect = sequelize.getDialect();
  const ownType = (DataTypes as unknown as Record<string, { DATE: { prototype: object } }>)[dialect]!.DATE.prototype;
  const spellingDirectly = (original: Stringify): Stringify =>
    function _stringify(value, options) {
      const isUsual =
        isUsualDate(value) &&
        options.timezone === '+00:00' &&
        isUnpatched('_applyTimezone', this._applyTimezone) &&
        isUnpatched('_stringify', BASE._stringify);
      return isUsual ? spell(value, this, dialect) : original.call(this, value, options);
    };
  for (const { type } of Object.values(rawAttributes))
    if (Object.getPrototypeOf(type) === ownType) addShortcut(type as object, '_stringify', spellingDirectly);
}
