import { AccessControlError } from '../core/errors.js';
import type { ModelColumn, ModelSchema } from '../sequelize/models/model-schema.js';
import { isArray, type Dictionary } from '../core/support.js';
import { Sql } from './sql.js';
import { indexesOf } from '../sequelize/internals/private-members.js';

/** The declared unique keys, the primary one last. With `total`, those that cover only some rows are left out. */
export function uniqueKeysOf({ model, primaryKey }: ModelSchema, which: 'all' | 'total' = 'all'): string[][] {
  const nameOf = (field: unknown): unknown =>
    typeof field === 'string' ? field : ((field as Dictionary).name ?? (field as Dictionary).attribute);
  const indexed = indexesOf(model)
    .filter(({ unique, where }) => unique && (which === 'all' || !where))
    .map(({ fields }) => fields.map(nameOf));
  const keys = [
    ...Object.values(model.uniqueKeys).map(({ fields }) => fields),
    ...indexed,
    primaryKey.map(({ field }) => field),
  ];
  return keys.filter((fields) => fields.length > 0 && fields.every((field) => typeof field === 'string')) as string[][];
}

/** The keys on which the statement would conflict: on MariaDB any unique one, elsewhere the one that Sequelize picks. */
export function conflictKeys(schema: ModelSchema, updated: readonly string[], chosen: unknown): ModelColumn[][] {
  const keys = uniqueKeysOf(schema);
  const primary = schema.primaryKey.map(({ field }) => field);
  // MariaDB tries the primary key first.
  let picked: readonly (readonly unknown[])[] = primary.length > 0 ? [primary, ...keys.slice(0, -1)] : keys;
  if (!Sql.of(schema.model.sequelize).dialect.conflictsOnAnyKey) {
    const first = updated.map((field) => keys.find((fields) => fields.includes(field))).find(Boolean);
    const byDefault = !first || updated.some((field) => primary.includes(field)) ? primary : first;
    picked = [isArray(chosen) && chosen.length > 0 ? chosen : byDefault];
  }
  return picked.map((fields) =>
    fields.map((field) => {
      const column = typeof field === 'string' ? schema.find(field) : undefined;
      if (!column)
        throw new AccessControlError(
          `The conflict key of this upsert names something that is no column of ${schema.name}. Give conflictFields as the names of columns.`,
        );
      return column;
    }),
  );
}
