/**
 * The way from a written row to the rows whose associations are counted. It is followed before the write, which may take it
 * away, and those rows are locked. After the write only the counts are asked again.
 */
import {
  columnsOf,
  hasSubquery,
  testsIn,
  type Condition,
  type Related,
  type Test,
} from '../../../core/conditions/condition.js';
import { withOuterValues } from '../../../core/conditions/old-values.js';
import { unrolled } from '../../../core/conditions/recursion.js';
import { groupBy, remember, type Dictionary } from '../../../core/support.js';
import { tableKey, type ModelClass } from '../../internals/index.js';
import type { ModelRelation } from '../../models/model-schema.js';
import { askEach, holdsBy, type Holds } from '../../stored-rows/own-questions.js';
import type { StoredRow, Table } from '../../stored-rows/table.js';
import { isCount, type DeferredCounts } from './deferred.js';
import { findRelated } from './related-rows.js';

/** The rule in which a test stands. */
export interface Standing {
  readonly deferred: DeferredCounts;
  readonly isGrant: boolean;
}

/** A relation condition that leads to a count, as it is asked of one row. */
export interface Step extends Standing {
  readonly relation: ModelRelation;
  /** What it asks of a related row, with the values of the outer row in it. */
  readonly condition: Condition;
  /** The outer row's value in the relation's key. */
  readonly key: unknown;
  readonly reached: Reached[];
}

interface Reached {
  readonly step: Step;
  readonly row: StoredRow;
  /** The answers from before the write. */
  before: Holds | undefined;
  readonly further: Map<Test, Step>;
}

const countsOf = ({ condition, deferred }: Step): Test[] =>
  testsIn(condition).filter((test) => isCount(test) && deferred.leadsToCount(test));

const stepsOf = ({ condition, deferred }: Step): Related[] =>
  testsIn(condition).filter((test): test is Related => !isCount(test) && deferred.leadsToCount(test));

/** Whether the answer of a test from before the write is needed. A grant's minimum must be met before and after. */
export const isAskedBefore = (test: Test, { deferred, isGrant }: Standing): boolean =>
  !deferred.leadsToCount(test) || (isCount(test) && isGrant && !test.fallback);

const modelOf = ({ relation }: Step): ModelClass => relation.association.target;

const targetOf = (step: Step): string => `${tableKey(modelOf(step))} ${step.relation.target.name}`;

/** With `$outer` or `$old`, each row of a batch may bring tests of its own. */
const FEW_TESTS = 50;

/** The paths of one statement's rows. */
export class CountPaths {
  readonly #steps = new Map<Related, Map<string, Step>>();
  #waiting: Step[] = [];

  /** `tableOf` gives a model's table in the write's transaction. Report mode takes no locks. */
  constructor(
    private readonly tableOf: (model: ModelClass) => Table,
    private readonly locks: boolean,
  ) {}

  /** The step that a test takes from a row with these values. The next `follow` finds where it leads. */
  step(test: Related, values: Dictionary, standing: Standing): Step {
    const read = columnsOf(test).map(({ name }) => values[name]);
    const spelled = JSON.stringify([standing.isGrant, read], (_, value: unknown) =>
      typeof value === 'bigint' || typeof value === 'number' ? String(value) : value,
    );
    const create = (): Step => {
      const relation = test.relation as ModelRelation;
      const condition = unrolled(withOuterValues(test, values).condition);
      const { deferred, isGrant } = standing;
      const step = { deferred, isGrant, relation, condition, key: values[relation.key.name], reached: [] };
      this.#waiting.push(step);
      return step;
    };
    return remember(
      remember(this.#steps, test, () => new Map<string, Step>()),
      spelled,
      create,
    );
  }

  /** Takes the new steps level by level. One statement locks the rows of one table, and so in the order of their keys. */
  async follow(): Promise<void> {
    while (this.#waiting.length > 0) {
      const byTarget = [...groupBy(this.#waiting.splice(0), targetOf)];
      byTarget.sort(([a], [b]) => (a < b ? -1 : 1));
      for (const [, steps] of byTarget) await this.#take(steps);
    }
  }

  /** A parent that was missing at the lock may have been committed before the write, which then points to it. */
  followAgain(steps: readonly Step[]): Promise<void> {
    const missed = steps.filter(({ relation, reached }) => this.locks && relation.isBelongsTo && reached.length === 0);
    this.#waiting.push(...new Set(missed));
    return this.follow();
  }

  async #take(steps: readonly Step[]): Promise<void> {
    const table = this.tableOf(modelOf(steps[0]!));
    const lock = this.locks && steps.some((step) => countsOf(step).length > 0);
    const values = steps.some((step) => stepsOf(step).length > 0);
    const askedBefore = (step: Step): Test[] => testsIn(step.condition).filter((test) => isAskedBefore(test, step));
    // A subquery beside the lock would see the rows as they were before the wait for it.
    const tests = [...new Set(steps.flatMap(askedBefore))];
    const isAskedAtOnce = tests.length <= FEW_TESTS && !tests.some(hasSubquery);
    const questions = isAskedAtOnce ? tests : [];
    const found = await findRelated(table, steps, { lock, values, questions }, this.tableOf);
    steps.forEach((step, index) => {
      for (const row of found[index]!) {
        const further = stepsOf(step).map((test) => [test, this.step(test, row.values, step)] as const);
        step.reached.push({ step, row, before: row.holds, further: new Map(further) });
      }
    });
    if (isAskedAtOnce) return;
    const before = await this.#ask(
      steps.flatMap(({ reached }) => reached),
      askedBefore,
    );
    for (const [reached, holds] of before) reached.before = holds;
  }

  /** A row that is missing has no answers. */
  async #ask(rows: readonly Reached[], ask: (step: Step) => Test[]): Promise<Map<Reached, Holds | undefined>> {
    const answers = new Map<Reached, Holds | undefined>();
    for (const some of groupBy(rows, ({ step }) => targetOf(step)).values()) {
      const asked = some
        .map((reached) => ({ reached, key: reached.row.key, questions: ask(reached.step) }))
        .filter(({ questions }) => questions.length > 0);
      const found = await askEach(this.tableOf(modelOf(some[0]!.step)), asked);
      asked.forEach(({ reached }, index) => answers.set(reached, found[index]));
    }
    return answers;
  }

  /** Takes the counts behind these steps as they are now, and tells which of the steps hold. */
  async recount(first: readonly Step[]): Promise<(step: Step) => boolean> {
    const steps = new Set(first);
    for (const { reached } of steps)
      for (const { further } of reached) for (const step of further.values()) steps.add(step);
    const after = await this.#ask(
      [...steps].flatMap(({ reached }) => reached),
      countsOf,
    );

    const known = new Map<Step, boolean>();
    const open = new Set<Step>();
    let loops = 0;
    const meets = (reached: Reached): boolean => {
      const { step, before, further } = reached;
      return holdsBy(step.condition, (test) => {
        if (further.has(test)) return holds(further.get(test)!);
        if (isAskedBefore(test, step) && !before?.(test)) return false;
        return !step.deferred.leadsToCount(test) || after.get(reached)?.(test) === true;
      });
    };
    const holds = (step: Step): boolean => {
      if (known.has(step)) return known.get(step)!;
      // A way that comes back to where it has been finds nothing new.
      if (open.has(step)) loops++;
      if (open.has(step)) return false;
      const earlierLoops = loops;
      open.add(step);
      const answer = step.reached.some(meets);
      open.delete(step);
      if (loops === earlierLoops) known.set(step, answer);
      return answer;
    };
    return holds;
  }
}
