import { Op, type Attributes, type FindOptions, type Model, type ModelStatic } from 'sequelize';
import { checkOptionNames } from '../core/options.js';
import type { Actor } from '../runtime/actor.js';
import { AccessControlError } from '../core/errors.js';
import { installationOf } from '../sequelize/guard/installation.js';
import { includesOf, isModel, type ModelClass, type Options } from '../sequelize/internals/index.js';
import { schemaOf } from '../sequelize/models/model-schema.js';
import { suggest } from '../core/suggest.js';
import { describeType, isArray, isPlainObject, toArray } from '../core/support.js';
import { askableOf } from './askable.js';
import { badParameter, unauthenticated } from './errors.js';
import { asHeaderList, fieldsHeader, type Headers } from './headers.js';
import {
  queryable,
  relationOfInclude,
  repeatsRows,
  scopeIncludes,
  scopeOptionsOf,
  withListedIncludes,
} from './models.js';
import { findNamed, shownName } from './names.js';
import { maxRowsOf, pagingOf, schemasNamed } from './options.js';
import { readListQuery, without } from './query/parsed-query.js';
import { parseParameters, readList, splitUrl } from './query/query-string.js';
import { abilitiesOf, attributesOf, includesFor, unknownPath } from './query/selection.js';
import { orderOf, sortsWithin } from './query/sorting.js';
import { isHidden, RequestAccess, type ExposedModel } from './exposed-model.js';
import { limitPerFind, limitRows } from './row-limit.js';
import type { Controller, ModelName } from './types.js';

/** A query string, or the request of any of the four frameworks. */
export type QuerySource =
  | string
  | {
      /** The request's URL, with its query string. */
      readonly url?:
        | string
        | {
            /** The query string. */
            readonly search: string;
          };
      /** The request's headers, of which `fields` is read. */
      readonly headers: object;
    };

export interface FieldsOptions {
  /** By default, the actor whose `run()` the call is inside. */
  actor?: Actor;
}

/** The options of `parseQuery`. */
export interface ParseQueryOptions extends FieldsOptions {
  /** The size of a page when the client gives no `limit`. Default: 100. */
  defaultLimit?: number;
  /** A greater `limit` is a 400. Default: 1000. */
  maxLimit?: number;
  /** The query throws a 400 if its includes would load more rows. Default: 100,000, or ten times a greater `maxLimit`. */
  maxRows?: number;
  /** Parameters that the route reads itself. */
  ignore?: readonly string[];
  /** The changes and further actions that clients may name, as in a controller. */
  can?: Controller['can'];
  /** Models that cannot be included. Unguarded ones never can. */
  private?: readonly ModelName[];
}

function partsOf(source: QuerySource): { search: string; headers: Headers } {
  if (typeof source === 'string') return { search: source.replace(/^(\/[^?]*)?\?|^\/[^?]*$/, ''), headers: {} };
  if (source?.url === undefined || !source.headers)
    throw new AccessControlError(
      `Pass the request or its query string. This is ${describeType(source)} that has no URL.`,
    );
  const search = typeof source.url === 'string' ? splitUrl(source.url)[1] : source.url.search.slice(1);
  return { search, headers: source.headers as Headers };
}

async function outlookOn(model: unknown, options: ParseQueryOptions): Promise<[RequestAccess, ModelClass]> {
  const installation = isModel(model) && installationOf(model.sequelize);
  if (!installation || installation.leavesOpen(schemaOf(model)))
    throw new AccessControlError(
      'The first argument is a guarded model. Call guard() first, and leave the model out of its except and report.',
    );
  const actor = await installation.actorFor(options.actor, model.name);
  if (!actor) throw unauthenticated();
  installation.validate();
  const closed = schemasNamed(installation, options.private ?? [], 'private');
  const askable = askableOf(schemaOf(model), options.can);
  const access = new RequestAccess(actor, {
    follows(relation) {
      const { target, link } = relation;
      const isOpen = installation.leavesOpen(target) || (link !== undefined && installation.leavesOpen(link.target));
      return !isHidden(relation) && !isOpen && !closed.includes(target);
    },
    showsLink: (through) => !closed.includes(through),
    askable: (schema) => (schema === schemaOf(model) ? askable : askableOf(schema)),
    maxRows: maxRowsOf(options),
  });
  return [access, model];
}

/** Sequelize lets a query's keys replace those of a scope's `where`, so the filters stand under one that it lacks. */
function besideScope(filters: readonly Options[], model: ModelClass): Options {
  const taken = Reflect.ownKeys(scopeOptionsOf(model).where ?? {});
  const all = { [Op.and]: filters };
  if (!taken.includes(Op.and)) return all;
  return taken.includes(Op.or) ? { [Op.not]: { [Op.not]: all } } : { [Op.or]: [all] };
}

/**
 * Reads a query string as the API's list routes do, and gives find options. Bad input throws an `HttpError`.
 *
 * @example res.json(await Order.findAll(await parseQuery(Order, req)));
 */
export async function parseQuery<M extends Model>(
  model: ModelStatic<M>,
  request: QuerySource,
  options: ParseQueryOptions = {},
): Promise<FindOptions<Attributes<M>>> {
  checkOptionNames(
    options,
    ['actor', 'defaultLimit', 'maxLimit', 'maxRows', 'ignore', 'private', 'can'],
    'parseQuery()',
  );
  const [access, root] = await outlookOn(model, options);
  limitRows(root.sequelize);
  const { search, headers } = partsOf(request);
  const query = without(parseParameters(search), options.ignore ?? []);
  const found: Options = await access.settle(() => {
    const parsed = readListQuery(query, access.exposed(root), fieldsHeader(headers), pagingOf(options));
    const { selection, filters, sorts, limit, offset } = parsed;
    const include = includesFor(selection);
    const byInclude = sorts.some((sort) => sort.node.parent && !sortsWithin(sort));
    // Sequelize would cut the page before it joins what the rows are sorted by.
    if (byInclude && repeatsRows(root, [...includesOf({ include }), ...scopeIncludes(root)]))
      throw badParameter('sort', "cannot use an association's field while a list is included.");
    const attributes = attributesOf(selection);
    return {
      ...(filters.length > 0 && { where: besideScope(filters, root) }),
      ...(attributes && { attributes, strict: false }),
      ...(include.length > 0 && { include, ...limitPerFind(access.exposure.maxRows) }),
      ...abilitiesOf(selection),
      ...parsed.can,
      ...(options.actor && { actor: access.actor }),
      order: orderOf(sorts),
      limit,
      offset,
    };
  });
  return found as FindOptions;
}

/** One model of a hand-written query, and the attributes of it that a client may ask for, by their paths. */
interface SelectableFields {
  readonly options: Options;
  readonly prefix: string;
  readonly items: readonly { readonly path: string; readonly item: unknown }[];
}

function selectableOf(options: Options, exposed: ExposedModel, prefix: string): SelectableFields[] {
  if (!exposed.readable || (exposed.via && isHidden(exposed.via))) return [];
  const { attributes } = options;
  const { exclude, include = [] } = isPlainObject(attributes) ? attributes : {};
  const usual = exposed.columns.map(({ name }) => name).filter((name) => !toArray(exclude).includes(name));
  const shows = (name: string): boolean => {
    const column = exposed.schema.find(name);
    return !!column && !column.hidden && (!exposed.view || !!exposed.view.shownWhen(column));
  };
  const items = (isArray(attributes) ? attributes : [...usual, ...toArray(include)]).flatMap((item) => {
    const [source, name] = isArray(item) ? item : [item, item];
    return typeof name === 'string' && (typeof source !== 'string' || shows(source))
      ? [{ path: prefix + name, item }]
      : [];
  });
  const below = includesOf(options).flatMap((child) => {
    const relation = relationOfInclude(exposed.model, child);
    return selectableOf(child, exposed.below(relation).under(queryable(child.model)), `${prefix}${relation.name}.`);
  });
  return [{ options, prefix, items }, ...below];
}

async function selectableFields(
  model: unknown,
  find: object,
  options: FieldsOptions,
  caller: string,
): Promise<SelectableFields[]> {
  checkOptionNames(options, ['actor'], caller);
  const actor = options.actor ?? ((find as Options).actor as Actor | undefined);
  const [access, root] = await outlookOn(model, { actor });
  const copy = withListedIncludes(root, { ...find, ...(actor && { actor }) });
  const selectable = await access.settle(() => selectableOf(copy, access.exposed(root), ''));
  return selectable.length > 0 ? selectable : [{ options: copy, prefix: '', items: [] }];
}

/**
 * A copy of your find options, narrowed to the request's `fields` parameter or header. A field that the options do not
 * select, or that the actor may not read, throws an `AttributesInvalidError`.
 *
 * @example await Task.findAll(await fieldsAll(Task, req, { attributes: ['id', 'title'], include: User }))
 */
export async function fieldsAll<M extends Model>(
  model: ModelStatic<M>,
  request: QuerySource,
  find: FindOptions<Attributes<M>> = {},
  options: FieldsOptions = {},
): Promise<FindOptions<Attributes<M>>> {
  const selectable = await selectableFields(model, find, options, 'fieldsAll()');
  const { search, headers } = partsOf(request);
  const asked = readList('fields', parseParameters(search).fields ?? fieldsHeader(headers) ?? '');
  const items = selectable.flatMap((part) => part.items);
  const chosen = asked.map((name) => {
    const found = findNamed(items, name, ({ path }) => path);
    if (found) return found;
    const paths = items.map(({ path }) => path);
    throw unknownPath('fields', name, suggest(name, paths));
  });
  for (const { options: node, prefix, items: own } of chosen.length > 0 ? selectable : []) {
    const attributes = own.filter((item) => chosen.includes(item)).map(({ item }) => item);
    // An include stays, as it may filter. Sequelize builds no row without attributes, and so nothing below one.
    const leadsOn = attributes.length === 0 && chosen.some(({ path }) => path.startsWith(prefix));
    node.attributes = leadsOn ? [...(node.model ?? (model as unknown as ModelClass)).primaryKeyAttributes] : attributes;
  }
  const found: Options = selectable[0]!.options;
  return found as FindOptions;
}

/** The value for an `allowing-fields` header: all that `fieldsAll` accepts with these find options. */
export async function fieldsHeaders<M extends Model>(
  model: ModelStatic<M>,
  find: FindOptions<Attributes<M>> = {},
  options: FieldsOptions = {},
): Promise<string> {
  const selectable = await selectableFields(model, find, options, 'fieldsHeaders()');
  const root = model as unknown as ModelClass;
  return asHeaderList(selectable.flatMap(({ items }) => items.map(({ path }) => shownName(root, path))));
}
