/** What `row.update(changes)` would hand to the policy, worked out without a row. */
import cloneDeep from 'lodash/cloneDeep.js';
import { Cache, MIB, sizeOf } from '../../../core/cache.js';
import { and, FALSE, not, or, TRUE, type Condition } from '../../../core/conditions/condition.js';
import { convert, isStoredAsGiven } from '../../../core/conditions/values.js';
import { unsupported } from '../../../core/errors.js';
import type { View } from '../../../core/policy/view.js';
import { remember, type Dictionary } from '../../../core/support.js';
import { Increment } from '../../../sql/render.js';
import { rulesOf } from '../../attributes/rules.js';
import type { Instance } from '../../internals/index.js';
import { settersOf, timestampsOf, versionAttributeOf } from '../../internals/private-members.js';
import type { ModelColumn, ModelSchema } from '../../models/model-schema.js';
import { hasExpression } from '../../rewrite/expression-shapes.js';
import { isMisspelled, isTextualUuid, ownersOf } from '../../stored-rows/misspelled-keys.js';
import type { Values } from '../../stored-rows/values.js';
import { changedFields, changesOf, type Change } from '../collect/changes.js';
import { hasValue, isAsLoaded } from './as-loaded.js';

export interface AskedUpdate {
  readonly changes: readonly Change[];
  /** What the statement would write, with Sequelize's own bookkeeping. */
  readonly values: Values;
  /** The attributes that each change sets. A setter may set several. */
  readonly fields: ReadonlyMap<string, readonly string[]>;
}

/** An instance for the model's setters to work on. It stands for every row, so it has no values for them to read. */
function blankRow(schema: ModelSchema): Instance {
  const row = schema.model.build({}, { isNewRecord: false, raw: true });
  for (const method of ['get', 'getDataValue']) {
    const read = Reflect.get(row, method) as (...args: unknown[]) => unknown;
    const value = (name: unknown, ...rest: unknown[]): unknown => {
      const column = typeof name === 'string' ? schema.column(name) : undefined;
      if (!column || column.type.kind === 'virtual' || column.name in row.dataValues)
        return read.call(row, name, ...rest);
      throw unsupported(
        `A setter of ${schema.name} reads "${column.name}", which differs from row to row. Ask about the attributes that it sets, or put "${column.name}" before it in changes.`,
      );
    };
    Object.defineProperty(row, method, { value });
  }
  return row;
}

function setOnBlankRow(schema: ModelSchema, given: Dictionary): AskedUpdate {
  const row = blankRow(schema);
  for (const [name, value] of Object.entries(given)) if (value !== undefined) row.set(name, cloneDeep(value));
  const changed = changedFields(row, {}).filter((name) => !schema.column(name)!.primary);
  const stored = changed.filter((name) => schema.column(name)!.type.kind !== 'virtual');
  const computed = stored.find((name) => hasExpression(row.dataValues[name]));
  if (computed) throw unsupported(`A setter of ${schema.name} gives "${computed}" SQL, which cannot be asked about.`);

  const values = new Map(stored.map((name) => [name, row.dataValues[name]]));
  const changes = changesOf(row, changed);
  const setBy = ({ name }: Change): string[] => changed.filter((field) => changesOf(row, [field])[0]!.name === name);
  return { changes, values, fields: new Map(changes.map((change) => [change.name, setBy(change)])) };
}

const knownUpdates = new WeakMap<ModelSchema, Cache<AskedUpdate>>();

/** Whether these values come out the same each time, and JSON spells them exactly. */
function isRepeatable({ model }: ModelSchema, given: Dictionary): boolean {
  const isSimple = (value: unknown): boolean =>
    value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value);
  const runsCode = (name: string): boolean =>
    name in settersOf(model.prototype) || rulesOf(model)?.transforms.has(name) === true;
  return Object.entries(given).every(([name, value]) => isSimple(value) && !runsCode(name));
}

export function askedUpdate(schema: ModelSchema, given: Dictionary): AskedUpdate {
  const known = remember(
    knownUpdates,
    schema,
    () => new Cache<AskedUpdate>(MIB / 4, ({ values }) => 512 + sizeOf([...values])),
  );
  const set = (): AskedUpdate => setOnBlankRow(schema, given);
  const {
    changes,
    fields,
    values: own,
  } = isRepeatable(schema, given) ? remember(known, JSON.stringify(given), set) : set();
  const values = new Map(own);
  const { updatedAt } = timestampsOf(schema.model);
  const version = versionAttributeOf(schema.model);
  if (updatedAt) values.set(updatedAt, new Date());
  if (version) values.set(version, new Increment(1, '+'));
  return { changes, fields, values };
}

/** That the stored row holds this value. */
export function holdsValue(column: ModelColumn, value: unknown): Condition {
  if (value === null) return { kind: 'null', column };
  const converted = isStoredAsGiven(value, column.type) ? convert(value, column.type) : undefined;
  return converted === undefined ? FALSE : { kind: 'in', column, values: [converted], fallback: false };
}

/** That the actor sees this value in the row. A hidden one is always written, so no answer confirms a guess. */
const seesValue = (column: ModelColumn, value: unknown, view: View): Condition =>
  and([view.rows, view.unmaskedCondition(column) ?? FALSE, hasValue(column, value)]);

/** That the actor has loaded this very value. */
function isRepeated(column: ModelColumn, value: unknown, view: View): Condition {
  const isSeen = seesValue(column, value, view);
  const { sequelize } = (view.schema as ModelSchema).model;
  return isSeen === FALSE ? FALSE : and([isSeen, isAsLoaded(value, column, sequelize)]);
}

/**
 * For each change, the rows on which it is one. Sequelize leaves out a value that the row has. Where that leaves nothing,
 * the policy is not asked at all, and then all count: an approved row does not wait for approval.
 */
export function rowsChangedBy({ fields, values }: AskedUpdate, view: View): Map<string, Condition> {
  if (fields.size === 1) return new Map([...fields.keys()].map((name) => [name, TRUE]));
  const schema = view.schema as ModelSchema;
  const repeats = (names: readonly string[]): Condition =>
    and(names.map((name) => isRepeated(schema.column(name)!, values.get(name), view)));
  const repeated = new Map([...fields].map(([name, names]) => [name, repeats(names)]));
  const othersRepeat = (own: string): Condition =>
    and([...repeated].flatMap(([name, condition]) => (name === own ? [] : condition)));
  return new Map([...repeated].map(([name, condition]) => [name, or([not(condition), othersRepeat(name)])]));
}

/** That these values change no write-once attribute. */
export function keepsWriteOnce(values: Values, view: View): Condition {
  const locks = rulesOf((view.schema as ModelSchema).model)?.locks;
  if (!locks?.size) return TRUE;
  return and(
    [...locks].map(([column, lock]) => {
      if (!values.has(column.name)) return TRUE;
      const isOpen = lock === 'noUpdate' ? holdsValue(column, null) : FALSE;
      return or([isOpen, seesValue(column, values.get(column.name), view)]);
    }),
  );
}

/** That these values spell each UUID as the row that it names does. */
export function spellsKeysAsStored(values: Values, schema: ModelSchema): Condition {
  const columns = [...values.keys()].map((name) => schema.column(name)!).filter(isTextualUuid);
  const misspelled = columns.map((column) => {
    const { own, parents } = ownersOf(schema, column);
    return isMisspelled(
      column,
      [values.get(column.name)],
      [...own, ...parents.map((parent) => ({ ...parent, mayBeShared: true }))],
    );
  });
  return not(or(misspelled));
}
