import { race, withContenders } from '../race.mjs';
import { withShop } from '../shop.mjs';

/** Races each of `works` under each of the guard's `variants`, beside the same work without the guard. */
async function* besideUnguarded({ servers }, works, variants, row) {
  for (const { server, url } of servers) {
    const results = await withShop(url, 20_000, (_, settings) => {
      const guarded = Object.entries(variants).map(([name, options]) => [name, ['adopting', { ...settings, options }]]);
      return withContenders({ plain: ['adopting', settings], ...Object.fromEntries(guarded) }, async (contenders) => {
        const rows = [];
        for (const [name, work] of Object.entries(works)) {
          const times = await race(contenders, name, { rounds: 21, warmMs: 700 });
          for (const variant of Object.keys(variants))
            rows.push({ server, work: work + variant, ours: times[variant], theirs: times.plain, ...row });
        }
        return rows;
      });
    });
    yield* results;
  }
}

export const templates = (run) =>
  besideUnguarded(
    run,
    { totals: 'sums of 200 rows', byKey: 'one row by key', subquery: 'a subquery for each of 10 rows' },
    { '': {} },
    { beside: 'hand-written SQL', target: 1.15 },
  );

export const reporting = (run) =>
  besideUnguarded(
    run,
    { page: 'page of 50', save: 'save' },
    { ', every call looked at': { report: true }, ', one call in ten': { report: true, reportSample: 0.1 } },
    { beside: 'no guard' },
  );
