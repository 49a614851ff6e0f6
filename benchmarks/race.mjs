import { deepStrictEqual } from 'node:assert';
import { fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));

/**
 * Starts a contender in its own process. In a shared one, the guard's AsyncLocalStorage would slow the promises of
 * its rivals too, and each would collect the others' garbage.
 */
async function start(name, module, settings) {
  const child = fork(pathOf('worker.mjs'), [pathOf(`contenders/${module}.mjs`), JSON.stringify(settings)]);
  const reply = () =>
    new Promise((resolve, reject) => {
      const ended = () => reject(new Error(`The contender "${name}" ended early.`));
      child.once('exit', ended).once('message', ({ result }) => (child.off('exit', ended), resolve(result)));
    });
  const ask = (...message) => (child.send(message), reply());
  await reply();
  return { name, ask, stop: () => (child.connected ? ask('close').finally(() => child.kill()) : undefined) };
}

/** Runs `use` with the contenders, which are given as `{ name: [module, settings] }`. */
export async function withContenders(entries, use) {
  const contenders = [];
  try {
    for (const [name, [module, settings]] of Object.entries(entries))
      contenders.push(await start(name, module, settings));
    return await use(contenders);
  } finally {
    for (const contender of contenders) await contender.stop();
  }
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Throws unless the contenders give the same answers. Gives the nanoseconds that each took for them. */
export async function checkAnswers(contenders, work, count) {
  const [first, ...others] = contenders;
  const times = [];
  const answersOf = async (contender) => {
    const start = process.hrtime.bigint();
    const answers = await contender.ask('answers', work, count);
    times.push(Number(process.hrtime.bigint() - start));
    return answers;
  };
  const expected = await answersOf(first);
  if (count > 1 && new Set(expected.map((answer) => JSON.stringify(answer))).size === 1)
    throw new Error(`"${work}" always gives the same answer, so comparing the contenders would show nothing.`);
  for (const other of others)
    deepStrictEqual(await answersOf(other), expected, `"${other.name}" and "${first.name}" differ on "${work}".`);
  return times;
}

/**
 * Gives each contender `warmMs` of the work and at least `warmCalls` calls, since V8 compiles a function by how often it has
 * run. Finds how many calls fill one batch. They take turns here too, since V8 drops the compiled code of a process that
 * waits for long, and the first to warm up would be cold again.
 */
async function warmUp(contenders, work, { warmMs, warmCalls, batchMs }) {
  const entries = contenders.map((contender) => ({ contender, calls: 1, made: 0, times: [] }));
  const end = performance.now() + warmMs * entries.length;
  const isCold = ({ made }) => made < warmCalls;
  while (performance.now() < end || entries.some(isCold)) {
    for (const entry of entries) {
      const { contender, calls } = entry;
      const { time } = await contender.ask('time', work, calls);
      entry.made += calls;
      entry.calls = Math.max(1, Math.min(calls * 4, Math.round((calls * batchMs * 1e6) / time)));
    }
  }
  return entries;
}

/**
 * Checks that the contenders give the same answers, then lets them take turns at short batches, so that whatever else
 * the machine does falls on all alike. Returns each one's median time for a call, in nanoseconds.
 */
export async function race(contenders, work, options = {}) {
  const { answers = 8, rounds = 41, warmMs = 1000, warmCalls = 0, batchMs = 25 } = options;
  await checkAnswers(contenders, work, answers);
  const entries = await warmUp(contenders, work, { warmMs, warmCalls, batchMs });
  for (let round = 0; round < rounds; round++) {
    for (const { contender, calls, times } of round % 2 ? entries.toReversed() : entries)
      times.push((await contender.ask('time', work, calls)).time / calls);
    entries.push(entries.shift());
  }
  return Object.fromEntries(entries.map(({ contender, times }) => [contender.name, median(times)]));
}

/** For a call that takes seconds. The one that gives the answer is the first of each contender's three turns. */
export async function raceSlowly(contenders, work) {
  const times = (await checkAnswers(contenders, work, 1)).map((time) => [time]);
  const turns = [...contenders.keys()];
  for (const index of [...turns.toReversed(), ...turns])
    times[index].push((await contenders[index].ask('time', work, 1)).time);
  return Object.fromEntries(contenders.map(({ name }, index) => [name, median(times[index])]));
}
