import { LIMITS } from '../../core/limits.js';
import { isActionName, type Asked } from '../../sequelize/permissions/asked.js';
import { ABILITY_KEYS } from '../../sequelize/redact/abilities.js';
import type { Options } from '../../sequelize/internals/index.js';
import { gettersOf } from '../../sequelize/internals/private-members.js';
import type { ModelColumn } from '../../sequelize/models/model-schema.js';
import { suggest } from '../../core/suggest.js';
import { isArray, isPlainObject, type Dictionary } from '../../core/support.js';
import { AttributesInvalidError, badParameter, quoted, type HttpError } from '../errors.js';
import { adapted, computedBy, relationOfInclude, scopeIncludes } from '../models.js';
import { findNamed, isSameName } from '../names.js';
import type { ExposedModel } from '../exposed-model.js';
import { readList } from './query-string.js';

/** Each to-many include multiplies the rows that the database sends. */
const MAX_DEPTH = 3;
const MAX_INCLUDES = 8;

/** A path in `include`, `fields` or `sort` has a step that does not exist, or that the actor may not read. */
export function unknownPath(parameter: string, path: string, hint: string): HttpError {
  const problem = `names ${quoted(path)}, which is no ${parameter === 'include' ? 'association' : 'field'} here.${hint}`;
  return parameter === 'fields' ? new AttributesInvalidError(`"fields" ${problem}`) : badParameter(parameter, problem);
}

/** What a request asks of one model, and of those below it. */
export class Selection {
  /** False for a model that is joined only to sort by. */
  shown = false;
  /** Undefined for all fields. */
  fields: Set<string> | undefined;
  /** Columns that the SQL needs, whether or not they are shown. */
  readonly needed = new Set<string>();
  /** The actions and changes to answer for each row. */
  readonly abilities = new Set<string | Asked>();
  readonly children: Selection[] = [];

  constructor(
    readonly exposed: ExposedModel,
    readonly parent?: Selection,
  ) {}

  /** The steps from the root to here. */
  get path(): Selection[] {
    return this.parent ? [...this.parent.path, this] : [];
  }

  get name(): string {
    return this.exposed.via!.name;
  }

  get descendants(): Selection[] {
    return this.children.flatMap((child) => [child, ...child.descendants]);
  }

  /** The selection below an association, which is joined from now on; undefined if the client knows of none. */
  enter(name: string, parameter: string): Selection | undefined {
    const exposed = this.exposed.child(name);
    const known = exposed && this.children.find((child) => child.exposed === exposed);
    if (!exposed || known) return known;
    const child = new Selection(exposed, this);
    const { path } = child;
    if (path.length > MAX_DEPTH) throw badParameter(parameter, `goes more than ${MAX_DEPTH} associations deep.`);
    if (path[0]!.parent!.descendants.length >= MAX_INCLUDES)
      throw badParameter(parameter, `joins more than ${MAX_INCLUDES} associations.`);
    this.children.push(child);
    return child;
  }

  follow(steps: readonly string[], parameter: string, path: string): Selection {
    return steps.reduce<Selection>((node, step) => {
      const next = node.enter(step, parameter);
      if (next) return next;
      const names = node.exposed.children.map(({ via }) => via!.name);
      throw unknownPath(parameter, path, suggest(step, names));
    }, this);
  }
}

export function applyIncludes(root: Selection, paths: readonly string[]): void {
  for (const path of paths) {
    for (const node of root.follow(path.split('.'), 'include', path).path) node.shown = true;
  }
}

/** The names that `fields` takes at one model, besides its associations. */
export function fieldNames({ columns, link }: ExposedModel): string[] {
  return [...columns.map(({ name }) => name), ...(link?.columns.length ? [link.via!.name] : [])];
}

/** Each model on the way to a named field shows only what is named. An include of which nothing is named stays whole. */
export function applyFields(root: Selection, paths: readonly string[]): void {
  const unnarrowed = new Set<Selection>();
  for (const path of paths) {
    const steps = path.split('.');
    const last = steps.pop()!;
    const owner = root.follow(steps, 'fields', path);
    const names = fieldNames(owner.exposed);
    const name = findNamed(names, last, (known) => known);
    const end = name !== undefined || last === '*' ? owner : owner.enter(last, 'fields');
    if (!end) throw unknownPath('fields', path, suggest(last, names));
    for (const node of [root, ...end.path]) {
      node.shown = true;
      node.fields ??= new Set();
    }
    if (name === undefined) unnarrowed.add(end);
    else end.fields!.add(name);
  }
  for (const node of unnarrowed) node.fields = undefined;
}

/** On a model with a field of that name, `abilities` is a filter like any other. */
export const abilitiesParameter = (exposed: ExposedModel): string =>
  exposed.column('abilities') ? '$abilities' : 'abilities';

/** `update` asks of the rows themselves, and `lines.update` of an association's, which it includes. */
export function applyAbilities(root: Selection, query: Dictionary): void {
  const parameter = abilitiesParameter(root.exposed);
  for (const path of readList(parameter, query[parameter] ?? [])) {
    const steps = path.split('.');
    let node = root;
    // An action's own name may hold dots.
    while (steps.length > 1 && node.exposed.child(steps[0]!)) {
      node = node.enter(steps.shift()!, parameter)!;
      node.shown = true;
    }
    const action = steps.join('.');
    if (!isActionName(action)) throw badParameter(parameter, `names ${quoted(path)}, which is no action.`);
    const asked = node.exposed.access.exposure.askable(node.exposed.schema).get(action);
    node.abilities.add(asked && (asked.changes || asked.action !== action) ? asked : action);
    const most = LIMITS['number of abilities'];
    if (node.abilities.size > most) throw badParameter(parameter, `names more than ${most} actions.`);
  }
}

/** A getter or a serializer may read any column, unless it is a virtual attribute that says which. */
const mayReadOthers = (column: ModelColumn, exposed: ExposedModel): boolean =>
  column.serialized || (column.name in gettersOf(exposed.model.prototype) && !column.needs);

/** The columns to select, or undefined for those that the model selects by itself. */
export function attributesOf({ fields, needed, children, exposed }: Selection): string[] | undefined {
  if (!fields) return undefined;
  const { schema } = exposed;
  const columns = [...fields].flatMap((name) => schema.column(name) ?? []);
  if (columns.some((column) => mayReadOthers(column, exposed))) return undefined;
  // Sequelize tells joined rows apart by their values, and under a limit joins by what a subquery has selected.
  const keys = [...schema.primaryKey, ...children.map((child) => child.exposed.via!.key)];
  return [...new Set([...[...columns, ...keys].map(({ name }) => name), ...needed])];
}

/** Sequelize adds a scope's list of attributes to a query's. Only its computed values stay, as it may sort by them. */
export function narrowing({ model }: ExposedModel): Options {
  const computed = computedBy(model);
  return { attributes: computed.length > 0 ? computed : undefined };
}

export const abilitiesOf = ({ abilities }: Selection): Options =>
  abilities.size > 0 ? { abilities: [...abilities] } : {};

/** With `sortingOnly`, just the joins that `wanted` lists, and none of their columns. */
export function includesFor(parent: Selection, sortingOnly?: ReadonlySet<Selection>): Options[] {
  const children = parent.children.filter((child) => sortingOnly?.has(child) ?? true);
  if (children.length === 0) return [];
  const { model } = parent.exposed;
  const byScope = scopeIncludes(model).map((include) => relationOfInclude(model, include));
  return children.map((child) => {
    const { exposed } = child;
    const relation = exposed.via!;
    const inScope = byScope.includes(relation);
    const silent = !inScope && (!child.shown || sortingOnly !== undefined);
    const attributes = silent ? [] : attributesOf(child);
    const changes = silent ? { attributes: undefined, include: undefined } : attributes && narrowing(exposed);
    const include = includesFor(child, sortingOnly);
    return {
      association: relation.association,
      model: changes ? adapted(exposed.model, changes) : exposed.model,
      // A `where` in the target's default scope would otherwise drop the rows that have no match.
      ...(!inScope && { required: false }),
      ...(attributes && { attributes }),
      ...(!sortingOnly && abilitiesOf(child)),
      ...(include.length > 0 && { include }),
      ...(relation.link && !exposed.link && { through: { attributes: [] } }),
    };
  });
}

/** Takes from a row's JSON what was selected only for the SQL's sake. */
export function project(json: unknown, selection: Selection): unknown {
  const { fields, children } = selection;
  if (!fields && children.length === 0) return json;
  if (isArray(json)) return json.map((row) => project(row, selection));
  if (!isPlainObject(json)) return json;
  const shown: Dictionary = {};
  for (const [key, value] of Object.entries(json)) {
    // A key that is exactly a column's name is that column. Any other may be one that toJSON has put in another case.
    const means = (name: string): boolean =>
      name === key || (!selection.exposed.schema.column(key) && isSameName(name, key));
    const child = children.find(({ name }) => means(name));
    if (child?.shown) shown[key] = project(value, child);
    else if (!fields || ABILITY_KEYS.includes(key) || [...fields].some(means)) shown[key] = value;
  }
  return shown;
}
