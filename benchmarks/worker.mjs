import { pathToFileURL } from 'node:url';

// One contender, in a process of its own. Its module's `setUp(settings)` returns the works that it can do.
const [file, settings] = process.argv.slice(2);
const { setUp } = await import(pathToFileURL(file));
const { works, inspect, close } = await setUp(JSON.parse(settings));

/** Counts up across batches, so that no two calls in a row are alike. */
let turn = 0;

function timeSync(work, calls) {
  let answers = 0;
  const first = turn;
  const start = process.hrtime.bigint();
  for (let index = first; index < first + calls; index++) if (work(index)) answers++;
  const time = Number(process.hrtime.bigint() - start);
  turn = (first + calls) % 1e9;
  return { time, answers };
}

async function timeAsync({ before, run, after }, calls) {
  let time = 0;
  for (let call = 0; call < calls; call++) {
    const input = before ? await before(turn++) : turn++;
    const start = process.hrtime.bigint();
    await run(input);
    time += Number(process.hrtime.bigint() - start);
    if (after) await after();
  }
  return { time };
}

async function answer(work, index) {
  if (typeof work === 'function') return work(index);
  const result = await work.run(work.before ? await work.before(index) : index);
  const shown = JSON.parse(JSON.stringify(work.show ? await work.show(result, index) : result));
  await work.after?.();
  return shown;
}

const COMMANDS = {
  time: (name, calls) => (typeof works[name] === 'function' ? timeSync : timeAsync)(works[name], calls),
  async answers(name, count) {
    const answers = [];
    for (let index = 0; index < count; index++) answers.push(await answer(works[name], index));
    return answers;
  },
  inspect: (name) => inspect(works[name]),
  close: async () => void (await close?.()),
};

process.on('message', async ([command, ...args]) => process.send({ result: await COMMANDS[command](...args) }));
process.send({});
