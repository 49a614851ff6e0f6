/** Finds the denies that keep tenants apart, and the models whose rows belong to a tenant. */
import snakeCase from 'lodash/snakeCase.js';
import { usesIn } from '../../core/explain/uses.js';
import type { Rule } from '../../core/policy/rule.js';
import type { ModelColumn, ModelSchema } from '../../sequelize/models/model-schema.js';
import { pathsOf } from '../dependencies.js';
import { foreignKeysOf, type ForeignKey } from '../logic/symbolic-row.js';
import type { PolicyAnalysis } from '../policy-analysis.js';

/** A deny of the rows whose tenant is not the actor's, on one of its models. */
export interface WallDeny {
  readonly rule: Rule;
  readonly model: ModelSchema;
  /** Where the context holds the actor's tenant, or a list of them. */
  readonly path: string;
  /** The names that the tenant's column may have on any model, in snake case. */
  readonly names: readonly string[];
  /** The column that the deny tests. A path in JSON has none. */
  readonly column: ModelColumn | undefined;
}

/** How a model's rows belong to a tenant: by a column, by a parent, or only by what its deny tests. */
export interface Tenancy {
  readonly deny: WallDeny;
  readonly column?: ModelColumn;
  readonly foreignKey?: ForeignKey;
}

/** The denies that share a column or a path, and all the models that they should cover. */
export interface Wall {
  readonly denies: readonly WallDeny[];
  readonly tenancies: ReadonlyMap<ModelSchema, Tenancy>;
  /** The columns of those models that decide a row's tenant. */
  readonly keys: ReadonlySet<ModelColumn>;
}

// These match names in snake case.
const KEY = /(?:^|_)(?:id|uuid|key|slug)$/;
const BARE_KEY = /^(?:id|uuid|key|slug|code|name)$/;
const TENANT = /(?:^|_)(?:tenant|org|organi[sz]ation|company|account|workspace|team|shop|site|realm)(?:_code|_name)?$/;
const PERSON = /(?:^|_)(?:users?|owner|author|creator|assignee|by)(?:_id|_uuid)?$/;
const ACTOR = /^(?:(?:.*_)?(?:user|actor|me|viewer)_?)?(?:id|uuid|sub|email|name)$/;

/** A deny of one kind of write is a rule of the business, such as that a department edits its own budget. */
const isWide = ({ actions }: Rule): boolean =>
  actions.matches('read') || (actions.matches('update') && actions.matches('delete'));

const namesOf = ({ name, field }: ModelColumn): string[] => [snakeCase(name), snakeCase(field)];

/** What other models would call a key such as `Org.id`. */
const nameAbroad = (schema: ModelSchema, { name }: ModelColumn): string => snakeCase(`${schema.name} ${name}`);

/** The names of a column, if it may say whose tenant a row is. One that names a person or a state does not. */
function tenantNames(schema: ModelSchema, name: string, foreignKeys: readonly ForeignKey[]): string[] {
  const column = schema.column(name);
  const own = column ? namesOf(column) : [snakeCase(name)];
  const parents = foreignKeys.filter(({ key }) => key === column).map(({ parent }) => snakeCase(parent.name));
  const keysToIt = foreignKeys.filter(({ parentKey }) => parentKey === column).map(({ key }) => key);
  const isBare = column && BARE_KEY.test(own[0]!);
  const names = isBare ? [nameAbroad(schema, column), ...keysToIt.flatMap(namesOf)] : own;
  const isKey = parents.length > 0 || names.some((one) => KEY.test(one) || TENANT.test(one));
  const isPersonal = [names[0]!, ...parents].some((one) => PERSON.test(one));
  return isKey && !isPersonal ? names.filter((one) => !BARE_KEY.test(one)) : [];
}

function wallDeniesOf(rule: Rule, model: ModelSchema, foreignKeys: readonly ForeignKey[]): WallDeny[] {
  return usesIn(rule.where, model).flatMap(({ test, positive, schema }) => {
    if (test.kind !== 'in' || positive) return [];
    const paths = pathsOf(test).filter((path) => !ACTOR.test(snakeCase(path)));
    const names = paths.length > 0 ? tenantNames(schema, test.name, foreignKeys) : [];
    return names.length > 0
      ? paths.map((path) => ({ rule, model, path, names, column: schema.column(test.name) }))
      : [];
  });
}

function groupedByTenant(denies: readonly WallDeny[]): WallDeny[][] {
  let groups: { marks: Set<string>; members: WallDeny[] }[] = [];
  for (const deny of denies) {
    const own = [deny.path, ...deny.names];
    const joined = groups.filter(({ marks }) => own.some((mark) => marks.has(mark)));
    const marks = new Set([...joined.flatMap((group) => [...group.marks]), ...own]);
    const members = [...joined.flatMap((group) => group.members), deny];
    groups = [...groups.filter((group) => !joined.includes(group)), { marks, members }];
  }
  return groups.map(({ members }) => members);
}

/** The column of a model that holds a deny's tenant. On the tenant's own model, that is its key. */
function tenantColumn(
  schema: ModelSchema,
  deny: WallDeny,
  foreignKeys: readonly ForeignKey[],
): ModelColumn | undefined {
  const isNamed = (column: ModelColumn): boolean =>
    [...namesOf(column), nameAbroad(schema, column)].some((name) => deny.names.includes(name));
  const keyToIt = foreignKeys.find(({ key, parent }) => key === deny.column && parent === schema);
  return schema.stored().find((column) => column === deny.column || isNamed(column)) ?? keyToIt?.parentKey;
}

function wallOf(denies: WallDeny[], schemas: readonly ModelSchema[], foreignKeys: readonly ForeignKey[]): Wall {
  const tenancies = new Map<ModelSchema, Tenancy>();
  const add = (schema: ModelSchema, tenancy: Tenancy): unknown =>
    tenancies.has(schema) || tenancies.set(schema, tenancy);
  const addChildren = (keys: readonly ForeignKey[]): void => {
    // A Map is also iterated over what is added on the way, so each model gets its shortest way to a tenant.
    for (const [schema, { deny }] of tenancies)
      for (const foreignKey of keys) if (foreignKey.parent === schema) add(foreignKey.child, { deny, foreignKey });
  };
  for (const schema of schemas) {
    for (const deny of denies) {
      const column = tenancies.has(schema) ? undefined : tenantColumn(schema, deny, foreignKeys);
      if (column) add(schema, { deny, column });
    }
  }
  // A note is better walled through its document than through its author.
  addChildren(foreignKeys.filter(({ key }) => !PERSON.test(snakeCase(key.name))));
  addChildren(foreignKeys);
  for (const deny of denies) add(deny.model, { deny });
  addChildren(foreignKeys);
  const columns = [...tenancies.values()].flatMap(({ column }) => column ?? []);
  const parentKeys = foreignKeys.filter(({ parent }) => tenancies.has(parent)).map(({ key }) => key);
  return { denies, tenancies, keys: new Set([...columns, ...parentKeys]) };
}

export function wallsOf(analysis: PolicyAnalysis, rules: readonly Rule[]): Wall[] {
  const foreignKeys = foreignKeysOf(analysis.schemas);
  const denies = rules
    .filter((rule) => rule.denies && rule.fields.all && isWide(rule))
    .flatMap((rule) => analysis.modelsOf(rule).flatMap((model) => wallDeniesOf(rule, model, foreignKeys)));
  return groupedByTenant(denies).map((group) => wallOf(group, analysis.schemas, foreignKeys));
}
