/** Keeps a query from loading more rows than `maxRows`. They are counted after the policy, as the database sends them. */
import countBy from 'lodash/countBy.js';
import max from 'lodash/max.js';
import { toArray } from '../core/support.js';
import { includesOf, isInstance, type Database, type Include, type Options } from '../sequelize/internals/index.js';
import { layer } from '../sequelize/internals/patch.js';
import { allowSlices, isPagedOutside, selectSlice } from '../sequelize/internals/sliced-select.js';
import { badRequest } from './errors.js';

/** A find option. Sequelize hands it on to the statements of separate includes. */
export const MAX_ROWS = Symbol('max rows');

/** On a separate include: how often Sequelize may copy a row of it, since its parent stands that often in the result. */
const COPIES = Symbol('copies');

/** So many rows are loaded without first asking how many there are, which keeps the usual query to one statement. */
const FEW_ROWS = 5000;

const patch = layer();

const holdsList = ({ separate, association, hasMultiAssociation }: Include): boolean =>
  !separate && (!association.isSingleAssociation || hasMultiAssociation === true);

/**
 * Whether the joins can give far more rows than the tables hold: with lists side by side, or with a list below a row that
 * `isShared` among several others.
 */
function multiplies(options: Options, isShared = false): boolean {
  const lists = includesOf(options).filter(holdsList);
  if (lists.length > (isShared ? 0 : 1)) return true;
  return lists.some((list) => multiplies(list, list.association.associationType.startsWith('BelongsTo')));
}

function noteCopies(options: Options, rows: readonly unknown[], copies: number): void {
  const parents = rows.filter(isInstance);
  for (const include of includesOf(options)) {
    if (include.separate) {
      const keys = parents.flatMap(({ dataValues }) => dataValues[include.association.sourceKey!] ?? []);
      include[COPIES] = copies * (max(Object.values(countBy(keys))) ?? 1);
    } else if (include.hasMultiAssociation) {
      const children = parents.flatMap(({ dataValues }) => dataValues[include.as]);
      noteCopies(include, children, copies);
    }
  }
}

/** Undefined if the statement has more rows than `most`. */
async function selectAtMost(
  select: (options: Options) => Promise<unknown>,
  options: Options,
  most: number,
): Promise<{ readonly rows: unknown } | undefined> {
  if (isPagedOutside(options) && Number(options.limit ?? Infinity) <= most) return { rows: await select(options) };
  // The database would sort a whole product of lists before it gave the first row.
  const isSlowToStart = Boolean(options.order) && multiplies(options);
  const few = isSlowToStart ? undefined : await selectSlice(select, options, { most: Math.min(FEW_ROWS, most) });
  if (few) return few;
  const fits = await selectSlice(select, options, { most: 0, skipped: most });
  return fits && selectSlice(select, options, { most });
}

type Select = (this: unknown, model: unknown, table: unknown, options?: Options) => Promise<unknown>;

const keepingToMaxRows = (original: Select): Select =>
  function select(model, table, options) {
    const maxRows = options?.[MAX_ROWS] as number | undefined;
    const send = (final = options): Promise<unknown> => original.call(this, model, table, final);
    if (!options || maxRows === undefined) return send();
    const copies = (options[COPIES] as number | undefined) ?? 1;
    return selectAtMost(send, options, Math.floor(maxRows / copies)).then((found) => {
      if (!found) {
        const message = `This would load more than ${maxRows} rows. Ask for fewer rows, or include fewer lists.`;
        throw badRequest(includesOf(options).some(holdsList) ? 'include' : 'query', message);
      }
      if (options.hasMultiAssociation) noteCopies(options, toArray(found.rows), copies);
      return found.rows;
    });
  };

/** Makes the queries of a guarded database heed `MAX_ROWS`. */
export function limitRows(database: Database): void {
  allowSlices(database);
  patch(database.getQueryInterface(), 'select', keepingToMaxRows);
}
