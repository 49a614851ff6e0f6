import type { ModelColumn, ModelRelation, ModelSchema } from '../../sequelize/models/model-schema.js';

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

/**
 * The keys behind an association. For a many-to-many one, `near` leads from the joining row to the source, and `far` to
 * the target.
 */
export function keysOf(relation: ModelRelation): { near: ForeignKey; far?: ForeignKey } {
  const { source, target, key, targetKey, link, association } = relation;
  if (relation.isBelongsTo) return { near: { child: source, key, parent: target, parentKey: targetKey } };
  if (!link) return { near: { child: target, key: targetKey, parent: source, parentKey: key } };
  const child = link.target;
  return {
    near: { child, key: child.column(association.foreignKey)!, parent: source, parentKey: key },
    far: { child, key: child.column(association.otherKey!)!, parent: target, parentKey: targetKey },
  };
}

/** A key under a scope is left out, as only another column tells which model it points at. */
export function foreignKeysOf(schemas: readonly ModelSchema[]): ForeignKey[] {
  const relations = schemas.flatMap((schema) => schema.relations());
  const keys = relations
    .filter(({ association }) => !association.scope && !association.through?.scope)
    .flatMap((relation) => Object.values(keysOf(relation)));
  return [...new Map(keys.map((key) => [[key.child.name, key.key.name, key.parent.name].join(), key])).values()];
}

/** The association by which a rule can follow a key to its parent, if the model has one. */
export const belongsToOf = ({ child, key, parent }: ForeignKey): ModelRelation | undefined =>
  child.relations().find((one) => one.isBelongsTo && one.key.name === key.name && one.target === parent);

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

/** The row, and those that relation conditions have led to it from, nearest first. */
export const rowsOut = (row: SymbolicRow): SymbolicRow[] => [row, ...(row.outer ? rowsOut(row.outer) : [])];
