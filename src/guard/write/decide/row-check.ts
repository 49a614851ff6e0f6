import isEqual from 'lodash/isEqual.js';
import {
  and,
  constant,
  FALSE,
  mapTests,
  not,
  or,
  testsIn,
  TRUE,
  type Condition,
} from '../../../conditions/condition.js';
import type { Proposal } from '../../../conditions/proposal.js';
import { AccessControlError, ForbiddenError } from '../../../errors.js';
import { deniesRows, hasItems, type Applied, type Decision, type Presets } from '../../../policy/decision.js';
import type { ModelColumn } from '../../../sequelize/model-schema.js';
import type { Change } from '../collect/changes.js';

/** One action that a write amounts to. A soft delete that also saves other fields amounts to two. */
export interface Intent {
  readonly decision: Decision;
  readonly changes: readonly Change[];
}

export type Holds = (question: Condition) => boolean;

export interface Refusal {
  readonly error: ForbiddenError;
  /** The stored row is not the actor's to write. A bulk write skips such a row, where it would undo all for any other. */
  readonly outOfReach: boolean;
  /** The reason tells something about the row, so it is only for one who may read it. */
  readonly revealing?: boolean;
}

const labels = (rules: readonly Applied[]): string[] => [...new Set(rules.flatMap(({ rule }) => rule?.label ?? []))];

function forbid(
  { action, resource }: Decision,
  reason: (rules: string) => string,
  rules: readonly Applied[],
  changes: readonly Change[] = [],
): ForbiddenError {
  const names = labels(rules);
  const phrase =
    names.length === 0 ? 'the policy' : `the ${names.length === 1 ? 'rule' : 'rules'} "${names.join('", "')}"`;
  return new ForbiddenError(reason(phrase), {
    action,
    resource,
    fields: changes.map(({ name }) => name),
    rule: names.length === 1 ? names[0] : undefined,
  });
}

/** The same for a missing row as for a forbidden one. */
export const outOfReach = (decision: Decision): ForbiddenError =>
  forbid(decision, (rules) => `the row does not exist, or is outside what ${rules} can reach.`, decision.grants);

const accepts = (grant: Applied, change: Change): boolean =>
  grant.presets?.has(change.name) === true || change.listedBy(grant);

const unlisted = (changes: readonly Change[], grants: readonly Applied[]): Change[] =>
  changes.filter((change) => !grants.some((grant) => accepts(grant, change)));

const concerns = (deny: Applied, changes: readonly Change[]): boolean =>
  deniesRows(deny) || changes.some((change) => change.coveredBy(deny));

const unforced = (changes: readonly Change[], grants: readonly Applied[]): readonly Change[] =>
  changes.filter((change) => !grants.some(({ presets }) => presets?.has(change.name)));

const denial = (decision: Decision, deny: Applied, changes: readonly Change[], hint = ''): ForbiddenError =>
  forbid(
    decision,
    (rule) => `${rule} denies it${hint}.`,
    [deny],
    deniesRows(deny) ? [] : changes.filter((change) => change.coveredBy(deny)),
  );

/** Throws for changes that are allowed on no row at all. */
export function checkWritable({ decision, changes }: Intent): void {
  const missing = unlisted(changes, decision.grants);
  if (missing.length > 0) {
    const hint = missing.some(({ name }) => decision.schema?.relation(name.split('.')[0]!))
      ? ' For writes, * matches no association.'
      : missing.some(({ name }) => decision.schema?.column(name)?.type.kind === 'json')
        ? ' A JSON column is written whole, so all of it must be listed.'
        : '';
    throw forbid(
      decision,
      (rules) => `not among the attributes of ${rules}. Leave it out, or add it to a grant.${hint}`,
      decision.grants,
      missing,
    );
  }
  const own = unforced(changes, decision.grants);
  const deny = decision.denies.find(
    (rule) => rule.where === TRUE && !rule.rule?.where && !hasItems(rule) && concerns(rule, own),
  );
  if (deny) throw denial(decision, deny, own);
}

/** That some grant holds, and for each change one that accepts it. */
function granted(
  grants: readonly Applied[],
  changes: readonly Change[],
  test: (grant: Applied) => Condition,
): Condition {
  if (grants.length === 1) return changes.every((change) => accepts(grants[0]!, change)) ? test(grants[0]!) : FALSE;
  const tests = new Map(grants.map((grant) => [grant, test(grant)]));
  const needed = new Map<string, Applied[]>();
  for (const change of changes) {
    const accepting = grants.filter((grant) => accepts(grant, change));
    needed.set(accepting.map((grant) => grants.indexOf(grant)).join(), accepting);
  }
  return and(
    (needed.size > 0 ? [...needed.values()] : [grants]).map((set) => or(set.map((grant) => tests.get(grant)!))),
  );
}

/** The stored rows that an intent can reach, before any check or item. */
export function reach({ decision: { grants, denies }, changes }: Intent): Condition {
  const own = unforced(changes, grants);
  const barring = denies.filter((deny) => !hasItems(deny) && concerns(deny, own));
  return and([granted(grants, changes, ({ where }) => where), not(or(barring.map(({ where }) => where)))]);
}

/**
 * The whole check as one condition on the stored row, for the statement's own WHERE. Undefined where rows must be
 * looked at one by one. A bulk write cannot tell from its count whether a row failed a check, so there none may be open.
 */
export function inline(
  { decision, changes }: Intent,
  proposal: Proposal,
  bulk: boolean,
): { condition: Condition; presets: Presets | undefined } | undefined {
  const { grants } = decision;
  const presets = grants[0]?.presets;
  const denies = decision.denies.filter((deny) => concerns(deny, unforced(changes, grants)));
  if ([...grants, ...denies].some(hasItems) || grants.some((grant) => !isEqual(grant.presets, presets)))
    return undefined;
  const final = proposal.with(presets);
  const isOpen = ({ where, check }: Applied, harmless: Condition): boolean =>
    final.test(check) !== where && final.test(check) !== harmless;
  const open = [...grants.filter((grant) => isOpen(grant, TRUE)), ...denies.filter((deny) => isOpen(deny, FALSE))];
  if (final.uncertain || (bulk && open.length > 0)) return undefined;
  const allowed = granted(grants, changes, ({ where, check }) => and([where, final.test(check)]));
  return {
    condition: and([allowed, not(or(denies.flatMap(({ where, check }) => [where, final.test(check)])))]),
    presets,
  };
}

export function mergePresets(sources: readonly (Presets | undefined)[], names: readonly string[]): Presets | undefined {
  const given = sources.filter((presets) => presets !== undefined);
  if (given.length <= 1) return given[0];
  const merged = new Map<string, unknown>();
  for (const [field, value] of given.flatMap((presets) => [...presets])) {
    if (merged.has(field) && !isEqual(merged.get(field), value)) {
      throw new AccessControlError(
        `The rules "${names.join('", "')}" set "${field}" to different values. Make them agree, or keep them apart.`,
        'INVALID_RULE',
      );
    }
    merged.set(field, value);
  }
  return merged;
}

/** Decides one intent on one row. It only asks questions and reads answers, so that many rows can share a statement. */
export class RowCheck {
  presets: Presets | undefined;
  /** The row with the chosen presets on it. */
  final: Proposal;
  /** What the item functions said. A rule that has not been asked counts as having said yes. */
  readonly items = new Map<Applied, boolean>();
  #used: readonly Applied[] = [];
  readonly #isNew: boolean;

  constructor(
    readonly intent: Intent,
    readonly proposal: Proposal,
  ) {
    this.final = proposal;
    this.#isNew = intent.decision.action === 'create';
  }

  #before({ where }: Applied, row: Proposal): Condition {
    return this.#isNew ? row.test(where) : where;
  }

  #reaches(grant: Applied, holds: Holds): boolean {
    return holds(this.#before(grant, this.proposal.with(grant.presets)));
  }

  #passes(grant: Applied, holds: Holds): boolean {
    return this.#reaches(grant, holds) && holds(this.proposal.with(grant.presets).test(grant.check));
  }

  #fires(deny: Applied, row: Proposal, holds: Holds): boolean {
    return this.items.get(deny) !== false && (holds(this.#before(deny, row)) || holds(row.test(deny.check)));
  }

  questions(): Condition[] {
    const { grants, denies } = this.intent.decision;
    const questions: Condition[] = [];
    const ask = (rule: Applied, row: Proposal): number => questions.push(this.#before(rule, row), row.test(rule.check));
    for (const grant of grants) ask(grant, this.proposal.with(grant.presets));
    for (const deny of denies) ask(deny, this.proposal);
    return questions;
  }

  /** Looks at the stored row alone. */
  checkReach(holds: Holds): Refusal | undefined {
    const { decision, changes } = this.intent;
    if (this.#isNew) return undefined;
    const reaching = decision.grants.filter(({ where }) => holds(where));
    const own = unforced(changes, reaching);
    const deny = decision.denies.find((rule) => !hasItems(rule) && concerns(rule, own) && holds(rule.where));
    if (deny) return { error: denial(decision, deny, own), outOfReach: true, revealing: true };
    if (reaching.length === 0) return { error: outOfReach(decision), outOfReach: true };
    const missing = unlisted(changes, reaching);
    if (missing.length === 0) return undefined;
    return {
      error: forbid(decision, (rules) => `on this row, not among the attributes of ${rules}.`, reaching, missing),
      outOfReach: true,
    };
  }

  /** The rules whose item functions have a say, once the conditions are answered. */
  awaitingItems(holds: Holds): Applied[] {
    const { decision, changes } = this.intent;
    const denies = decision.denies.filter((deny) => hasItems(deny) && concerns(deny, changes));
    return [...decision.grants.filter((grant) => hasItems(grant) && this.#passes(grant, holds)), ...denies];
  }

  #failedCheck(failed: readonly Applied[], changes: readonly Change[]): Refusal {
    const { decision } = this.intent;
    const byItem = failed.filter((grant) => this.items.get(grant) === false);
    const byDefault = !this.#isNew && failed.every(({ rule }) => rule && !rule.check);
    const hint = byDefault
      ? ' A rule without .check() tests the new row by its where: to allow this, add .check(true) or a check of its own.'
      : '';
    const error =
      byItem.length > 0
        ? forbid(decision, (rules) => `the item function of ${rules} refused the row.`, byItem, changes)
        : forbid(decision, (rules) => `the new row would not meet ${rules}.${hint}`, failed, changes);
    return { error, outOfReach: false };
  }

  /** Finds the qualifying grants, and with them the presets. */
  choose(holds: Holds): Refusal | undefined {
    const { decision, changes } = this.intent;
    const qualifying = decision.grants.filter((grant) => this.#passes(grant, holds) && this.items.get(grant) !== false);
    const missing = unlisted(changes, qualifying);
    if (qualifying.length === 0 || missing.length > 0) {
      const failed = decision.grants.filter(
        (grant) => !qualifying.includes(grant) && (this.#isNew || this.#reaches(grant, holds)),
      );
      if (qualifying.length === 0) return this.#failedCheck(failed, []);
      return this.#failedCheck(
        failed.filter((grant) => missing.some((change) => accepts(grant, change))),
        missing,
      );
    }
    const [free, forcing] = [qualifying.filter(({ presets }) => !presets), qualifying.filter(({ presets }) => presets)];
    const isDenied = (change: Change): boolean =>
      decision.denies.some(
        (deny) => !deniesRows(deny) && change.coveredBy(deny) && this.#fires(deny, this.proposal, holds),
      );
    const left =
      forcing.length === 0
        ? []
        : changes.filter((change) => isDenied(change) || !free.some((grant) => change.listedBy(grant)));
    const needed =
      free.length === 0 ? forcing : forcing.filter((grant) => left.some((change) => accepts(grant, change)));
    this.#used = [...free, ...needed];
    if (needed.length === 0) return undefined;
    this.presets = mergePresets(
      needed.map(({ presets }) => presets),
      labels(needed),
    );
    this.final = this.proposal.with(this.presets);
    return undefined;
  }

  #denies(): Applied[] {
    const { decision, changes } = this.intent;
    const own = unforced(changes, this.#used);
    return decision.denies.filter((deny) => this.items.get(deny) !== false && concerns(deny, own));
  }

  /** What must hold of the new row, as a condition on that row. Presets of one grant may have undone another's check. */
  #demand(holds: Holds): Condition {
    const after = ({ where, check }: Applied, join: typeof and): Condition =>
      this.#isNew ? join([where, check]) : check;
    const allowed = granted(this.#used, this.intent.changes, (grant) => after(grant, and));
    return and([
      allowed,
      not(or(this.#denies().map((deny) => (this.#isNew || !holds(deny.where) ? after(deny, or) : TRUE)))),
    ]);
  }

  /** The questions that `confirm` and `afterwards` need besides the first ones. */
  finalQuestions(holds: Holds): Condition[] {
    const { final } = this;
    const rules = this.presets ? [...this.#used, ...this.#denies()] : [];
    const again = rules.flatMap((rule) => [this.#before(rule, final), final.test(rule.check)]);
    if (!final.uncertain) return again;
    return [
      ...again,
      ...testsIn(this.#demand(holds)).flatMap((test) => (test.kind === 'related' ? final.test(test) : [])),
    ];
  }

  confirm(holds: Holds): Refusal | undefined {
    const { final } = this;
    const { decision, changes } = this.intent;
    const deny = this.#denies().find((rule) => this.#fires(rule, final, holds));
    if (deny) {
      const entering = !this.#isNew && !holds(deny.where) && !deny.rule?.check;
      const hint = entering ? ' for the new row. To let rows enter that state, add .check(false) to the rule' : '';
      return { error: denial(decision, deny, unforced(changes, this.#used), hint), outOfReach: false };
    }
    if (!this.presets) return undefined;
    const standing = this.#used.filter((grant) => holds(this.#before(grant, final)) && holds(final.test(grant.check)));
    const broken = this.#used.filter((grant) => !standing.includes(grant));
    return standing.length > 0 && unlisted(changes, standing).length === 0 ? undefined : this.#failedCheck(broken, []);
  }

  /** What to ask of the written row, where the database may have stored other values than we reckoned with. */
  afterwards(holds: Holds): Condition {
    const { final } = this;
    if (!final.uncertain) return TRUE;
    return mapTests(this.#demand(holds), (test) => {
      if (test.kind !== 'related') return test;
      // Related rows count as they were before the write, unless the database itself chose the key.
      const key = test.relation.key as ModelColumn;
      return this.#isNew && !final.values.has(key.name) && !key.attribute.autoIncrement
        ? test
        : constant(holds(final.test(test)));
    });
  }

  failedAfterwards(): ForbiddenError {
    return forbid(this.intent.decision, (rules) => `as the database would store it, the row does not meet ${rules}.`, [
      ...this.#used,
      ...this.#denies(),
    ]);
  }
}
