import type { Condition, Test } from './condition.js';
import { derivedValue, lowerText } from './derived.js';
import type { Column, Relation } from './schema.js';

/** A row in memory, as evidence. */
export interface Row {
  /** Undefined when the value is not known. */
  value(name: string): unknown;
  /** Undefined when the relation is not loaded. An incomplete list can prove that a row exists, but not that none does. */
  related(relation: Relation): { readonly rows: readonly Row[]; readonly complete: boolean } | undefined;
  readonly parent?: Row | undefined;
  /** Inside a relation condition, the row on which that condition stands. */
  readonly outer?: Row;
  /** The object that it is read from. */
  readonly data?: unknown;
  /** What tells it from other rows, where that is known without its key. */
  readonly identity?: unknown;
  /** Its columns of text may have any collation, whatever is known of them. */
  readonly inAnyCollation?: boolean;
  /** For a row of a model: which of its values leaves a condition open, and why. See `explain/misfit-values.ts`. */
  readonly misfitIn?: ((condition: Condition, row: Row, path?: string) => string | undefined) | undefined;
  /** Set for `why`, where the database answers each test of the row, and the values only word its answers. */
  readonly database?: {
    readonly answer: (condition: Condition) => boolean;
    facts(test: Test): string[];
    withPresets(values: ReadonlyMap<string, unknown>): Row;
  };
}

/** True, false, or the name of the column or relation that the answer would need. */
export type Answer = boolean | string;

/** Stands before a name in an answer, once for each relation that it is out. */
export const OUT = '../';

/** A name in the answer of a related row, as seen from the row at which `path` starts. */
export const nameFrom = (path: string, name: string): string =>
  path !== '' && name.startsWith(OUT) ? nameFrom(path.replace(/[^.]+\.$/, ''), name.slice(OUT.length)) : path + name;

/** A related row as the tests inside a relation condition see it. */
export const reachedFrom = (outer: Row, row: Row): Row => ({
  value: (name) => row.value(name),
  related: (relation) => row.related(relation),
  data: row.data ?? row,
  identity: row.identity,
  outer,
});

/** The row that holds the other column of a comparison. */
export const rowOut = (row: Row, up: number): Row => (up === 0 ? row : rowOut(row.outer!, up - 1));

/** Without a model, a name with dots may be a key of the row, as it is in a raw result. */
export const isFlatKey = ({ name, type, derived }: Column, row: Row): boolean =>
  type.kind === 'untyped' && Boolean(derived?.path?.length) && row.value(name) !== undefined;

/** The value of a column, or of what is derived from one. Undefined when it is not known. */
export function valueOf(column: Column, row: Row): unknown {
  const { name, derived } = column;
  if (!derived) return row.value(name);
  if (derived.old) return undefined;
  if (isFlatKey(column, row)) return derived.lowered ? lowerText(row.value(name)) : row.value(name);
  return derivedValue(row.value(derived.source.name), column);
}
