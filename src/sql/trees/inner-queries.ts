import type { Recursive } from '../../core/conditions/condition.js';
import { remember } from '../../core/support.js';

/**
 * The recursive queries that are asked inside another one. They are defined beside it, in its WITH, and each only once.
 * Left where they are asked, PostgreSQL would reckon their cost anew for each level, and then scan and compile needlessly.
 */
export class InnerQueries {
  /** Each comes after those that it reads. */
  readonly definitions: string[] = [];
  readonly #selects = new Map<Recursive, Map<string, string>>();
  #named = 0;

  uniqueName(name: string): string {
    return `${name}_${++this.#named}`;
  }

  /** `write` adds a definition and gives the SELECT from it. It is not called again for the same question. */
  once(test: Recursive, question: string, write: () => string): string {
    const selects = remember(this.#selects, test, () => new Map<string, string>());
    return remember(selects, question, write);
  }
}
