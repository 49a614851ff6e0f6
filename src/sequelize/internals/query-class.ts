/**
 * The dialect's Query class is shared with other Sequelize instances, so each of ours gets a subclass. It is only one,
 * since Sequelize captures the stack in each `run`, at a price for each frame.
 */
import { isThenable, remember } from '../../core/support.js';
import type { Database, Query, QueryClass } from './index.js';

/** SQL whose error, if it fails, is to be put into other words. */
interface Explained {
  readonly sql: string;
  readonly explain: (error: unknown) => never;
}

/** Gives the SQL to go on with, or the promise of a result in its place. */
export type Step = (query: Query, sql: string, parameters: unknown) => string | Explained | Promise<unknown>;

interface Subclass {
  readonly Own: QueryClass;
  /** The dialect's own class, whose queries pass none of the steps. */
  readonly Beneath: QueryClass;
  readonly steps: Step[];
}

const subclasses = new WeakMap<Database, Subclass>();

function addSubclass({ dialect }: Database): Subclass {
  const Beneath = dialect.Query;
  const steps: Step[] = [];
  dialect.Query = class extends Beneath {
    override run(given: string, parameters?: unknown): Promise<unknown> {
      let sql = given;
      let explain: Explained['explain'] | undefined;
      for (const step of steps) {
        const next = step(this, sql, parameters);
        if (isThenable(next)) return next;
        if (typeof next === 'string') sql = next;
        else ({ sql, explain } = next);
      }
      const running = super.run(sql, parameters);
      return explain ? running.catch(explain) : running;
    }
  };
  return { Own: dialect.Query, Beneath, steps };
}

export const subclassOf = (database: Database): Subclass => remember(subclasses, database, () => addSubclass(database));

/** Has each statement pass this step, before those that were added earlier. */
export function beforeRun(database: Database, step: Step): void {
  subclassOf(database).steps.unshift(step);
}
