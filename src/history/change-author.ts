/**
 * Who made a change is often also in a column, such as `authorId`. Where the reader may not see such a column, the entry
 * names nobody. The values are not compared, since the entries that lack their actor would then tell what the column holds.
 */
import isEqual from 'lodash/isEqual.js';
import snakeCase from 'lodash/snakeCase.js';
import { partsOf } from '../core/conditions/condition.js';
import { convert, isComparable } from '../core/conditions/values.js';
import { readKey } from '../core/support.js';
import type { View } from '../core/policy/view.js';
import { schemaOf, type ModelColumn } from '../sequelize/models/model-schema.js';
import { fieldsShown, type ReadableRow } from './fields-shown.js';

/** How the name of a column ends that holds a person, if it is no key and a hook fills it. */
const NAME_OF_PERSON = /(^|_)(id|by|user|owner|author|creator|editor)$/;

function mayHoldPerson({ name, primary, attribute }: ModelColumn, { decider }: View): boolean {
  if (primary || readKey(attribute, 'references') || NAME_OF_PERSON.test(snakeCase(name))) return true;
  return decider.subject.policy.store.rules.some(({ presets }) => presets?.has(name));
}

/** Whether all the rows that the reader may see have one value there, as under a tenant wall. */
const isFixed = ({ name }: ModelColumn, { rows }: View): boolean =>
  partsOf('and', rows).some((part) => part.kind === 'in' && part.column.name === name && part.values.length === 1);

/** The columns of a row that may hold a person, and whose values the reader cannot know. */
export function hiddenPersonColumns(readable: ReadableRow): ModelColumn[] {
  const { view, unrestricted } = readable.visibleFields;
  const values = readable.path[0]?.values ?? {};
  const columns = schemaOf(readable.model)
    .stored()
    .filter((column) => mayHoldPerson(column, view) && !isFixed(column, view));
  const shown = fieldsShown(Object.fromEntries(columns.map(({ name }) => [name, values[name]])), readable);
  return columns.filter(
    ({ name }) => !unrestricted.has(name) || !(name in shown) || !isEqual(shown[name], values[name]),
  );
}

/** Whether a column could hold this id of an actor. An id of several parts could be in any. */
export const couldHold = ({ type }: ModelColumn, id: unknown): boolean =>
  typeof id === 'object' || !isComparable(type) || convert(id, type) !== undefined;
