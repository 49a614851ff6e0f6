/** Keeps a request from loading more rows than `maxRows`. They are counted after the policy, as the database sends them. */
import sumBy from 'lodash/sumBy.js';
import { DONE, remember, toArray } from '../core/support.js';
import {
  includesOf,
  isInstance,
  type Database,
  type Include,
  type Instance,
  type Options,
} from '../sequelize/internals/index.js';
import { layer } from '../sequelize/internals/patch.js';
import { allowSlices, isPagedOutside, selectSlice, type Selected } from '../sequelize/internals/sliced-select.js';
import { Sql } from '../sql/sql.js';
import { badRequest } from './errors.js';
import type { RequestAccess } from './exposed-model.js';

/** The rows that some statements may still load between them. */
class Allowance {
  left: number;
  #lastTurn: Promise<unknown> = DONE;

  constructor(readonly maxRows: number) {
    this.left = maxRows;
  }

  /** Large loads take turns. Side by side, each would count on all that is left. */
  inTurn<T>(load: () => Promise<T>): Promise<T> {
    const loaded = this.#lastTurn.then(load);
    this.#lastTurn = loaded.catch(() => undefined);
    return loaded;
  }
}

/** How often a row will stand in the result. Sequelize copies a separate list to each parent that has its key. */
type CopiesOf = (row: Instance) => number;

interface Share {
  readonly allowance: Allowance;
  readonly copiesOf?: CopiesOf;
}

/** A find option, which gives the allowance of a find. Sequelize hands it on to the statements of separate includes. */
const ALLOWANCE = Symbol('allowance');

/** On a separate include: what its statement takes over from that of its parents. */
const SHARE = Symbol('share');

const allowances = new WeakMap<RequestAccess, Allowance>();

/** Find options by which all finds of a request load at most `maxRows` together. */
export const limitPerRequest = (access: RequestAccess): Options => ({
  [ALLOWANCE]: () => remember(allowances, access, () => new Allowance(access.exposure.maxRows)),
});

/** Find options by which each find loads at most `maxRows`, however often the options are used. */
export const limitPerFind = (maxRows: number): Options => ({ [ALLOWANCE]: () => new Allowance(maxRows) });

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

const includedIn = ({ dataValues }: Instance, { as }: Include): Instance[] =>
  toArray(dataValues[as]).filter(isInstance);

/** The number of instances in a row, itself counted. */
const sizeOf = (row: Instance, options: Options): number =>
  1 + sumBy(includesOf(options), (include) => sumBy(includedIn(row, include), (child) => sizeOf(child, include)));

/** Tells each separate include below these options of the allowance, and of how often each of its parents is there. */
function shareWithSeparate(options: Options, parents: ReadonlyMap<Instance, number>, allowance: Allowance): void {
  for (const include of includesOf(options)) {
    if (include.separate) {
      const { sourceKey, foreignKey } = include.association;
      const byKey = new Map<string, number>();
      for (const [{ dataValues }, copies] of parents) {
        const key = String(dataValues[sourceKey!]);
        byKey.set(key, (byKey.get(key) ?? 0) + copies);
      }
      const copiesOf: CopiesOf = ({ dataValues }) => byKey.get(String(dataValues[foreignKey])) ?? 1;
      include[SHARE] = { allowance, copiesOf };
    } else if (hasSeparate(include)) {
      const children = new Map<Instance, number>();
      for (const [parent, copies] of parents)
        for (const child of includedIn(parent, include)) children.set(child, copies);
      shareWithSeparate(include, children, allowance);
    }
  }
}

const hasSeparate = (options: Options): boolean =>
  includesOf(options).some((include) => include.separate || hasSeparate(include));

type Send = (options: Options) => Promise<unknown>;

/** Takes a statement's rows from the allowance, and the copies that Sequelize is going to make of them. */
function charge(found: Selected | undefined, options: Options, { allowance, copiesOf }: Share): unknown {
  const rows = copiesOf || hasSeparate(options) ? toArray(found?.rows).filter(isInstance) : [];
  const copies = new Map(rows.map((row) => [row, copiesOf?.(row) ?? 1]));
  const copied = sumBy([...copies], ([row, times]) => (times > 1 ? (times - 1) * sizeOf(row, options) : 0));
  if (!found || found.count + copied > allowance.left) {
    const message = `This would load more than ${allowance.maxRows} rows. Ask for fewer rows, or include fewer lists.`;
    throw badRequest(includesOf(options).some(holdsList) ? 'include' : 'query', message);
  }
  allowance.left -= found.count + copied;
  shareWithSeparate(options, copies, allowance);
  return found.rows;
}

/** Undefined if the statement has more than a few rows, or if it is not safe to try. */
async function selectFew(send: Send, options: Options, left: number): Promise<Selected | undefined> {
  if (isPagedOutside(options) && Number(options.limit ?? Infinity) <= left) {
    const rows = await send(options);
    return { rows, count: toArray(rows ?? []).length };
  }
  // The database would sort a whole product of lists before it gave the first row.
  const isSlowToStart = Boolean(options.order) && multiplies(options);
  return isSlowToStart ? undefined : selectSlice(send, options, { most: Math.min(FEW_ROWS, left) });
}

/** Undefined if the statement has more rows than `most`. It asks that first, and then loads none. */
async function selectMany(send: Send, options: Options, most: number): Promise<Selected | undefined> {
  const fits = await selectSlice(send, options, { most: 0, skipped: most });
  return fits && selectSlice(send, options, { most });
}

async function selectWithin(send: Send, options: Options, share: Share): Promise<unknown> {
  const { allowance } = share;
  const few = await selectFew(send, options, allowance.left);
  if (few) return charge(few, options, share);
  return allowance.inTurn(async () => charge(await selectMany(send, options, allowance.left), options, share));
}

type Select = (this: unknown, model: unknown, table: unknown, options?: Options) => Promise<unknown>;

const keepingToMaxRows = (original: Select): Select =>
  function select(model, table, options) {
    const allowanceOf = options?.[ALLOWANCE] as (() => Allowance) | undefined;
    const send = (final = options): Promise<unknown> => original.call(this, model, table, final);
    if (!options || !allowanceOf) return send();
    return selectWithin(send, options, (options[SHARE] as Share | undefined) ?? { allowance: allowanceOf() });
  };

/** Makes the queries of a guarded database heed the options of `limitPerRequest` and `limitPerFind`. */
export function limitRows(database: Database): void {
  allowSlices(database, Sql.of(database));
  patch(database.getQueryInterface(), 'select', keepingToMaxRows);
}
