/** Once a row is written, its old values are gone. A test of the stored row needs them as literals. */
import {
  constant,
  FALSE,
  mapOuterTests,
  mapTests,
  testsIn,
  type CompareColumns,
  type Condition,
  type Related,
} from './condition.js';
import { derivedValue, isOld, sourceOf } from './derived.js';
import type { Column } from './schema.js';
import { convert, convertStored, toAttributeValue } from './values.js';

type OldValues = Readonly<Record<string, unknown>>;

export const readsOld = (condition: Condition): boolean =>
  testsIn(condition).some((test) =>
    test.kind === 'related' ? readsOld(test.condition) : test.kind === 'columns' && isOld(test.other),
  );

const oldValue = (column: Column, values: OldValues): unknown => derivedValue(values[sourceOf(column).name], column);

function comparedWithOld(test: CompareColumns, values: OldValues): Condition {
  const { column: given, operator, other, fallback, isCollated } = test;
  const old = oldValue(other, values);
  if (old === null) return FALSE;
  // An integer may be compared with a fraction.
  const column = given.type.kind === 'integer' ? { ...given, type: { kind: other.type.kind, label: '' } } : given;
  const stored = convertStored(old, other.type);
  const value = stored === undefined ? undefined : convert(toAttributeValue(stored, other.type), column.type);
  if (value === undefined) return constant(fallback);
  if (operator !== 'eq') return { kind: 'compare', column, operator, value, fallback };
  const collated = isCollated && { collated: [String(values[sourceOf(other).name])] };
  return { kind: 'in', column, values: [value], fallback, ...collated };
}

/** The same for the values that a relation condition reads of the row on which it stands. */
export const withOuterValues = (related: Related, values: OldValues): Related =>
  mapOuterTests(related, (test) => comparedWithOld(test, values));

export const withOldValues = (condition: Condition, values: OldValues): Condition =>
  mapTests(condition, (test) => {
    if (test.kind === 'null' && isOld(test.column)) return constant(oldValue(test.column, values) === null);
    if (test.kind === 'columns' && isOld(test.other)) return comparedWithOld(test, values);
    return test.kind === 'related' && readsOld(test)
      ? { ...test, condition: withOldValues(test.condition, values) }
      : test;
  });
