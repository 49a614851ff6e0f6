/** What a boundary's rows take from the context, and the limits that keep a customer's rows cheap to decide. */
import { isPath } from '../conditions/path.js';
import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { ownKeys } from '../own-keys.js';
import { parseList } from '../policy/names.js';
import { isArray, isPlainObject, type Dictionary } from '../support.js';

export interface Contents {
  /** The paths of the context that the row reads. */
  readonly paths: readonly string[];
  /** How many keys its tests have, and entries its lists of names. */
  readonly names: number;
}

const JUNCTIONS: readonly unknown[] = ['AND', 'OR', 'NOT'];

/** With a second wildcard, the time in which a long name fails to match would grow by its square. */
const TWO_WILDCARDS = { name: /\*.*\*/s, segment: /\*[^.]*\*/ };

const checkSteps = (path: string): void =>
  checkLimit('number of steps in a path of a boundary', path.split('.').length);

function countNames(cell: unknown, what: string, unit: keyof typeof TWO_WILDCARDS = 'name'): number {
  const list = cell ? parseList(cell, what) : [];
  const odd = list.find((name) => TWO_WILDCARDS[unit].test(name));
  if (odd) throw invalidRule(`"${odd}" has two wildcards in one name.`);
  if (unit === 'segment') list.forEach(checkSteps);
  return list.length;
}

/** Where in a cell a value stands. */
interface Place {
  readonly depth: number;
  /** How many times it is written out. */
  readonly copies: number;
  readonly isOnContext: boolean;
}

const ON_ROW: Place = { depth: 1, copies: 1, isOnContext: false };
const ON_CONTEXT: Place = { depth: 1, copies: 1, isOnContext: true };

function valuesIn(value: unknown, depth: number): number {
  if (!isArray(value) && !isPlainObject(value)) return 1;
  checkLimit('condition depth in a boundary', depth);
  const items = isArray(value) ? value : ownKeys(value).map((key) => value[key as string]);
  return items.reduce<number>((sum, item) => sum + valuesIn(item, depth + 1), 0) || 1;
}

/** Goes by the cells as they are written, so that it finds a path under any operator. */
export function inspectCells(cells: Dictionary): Contents {
  const paths: string[] = [];
  let names = 0;
  const visit = (value: unknown, place: Place): void => {
    if (isPath(value)) paths.push(value);
    if (!isArray(value) && !isPlainObject(value)) return;
    checkLimit('condition depth in a boundary', place.depth);
    const inner = { depth: place.depth + 1, copies: place.copies, isOnContext: place.isOnContext };
    if (isArray(value)) return value.forEach((item) => visit(item, isArray(item) ? inner : place));
    // A comparison of the context reads each of its keys.
    if (place.isOnContext && !JUNCTIONS.includes(value.Fn) && isPlainObject(value.args))
      paths.push(...Object.keys(value.args).map((key) => (isPath(key) ? key : `$.${key}`)));
    // Each bound of a count may take two tests, and each of those has a copy of what is counted.
    if ('$count' in value) inner.copies *= 2 * valuesIn(value.$count, 1);
    for (const key of ownKeys(value)) {
      names += inner.copies;
      checkLimit('number of names in a boundary', names);
      if (typeof key === 'string' && !place.isOnContext) checkSteps(key);
      if (key !== '$value' || typeof value[key] !== 'string') visit(value[key as string], inner);
    }
  };
  visit(cells.where, ON_ROW);
  visit(cells.check, ON_ROW);
  visit(cells.condition, ON_CONTEXT);
  names += countNames(cells.action, 'the action') + countNames(cells.resource, 'the resource');
  names += countNames(cells.attributes, 'the attribute list', 'segment');
  return { paths, names };
}
