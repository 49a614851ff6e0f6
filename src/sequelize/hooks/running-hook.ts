import type { Actor } from '../../runtime/scope.js';
import type { Locate } from '../../core/policy/rule.js';
import { isInstance, type Instance, type ModelClass } from '../internals/index.js';
import { buildOptionsOf } from '../internals/private-members.js';
import { toArray } from '../../core/support.js';
import type { WriteGroup } from '../write/group.js';
import { keepRedacted } from './keep-redacted.js';

declare module '../../runtime/scope.js' {
  interface Scope {
    /** The hook or validator that this work was started by. A guarded call that it makes runs without one. */
    readonly hook?: RunningHook | undefined;
  }
}

/**
 * What `trustHooks` says of a model's hooks and validators: they run as `Omnipotent`, or as their caller. Where it says
 * nothing they run as their caller too, but may make no query from which the policy could withhold something.
 */
export type Trust = 'omnipotent' | 'caller' | 'undecided';

interface Occasion {
  readonly model: ModelClass;
  /** What a message calls it, such as `beforeDestroy hook` or `validator`. */
  readonly name: string;
  readonly trust: Trust;
  /** The actor of the call that it runs for. */
  readonly caller: Actor | undefined;
  /** The hook's first argument, which may be a row or a list of rows. */
  readonly subject: unknown;
  /** The write that it runs for. */
  readonly group: WriteGroup | undefined;
}

/** The rows among these values, and those that they include at any depth. */
function rowsIn(given: unknown, found = new Set<Instance>()): Set<Instance> {
  for (const row of toArray(given).filter(isInstance)) {
    if (found.has(row)) continue;
    found.add(row);
    for (const name of Object.keys(buildOptionsOf(row).includeMap ?? {})) rowsIn(row.dataValues[name], found);
  }
  return found;
}

/** One run of a model's hooks of one type, or of its validators. */
export class RunningHook {
  refusal: Error | undefined;
  /** The line of its latest `findOrCreate`. That waits before it reads, so the stack of the read may lack the hook. */
  locateFindOrCreate: Locate | undefined;
  #rows: ReadonlySet<Instance> | undefined;
  #endings: Map<Instance, () => void> | undefined;

  constructor(readonly occasion: Occasion) {}

  /** The caller's rows that the hook was given. */
  get rows(): ReadonlySet<Instance> {
    this.#rows ??= rowsIn(this.occasion.subject);
    return this.#rows;
  }

  /** Has a row redacted again when the hook ends. Call it before the row is refilled with more rights than the caller has. */
  keepRedacted(row: Instance): void {
    if (!this.rows.has(row) || this.#endings?.has(row)) return;
    this.#endings ??= new Map();
    this.#endings.set(row, keepRedacted(row, this.occasion.caller));
  }

  /** One of its queries was refused for lack of `trustHooks`. Its call fails with that error, even if the hook catches it. */
  fail(refusal: Error): void {
    const { group } = this.occasion;
    this.refusal ??= refusal;
    if (group) group.hookRefusal ??= refusal;
  }

  end(): void {
    for (const end of this.#endings?.values() ?? []) end();
  }
}
