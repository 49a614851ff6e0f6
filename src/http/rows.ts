import chunk from 'lodash/chunk.js';
import { col, fn, Op } from 'sequelize';
import { keyOf, type Key } from '../sequelize/stored-rows/keys.js';
import { includesOf, type Include, type Options } from '../sequelize/internals/index.js';
import type { ModelSchema } from '../sequelize/models/model-schema.js';
import { toArray, type Dictionary } from '../core/support.js';
import { badParameter } from './errors.js';
import {
  adapted,
  getterOf,
  isWindow,
  joinable,
  repeatsRows,
  scopeIncludes,
  scopeOptionsOf,
  withScope,
  type Queryable,
  type Row,
} from './models.js';
import type { ParsedQuery } from './query/parsed-query.js';
import { abilitiesOf, attributesOf, includesFor, narrowing, Selection } from './query/selection.js';
import { orderOf, sortsWithin, stabilized, type Sort } from './query/sorting.js';
import { limitPerRequest } from './row-limit.js';
import type { ExposedModel } from './exposed-model.js';

export const spell = (key: Key): string =>
  JSON.stringify(key.map((part) => (part instanceof Date ? part.getTime() : String(part))));

export const spellKeyOf = (row: Row): string => spell(keyOf(row));

export const keyNames = ({ primaryKey }: ModelSchema): string[] => primaryKey.map(({ name }) => name);

/** Equality on the key is the one test that the guard allows even where the key is unreadable. */
export function havingKeys(schema: ModelSchema, keys: readonly Key[]): Options {
  const names = keyNames(schema);
  if (names.length === 1) return { [names[0]!]: { [Op.in]: keys.map(([part]) => part) } };
  const tests = keys.map((key) => Object.fromEntries(names.map((name, at) => [name, { [Op.eq]: key[at] }])));
  // SQLite parses a chain of ORs as a tree, and allows it a depth of 1,000.
  return { [Op.or]: chunk(tests, 100).map((part) => ({ [Op.or]: part })) };
}

export const allOf = (filters: readonly Options[]): Options =>
  filters.length === 0 ? {} : { where: filters.length === 1 ? filters[0] : { [Op.and]: filters } };

/** The joins that these sorts need. */
export const joinsOf = (sorts: readonly Sort[]): Set<Selection> => new Set(sorts.flatMap(({ node }) => node.path));

const filtersRows = (include: Include): boolean =>
  Boolean(include.required ?? include.where ?? scopeOptionsOf(include.model).where);

export const UNPAGED: Options = { limit: undefined, offset: undefined };

/** The rows of one model that a route is about: all of them, or those that are related to a parent. */
export class Rows {
  constructor(
    readonly exposed: ExposedModel,
    /** What every query of the request is given. */
    private readonly options: Options,
    readonly parent?: Row,
  ) {}

  /** `changes` are made to the model's scope. */
  async #query(changes: Options, own: Options): Promise<Row[]> {
    const { exposed, parent } = this;
    const model = adapted(exposed.model, changes);
    const options = { ...this.options, ...own, ...limitPerRequest(exposed.access) };
    if (!parent) return model.findAll(options);
    const linkless = exposed.via!.link && !exposed.link;
    const found = await getterOf(exposed.via!).get(parent, {
      ...(linkless && { joinTableAttributes: [] }),
      ...options,
      scope: joinable(model, exposed.via!),
    });
    return toArray(found ?? []) as Row[];
  }

  /** The rows of a scope with a limit, by their keys. Beside that limit, a filter or a sort would pick other rows. */
  async pinned(): Promise<Rows> {
    const { exposed, options, parent } = this;
    const { model, schema, access } = exposed;
    if (!isWindow(model)) return this;
    if (schema.primaryKey.length === 0) throw badParameter('query', 'cannot filter or sort a scope that has a limit.');
    const order = orderOf(await access.settle(() => stabilized(new Selection(exposed), [])));
    // The scope may leave out the key, and may sort by any column or by a value that it computes.
    const attributes = schema.stored().map(({ name }) => name);
    const keys = (await this.#query(narrowing(exposed), { attributes, order })).map(keyOf);
    const where = keys.length > 0 ? havingKeys(schema, keys) : { [keyNames(schema)[0]!]: { [Op.in]: [] } };
    return new Rows(
      exposed.under(withScope(model, scopeOptionsOf(adapted(model, UNPAGED)), { where })),
      options,
      parent,
    );
  }

  /** These rows, narrowed by the find option `can`. */
  allowing(can: Options): Rows {
    return new Rows(this.exposed, { ...this.options, ...can }, this.parent);
  }

  /** Whole rows, as a write needs them. */
  find(filters: readonly Options[], changes: Options = {}): Promise<Row[]> {
    return this.#query(changes, allOf(filters));
  }

  /** Rows with no more than their keys. The lock keeps them matching until they are written. */
  keys(filters: readonly Options[], lock = false): Promise<Row[]> {
    const { exposed } = this;
    if (scopeOptionsOf(exposed.model).include) return this.find(filters);
    const attributes = keyNames(exposed.schema);
    return this.#query(narrowing(exposed), { ...allOf(filters), attributes, ...(lock && { lock }) });
  }

  select(selection: Selection, filters: readonly Options[], changes: Options = {}, own: Options = {}): Promise<Row[]> {
    const include = includesFor(selection);
    // Under a limit, the joins stand outside a subquery, which must select whatever the scope sorts by.
    const { order, include: byScope } = { ...scopeOptionsOf(this.exposed.model), ...changes };
    const attributes = order && (include.length > 0 || byScope) ? undefined : attributesOf(selection);
    return this.#query(
      { ...changes, ...(attributes && narrowing(this.exposed)) },
      {
        ...allOf(filters),
        ...(attributes && { attributes }),
        ...(include.length > 0 && { include }),
        ...abilitiesOf(selection),
        ...own,
      },
    );
  }

  async count(filters: readonly Options[]): Promise<number> {
    const { exposed, parent } = this;
    const { include, limit = Infinity, offset = 0 } = scopeOptionsOf(exposed.model);
    const changes = { ...UNPAGED, order: undefined, attributes: undefined };
    const { primaryKey, name } = exposed.schema;
    // The joins of a scope may repeat a row.
    const key = include && primaryKey.length === 1 ? `${name}.${primaryKey[0]!.field}` : undefined;
    let count: number;
    if (include && !key) count = (await this.#query(changes, allOf(filters))).length;
    else if (!parent) {
      const options = { ...this.options, ...allOf(filters), ...(key && { distinct: true, col: key }) };
      count = await adapted(exposed.model, changes).count(options);
    } else {
      const counted = key ? fn('DISTINCT', col(key)) : col('*');
      const [result] = await this.#query(changes, {
        ...allOf(filters),
        attributes: [[fn('COUNT', counted), 'count']],
        joinTableAttributes: [],
        includeIgnoreAttributes: false,
        raw: true,
      });
      count = Number((result as unknown as Dictionary).count);
    }
    return Math.max(0, Math.min(count - Number(offset), Number(limit)));
  }

  async page(query: ParsedQuery): Promise<Row[]> {
    const { selection, filters, sorts } = query;
    const { model, schema } = this.exposed;
    const scope = scopeOptionsOf(model);
    // A scope with a limit, such as the ten latest, means certain rows, and a page is a part of those.
    const limit = Math.min(query.limit, Number(scope.limit ?? Infinity) - query.offset);
    if (limit <= 0) return [];
    if (isWindow(model) && query.sorted)
      throw badParameter('sort', 'cannot change the order of a scope that has a limit.');
    const paging = { limit, offset: query.offset + Number(scope.offset ?? 0) };
    const changes = { ...UNPAGED, ...(query.sorted && { order: undefined }) };
    const order = orderOf(sorts);
    const outer = sorts.filter((sort) => !sortsWithin(sort));
    const joins = joinsOf(outer);
    const repeats = (): boolean =>
      repeatsRows(model, [...includesOf({ include: includesFor(selection) }), ...scopeIncludes(model)]);
    if ((joins.size === 0 && !this.exposed.via?.link) || schema.primaryKey.length === 0 || !repeats())
      return this.select(selection, filters, changes, { order, ...paging });

    // With a list among the includes, Sequelize cuts the page before it joins. So the page is found without them.
    const filtering = scopeIncludes(model).filter(filtersRows);
    if (joins.size > 0 && repeatsRows(model, filtering))
      throw badParameter('sort', "cannot use an association's field in this scope.");
    const byScope = scope.order !== undefined && !query.sorted;
    const found = await this.#query(
      byScope ? changes : { ...changes, ...narrowing(this.exposed), include: filtering },
      {
        ...allOf(filters),
        ...paging,
        ...(!byScope && { attributes: [...new Set([...keyNames(schema), ...selection.needed])] }),
        include: includesFor(selection, joins),
        order: orderOf(outer),
      },
    );
    return found.length === 0 ? [] : this.select(selection, [havingKeys(schema, found.map(keyOf))], changes, { order });
  }
}

/** The model with nothing of its scope but what it selects, for reading back a row that a write may have moved out. */
export const anywhere = (model: Queryable): Queryable => adapted(model, { ...UNPAGED, where: undefined });
