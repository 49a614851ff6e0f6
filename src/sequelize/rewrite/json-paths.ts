import { and, type Condition } from '../../core/conditions/condition.js';
import { atPath } from '../../core/conditions/derived.js';
import type { ModelColumn } from '../models/model-schema.js';
import type { QueryNode } from './query-node.js';

type Path = readonly string[];

/** Each number in a path doubles the ways to read it. */
const MOST_NUMBERS = 4;

/** PostgreSQL counts a negative place from the end of a list. */
const isNumber = (step: string): boolean => /^-?\d+$/.test(step);

/** Each number is kept, as a key, or left out, as a place in a list. */
function readingsOf(path: Path): Path[] {
  let readings: Path[] = [[]];
  for (const step of path)
    readings = readings.flatMap((start) => [[...start, step], ...(isNumber(step) ? [start] : [])]);
  return readings;
}

/**
 * The rows on which all that a path in SQL may read is shown as stored. Undefined when there are none. A field list passes
 * through lists, and so names no places in them. PostgreSQL takes a number for a place or for a key, whichever the row has.
 */
export function unmaskedAlong({ view, sql }: QueryNode, column: ModelColumn, path: Path): Condition | undefined {
  const first = path.findIndex(isNumber);
  if (first === -1) return view.unmaskedCondition(column, path);
  if (!sql.dialect.jsonNumbersAreKeysToo)
    return view.unmaskedCondition(
      column,
      path.filter((step) => !/^\d+$/.test(step)),
    );
  const before = path.slice(0, first);
  if (path.filter(isNumber).length > MOST_NUMBERS) return view.unmaskedCondition(column, before);
  const unmaskedBelow = (start: Path): Condition | undefined => {
    const parts = readingsOf(path.slice(first + 1)).map((rest) => view.unmaskedCondition(column, [...start, ...rest]));
    return parts.every((part) => part !== undefined) ? and(parts) : undefined;
  };
  const key = path.slice(0, first + 1);
  const asPlace = unmaskedBelow(before);
  const asKey = unmaskedBelow(key) ?? { kind: 'null', column: atPath(column, key) };
  return asPlace && and([asPlace, asKey]);
}
