import { race, withContenders } from '../race.mjs';

export async function* json() {
  const variants = {
    'toJSON of 1,000 rows that the actor loaded': ['json', { guarded: true, loader: 'actor' }],
    'The same inside actor.run()': ['json', { guarded: true, loader: 'scope' }],
    'toJSON of 1,000 rows, each tested in memory': ['json', { guarded: true, loader: 'system' }],
  };
  const times = await withContenders({ plain: ['json', {}], ...variants }, (all) =>
    race(all, 'toJSON', { answers: 1 }),
  );
  for (const work of Object.keys(variants))
    yield { work, beside: "Sequelize's toJSON", ours: times[work], theirs: times.plain, target: 0.3 };
}
