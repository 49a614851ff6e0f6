import type { ModelColumn } from '../../sequelize/models/model-schema.js';
import { suggest } from '../../core/suggest.js';
import { isArray, isPlainObject, toArray } from '../../core/support.js';
import { badParameter, quoted } from '../errors.js';
import { parseJsonParameter, readList, withLists } from './query-string.js';
import { unknownPath, type Selection } from './selection.js';

export interface Sort {
  readonly node: Selection;
  readonly column: ModelColumn;
  readonly direction: 'ASC' | 'DESC';
}

const DIRECTION = /^(asc|desc)$/i;

/** One element of `order[0]=…&order[0]=…`. hapi-sequelize-crud's clients name an include as `{"model":"City"}`. */
function stepOf(parameter: string, element: unknown): string {
  const isJson = typeof element === 'string' && element.startsWith('{');
  const given = isJson ? parseJsonParameter(parameter, element) : element;
  const named = isPlainObject(given) && Object.keys(given).every((key) => key === 'model' || key === 'as');
  const step = named ? (given.as ?? given.model) : given;
  if (typeof step !== 'string') throw badParameter(parameter, 'must list fields, each with an optional direction.');
  return step.trim();
}

/** Each way to write an order, as a list of `path` or `path direction`. */
function termsOf(parameter: string, given: unknown): string[] {
  const words = toArray(withLists(given)).flatMap((item) => {
    if (!isArray(item)) return readList(parameter, item);
    const steps = item.map((element) => stepOf(parameter, element));
    const direction = steps.length > 1 && DIRECTION.test(steps.at(-1)!) ? ` ${steps.pop()}` : '';
    return [steps.join('.') + direction];
  });
  const terms: string[] = [];
  for (const word of words) {
    if (DIRECTION.test(word) && terms.length > 0) terms.push(`${terms.pop()} ${word}`);
    else terms.push(word);
  }
  return terms;
}

export function readSorts(root: Selection, parameter: string, given: unknown): Sort[] {
  return termsOf(parameter, given).map((term) => {
    const [signed = '', word, ...rest] = term.split(/[\s:]+/);
    if (rest.length > 0 || (word !== undefined && (!DIRECTION.test(word) || /^[-+]/.test(signed))))
      throw badParameter(parameter, `has ${quoted(term)}. Write name, -name, or name DESC.`);
    const path = signed.replace(/^[-+]/, '');
    const steps = path.split('.');
    const last = steps.pop()!;
    const node = root.follow(steps, parameter, path);
    const column = node.exposed.column(last);
    const names = node.exposed.columns.map(({ name }) => name);
    if (!column) throw unknownPath(parameter, path, suggest(last, names));
    if (!node.exposed.sorts(column)) throw badParameter(parameter, `names ${quoted(path)}, which cannot be sorted by.`);
    if (node.path.some(({ exposed, shown }) => exposed.via!.many && !shown))
      throw badParameter(parameter, `names ${quoted(path)}, which sorts the rows of a list. Include that list too.`);
    if (!node.parent) node.needed.add(column.name);
    return { node, column, direction: signed.startsWith('-') || word?.toUpperCase() === 'DESC' ? 'DESC' : 'ASC' };
  });
}

/** A sort through a to-many include orders that list within each row, and not the rows. */
export const sortsWithin = ({ node }: Sort): boolean => node.path.some(({ exposed }) => exposed.via!.many);

/**
 * The sorts, and after them whatever settles a tie, so that no row is on two pages. A key that is not shown must not show in
 * the order. Then all that is readable takes its place, and rows that still tie look alike.
 */
export function stabilized(root: Selection, sorts: readonly Sort[]): Sort[] {
  const { exposed } = root;
  const ties = exposed.showsKey ? exposed.schema.primaryKey : exposed.columns.filter((column) => exposed.sorts(column));
  const open = ties.filter((column) => !sorts.some((sort) => sort.node === root && sort.column === column));
  for (const { name } of open) root.needed.add(name);
  return [
    ...sorts.filter((sort) => !sortsWithin(sort)),
    ...open.map((column): Sort => ({ node: root, column, direction: 'ASC' })),
    ...sorts.filter(sortsWithin),
  ];
}

export const orderOf = (sorts: readonly Sort[]): unknown[][] =>
  sorts.map(({ node, column, direction }) => [
    ...node.path.map(({ exposed }) => exposed.via!.association),
    column.name,
    direction,
  ]);
