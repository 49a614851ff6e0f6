/** Tells how the result of an enforced read differs from the real one. Its rows are instances, raw rows or JSON. */
import isEqual from 'lodash/isEqual.js';
import { TRUE } from '../../core/conditions/condition.js';
import type { View } from '../../core/policy/view.js';
import { HIDDEN } from '../../core/policy/visible-fields.js';
import { factsOf } from '../redact/loaded.js';
import { isExpression, isInstance, type Options } from '../internals/index.js';
import { buildOptionsOf, gettersOf, isLinkInclude } from '../internals/private-members.js';
import type { ModelRelation, ModelSchema } from '../models/model-schema.js';
import { isArray, isPlainObject, put, remember, toArray, type Dictionary } from '../../core/support.js';
import type { Difference } from './finding.js';

/** The rows of one model, reached by one path of includes. Without a view, they are those of raw SQL. */
interface Level {
  readonly view: View | undefined;
  readonly path: string | undefined;
}

const schemaAt = ({ view }: Level): ModelSchema | undefined => view?.schema as ModelSchema | undefined;

function relationAt(level: Level, key: string, row?: object): ModelRelation | undefined {
  const link = (level.view?.relation as ModelRelation | undefined)?.link;
  const isLink = link?.name === key || (isInstance(row) && isLinkInclude(buildOptionsOf(row).includeMap?.[key]));
  return isLink ? link : schemaAt(level)?.relation(key);
}

const below = ({ view, path }: Level, relation: ModelRelation, key: string): Level => ({
  view: view!.child(relation),
  path: path === undefined ? key : `${path}.${key}`,
});

function isRestricted(level: Level, key: string): boolean {
  const column = schemaAt(level)?.find(key);
  return column !== undefined && level.view!.unmaskedCondition(column) !== TRUE;
}

/** A raw row holds what it has joined as `customer.name`. This puts that into rows of their own. */
function nested(row: Dictionary, level: Level): Dictionary {
  const values: Dictionary = {};
  for (const [key, value] of Object.entries(row)) {
    const [head, ...rest] = key.split('.');
    if (rest.length === 0 || !relationAt(level, head!)) put(values, key, value);
    else values[head!] = { ...(values[head!] as Dictionary | undefined), [rest.join('.')]: value };
  }
  return values;
}

const textOf = (value: unknown): string =>
  JSON.stringify(value, (_, part: unknown) => (typeof part === 'bigint' ? String(part) : part));

/** The words in an option, among which are the names of its columns. */
function namesIn(option: unknown): string[] {
  if (typeof option === 'string') return option.split(/\W+/);
  if (!isArray(option) && !isPlainObject(option) && !isExpression(option)) return [];
  return Reflect.ownKeys(option).flatMap((key) => [...namesIn(key), ...namesIn(Reflect.get(option, key))]);
}

/** The columns that an option names, and that some rows hide. */
function restrictedIn(option: unknown, level: Level): string[] {
  const names = new Set(namesIn(option));
  const columns = schemaAt(level)?.stored() ?? [];
  return columns
    .filter(({ name, field }) => (names.has(name) || names.has(field)) && isRestricted(level, name))
    .map(({ name }) => name);
}

/** The order of a call, and those of its includes. */
const ordersIn = (options: unknown): unknown[] =>
  isPlainObject(options) ? [options.order, ...toArray(options.include).flatMap(ordersIn)] : [];

/** A row, and the values that the database gave it. */
interface Row {
  readonly source: object;
  readonly values: Dictionary;
}

/** Takes out of both lists the rows that have the same identity, and gives those in pairs. */
function takePairs(real: Row[], enforced: Row[], identify: (row: Row) => string): [Row, Row][] {
  const waiting = new Map<string, Row[]>();
  for (const row of enforced.splice(0)) remember(waiting, identify(row), () => []).push(row);
  const pairs: [Row, Row][] = [];
  for (const row of real.splice(0)) {
    const twin = waiting.get(identify(row))?.shift();
    if (twin) pairs.push([row, twin]);
    else real.push(row);
  }
  for (const rows of waiting.values()) for (const row of rows) enforced.push(row);
  return pairs;
}

export class Comparison {
  readonly #rows = new Map<string | undefined, Level>();
  readonly #fields = new Map<string | undefined, { level: Level; names: Set<string> }>();
  #orders: unknown[] = [];

  /**
   * `loaded` has the rows that an `afterFind` hook has seen, as they were before. The dry run has had no such hook.
   * `hookedRoots` of them are those of the result itself, and the rest those of separate includes.
   */
  constructor(
    private readonly loaded: ReadonlyMap<object, Dictionary> = new Map(),
    private readonly hookedRoots = 0,
  ) {}

  get differences(): Difference[] {
    const at = (level: Level): Omit<Difference, 'kind'> => ({ resource: schemaAt(level)?.name, path: level.path });
    return [
      ...[...this.#rows.values()].map((level): Difference => ({ kind: 'rows-withheld', action: 'read', ...at(level) })),
      ...[...this.#fields.values()].map(({ level, names }): Difference => ({
        kind: 'fields-withheld',
        action: 'read',
        ...at(level),
        fields: [...names],
      })),
    ];
  }

  #withholdRows(level: Level): void {
    this.#rows.set(level.path, level);
  }

  #withholdFields(level: Level, names: readonly string[]): void {
    const entry = remember(this.#fields, level.path, () => ({ level, names: new Set<string>() }));
    for (const name of names) entry.names.add(schemaAt(level)?.find(name)?.name ?? name);
  }

  /** An outer join that has found no row gives a raw row of nulls. */
  #isAbsent(row: unknown): boolean {
    if (!isPlainObject(row)) return row === null || row === undefined;
    const values = Object.values(this.loaded.get(row) ?? row);
    return values.length > 0 && values.every((value) => this.#isAbsent(value));
  }

  #includedRows(value: unknown): object[] {
    return toArray(value).filter((row): row is object => typeof row === 'object' && !this.#isAbsent(row));
  }

  /** A row as the database gave it. What an `afterFind` hook has added is left out, and what it has taken away stays away. */
  #rowOf(source: object, level: Level): Row {
    const current = isInstance(source) ? source.dataValues : (source as Dictionary);
    const loaded = this.loaded.get(source);
    const isSeparate = (key: string): boolean =>
      isInstance(source) && Boolean(buildOptionsOf(source).includeMap?.[key]?.separate);
    const keys =
      loaded && Object.keys(current).filter((key) => current[key] !== undefined && (key in loaded || isSeparate(key)));
    const values = keys
      ? Object.fromEntries(keys.map((key) => [key, (isSeparate(key) ? current : loaded)[key]]))
      : current;
    return { source, values: isInstance(source) ? values : nested(values, level) };
  }

  /** Compares the results of a call with these options. A filter or an order sees NULL where a row hides a column, and so may find more or sort otherwise. */
  results(real: unknown, enforced: unknown, view: View | undefined, options: Options = {}): void {
    const level = { view, path: undefined };
    const partlyReadableIn = (option: unknown): string[] => restrictedIn(option, level);
    this.#orders = ordersIn(options);
    if (typeof (real ?? enforced) !== 'object' || real instanceof Date || enforced instanceof Date) {
      if (isEqual(real, enforced)) return;
      const partly =
        view?.rows === TRUE && !options.include && !view.showsAllFields
          ? partlyReadableIn([options.where, options.aggregated])
          : [];
      return partly.length > 0 ? this.#withholdFields(level, partly) : this.#withholdRows(level);
    }
    const isFromDatabase = (row: object): boolean => this.hookedRoots === 0 || this.loaded.has(row);
    const rows = (toArray(real ?? []) as object[]).filter(isFromDatabase);
    const enforcedRows = toArray(enforced ?? []) as object[];
    const { hasMore, isReordered } = this.#lists(rows, enforcedRows, level);
    if (hasMore && enforcedRows.length > this.hookedRoots) this.#withholdFields(level, partlyReadableIn(options.where));
    if (isReordered) this.#withholdSorted(level, options.order);
  }

  /** Blames the hidden columns of an order for rows that came in another sequence, unless a hook may have sorted them. */
  #withholdSorted(level: Level, order: unknown): void {
    const sortedBy = this.hookedRoots === 0 ? restrictedIn(order, level) : [];
    if (sortedBy.length > 0) this.#withholdFields(level, sortedBy);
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

  #lists(
    realRows: readonly object[],
    enforcedRows: readonly object[],
    level: Level,
  ): { hasMore: boolean; isReordered: boolean } {
    const real = realRows.map((row) => this.#rowOf(row, level));
    const enforced = enforcedRows.map((row) => this.#rowOf(row, level));
    const keys = this.#identifying(real, enforced, level);
    const identify = ({ values }: Row): string => textOf(keys.map((key) => values[key]));
    const isReordered = real.some((row, index) => enforced[index] && identify(row) !== identify(enforced[index]));
    // Raw rows repeat for each row that they have joined, in any order.
    if (!isInstance(realRows[0])) takePairs(real, enforced, ({ values }) => textOf(values));
    const pairs = takePairs(real, enforced, identify);
    const hasSameRows = level.view?.rows === TRUE && !level.view.showsAllFields && real.length === enforced.length;
    const isByKey = keys.length > 0 && keys.every((key) => schemaAt(level)?.column(key)?.primary);
    // What is left of rows without a key differs in a value that was computed from a hidden one.
    if (hasSameRows && !isByKey) pairs.push(...real.splice(0).map((row): [Row, Row] => [row, enforced.shift()!]));
    if (real.length > 0) this.#withholdRows(level);
    for (const [row, twin] of pairs) this.#row(row, twin, level);
    return { hasMore: real.length === 0 && enforced.length > 0, isReordered };
  }

  #row(real: Row, enforced: Row, level: Level): void {
    const withheld = Object.keys(real.values).filter((key) => {
      const relation = relationAt(level, key, real.source);
      if (!relation) return this.#isWithheld(key, real, enforced, level);
      const pair = [real.values[key], enforced.values[key]];
      const areAbsent = pair.every((row) => isPlainObject(row) && this.#isAbsent(row));
      const [rows, enforcedRows] = pair.map((value) => (areAbsent ? [value as object] : this.#includedRows(value)));
      const inner = below(level, relation, key);
      if (this.#lists(rows!, enforcedRows!, inner).isReordered) this.#withholdSorted(inner, this.#orders);
      return rows!.length === 0 && !(key in enforced.values);
    });
    const names = [...withheld, ...hiddenInJson(real, enforced)];
    if (names.length > 0) this.#withholdFields(level, names);
  }

  #isWithheld(key: string, real: Row, enforced: Row, level: Level): boolean {
    if (real.values[key] === undefined) return false;
    const isColumn = schemaAt(level)?.find(key) !== undefined;
    const isAliased = isInstance(enforced.source) && factsOf(enforced.source)?.derived?.has(key) === true;
    // Another connection may have changed it in between.
    if (isColumn && !isRestricted(level, key) && !isAliased && key in enforced.values) return false;
    return !isEqual(real.values[key], enforced.values[key]);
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
