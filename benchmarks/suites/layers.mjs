/** What stands on top of the guard, beside the same by hand on plain Sequelize. All use the ordinary shop. */
import { race, withContenders } from '../race.mjs';
import { withShop } from '../shop.mjs';

async function* besideHand(contender, allWorks, servers, wants) {
  const works = allWorks.filter(({ work }) => wants(work));
  for (const { server, url } of works.length > 0 ? servers : []) {
    yield* await withShop(url, 20_000, (_, tables) => {
      const entries = { ours: [contender, { ...tables, guarded: true }], theirs: [contender, tables] };
      return withContenders(entries, async (contenders) => {
        const results = [];
        for (const { name, work, target, ...options } of works)
          results.push({ server, work, target, ...(await race(contenders, name, { rounds: 31, ...options })) });
        return results;
      });
    });
  }
}

const TEMPLATES = [
  { name: 'byKey', work: 'one row by key', target: 2, warmCalls: 10_000 },
  { name: 'byKeys', work: '200 rows by a list of keys', target: 1.2, warmMs: 400 },
  { name: 'totals', work: 'sums of 1,000 rows', target: 1.2, warmMs: 600 },
  { name: 'subquery', work: 'a subquery for each of 10 rows', target: 2 },
];

const LARGE = { answers: 2, warmMs: 400, rounds: 21 };

const ROUTES = [
  { name: 'get', work: 'GET one row', warmCalls: 5000 },
  { name: 'list', work: 'GET 50 rows and their count', warmMs: 1500 },
  { name: 'longList', work: 'GET 800 rows and their count', ...LARGE },
  { name: 'update', work: 'PATCH one row', warmCalls: 3000 },
  { name: 'create', work: 'POST one row', warmCalls: 3000 },
];

const HANDLERS = [
  { name: 'get', work: 'one row', warmCalls: 5000 },
  { name: 'list', work: '50 rows' },
  { name: 'longList', work: '800 rows', ...LARGE },
  { name: 'serialized', work: '50 rows through ClassSerializerInterceptor' },
];

export const templates = ({ servers, wants }) => besideHand('templates', TEMPLATES, servers, wants);
export const http = ({ servers, wants }) => besideHand('http', ROUTES, servers.slice(0, 1), wants);
export const nest = ({ servers, wants }) => besideHand('nest', HANDLERS, servers.slice(0, 1), wants);
