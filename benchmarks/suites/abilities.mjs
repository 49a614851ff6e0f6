import { race, withContenders } from '../race.mjs';
import { withShop } from '../shop.mjs';

const change = (name, changes) => ({ name, action: 'update', changes });
const CHANGES = [
  change('ship', { status: 'shipped' }),
  change('rename', { title: 'Desk' }),
  change('pay', { paid: true }),
];

const ASKED = [
  {
    abilities: ['update', 'delete', 'refund'],
    works: { load: 'page of 50 with three abilities', send: 'the same, as JSON text' },
  },
  { abilities: CHANGES, works: { load: 'page of 50 with three changes' } },
];

async function raceAbilities(settings, { abilities, works }) {
  const entries = {
    asking: ['abilities', { ...settings, abilities }],
    plain: ['abilities', settings],
  };
  return withContenders(entries, async (contenders) => {
    const results = [];
    for (const [name, work] of Object.entries(works)) {
      const { asking, plain } = await race(contenders, name, { warmCalls: 5000 });
      results.push({ work, beside: 'the page without them', ours: asking, theirs: plain, target: 1.25 });
    }
    return results;
  });
}

export async function* abilities({ servers }) {
  for (const { server, url } of servers) {
    const results = await withShop(url, 20_000, async (_, settings) => {
      const found = [];
      for (const asked of ASKED) found.push(...(await raceAbilities(settings, asked)));
      return found;
    });
    for (const result of results) yield { server, ...result };
  }
}
