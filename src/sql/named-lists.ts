/** A long list as a part of a statement that can have a name. See `names.ts`. */
import { isLong } from '../core/conditions/condition.js';
import { isInNamed, namesOf } from './names.js';
import type { SqlContext } from './sql-context.js';
import { rowOfValues } from './statement-settings.js';

/** A list that rows are found by stays in place, where an index serves it: once, or for this many characters. */
const MOST_IN_PLACE = 65_536;

/** A test of a list as it is written where the list has a name. */
export interface NamedForm {
  /** Tests of equal values share a name if this is equal too. It says how `rows` writes them. */
  readonly spelling: string;
  /** The list's literals. The first gives the others their type. */
  rows(): readonly string[];
  /** `isListed` gives the SQL that tests a value for being in the named list. */
  byName(isListed: (value: string) => string): string;
}

/** The SQL of a test, or a mark for it. `describe` gives undefined for a test that has no form with a name. */
export function testOfList(
  values: readonly unknown[],
  { sql, usesIndexes }: SqlContext,
  inPlace: () => string,
  describe: () => NamedForm | undefined,
): string {
  const names = isLong(values) ? namesOf(sql) : undefined;
  const form = names && describe();
  if (!form) return inPlace();
  const row = rowOfValues(sql.database)!;
  const list = names.part(`list ${names.numberOf(values, () => values.join('\0'))} ${form.spelling}`, () => ({
    define: () => `VALUES ${row}(${form.rows().join(`), ${row}(`)})`,
    charactersInPlace: 0,
  }));

  function keptInPlace(): string | undefined {
    if (!usesIndexes || list.charactersInPlace >= MOST_IN_PLACE) return undefined;
    const text = inPlace();
    const isFirst = list.charactersInPlace === 0;
    list.charactersInPlace += text.length;
    return isFirst || list.charactersInPlace < MOST_IN_PLACE ? text : undefined;
  }

  const byName = (name: string): string => form.byName((value) => isInNamed(value, name, sql));
  return names.mark({ part: list, keptInPlace, inPlace, byName });
}
