/**
 * Finds out whose rules have changed the result of a read. A missing order may be the doing of its own rules, of a required
 * include's, or of a hidden field that a filter takes for NULL. Where several could be, the read is sent again with one
 * more of them in force each time, and a change is put down to the one that brought it.
 */
import isEqual from 'lodash/isEqual.js';
import sortBy from 'lodash/sortBy.js';
import { TRUE } from '../../core/conditions/condition.js';
import type { Decider } from '../../core/policy/decider.js';
import { View } from '../../core/policy/view.js';
import { isArray, toArray } from '../../core/support.js';
import type { Scope } from '../../runtime/scope.js';
import { deciderFor } from '../guard/entry.js';
import { isInstance } from '../internals/index.js';
import type { ModelSchema } from '../models/model-schema.js';
import { Template } from '../templates/template.js';
import type { Comparison, Symptom } from './compare.js';
import type { DryEntry, DryRun } from './dry-run.js';
import { actsAsNull, type Difference } from './difference.js';
import type { Lifting } from './lifting.js';
import { computedIn, optionsIn, restrictedColumns, restrictsNamed, wordsIn } from './names.js';

/** One model's rules for its rows, or for its fields. */
interface Suspect {
  readonly schema: ModelSchema;
  readonly part: 'rows' | 'fields';
  readonly view: View;
}

/** An enforced read that can be sent again. */
export interface Trial {
  /** The caller's options and scope, or the template. */
  readonly input: readonly unknown[];
  /** Whether the real read has run without this model's rules. */
  isReported(schema: ModelSchema): boolean;
  /** The include that stands for a model, if just one does below this path. */
  pathOf(schema: ModelSchema, above: string | undefined): string | undefined;
  send(): Promise<unknown>;
  compare(before: unknown, after: unknown): Promise<Comparison>;
}

/** A symptom as it shows, put down to the rules of its own model. */
export function asShown({ type, schema, path, fields }: Symptom): Difference {
  const kind = fields ? 'fields-withheld' : 'rows-withheld';
  const isTraced = schema !== undefined && type !== 'computed';
  const cause = isTraced ? { action: 'read', schema, fields } : undefined;
  return { kind, action: 'read', resource: schema?.name, path, fields, cause };
}

const changesThrough = (cause: ModelSchema, affected: ModelSchema): string =>
  `Rows of ${cause.name} would be left out, and that changes what the call finds of ${affected.name}. If this call needs them, widen a grant or make it as Omnipotent.`;

const closedBy = (cause: ModelSchema, affected: ModelSchema): string =>
  `A field list of ${cause.name} would close an association, and that changes what the call finds of ${affected.name}. If this call needs it, add it to a grant.`;

const FILTERS = ['where', 'on', 'having', 'group', 'order', 'col', 'aggregated'];

class Inquiry {
  readonly #words: ReadonlySet<string>;
  readonly #orders: readonly unknown[];
  readonly #isStatement: boolean;
  #suspects: readonly Suspect[] = [];

  /** `first` compares the real result with the enforced one. */
  constructor(
    private readonly trial: Trial,
    private readonly lifting: Lifting,
    private readonly first: Comparison,
  ) {
    const { input } = trial;
    const valuesOf = (keys: readonly string[]): unknown[] => input.flatMap((options) => optionsIn(options, keys));
    this.#isStatement = input[0] instanceof Template;
    this.#words = wordsIn(this.#isStatement ? input : [valuesOf(FILTERS), input.map(computedIn)]);
    this.#orders = valuesOf(['order']).flatMap((order) => toArray(order ?? []));
  }

  #fieldsNamed({ view }: Suspect, words = this.#words): string[] {
    return restrictedColumns(view, words).map(({ name }) => name);
  }

  /** Lists the rules that hold something back, the likeliest first. It belongs inside `decider.settle`. */
  findSuspects(decider: Decider): void {
    const { trial, first } = this;
    const schemas = ([...this.lifting.asked] as ModelSchema[]).filter((schema) => trial.isReported(schema));
    const isAlone = schemas.length === 1 && !this.#isStatement && first.indirect.every(({ path }) => !path);
    const suspects = schemas.flatMap((schema) => {
      const view = View.reading(decider, schema);
      const rows: Suspect = { schema, part: 'rows', view };
      const fields: Suspect = { schema, part: 'fields', view };
      const hidesFields = view.possible && !view.showsAllFields;
      const needsFields = hidesFields && (!isAlone || this.#fieldsNamed(fields).length > 0);
      return [...(view.rows === TRUE ? [] : [rows]), ...(needsFields ? [fields] : [])];
    });
    const showing = new Set(first.indirect.map(({ schema }) => schema));
    // A model without a grant may be opened by the field list of another, which must be in force by then.
    this.#suspects = sortBy(suspects, ({ schema, view }) => (!view.possible ? 2 : showing.has(schema) ? 0 : 1));
  }

  /** A database may return rows that sort alike in any sequence, so the order must depend on what the suspect hides. */
  #mayReorder(suspect: Suspect, { schema }: Symptom): boolean {
    if (suspect.part === 'fields')
      return restrictsNamed(suspect.view, this.#isStatement ? this.#words : wordsIn(this.#orders));
    const isOwnColumn = (item: unknown): boolean => {
      const name = isArray(item) ? item[0] : item;
      return typeof name === 'string' && schema?.find(name) !== undefined;
    };
    return !this.first.schemas.has(suspect.schema) && !this.#orders.every(isOwnColumn);
  }

  #explained({ indirect }: Comparison, suspects: readonly Suspect[]): Symptom[] {
    return indirect.filter((symptom) =>
      suspects.some((suspect) => symptom.type !== 'order' || this.#mayReorder(suspect, symptom)),
    );
  }

  #blame(suspect: Suspect, symptom: Symptom): Difference {
    const { schema, part, view } = suspect;
    const isOwn = symptom.schema === schema;
    const path = isOwn ? symptom.path : this.trial.pathOf(schema, symptom.path);
    const at = { action: 'read', resource: schema.name, path };
    const named = part === 'fields' ? this.#fieldsNamed(suspect) : undefined;
    const cause = { action: 'read', schema, fields: named };
    if (isOwn && symptom.type === 'computed') return { ...asShown(symptom), cause };
    // The joining rows, or the rows that a field list opens, have no rule that could be named.
    if (!view.possible && !isOwn) return { ...asShown(symptom), cause: undefined };
    const affected = isOwn ? undefined : symptom.schema;
    if (!named) return { kind: 'rows-withheld', ...at, cause, reason: affected && changesThrough(schema, affected) };
    // A statement may select all the columns without naming them.
    const fields = named.length === 0 && this.#isStatement ? restrictedColumns(view).map(({ name }) => name) : named;
    // A field list also decides which associations are open.
    if (fields.length === 0 && (!affected || symptom.path)) return { ...asShown(symptom), cause };
    if (fields.length === 0) return { kind: 'rows-withheld', ...at, cause, reason: closedBy(schema, affected!) };
    const kind = isOwn && symptom.type === 'fewer' ? 'rows-withheld' : 'fields-withheld';
    return { kind, ...at, fields, cause: { ...cause, fields }, reason: actsAsNull(schema, fields) };
  }

  /** Sends the read at most once for each suspect but the last. */
  async differences(real: unknown, enforced: unknown): Promise<Difference[]> {
    const { trial } = this;
    const suspects = this.#suspects;
    const found: Difference[] = [];
    let before = real;
    let rest = this.first;
    for (const { schema, part } of suspects) this.lifting[part].add(schema);
    for (const [index, suspect] of suspects.entries()) {
      if (this.#explained(rest, suspects.slice(index)).length === 0) break;
      this.lifting[suspect.part].delete(suspect.schema);
      const isLast = index === suspects.length - 1;
      const after = isLast ? enforced : await trial.send();
      const step = isLast ? rest : await trial.compare(before, after);
      for (const symptom of this.#explained(step, [suspect])) found.push(this.#blame(suspect, symptom));
      if (!isLast) rest = await trial.compare(after, enforced);
      before = after;
    }
    return found;
  }
}

interface DryRead {
  readonly run: DryRun;
  readonly entry: DryEntry;
  /** The enforced write that Sequelize would have made this read for. */
  readonly outer?: Scope['call'];
  readonly trial: Trial;
  /** The read may use `random()` or `now()`. */
  readonly mayVary: boolean;
}

const valuesIn = (result: unknown): unknown[] => toArray(result).map((row) => (isInstance(row) ? row.dataValues : row));

/** Sends the enforced read, and gives what it changes of the real result. Its failure goes to the run. */
export async function findDifferences(
  { run, entry, outer, trial, mayVary }: DryRead,
  real: unknown,
): Promise<Difference[]> {
  const first = await run.attempt(entry, outer, async () => {
    const enforced = await trial.send();
    return { enforced, comparison: await trial.compare(real, enforced) };
  });
  if (!first) return [];
  const { enforced, comparison } = first;
  const hidden = comparison.symptoms.filter(({ type }) => type === 'hidden').map(asShown);
  if (comparison.indirect.length === 0) return hidden;
  const trace = async (): Promise<Difference[]> => {
    // Where two enforced reads differ from each other, only the hidden columns are sure to be the policy's doing.
    if (mayVary && !isEqual(valuesIn(enforced), valuesIn(await trial.send()))) return [];
    const inquiry = new Inquiry(trial, entry.actor.lifting, comparison);
    await deciderFor(entry).settle((decider) => inquiry.findSuspects(decider));
    return inquiry.differences(real, enforced);
  };
  // The enforced call would not fail because a read with some of its rules does.
  const traced = await run.attempt(entry, outer, trace, () => undefined);
  return [...(traced ?? comparison.indirect.map((symptom) => ({ ...asShown(symptom), cause: undefined }))), ...hidden];
}
