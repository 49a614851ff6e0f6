/** Rules that do the same to a write count as one, so that its questions do not multiply with the roles or the grants. */
import { inspect } from 'node:util';
import isEqual from 'lodash/isEqual.js';
import {
  and,
  columnsOf,
  FALSE,
  isCorrelated,
  mapTests,
  or,
  testsIn,
  TRUE,
  type Condition,
} from '../../../core/conditions/condition.js';
import { withFewTests } from '../../../core/conditions/factor.js';
import { reaches } from '../../../core/conditions/implies.js';
import { deniesRows, forcedNames, hasItems, type Applied, type Presets } from '../../../core/policy/decision.js';
import { groupBy, remember } from '../../../core/support.js';
import { proposeUpdate, type Values } from '../../stored-rows/values.js';
import { writtenRuleOf } from '../counts/deferred.js';
import { accepts } from './accepting.js';
import { concerns, type Intent } from './intent.js';
import type { MergedRule } from './refusals.js';
import type { Restrictions } from './restrictions.js';

export interface MergedRules {
  readonly grants: readonly MergedRule[];
  readonly denies: readonly MergedRule[];
}

/** What is known of a write before its rows are looked at. */
export interface Outlook {
  /** What an update writes. Without them, only the stored row is tested, or for a create only the new one. */
  readonly values?: Values;
  /** The values and the changes are not final until they have been compared with the stored row. */
  readonly isUnresolved?: boolean;
  /** The write names its rows. So one that is out of reach is an error, whose words depend on whether any grant reaches it. */
  readonly namesRows?: boolean;
  /** The denies and negated tests that the write's own rows could set off, at the worst. */
  readonly restrictions?: Restrictions;
}

/** Gives what a check asks of the row as it is now, or undefined if the written values leave that open. */
type Settle = (check: Condition) => Condition | undefined;

class Merger {
  readonly #isNew: boolean;
  /** The JSON columns that are changed. Only the stored row tells under which paths. */
  readonly #documents: string[];
  readonly #presets = new Map<unknown, Presets>();

  constructor(
    private readonly intent: Intent,
    private readonly outlook: Outlook,
  ) {
    const { decision, changes } = intent;
    this.#isNew = decision.action === 'create';
    this.#documents = changes
      .map(({ name }) => name)
      .filter((name) => decision.schema!.column(name)?.type.kind === 'json');
  }

  #pathsOf({ fields }: Applied): string {
    return this.#documents.map((name) => fields.child(name).key).join('|');
  }

  /** Whether its relations may be tested twice, where one rule must not give the first answer and another the second. */
  #isRetested(rule: Applied, isAtRisk: (restrictions: Restrictions) => boolean): boolean {
    if (writtenRuleOf(rule)) return true;
    const { restrictions } = this.outlook;
    const tests = [rule.where, rule.check].flatMap(testsIn).filter((test) => test.kind === 'related');
    if (!restrictions || tests.length === 0) return false;
    return (
      isAtRisk(restrictions) || tests.some((test) => isCorrelated(test) && reaches(test, restrictions.writes.schema))
    );
  }

  #keyOfGrant(grant: Applied): unknown {
    if (hasItems(grant) || this.#isRetested(grant, (restrictions) => restrictions.concernGrant(grant))) return grant;
    const { presets } = grant;
    // A long value is cut short here, so that unequal presets may look alike.
    const spelled = presets && inspect(presets);
    const firstAlike = presets && remember(this.#presets, spelled, () => presets);
    if (!isEqual(presets, firstAlike)) return grant;
    const listed = this.intent.changes.map((change) => Number(change.listedBy(grant))).join('');
    return `${listed} ${this.#pathsOf(grant)} ${spelled}`;
  }

  #keyOfDeny(deny: Applied): unknown {
    if (hasItems(deny) || this.#isRetested(deny, (restrictions) => restrictions.ofDeny(deny).length > 0)) return deny;
    const covered = this.intent.changes.map((change) => Number(change.coveredBy(deny))).join('');
    return `${deniesRows(deny)} ${covered} ${this.#pathsOf(deny)} ${deny.rule?.message ?? ''}`;
  }

  #settler(): Settle {
    const { values, isUnresolved } = this.outlook;
    if (!values) return () => TRUE;
    const preset = new Set(forcedNames(this.intent.decision));
    const sure = proposeUpdate(new Map([...values].filter(([name]) => !isUnresolved && !preset.has(name))));
    return (check) => {
      const left = mapTests(check, (test) => sure.foresee(test));
      const columns = testsIn(left).flatMap(columnsOf);
      return columns.some(({ name, generated }) => generated === true || values.has(name) || preset.has(name))
        ? undefined
        : left;
    };
  }

  /**
   * The `where` and the `check` that hold must be those of one grant. So a check moves into its `where` if it can, and
   * then a second grant that always fails its check keeps the reach. Otherwise only grants with one check are joined.
   */
  #mergeGrants(alike: readonly Applied[], settle: Settle): MergedRule[] {
    if (this.#isNew) {
      const where = withFewTests(or(alike.map(({ where, check }) => and([where, check]))));
      return [{ ...alike[0]!, where, check: TRUE, members: alike }];
    }
    const parts = alike.flatMap((grant) => {
      const { where, check } = grant;
      const left = settle(check);
      if (!left) return { grant, where, check };
      const passing = { grant, where: and([where, left]), check: TRUE };
      return passing.where === where ? passing : [passing, { grant, where, check: FALSE }];
    });
    return [...groupBy(parts, ({ check }) => check)].map(([check, same]) => ({
      ...alike[0]!,
      where: or(same.map(({ where }) => where)),
      check,
      members: same.map(({ grant }) => grant),
    }));
  }

  /** Leaves out the grants whose answers could not change the outcome. */
  #neededGrants(grants: readonly MergedRule[]): readonly MergedRule[] {
    const { changes } = this.intent;
    const { isUnresolved, namesRows } = this.outlook;
    if (isUnresolved || grants.some((grant) => grant.presets !== undefined || hasItems(grant))) return grants;
    const allowsAll = (grant: Applied): boolean =>
      grant.where === TRUE &&
      grant.check === TRUE &&
      !writtenRuleOf(grant) &&
      changes.every((change) => accepts(grant, change));
    const sufficient = grants.find(allowsAll);
    if (sufficient) return [sufficient];
    if (namesRows || changes.length === 0 || this.intent.decision.stamps) return grants;
    return grants.filter((grant) => changes.some((change) => accepts(grant, change)));
  }

  grants(): readonly MergedRule[] {
    const { grants } = this.intent.decision;
    if (grants.length < 2) return grants;
    const groups = [...groupBy(grants, (grant) => this.#keyOfGrant(grant)).values()];
    const settle = this.#settler();
    return this.#neededGrants(
      groups.flatMap((alike) => (alike.length === 1 ? alike : this.#mergeGrants(alike, settle))),
    );
  }

  denies(): readonly MergedRule[] {
    const { decision, changes } = this.intent;
    const mayConcern = (deny: Applied): boolean =>
      concerns(deny, changes) || this.#documents.some((name) => deny.fields.child(name).any);
    const denies = decision.denies.filter(mayConcern);
    if (denies.length < 2) return denies;
    return [...groupBy(denies, (deny) => this.#keyOfDeny(deny)).values()].map((members) => {
      if (members.length === 1) return members[0]!;
      const where = or(members.map(({ where }) => where));
      const check = or(members.map(({ check }) => check));
      if (this.#isNew) return { ...members[0]!, where: withFewTests(or([where, check])), check: FALSE, members };
      return { ...members[0]!, where, check, members };
    });
  }
}

/** The rules of an intent, merged when they are first needed. By then it is known what else the call writes. */
export function mergedRules(intent: Intent, outlook: Outlook): () => MergedRules {
  const { grants, denies } = intent.decision;
  let rules: MergedRules | undefined = grants.length < 2 && denies.length === 0 ? intent.decision : undefined;
  return () => {
    if (rules) return rules;
    const merger = new Merger(intent, outlook);
    rules = { grants: merger.grants(), denies: merger.denies() };
    return rules;
  };
}
