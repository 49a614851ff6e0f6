/** How a row of a model becomes an actor: its roles and its context, made of constants and of columns. */
import { parsePath, type Step } from '../../core/conditions/path-syntax.js';
import { isRichPath } from '../../core/conditions/path.js';
import type { Column } from '../../core/conditions/schema.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import { checkLimit } from '../../core/limits.js';
import { checkOptionNames } from '../../core/options.js';
import { suggestSpelling } from '../../core/suggest.js';
import {
  describeType,
  detached,
  isArray,
  isPlainObject,
  put,
  readKey,
  toArray,
  type Dictionary,
} from '../../core/support.js';
import { ActorColumn } from '../../sql/actors/actor-row.js';
import type { ModelRelation, ModelSchema } from '../models/model-schema.js';

/** A value of the context that has columns in it. */
export interface Described {
  readonly columns: readonly ActorColumn[];
  /** The other items of a list. */
  readonly constants: readonly unknown[];
  readonly isList: boolean;
  /** These are the hits of a path such as `$.teams[*].id`. Without any, the value is missing, and not an empty list. */
  readonly areHits: boolean;
}

const invalid = (message: string): Error => new AccessControlError(`actors(): ${message}`);

/** Follows the associations that a name starts with. `resolve` is given the rest of it. */
function columnAt(source: object, first: ModelSchema, resolve: (name: string, schema: ModelSchema) => Column) {
  const { $col: name, ...rest } = source as { $col: unknown };
  if (typeof name !== 'string' || Object.keys(rest).length > 0)
    throw invalid('$col takes the name of a column and nothing else.');
  const path: ModelRelation[] = [];
  const steps = name.split('.');
  let schema = first;
  while (steps.length > 1 && schema.relation(steps[0]!)) {
    path.push(schema.relation(steps.shift()!)!);
    schema = path.at(-1)!.target;
  }
  const head = steps[0]!;
  if (schema.relation(head)) throw invalid(`"${name}" is an association. Name one of its columns, as in "${name}.id".`);
  if (!schema.column(head))
    throw invalid(`${schema.name} has no column or association "${head}".${suggestSpelling(head, schema.members())}`);
  return new ActorColumn(path, resolve(steps.join('.'), schema));
}

const isColumn = (value: unknown): value is object => isPlainObject(value) && '$col' in value;

function roleColumn(name: string, { resolver }: ModelSchema): Column {
  const column = resolver.column(name);
  const { kind } = column.type.element ?? column.type;
  if (!['text', 'enum', 'integer', 'uuid', 'json'].includes(kind))
    throw invalid(`"${name}" is ${column.type.label}, which holds no name of a role.`);
  return column.type.element || column.type.json ? resolver.list(name) : resolver.comparable(name);
}

function contextColumn(name: string, { resolver }: ModelSchema): Column {
  const { type } = resolver.column(name);
  if (type.json || type.element)
    throw invalid(`"${name}" is ${type.label}, which can give only roles. For a list, use a to-many association.`);
  return resolver.comparable(name);
}

function parseRoles(given: unknown, schema: ModelSchema): (string | ActorColumn)[] {
  const roles = toArray(given ?? []).map((role) => {
    if (isColumn(role)) return columnAt(role, schema, roleColumn);
    if (typeof role === 'string' && role !== '') return role;
    throw invalid(`a role is a name or { $col: name }, not ${role === '' ? 'empty text' : describeType(role)}.`);
  });
  if (roles.length === 0) throw invalid("it needs roles: a name, { $col: 'role' }, or a list of these.");
  return roles;
}

function parseContext(given: unknown, schema: ModelSchema, depth = 1): unknown {
  checkLimit('condition depth', depth);
  if (isColumn(given)) return columnAt(given, schema, contextColumn);
  if (isArray(given)) return given.map((item) => parseContext(item, schema, depth + 1));
  if (!isPlainObject(given)) return detached(given);
  const copy = {};
  for (const [key, value] of Object.entries(given)) put(copy, key, parseContext(value, schema, depth + 1));
  return copy;
}

function columnsIn(value: unknown): ActorColumn[] {
  if (value instanceof ActorColumn) return [value];
  return isArray(value) || isPlainObject(value) ? Object.values(value).flatMap(columnsIn) : [];
}

/** What a step of a path finds in a part of the description. Undefined where that differs from actor to actor. */
function select(step: Step, value: unknown): readonly unknown[] | undefined {
  if (value instanceof ActorColumn) return step.kind === 'all' && value.isList ? [value] : undefined;
  if (step.kind === 'all') return typeof value === 'object' && value !== null ? Object.values(value as Dictionary) : [];
  const hasAnyLength = isArray(value) && columnsIn(value).some(({ isList }) => isList);
  return step.kind === 'keys' && !hasAnyLength ? step.keys.map((key) => readKey(value, key)) : undefined;
}

export class Description {
  readonly roles: readonly (string | ActorColumn)[];
  /** As it was given, with an `ActorColumn` in place of each `$col`. */
  readonly context: unknown;
  /** The associations that its columns lie behind. */
  readonly relations: readonly ModelRelation[];

  constructor(schema: ModelSchema, given: unknown) {
    if (!isPlainObject(given)) throw invalid(`it takes { roles, context }, not ${describeType(given)}.`);
    checkOptionNames(given, ['roles', 'context'], 'actors()');
    if (schema.primaryKey.length === 0) throw invalid(`${schema.name} has no primary key to tell its rows apart by.`);
    if (typeof given.context === 'function' || isColumn(given.context))
      throw invalid("the context is an object of constants and columns, such as { user: { id: { $col: 'id' } } }.");
    this.roles = parseRoles(given.roles, schema);
    this.context = parseContext(given.context, schema);
    this.relations = columnsIn([this.roles, this.context]).flatMap(({ path }) => path);
  }

  /** The value at a path. Undefined where it is the same for all actors, so that the path can be read as usual. */
  at(path: string): Described | undefined {
    let hits: readonly unknown[] = [this.context];
    for (const step of parsePath(path)) {
      if (columnsIn(hits).length === 0) return undefined;
      const found = hits.map((hit) => select(step, hit));
      if (found.includes(undefined))
        throw unsupported(`whoCan cannot follow "${path}" among columns. Let the path end at one, or use [*].`);
      hits = found.flat().filter((hit) => hit !== undefined);
    }
    const areHits = isRichPath(path);
    const items = hits.flat(areHits ? Infinity : 1);
    const columns = items.filter((item) => item instanceof ActorColumn);
    if (columns.length === 0) return undefined;
    const constants = items.filter((item) => !(item instanceof ActorColumn));
    return { columns, constants, areHits, isList: areHits || isArray(hits[0]) || columns[0]!.isList };
  }
}
