import { race, withContenders } from '../race.mjs';
import { withShop } from '../shop.mjs';

const WORKS = { load: 'page of 50 with three abilities', send: 'the same, as JSON text' };

async function raceAbilities(settings) {
  const entries = {
    asking: ['abilities', { ...settings, abilities: ['update', 'delete', 'refund'] }],
    plain: ['abilities', settings],
  };
  return withContenders(entries, async (contenders) => {
    const results = [];
    for (const [name, work] of Object.entries(WORKS)) {
      const { asking, plain } = await race(contenders, name, { warmMs: 1000 });
      results.push({ work, beside: 'the page without them', ours: asking, theirs: plain, target: 1.25 });
    }
    return results;
  });
}

export async function* abilities({ servers }) {
  for (const { server, url } of servers) {
    const results = await withShop(url, 20_000, (_, settings) => raceAbilities(settings));
    for (const result of results) yield { server, ...result };
  }
}
