import { race, withContenders } from '../race.mjs';

const RIVALS = {
  byHandGuarded: 'the same route by hand, under the guard',
  byHandPlain: 'the same route by hand, on plain Sequelize',
};

export async function* http() {
  const ways = ['generated', ...Object.keys(RIVALS)].map((way) => [way, ['http', { way }]]);
  const times = await withContenders(Object.fromEntries(ways), (all) =>
    race(all, 'list', { warmMs: 8000, batchMs: 60 }),
  );
  const work = 'GET 50 rows and their count, on Express and SQLite';
  for (const [way, beside] of Object.entries(RIVALS))
    yield { work, beside, ours: times.generated, theirs: times[way], target: 1.1 };
}
