// npm run bench [-- suite …] [--rows n] [--runs n] [--write]
import { readFileSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { format, resolveConfig } from 'prettier';
import { CHARTS } from './chart.mjs';
import { repeated } from './repeat.mjs';
import { machine, tableOf } from './report.mjs';
import { abilities } from './suites/abilities.mjs';
import { reporting, templates } from './suites/adopting.mjs';
import { peers, scale } from './suites/decisions.mjs';
import { http } from './suites/http.mjs';
import { json } from './suites/json.mjs';
import { memory } from './suites/memory.mjs';
import { bystanders, reads, SERVERS, writes } from './suites/queries.mjs';
import { trees } from './suites/trees.mjs';
import { types } from './suites/types.mjs';

const PAGE = new URL('../docs/performance.md', import.meta.url);
const TIMED = { peers, scale, json, reads, writes, bystanders, http, abilities, templates, reporting, trees, types };
const SUITES = { ...Object.fromEntries(Object.entries(TIMED).map(([name, suite]) => [name, repeated(suite)])), memory };
/** The others measure one feature each, and run when they are named. */
const USUAL = ['peers', 'scale', 'json', 'reads', 'writes', 'bystanders', 'http', 'memory'];
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    // --quick asks for 100,000 rows, which is the default.
    quick: { type: 'boolean' },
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

const unknown = positionals.find((name) => !Object.hasOwn(SUITES, name));
if (unknown) fail(`There is no suite "${unknown}". Choose from: ${Object.keys(SUITES).join(', ')}.`);
if (flags.write && (flags.rows || SERVERS.length < 2))
  fail('--write needs both POSTGRES_URL and MARIADB_URL, and takes no --rows.');
const runs = Number(flags.runs ?? 1);
if (!Number.isInteger(runs) || runs < 1) fail(`--runs takes a whole number from 1 up, not "${flags.runs}".`);
const rows = Number(flags.rows ?? 100_000);
if (!Number.isInteger(rows / 100_000) || rows < 1) fail(`--rows takes a multiple of 100000, not "${flags.rows}".`);

const hardware = await machine(SERVERS);
console.log(hardware);
for (const name of positionals.length > 0 ? positionals : USUAL) {
  const results = [];
  for await (const result of SUITES[name]({ runs, rows })) results.push(result);
  const table = (targets) => format(tableOf(results, { targets }), { parser: 'markdown' });
  console.log(
    `\n## ${name}\n\n${results.length > 0 ? await table(true) : 'Skipped: set POSTGRES_URL or MARIADB_URL.'}`,
  );
  if (!flags.write) continue;
  await writeSections({ machine: hardware, [name]: await table(false) });
  if (name in CHARTS) writeFileSync(new URL(`performance/${name}.svg`, PAGE), CHARTS[name](results));
}
