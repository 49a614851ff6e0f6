import { literal, Op } from 'sequelize';
import { trusted } from '../../sequelize/rewrite/fragments.js';
import type { Options } from '../../sequelize/internals/index.js';
import type { ModelColumn } from '../../sequelize/models/model-schema.js';
import { Sql } from '../../sql/sql.js';

/** A number is a place in a list. Text of digits is an object's key or such a place, whichever the row has there. */
export type JsonPath = readonly (string | number)[];

const isDigits = (step: string | number): boolean => typeof step === 'string' && /^\d+$/.test(step);

/** The part of a path that field lists can decide on. They pass through lists, and the guard follows only ASCII keys. */
export function followedPath(path: JsonPath): string[] {
  const keys = path.filter((step) => typeof step === 'string');
  const end = keys.findIndex((key) => isDigits(key) || !/^[\w-]+$/.test(key));
  return end === -1 ? keys : keys.slice(0, end);
}

/** PostgreSQL and MariaDB give what is at a path as text. SQLite gives it with its type, and a boolean as a number. */
function withTypedValue(text: string): unknown[] {
  const typed = text === 'true' ? 1 : text === 'false' ? 0 : String(Number(text)) === text ? Number(text) : NaN;
  return Number.isFinite(typed) ? [text, typed] : [text];
}

/** Outside PostgreSQL, Sequelize takes digits for a place in a list, unless they stand between quotes. */
function readingsOf([step, ...rest]: JsonPath): JsonPath[] {
  if (step === undefined) return [[]];
  const isPlace = /^(0|[1-9]\d{0,8})$/.test(String(step));
  const meanings = isDigits(step) ? [`"${step}"`, ...(isPlace ? [Number(step)] : [])] : [step];
  return readingsOf(rest).flatMap((tail) => meanings.map((meaning) => [meaning, ...tail]));
}

/** The condition that the column holds one of the texts at the path. */
export function atJsonPath({ name, attribute }: ModelColumn, path: JsonPath, texts: readonly string[]): Options {
  const { dialect } = Sql.of(attribute.Model.sequelize);
  const at = (steps: JsonPath, test: Options): Options => ({
    [name]: steps.reduceRight<Options>((inner, step) => ({ [step]: inner }), test),
  });
  const isAmong = { [Op.in]: dialect.jsonValuesKeepTypes ? texts.flatMap(withTypedValue) : texts };
  if (dialect.jsonNumbersAreKeysToo) return at(path, isAmong);

  // To MariaDB and MySQL, what is no list is its own first item. Then the path finds the same without that step.
  const isRealItem = (shorter: JsonPath): Options =>
    shorter.length === 0
      ? at([], { [Op.like]: trusted(literal("'[%'")) })
      : { [Op.or]: [at(shorter, { [Op.is]: trusted(literal('NULL')) }), at(shorter, { [Op.notIn]: texts })] };
  const testOf = (steps: JsonPath): Options => {
    const firstItems = dialect.jsonScalarsAreLists ? [...steps.keys()].filter((index) => steps[index] === 0) : [];
    return { [Op.and]: [at(steps, isAmong), ...firstItems.map((index) => isRealItem(steps.toSpliced(index, 1)))] };
  };
  return { [Op.or]: readingsOf(path).map(testOf) };
}
