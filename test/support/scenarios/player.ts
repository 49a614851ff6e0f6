import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { root } from '../models.js';
import { SPOILER, type Application, type Listener, type Moment } from './application.js';
import { KINDS } from './calls.js';
import type { Call, Passing, Step, Transaction } from './random-scenario.js';

/** A call or a transaction, as the application saw it end. */
export interface Work {
  step?: Call | Transaction;
  /** The work that this is a part of, and is undone with. */
  outer?: Work;
  succeeded?: boolean;
  error?: Error;
  /** The application itself has made it fail, as by throwing from a hook. */
  mustFail?: boolean;
  /** A fault has hit it, so it and its parts may fail. */
  isHit?: boolean;
}

/** A callback that was left to `afterCommit`. Each time that it runs, it notes whether its row is committed. */
export interface Announcement {
  label: string;
  work: Work;
  sightings: boolean[];
}

/** What happened in a scenario. */
export interface Outcome {
  works: Work[];
  announcements: Announcement[];
  /** The kinds of the steps and faults that were reached. */
  reached: Set<string>;
}

/** What the code of a step has at hand. */
interface Context {
  work?: Work;
  transaction?;
  /** The call whose hook this is. */
  running?: RunningCall;
  /** Resolves once the hook has ended. */
  hookEnded?: Promise<unknown>;
}

interface RunningCall {
  call: Call;
  work: Work;
  player: Player;
  statements: number;
  played: Set<Moment>;
  /** The part of the call that a retry would repeat. */
  attempt?: Work;
  awaitedTimers: Promise<unknown>[];
  /** What to do once the call has ended. */
  cleanUps: (() => unknown)[];
}

const currentCall = new AsyncLocalStorage<RunningCall | undefined>();

/** Hands each hook and each statement to the player of the call that it belongs to. */
export const listener: Listener = {
  async at(moment, transaction) {
    const running = currentCall.getStore();
    await running?.player.reach(running, moment, transaction);
  },
  async beforeStatement(connection) {
    const running = currentCall.getStore();
    await running?.player.beforeStatement(running, connection);
  },
};

/** The work and all that it is a part of, from the inside out. */
export const chainOf = (work?: Work): Work[] => (work ? [work, ...chainOf(work.outer)] : []);

const optionsFor = (passing: Passing, { transaction }: Context) =>
  ({ given: { transaction }, omitted: {}, null: { transaction: null } })[passing];

/** Does what a scenario says, as an application that catches the error of each call, and notes what it is told. */
export class Player {
  readonly #outcome: Outcome = { works: [], announcements: [], reached: new Set() };
  /** Timers and hooks, which may outlive their call. */
  readonly #background: Promise<unknown>[] = [];

  constructor(readonly application: Application) {}

  async play(scenario: Step): Promise<Outcome> {
    await this.application.actorOf('clerk').run(() => this.#step(scenario, {}));
    while (this.#background.length > 0) await Promise.allSettled(this.#background.splice(0));
    return this.#outcome;
  }

  async reach(running: RunningCall, moment: Moment, transaction) {
    const { call, played, awaitedTimers } = running;
    if (call.firstCommitFails && moment === 'after') return this.#attempt(running, transaction);
    if (played.has(moment)) return;
    played.add(moment);
    const earlierTimers = awaitedTimers.splice(0);
    let end;
    const hookEnded = new Promise((resolve) => (end = resolve));
    this.#background.push(hookEnded);
    try {
      await Promise.all(earlierTimers);
      await this.#steps(call.scripts?.[moment] ?? [], { work: running.work, transaction, running, hookEnded });
    } catch (error) {
      const isOnlyReported = moment === 'item' && this.application.configuration.report;
      if (!isOnlyReported) running.work.mustFail = true;
      throw error;
    } finally {
      end();
    }
  }

  async beforeStatement(running: RunningCall, connection) {
    if (running.statements++ !== running.call.losesConnectionAt) return;
    this.#outcome.reached.add('lost connection');
    chainOf(running.work).at(-1)!.isHit = true;
    await this.application.connections.lose(connection);
  }

  /** The after-hook of a call whose first commit fails. */
  async #attempt(running: RunningCall, transaction) {
    const { call, work } = running;
    const isFirst = !running.attempt;
    running.attempt = { outer: work, succeeded: !isFirst };
    work.mustFail = call.firstCommitFails === 'without retry';
    this.#outcome.reached.add(isFirst ? 'failed commit' : 'retry');
    await this.#steps(call.scripts!.after!, { work: running.attempt, transaction, running });
    if (isFirst) await this.application.Entry.create({ label: SPOILER }, { transaction });
  }

  async #steps(steps: Step[], context: Context) {
    for (const step of steps) await this.#step(step, context);
  }

  async #step(step: Step, context: Context): Promise<unknown> {
    this.#outcome.reached.add(step.does);
    switch (step.does) {
      case 'call':
        return this.#call(step, context);
      case 'transaction':
        return this.#transaction(step, context);
      case 'in turn':
        return this.#steps(step.steps, context);
      case 'together':
        return this.#together(step.steps, context);
      case 'throw':
        throw new Error('The hook has failed on purpose.');
      case 'announce':
        return this.#announce(step.id, context);
      case 'leave timer':
        return this.#leaveTimer(step.call, step.isAwaitedLater, context);
      case 'narrowed read':
        return this.#narrowedRead(context);
      case 'failing statement':
        return this.#sendFailing('SELECT no_such_column', step.passing, context);
      case 'server timeout':
        return this.#serverTimeout(step.id, step.passing, context);
      case 'client timeout':
        return this.#clientTimeout(step.id, step.passing, context);
    }
  }

  async #together(steps: Step[], context: Context) {
    const results = await Promise.allSettled(steps.map((step) => this.#step(step, context)));
    const failure = results.find((result) => result.status === 'rejected');
    if (failure) throw failure.reason;
  }

  #begin(step: Call | Transaction, context: Context): Work {
    const work = { step, outer: step.passing === 'null' ? undefined : context.work };
    this.#outcome.works.push(work);
    return work;
  }

  async #settle(work: Work, run: () => Promise<unknown>) {
    try {
      await run();
      work.succeeded = true;
    } catch (error) {
      work.error = error;
    }
  }

  async #call(call: Call, context: Context): Promise<Work> {
    const { application } = this;
    const work = this.#begin(call, context);
    const running = { call, work, player: this, statements: 0, played: new Set(), awaitedTimers: [], cleanUps: [] };
    const options = {
      actor: application.actorOf(call.role),
      ...optionsFor(call.passing, context),
      ...(call.firstCommitFails === 'with retry' && {
        retry: { max: 2, match: [/serializ|40001/], backoffBase: 1 },
      }),
    };
    await this.#settle(work, () => currentCall.run(running, () => KINDS[call.kind](call).send(application, options)));
    for (const cleanUp of running.cleanUps) await cleanUp();
    return work;
  }

  async #transaction(step: Transaction, context: Context) {
    const { sequelize } = this.application;
    const work = this.#begin(step, context);
    const options = optionsFor(step.passing, context);
    const body = async (transaction) => {
      await this.#steps(step.steps, { ...context, work, transaction });
      work.mustFail = step.ends === 'rollback';
      if (work.mustFail) throw new Error('The transaction is rolled back on purpose.');
    };
    const unmanaged = async () => {
      const transaction = await sequelize.transaction(options);
      await body(transaction).catch(async (error) => {
        await transaction.rollback();
        throw error;
      });
      await transaction.commit();
    };
    const managed = () => sequelize.transaction(options, body);
    // The statements of this transaction are not those of the call whose hook has begun it.
    await this.#settle(work, () => currentCall.run(undefined, step.isManaged ? managed : unmanaged));
  }

  async #announce(id: number, context: Context) {
    const work = await this.#call({ does: 'call', kind: 'createEntry', id, role: 'clerk', passing: 'given' }, context);
    if (!work.succeeded) return;
    const announcement: Announcement = { label: `e${id}`, work, sightings: [] };
    this.#outcome.announcements.push(announcement);
    const look = async () => {
      const { Entry } = await this.application.committedRows(['Entry']);
      announcement.sightings.push(Entry.some(({ label }) => label === announcement.label));
    };
    context.transaction.afterCommit(() => currentCall.run(undefined, look));
  }

  #leaveTimer(call: Call, isAwaitedLater: boolean, { hookEnded, running }: Context) {
    const timer = hookEnded!.then(() => nextTurn()).then(() => this.#call(call, {}));
    this.#background.push(timer);
    if (isAwaitedLater) running!.awaitedTimers.push(timer);
  }

  async #narrowedRead({ running }: Context) {
    const { Note, configuration } = this.application;
    if (configuration.trustHooks === undefined) running!.work.mustFail = true;
    await Note.count().catch(() => undefined);
  }

  /** Sends a statement that fails, and catches its error. */
  async #sendFailing(sql: string, passing: Passing, context: Context) {
    const { sequelize, database, configuration } = this.application;
    const fromOutside = chainOf(context.work).reverse();
    const owner = fromOutside.findIndex(({ step }) => step?.does === 'transaction' || step?.kind === 'findOrCreate');
    // In a transaction that is not the guard's own, PostgreSQL refuses all further statements until the write is undone.
    if (database.dialect === 'postgres' && !configuration.report && owner >= 0) {
      fromOutside.slice(owner).find(({ step }) => step?.does === 'call')!.isHit = true;
    }
    await sequelize.query(sql, { ...optionsFor(passing, context), ...root }).catch(() => undefined);
  }

  /** Has another connection lock a row, and gives the function that releases it. */
  async #lockGate(id: number) {
    const { witness, Gate } = this.application;
    const transaction = await witness.transaction();
    await witness.query(`SELECT id FROM ${Gate.tableName} WHERE id = ${id} FOR UPDATE`, { transaction });
    return () => transaction.rollback();
  }

  async #serverTimeout(id: number, passing: Passing, context: Context) {
    const { database, Gate } = this.application;
    const locked = `id FROM ${Gate.tableName} WHERE id = ${id} FOR UPDATE`;
    const statements = {
      PostgreSQL: `SET LOCAL statement_timeout = 10; SELECT ${locked}`,
      MariaDB: `SET STATEMENT max_statement_time = 0.01 FOR SELECT ${locked}`,
      'MariaDB through mysql2': `SELECT ${locked} WAIT 0`,
      MySQL: `SELECT /*+ MAX_EXECUTION_TIME(10) */ ${locked}`,
    };
    const release = await this.#lockGate(id);
    await this.#sendFailing(statements[database.name], passing, context);
    await release();
  }

  /** The driver gives up on a statement that goes on waiting in the server, and so on each one after it. */
  async #clientTimeout(id: number, passing: Passing, context: Context) {
    const { work, transaction, running } = context;
    const release = await this.#lockGate(id);
    // A hook may outlive its failed call, whose clean-ups have then already run.
    if (running!.work.error) return release();
    const { connectionParameters } = transaction.connection;
    running!.cleanUps.push(() => delete connectionParameters.query_timeout, release);
    chainOf(work).at(-1)!.isHit = true;
    connectionParameters.query_timeout = 30;
    await this.application.Gate.update({ label: 'late' }, { where: { id }, ...optionsFor(passing, context) });
    throw new Error('The statement has not waited for the lock.');
  }
}
