import { randomBytes } from 'node:crypto';
import { defineDrive, fillDrive } from '../drive.mjs';
import { race, raceSlowly, withContenders } from '../race.mjs';

const WORKS = {
  'findByPk few': 'findByPk, 100 rows',
  'findByPk most': 'findByPk, nearly all',
  'findByPk new': 'findByPk, a new actor each time',
  'list few': 'list, 100 rows',
  'list most': 'list, nearly all',
  'count few': 'count, 100 rows',
  'count most': 'count, nearly all',
};

/** These unfold the whole tree. */
const SLOW = ['list most', 'count most'];

/** V8 compiles by the number of calls, and takes some thousands to finish. Later works share most of the first one's code. */
const WARM_UP = { 'findByPk few': 12_000, 'findByPk new': 5000, 'list few': 2000, 'count few': 4000 };
const BATCH = 100;
/** In a call that takes longer than this, the time of JavaScript does not show. */
const LONG_CALL = 10e6;

async function warmUp(contenders, work) {
  for (let calls = 0; calls < (WARM_UP[work] ?? 0); calls += BATCH) {
    const times = [];
    for (const contender of contenders) times.push((await contender.ask('time', work, BATCH)).time / BATCH);
    if (Math.min(...times) > LONG_CALL) return;
  }
}

async function timesOf(contenders, work) {
  if (SLOW.includes(work)) return raceSlowly(contenders, work);
  await warmUp(contenders, work);
  return race(contenders, work, { answers: work.startsWith('findByPk') ? 8 : 1, warmMs: 100 });
}

async function raceTrees(settings, wants) {
  const entries = Object.fromEntries(
    ['guarded', 'where', 'statements'].map((way) => [way, ['trees', { ...settings, way }]]),
  );
  return withContenders(entries, async (contenders) => {
    const results = [];
    for (const [name, work] of Object.entries(WORKS).filter(([, label]) => wants(label))) {
      const times = await timesOf(contenders, name);
      // The SQL does not depend on the actor's reach.
      const statements = (await contenders[0].ask('inspect', name.replace('most', 'few'))).length;
      const result = { work, ours: times.guarded, target: 1.25, statements };
      results.push(
        { ...result, beside: 'the same call', theirs: times.where },
        { ...result, beside: 'the fastest SQL', theirs: Math.min(times.where, times.statements) },
      );
    }
    return results;
  });
}

export async function* trees({ servers, rows: folders, wants }) {
  for (const { server, url } of servers) {
    const prefix = `bench${randomBytes(3).toString('hex')}_`;
    const drive = defineDrive(url, prefix);
    try {
      await fillDrive(drive, folders);
      for (const result of await raceTrees({ url, prefix, folders }, wants))
        yield { server, orders: folders, ...result };
    } finally {
      await drive.sequelize.drop();
      await drive.sequelize.close();
    }
  }
}
