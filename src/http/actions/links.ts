import chunk from 'lodash/chunk.js';
import { Op } from 'sequelize';
import { keyOf, type Key } from '../../stored-rows/table.js';
import type { Options } from '../../sequelize/internals.js';
import type { ModelRelation } from '../../sequelize/model-schema.js';
import { isArray, isPlainObject, toArray, type Dictionary } from '../../support.js';
import { badBody, badParameter, HttpError, notAllowed, notFound } from '../errors.js';
import { readInput, writableColumns, writableLinkColumns } from '../input.js';
import { allowsNull, linkerOf, withScope, type Row } from '../models.js';
import { isSameName } from '../names.js';
import { readFilters } from '../query/filters.js';
import { refuseOthers, without } from '../query/plan.js';
import { havingKeys, Rows, spell } from '../rows.js';
import type { Surface } from '../surface.js';
import { readBoolean } from '../values.js';
import {
  demandUpdatable,
  formOf,
  only,
  readKey,
  rootRow,
  rootSurface,
  rowSelection,
  showWritten,
  type Action,
  type Exchange,
} from './exchange.js';
import { relatedSurface, type Page } from './reads.js';
import { bodiesOf, demandOffer, KEYS_PER_STATEMENT, refuseBody, updateRow } from './writes.js';

/** One association of one row. */
interface Ends {
  readonly relation: ModelRelation;
  readonly surface: Surface;
  readonly parent: Row;
  readonly related: Rows;
}

async function open<T extends object>(
  exchange: Exchange,
  read: (surface: Surface) => T,
  target = (root: Surface) => relatedSurface(exchange, root),
): Promise<Ends & T> {
  const { root, surface, asked } = await exchange.outlook.settle(() => {
    const first = rootSurface(exchange);
    const last = target(first);
    return { root: first, surface: last, asked: read(last) };
  });
  const parent = await rootRow(exchange, root);
  const related = new Rows(surface, exchange.options, parent);
  return { ...asked, relation: exchange.route.relation!, surface, parent, related };
}

const KEYLESS_TARGET = 'The row to be linked lacks the key that links refer to.';

const cannot = (message: string): HttpError => new HttpError(422, 'VALIDATION_FAILED', message, { fields: {} });

const unrepeatable = (names: readonly string[]): Dictionary =>
  Object.fromEntries(names.map((name) => [name, undefined]));

/** The values for the joining row, as options of the association's methods. */
function throughOptions(exchange: Exchange, { link, via }: Surface, body: unknown): Options {
  if (!link) return (refuseBody({ ...exchange, call: { ...exchange.call, body } }), {});
  const { foreignKey, otherKey, through } = via!.association;
  const fixed = unrepeatable([foreignKey, otherKey!, ...Object.keys(through?.scope ?? {})]);
  const values = readInput(body, formOf(exchange, { surface: link, writable: writableLinkColumns(link, via!), fixed }));
  return Object.keys(values).length > 0 ? { through: values } : {};
}

/** `id[]=1&id[]=2`, or where no key holds a comma, `id=1,2`. */
function readKeys({ call, site }: Exchange, { schema }: Surface): Key[] {
  const { primaryKey } = schema;
  const splits = primaryKey.length === 1 && primaryKey[0]!.type.kind !== 'text';
  const given = toArray(call.query.id).flatMap((id) => (splits && typeof id === 'string' ? id.split(',') : [id]));
  const most = site.paging.maxLimit;
  if (given.length > most) throw badParameter('id', `lists more than ${most} keys.`);
  return [...new Map(given.map((id) => readKey('id', id, schema)).map((key) => [spell(key), key])).values()];
}

async function findAll(rows: Rows, keys: readonly Key[]): Promise<Row[]> {
  const found = await rows.find([havingKeys(rows.surface.schema, keys)]);
  if (found.length < keys.length) throw notFound();
  return found;
}

/** A row that is not linked yet is no part of the parent, so its own rules must let the actor read it. */
async function findTargets({ outlook, options }: Exchange, { surface }: Ends, keys: readonly Key[]): Promise<Row[]> {
  const own = await outlook.settle(() => outlook.surface(surface.model));
  if (!own.readable) throw notFound();
  return findAll(new Rows(own, options), keys);
}

/** Sequelize moves such rows by the first column of their key alone, or not at all. */
function checkMovable({ isBelongsTo, link, target, targetKey }: ModelRelation): void {
  if (!isBelongsTo && !link && (target.primaryKey.length > 1 || targetKey.primary))
    throw cannot('These rows cannot be moved or unlinked. Create them here, or delete them with destroy=true.');
}

/** Where the links are already as asked, nothing is sent, and the guard would not refuse one who may only read. */
async function demandLinkable({ outlook }: Exchange, { relation }: Ends): Promise<void> {
  if (!(await outlook.settle(() => outlook.mayLink(relation)))) throw notAllowed('update');
}

/** Sequelize would write the NULL as the link, which unlinks a row or leaves a new one without a parent. */
async function demandParentKey({ options }: Exchange, { relation, parent }: Ends): Promise<void> {
  const { isBelongsTo, key, source } = relation;
  if (isBelongsTo || !allowsNull(key)) return;
  // As a scope, since the actor may be unable to read the key.
  const keyless = withScope(source.model, { where: { [key.name]: null } });
  if ((await keyless.count({ ...options, where: havingKeys(source, [keyOf(parent)]) })) > 0)
    throw cannot('This row lacks the key that its links refer to.');
}

/** A soft-deleted joining row still holds its unique pair of keys, so that no new one can be made. */
async function restoreLinks(
  { outlook, options }: Exchange,
  { relation, parent }: Ends,
  targets: readonly Row[],
): Promise<void> {
  const { association, link, key, targetKey } = relation;
  const { through, foreignKey, otherKey } = association;
  const deletedAt = through?.model._timestampAttributes.deletedAt;
  const own = parent.dataValues[key.name];
  if (!link || !deletedAt || through.unique === false || own === undefined) return;
  if (!(await outlook.settle(() => outlook.may('read', link.target) && outlook.may('restore', link.target)))) return;
  const others = targets.map(({ dataValues }) => dataValues[targetKey.name]);
  const where = { ...through.scope, [foreignKey]: own, [otherKey!]: others, [deletedAt]: { [Op.not]: null } };
  for (const row of await withScope(through.model, { where }).findAll({ ...options, paranoid: false }))
    await row.restore({ ...options });
}

async function attach(exchange: Exchange, ends: Ends, targets: readonly Row[], own: Options): Promise<void> {
  const { relation, parent } = ends;
  const options = { ...exchange.options, ...own };
  await demandLinkable(exchange, ends);
  checkMovable(relation);
  // The link would be written from a key that is absent from the instance, or masked.
  const { targetKey } = relation;
  if ((relation.isBelongsTo || relation.link) && !targetKey.primary) {
    const keys = targets.map(({ dataValues }) => dataValues[targetKey.name]);
    if (keys.includes(undefined) || ends.surface.view?.masks(targetKey.name)) throw notAllowed('link');
    if (keys.includes(null)) throw cannot(KEYLESS_TARGET);
  }
  await demandParentKey(exchange, ends);
  await restoreLinks(exchange, ends, targets);
  if (relation.isBelongsTo) await demandUpdatable(exchange, parent);
  if (!relation.many) await linkerOf(relation).set(parent, targets[0]!, options);
  else if (targets.length > 0) await linkerOf(relation).add(parent, targets, options);
}

async function detach(
  { options, site, route }: Exchange,
  { relation, parent }: Ends,
  rows: readonly Row[],
): Promise<void> {
  if (rows.length === 0) return;
  if (!site.resources.allowsLinking(route.name, relation)) throw notAllowed('update');
  checkMovable(relation);
  const { isBelongsTo, key, targetKey, link, many } = relation;
  try {
    if (!many) await linkerOf(relation).set(parent, null, { ...options });
    for (const part of many ? chunk(rows, KEYS_PER_STATEMENT) : [])
      await linkerOf(relation).remove(parent, part, { ...options });
  } catch (error) {
    const required = !link && !allowsNull(isBelongsTo ? key : targetKey);
    if (!required || (error as Error).name !== 'SequelizeValidationError') throw error;
    throw cannot(`This link is required. Link another row${isBelongsTo ? '' : ', or delete with destroy=true'}.`);
  }
}

async function createLinked(exchange: Exchange, ends: Ends, values: Dictionary, own: Options): Promise<Row> {
  const { options } = exchange;
  const { relation, parent, surface } = ends;
  const { isBelongsTo, link, targetKey } = relation;
  const { name, attribute } = targetKey;
  const mayLackKey =
    (isBelongsTo || link) && allowsNull(targetKey) && (name in values ? values[name] : attribute.defaultValue) == null;
  if (!mayLackKey) return linkerOf(relation).create(parent, values, { ...options, ...own });
  // Only the stored row tells whether a hook has given it the key that the link needs.
  const created = await surface.model.create(values, { ...options });
  await attach(exchange, ends, await findTargets(exchange, ends, [keyOf(created)]), own);
  return created;
}

export const createRelated: Action = async (exchange) => {
  const { outlook, call, route } = exchange;
  const relation = route.relation!;
  // An actor may be allowed to add what they cannot read, such as a report on a post.
  const target = (root: Surface): Surface => {
    const surface = root.below(relation);
    if (!surface.readable && !(root.view?.lists(relation) && outlook.may('create', relation.target))) throw notFound();
    return surface;
  };
  const ends = await open(exchange, (surface) => ({ selection: rowSelection(exchange, surface) }), target);
  const { surface, parent, selection } = ends;
  if (!relation.many && isArray(call.body)) throw badBody('must be an object, as only one row can be linked here.');
  const inputs = await outlook.settle(() => {
    demandOffer(surface, 'create');
    const { isBelongsTo, link, key, targetKey, association } = relation;
    const fixed = unrepeatable(Object.keys(association.scope ?? {}));
    // The client knows a primary key from the path. Any other may be hidden, and a right guess must not show.
    if (!isBelongsTo && !link) fixed[targetKey.name] = key.primary ? parent.dataValues[key.name] : undefined;
    const form = formOf(exchange, { surface, writable: writableColumns(surface, 'create'), fixed });
    return bodiesOf(exchange).map((body) => {
      const names = isPlainObject(body) && surface.link ? Object.keys(body) : [];
      const linkKey = names.find((name) => isSameName(name, relation.link!.name));
      if (linkKey === undefined) return { values: readInput(body, form), own: {} };
      const { [linkKey]: through, ...rest } = body as Dictionary;
      return { values: readInput(rest, form), own: throughOptions(exchange, surface, through) };
    });
  });
  await demandParentKey(exchange, ends);
  // Sequelize would leave the former row of a hasOne linked beside the new one.
  if (!relation.many && !relation.isBelongsTo && surface.readable)
    await detach(exchange, ends, await ends.related.find([]));
  const created: Row[] = [];
  for (const { values, own } of inputs) created.push(await createLinked(exchange, ends, values, own));
  const shown = await showWritten(exchange, created, selection, parent);
  return isArray(call.body) ? shown : shown[0];
};

export const updateRelated: Action = async (exchange) => {
  const { related, parent, selection, key } = await open(exchange, (surface) => ({
    selection: rowSelection(exchange, surface),
    key: readKey('aid', exchange.call.params.aid, surface.schema),
  }));
  return updateRow(exchange, only(await findAll(related, [key])), selection, parent);
};

export const link: Action = async (exchange) => {
  const ends = await open(exchange, (surface) => ({
    selection: rowSelection(exchange, surface),
    key: readKey('aid', exchange.call.params.aid, surface.schema),
    own: throughOptions(exchange, surface, exchange.call.body),
  }));
  const targets = await findTargets(exchange, ends, [ends.key]);
  await attach(exchange, ends, targets, ends.own);
  return (await showWritten(exchange, targets, ends.selection, ends.parent))[0];
};

/** Links that the actor cannot see stay as they are. */
export const setLinks: Action = async (exchange): Promise<Page> => {
  const ends = await open(exchange, (surface) => {
    const selection = rowSelection(exchange, surface, ['id']);
    if (exchange.call.query.id === undefined)
      throw badParameter('id', 'is needed: ?id[]=1&id[]=2. To unlink all, send DELETE.');
    return { selection, keys: readKeys(exchange, surface), own: throughOptions(exchange, surface, exchange.call.body) };
  });
  const targets = await findTargets(exchange, ends, ends.keys);
  const present = await ends.related.find([]);
  const notAmong = (rows: readonly Row[]): ((row: Row) => boolean) => {
    const keys = new Set(rows.map((row) => spell(keyOf(row))));
    return (row) => !keys.has(spell(keyOf(row)));
  };
  await detach(exchange, ends, present.filter(notAmong(targets)));
  await attach(exchange, ends, ends.own.through ? targets : targets.filter(notAmong(present)), ends.own);
  const rows = await showWritten(exchange, targets, ends.selection, ends.parent);
  return { rows, count: rows.length };
};

function readDestroy({ call, site, route }: Exchange): boolean {
  const destroys = readBoolean(call.query.destroy ?? false);
  if (destroys === undefined) throw badParameter('destroy', 'must be true or false.');
  const needs = route.name === 'unlinkAll' ? (['destroy', 'destroyAll'] as const) : (['destroy'] as const);
  if (destroys && !needs.every((name) => site.resources.allows(name, route.relation!.target)))
    throw notAllowed('delete');
  return destroys;
}

async function remove(exchange: Exchange, ends: Ends, rows: readonly Row[], destroys: boolean): Promise<object> {
  const { relation } = ends;
  if (!destroys) await demandLinkable(exchange, ends);
  // The database would refuse to delete what the parent still points at, or would delete the parent with it.
  if (!destroys || relation.isBelongsTo) await detach(exchange, ends, rows);
  for (const row of destroys ? rows : []) await row.destroy({ ...exchange.options });
  return { count: rows.length };
}

export const unlink: Action = async (exchange) => {
  const { call, route } = exchange;
  const ends = await open(exchange, ({ schema }) => {
    refuseOthers(call.query, ['destroy']);
    refuseBody(exchange);
    const filters = route.relation!.many ? [havingKeys(schema, [readKey('aid', call.params.aid, schema)])] : [];
    return { filters, destroys: readDestroy(exchange) };
  });
  return remove(exchange, ends, [only(await ends.related.find(ends.filters))], ends.destroys);
};

export const unlinkAll: Action = async (exchange) => {
  const { query } = exchange.call;
  const ends = await open(exchange, (surface) => {
    refuseBody(exchange);
    const listsKeys = query.id !== undefined && !isPlainObject(query.id);
    const rest = without(query, listsKeys ? ['destroy', 'id'] : ['destroy']);
    return {
      keys: listsKeys ? readKeys(exchange, surface) : undefined,
      filters: readFilters(rest, surface, ['destroy', 'id'], true),
      destroys: readDestroy(exchange),
    };
  });
  const { related, keys, filters, surface } = ends;
  if (keys) await findAll(related, keys);
  const rows = await related.find(keys ? [havingKeys(surface.schema, keys), ...filters] : filters);
  return remove(exchange, ends, rows, ends.destroys);
};
