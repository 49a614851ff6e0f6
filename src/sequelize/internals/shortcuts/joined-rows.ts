/**
 * Turns the flat rows of a join into nested ones. Sequelize works out for each value of each row where it belongs.
 * This does so once for each statement, and leaves any result of an unusual shape to Sequelize.
 */
import type { Dictionary } from '../../../core/support.js';
import type { Database, Include, Options, Query } from '../index.js';
import { subclassOf } from '../query-class.js';
import { addShortcut, isUnpatched } from './unpatched.js';

/** One model's share of a flat row. */
interface Part {
  /** Such as `customer.address`. Empty for the model that the query starts from. */
  readonly path: string;
  /** The index of the including part. */
  readonly parent: number;
  readonly include: Include | undefined;
  readonly primaryKey: readonly string[];
  readonly columns: [key: string, name: string][];
}

const pathOf = (key: string): string => key.slice(0, Math.max(0, key.lastIndexOf('.')));
const nameOf = (key: string): string => key.slice(key.lastIndexOf('.') + 1);
const depthOf = (key: string): number => key.split('.').length;

function partAt(path: string, parts: readonly Part[], options: Options): Part | undefined {
  const parent = parts.findIndex((part) => part.path === pathOf(path));
  if (parent === -1 || parts.some((part) => part.path === path)) return undefined;
  const includes = (parts[parent]!.include ?? options).includeMap;
  if (!includes || !Object.hasOwn(includes, nameOf(path))) return undefined;
  const include = includes[nameOf(path)]!;
  const primaryKey = include.model.primaryKeyAttributes.map((name) => `${path}.${name}`);
  return { path, parent, include, primaryKey, columns: [] };
}

/** Undefined unless each model has a primary key, and has its columns side by side after those of the including one. */
function partsOf(keys: readonly string[], options: Options): Part[] | undefined {
  const primaryKey = options.model!.primaryKeyAttributes;
  const parts: Part[] = [{ path: '', parent: -1, include: undefined, primaryKey, columns: [] }];
  for (const key of [...keys].sort((a, b) => depthOf(a) - depthOf(b))) {
    const path = pathOf(key);
    const part = path === parts.at(-1)!.path ? parts.at(-1) : partAt(path, parts, options);
    // Sequelize sorts the depths as text.
    if (!part || key.startsWith('.') || depthOf(key) > 9) return undefined;
    if (part !== parts.at(-1)) parts.push(part);
    part.columns.push([key, nameOf(key)]);
  }
  const isUsual = (part: Part): boolean =>
    part.columns.length > 0 && part.primaryKey.length > 0 && !keys.includes(part.path);
  return parts.every(isUsual) ? parts : undefined;
}

/** What Sequelize tells the rows of one model apart by. */
function identityOf(row: Dictionary, { path, primaryKey }: Part): string {
  let identity = path;
  for (const key of primaryKey) {
    const value = row[key];
    identity += value instanceof Buffer ? value.toString('hex') : String(value);
  }
  return identity;
}

function valuesOf(row: Dictionary, { columns }: Part): Dictionary {
  const values: Dictionary = {};
  for (const [key, name] of columns) values[name] = row[key];
  return values;
}

function attach(values: Dictionary, parent: Dictionary, { path, include }: Part): void {
  const name = nameOf(path);
  if (include!.association.isSingleAssociation) parent[name] = values;
  else if (parent[name]) (parent[name] as Dictionary[]).push(values);
  else parent[name] = [values];
}

/** With `repeats`, a to-many include has made several flat rows of one. */
function nest(rows: readonly Dictionary[], parts: readonly Part[], repeats: boolean): Dictionary[] {
  const result: Dictionary[] = [];
  const seen = new Map<string, Dictionary>();
  const identities: string[] = [];
  const current: Dictionary[] = [];
  for (const row of rows) {
    parts.forEach((part, index) => {
      const identity = repeats ? (identities[part.parent] ?? '') + identityOf(row, part) : '';
      const known = repeats ? seen.get(identity) : undefined;
      const values = known ?? valuesOf(row, part);
      identities[index] = identity;
      current[index] = values;
      if (known) return;
      if (repeats) seen.set(identity, values);
      if (index === 0) result.push(values);
      else attach(values, current[part.parent]!, part);
    });
  }
  return result;
}

type HandleRows = (this: Query, rows: Dictionary[]) => unknown;

const nestingDirectly = (original: HandleRows): HandleRows =>
  function handleSelectQuery(rows) {
    const { options } = this;
    const isJoin = options.hasJoin === true && !options.raw && !options.fieldMap && options.model && rows.length > 0;
    const isUsual = isJoin && isUnpatched('_groupJoinData', this.constructor._groupJoinData);
    const parts = isUsual ? partsOf(Object.keys(rows[0]!), options) : undefined;
    const repeats = Boolean(options.hasMultiAssociation);
    const isSingle = ({ include }: Part): boolean => !include || include.association.isSingleAssociation === true;
    if (!parts || !(repeats || parts.every(isSingle))) return original.call(this, rows);
    const instances = options.model!.bulkBuild(nest(rows, parts, repeats), {
      isNewRecord: false,
      include: options.include,
      includeNames: options.includeNames!,
      includeMap: options.includeMap!,
      includeValidated: true,
      attributes: options.originalAttributes ?? options.attributes,
      raw: true,
    });
    return options.plain ? instances[0] : instances;
  };

export function nestJoinedRowsDirectly(database: Database): void {
  addShortcut(subclassOf(database).Own.prototype, 'handleSelectQuery', nestingDirectly);
}
