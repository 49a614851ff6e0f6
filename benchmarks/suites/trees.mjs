import { randomBytes } from 'node:crypto';
import { defineDrive, fillDrive } from '../drive.mjs';
import { race, withContenders } from '../race.mjs';
import { SERVERS } from './queries.mjs';

const REACH = { few: '100 rows', most: 'nearly all' };

/** A query that unfolds the whole tree takes long, and so gets few turns. */
const SLOW = { answers: 1, rounds: 3, warmMs: 0 };
const FAST = { answers: 1, rounds: 21, warmMs: 50, batchMs: 15 };

/** V8 compiles by the number of calls, so a warm-up by the clock would leave a busy machine cold. */
const WARM_UP = { 'findByPk few': 2000, 'count few': 700, 'list few': 700 };

async function raceTrees(settings) {
  const entries = Object.fromEntries(
    ['guarded', 'where', 'statements'].map((way) => [way, ['trees', { ...settings, way }]]),
  );
  return withContenders(entries, async (contenders) => {
    for (const [work, calls] of Object.entries(WARM_UP))
      await Promise.all(contenders.map((contender) => contender.ask('time', work, calls)));
    const results = [];
    for (const work of ['findByPk', 'list', 'count']) {
      for (const reach of Object.keys(REACH)) {
        const name = `${work} ${reach}`;
        const pace = work === 'findByPk' ? { ...FAST, answers: 8 } : reach === 'few' ? FAST : SLOW;
        const times = await race(contenders, name, pace);
        const statements = (await contenders[0].ask('inspect', name)).length;
        const result = { work: `${work}, ${REACH[reach]}`, ours: times.guarded, target: 1.25, statements };
        results.push(
          { ...result, beside: 'the same call', theirs: times.where },
          { ...result, beside: 'the fastest SQL', theirs: Math.min(times.where, times.statements) },
        );
      }
    }
    return results;
  });
}

export async function* trees({ rows: folders }) {
  for (const [server, url] of SERVERS) {
    const prefix = `bench${randomBytes(3).toString('hex')}_`;
    const drive = defineDrive(url, prefix);
    try {
      await fillDrive(drive, folders);
      for (const result of await raceTrees({ url, prefix, folders })) yield { server, orders: folders, ...result };
    } finally {
      await drive.sequelize.drop();
      await drive.sequelize.close();
    }
  }
}
