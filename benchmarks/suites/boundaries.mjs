import { race, withContenders } from '../race.mjs';
import { withShop } from '../shop.mjs';

const BUILDS = {
  buildKnown: 'a boundary of 20 rows, for 100 tenants in turn',
  buildOwn: 'the same, for 10,000 tenants in turn',
  buildNew: 'the same, where no row was seen before',
};

function raceBoundaries(settings) {
  const entries = { bounded: ['boundaries', settings], role: ['boundaries', { ...settings, way: 'role' }] };
  return withContenders(entries, async (contenders) => {
    const options = { warmCalls: 5000 };
    const { bounded, role } = await race(contenders, 'page', options);
    const results = [
      { work: 'page of 50', beside: 'the same rules as a role', ours: bounded, theirs: role, target: 1.15 },
    ];
    const timeOf = async (name) => (await race([contenders[0]], name, options)).bounded;
    const theirs = await timeOf('findByPk');
    for (const [name, work] of Object.entries(BUILDS))
      results.push({ work, beside: 'a guarded `findByPk`', ours: await timeOf(name), theirs, target: 0.2 });
    return results;
  });
}

export async function* boundaries({ servers }) {
  for (const { server, url } of servers) {
    const results = await withShop(url, 20_000, (_, settings) => raceBoundaries(settings));
    for (const result of results) yield { server, ...result };
  }
}
