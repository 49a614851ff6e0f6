import { race, withContenders } from '../race.mjs';
import { withShop } from '../shop.mjs';

const WORKS = { page: 'page of 50', save: 'save' };
const VARIANTS = { 'every call looked at': { report: true }, 'one call in ten': { report: true, reportSample: 0.1 } };

function raceReporting(tables) {
  const reported = Object.entries(VARIANTS).map(([name, options]) => [name, ['reporting', { ...tables, options }]]);
  return withContenders({ theirs: ['reporting', tables], ...Object.fromEntries(reported) }, async (contenders) => {
    const results = [];
    for (const [name, work] of Object.entries(WORKS)) {
      const times = await race(contenders, name, { rounds: 21, warmMs: 700 });
      for (const variant of Object.keys(VARIANTS))
        results.push({ work: `${work}, ${variant}`, beside: 'no guard', ours: times[variant], theirs: times.theirs });
    }
    return results;
  });
}

export async function* reporting({ servers }) {
  for (const { server, url } of servers) {
    const results = await withShop(url, 20_000, (_, tables) => raceReporting(tables));
    yield* results.map((result) => ({ server, ...result }));
  }
}
