/** The names in a condition, as columns of a model. */
import { invalidRule } from '../errors.js';
import { suggestSpelling } from '../suggest.js';
import { atPath, inLowerCase } from './derived.js';
import { UNTYPED, type Column, type Schema } from './schema.js';
import { isComparable } from './values.js';

/** What the paths of all databases can name. MariaDB finds no key that starts with a hyphen. */
const JSON_KEY = /^[\p{L}\p{N}_:@][\p{L}\p{M}\p{N}_:@ -]*$/u;

export function unknownName(what: string, name: string, schema: Schema, known = schema.members()): Error {
  return invalidRule(`${schema.name} has no ${what} "${name}".${suggestSpelling(name, known)}`);
}

export const cannotAgree = ({ name, type }: Column, what: string): Error =>
  invalidRule(`"${name}" is ${type.label}, on which SQL and JavaScript do not agree for ${what}.`);

/** The column that a name means, or that it is a path inside. */
export function columnBehind<Found extends Column>(
  name: string,
  schema: { column(name: string): Found | undefined } | undefined,
): Found | undefined {
  return schema?.column(name) ?? schema?.column(name.split('.', 1)[0]!);
}

function resolvePath(name: string, source: Column): Column {
  const path = name.split('.').slice(1);
  if (!source.type.json)
    throw invalidRule(`"${name}" is a path, and "${source.name}" is ${source.type.label}, not JSON or JSONB.`);
  const odd = path.find((key) => !JSON_KEY.test(key));
  if (odd === undefined) return atPath(source, path);
  throw invalidRule(
    `"${name}" has the key "${odd}". A key in a path is made of letters, digits, "_", ":" and "@", and after its first character also "-" and spaces.`,
  );
}

/** A column of any type, or a path inside one. `hints` are the names that an error may propose. */
export function resolveName(name: string, schema: Schema | undefined, hints?: string[]): Column {
  const column = schema && columnBehind(name, schema);
  if (column) return column.name === name ? column : resolvePath(name, column);
  const [head, ...path] = name.split('.') as [string, ...string[]];
  if (!schema) return path.length > 0 ? atPath({ name: head, type: UNTYPED }, path) : { name, type: UNTYPED };
  if (!schema.relation(head)) throw unknownName('column', head, schema, hints);
  throw invalidRule(`"${head}" is an association of ${schema.name}: give it a condition on the related row.`);
}

/** Throws unless the column has values that both back ends compare alike. */
export function comparable(column: Column): Column {
  const { type, derived } = column;
  if (type.refusal !== undefined) throw cannotAgree(column, `any comparison: ${type.refusal}`);
  if (derived?.path || type.kind === 'untyped' || isComparable(type)) return column;
  if (type.json) throw cannotAgree(column, `any comparison of the whole. Name a path, such as "${column.name}.key"`);
  throw cannotAgree(column, type.element ? 'any comparison but $contains and $overlap' : 'any comparison');
}

export const nullable = (column: Column): Column =>
  column.type.kind === 'opaque' || column.type.refusal !== undefined ? column : comparable(column);

/** Throws unless the column may hold a list whose items both back ends compare alike. */
export function asList(column: Column): Column {
  const { name, type, derived } = column;
  if (type.element || derived?.path) return column;
  if (type.json || type.kind === 'untyped') return atPath(column, []);
  const hint = type.kind === 'text' ? ' For a part of a text, use $substring.' : '';
  throw invalidRule(
    `"${name}" is ${type.label}. $contains and $overlap test a list in JSON, or an array of PostgreSQL that holds text, numbers, UUIDs, booleans or days.${hint}`,
  );
}

/** Whether an equality follows the column's collation. It does where its truth restricts, unless the rule says not to. */
export const isCollated = (column: Column, ignoreCase: boolean | undefined, restricts: boolean): boolean =>
  restricts && ignoreCase !== false && column.type.collation !== undefined;

/** The column as a test with `$ignoreCase` reads it. */
export function withCase(column: Column, ignoreCase: boolean | undefined): Column {
  if (!ignoreCase) return column;
  const { kind } = column.type.element ?? column.type;
  if (['text', 'enum', 'json', 'untyped'].includes(kind)) return inLowerCase(column);
  throw invalidRule(`$ignoreCase applies to text, and "${column.name}" is ${column.type.label}.`);
}
