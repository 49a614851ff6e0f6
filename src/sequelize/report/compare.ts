/** Tells how the result of an enforced read differs from the real one. Its rows are instances, raw rows or JSON. */
import isEqual from 'lodash/isEqual.js';
import { TRUE } from '../../core/conditions/condition.js';
import type { View } from '../../core/policy/view.js';
import { HIDDEN } from '../../core/policy/visible-fields.js';
import { factsOf } from '../redact/loaded.js';
import { isInstance, type Options } from '../internals/index.js';
import { buildOptionsOf, gettersOf, isLinkInclude } from '../internals/private-members.js';
import type { ModelRelation, ModelSchema } from '../models/model-schema.js';
import { groupBy, isArray, isPlainObject, put, remember, toArray, type Dictionary } from '../../core/support.js';
import type { FindHookLog } from './find-hooks.js';
import { computedIn, optionsIn } from './names.js';

/** One way in which the rows at one path of includes differ. */
export interface Symptom {
  /**
   * `hidden`: columns are left out or masked. `computed`: other selected values differ. `fewer`: rows are missing.
   * `other`: there are further or other rows, or the one value differs. `order`: the rows come in another sequence.
   */
  readonly type: 'hidden' | 'computed' | 'fewer' | 'other' | 'order';
  readonly schema: ModelSchema | undefined;
  readonly path: string | undefined;
  readonly fields?: string[];
}

/** The rows of one model, reached by one path of includes. Without a view, they are those of raw SQL. */
interface Level {
  readonly view: View | undefined;
  readonly path: string | undefined;
  /** The names that `through: { as }` gives to joining rows. A raw row does not say so itself. */
  readonly linkNames: ReadonlySet<unknown>;
  /** The names under which the caller selects other values than the columns of those names. */
  readonly aliases: ReadonlySet<unknown>;
}

const schemaAt = ({ view }: Level): ModelSchema | undefined => view?.schema as ModelSchema | undefined;

function relationAt(level: Level, key: string, row?: object): ModelRelation | undefined {
  const link = (level.view?.relation as ModelRelation | undefined)?.link;
  const isLink = link?.name === key || (isInstance(row) && isLinkInclude(buildOptionsOf(row).includeMap?.[key]));
  return isLink ? link : (schemaAt(level)?.relation(key) ?? (level.linkNames.has(key) ? link : undefined));
}

const below = (level: Level, relation: ModelRelation, key: string): Level => ({
  ...level,
  view: level.view!.child(relation),
  path: level.path === undefined ? key : `${level.path}.${key}`,
});

function isRestricted(level: Level, key: string): boolean {
  const column = schemaAt(level)?.find(key);
  return column !== undefined && level.view!.unmaskedCondition(column) !== TRUE;
}

/** A raw row holds what it has joined as `customer.name`. This puts that into rows of their own. */
function nested(row: Dictionary, level: Level): Dictionary {
  const values: Dictionary = {};
  const joined = new Map<string, Dictionary>();
  for (const [key, value] of Object.entries(row)) {
    const [head, ...rest] = key.split('.');
    const isJoined = rest.length > 0 && relationAt(level, head!) !== undefined;
    const target = isJoined ? remember(joined, head!, () => ({})) : values;
    put(target, isJoined ? rest.join('.') : key, value);
  }
  for (const [key, inner] of joined) put(values, key, inner);
  return values;
}

const textOf = (value: unknown): string =>
  JSON.stringify(value, (_, part: unknown) => (typeof part === 'bigint' ? String(part) : part));

/** A row, and the values that the database gave it. */
interface Row {
  readonly source: object;
  readonly values: Dictionary;
}

/** Takes out of both lists the rows that have the same identity, and gives those in pairs. */
function takePairs(real: Row[], enforced: Row[], identify: (row: Row) => string): [Row, Row][] {
  // Each list is a stack with its first row on top.
  const waiting = groupBy(enforced.toReversed(), identify);
  const pairs: [Row, Row][] = [];
  for (const row of real.splice(0)) {
    const twin = waiting.get(identify(row))?.pop();
    if (twin) pairs.push([row, twin]);
    else real.push(row);
  }
  const paired = new Set(pairs.map(([, twin]) => twin));
  for (const row of enforced.splice(0)) if (!paired.has(row)) enforced.push(row);
  return pairs;
}

export class Comparison {
  /** The models of which the real result has rows. */
  readonly schemas = new Set<ModelSchema | undefined>();
  readonly #found = new Map<string, { type: Symptom['type']; level: Level; names: Set<string> }>();

  /** `hooks` has what the `afterFind` hooks of the real read were given. The dry run has had no such hook. */
  constructor(private readonly hooks?: FindHookLog) {}

  get symptoms(): Symptom[] {
    return [...this.#found.values()].map(({ type, level, names }) => ({
      type,
      schema: schemaAt(level),
      path: level.path,
      ...(names.size > 0 && { fields: [...names] }),
    }));
  }

  /** The symptoms that do not show whose rules have caused them. */
  get indirect(): Symptom[] {
    return this.symptoms.filter(({ type }) => type !== 'hidden');
  }

  #note(type: Symptom['type'], level: Level, key?: string): void {
    const { names } = remember(this.#found, `${type} ${level.path}`, () => ({ type, level, names: new Set<string>() }));
    if (key !== undefined) names.add(schemaAt(level)?.find(key)?.name ?? key);
  }

  /** An outer join that has found no row gives a raw row of nulls. */
  #isAbsent(row: unknown): boolean {
    if (!isPlainObject(row)) return row === null || row === undefined;
    const values = Object.values(this.hooks?.loaded.get(row) ?? row);
    return values.length > 0 && values.every((value) => this.#isAbsent(value));
  }

  #includedRows(value: unknown): object[] {
    return toArray(value).filter((row): row is object => typeof row === 'object' && !this.#isAbsent(row));
  }

  /** A row as the database gave it. What an `afterFind` hook has added is left out, and what it has taken away stays away. */
  #rowOf(source: object, level: Level): Row {
    const current = isInstance(source) ? source.dataValues : (source as Dictionary);
    const loaded = this.hooks?.loaded.get(source);
    const isSeparate = (key: string): boolean =>
      isInstance(source) && Boolean(buildOptionsOf(source).includeMap?.[key]?.separate);
    const keys =
      loaded && Object.keys(current).filter((key) => current[key] !== undefined && (key in loaded || isSeparate(key)));
    const values = keys
      ? Object.fromEntries(keys.map((key) => [key, (isSeparate(key) ? current : loaded)[key]]))
      : current;
    return { source, values: isInstance(source) ? values : nested(values, level) };
  }

  /** Compares the results of a call. Without a view, the rows are those of raw SQL. */
  results(real: unknown, enforced: unknown, view: View | undefined, options?: Options): this {
    const throughs = optionsIn(options, ['through']).filter(isPlainObject);
    const linkNames = new Set(throughs.map(({ as }) => as));
    const aliases = new Set(computedIn(options).map((item) => toArray(item)[1]));
    const level = { view, path: undefined, linkNames, aliases };
    if (typeof (real ?? enforced) !== 'object' || real instanceof Date || enforced instanceof Date) {
      if (!isEqual(real, enforced)) this.#note('other', level);
      return this;
    }
    const hookedRows = this.hooks?.counts.get(schemaAt(level)!);
    const isFromDatabase = (row: object): boolean => hookedRows === undefined || this.hooks!.loaded.has(row);
    const rows = (toArray(real ?? []) as object[]).filter(isFromDatabase);
    this.#lists(rows, toArray(enforced ?? []) as object[], level, hookedRows);
    return this;
  }

  /** The keys by which rows are told apart: the primary key, or else all that the policy would not change. */
  #identifying(real: readonly Row[], enforced: readonly Row[], level: Level): string[] {
    const isShared = (key: string): boolean =>
      real.every(({ values }) => key in values) && enforced.every(({ values }) => key in values);
    const primaryKey = schemaAt(level)?.primaryKey.map(({ name }) => name) ?? [];
    if (primaryKey.length > 0 && primaryKey.every(isShared)) return primaryKey;
    const keys = Object.keys(real[0]?.values ?? {});
    return keys.filter((key) => isShared(key) && !isRestricted(level, key) && !relationAt(level, key, real[0]!.source));
  }

  /** `hookedRows` says how many rows the list had before an `afterFind` hook, which may also have sorted them. */
  #lists(realRows: readonly object[], enforcedRows: readonly object[], level: Level, hookedRows?: number): void {
    const real = realRows.map((row) => this.#rowOf(row, level));
    const enforced = enforcedRows.map((row) => this.#rowOf(row, level));
    if (real.length > 0) this.schemas.add(schemaAt(level));
    const keys = this.#identifying(real, enforced, level);
    const identify = ({ values }: Row): string => textOf(keys.map((key) => values[key]));
    const isReordered = real.some((row, index) => enforced[index] && identify(row) !== identify(enforced[index]));
    // Raw rows repeat for each row that they have joined, in any order.
    if (!isInstance(realRows[0])) takePairs(real, enforced, ({ values }) => textOf(values));
    for (const [row, twin] of takePairs(real, enforced, identify)) this.#row(row, twin, level);

    const hasSameRows = level.view?.rows === TRUE && !level.view.showsAllFields && real.length === enforced.length;
    const isByKey = keys.length > 0 && keys.every((key) => schemaAt(level)?.column(key)?.primary);
    if (real.length === 0) {
      if (enforcedRows.length > (hookedRows ?? realRows.length)) this.#note('other', level);
      else if (isReordered && hookedRows === undefined) this.#note('order', level);
    } else if (hasSameRows && !isByKey) {
      // What is left of rows without a key differs in a value that was computed.
      real.forEach((row, index) => this.#row(row, enforced[index]!, level, false));
    } else this.#note(real.length > enforced.length ? 'fewer' : 'other', level);
  }

  #row(real: Row, enforced: Row, level: Level, isSameRow = true): void {
    for (const key of Object.keys(real.values)) {
      const relation = relationAt(level, key, real.source);
      if (relation) this.#include(key, real, enforced, level, relation);
      else this.#value(key, real, enforced, level, isSameRow);
    }
    for (const name of hiddenInJson(real, enforced)) this.#note('hidden', level, name);
  }

  #include(key: string, real: Row, enforced: Row, level: Level, relation: ModelRelation): void {
    const pair = [real.values[key], enforced.values[key]];
    const areAbsent = pair.every((row) => isPlainObject(row) && this.#isAbsent(row));
    const [rows, enforcedRows] = pair.map((value) => (areAbsent ? [value as object] : this.#includedRows(value)));
    this.#lists(rows!, enforcedRows!, below(level, relation, key), this.hooks?.lengths.get(pair[0]));
    if (rows!.length === 0 && !(key in enforced.values)) this.#note('hidden', level, key);
  }

  #value(key: string, real: Row, enforced: Row, level: Level, isSameRow: boolean): void {
    if (real.values[key] === undefined || isEqual(real.values[key], enforced.values[key])) return;
    const isAliased = isInstance(enforced.source)
      ? factsOf(enforced.source)?.derived?.has(key)
      : level.aliases.has(key);
    const isColumn = schemaAt(level)?.find(key) !== undefined;
    if (isColumn && (isRestricted(level, key) || !(key in enforced.values))) this.#note('hidden', level, key);
    // Another connection may have changed a column in between.
    else if (!isColumn || isAliased || !isSameRow) this.#note('computed', level, key);
  }
}

/** The primary key stays on an instance, and a virtual attribute has no value there. Their JSON would change all the same. */
function hiddenInJson({ source: real, values }: Row, { source: enforced }: Row): string[] {
  const visibleFields = isInstance(enforced) ? factsOf(enforced)?.visibleFields : undefined;
  if (!visibleFields || !isInstance(real)) return [];
  const selected = buildOptionsOf(real).attributes;
  const isComputed = (name: string): boolean =>
    name in gettersOf(real) && (!isArray(selected) || selected.includes(name));
  return visibleFields.restricted.filter(
    (name) => visibleFields.show(name) === HIDDEN && (name in values || isComputed(name)),
  );
}
