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

/** Writes the owner rule as a PostgreSQL policy, for a role that lasts as long as `use`. */
async function withRowSecurity({ sequelize, Order }, { prefix, rule }, use) {
  if (sequelize.getDialect() !== 'postgres') return use(undefined);
  const role = `${prefix}${rule}`;
  const user = "(SELECT current_setting('app.user_id')::int)";
  await sequelize.query(`
    CREATE ROLE ${role};
    GRANT SELECT ON ${Object.values(sequelize.models).map(({ tableName }) => tableName)} TO ${role};
    ALTER TABLE ${Order.tableName} ENABLE ROW LEVEL SECURITY;
    CREATE POLICY ${role} ON ${Order.tableName} TO ${role} USING ("ownerId" = ${user})`);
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

/** The warm-up of each contender, in milliseconds. The shorter a call, the more of it is JavaScript that V8 must compile. */
const WARM_UP = { findByPk: 4000, page: 1500, includes: 2000, count: 2500, create: 4000, save: 4000, update: 3000 };
const TARGETS = { findByPk: 1.15, page: 0.9, includes: 1, count: 1.15 };

function raceReads(shop, settings, role) {
  const entry = (way, more) => ['queries', { ...settings, way, ...more }];
  const entries = {
    theirs: entry('where'),
    ours: entry('guarded'),
    ...(role && { rowSecurity: entry('rowSecurity', { role }) }),
  };
  return withContenders(entries, async (contenders) => {
    const [hand, guarded] = contenders;
    const results = [];
    for (const [work, label] of Object.entries(READS)) {
      await checkStatements(shop, await guarded.ask('inspect', work), await hand.ask('inspect', work));
      // Every user has as many orders as any other, so their counts are alike.
      const times = await race(contenders, work, { answers: work === 'count' ? 1 : 8, warmMs: WARM_UP[work] });
      const target = settings.rule === 'viaTeam' ? undefined : TARGETS[work];
      results.push({ ...times, work: label, rule: settings.rule, target });
    }
    return results;
  });
}

export async function* reads({ rows }) {
  for (const [server, url] of SERVERS) {
    const results = await withShop(url, rows, async (shop, tables) => {
      const underOwner = { ...tables, rule: 'owner' };
      return [
        ...(await withRowSecurity(shop, underOwner, (role) => raceReads(shop, underOwner, role))),
        ...(await raceReads(shop, { ...tables, rule: 'member' })),
        ...(await raceReads(shop, { ...tables, rule: 'viaTeam' })),
      ];
    });
    yield* results.map((result) => ({ ...result, server }));
  }
}

function raceWrites(tables, rule) {
  const entries = {
    theirs: ['queries', { ...tables, way: rule === 'owner' ? 'unguarded' : 'where', rule }],
    ours: ['queries', { ...tables, way: 'guarded', rule }],
  };
  const works = Object.keys(WRITES).filter((work) => rule === 'owner' || work !== 'bulkCreate');
  return withContenders(entries, async (contenders) => {
    const results = [];
    for (const work of works) {
      const settings = work === 'bulkCreate' ? { answers: 2, rounds: 7 } : { warmMs: WARM_UP[work] };
      const times = await race(contenders, work, settings);
      const statements = (await contenders[1].ask('inspect', work)).length;
      results.push({ ...times, work: WRITES[work], rule, statements, target: 1.15 });
    }
    return results;
  });
}

export async function* writes({ rows }) {
  for (const [server, url] of SERVERS) {
    const results = await withShop(url, rows, async (_, tables) => [
      ...(await raceWrites(tables, 'owner')),
      ...(await raceWrites(tables, 'member')),
    ]);
    yield* results.map((result) => ({ ...result, server }));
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
          const times = await race(contenders, work, { answers: work === 'page' ? 1 : 8, warmMs: 1500 });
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
