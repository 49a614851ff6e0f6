import { randomBytes } from 'node:crypto';
import { defineCompany, fillCompany, ROWS_PER_USER } from '../company.mjs';
import { race, withContenders } from '../race.mjs';

const WORKS = ['owner', 'membership', 'tree'].flatMap((rule) => [rule, `${rule} for an admin`]);

/** The nodes of PostgreSQL's plan that read a table without a key to look up. */
function scansIn(node) {
  const isScan = node['Relation Name'] && !node['Index Cond'] && !node['Recheck Cond'];
  return [...(isScan ? [node['Relation Name']] : []), ...(node.Plans ?? []).flatMap(scansIn)];
}

/** What a statement reads from end to end, in a table or in an index. MariaDB tells aliases, and has its own tables in brackets. */
async function scansOf(sequelize, statement) {
  const select = statement.replace(/^\/\*M!.*?\*\//, '');
  if (sequelize.getDialect() === 'postgres') {
    const [row] = await sequelize.query(`EXPLAIN (FORMAT JSON) ${select}`, { type: 'SELECT' });
    return scansIn(row['QUERY PLAN'][0].Plan);
  }
  const rows = await sequelize.query(`EXPLAIN ${select}`, { type: 'SELECT' });
  return rows
    .filter(({ type, table }) => ['ALL', 'index'].includes(type) && !table.startsWith('<'))
    .map(({ table }) => table);
}

async function racePages({ sequelize }, settings, wants) {
  const ways = ['guarded', 'where', 'statements'];
  const entries = Object.fromEntries(ways.map((way) => [way, ['actors', { ...settings, way }]]));
  return withContenders(entries, async (contenders) => {
    const results = [];
    for (const work of WORKS.filter(wants)) {
      const sent = await Promise.all(contenders.map((contender) => contender.ask('inspect', work)));
      const [ours, ...theirs] = await Promise.all(sent.map(([statement]) => scansOf(sequelize, statement)));
      if (theirs.some((scans) => scans.length < ours.length))
        throw new Error(`For ${work}, whoCan scans ${ours.join(', ')}, which a hand-written query does not.`);
      const times = await race(contenders, work, {
        answers: 30,
        warmMs: 100,
        warmCalls: work === WORKS[0] ? 6000 : 1500,
      });
      const result = { work, ours: times.guarded, target: 1.25, statements: sent[0].length, scans: ours.length };
      results.push(
        { ...result, beside: 'the same call', theirs: times.where },
        { ...result, beside: 'the fastest SQL', theirs: Math.min(times.where, times.statements) },
      );
    }
    return results;
  });
}

export async function* actors({ servers, rows: users, wants }) {
  for (const { server, url } of servers) {
    const prefix = `bench${randomBytes(3).toString('hex')}_`;
    const company = defineCompany(url, prefix);
    try {
      await fillCompany(company, users);
      for (const result of await racePages(company, { url, prefix, users }, wants))
        yield { server, orders: users * ROWS_PER_USER, ...result };
    } finally {
      await company.sequelize.drop();
      await company.sequelize.close();
    }
  }
}
