import { keyOf, type Key } from '../../sequelize/stored-rows/keys.js';
import type { Options } from '../../sequelize/internals/index.js';
import { toArray, type Dictionary } from '../../core/support.js';
import { badParameter, notFound } from '../errors.js';
import { adapted, scopeOptionsOf, withScope, type Row } from '../models.js';
import { readListQuery, readNarrowing, type ParsedQuery } from '../query/parsed-query.js';
import { abilitiesOf, attributesOf, includesFor, narrowing } from '../query/selection.js';
import { orderOf, sortsWithin } from '../query/sorting.js';
import { limitPerRequest } from '../row-limit.js';
import { allOf, havingKeys, joinsOf, keyNames, Rows, spell, spellKeyOf, UNPAGED } from '../rows.js';
import type { ExposedModel } from '../exposed-model.js';
import {
  announce,
  only,
  readKey,
  rootKey,
  rootRow,
  exposedRoot,
  rowSelection,
  scoped,
  show,
  suppliedRow,
  type Action,
  type ApiRequest,
} from './request.js';

export interface Page {
  readonly rows: readonly unknown[];
  readonly count: number;
}

/** The association's target, as it is seen from the path's model. */
function exposedRelated(request: ApiRequest, root: ExposedModel): ExposedModel {
  const exposed = root.below(request.route.relation!);
  if (!exposed.readable) throw notFound();
  return request.route.name === 'scopeRelated' ? scoped(request, exposed) : exposed;
}

/**
 * Checks the request, and only then loads the parent, so that a bad request gets the same answer whether or not that
 * row exists.
 */
export async function open<T>(
  request: ApiRequest,
  read: (exposed: ExposedModel) => T,
  target = (root: ExposedModel) => (request.route.relation ? exposedRelated(request, root) : root),
): Promise<[Rows, T]> {
  const { access, route, options } = request;
  const { root, exposed, asked } = await access.settle(() => {
    const first = exposedRoot(request);
    const last = target(first);
    return { root: first, exposed: last, asked: read(last) };
  });
  return [new Rows(exposed, options, route.relation && (await rootRow(request, root))), asked];
}

function parsedQueryOf(request: ApiRequest, exposed: ExposedModel): ParsedQuery {
  announce(request, exposed);
  return readListQuery(request.call.query, exposed, request.fieldsHeader, request.api.paging);
}

export const list: Action = async (request): Promise<Page> => {
  const [all, parsed] = await open(request, (exposed) => parsedQueryOf(request, exposed));
  const narrows = parsed.filters.length > 0 || 'can' in parsed.can;
  const reshapes = request.call.params.scope !== undefined && (parsed.sorted || narrows);
  const rows = (reshapes ? await all.pinned() : all).allowing(parsed.can);
  const [found, total] = await Promise.all([rows.page(parsed), rows.count(parsed.filters)]);
  return { rows: found.map((row) => show(row, parsed.selection)), count: total };
};

export const count: Action = async (request) => {
  const [rows, { filters, can }] = await open(request, (exposed) => readNarrowing(request.call.query, exposed, []));
  return { count: await rows.allowing(can).count(filters) };
};

export const get: Action = async (request) => {
  const { route, call } = request;
  const [rows, selection] = await open(request, (exposed) => rowSelection(request, exposed));
  const { schema } = rows.exposed;
  const key = route.relation ? route.relation.many && readKey('aid', call.params.aid, schema) : rootKey(request);
  const isBare = selection.children.length === 0 && selection.abilities.size === 0;
  const supplied = !route.relation && isBare && suppliedRow(request);
  // The application may have loaded more than a client may ask for.
  if (supplied) selection.fields ??= new Set(rows.exposed.columns.map(({ name }) => name));
  return show(supplied || only(await rows.select(selection, key ? [havingKeys(schema, [key])] : [])), selection);
};

/** The related rows of all rows of a scope. They are read as an include, as that is what the policy has rules for. */
export const listAcross: Action = async (request): Promise<Page> => {
  const { access, options } = request;
  const { root, parsed } = await access.settle(() => {
    const first = exposedRoot(request);
    return { root: first, parsed: parsedQueryOf(request, exposedRelated(request, first)) };
  });
  const { selection, sorts } = parsed;
  const { exposed } = selection;
  const { association, name, link } = exposed.via!;
  const { where, include: joined, limit, offset } = scopeOptionsOf(root.model);
  const parents = joined || limit || offset ? await (await new Rows(root, options).pinned()).keys([]) : undefined;
  const model = withScope(root.model, where && !parents ? { where } : {});
  const query = (include: Options, order: unknown[][], own: Options = {}): Promise<Row[]> =>
    model.findAll({
      ...options,
      ...limitPerRequest(access),
      ...(parents && { where: havingKeys(root.schema, parents.map(keyOf)) }),
      attributes: keyNames(root.schema),
      include: [
        { association, required: true, ...(link && { through: { attributes: [] } }), ...parsed.can, ...include },
      ],
      order: order.map((item) => [association, ...item]),
      ...own,
    });
  const childrenOf = (rows: readonly Row[]): Row[] =>
    rows.flatMap((row) => toArray(row.dataValues[name] ?? []) as Row[]);

  const outer = sorts.filter((sort) => !sortsWithin(sort));
  const attributes = keyNames(exposed.schema);
  const matching = (raw: boolean): Promise<Row[]> => {
    const target = adapted(exposed.model, { ...UNPAGED, attributes: undefined });
    const include = includesFor(selection, joinsOf(outer));
    return query({ model: target, attributes, include, ...allOf(parsed.filters) }, orderOf(outer), { raw });
  };
  // Instances come grouped by parent, so only raw rows keep the order. Those hold a key only where it is readable.
  const { view, schema } = exposed;
  const keysShow = !view || schema.primaryKey.every((key) => view.unmaskedCondition(key) && !view.masks(key.name));
  const rawKey = (row: Row): Key => attributes.map((key) => (row as unknown as Dictionary)[`${name}.${key}`] ?? null);
  let found = keysShow ? (await matching(true)).map(rawKey) : undefined;
  if (!found || found.some((key) => key.includes(null))) {
    if (parsed.sorted) throw badParameter('sort', 'is not available for these rows on this route.');
    found = childrenOf(await matching(false)).map(keyOf);
  }
  const keys = [...new Map(found.map((key) => [spell(key), key])).values()];
  const page = keys.slice(parsed.offset, parsed.offset + parsed.limit);
  if (page.length === 0) return { rows: [], count: keys.length };

  const narrowed = attributesOf(selection);
  const loaded = await query(
    {
      model: adapted(exposed.model, { ...UNPAGED, ...(narrowed && narrowing(exposed)) }),
      ...(narrowed && { attributes: narrowed }),
      ...abilitiesOf(selection),
      include: includesFor(selection),
      ...allOf([havingKeys(schema, page), ...parsed.filters]),
    },
    orderOf(sorts),
  );
  const byKey = new Map(childrenOf(loaded).map((row) => [spellKeyOf(row), row]));
  const rows = page.flatMap((key) => byKey.get(spell(key)) ?? []);
  return { rows: rows.map((row) => show(row, selection)), count: keys.length };
};
