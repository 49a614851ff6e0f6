/** A find hook runs once, for the real call. What it did to the options is noted, and done again in the dry run. */
import isEqual from 'lodash/isEqual.js';
import type { Decider } from '../../core/policy/decider.js';
import type { Subject } from '../../core/policy/policy.js';
import { Actor } from '../../runtime/actor.js';
import { copyOfOptions, isInstance, type ModelClass, type Options } from '../internals/index.js';
import { buildOptionsOf } from '../internals/private-members.js';
import { PASSED_ON } from '../guard/actor-option.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import { isArray, isPlainObject, remember, toArray, type Dictionary } from '../../core/support.js';
import { Lifting, LiftingDecider } from './lifting.js';

export const isFindHook = (type: string): boolean => /^(beforeFind|afterFind|beforeCount)/.test(type);

interface Edit {
  readonly before: Options;
  readonly after: Options;
}

/** Changes in `target` the keys that the hook has changed. The rest of a `where` stays as the guard has rewritten it. */
function applyEdit(target: Options, { before, after }: Edit, isNested = false): void {
  for (const key of new Set([...Reflect.ownKeys(before), ...Reflect.ownKeys(after)])) {
    // The guard hands the hook its caller under these keys, and the dry run has an actor of its own.
    const isActor = !isNested && (key === 'actor' || key === PASSED_ON);
    if (isActor || isEqual(before[key], after[key])) continue;
    const parts = [target[key], before[key], after[key]];
    if (key === 'where' && !isNested && parts.every(isPlainObject))
      applyEdit(parts[0]!, { before: parts[1]!, after: parts[2]! }, true);
    else if (key in after) target[key] = after[key];
    else delete target[key];
  }
}

export class FindHookLog {
  /** The rows that an `afterFind` hook was given and those nested in them, with the values that they held before it ran. */
  readonly loaded = new Map<object, Dictionary>();
  /** How many rows the first such hook of each model was given. That of the call's own model runs before any include's. */
  readonly counts = new Map<ModelSchema, number>();
  /** How many rows each of their lists of included rows had. */
  readonly lengths = new Map<unknown, number>();
  readonly #edits = new Map<string, Edit[]>();
  /** How many of the edits under each key the dry run has had. */
  readonly #replayed = new Map<string, number>();

  #note(row: unknown): void {
    if ((!isInstance(row) && !isPlainObject(row)) || this.loaded.has(row)) return;
    const values = { ...(isInstance(row) ? row.dataValues : row) };
    this.loaded.set(row, values);
    const nested = isInstance(row)
      ? buildOptionsOf(row).includeNames?.map((name) => values[name])
      : Object.values(values);
    for (const list of nested?.filter(isArray) ?? []) this.lengths.set(list, list.length);
    for (const inner of nested?.flat() ?? []) this.#note(inner);
  }

  async record(model: ModelClass, type: string, [subject]: unknown[], run: () => Promise<unknown>): Promise<unknown> {
    if (type === 'afterFind') {
      const rows = toArray(subject ?? []) as object[];
      remember(this.counts, schemaOf(model), () => rows.length);
      for (const row of rows) this.#note(row);
      return run();
    }
    const before = copyOfOptions(subject as Options);
    await run();
    remember(this.#edits, `${model.name} ${type}`, () => []).push({ before, after: copyOfOptions(subject as Options) });
    return undefined;
  }

  replay(model: ModelClass, type: string, [options]: unknown[]): void {
    const key = `${model.name} ${type}`;
    const index = this.#replayed.get(key) ?? 0;
    const edit = this.#edits.get(key)?.[index];
    if (!edit) return;
    this.#replayed.set(key, index + 1);
    applyEdit(options as Options, { before: edit.before, after: copyOfOptions(edit.after) });
  }

  /** Lets one more dry run replay the edits. */
  rewind(): void {
    this.#replayed.clear();
  }
}

/** Stands for the caller in a dry run. Every scope has its actor, so this tells a dry run wherever it gets to. */
export class DryActor extends Actor {
  readonly lifting = new Lifting();
  readonly #subject: Subject;

  constructor(
    subject: Subject,
    readonly hooks = new FindHookLog(),
  ) {
    super();
    this.#subject = subject;
  }

  get subject(): Subject {
    return this.#subject;
  }

  newDecider(): Decider {
    return new LiftingDecider(this.#subject, this.lifting);
  }
}
