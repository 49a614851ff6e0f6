import isEqual from 'lodash/isEqual.js';
import { TRUE } from '../core/conditions/condition.js';
import type { ColumnType } from '../core/conditions/schema.js';
import { isComparable } from '../core/conditions/values.js';
import { fieldChange, linkChange, type Change } from '../sequelize/write/collect/changes.js';
import type { Decision } from '../core/policy/decision.js';
import { ABILITY_KEYS } from '../sequelize/redact/abilities.js';
import { columnType } from '../sequelize/models/column-type.js';
import type { DataType } from '../sequelize/internals/index.js';
import {
  argumentsOfType,
  gettersOf,
  settersOf,
  timestampsOf,
  versionAttributeOf,
} from '../sequelize/internals/private-members.js';
import type { ModelColumn, ModelRelation } from '../sequelize/models/model-schema.js';
import type { Dialect } from '../sql/dialects.js';
import { Sql } from '../sql/sql.js';
import { suggest } from '../core/suggest.js';
import { describeType, isArray, isPlainObject, textOf, toArray, type Dictionary } from '../core/support.js';
import { badBody, badParameter, HttpError, invalid } from './errors.js';
import type { Row } from './models.js';
import { findNamed, isSameName, shownName } from './names.js';
import { spell } from './rows.js';
import type { ExposedModel } from './exposed-model.js';
import { expected, readValue, spellNonFinite } from './values.js';

const isListed = (decision: Decision | undefined, change: Change): boolean =>
  !decision ||
  (decision.grants.some((grant) => change.listedBy(grant)) &&
    !decision.denies.some((deny) => deny.where === TRUE && !deny.rule?.where && change.coveredBy(deny)));

/** The columns that some grant lets the actor write, on some row. */
export function writableColumns({ access, schema }: ExposedModel, action: 'create' | 'update'): ModelColumn[] {
  const decision = access.decide(action, schema);
  return schema.columns().filter(({ name }) => isListed(decision, fieldChange(schema, name)));
}

/** Those of the joining rows, under the through model's own grants or a path in the source's. */
export function writableLinkColumns(link: ExposedModel, relation: ModelRelation): ModelColumn[] {
  const { access, schema } = link;
  return schema.columns().filter(({ name }) => {
    const change = fieldChange(schema, name);
    const byPath = linkChange([{ relation, byName: true }], { relation: relation.link!, byName: true }, change);
    return access.inEachLayer(
      (decide) =>
        ['create', 'update'].some((action) => isListed(decide(action, schema), change)) ||
        isListed(decide('update', relation.source), byPath),
    );
  });
}

/** Sequelize would drop a client's value for these without a word, or take it for the truth. */
export function isKeptByServer({ name, attribute, generated }: ModelColumn, { model }: ExposedModel): boolean {
  const bookkeeping = [...Object.values(timestampsOf(model)), versionAttributeOf(model)];
  const computed = typeof attribute.type === 'object' && attribute.type.key === 'VIRTUAL';
  const derived = computed && name in gettersOf(model.prototype) && !(name in settersOf(model.prototype));
  return bookkeeping.includes(name) || derived || generated === true;
}

const BITS: Partial<Record<string, bigint>> = { TINYINT: 8n, SMALLINT: 16n, MEDIUMINT: 24n, INTEGER: 32n, BIGINT: 64n };

/** Left to the database, these would be errors that name no field. */
function sizeProblem(value: unknown, type: ColumnType, declared: DataType, dialect: Dialect): string | undefined {
  if (type.kind === 'text' && type.precision !== undefined && [...(value as string)].length > type.precision)
    return `at most ${type.precision} characters long`;
  if (type.kind !== 'integer') return undefined;
  const bits = dialect.hasOneIntegerSize ? 64n : (BITS[declared.key ?? ''] ?? 64n);
  const least = argumentsOfType(declared).unsigned && !dialect.ignoresUnsigned ? 0n : -(2n ** (bits - 1n));
  const number = BigInt(value as number | string);
  return number < least || number >= least + 2n ** bits ? `from ${least} to ${least + 2n ** bits - 1n}` : undefined;
}

const isScalar = (value: unknown): boolean => textOf(value) !== undefined;

/** Types that the engine does not compare. No object reaches Sequelize but in the shape that the type has. */
function readOpaque(given: unknown, { label }: ColumnType, declared: DataType, dialect: string): unknown {
  if (label === 'ARRAY' && declared.type) {
    const items = isArray(given) ? given.map((item) => readTyped(item, declared.type!, dialect)) : [undefined];
    return items.includes(undefined) ? undefined : items;
  }
  if (label === 'RANGE') {
    const isBound = (end: unknown): boolean => end === null || (isScalar(end) && /^[\w.:+ -]+$/.test(textOf(end)!));
    const fits = (end: unknown): boolean => isBound(isPlainObject(end) ? end.value : end);
    return isArray(given) && (given.length === 0 || given.length === 2) && given.every(fits) ? given : undefined;
  }
  if (label === 'BLOB' && isPlainObject(given)) {
    const isByte = (byte: unknown): boolean => typeof byte === 'number' && (byte & 255) === byte;
    return isArray(given.data) && given.data.every(isByte) ? Buffer.from(given.data as number[]) : undefined;
  }
  if (label === 'GEOMETRY' || label === 'GEOGRAPHY') {
    const { type, coordinates } = isPlainObject(given) ? given : ({} as Dictionary);
    const numeric = isArray(coordinates) && coordinates.flat(3).every((part) => typeof part === 'number');
    return numeric && /^(Multi)?(Point|LineString|Polygon)$/.test(textOf(type) ?? '')
      ? { type, coordinates }
      : undefined;
  }
  if (label === 'HSTORE')
    return isPlainObject(given) && Object.values(given).every((v) => v === null || isScalar(v)) ? given : undefined;
  if (label === 'VIRTUAL') return toArray(given).every(isScalar) ? given : undefined;
  return textOf(given);
}

function readTyped(given: unknown, declared: DataType | string, dialect: string): unknown {
  if (typeof declared === 'object' && declared.returnType) return readTyped(given, declared.returnType, dialect);
  const type = columnType(declared, dialect);
  if (isComparable(type) || type.label === 'TIME') return readValue(given, type);
  if (type.kind === 'json' && type.label !== 'HSTORE') return JSON.parse(JSON.stringify(given));
  return readOpaque(given, type, typeof declared === 'string' ? {} : declared, dialect);
}

export interface Form {
  readonly exposed: ExposedModel;
  readonly writable: readonly ModelColumn[];
  /** The body is a form, whose values are all text, and in which an empty one stands for null. */
  readonly textual: boolean;
  /** The row that is being updated. */
  readonly row?: Row;
  /** That row with the associations that the body names, as a GET would show it. */
  readonly shown?: Dictionary | undefined;
  /** The keys that the path gives, each with its value if the client may repeat it. */
  readonly fixed?: Dictionary;
  /** Gets the names that an error about this write may use. */
  readonly known: Map<string, string>;
}

/** The value to write, or what the value must be. */
function readField(given: unknown, column: ModelColumn, form: Form): { value: unknown } | { must: string } {
  const { type, attribute } = column;
  const blank = form.textual && given === '' && type.kind !== 'text' && type.kind !== 'virtual';
  // A null is for the model's own validation to refuse, in its own words.
  if (given === null || blank) return { value: null };
  const { dialect, database } = Sql.of(form.exposed.model.sequelize);
  const value = readTyped(given, attribute.type, database.getDialect());
  if (value === undefined) return { must: type.kind === 'virtual' ? 'a value of its type' : expected(type) };
  const must = sizeProblem(value, type, typeof attribute.type === 'string' ? {} : attribute.type, dialect);
  return must ? { must } : { value };
}

/** The rows of an included list come in no certain order, and with or without their abilities. */
function unordered(value: unknown): string {
  if (isArray(value)) return `[${value.map(unordered).sort().join()}]`;
  if (!isPlainObject(value)) return JSON.stringify(value);
  return `{${Object.entries(value)
    .filter(([key]) => !ABILITY_KEYS.includes(key))
    .map(([key, item]) => JSON.stringify(key) + unordered(item))
    .sort()
    .join()}}`;
}

/** A key that is no column may only repeat what the client was shown: an include, a joining row, a getter's value. */
function checkRepeated(key: string, given: unknown, form: Form, columns: readonly ModelColumn[]): void {
  const { exposed, shown = {} } = form;
  if (ABILITY_KEYS.includes(key)) return;
  if (Object.hasOwn(shown, key) && unordered(shown[key]) === unordered(given)) return;
  if (exposed.child(key) || (exposed.link && isSameName(exposed.link.via!.name, key)))
    throw badParameter(key, 'is an association. Change it through its own routes.');
  const names = columns.map(({ name }) => shownName(exposed.model, name));
  throw badParameter(key, `is no field here.${suggest(key, names)}`);
}

/** Checks the names and the types in a body. What the policy and the model's validators say of them comes later. */
export function readInput(body: unknown, form: Form): Dictionary {
  const { exposed, writable, row, fixed = {}, known } = form;
  if (body !== undefined && !isPlainObject(body)) throw badBody(`must be an object, not ${describeType(body)}.`);
  const columns = [...new Set([...exposed.columns, ...writable])];
  for (const { name } of columns) known.set(name, shownName(exposed.model, name));
  const seen = Object.entries(JSON.parse(JSON.stringify(spellNonFinite(row?.toJSON() ?? {}))) as Dictionary);
  const values: Dictionary = {};
  const problems: Record<string, string> = {};
  for (const [key, given] of Object.entries(body ?? {})) {
    const column = findNamed(columns, key, ({ name }) => name);
    if (!column) {
      checkRepeated(key, given, form, columns);
      continue;
    }
    const { name } = column;
    if (name in values) throw badParameter(key, 'is given twice.');
    // Clients send back the row that they were given, with its key, its timestamps and its masked values.
    const unset = row?.dataValues[name] === null && row.get(name) === null ? null : undefined;
    const [, shown = unset] =
      seen.find(([other]) => other === name) ?? seen.find(([other]) => other === key && isSameName(other, name)) ?? [];
    if (exposed.columns.includes(column) && (isEqual(given, shown) || (form.textual && given === textOf(shown))))
      continue;
    const read = readField(given, column, form);
    const equals = (other: unknown): boolean =>
      other !== undefined && 'value' in read && spell([read.value]) === spell([other]);
    if (name === versionAttributeOf(exposed.model) && exposed.columns.includes(column) && shown !== undefined) {
      if (equals(shown)) continue;
      throw new HttpError(409, 'CONFLICT', 'The row has changed since that version. Load it again.');
    }
    const refuse = (problem: string): void => {
      problems[known.get(name)!] = `"${known.get(name)}" ${problem}.`;
    };
    if (isKeptByServer(column, exposed)) refuse('is set by the server');
    else if (Object.hasOwn(fixed, name)) {
      if (!equals(fixed[name])) refuse('is given by the path');
    } else if ('must' in read) refuse(`must be ${read.must}`);
    else if (!row || !column.primary) values[name] = read.value;
    else if (!equals(row.dataValues[name])) refuse('cannot be changed');
  }
  if (Object.keys(problems).length > 0) throw invalid(problems);
  return values;
}
