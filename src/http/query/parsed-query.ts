import type { Options } from '../../sequelize/internals/index.js';
import { suggest } from '../../core/suggest.js';
import type { Dictionary } from '../../core/support.js';
import { canParameter, readCan } from '../askable.js';
import { badParameter } from '../errors.js';
import type { ExposedModel } from '../exposed-model.js';
import { readFilters } from './filters.js';
import { readList } from './query-string.js';
import { abilitiesParameter, applyAbilities, applyFields, applyIncludes, Selection } from './selection.js';
import { readSorts, stabilized, type Sort } from './sorting.js';

export interface Paging {
  readonly defaultLimit: number;
  readonly maxLimit: number;
}

/** A query string after it has been checked against what the actor may see. */
export interface ParsedQuery {
  readonly selection: Selection;
  readonly filters: readonly Options[];
  /** The find option for the parameter `can`, if that is given. */
  readonly can: Options;
  readonly sorts: readonly Sort[];
  /** The client chose an order, which then comes before a scope's. */
  readonly sorted: boolean;
  readonly limit: number;
  readonly offset: number;
}

export const ROW_PARAMETERS = ['include', 'fields'];
export const LIST_PARAMETERS = [...ROW_PARAMETERS, 'sort', 'order', 'limit', 'offset'];

export const without = (query: Dictionary, names: readonly string[]): Dictionary =>
  Object.fromEntries(Object.entries(query).filter(([name]) => !names.includes(name)));

export function refuseOthers(query: Dictionary, known: readonly string[]): void {
  const stray = Object.keys(query).find((name) => !known.includes(name));
  if (stray !== undefined) throw badParameter(stray, `is no parameter of this route.${suggest(stray, known)}`);
}

function readCount(parameter: string, given: unknown, most: number): number | undefined {
  if (given === undefined) return undefined;
  const text = typeof given === 'string' ? given.trim() : '';
  if (/^\+?\d+$/.test(text) && Number(text) <= most) return Number(text);
  throw badParameter(parameter, `must be one whole number from 0 to ${most}.`);
}

/** `header` is the `fields` header, over which the parameter wins. */
export function readSelection(query: Dictionary, exposed: ExposedModel, header: string | undefined): Selection {
  const root = new Selection(exposed);
  if (query.include !== undefined) applyIncludes(root, readList('include', query.include));
  const fields = query.fields ?? header;
  if (fields !== undefined) applyFields(root, readList('fields', fields));
  applyAbilities(root, query);
  return root;
}

/** Which rows a list or a count is about. `others` are the parameters that the route takes besides. */
export function readNarrowing(
  query: Dictionary,
  exposed: ExposedModel,
  others: readonly string[],
): Pick<ParsedQuery, 'filters' | 'can'> {
  const parameters = [...others, canParameter(exposed)];
  return { filters: readFilters(without(query, parameters), exposed, parameters), can: readCan(query, exposed) };
}

export function readListQuery(
  query: Dictionary,
  exposed: ExposedModel,
  header: string | undefined,
  paging: Paging,
): ParsedQuery {
  const selection = readSelection(query, exposed, header);
  const asked = Object.keys(query)
    .filter((name) => name === 'sort' || name === 'order')
    .flatMap((name) => readSorts(selection, name, query[name]));
  return {
    selection,
    ...readNarrowing(query, exposed, [...LIST_PARAMETERS, abilitiesParameter(exposed)]),
    sorts: stabilized(selection, asked),
    sorted: asked.length > 0,
    limit: readCount('limit', query.limit, paging.maxLimit) ?? paging.defaultLimit,
    offset: readCount('offset', query.offset, 2 ** 31 - 1) ?? 0,
  };
}
