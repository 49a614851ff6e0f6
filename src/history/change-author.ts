/**
 * Who made a change is often also in a column, such as `authorId`. Where the reader may not see such a column, the entry
 * names nobody. The values are not compared, since the entries that lack their actor would then tell what the column holds.
 */
import isEqual from 'lodash/isEqual.js';
import snakeCase from 'lodash/snakeCase.js';
import { partsOf } from '../core/conditions/condition.js';
import { convert, isComparable } from '../core/conditions/values.js';
import { isArray, isPlainObject, readKey } from '../core/support.js';
import type { View } from '../core/policy/view.js';
import { schemaOf, type ModelColumn } from '../sequelize/models/model-schema.js';
import { fieldsShown, type ReadableRow } from './fields-shown.js';

/** How the name of a column ends that holds a person, if it is no key and a hook fills it. */
const NAME_OF_PERSON = /(^|_)(id|by|user|owner|author|creator|editor)$/;

/** Whether a condition, as it was written, sets a column of this name beside a value of the context. */
function comparesWithContext(condition: unknown, name: string, isBelowName = false): boolean {
  if (typeof condition === 'string') return isBelowName && condition.startsWith('$.');
  if (!isArray(condition) && !isPlainObject(condition)) return false;
  return Object.entries(condition).some(([key, part]) => comparesWithContext(part, name, isBelowName || key === name));
}

function mayHoldPerson({ name, primary, attribute }: ModelColumn, { decider }: View): boolean {
  if (primary || readKey(attribute, 'references') || NAME_OF_PERSON.test(snakeCase(name))) return true;
  return decider.subject.policy.store.rules.some(
    ({ presets, source }) => presets?.has(name) === true || comparesWithContext([source.where, source.check], name),
  );
}

/** Whether all the rows that the reader may see have one value there, as under a tenant wall. */
const isFixed = ({ name }: ModelColumn, { rows }: View): boolean =>
  partsOf('and', rows).some((part) => part.kind === 'in' && part.column.name === name && part.values.length === 1);

/** The columns of a row that may hold a person, and whose values the reader cannot know. */
export function hiddenPersonColumns(readable: ReadableRow): ModelColumn[] {
  const { view, unrestricted } = readable.visibleFields;
  const columns = schemaOf(readable.model)
    .stored()
    .filter((column) => mayHoldPerson(column, view) && !isFixed(column, view));
  const values = Object.fromEntries(columns.map(({ name }) => [name, readable.path[0]?.values[name] ?? null]));
  const shown = fieldsShown(values, readable);
  return columns.filter(({ name }) => !unrestricted.has(name) || !isEqual(shown[name], values[name]));
}

/** Whether a column could hold this id of an actor. An id of several parts could be in any. */
export const couldHold = ({ type }: ModelColumn, id: unknown): boolean =>
  typeof id === 'object' || !isComparable(type) || convert(id, type) !== undefined;
