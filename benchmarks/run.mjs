// npm run bench [-- suite …] [--db name] [--only pattern] [--rows n] [--runs n] [--write]
import { readFileSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { format, resolveConfig } from 'prettier';
import { CHARTS } from './chart.mjs';
import { repeated } from './repeat.mjs';
import { machine, tableOf } from './report.mjs';
import { abilities } from './suites/abilities.mjs';
import { audience } from './suites/audience.mjs';
import { actors } from './suites/actors.mjs';
import { boundaries } from './suites/boundaries.mjs';
import { peers, scale } from './suites/decisions.mjs';
import { growth } from './suites/growth.mjs';
import { json } from './suites/json.mjs';
import { http, nest, templates } from './suites/layers.mjs';
import { memory } from './suites/memory.mjs';
import { bystanders, reads, writes } from './suites/queries.mjs';
import { reporting } from './suites/reporting.mjs';
import { soak } from './suites/soak.mjs';
import { trees } from './suites/trees.mjs';
import { types } from './suites/types.mjs';

const PAGE = new URL('../docs/performance.md', import.meta.url);
const TIMED = {
  reads,
  writes,
  templates,
  http,
  nest,
  peers,
  scale,
  json,
  abilities,
  boundaries,
  audience,
  reporting,
  bystanders,
  growth,
  soak,
  trees,
  actors,
  types,
};
const SUITES = { ...Object.fromEntries(Object.entries(TIMED).map(([name, suite]) => [name, repeated(suite)])), memory };
/** These take minutes each, and run when they are named. */
const SLOW = ['actors', 'growth', 'soak', 'trees', 'types'];
const USUAL = Object.keys(SUITES).filter((name) => !SLOW.includes(name));
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    db: { type: 'string' },
    only: { type: 'string' },
    rows: { type: 'string' },
    runs: { type: 'string' },
    write: { type: 'boolean' },
  },
});

function fail(message) {
  console.error(message);
  process.exit(2);
}

async function writeSections(sections) {
  const text = readFileSync(PAGE, 'utf8').replace(/(<!-- (\w+) -->)[^]*?(<!-- end -->)/g, (whole, start, name, end) =>
    name in sections ? `${start}\n\n${sections[name]}\n\n${end}` : whole,
  );
  writeFileSync(PAGE, await format(text, { ...(await resolveConfig(PAGE)), parser: 'markdown' }));
}

const { POSTGRES_URL, MARIADB_URL } = process.env;
const SERVERS = [
  { db: 'postgres', server: 'PostgreSQL', url: POSTGRES_URL },
  { db: 'mariadb', server: 'MariaDB', url: MARIADB_URL?.replace(/^\w+:/, 'mariadb:') },
];
const servers = SERVERS.filter(({ db, url }) => url && db === (flags.db ?? db));
if (flags.db && servers.length === 0) fail('--db takes postgres or mariadb, and needs POSTGRES_URL or MARIADB_URL.');
const pattern = new RegExp(flags.only ?? '', 'i');
const wants = (work) => pattern.test(work);

const unknown = positionals.find((name) => !Object.hasOwn(SUITES, name));
if (unknown) fail(`There is no suite "${unknown}". Choose from: ${Object.keys(SUITES).join(', ')}.`);
if (flags.write && (flags.rows || flags.only || servers.length < 2))
  fail('--write needs both POSTGRES_URL and MARIADB_URL, and takes no --db, --only or --rows.');
const runs = Number(flags.runs ?? 1);
if (!Number.isInteger(runs) || runs < 1) fail(`--runs takes a whole number from 1 up, not "${flags.runs}".`);
const rows = Number(flags.rows ?? 100_000);
if (!Number.isInteger(rows / 20_000) || rows < 1) fail(`--rows takes a multiple of 20000, not "${flags.rows}".`);

const hardware = await machine(servers);
console.log(hardware);
for (const name of positionals.length > 0 ? positionals : USUAL) {
  const results = [];
  for await (const result of SUITES[name]({ runs, rows, servers, wants })) results.push(result);
  const table = (targets) => format(tableOf(results, { targets }), { parser: 'markdown' });
  console.log(
    `\n## ${name}\n\n${results.length > 0 ? await table(true) : 'Skipped: it needs POSTGRES_URL or MARIADB_URL, or --only matches none of its rows.'}`,
  );
  if (!flags.write) continue;
  await writeSections({ machine: hardware, [name]: await table(false) });
  if (name in CHARTS) writeFileSync(new URL(`performance/${name}.svg`, PAGE), CHARTS[name](results));
}
