import { randomBytes } from 'node:crypto';
import { race, withContenders } from '../race.mjs';
import { defineShop, fillShop, ORDERS_PER_USER, USERS_PER_TEAM } from '../shop.mjs';

const { POSTGRES_URL, MARIADB_URL } = process.env;
export const SERVERS = Object.entries({
  PostgreSQL: POSTGRES_URL,
  MariaDB: MARIADB_URL?.replace(/^\w+:/, 'mariadb:'),
}).filter(([, url]) => url);

const READS = { findByPk: 'findByPk', page: 'page of 50', includes: 'page with two includes', count: 'count' };
const WRITES = { create: 'create', save: 'save', update: 'bulk update of 50', bulkCreate: 'bulkCreate of 10,000' };

/** Makes the tables for `use`, and drops them afterwards. */
export async function withShop(url, orders, use) {
  const prefix = `bench${randomBytes(3).toString('hex')}_`;
  const shop = defineShop(url, prefix);
  const users = orders / ORDERS_PER_USER;
  try {
    await fillShop(shop, orders);
    return await use(shop, { url, prefix, orders, users, teams: users / USERS_PER_TEAM });
  } finally {
    await shop.sequelize.drop({ cascade: shop.sequelize.getDialect() === 'postgres' });
    await shop.sequelize.close();
  }
}

/** Writes the rule as a PostgreSQL policy, for a role that lasts as long as `use`. */
async function withRowSecurity({ sequelize, Order, Member }, { prefix, rule }, use) {
  if (sequelize.getDialect() !== 'postgres') return use(undefined);
  const role = `${prefix}${rule}`;
  const user = "(SELECT current_setting('app.user_id')::int)";
  const test =
    rule === 'owner'
      ? `"ownerId" = ${user}`
      : `"teamId" = ANY (ARRAY(SELECT "teamId" FROM ${Member.tableName} WHERE "userId" = ${user}))`;
  await sequelize.query(`
    CREATE ROLE ${role};
    GRANT SELECT ON ${Object.values(sequelize.models).map(({ tableName }) => tableName)} TO ${role};
    ALTER TABLE ${Order.tableName} ENABLE ROW LEVEL SECURITY;
    CREATE POLICY ${role} ON ${Order.tableName} TO ${role} USING (${test})`);
  try {
    return await use(role);
  } finally {
    await sequelize.query(`DROP OWNED BY ${role}; DROP ROLE ${role}`);
  }
}

/** Throws unless the guard sent as many statements as were written by hand, and each finds its orders by an index. */
async function checkStatements({ sequelize, Order }, ours, theirs) {
  if (ours.length !== theirs.length)
    throw new Error(`The guard sent other statements than expected:\n${ours.join('\n')}`);
  for (const sql of ours) {
    const plan = await sequelize.query(`EXPLAIN ${sql}`, { type: 'SELECT', raw: true });
    const scans = (step) =>
      step['QUERY PLAN']?.includes(`Seq Scan on ${Order.tableName}`) ??
      (step.table === 'Order' && /^(ALL|index)$/.test(step.type));
    if (plan.length === 0 || plan.some(scans))
      throw new Error(`No index serves ${sql}\n${JSON.stringify(plan, null, 1)}`);
  }
}

async function raceReads(shop, settings, role) {
  const { rule } = settings;
  const entry = (way, more) => ['queries', { ...settings, way, ...more }];
  const entries = {
    hand: entry('where'),
    [rule]: entry('guarded'),
    ...(rule === 'member' && { viaTeam: entry('guarded', { rule: 'viaTeam' }) }),
    ...(role && { rowSecurity: entry('rowSecurity', { role }) }),
  };
  return withContenders(entries, async (contenders) => {
    const [hand] = contenders;
    const guarded = contenders.filter(({ name }) => name !== 'hand' && name !== 'rowSecurity');
    const results = [];
    for (const [work, label] of Object.entries(READS)) {
      for (const { ask } of guarded)
        await checkStatements(shop, await ask('inspect', work), await hand.ask('inspect', work));
      // Every user has as many orders as any other, so their counts are alike.
      const times = await race(contenders, work, {
        answers: work === 'count' ? 1 : 8,
        warmMs: work === 'findByPk' || work === 'count' ? 6000 : 3000,
      });
      for (const { name } of guarded)
        results.push({
          work: label,
          rule: name,
          ours: times[name],
          theirs: times.hand,
          rowSecurity: times.rowSecurity,
          target: 1.05,
        });
    }
    return results;
  });
}

export async function* reads({ sizes }) {
  for (const [server, url] of SERVERS) {
    for (const orders of sizes) {
      const results = await withShop(url, orders, async (shop, tables) => {
        const found = [];
        for (const rule of ['owner', 'member']) {
          const settings = { ...tables, rule };
          found.push(...(await withRowSecurity(shop, settings, (role) => raceReads(shop, settings, role))));
        }
        return found;
      });
      yield* results.map((result) => ({ ...result, beside: 'a hand-written where', server, orders }));
    }
  }
}

export async function* writes() {
  for (const [server, url] of SERVERS) {
    yield* await withShop(url, 100_000, (_, tables) => {
      const entry = (way, rule) => ['queries', { ...tables, way, rule }];
      const entries = {
        plain: entry('unguarded'),
        owner: entry('guarded', 'owner'),
        viaTeam: entry('guarded', 'viaTeam'),
      };
      return withContenders(entries, async (contenders) => {
        const results = [];
        for (const [work, label] of Object.entries(WRITES)) {
          const times = await race(
            contenders,
            work,
            work === 'bulkCreate' ? { answers: 2, rounds: 15, warmMs: 2000 } : { warmMs: 6000 },
          );
          for (const { name: rule, ask } of contenders.slice(1)) {
            const statements = (await ask('inspect', work)).length;
            const target = rule === 'owner' || statements === 1 ? 1.15 : undefined;
            results.push({
              work: label,
              beside: 'the same write unguarded',
              server,
              rule,
              statements,
              ours: times[rule],
              theirs: times.plain,
              target,
            });
          }
        }
        return results;
      });
    });
  }
}

export async function* bystanders() {
  for (const [server, url] of SERVERS.slice(0, 1)) {
    yield* await withShop(url, 100_000, (_, tables) => {
      const entries = {
        theirs: ['queries', { ...tables, way: 'unguarded' }],
        ours: ['queries', { ...tables, way: 'bystander' }],
      };
      return withContenders(entries, async (contenders) => {
        const results = [];
        for (const work of ['findByPk', 'page', 'create', 'save']) {
          const times = await race(contenders, work, { answers: work === 'page' ? 1 : 8, warmMs: 6000 });
          results.push({
            ...times,
            work: READS[work] ?? WRITES[work],
            beside: 'plain Sequelize',
            server,
            target: 1.05,
          });
        }
        return results;
      });
    });
  }
}
