import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it, vi } from 'vitest';
import { servers, sqlite, sqliteFile } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { createApplication, describeRows, type Configuration, type Rows } from '../support/scenarios/application.js';
import { KINDS } from '../support/scenarios/calls.js';
import { chainOf, listener, Player, type Outcome, type Work } from '../support/scenarios/player.js';
import { allSteps, randomScenario, type Step } from '../support/scenarios/random-scenario.js';

const CONFIGURATIONS: Configuration[] = [
  {},
  { trustHooks: true, history: true },
  { trustHooks: false },
  { report: true, history: true },
];

/** Whether the application was told that the work, and all that it is a part of, has succeeded. */
const isAcknowledged = (work: Work) => chainOf(work).every(({ succeeded }) => succeeded);

const isDeadlock = (error) => error?.parent?.errno === 1213;

/** The rows that the steps of a scenario expect to find. */
function rowsBefore(scenario: Step): Rows {
  const rows: Rows = {};
  const add = (more: Rows = {}) => {
    for (const [name, list] of Object.entries(more)) rows[name] = [...(rows[name] ?? []), ...list];
  };
  for (const step of allSteps(scenario)) {
    if (step.does === 'call') add(KINDS[step.kind](step).before);
    if (step.does === 'server timeout' || step.does === 'client timeout') add({ Gate: [{ id: step.id }] });
  }
  return rows;
}

/** The rows that the acknowledged calls leave, with one change in the history for each order that they wrote. */
function rowsAfter(scenario: Step, { works }: Outcome, { history }: Configuration): string[] {
  let rows = describeRows(rowsBefore(scenario));
  for (const { step } of works.filter(isAcknowledged)) {
    if (step?.does !== 'call') continue;
    const { before = {}, after = {} } = KINDS[step.kind](step);
    const replaced = describeRows(before);
    rows = [...rows.filter((row) => !replaced.includes(row)), ...describeRows(after)];
    const stateIn = ({ Order = [] }: Rows, id: number) => Order.find((order) => order.id === id)?.state;
    const changed = [step.id, step.id + 1].filter((id) => stateIn(before, id) !== stateIn(after, id));
    if (history) rows.push(...changed.map((id) => `Change ${id}`));
  }
  return rows;
}

/** The items of one list that are left once each item of the other has been taken out once. */
function without(items: string[], others: string[]): string[] {
  const left = [...items];
  for (const other of others) if (left.includes(other)) left.splice(left.indexOf(other), 1);
  return left;
}

const nameOf = ({ step }: Work) => (step?.does === 'call' ? `${step.kind} ${step.id}` : 'transaction');

/** Fails with the story of a scenario that hangs, where the test's own time limit would tell nothing. */
function unlessStuck<T>(played: Promise<T>, story: string): Promise<T> {
  let timer;
  const stuck = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`a call never ends in ${story}`)), 90_000);
  });
  return Promise.race([played, stuck]).finally(() => clearTimeout(timer));
}

// Sequelize warns of each failed commit and rollback, and report mode of each call that it could not look at.
beforeEach(() => {
  vi.spyOn(console, 'warn').mockReturnValue();
  vi.spyOn(process, 'emitWarning').mockReturnValue();
});
afterEach(() => vi.restoreAllMocks());

describe.each([sqlite, sqliteFile, ...servers])('under hooks, concurrent calls and faults on $name', (database) => {
  const applications = CONFIGURATIONS.map((configuration) => createApplication(database, configuration, listener));
  beforeAll(async () => {
    for (const application of applications) await application.create();
  });
  afterAll(async () => {
    for (const application of applications) await application.close();
  });

  // Each of these lets a call fail that the application has not made fail. What it leaves behind is still checked.
  const exempt = exemptions({
    "Sequelize runs the application's callback after a failed COMMIT": 1,
    'a fault has hit its transaction': 25,
    'the database has undone its transaction after a deadlock': 10,
    'its hook runs on after a statement beside it has failed the write': 2,
  });
  const reached = new Set<string>();

  function mayFail(work: Work, { works }: Outcome): boolean {
    const chain = chainOf(work);
    const outermost = chain.at(-1)!;
    const isHit = chain.some((one) => one.isHit);
    const hasDeadlock = works.some((other) => isDeadlock(other.error) && chainOf(other).includes(outermost));
    const isTooLate =
      /has failed, and was undone/.test(work.error!.message) && chain.slice(1).some(({ error }) => error);
    return (
      exempt.applies('a fault has hit its transaction', isHit) ||
      exempt.applies('the database has undone its transaction after a deadlock', hasDeadlock) ||
      exempt.applies('its hook runs on after a statement beside it has failed the write', isTooLate)
    );
  }

  /** A call fails if the application or the policy makes it fail, and otherwise only for a fault of its own. */
  function expectRightAnswer(work: Work, outcome: Outcome, { report }: Configuration, story: string) {
    const { step, error, mustFail } = work;
    const isRefused = step?.does === 'call' && step.isForbidden && !report;
    const isInvalid = step?.does === 'call' && step.kind === 'overwriteSerial';
    exempt.countCase();
    if (!error) return expect(mustFail || isRefused || isInvalid, `${nameOf(work)} has passed in ${story}`).toBeFalsy();
    const isExpected =
      mustFail ||
      (isRefused && error.name === 'ForbiddenError') ||
      (isInvalid && error.name === 'SequelizeValidationError');
    expect(isExpected || mayFail(work, outcome), `${nameOf(work)} has failed for no reason in ${story}`).toBe(true);
  }

  /** A callback of `afterCommit` runs once, and sees its row, just if that row is stored. */
  function expectRightSightings({ label, work, sightings }: Outcome['announcements'][number], story: string) {
    const around = chainOf(work).slice(1);
    const isApplications = around.every(({ step }) => step?.does === 'transaction');
    const hasFailedCommit = around.some(({ step, error }) => error && step?.ends === 'commit');
    const hasRunInVain = isApplications && hasFailedCommit && sightings.length > 0;
    const isExempt = exempt.applies("Sequelize runs the application's callback after a failed COMMIT", hasRunInVain);
    const expected = isAcknowledged(work) ? [true] : [];
    expect(sightings, `afterCommit is wrong for ${label} in ${story}`).toEqual(isExempt ? [false] : expected);
  }

  async function holds(dice: Dice) {
    const application = dice.pick(applications);
    const { configuration } = application;
    const scenario = randomScenario(dice, database, configuration);
    await application.fill(rowsBefore(scenario));
    const plan = JSON.stringify({ configuration, scenario });
    const outcome = await unlessStuck(new Player(application).play(scenario), plan);
    const errors = outcome.works.filter(({ error }) => error).map((work) => `${nameOf(work)}: ${work.error}`);
    const story = [plan, ...errors].join('\n');

    const leftOver = await application.connections.leftOver();
    expect(leftOver, `a connection is left over after ${story}`).toEqual({ taken: 0, inTransaction: 0 });

    const stored = describeRows(await application.committedRows());
    const expected = rowsAfter(scenario, outcome, configuration);
    const differences = { missing: without(expected, stored), extra: without(stored, expected) };
    expect(differences, `other rows are stored than were acknowledged in ${story}`).toEqual({ missing: [], extra: [] });

    for (const announcement of outcome.announcements) expectRightSightings(announcement, story);

    for (const work of outcome.works) expectRightAnswer(work, outcome, configuration, story);
    for (const kind of outcome.reached) reached.add(kind);
  }

  it('just what was acknowledged is stored, and no connection is left over', { timeout: PROOF_TIMEOUT }, async () => {
    // PostgreSQL has the most kinds of fault.
    await forAll(database.dialect === 'postgres' ? 90 : 40, holds);
    exempt.expectWithinLimits();
    expect([...reached]).toEqual(
      expect.arrayContaining([
        ...['transaction', 'throw', 'announce', 'leave timer', 'failing statement'],
        ...(database.dialect === 'sqlite' ? [] : ['lost connection', 'server timeout']),
        ...(database.dialect === 'postgres' ? ['client timeout', 'failed commit', 'retry'] : []),
      ]),
    );
  });

  /** Changes the statements on their way to the driver. */
  function rewriteStatements(pattern: RegExp, replacement: string) {
    const { prototype } = applications[0].sequelize.dialect.Query;
    const { run } = prototype;
    vi.spyOn(prototype, 'run').mockImplementation(function (sql, parameters) {
      const isWitness = applications.every(({ sequelize }) => sequelize !== this.sequelize);
      return run.call(this, isWitness ? sql : sql.replace(pattern, replacement), parameters);
    });
  }

  it('a failed write is seen to stay once savepoints undo nothing', { timeout: PROOF_TIMEOUT }, async () => {
    rewriteStatements(/^ROLLBACK TO SAVEPOINT.*/, 'SELECT 1');
    expect(await counterexample(40, holds)).toContain('other rows are stored');
  });

  it.runIf(database.url)('a connection is seen to be left over once nothing commits', async () => {
    rewriteStatements(/^COMMIT.*/, 'SELECT 1');
    expect(await counterexample(40, holds)).toContain('a connection is left over');
  });
});
