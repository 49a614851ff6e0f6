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
import { schemaOf, type ModelColumn, type ModelRelation, type ModelSchema } from '../models/model-schema.js';
import { isComputed, isText } from './keys.js';

/** A column whose rows settle how a key is spelled. */
export interface Owner {
  readonly schema: ModelSchema;
  readonly column: ModelColumn;
  /** Under `Model.schema()` it is not asked: tenants may share its table, and a look into their own would fail a read. */
  readonly mayBeShared?: boolean;
}

interface Reference {
  readonly from: Owner;
  readonly to: Owner;
}

type Case = 'LOWER' | 'UPPER';

const UUID_LENGTH = 36;

export const isTextualUuid = ({ type }: ModelColumn): boolean => type.quirk === 'textual';

/** The keys that a relation joins on. A link has two. */
function referencesOf(relation: ModelRelation): Reference[] {
  const { isBelongsTo, source, target, link } = relation;
  const own = { schema: source, column: relation.key };
  if (link) return [{ from: { schema: link.target, column: relation.linkKey! }, to: own }, ...referencesOf(link)];
  const other = { schema: target, column: relation.targetKey };
  return [isBelongsTo ? { from: own, to: other } : { from: other, to: own }];
}

/** The column itself, if it is unique or pointed to, and the columns that it points to. Any model's association counts. */
export function ownersOf(schema: ModelSchema, column: ModelColumn): { own: Owner[]; parents: Owner[] } {
  const { sequelize } = schema.model;
  const references = Object.values(sequelize.models)
    .flatMap((model) => schemaOf(model).relations().flatMap(referencesOf))
    // `removeAttribute` may have taken a key away.
    .filter(({ from, to }) => Boolean(from.column) && Boolean(to.column));
  const isThis = (end: Owner): boolean => end.column.field === column.field && end.schema.sharesTableWith(schema);
  const isUnique = uniqueKeysOf(schema, 'total').some((fields) => fields.length === 1 && fields[0] === column.field);
  const parents = references
    .filter(({ from, to }) => isThis(from) && to.schema.model.sequelize === sequelize && isText(to.column))
    .map(({ to }) => to);
  return {
    own: isUnique || references.some(({ to }) => isThis(to)) ? [{ schema, column }] : [],
    parents: [...new Map(parents.map((owner) => [owner.column, owner])).values()],
  };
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
function hasOtherCase(owner: Owner, uuids: readonly string[], given: Case, context: SqlContext): string {
  const { schema, column, mayBeShared } = owner;
  const { sql, model } = context;
  const table = tableOf(schema.model, context);
  if (mayBeShared && JSON.stringify(table) !== JSON.stringify(schema.model.getTableName())) return '1 = 0';
  const from = (alias: string): string => sql.generator.quoteTable(table, alias);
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
