/** Each thing that may grow, at its usual size and at ten times that, beside plain Sequelize. */
import { randomBytes } from 'node:crypto';
import { DIMENSIONS } from '../growth/dimensions.mjs';
import { defineOffice, fillOffice } from '../growth/office.mjs';
import { checkAnswers, race, withContenders } from '../race.mjs';

const USUAL_SIZES = {
  ...Object.fromEntries(Object.entries(DIMENSIONS).map(([work, { usual }]) => [work, usual])),
  'rules, changed before a query': 500,
};

/** All four contenders take turns, so that the two sizes compare as well as the two ways. */
function measure(tables, work, usual) {
  const sizes = [usual, usual * 10];
  const entries = sizes.flatMap((size) => [
    [`ours ${size}`, ['growth', { ...tables, work, size, guarded: true }]],
    [`theirs ${size}`, ['growth', { ...tables, work, size }]],
  ]);
  return withContenders(Object.fromEntries(entries), async (contenders) => {
    await checkAnswers(contenders.slice(0, 2), 'call', 1);
    await checkAnswers(contenders.slice(2), 'call', 1);
    const costs = {};
    for (const { name, ask } of contenders) costs[name] = await ask('inspect', 'call');
    const times = await race(contenders, 'call', { answers: 0, rounds: 7, warmMs: 300, warmCalls: 2 });
    const [small, large] = sizes.map((size) => {
      const [ours, theirs] = [`ours ${size}`, `theirs ${size}`];
      const pairOf = (cost) => ({ ours: costs[ours][cost], theirs: costs[theirs][cost] });
      return { work, size, ours: times[ours], theirs: times[theirs], peak: pairOf('peak'), sql: pairOf('sql') };
    });
    const growth = {
      time: large.ours / small.ours,
      peak: large.peak.ours / small.peak.ours,
      sql: large.sql.ours / small.sql.ours,
    };
    return [small, { ...large, growth }];
  });
}

export async function* growth({ servers, wants }) {
  const works = Object.entries(USUAL_SIZES).filter(([work]) => wants(work));
  for (const { server, url } of works.length > 0 ? servers : []) {
    const tables = { url, prefix: `bench${randomBytes(3).toString('hex')}_` };
    const office = defineOffice(tables);
    try {
      await fillOffice(office);
      for (const [work, usual] of works)
        for (const result of await measure(tables, work, usual)) yield { server, ...result };
    } finally {
      await office.sequelize.drop();
      await office.sequelize.close();
    }
  }
}
