import { FALSE, type Condition, type Recursive } from '../conditions/condition.js';
import { cycleError, holdsNowhere, recursionOf, recursiveTestsBehind, unrolled } from '../conditions/recursion.js';
import type { Schema } from '../conditions/schema.js';
import { remember } from '../support.js';
import { allowedRows, type Applied, type Decision } from './decision.js';

export const nameOf = (action: string, schema: Schema): string => `${action} ${schema.name}`;

/** The answer to a question whose cycles are all known. `behind` are the recursive tests that its definition rests on. */
function closed(test: Recursive, behind: ReadonlySet<Recursive>): Condition {
  // A cycle without a recursive query is refused now, whether or not this call will need one.
  for (const other of behind) recursionOf(other);
  if (!behind.has(test)) return test.definition;
  if (holdsNowhere(test)) return FALSE;
  return recursionOf(test).steps.length === 0 ? unrolled(test) : test;
}

/** The `$can` questions behind one decision, each answered once. One that comes up again while it is being answered is recursive. */
export class CanQuestions {
  /** The answer to some question is recursive. */
  metCycle = false;
  readonly #open = new Map<string, Recursive>();
  readonly #answers = new Map<string, Condition>();
  /** Answers that rest on a question which is still open. They serve until its cycle is closed. */
  readonly #unfinished = new Map<string, Condition>();
  readonly #asked = new Set<string>();

  /** `decide` applies the rules for the action, and may ask further questions. */
  ask(action: string, schema: Schema, fallback: boolean, decide: () => Decision): Condition {
    const name = nameOf(action, schema);
    const open = this.#open.get(name);
    if (open) return this.#again(name, open, fallback);
    const key = `${name} ${fallback}`;
    const known = this.#answers.get(key) ?? this.#unfinished.get(key);
    if (known) return known;

    const test: Recursive = { kind: 'recursive', schema, source: { action }, fallback, definition: FALSE };
    const earlier = this.#unfinished.size;
    this.#asked.add(name);
    this.#open.set(name, test);
    try {
      test.definition = allowedRows(decide(), fallback);
    } finally {
      this.#open.delete(name);
    }
    const behind = this.metCycle ? recursiveTestsBehind(test.definition) : undefined;
    if (behind && [...this.#open.values()].some((outer) => behind.has(outer)))
      return remember(this.#unfinished, key, () => (behind.has(test) ? test : test.definition));
    for (const later of [...this.#unfinished.keys()].slice(earlier)) this.#unfinished.delete(later);
    return remember(this.#answers, key, () => (behind ? closed(test, behind) : test.definition));
  }

  wasAsked(action: string, schema: Schema): boolean {
    return this.#asked.has(nameOf(action, schema));
  }

  /** Answers a question that is still open. Each negation on the way back to it has flipped the fallback. */
  #again(name: string, open: Recursive, fallback: boolean): Recursive {
    const names = [...this.#open.keys()];
    const cycle = names.slice(names.indexOf(name));
    if (open.fallback !== fallback) throw cycleError(cycle, 'negation');
    if (!open.schema!.columns().some(({ primary }) => primary)) throw cycleError(cycle, 'key');
    this.metCycle = true;
    return open;
  }
}

function unrolledRule(applied: Applied): Applied {
  const where = unrolled(applied.where);
  return { ...applied, where, check: applied.check === applied.where ? where : unrolled(applied.check) };
}

interface RecursiveDecision extends Decision {
  /** Its rows, and the decision that they are of, so that a changed copy does not take them for its own. */
  recursive?: { readonly of: Decision; readonly rows: Condition };
}

/**
 * A write replaces the row's own values in the rules, so there the recursion must start at the related rows. A query
 * is better served by `rows`, the recursive test on the row itself, as that finds rows by their keys.
 */
export function unrolledDecision(decision: Decision, rows: Condition): Decision {
  const { action, resource, schema, grants, denies } = decision;
  const result: RecursiveDecision = {
    action,
    resource,
    schema,
    grants: grants.map(unrolledRule),
    denies: denies.map(unrolledRule),
  };
  result.recursive = { of: result, rows };
  return result;
}

/** The same rows as `allowedRows` gives where item functions refuse. */
export const rowsToQuery = (decision: RecursiveDecision): Condition =>
  decision.recursive?.of === decision ? decision.recursive.rows : allowedRows(decision, false);
