/** 200 users of 20 tenants on a pool of five, with aborted requests and killed connections. */
import { setTimeout as pause } from 'node:timers/promises';
import { Op } from 'sequelize';
import { withContenders } from '../race.mjs';
import { ORDERS_PER_USER, withShop } from '../shop.mjs';
import { defineAudit } from '../soak/audit.mjs';
import { Traffic } from '../soak/traffic.mjs';

const USERS = 200;
const TURN_MS = 3000;
const WARM_REQUESTS = 12_000;
const TURNS = 6;
const KILL_EVERY_MS = 500;

const SQL = {
  postgres: {
    kill: (id) => `SELECT pg_terminate_backend(${id})`,
    open: (ids) => `SELECT pid FROM pg_stat_activity WHERE xact_start IS NOT NULL AND pid IN (${ids})`,
  },
  mariadb: {
    kill: (id) => `KILL ${id}`,
    open: (ids) => `SELECT trx_id FROM information_schema.innodb_trx WHERE trx_mysql_thread_id IN (${ids})`,
  },
};

/** One server, its traffic, and how many of its connections have been killed. */
async function soakOf(contender, tables) {
  const { port } = await contender.ask('inspect');
  return { contender, traffic: new Traffic(contender.name, port, tables), killed: 0 };
}

/** Sends traffic for one turn, and meanwhile kills connections of that server. */
async function takeTurn({ sequelize }, soak) {
  const { kill } = SQL[sequelize.getDialect()];
  const killConnections = async () => {
    for (let elapsed = KILL_EVERY_MS; elapsed < TURN_MS; elapsed += KILL_EVERY_MS) {
      await pause(KILL_EVERY_MS);
      const { connections } = await soak.contender.ask('inspect');
      await sequelize.query(kill(connections[soak.killed % connections.length]));
      soak.killed++;
    }
  };
  await Promise.all([soak.traffic.send(TURN_MS), killConnections()]);
}

/** A write is lost if it was acknowledged and has no audit row, or if an order and its last audit row differ. */
async function countWrites({ Order }, Audit, { name, acknowledgedTitles, forbiddenTitles }) {
  const audits = await Audit.findAll({ order: ['id'], raw: true });
  const lastTitles = new Map(audits.map(({ orderId, title }) => [orderId, title]));
  const where = { title: { [Op.notLike]: 'Order %' } };
  const orders = await Order.findAll({ attributes: ['id', 'title'], where, raw: true });
  const storedTitles = new Map(orders.map(({ id, title }) => [id, title]));
  const isHalfWritten = (id) => {
    const titles = [lastTitles.get(id), storedTitles.get(id)];
    return titles[0] !== titles[1] && titles.some((title) => title?.startsWith(name));
  };
  const halfWritten = [...new Set([...lastTitles.keys(), ...storedTitles.keys()])].filter(isHalfWritten);
  const audited = new Set(audits.map(({ title }) => title));
  return {
    lost: [...acknowledgedTitles].filter((title) => !audited.has(title)).length + halfWritten.length,
    forbidden: [...forbiddenTitles].filter((title) => audited.has(title)).length,
  };
}

async function tallyOf(shop, Audit, { contender, traffic, killed }) {
  traffic.close();
  // The server may still be at work on a request that was aborted.
  await pause(1000);
  const { connections, borrowed } = await contender.ask('inspect');
  const open = await shop.sequelize.query(SQL[shop.sequelize.getDialect()].open(connections), { type: 'SELECT' });
  const writes = await countWrites(shop, Audit, traffic);
  const { requests, aborted, leaks, falseRefusals } = traffic;
  return {
    requests,
    aborted,
    killed,
    falseRefusals,
    leaks: leaks + writes.forbidden,
    lostWrites: writes.lost,
    openTransactions: Math.max(open.length, borrowed),
  };
}

const faultsOf = ({ leaks, lostWrites, openTransactions }) => [leaks, lostWrites, openTransactions];

/** Throws unless the soak counts each kind of fault on routes that have them all. */
function checkCounts(shop, Audit, tables) {
  return withContenders({ careless: ['soak', { ...tables, way: 'careless' }] }, async ([contender]) => {
    const soak = await soakOf(contender, tables);
    await soak.traffic.send(500);
    const tally = await tallyOf(shop, Audit, soak);
    if (faultsOf(tally).includes(0)) throw new Error(`The soak misses a fault: ${JSON.stringify(tally)}`);
  });
}

function compare(shop, Audit, tables) {
  const entries = { ours: ['soak', { ...tables, way: 'guarded' }], theirs: ['soak', { ...tables, way: 'byHand' }] };
  return withContenders(entries, async (contenders) => {
    const soaks = await Promise.all(contenders.map((contender) => soakOf(contender, tables)));
    while (soaks.some(({ traffic }) => traffic.requests < WARM_REQUESTS))
      for (const soak of soaks) await takeTurn(shop, soak);
    for (const { traffic } of soaks) Object.assign(traffic, { answered: 0, seconds: 0 });
    for (let turn = 0; turn < TURNS; turn++)
      for (const soak of turn % 2 ? soaks.toReversed() : soaks) await takeTurn(shop, soak);
    const [ours, theirs] = soaks.map(({ traffic }) => traffic.answered / traffic.seconds);
    soaks[1].traffic.close();
    const tally = await tallyOf(shop, Audit, soaks[0]);
    if (tally.falseRefusals > 0 || faultsOf(tally).some(Boolean)) {
      console.error(`The generated routes have failed the soak: ${JSON.stringify(tally)}`);
      process.exitCode = 1;
    }
    return { ours, theirs, isRate: true, target: 0.75, tally };
  });
}

export async function* soak({ servers }) {
  for (const { server, url } of servers) {
    yield await withShop(url, USERS * ORDERS_PER_USER, async (shop, tables) => {
      const Audit = await defineAudit(shop, tables).sync();
      await checkCounts(shop, Audit, tables);
      return { server, ...(await compare(shop, Audit, tables)) };
    });
  }
}
