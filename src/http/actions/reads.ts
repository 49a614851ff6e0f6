import { keyOf, type Key } from '../../stored-rows/table.js';
import type { Options } from '../../sequelize/internals.js';
import { toArray, type Dictionary } from '../../support.js';
import { badParameter, notFound } from '../errors.js';
import { adapted, scopeOf, withScope, type Row } from '../models.js';
import { readFilters } from '../query/filters.js';
import { readPlan, type Plan } from '../query/plan.js';
import { attributesOf, includesFor, narrowing } from '../query/selection.js';
import { orderOf, sortsWithin } from '../query/sorting.js';
import { allOf, havingKeys, joinsOf, keyNames, Rows, spell, UNPAGED } from '../rows.js';
import type { Surface } from '../surface.js';
import {
  announce,
  only,
  readKey,
  rootKey,
  rootRow,
  rootSurface,
  rowSelection,
  scoped,
  show,
  suppliedRow,
  type Action,
  type Exchange,
} from './exchange.js';

export interface Page {
  readonly rows: readonly unknown[];
  readonly count: number;
}

/** The association's target, as it is seen from the path's model. */
export function relatedSurface(exchange: Exchange, root: Surface): Surface {
  const surface = root.below(exchange.route.relation!);
  if (!surface.readable) throw notFound();
  return exchange.route.name === 'scopeRelated' ? scoped(exchange, surface) : surface;
}

/**
 * Checks the request, and only then loads the parent, so that a bad request gets the same answer whether or not that
 * row exists.
 */
async function open<T>(exchange: Exchange, read: (surface: Surface) => T): Promise<[Rows, T]> {
  const { outlook, route, options } = exchange;
  const { root, surface, asked } = await outlook.settle(() => {
    const first = rootSurface(exchange);
    const last = route.relation ? relatedSurface(exchange, first) : first;
    return { root: first, surface: last, asked: read(last) };
  });
  return [new Rows(surface, options, route.relation && (await rootRow(exchange, root))), asked];
}

function planOf(exchange: Exchange, surface: Surface): Plan {
  announce(exchange, surface);
  return readPlan(exchange.call.query, surface, exchange.fieldsHeader, exchange.site.paging);
}

export const list: Action = async (exchange): Promise<Page> => {
  const [all, plan] = await open(exchange, (surface) => planOf(exchange, surface));
  const reshapes = exchange.call.params.scope !== undefined && (plan.sorted || plan.filters.length > 0);
  const rows = reshapes ? await all.pinned() : all;
  const [found, total] = await Promise.all([rows.page(plan), rows.count(plan.filters)]);
  return { rows: found.map((row) => show(row, plan.selection)), count: total };
};

export const count: Action = async (exchange) => {
  const [rows, filters] = await open(exchange, (surface) => readFilters(exchange.call.query, surface, []));
  return { count: await rows.count(filters) };
};

export const get: Action = async (exchange) => {
  const { route, call } = exchange;
  const [rows, selection] = await open(exchange, (surface) => rowSelection(exchange, surface));
  const { schema } = rows.surface;
  const key = route.relation ? route.relation.many && readKey('aid', call.params.aid, schema) : rootKey(exchange);
  const supplied = !route.relation && selection.children.length === 0 && suppliedRow(exchange);
  // The application may have loaded more than a client may ask for.
  if (supplied) selection.fields ??= new Set(rows.surface.columns.map(({ name }) => name));
  return show(supplied || only(await rows.select(selection, key ? [havingKeys(schema, [key])] : [])), selection);
};

/** The related rows of all rows of a scope. They are read as an include, as that is what the policy has rules for. */
export const listAcross: Action = async (exchange): Promise<Page> => {
  const { outlook, options } = exchange;
  const { root, plan } = await outlook.settle(() => {
    const first = rootSurface(exchange);
    return { root: first, plan: planOf(exchange, relatedSurface(exchange, first)) };
  });
  const { selection, sorts } = plan;
  const { surface } = selection;
  const { association, name, link } = surface.via!;
  const { where, include: joined, limit, offset } = scopeOf(root.model);
  const parents = joined || limit || offset ? await (await new Rows(root, options).pinned()).keys([]) : undefined;
  const model = withScope(root.model, where && !parents ? { where } : {});
  const query = (include: Options, order: unknown[][], own: Options = {}): Promise<Row[]> =>
    model.findAll({
      ...options,
      ...(parents && { where: havingKeys(root.schema, parents.map(keyOf)) }),
      attributes: keyNames(root.schema),
      include: [{ association, required: true, ...(link && { through: { attributes: [] } }), ...include }],
      order: order.map((item) => [association, ...item]),
      ...own,
    });
  const childrenOf = (rows: readonly Row[]): Row[] =>
    rows.flatMap((row) => toArray(row.dataValues[name] ?? []) as Row[]);

  const outer = sorts.filter((sort) => !sortsWithin(sort));
  const attributes = keyNames(surface.schema);
  const matching = (raw: boolean): Promise<Row[]> => {
    const target = adapted(surface.model, { ...UNPAGED, attributes: undefined });
    const include = includesFor(selection, joinsOf(outer));
    return query({ model: target, attributes, include, ...allOf(plan.filters) }, orderOf(outer), { raw });
  };
  // Instances come grouped by parent, so only raw rows keep the order. Those hold a key only where it is readable.
  const keysShow = surface.schema.primaryKey.every((key) => surface.isPlain(key) && !surface.view?.masks(key.name));
  const rawKey = (row: Row): Key => attributes.map((key) => (row as unknown as Dictionary)[`${name}.${key}`] ?? null);
  let found = keysShow ? (await matching(true)).map(rawKey) : undefined;
  if (!found || found.some((key) => key.includes(null))) {
    if (plan.sorted) throw badParameter('sort', 'is not available for these rows on this route.');
    found = childrenOf(await matching(false)).map(keyOf);
  }
  const keys = [...new Map(found.map((key) => [spell(key), key])).values()];
  const page = keys.slice(plan.offset, plan.offset + plan.limit);
  if (page.length === 0) return { rows: [], count: keys.length };

  const narrowed = attributesOf(selection);
  const loaded = await query(
    {
      model: adapted(surface.model, { ...UNPAGED, ...(narrowed && narrowing(surface)) }),
      ...(narrowed && { attributes: narrowed }),
      include: includesFor(selection),
      ...allOf([havingKeys(surface.schema, page), ...plan.filters]),
    },
    orderOf(sorts),
  );
  const byKey = new Map(childrenOf(loaded).map((row) => [spell(keyOf(row)), row]));
  const rows = page.flatMap((key) => byKey.get(spell(key)) ?? []);
  return { rows: rows.map((row) => show(row, selection)), count: keys.length };
};
