/** The course of a guarded write: from its entry, through its unit of work, to what it hands back or throws. */
import { currentScope, runAs, type Scope } from '../../runtime/scope.js';
import { isSameSubject } from '../../core/policy/policy.js';
import { type ModelClass, type Options } from '../internals/index.js';
import { copyOf, extended } from '../../core/support.js';
import { withUnitOfWork, type UnitOfWork } from '../transactions/unit-of-work.js';
import { scrub } from '../guard/database-errors.js';
import { enter } from '../guard/enter.js';
import { deciderFor, type Entry, type Routes } from '../guard/entry.js';
import { rethrowWithMessage } from './early-refusals.js';
import { WriteGroup } from './group.js';
import { hideAfterFailure, redactWritten } from './redact.js';

export interface WriteEntry extends Entry {
  readonly unit: UnitOfWork;
}

type WriteRoutes<T> = Omit<Routes<T>, 'checked'> & { checked(entry: WriteEntry): Promise<T> };

/** Every guarded write starts here. If the database undoes the guard's transaction, the `retry` option may repeat it. */
export function enterWrite<T>(model: ModelClass, given: Options | undefined, routes: WriteRoutes<T>): Promise<T> {
  const checked = (entry: Entry): Promise<T> =>
    withUnitOfWork(model.sequelize, entry.options, (unit) => {
      unit.isWrite = true;
      return routes.checked(extended(entry, { unit, options: copyOf(entry.options) }));
    }).catch((error: unknown) => rethrowWithMessage(error, entry.options));
  return enter(model, given, extended(routes, { checked }));
}

type Grouped = Extract<Scope['call'], { type: 'write' | 'association' }>;

/** A call that belongs to a group: a write, or an association method that makes several. */
export abstract class GroupCall {
  abstract readonly type: 'write' | 'association';
  readonly group: WriteGroup;
  /** The call that Sequelize made this one for. The application's hooks run without one, and start groups of their own. */
  readonly outer: Grouped | undefined;
  /** The hook that makes this call, until the call has ended. */
  #madeBy: Scope['hook'];

  constructor(readonly entry: WriteEntry) {
    const { call, hook } = currentScope();
    this.#madeBy = hook;
    const isGrouped = call?.type === 'write' || call?.type === 'association';
    const isInner = isGrouped && !hook && !call.group.ended && isSameSubject(call.entry.subject, entry.subject);
    this.outer = isInner ? call : undefined;
    this.group = this.outer?.group ?? new WriteGroup(deciderFor(entry), entry.unit, entry.isDry === true);
  }

  settle<T>(work: () => T): Promise<T> {
    return this.group.decider.settle(work);
  }

  /** Whether a database error may show its value for this column. */
  knows?(field: string): boolean;

  /** Runs the call, then the hooks that waited, then redacts what comes back. With `atomic`, the unit begins at once. */
  async run<T>(this: Grouped, atomic: boolean, work: (options: Options) => Promise<T>): Promise<T> {
    const { group, entry, outer } = this;
    if (entry.isDry) return this as T;
    const { unit } = group;
    const complete = async (): Promise<T> => {
      if (atomic) entry.options.transaction = await unit.begin();
      const result = await work(entry.options);
      if (outer) return result;
      if (group.hasWaitingWork) await group.runWaitingWork();
      if (group.hookRefusal) throw group.hookRefusal;
      const redacting = redactWritten(group, entry.options, this.#madeBy);
      if (redacting) await redacting;
      return result;
    };
    try {
      return await runAs(entry.actor, this, outer ? complete : () => unit.run(complete));
    } catch (error) {
      // Sequelize reads the values of a unique error in findOrCreate, and an outer call scrubs for this one.
      if (outer) throw error;
      hideAfterFailure(group, error);
      if (unit.hasBegun) for (const undo of group.undo.reverse()) undo();
      // Sequelize wraps the error of a validator in `bulkCreate`.
      if (group.hookRefusal) throw group.hookRefusal;
      throw scrub(
        error,
        (field) => this.knows?.(field) ?? false,
        () => group.input,
      );
    } finally {
      if (!outer) group.ended = true;
      this.#madeBy = undefined;
    }
  }
}
