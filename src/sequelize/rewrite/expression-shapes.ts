/** What a caller's test or expression is made of. Checking it is the job of `expressions.ts`. */
import { Op } from 'sequelize';
import { Expressions, isExpression } from '../internals/index.js';
import { isArray, isPlainObject } from '../../core/support.js';
import { Fragment } from './fragments.js';
import { functionKind } from './sql-functions.js';
import { Template } from '../templates/template.js';

export function isEquality(test: unknown): boolean {
  if (isArray(test)) return test.every((item) => !isArray(item) && isEquality(item));
  if (!isPlainObject(test)) return !isExpression(test);
  return Reflect.ownKeys(test).every((key) => (key === Op.eq || key === Op.in) && isEquality(Reflect.get(test, key)));
}

/** Whether a value holds SQL or names a column, at any depth. */
export function hasExpression(test: unknown): boolean {
  if (isArray(test)) return test.some(hasExpression);
  if (!isPlainObject(test)) return isExpression(test);
  return Op.col in test || Reflect.ownKeys(test).some((key) => hasExpression(Reflect.get(test, key)));
}

/** Whether the expression folds rows together. Raw SQL is judged by its looks. */
export function aggregates(expression: unknown): boolean {
  if (isArray(expression)) return expression.some(aggregates);
  if (expression instanceof Fragment) return false;
  if (expression instanceof Expressions.Fn)
    return functionKind(expression.fn) === 'aggregate' || aggregates(expression.args);
  if (expression instanceof Expressions.Cast) return aggregates(expression.val);
  if (expression instanceof Expressions.Where) return aggregates([expression.attribute, expression.logic]);
  if (!(expression instanceof Expressions.Literal)) return false;
  if (expression instanceof Template && aggregates(expression.values)) return true;
  const sql = expression instanceof Template ? expression.texts.join('?') : String(expression.val);
  if (/\b(select|over)\b/i.test(sql)) return false;
  return (
    /^\s*distinct\b/i.test(sql) ||
    [...sql.matchAll(/(\w+)\s*\(/g)].some(([, name]) => functionKind(name) === 'aggregate')
  );
}
