import type { Database } from '../databases.js';
import type { Dice } from '../random.js';
import type { Configuration, Moment } from './application.js';
import { HOOKED_WRITES, READS, SIMPLE_WRITES, UNCHECKABLE, UNHOOKED_WRITES, type Details } from './calls.js';

/** What a call gives as its `transaction`: the one that its caller has at hand, nothing, or null. */
export type Passing = 'given' | 'omitted' | 'null';

export interface Call extends Details {
  does: 'call';
  kind: string;
  role: 'clerk' | 'inspector';
  passing: Passing;
  /** What the application does the first time that the call reaches each moment. */
  scripts?: Partial<Record<Moment, Step[]>>;
  /** The connection is lost just before the call's statement with this index. */
  losesConnectionAt?: number;
  /** The database refuses the first commit. */
  firstCommitFails?: 'with retry' | 'without retry';
}

export interface Transaction {
  does: 'transaction';
  passing: Passing;
  isManaged: boolean;
  ends: 'commit' | 'rollback';
  steps: Step[];
}

export type Step =
  | Call
  | Transaction
  | { does: 'together' | 'in turn'; steps: Step[] }
  | { does: 'throw' }
  // Writes a row, and leaves a callback to `afterCommit` that looks for it.
  | { does: 'announce'; id: number }
  // Leaves a timer, which makes the call once the hook has ended. A later hook of the same write may wait for it.
  | { does: 'leave timer'; call: Call; isAwaitedLater: boolean }
  // Reads a model whose rows the policy narrows, without naming an actor, and catches any error.
  | { does: 'narrowed read' }
  | { does: 'failing statement'; passing: Passing }
  | { does: 'server timeout' | 'client timeout'; id: number; passing: Passing };

/** Where in a scenario a step stands. */
interface Position {
  /** The number of writes that it is part of. */
  depth: number;
  moment?: Moment;
  passings: Passing[];
  inCallersTransaction: boolean;
}

/** What the callers of an application do at one time, down to each step of each hook. */
export function randomScenario(dice: Dice, database: Database, { report, history }: Configuration): Step {
  const isServer = database.dialect !== 'sqlite';
  const isPostgres = database.dialect === 'postgres';
  const hasFaults = isServer && !report && dice.chance(50);
  let lastId = 0;
  const newId = () => (lastId += 2);

  /** Picks a maker by its weight. A weight of false leaves the maker out. */
  const oneOf = <T>(...choices: [number | false | undefined, () => T][]): T =>
    dice.pick(choices.flatMap(([weight, make]) => Array(weight || 0).fill(make)))();

  function plainCall(kinds: string[], passings: Passing[]): Call {
    return { does: 'call', kind: dice.pick(kinds), id: newId(), role: 'clerk', passing: dice.pick(passings) };
  }

  // MySQL has no RETURNING, and on SQLite Sequelize cannot read the rows of an INSERT.
  const canReturn = isServer && database.name !== 'MySQL';
  const simpleWrites = Object.keys(SIMPLE_WRITES).filter((kind) => canReturn || kind !== 'insertTypedSelect');

  function scriptedWrite(position: Position): Call {
    const isHooked = dice.chance(80);
    // On SQLite, the transaction that Sequelize begins for `findOrCreate` does not wait for other writers.
    const mayBegin = isServer || position.inCallersTransaction || position.depth > 0;
    const hookedWrites = Object.keys(HOOKED_WRITES).filter((kind) => mayBegin || kind !== 'findOrCreate');
    const call = plainCall(isHooked ? hookedWrites : Object.keys(UNHOOKED_WRITES), position.passings);
    const moments: Moment[] = isHooked ? ['item', 'validator', 'before', 'after', 'after'] : ['item'];
    if (isHooked && history) moments.push('history');
    const scripted = dice.times(0, position.depth === 0 ? 3 : 1, () => dice.pick(moments));
    return {
      ...call,
      role: scripted.includes('item') ? 'inspector' : 'clerk',
      isForbidden: dice.chance(20),
      individualHooks: dice.chance(40),
      scripts: Object.fromEntries([...new Set(scripted)].map((moment) => [moment, script(position, moment)])),
      ...(hasFaults && dice.chance(25) && { losesConnectionAt: dice.pick([0, 1, 1, 2, 2, 3, 3, 4, 5, 6, 7]) }),
    };
  }

  function script(outer: Position, moment: Moment): Step[] {
    const isGivenTransaction = moment !== 'item' && moment !== 'validator';
    const passings: Passing[] = isGivenTransaction ? ['given', 'omitted'] : ['omitted'];
    const position = { ...outer, depth: outer.depth + 1, moment, passings };
    if (report) return reportedScript(position);
    const steps = dice.times(0, 2, () => (moment === 'history' ? announce() : hookStep(position)));
    return dice.chance(15) ? [...steps, { does: 'throw' }] : steps;
  }

  /**
   * A reported call runs as it would without the guard, so nothing undoes it if a hook fails. Its item function is
   * run by the guard alone, and may fail in any way without harm.
   */
  function reportedScript({ moment }: Position): Step[] {
    if (moment === 'validator') return [];
    if (moment !== 'item') return dice.times(1, 2, () => plainCall([...simpleWrites, 'count'], ['given']));
    return [dice.pick<Step>([{ does: 'throw' }, { does: 'failing statement', passing: 'omitted' }])];
  }

  const announce = (): Step => ({ does: 'announce', id: newId() });

  function hookStep(position: Position): Step {
    const { depth, moment, passings, inCallersTransaction } = position;
    const passing = dice.pick(passings);
    const hasTransaction = passings.includes('given');
    // SQLite has one writer, so a write outside an open transaction can only wait for its end.
    const mayLeaveTimer = isServer || !inCallersTransaction;
    return oneOf<Step>(
      [4, () => plainCall(simpleWrites, passings)],
      [2, () => plainCall(Object.keys(READS), passings)],
      [depth < 2 && 3, () => scriptedWrite(position)],
      [depth < 3 && 3, () => hooksTransaction(position)],
      [depth < 2 && 2, () => together(() => hookStep({ ...position, depth: depth + 1 }))],
      [hasTransaction && 3, announce],
      [mayLeaveTimer && 2, leaveTimer],
      [isServer && 2, () => plainCall(['createAudit'], ['null'])],
      [isServer && 1, () => transaction('null', [plainCall(['createAudit'], ['given'])])],
      [depth === 1 && moment !== 'item' && 1, () => ({ does: 'narrowed read' })],
      [1, () => ({ does: 'failing statement', passing })],
      [hasFaults && 3, () => timeout(passings)],
    );
  }

  function timeout(passings: Passing[]): Step {
    // Only the driver of PostgreSQL goes on using a connection after it has given up on a statement.
    const isByClient = isPostgres && passings.includes('given') && dice.chance(60);
    return { does: isByClient ? 'client timeout' : 'server timeout', id: newId(), passing: dice.pick(passings) };
  }

  function writeThatTimesOut(position: Position): Call {
    const write = plainCall(Object.keys(HOOKED_WRITES), position.passings);
    const scripts = { before: [announce()], after: [timeout(['given', 'omitted'])] };
    return { ...write, scripts };
  }

  function leaveTimer(): Step {
    const call = plainCall(['createAudit'], ['omitted', 'null']);
    return { does: 'leave timer', call, isAwaitedLater: isServer && dice.chance(60) };
  }

  const together = (make: () => Step): Step => ({ does: 'together', steps: dice.times(2, 3, make) });

  function transaction(passing: Passing, steps: Step[]): Transaction {
    const ends = dice.chance(25) ? 'rollback' : 'commit';
    return { does: 'transaction', passing, isManaged: dice.chance(50), ends, steps };
  }

  function hooksTransaction(outer: Position): Step {
    const position: Position = { ...outer, depth: outer.depth + 1, passings: ['given'] };
    const step = () =>
      oneOf<Step>(
        [2, () => plainCall(simpleWrites, ['given'])],
        [2, announce],
        [outer.depth < 2 && 1, () => scriptedWrite(position)],
      );
    return transaction(dice.pick(outer.passings), dice.times(1, 2, step));
  }

  function callersCall(position: Position): Step {
    const { passings, inCallersTransaction } = position;
    const several = () => dice.times(2, 4, () => plainCall(simpleWrites, passings));
    return oneOf<Step>(
      [10, () => scriptedWrite(position)],
      [hasFaults && 5, () => writeThatTimesOut(position)],
      [3, () => ({ does: 'in turn', steps: several() })],
      [2, () => ({ does: 'in turn', steps: dice.times(1, 3, () => plainCall(Object.keys(READS), passings)) })],
      [1, () => plainCall(['overwriteSerial'], passings)],
      [inCallersTransaction && 1, announce],
      [report && 4, () => plainCall(Object.keys(UNCHECKABLE), passings)],
      [isPostgres && !report && !inCallersTransaction && 4, () => failedCommit(position)],
    );
  }

  function failedCommit(position: Position): Call {
    const after = dice.times(1, 2, () => dice.pick([announce, () => plainCall(simpleWrites, ['given'])])());
    const firstCommitFails = dice.pick(['with retry', 'without retry'] as const);
    return { ...plainCall(['create', 'save'], position.passings), scripts: { after }, firstCommitFails };
  }

  function inTransaction(): Step {
    const position: Position = { depth: 0, passings: ['given'], inCallersTransaction: true };
    const round = () => together(() => callersCall(position));
    return transaction('omitted', dice.times(1, 2, round));
  }

  function withoutTransaction(): Step {
    const call = () => callersCall({ depth: 0, passings: ['omitted'], inCallersTransaction: false });
    // A deadlock would leave a reported call half done, as it would without the guard.
    return report ? call() : together(call);
  }

  const caller = () => (dice.chance(report ? 85 : 55) ? inTransaction() : withoutTransaction());
  return isServer && !report && dice.chance(20) ? { does: 'together', steps: [caller(), caller()] } : caller();
}

/** The step and all steps inside it. */
export function allSteps(step: Step): Step[] {
  if (step.does === 'leave timer') return [step, step.call];
  if (step.does === 'call')
    return [step, ...Object.values(step.scripts ?? {}).flatMap((list) => list.flatMap(allSteps))];
  return [step, ...('steps' in step ? step.steps.flatMap(allSteps) : [])];
}
