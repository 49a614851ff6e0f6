/** The names in a condition, as columns of a model. */
import { invalidRule } from '../errors.js';
import { atPath, inLowerCase } from './derived.js';
import { UNTYPED, type Column, type Resolver, type Schema } from './schema.js';

export const cannotAgree = ({ name, type }: Column, what: string): Error =>
  invalidRule(`"${name}" is ${type.label}, on which SQL and JavaScript do not agree for ${what}.`);

/** The column that a name means, or that it is a path inside. */
export function columnBehind<Found extends Column>(
  name: string,
  schema: { column(name: string): Found | undefined } | undefined,
): Found | undefined {
  return schema?.column(name) ?? schema?.column(name.split('.', 1)[0]!);
}

function untypedColumn(name: string): Column {
  const [head, ...path] = name.split('.') as [string, ...string[]];
  return path.length > 0 ? atPath({ name: head, type: UNTYPED }, path) : { name, type: UNTYPED };
}

/** Without a model, any name may be a column or an association, and fits any test. */
const WITHOUT_MODEL: Resolver = {
  column: untypedColumn,
  comparable: untypedColumn,
  nullable: untypedColumn,
  countBound: untypedColumn,
  list: (name) => (name.includes('.') ? untypedColumn(name) : atPath(untypedColumn(name), [])),
  relation: ({ name, many }) => ({ name, many, answersTo: (segment) => segment === name }),
  checkReach: () => undefined,
  pairs: (column, other) => [[column, other]],
};

export const resolverOf = (schema: Schema | undefined): Resolver => schema?.resolver ?? WITHOUT_MODEL;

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
