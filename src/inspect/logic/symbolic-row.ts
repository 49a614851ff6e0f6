import type { ModelColumn, ModelSchema } from '../../sequelize/models/model-schema.js';

/** A row that a formula speaks of. Its columns are told from those of other rows by their subjects. */
export interface SymbolicRow {
  readonly name: string;
  readonly schema: ModelSchema | undefined;
  subject(column: string): string;
  /** Inside a relation condition, the row on which that condition stands. */
  readonly outer?: SymbolicRow;
  /** In a check, the row as it is stored. */
  readonly old?: SymbolicRow | 'missing';
  /** The column that a write has changed. */
  readonly written?: string;
}

/** A column that holds the key of another model's row. */
export interface ForeignKey {
  readonly child: ModelSchema;
  readonly key: ModelColumn;
  readonly parent: ModelSchema;
  readonly parentKey: ModelColumn;
}

export const symbolicRow = (schema: ModelSchema | undefined, name = 'row'): SymbolicRow => ({
  name,
  schema,
  subject: (column) => `${name}.${column}`,
});

/** The same row after a write to one column. */
export const afterWriting = (row: SymbolicRow, written: string): SymbolicRow => ({
  name: `${row.name}+${written}`,
  schema: row.schema,
  written,
  subject: (column) => (column === written ? `new ${row.subject(column)}` : row.subject(column)),
});

/** The row that a foreign key points at. Its key is the foreign key's value, so the two share a subject. */
export function parentOf(row: SymbolicRow, { key, parent, parentKey }: ForeignKey): SymbolicRow {
  const own = symbolicRow(parent, `${row.subject(key.name)}>${parent.name}`);
  const shared = key.type.kind === parentKey.type.kind ? parentKey.name : undefined;
  return { ...own, subject: (column) => (column === shared ? row.subject(key.name) : own.subject(column)) };
}
