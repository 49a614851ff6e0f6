/**
 * Where UUIDs are text, a rule takes the lower and the upper case of one for the same value, and a join or a unique key
 * does not. A key in the other case would be inside its tenant's wall, and yet outside each deny and count of its parent.
 * A new tenant's own key in the other case would be inside the wall of the first.
 */
import { or, type Condition } from '../../core/conditions/condition.js';
import { convert } from '../../core/conditions/values.js';
import { groupBy } from '../../core/support.js';
import { uniqueKeysOf } from '../../sql/conflict-keys.js';
import { among, sqlContextAt, tableOf, type SqlContext } from '../../sql/sql-context.js';
import { NO_COLUMN, writtenTest } from '../../sql/written.js';
import { relationOf, type ModelColumn, type ModelRelation, type ModelSchema } from '../models/model-schema.js';
import { isComputed, isText } from './keys.js';

/** A column whose rows settle how a key is spelled. */
export interface Owner {
  readonly schema: ModelSchema;
  readonly column: ModelColumn;
}

type Case = 'LOWER' | 'UPPER';

const UUID_LENGTH = 36;

export const isTextualUuid = ({ type }: ModelColumn): boolean => type.quirk === 'textual';

/** The column itself, if it is unique. */
export function ownKey(schema: ModelSchema, column: ModelColumn): Owner[] {
  const isUnique = uniqueKeysOf(schema, 'total').some((fields) => fields.length === 1 && fields[0] === column.field);
  return isUnique ? [{ schema, column }] : [];
}

/** What a relation's key of this name points to. A link has two keys. */
function pointedAt(relation: ModelRelation, name: string): Owner {
  const { isBelongsTo, association, source, target } = relation;
  const isTarget = isBelongsTo || association.foreignKey !== name;
  return isTarget ? { schema: target, column: relation.targetKey } : { schema: source, column: relation.key };
}

/** The columns that this one points to, by an association of any model. */
export function parentKeys(schema: ModelSchema, { name }: ModelColumn): Owner[] {
  const { sequelize } = schema.model;
  const owners = Object.values(sequelize.models)
    .flatMap((model) => Object.values(model.associations))
    .filter(({ foreignKey, otherKey }) => foreignKey === name || otherKey === name)
    .map(relationOf)
    .filter(({ keyHolder }) => keyHolder.sharesTableWith(schema))
    .map((relation) => pointedAt(relation, name))
    .filter((owner) => owner.schema.model.sequelize === sequelize && isText(owner.column));
  return [...new Map(owners.map((owner) => [owner.column, owner])).values()];
}

/** The UUID that a column would hold of a value. MariaDB and MySQL may cut off what follows it. */
function uuidIn(value: unknown, { type }: ModelColumn): string[] {
  const text = isComputed(value) ? '' : String(value).slice(0, UUID_LENGTH);
  return convert(text, type) === undefined ? [] : [text];
}

function caseOf(uuid: string): Case | undefined {
  if (uuid === uuid.toLowerCase()) return 'LOWER';
  return uuid === uuid.toUpperCase() ? 'UPPER' : undefined;
}

/** That the owner has one of these UUIDs in the other case only. A collation that ignores case finds it in both. */
function hasOtherCase({ schema, column }: Owner, uuids: readonly string[], given: Case, context: SqlContext): string {
  const { sql, model } = context;
  const from = (alias: string): string => sql.generator.quoteTable(tableOf(schema.model, context), alias);
  const keyAt = (alias: string): string => sqlContextAt(sql, model, alias).column(column);
  const others = uuids.map((uuid) => sql.dialect.text(given === 'LOWER' ? uuid.toUpperCase() : uuid.toLowerCase()));
  const hasGivenCase = sql.exists(`${from('_given')} WHERE ${keyAt('_given')} = ${given}(${keyAt('_other')})`);
  return sql.exists(`${from('_other')} WHERE ${among(keyAt('_other'), others)} AND NOT ${hasGivenCase}`);
}

/** That one of these values is spelled otherwise than an owner has it. No index finds all the spellings in mixed case. */
export function isMisspelled(column: ModelColumn, values: readonly unknown[], owners: readonly Owner[]): Condition {
  const uuids = new Set(values.flatMap((value) => uuidIn(value, column)));
  const tests = [...groupBy(uuids, caseOf)].flatMap(([given, some]) =>
    owners.map((owner) =>
      writtenTest(NO_COLUMN, (context) => (given ? hasOtherCase(owner, some, given, context) : '1 = 1')),
    ),
  );
  return or(tests);
}
