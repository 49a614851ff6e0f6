/**
 * Sends a SELECT for a part of the rows that the database gives. Sequelize's own `limit` counts only the rows of the first
 * model, and an included list then multiplies those.
 */
import { extended } from '../../core/support.js';
import { onlyFilters, withJoinsAsTests, type Joins, type Syntax } from './filtering-joins.js';
import type { Database, Include, Options, Query } from './index.js';
import { layer } from './patch.js';
import { subclassOf } from './query-class.js';

export interface Slice {
  /** The most rows to take. If the database has more, none are built. */
  readonly most: number;
  /** Makes the statement a probe: it skips this many rows, in any order, and locks none. */
  readonly skipped?: number;
}

export interface Selected {
  /** The result of the statement, as Sequelize has built it. */
  readonly rows: unknown;
  /** The number of rows that the database gave. */
  readonly count: number;
}

interface SentSlice extends Slice {
  count: number;
  readonly filtering: Joins[];
}

const SLICE = Symbol('slice');

const patch = layer();

const sliceOf = (options: Options | undefined): SentSlice | undefined => options?.[SLICE] as SentSlice | undefined;

/** Whether the query's `limit` and `offset` count the rows that the database gives, and not those of a subquery. */
export const isPagedOutside = ({ subQuery, groupedLimit, limit, hasMultiAssociation }: Options): boolean =>
  !groupedLimit && !(subQuery ?? (limit && hasMultiAssociation));

type SelectQuery = (this: unknown, table: unknown, options?: Options, model?: unknown) => string;

/** What Sequelize writes after the place of a LIMIT. */
const ENDING = /( FOR (NO KEY |KEY )?(UPDATE|SHARE)( OF [^']+)?| LOCK IN SHARE MODE)?( SKIP LOCKED)?;$/;

const withLimit = (original: SelectQuery, syntax: Syntax): SelectQuery =>
  function selectQuery(table, options, model) {
    const slice = sliceOf(options);
    if (!options || !slice) return original.call(this, table, options, model);
    let limit = slice.most + 1;
    let offset = slice.skipped ?? 0;
    if (isPagedOutside(options)) {
      limit = Math.min(limit, Number(options.limit ?? Infinity));
      offset += Number(options.offset ?? 0);
      options.limit = undefined;
      options.offset = undefined;
    }
    const joined = original.call(this, table, options, model);
    const sql = withJoinsAsTests(joined, options, slice.filtering, syntax);
    const end = options.lock ? sql.search(ENDING) : sql.length - 1;
    return `${sql.slice(0, end)} LIMIT ${limit}${offset > 0 ? ` OFFSET ${offset}` : ''}${sql.slice(end)}`;
  };

type GenerateInclude = (
  this: unknown,
  include: Include,
  parent: unknown,
  top: { options: Options },
) => { mainQuery: string };

/** An include is noted after those below it, and goes before them, since its SQL holds theirs. */
const notingFilters = (original: GenerateInclude): GenerateInclude =>
  function generateInclude(include, parent, top) {
    const joins = original.call(this, include, parent, top);
    const slice = sliceOf(top.options);
    if (slice && joins.mainQuery && onlyFilters(include)) slice.filtering.unshift({ include, sql: joins.mainQuery });
    return joins;
  };

type GetOrders = (this: unknown, options: Options, ...rest: unknown[]) => { mainQueryOrder: string[] };

/** To sort, a database must find every row first. The order inside a subquery stays, since it picks the page. */
const withUnsortedProbes = (original: GetOrders): GetOrders =>
  function getQueryOrders(options, ...rest) {
    const orders = original.call(this, options, ...rest);
    return sliceOf(options)?.skipped === undefined ? orders : { ...orders, mainQueryOrder: [] };
  };

type HandleRows = (this: Query, rows: unknown[]) => unknown;

const droppingExcess = (original: HandleRows): HandleRows =>
  function handleSelectQuery(rows) {
    const slice = sliceOf(this.options);
    if (slice) slice.count = rows.length;
    return original.call(this, slice && slice.count > slice.most ? [] : rows);
  };

export function allowSlices(database: Database, syntax: Syntax): void {
  const { queryGenerator } = database.getQueryInterface();
  patch(queryGenerator, 'selectQuery', (original: SelectQuery) => withLimit(original, syntax));
  patch(queryGenerator, 'generateInclude', notingFilters);
  patch(queryGenerator, 'getQueryOrders', withUnsortedProbes);
  patch(subclassOf(database).Own.prototype, 'handleSelectQuery', droppingExcess);
}

/** What `select` gives for these options, or undefined if there are more rows than the slice takes. */
export async function selectSlice(
  select: (options: Options) => Promise<unknown>,
  options: Options,
  slice: Slice,
): Promise<Selected | undefined> {
  const sent: SentSlice = { ...slice, count: 0, filtering: [] };
  const rows = await select(extended(options, { [SLICE]: sent, ...(slice.skipped !== undefined && { lock: false }) }));
  return sent.count > sent.most ? undefined : { rows, count: sent.count };
}
