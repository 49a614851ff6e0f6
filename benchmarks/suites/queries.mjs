import { teamsSql } from '../policies.mjs';
import { race, withContenders } from '../race.mjs';
import { withShop } from '../shop.mjs';

// The shorter a call, the more of it is JavaScript that V8 must compile, and the longer is its warm-up.
const READS = [
  { name: 'findByPk', work: 'findByPk', target: 1.1, warmCalls: 10_000 },
  // Every user sees as many orders as any other, so their counts are alike.
  { name: 'count', work: 'count', target: 1.1, warmCalls: 3000, answers: 1 },
  { name: 'page', work: 'page of 50', target: 0.9 },
  { name: 'includes', work: 'page with two includes', target: 1, warmMs: 2000 },
  { name: 'json', work: 'that page as JSON', target: 0.8, warmMs: 500 },
];

const WRITES = [
  { name: 'create', work: 'create with a preset', target: 2, warmCalls: 5000 },
  { name: 'save', work: 'findByPk and save', target: 2.2, warmCalls: 5000 },
  { name: 'update', work: 'bulk update of 50' },
  { name: 'bulkCreate', work: 'bulkCreate of 50', warmMs: 500, rounds: 21 },
  { name: 'largeBulkCreate', work: 'bulkCreate of 10,000', answers: 1, warmMs: 1, rounds: 5 },
];

/** Writes the ordinary shop's policy as PostgreSQL's, for a role that lasts as long as `use`. */
async function withRowSecurity(shop, { prefix }, use) {
  const { sequelize, Order, User, Line } = shop;
  const role = `${prefix}user`;
  const setting = (name) => `(SELECT current_setting('app.${name}')::int)`;
  const wall = `"tenantId" = ${setting('tenant_id')}`;
  // In a policy, PostgreSQL uses no index for IN (SELECT …).
  const isMember = `"teamId" = ANY (ARRAY${teamsSql(shop)(setting('user_id'))})`;
  const protect = ({ tableName }, condition) => `
    ALTER TABLE ${tableName} ENABLE ROW LEVEL SECURITY;
    CREATE POLICY ${role} ON ${tableName} TO ${role} USING (${condition});`;
  await sequelize.query(`
    CREATE ROLE ${role};
    GRANT SELECT ON ${Object.values(sequelize.models).map(({ tableName }) => tableName)} TO ${role};
    ${protect(Order, `${wall} AND ${isMember}`)} ${protect(User, wall)} ${protect(Line, wall)}`);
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

/** Races the guard and the hand-written calls at each work. `inspect` is given the statements of one call of each. */
function raceQueries(works, settings, inspect, rivals = {}) {
  const ways = { ours: { way: 'guarded' }, theirs: { way: 'byHand' }, ...rivals };
  const entries = Object.entries(ways).map(([name, way]) => [name, ['queries', { ...settings, ...way }]]);
  return withContenders(Object.fromEntries(entries), async (contenders) => {
    const [guarded, hand] = contenders;
    const results = [];
    for (const { name, work, target, ...options } of works) {
      const times = await race(contenders, name, options);
      const found = await inspect(await guarded.ask('inspect', name), await hand.ask('inspect', name));
      results.push({
        ...times,
        ...found,
        work,
        model: settings.model,
        target: settings.model === 'ordinary' ? target : undefined,
      });
    }
    return results;
  });
}

/** Runs `measure` for the ordinary models on each server, and for the plain ones on PostgreSQL. */
async function* onEachShop({ servers, rows, wants }, allWorks, measure) {
  for (const { server, url } of servers) {
    const kinds = (server === 'PostgreSQL' ? ['ordinary', 'plain'] : ['ordinary'])
      .map((model) => ({ model, works: allWorks.filter(({ work }) => wants(`${model} ${work}`)) }))
      .filter(({ works }) => works.length > 0);
    if (kinds.length === 0) continue;
    yield* await withShop(url, rows, async (shop, tables) => {
      const results = [];
      for (const { model, works } of kinds) results.push(...(await measure(works, { ...tables, model }, shop)));
      return results.map((result) => ({ ...result, server }));
    });
  }
}

export const reads = (run) =>
  onEachShop(run, READS, (works, settings, shop) => {
    const inspect = (ours, theirs) => checkStatements(shop, ours, theirs);
    const hasRowSecurity = settings.model === 'ordinary' && shop.sequelize.getDialect() === 'postgres';
    if (!hasRowSecurity) return raceQueries(works, settings, inspect);
    return withRowSecurity(shop, settings, (role) =>
      raceQueries(works, settings, inspect, { rowSecurity: { way: 'rowSecurity', role } }),
    );
  });

export const writes = (run) =>
  onEachShop(run, WRITES, (works, settings) =>
    raceQueries(works, settings, (ours, theirs) => ({ statements: `${ours.length}, beside ${theirs.length}` })),
  );

export async function* bystanders({ servers, wants }) {
  const works = [...READS, ...WRITES]
    .filter(({ name, work }) => ['findByPk', 'page', 'create', 'save'].includes(name) && wants(work))
    .map((work) => ({ ...work, warmMs: 1200, warmCalls: 0 }));
  for (const { server, url } of servers.slice(0, 1)) {
    const results = await withShop(url, 20_000, (_, tables) =>
      raceQueries(works, { ...tables, model: 'plain' }, () => ({}), { ours: { way: 'bystander' } }),
    );
    yield* results.map((result) => ({ ...result, model: undefined, server, target: 1.05 }));
  }
}
