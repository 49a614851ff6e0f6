import chunk from 'lodash/chunk.js';
import differenceBy from 'lodash/differenceBy.js';
import uniqBy from 'lodash/uniqBy.js';
import { Op } from 'sequelize';
import { keyOf, type Key } from '../../sequelize/stored-rows/keys.js';
import type { Options } from '../../sequelize/internals/index.js';
import { timestampsOf } from '../../sequelize/internals/private-members.js';
import type { ModelRelation } from '../../sequelize/models/model-schema.js';
import { isArray, isPlainObject, toArray, type Dictionary } from '../../core/support.js';
import { badBody, badParameter, notAllowed, notFound, unprocessable } from '../errors.js';
import { readInput, writableColumns, writableLinkColumns } from '../input.js';
import { allowsNull, linkerOf, withScope, type Row } from '../models.js';
import { isSameName } from '../names.js';
import { readFilters } from '../query/filters.js';
import { refuseOthers, without } from '../query/parsed-query.js';
import { withLists } from '../query/query-string.js';
import { havingKeys, Rows, spell, spellKeyOf } from '../rows.js';
import type { ExposedModel } from '../exposed-model.js';
import { readBoolean } from '../values.js';
import {
  demandUpdatable,
  formOf,
  only,
  readKey,
  rowSelection,
  showWritten,
  type Action,
  type ApiRequest,
} from './request.js';
import { open, type Page } from './reads.js';
import { bodiesOf, requireGrant, KEYS_PER_STATEMENT, refuseBody, updateRow } from './writes.js';

/** A request on one association of one row, which has been loaded. */
interface LinkRequest extends ApiRequest {
  readonly relation: ModelRelation;
  readonly exposed: ExposedModel;
  readonly parent: Row;
  readonly related: Rows;
}

async function openLinks<T>(
  request: ApiRequest,
  read: (exposed: ExposedModel) => T,
  target?: (root: ExposedModel) => ExposedModel,
): Promise<[LinkRequest, T]> {
  const [related, asked] = await open(request, read, target);
  const { exposed, parent } = related;
  return [{ ...request, relation: request.route.relation!, exposed, parent: parent!, related }, asked];
}

const unrepeatable = (names: readonly string[]): Dictionary =>
  Object.fromEntries(names.map((name) => [name, undefined]));

/** The values for the joining row, as options of the association's methods. */
function throughOptions(request: ApiRequest, { link, via }: ExposedModel, body: unknown): Options {
  if (!link) {
    refuseBody(body);
    return {};
  }
  const { foreignKey, otherKey, through } = via!.association;
  const fixed = unrepeatable([foreignKey, otherKey!, ...Object.keys(through?.scope ?? {})]);
  const values = readInput(body, formOf(request, { exposed: link, writable: writableLinkColumns(link, via!), fixed }));
  // Sequelize skips a link that has these values already, which would confirm a right guess at one that is not shown.
  // A key that is no attribute always differs, and is never stored.
  const isGuess = link.schema.stored().some((column) => column.name in values && !link.filters(column));
  return Object.keys(values).length > 0 ? { through: { ...values, ...(isGuess && { $changed: true }) } } : {};
}

/** `id[]=1&id[]=2`, or where no key holds a comma, `id=1,2`. */
function readKeys({ call, api }: ApiRequest, { schema }: ExposedModel): Key[] {
  const { primaryKey } = schema;
  const splits = primaryKey.length === 1 && primaryKey[0]!.type.kind !== 'text';
  const listed = toArray(withLists(call.query.id));
  const given = listed.flatMap((id) => (splits && typeof id === 'string' ? id.split(',') : [id]));
  const most = api.paging.maxLimit;
  if (given.length > most) throw badParameter('id', `lists more than ${most} keys.`);
  const keys = given.map((id) => readKey('id', id, schema));
  return uniqBy(keys, spell);
}

async function findAll(rows: Rows, keys: readonly Key[]): Promise<Row[]> {
  const found = await rows.find([havingKeys(rows.exposed.schema, keys)]);
  if (found.length < keys.length) throw notFound();
  return found;
}

/** A row that is not linked yet is no part of the parent, so its own rules must let the actor read it. */
async function findTargets({ access, options, exposed }: LinkRequest, keys: readonly Key[]): Promise<Row[]> {
  const own = await access.settle(() => access.exposed(exposed.model));
  if (!own.readable) throw notFound();
  return findAll(new Rows(own, options), keys);
}

/** Sequelize moves such rows by the first column of their key alone, or not at all. */
function checkMovable({ isBelongsTo, link, target, targetKey }: ModelRelation): void {
  if (!isBelongsTo && !link && (target.primaryKey.length > 1 || targetKey.primary))
    throw unprocessable('These rows cannot be moved or unlinked. Create them here, or delete them with destroy=true.');
}

/** Where the links are already as asked, nothing is sent, and the guard would not refuse one who may only read. */
async function demandLinkable({ access, relation }: LinkRequest): Promise<void> {
  if (!(await access.settle(() => access.mayLink(relation)))) throw notAllowed('update');
}

/** Sequelize would write the NULL as the link, which unlinks a row or leaves a new one without a parent. */
async function demandParentKey({ options, relation, parent }: LinkRequest): Promise<void> {
  const { isBelongsTo, key, source } = relation;
  if (isBelongsTo || !allowsNull(key)) return;
  // As a scope, since the actor may be unable to read the key.
  const keyless = withScope(source.model, { where: { [key.name]: null } });
  if ((await keyless.count({ ...options, where: havingKeys(source, [keyOf(parent)]) })) > 0)
    throw unprocessable('This row lacks the key that its links refer to.');
}

/** A soft-deleted joining row still holds its unique pair of keys, so that no new one can be made. */
async function restoreLinks(request: LinkRequest, targets: readonly Row[]): Promise<void> {
  const { access, options, relation, parent } = request;
  const { association, link, key, targetKey } = relation;
  const { through, foreignKey, otherKey } = association;
  const deletedAt = through && timestampsOf(through.model).deletedAt;
  const own = parent.dataValues[key.name];
  if (!link || !deletedAt || through.unique === false || own === undefined) return;
  if (!(await access.settle(() => access.may('read', link.target) && access.may('restore', link.target)))) return;
  const others = targets.map(({ dataValues }) => dataValues[targetKey.name]);
  const where = { ...through.scope, [foreignKey]: own, [otherKey!]: others, [deletedAt]: { [Op.not]: null } };
  for (const row of await withScope(through.model, { where }).findAll({ ...options, paranoid: false }))
    await row.restore({ ...options });
}

async function attach(request: LinkRequest, targets: readonly Row[], own: Options): Promise<void> {
  const { relation, parent } = request;
  const options = { ...request.options, ...own };
  await demandLinkable(request);
  checkMovable(relation);
  // The link would be written from a key that is absent from the instance, or masked.
  const { targetKey } = relation;
  if ((relation.isBelongsTo || relation.link) && !targetKey.primary) {
    const keys = targets.map(({ dataValues }) => dataValues[targetKey.name]);
    if (keys.includes(undefined) || request.exposed.view?.masks(targetKey.name)) throw notAllowed('link');
    if (keys.includes(null)) throw unprocessable('The row to be linked lacks the key that links refer to.');
  }
  await demandParentKey(request);
  await restoreLinks(request, targets);
  if (relation.isBelongsTo) await demandUpdatable(request, parent);
  if (!relation.many) await linkerOf(relation).set(parent, targets[0]!, options);
  else if (targets.length > 0) await linkerOf(relation).add(parent, targets, options);
}

async function detach({ options, api, route, relation, parent }: LinkRequest, rows: readonly Row[]): Promise<void> {
  if (rows.length === 0) return;
  if (!api.resources.allowsLinking(route.name, relation)) throw notAllowed('update');
  checkMovable(relation);
  const { isBelongsTo, key, targetKey, link, many } = relation;
  try {
    if (!many) await linkerOf(relation).set(parent, null, { ...options });
    for (const part of many ? chunk(rows, KEYS_PER_STATEMENT) : [])
      await linkerOf(relation).remove(parent, part, { ...options });
  } catch (error) {
    const required = !link && !allowsNull(isBelongsTo ? key : targetKey);
    if (!required || (error as Error).name !== 'SequelizeValidationError') throw error;
    const alternative = isBelongsTo ? '' : ', or delete with destroy=true';
    throw unprocessable(`This link is required. Link another row${alternative}.`);
  }
}

async function createLinked(request: LinkRequest, values: Dictionary, own: Options): Promise<Row> {
  const { options, relation, parent, exposed } = request;
  const { isBelongsTo, link, targetKey } = relation;
  const { name, attribute } = targetKey;
  const mayLackKey =
    (isBelongsTo || link) && allowsNull(targetKey) && (name in values ? values[name] : attribute.defaultValue) == null;
  if (!mayLackKey) return linkerOf(relation).create(parent, values, { ...options, ...own });
  // Only the stored row tells whether a hook has given it the key that the link needs.
  const created = await exposed.model.create(values, { ...options });
  await attach(request, await findTargets(request, [keyOf(created)]), own);
  return created;
}

export const createRelated: Action = async (request) => {
  const { access, call, route } = request;
  const relation = route.relation!;
  // An actor may be allowed to add what they cannot read, such as a report on a post.
  const target = (root: ExposedModel): ExposedModel => {
    const exposed = root.below(relation);
    if (!exposed.readable && !(root.view?.lists(relation) && access.may('create', relation.target))) throw notFound();
    return exposed;
  };
  const [links, selection] = await openLinks(request, (exposed) => rowSelection(request, exposed), target);
  const { exposed, parent } = links;
  if (!relation.many && isArray(call.body)) throw badBody('must be an object, as only one row can be linked here.');
  const inputs = await access.settle(() => {
    requireGrant(exposed, 'create');
    const { isBelongsTo, link, key, targetKey, association } = relation;
    const fixed = unrepeatable(Object.keys(association.scope ?? {}));
    // The client knows a primary key from the path. Any other may be hidden, and a right guess must not show.
    if (!isBelongsTo && !link) fixed[targetKey.name] = key.primary ? parent.dataValues[key.name] : undefined;
    const form = formOf(request, { exposed, writable: writableColumns(exposed, 'create'), fixed });
    return bodiesOf(request).map((body) => {
      const names = isPlainObject(body) && exposed.link ? Object.keys(body) : [];
      const linkKey = names.find((name) => isSameName(name, relation.link!.name));
      if (linkKey === undefined) return { values: readInput(body, form), own: {} };
      const { [linkKey]: through, ...rest } = body as Dictionary;
      return { values: readInput(rest, form), own: throughOptions(request, exposed, through) };
    });
  });
  await demandParentKey(links);
  // Sequelize would leave the former row of a hasOne linked beside the new one.
  if (!relation.many && !relation.isBelongsTo && exposed.readable) await detach(links, await links.related.find([]));
  const created: Row[] = [];
  for (const { values, own } of inputs) created.push(await createLinked(links, values, own));
  const shown = await showWritten(links, created, selection);
  return isArray(call.body) ? shown : shown[0];
};

export const updateRelated: Action = async (request) => {
  const [links, { selection, key }] = await openLinks(request, (exposed) => ({
    selection: rowSelection(request, exposed),
    key: readKey('aid', request.call.params.aid, exposed.schema),
  }));
  return updateRow(links, only(await findAll(links.related, [key])), selection);
};

export const link: Action = async (request) => {
  const [links, { selection, key, own }] = await openLinks(request, (exposed) => ({
    selection: rowSelection(request, exposed),
    key: readKey('aid', request.call.params.aid, exposed.schema),
    own: throughOptions(request, exposed, request.call.body),
  }));
  const targets = await findTargets(links, [key]);
  await attach(links, targets, own);
  return (await showWritten(links, targets, selection))[0];
};

/** Links that the actor cannot see stay as they are. */
export const setLinks: Action = async (request): Promise<Page> => {
  const [links, asked] = await openLinks(request, (exposed) => {
    const selection = rowSelection(request, exposed, ['id']);
    if (request.call.query.id === undefined)
      throw badParameter('id', 'is needed: ?id[]=1&id[]=2. To unlink all, send DELETE.');
    return { selection, keys: readKeys(request, exposed), own: throughOptions(request, exposed, request.call.body) };
  });
  const targets = await findTargets(links, asked.keys);
  const present = await links.related.find([]);
  await detach(links, differenceBy(present, targets, spellKeyOf));
  await attach(links, asked.own.through ? targets : differenceBy(targets, present, spellKeyOf), asked.own);
  const rows = await showWritten(links, targets, asked.selection);
  return { rows, count: rows.length };
};

function readDestroy({ call, api, route }: ApiRequest): boolean {
  const destroys = readBoolean(call.query.destroy ?? false);
  if (destroys === undefined) throw badParameter('destroy', 'must be true or false.');
  const needs = route.name === 'unlinkAll' ? (['destroy', 'destroyAll'] as const) : (['destroy'] as const);
  if (destroys && !needs.every((name) => api.resources.allows(name, route.relation!.target)))
    throw notAllowed('delete');
  return destroys;
}

async function remove(request: LinkRequest, rows: readonly Row[], destroys: boolean): Promise<object> {
  if (!destroys) await demandLinkable(request);
  // The database would refuse to delete what the parent still points at, or would delete the parent with it.
  if (!destroys || request.relation.isBelongsTo) await detach(request, rows);
  for (const row of destroys ? rows : []) await row.destroy({ ...request.options });
  return { count: rows.length };
}

export const unlink: Action = async (request) => {
  const { call, route } = request;
  const [links, asked] = await openLinks(request, ({ schema }) => {
    refuseOthers(call.query, ['destroy']);
    refuseBody(call.body);
    const filters = route.relation!.many ? [havingKeys(schema, [readKey('aid', call.params.aid, schema)])] : [];
    return { filters, destroys: readDestroy(request) };
  });
  return remove(links, [only(await links.related.find(asked.filters))], asked.destroys);
};

export const unlinkAll: Action = async (request) => {
  const { query, body } = request.call;
  const [links, { keys, filters, destroys }] = await openLinks(request, (exposed) => {
    refuseBody(body);
    const listsKeys = query.id !== undefined && !isPlainObject(withLists(query.id));
    const rest = without(query, listsKeys ? ['destroy', 'id'] : ['destroy']);
    return {
      keys: listsKeys ? readKeys(request, exposed) : undefined,
      filters: readFilters(rest, exposed, ['destroy', 'id'], true),
      destroys: readDestroy(request),
    };
  });
  const { related, exposed } = links;
  if (keys) await findAll(related, keys);
  const rows = await related.find(keys ? [havingKeys(exposed.schema, keys), ...filters] : filters);
  return remove(links, rows, destroys);
};
