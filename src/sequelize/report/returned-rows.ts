/** The rows that a reported write gives back, and which of their fields an enforced one would have taken off. */
import { TRUE, type Condition } from '../../core/conditions/condition.js';
import type { View } from '../../core/policy/view.js';
import { HIDDEN, type VisibleFields } from '../../core/policy/visible-fields.js';
import { isInstance, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { gettersOf } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import type { Key } from '../stored-rows/keys.js';
import { askEach } from '../stored-rows/own-questions.js';
import { Table } from '../stored-rows/table.js';
import { groupBy } from '../../core/support.js';
import type { WriteGroup } from '../write/group.js';
import { questionsBelow, visibleFieldsOf } from '../write/evidence.js';
import type { DryRun } from './dry-run.js';
import { hiddenFields } from './difference.js';

interface Returned {
  readonly model: ModelClass;
  /** Absent where the database hands back the stored row with all its columns. */
  readonly instance?: Instance;
  readonly key?: Key | undefined;
}

const ownKey = ({ model, instance }: Returned): Key =>
  schemaOf(model).primaryKey.map(({ name }) => instance!.dataValues[name]);

const showsEverything = (view: View): boolean => view.showsAllFields && view.rows === TRUE;

const depthOf = ({ parent }: View): number => (parent ? depthOf(parent) + 1 : 0);

export class ReturnedRows {
  readonly #rows: Returned[] = [];
  /** A statement has said which rows go back, though that may be none. */
  #isKnown = false;

  add(instance: Instance, key?: Key): void {
    this.#isKnown = true;
    this.#rows.push({ model: instance.constructor, instance, key });
  }

  addStored(model: ModelClass, keys: readonly Key[]): void {
    this.#isKnown = true;
    for (const key of keys) this.#rows.push({ model, key });
  }

  /** Under `individualHooks`, a bulk update gives back its rows even if none has changed, and so nothing was sent. */
  addUnwritten(result: unknown): void {
    if (!this.#isKnown) for (const row of [result].flat(2)) if (isInstance(row)) this.add(row);
  }

  /** Forgets the instances that are neither among the results nor nested in them, since the caller never sees those. */
  retainGiven(results: readonly unknown[], { parents }: WriteGroup): void {
    const given = new Set(results.flat(2));
    const isGiven = (instance: Instance): boolean =>
      given.has(instance) || (parents.has(instance) && isGiven(parents.get(instance)!.parent));
    const retained = this.#rows.splice(0).filter(({ instance }) => !instance || isGiven(instance));
    for (const row of retained) this.#rows.push(row);
  }

  mayBeRedacted(group: WriteGroup): boolean {
    return this.#rows.some(({ model, instance }) => !showsEverything(group.viewOf(instance, schemaOf(model))));
  }

  /** Parents come before the rows that are nested in them, as those are seen through them. */
  async judge(run: DryRun, group: WriteGroup, options: Options): Promise<void> {
    const byView = groupBy(this.#rows, (row) => group.viewOf(row.instance, schemaOf(row.model)));
    const ofParents = new Map<Instance | undefined, VisibleFields | undefined>();
    for (const [view, rows] of [...byView].sort(([a], [b]) => depthOf(a) - depthOf(b))) {
      if (showsEverything(view) && view.questions.length === 0) continue;
      const table = new Table(rows[0]!.model, options);
      const masked = table.schema.stored().filter(({ name }) => view.masks(name));
      const nullTests = new Map(masked.map((column): [string, Condition] => [column.name, { kind: 'null', column }]));
      const asked = rows.flatMap((row) => {
        const key = row.key ?? ownKey(row);
        if (key.length === 0 || key.some((part) => part === undefined || part === null)) return [];
        const nested = row.instance && group.parents.get(row.instance);
        const own = questionsBelow(view, nested && ofParents.get(nested.parent));
        return { instance: row.instance, key, own, questions: [...own, ...nullTests.values()] };
      });
      const found = await askEach(table, asked);
      const fields = asked.flatMap(({ instance, own }, index) => {
        const holds = found[index];
        if (!holds) return [];
        const visibleFields = visibleFieldsOf(view, holds, own);
        ofParents.set(instance, visibleFields);
        const restricted = visibleFields?.restricted ?? table.schema.stored().map(({ name }) => name);
        const isHeld = (name: string): boolean =>
          !instance || instance.dataValues[name] !== undefined || name in gettersOf(instance);
        const isNull = (name: string): boolean =>
          instance ? instance.dataValues[name] === null : nullTests.has(name) && holds(nullTests.get(name)!);
        // A mask leaves null as it is.
        const staysNull = (name: string): boolean =>
          isNull(name) && visibleFields !== undefined && visibleFields.show(name) !== HIDDEN;
        return restricted.filter((name) => isHeld(name) && !staysNull(name));
      });
      if (fields.length > 0) run.add(hiddenFields(table.schema, [...new Set(fields)]));
    }
  }
}
