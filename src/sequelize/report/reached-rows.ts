/** Sets the rows that a reported bulk write reaches beside those that the enforced one would. */
import differenceWith from 'lodash/differenceWith.js';
import isEqual from 'lodash/isEqual.js';
import { Op } from 'sequelize';
import { SYSTEM } from '../../runtime/actor.js';
import { and, not, type Condition } from '../../core/conditions/condition.js';
import { hasItems } from '../../core/policy/decision.js';
import { isArray, isPlainObject } from '../../core/support.js';
import { copyOfOptions, inColumns, isExpression, type ModelClass } from '../internals/index.js';
import { scopeOf } from '../internals/private-members.js';
import { Fragment } from '../rewrite/fragments.js';
import { identityOf, type Key } from '../stored-rows/keys.js';
import { Table, type Search, type StoredRow } from '../stored-rows/table.js';
import { Template } from '../templates/template.js';
import { leastIntent } from '../write/collect/against-stored.js';
import { accepts } from '../write/decide/accepting.js';
import { concerns, reachableRows, unforced, type Intent } from '../write/decide/intent.js';
import type { WriteCall } from '../write/write-call.js';
import { hiddenFields, type Difference } from './difference.js';
import { restrictedColumns, wordsIn } from './names.js';
import { onlyRule } from './rules.js';

/** Whether the guard has put SQL of its own into a `where`. */
function isRewritten(where: unknown): boolean {
  if (where instanceof Fragment || where instanceof Template) return true;
  const isWalked = isArray(where) || isPlainObject(where) || isExpression(where);
  return isWalked && Reflect.ownKeys(where).some((key) => isRewritten(Reflect.get(where, key)));
}

/** The tests that a `where` joins by AND. */
function testsOf(where: unknown): unknown[] {
  if (isArray(where)) return where.flatMap(testsOf);
  if (!isPlainObject(where)) return where ? [where] : [];
  const valueAt = (key: string | symbol): unknown => Reflect.get(where, key);
  return Reflect.ownKeys(where).flatMap((key) => (key === Op.and ? testsOf(valueAt(key)) : { [key]: valueAt(key) }));
}

/** The tests as they arrive at the query interface. */
const mapped = (tests: unknown[], model: ModelClass): unknown => inColumns(copyOfOptions({ [Op.and]: tests }), model);

/** The tests of a caller's `where` and scope. */
const testsGiven = (where: unknown, model: ModelClass): unknown[] =>
  testsOf(mapped([where, scopeOf(model)?.where], model));

/** The real statement has the tests of the caller's own `where`, and the enforced one would have had the checked ones. */
export function enforcedWhere(real: unknown, call: WriteCall, givenWhere: unknown): unknown {
  if (call.instance || call.kind === 'create' || call.kind === 'upsert') return real;
  const checked = testsGiven(call.entry.options.where, call.references.root.model);
  if (!isRewritten(checked)) return real;
  const given = testsGiven(givenWhere, call.model);
  const kept = differenceWith(testsOf(real), differenceWith(given, checked, isEqual), isEqual);
  return { [Op.and]: [...kept, ...differenceWith(checked, given, isEqual)] };
}

export class ReachedRows {
  readonly #intents: readonly Intent[];

  /** `where` is that of the real statement. */
  constructor(
    private readonly call: WriteCall,
    private readonly table: Table,
    private readonly where: unknown,
  ) {
    this.#intents = call.intents.map((intent) => leastIntent(intent, call.group.view(call.schema)));
  }

  /** For a bulk update that loads its rows by `loadedBy` and saves each, so that no statement has its `where`. */
  static async ofLoaded(call: WriteCall, loadedBy: unknown, givenWhere: unknown): Promise<Difference[]> {
    const table = new Table(call.model, call.entry.options);
    const real = mapped([loadedBy], call.model);
    const reached = new ReachedRows(call, table, real);
    const where = enforcedWhere(real, call, givenWhere);
    const rows = and([call.group.view(call.schema).rows, ...reached.#intents.map(reachableRows)]);
    const keys = (await table.find({ where, rows, questions: [] })).map(({ key }) => key);
    return reached.besideKeys(keys, undefined, where === real);
  }

  #find(search: Omit<Search, 'where'>): Promise<StoredRow[]> {
    const { table, where } = this;
    return SYSTEM.run(() => table.find({ ...search, where, lock: table.readsUnderLocks }));
  }

  #namedFields(): string[] {
    const { group, schema } = this.call;
    return restrictedColumns(group.view(schema), wordsIn(this.where)).map(({ name }) => name);
  }

  /** The finding for a row that only the real write reaches. Nothing is found if that row has gone meanwhile. */
  async #skipped(search: Pick<Search, 'keys' | 'rows'>): Promise<Difference[]> {
    const { group, schema, kind } = this.call;
    const readable = group.view(schema).rows;
    const reachable = this.#intents.map(reachableRows);
    const denies = this.#intents.flatMap(({ decision }) => decision.denies);
    const questions = [readable, ...reachable, ...denies.map(({ where }) => where)];
    const [row] = await this.#find({ ...search, questions, limit: 1 });
    if (!row) return [];
    const skipped = { kind: 'rows-withheld', action: kind, resource: schema.name } as const;
    const barring = this.#intents.find((_, index) => !row.holds(reachable[index]!));
    if (barring)
      return [{ ...skipped, rule: barringRule(barring, row), cause: { action: barring.decision.action, schema } }];
    if (!row.holds(readable)) return [{ ...skipped, cause: { action: 'read', schema } }];
    const fields = this.#namedFields();
    return [fields.length > 0 ? { ...skipped, fields, cause: { action: 'read', schema, fields } } : skipped];
  }

  /** For an enforced write that has the same `where`, and this condition beside it. */
  besideCondition(condition: Condition): Promise<Difference[]> {
    return this.#skipped({ rows: not(condition) });
  }

  /** For an enforced write that has these rows. `isSameWhere` says that it cannot have more than the real one. */
  async besideKeys(keys: readonly Key[], limit: unknown, isSameWhere: boolean): Promise<Difference[]> {
    const real = await this.#find({ questions: [], limit: limit ?? (isSameWhere ? keys.length + 1 : undefined) });
    const enforced = new Set(keys.map(identityOf));
    const missing = real.filter(({ key }) => !enforced.has(identityOf(key)));
    const found = missing.length > 0 ? await this.#skipped({ keys: [missing[0]!.key] }) : [];
    const reachesFurther = !isSameWhere && keys.length > (limit ? real.length : real.length - missing.length);
    if (!reachesFurther) return found;
    const { schema, kind } = this.call;
    const reason = `This ${kind} would reach further rows of ${schema.name}, since its where takes what is hidden for missing. Narrow the where, or make the call as Omnipotent.`;
    return [...found, hiddenFields(schema, this.#namedFields(), reason)];
  }
}

/** The deny that holds of a row which is out of reach, or else the one grant that could have reached it. */
function barringRule({ decision: { grants, denies }, changes }: Intent, row: StoredRow): string | undefined {
  const own = unforced(changes, grants);
  const deny = denies.find((one) => !hasItems(one) && concerns(one, own) && row.holds(one.where));
  const accepting = grants.filter((grant) => changes.length === 0 || changes.some((change) => accepts(grant, change)));
  return deny ? deny.rule?.label : onlyRule(accepting);
}
