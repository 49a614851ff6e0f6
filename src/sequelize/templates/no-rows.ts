import { Op } from 'sequelize';
import { Expressions } from '../internals/index.js';
import { isArray, isPlainObject } from '../../core/support.js';
import type { Syntax } from './syntax.js';
import { Template } from './template.js';

/** A query that selects these values, and has no row. */
export function noRows(values: readonly string[], { fromNoTable }: Syntax): string {
  const columns = values.map((value, index) => `${value} AS column${index + 1}`);
  return `SELECT ${columns.join(', ')}${fromNoTable} WHERE 0 = 1`;
}

/** For a `where` that has sql`(${[]})` under Op.in or Op.notIn, the test to write in its place. */
export function inEmptyList(test: unknown, syntax: Syntax): unknown {
  if (!isPlainObject(test)) return test;
  const [operator, ...others] = Reflect.ownKeys(test);
  const list: unknown = operator === Op.in || operator === Op.notIn ? Reflect.get(test, operator) : undefined;
  if (!(list instanceof Template) || others.length > 0 || !/^\s*\([\s,]*\)\s*$/.test(list.texts.join(''))) return test;
  if (!list.values.every((value) => isArray(value) && value.length === 0)) return test;
  if (syntax.emptyList !== 'array') return { [operator!]: new Expressions.Literal(`(${noRows(['NULL'], syntax)})`) };
  return {
    [operator === Op.in ? Op.eq : Op.ne]: new Expressions.Literal(`${operator === Op.in ? 'ANY' : 'ALL'} ('{}')`),
  };
}
