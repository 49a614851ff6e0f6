import { race, withContenders } from '../race.mjs';

export async function* http() {
  const contenders = { generated: ['http', { way: 'generated' }], byHand: ['http', { way: 'byHand' }] };
  const times = await withContenders(contenders, (all) => race(all, 'list', { warmMs: 3000, batchMs: 30 }));
  yield {
    work: 'GET a list of 50 rows with its count, on Express and SQLite',
    beside: 'the same route by hand, without a guard',
    ours: times.generated,
    theirs: times.byHand,
    target: 1.1,
  };
}
