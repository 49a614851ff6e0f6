import { testsOf } from '../core/permissions/row-test.js';
import { TRUE } from '../core/conditions/condition.js';
import type { ContextWords } from '../core/explain/context-words.js';
import type { FieldVerdict } from '../core/explain/explanation.js';
import { fieldVerdicts } from '../core/explain/field-verdicts.js';
import { conditionWords } from '../core/explain/rule-words.js';
import type { Decider } from '../core/policy/decider.js';
import { deniesRows, hasItems, type Decision } from '../core/policy/decision.js';
import type { Rule } from '../core/policy/rule.js';
import { View } from '../core/policy/view.js';
import type { ModelSchema } from '../sequelize/models/model-schema.js';
import { remember } from '../core/support.js';
import { all, any, not, type Formula } from './logic/formula.js';
import { symbolicRow } from './logic/symbolic-row.js';
import { isImpossible } from './logic/solve.js';
import { Translator, type HeldRule } from './logic/translator.js';

/** The compiled rules of one role for one action on one resource, with the context left open. */
export class RoleAccess {
  readonly grants: readonly HeldRule[];
  readonly denies: readonly HeldRule[];
  readonly stamps: readonly HeldRule[];
  /** The denies that refuse the row, and not only some of its fields. */
  readonly rowDenies: readonly HeldRule[];
  readonly translator: Translator;
  readonly #formulas = new Map<HeldRule, Formula>();
  readonly #fields = new Map<Rule, Record<string, FieldVerdict>>();
  #decision: Decision | undefined;

  constructor(
    readonly decider: Decider,
    private readonly words: ContextWords,
    readonly action: string,
    readonly resource: string,
    readonly schema: ModelSchema | undefined,
  ) {
    ({
      grants: this.grants,
      denies: this.denies,
      stamps: this.stamps,
    } = decider.held.program(action, resource, schema, 'all'));
    this.rowDenies = this.denies.filter(({ rule }) => rule.fields.all);
    this.translator = new Translator(words, { held: decider.held });
  }

  get isAlwaysDenied(): boolean {
    return this.rowDenies.some((deny) => this.holds(deny) === true);
  }

  isAlwaysStamped(name: string): boolean {
    return this.stamps.some(
      ({ rule, condition }) => rule.presets!.has(name) && !(condition ?? rule.where ?? rule.check),
    );
  }

  /** When a rule holds, in words; undefined if it always does. */
  when(held: HeldRule): string | undefined {
    return conditionWords(held, this.action, this.words);
  }

  holds(held: HeldRule): Formula {
    return remember(this.#formulas, held, () => this.translator.holds(held, this.action, symbolicRow(this.schema)));
  }

  /** That a rule holds for an actor who may have further roles, which may answer any `$can`. */
  holdsWithOtherRoles(held: HeldRule): Formula {
    return new Translator(this.words, {}).holds(held, this.action, symbolicRow(this.schema));
  }

  /** That a grant holds and none of these denies does. */
  gives(grant: HeldRule, denies: readonly HeldRule[] = this.rowDenies): Formula {
    return all([this.holds(grant), not(any(denies.map((deny) => this.holds(deny))))]);
  }

  /** The grants that can allow something. */
  liveGrants(): HeldRule[] {
    return this.grants.filter((grant) => !isImpossible(this.gives(grant)));
  }

  /** The decision on a row for which this grant holds, and no other grant, and no deny that has a condition. */
  #alone(grant: Rule): Decision {
    this.#decision ??= this.decider.decide(this.action, this.resource, this.schema);
    const decision = this.#decision;
    const grants = decision.grants
      .filter(({ rule }) => rule === grant)
      .map((applied) => ({ ...applied, where: TRUE, check: TRUE }));
    const denies = decision.denies.filter((deny) => !deniesRows(deny) && deny.where === TRUE && !hasItems(deny));
    return { ...decision, grants, denies };
  }

  fieldsOf(grant: Rule): Readonly<Record<string, FieldVerdict>> {
    return remember(this.#fields, grant, () =>
      fieldVerdicts(this.decider, testsOf(this.decider, this.#alone(grant), undefined)),
    );
  }

  viewOf(grant: Rule): View {
    return View.of(this.decider, this.#alone(grant));
  }
}
