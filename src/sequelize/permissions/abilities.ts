/** What `verify` would say of a row, for several actions at once, as conditions that the row's own SELECT can test. */
import { TRUE, type Condition } from '../../core/conditions/condition.js';
import { AccessControlError } from '../../core/errors.js';
import { checkLimit } from '../../core/limits.js';
import type { Decider } from '../../core/policy/decider.js';
import { hasItems, type Applied, type Decision } from '../../core/policy/decision.js';
import type { RuleSet } from '../../core/policy/rule-set.js';
import { View } from '../../core/policy/view.js';
import { askedBy } from '../redact/abilities.js';
import type { Abilities, Answers } from '../rewrite/ability-flags.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import { Cache, MIB } from '../../core/cache.js';
import { describeType, isArray, isPlainObject, put, remember } from '../../core/support.js';
import { testsOf } from '../../core/permissions/row-test.js';
import { gettersOf, settersOf, timestampsOf, versionAttributeOf } from '../internals/private-members.js';
import type { Holds } from '../stored-rows/own-questions.js';
import { allowedRowsOf, questionOf, type AllowedRows } from '../write/ask/allowed-rows.js';
import { askedIn, isUpdate, type Asked } from './asked.js';

/** The items of an `abilities` option. */
export function askedAbilities(given: unknown, schema: ModelSchema): readonly Asked[] {
  if (!isArray(given))
    throw new AccessControlError(`abilities is a list of actions, such as ['update'], not ${describeType(given)}.`);
  checkLimit('number of abilities', given.length);
  const asked = given.map((item) => askedIn(item, schema, 'abilities'));
  for (const { name, action, changes } of asked) {
    if (asked.some((other) => other.name === name && (other.action !== action || other.changes !== changes)))
      throw new AccessControlError(`abilities asks two things under the name "${name}". Give each its own.`);
  }
  const taken = ['$can', '$writable'].find((name) => schema.column(name) ?? schema.relation(name));
  if (taken) throw new AccessControlError(`${schema.name} has a field "${taken}", so it has no room for abilities.`);
  return asked;
}

/** Whether the rows get `$writable` for it. */
export const asksWritable = ({ action, changes }: Asked): boolean => isUpdate(action) && !changes;

/** Whether a caller could change it under a grant of everything, in some row. */
function isChangeable({ name, attribute, primary, generated, type }: ModelColumn, { model }: ModelSchema): boolean {
  const { readOnly, noUpdate } = attribute;
  if (primary || generated || readOnly || (isPlainObject(noUpdate) && noUpdate.readOnly)) return false;
  if (name === versionAttributeOf(model) || Object.values(timestampsOf(model)).includes(name)) return false;
  const getters = gettersOf(model.prototype);
  const setters = settersOf(model.prototype);
  return type.kind !== 'virtual' || name in setters || !(name in getters);
}

export const changeableColumns = (schema: ModelSchema): ModelColumn[] =>
  schema.columns().filter((column) => isChangeable(column, schema));

/** The paths into a JSON column that grants spell out. */
function pathsInto({ name, type }: ModelColumn, { grants }: Decision): string[] {
  if (type.kind !== 'json') return [];
  const patterns = grants.flatMap(({ fields }) => fields.patterns).filter(({ negated }) => !negated);
  const paths = patterns.map(({ segments }) => segments.join('.'));
  return [...new Set(paths.filter((path) => path.startsWith(`${name}.`) && !path.includes('*')))];
}

interface Writable {
  readonly questions: readonly Condition[];
  answer(holds: Holds): string[];
}

/** Decides each action once, however many changes ask about it. */
class Decisions {
  readonly #byAction = new Map<string, Decision>();
  #view: View | undefined;

  constructor(
    readonly decider: Decider,
    private readonly schema: ModelSchema,
  ) {}

  of({ action }: Asked): Decision {
    return remember(this.#byAction, action, () =>
      this.decider.decide(action.toLowerCase(), this.schema.name, this.schema),
    );
  }

  get view(): View {
    this.#view ??= View.reading(this.decider, this.schema);
    return this.#view;
  }
}

function allowedRows(decisions: Decisions, asked: Asked): AllowedRows {
  const { decider } = decisions;
  const decision = decisions.of(asked);
  if (asked.changes) return allowedRowsOf(questionOf(decider, decision, asked.changes, decisions.view));
  const tests = testsOf(decider, decision, undefined);
  const surely = tests.allowed(undefined, false);
  const asksItems = decision.grants.some(hasItems) || decision.denies.some(hasItems);
  return { surely, perhaps: asksItems ? tests.allowed(undefined, true) : surely };
}

/** The rows that the option `can` leaves. */
export const rowsThatCan = (decider: Decider, schema: ModelSchema, asked: Asked): Condition =>
  allowedRows(new Decisions(decider, schema), asked).surely;

/** Where SQL cannot tell, as when an item function has a say, the answer is null. */
const canBy = ({ surely, perhaps }: AllowedRows, holds: Holds): boolean | null =>
  holds(surely) || (perhaps !== surely && holds(perhaps) ? null : false);

/** The fields that these rules, all of which hold for a row, surely let the actor change. */
function writableUnder(decider: Decider, decision: Decision, columns: readonly ModelColumn[]): string[] {
  const holding = (rule: Applied): Applied => ({ ...rule, where: TRUE });
  const onRow = { ...decision, grants: decision.grants.map(holding), denies: decision.denies.map(holding) };
  const tests = testsOf(decider, onRow, undefined);
  const allows = (field: string | undefined): boolean => tests.allowed(field, false) === TRUE;
  if (!allows(undefined)) return [];
  return columns.flatMap((column) => (allows(column.name) ? column.name : pathsInto(column, onRow).filter(allows)));
}

/** What is known of one model's writable fields. A rule set is replaced when a rule or a model changes. */
interface Known {
  readonly columns: readonly ModelColumn[];
  /** For each write-once column, that it has no value yet. */
  readonly whileNull: ReadonlyMap<ModelColumn, Condition>;
  /** The writable fields under each subset of the rules that has held for some row. */
  readonly lists: Cache<readonly string[]>;
}

const knownByRules = new WeakMap<RuleSet, WeakMap<ModelSchema, Known>>();

function knownOf({ rules }: Decider, schema: ModelSchema): Known {
  const bySchema = remember(knownByRules, rules, () => new WeakMap<ModelSchema, Known>());
  return remember(bySchema, schema, () => {
    const columns = changeableColumns(schema);
    const writeOnce = columns.filter(({ attribute }) => attribute.noUpdate);
    const whileNull = new Map<ModelColumn, Condition>(writeOnce.map((column) => [column, { kind: 'null', column }]));
    return { columns, whileNull, lists: new Cache(MIB / 4) };
  });
}

/** SQL says which rules hold for the row, and not which fields: that would repeat each rule for each column. */
function writableOf(decider: Decider, decision: Decision, schema: ModelSchema): Writable {
  const { columns, whileNull, lists } = knownOf(decider, schema);
  return {
    questions: [...[...decision.grants, ...decision.denies].map(({ where }) => where), ...whileNull.values()],
    answer(holds) {
      // SQL cannot run item functions, so such a grant gives nothing for sure, and such a deny may hold.
      const grants = decision.grants.filter((grant) => holds(grant.where) && !hasItems(grant));
      if (grants.length === 0) return [];
      const denies = decision.denies.filter(({ where }) => holds(where));
      const open = whileNull.size > 0 ? columns.filter((column) => holds(whileNull.get(column) ?? TRUE)) : columns;
      const spell = ({ fields }: Applied): string => fields.key;
      const areNull = [...whileNull.values()].map((test) => holds(test));
      const key = JSON.stringify([grants.map(spell), denies.map(spell), areNull]);
      const list = (): string[] => writableUnder(decider, { ...decision, grants, denies }, open);
      return [...remember(lists, key, list)];
    },
  };
}

export function abilitiesOf(decider: Decider, schema: ModelSchema, asked: readonly Asked[]): Abilities {
  const decisions = new Decisions(decider, schema);
  const cans = asked.map((one) => allowedRows(decisions, one));
  const update = asked.find(asksWritable);
  const writable = update && writableOf(decider, decisions.of(update), schema);
  return {
    questions: [
      ...cans.map(({ surely }) => surely),
      ...cans.map(({ perhaps }) => perhaps),
      ...(writable?.questions ?? []),
    ],
    answer(holds): Answers {
      const $can: Record<string, boolean | null> = {};
      asked.forEach(({ name }, index) => put($can, name, canBy(cans[index]!, holds)));
      return askedBy(decider.subject, writable ? { $can, $writable: writable.answer(holds) } : { $can });
    },
  };
}
