// npm run bench [-- suite …] [--quick] [--runs n] [--write]
import { readFileSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { format, resolveConfig } from 'prettier';
import { chart } from './chart.mjs';
import { repeated } from './repeat.mjs';
import { machine, tableOf } from './report.mjs';
import { peers, scale } from './suites/decisions.mjs';
import { http } from './suites/http.mjs';
import { json } from './suites/json.mjs';
import { memory } from './suites/memory.mjs';
import { bystanders, reads, SERVERS, writes } from './suites/queries.mjs';

const TIMED = { peers, scale, json, reads, writes, bystanders, http };
const SUITES = { ...Object.fromEntries(Object.entries(TIMED).map(([name, suite]) => [name, repeated(suite)])), memory };
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { quick: { type: 'boolean' }, runs: { type: 'string' }, write: { type: 'boolean' } },
});

function fail(message) {
  console.error(message);
  process.exit(2);
}

const unknown = positionals.find((name) => !Object.hasOwn(SUITES, name));
if (unknown) fail(`There is no suite "${unknown}". Choose from: ${Object.keys(SUITES).join(', ')}.`);
if (flags.write && (flags.quick || flags.runs || positionals.length > 0 || SERVERS.length < 2))
  fail('--write needs all suites, no --quick or --runs, and both POSTGRES_URL and MARIADB_URL.');
const runs = Number(flags.runs ?? (flags.write ? 3 : 1));
if (!Number.isInteger(runs) || runs < 1) fail(`--runs takes a whole number from 1 up, not "${flags.runs}".`);

const sections = { machine: await machine(SERVERS) };
const results = {};
console.log(sections.machine);
for (const name of positionals.length > 0 ? positionals : Object.keys(SUITES)) {
  results[name] = [];
  for await (const result of SUITES[name]({ runs, sizes: flags.quick ? [100_000] : [100_000, 1_000_000] }))
    results[name].push(result);
  sections[name] =
    results[name].length > 0
      ? await format(tableOf(results[name]), { parser: 'markdown' })
      : 'Skipped: set POSTGRES_URL or MARIADB_URL.';
  console.log(`\n## ${name}\n\n${sections[name]}`);
}

if (flags.write) {
  const page = new URL('../docs/performance.md', import.meta.url);
  const text = readFileSync(page, 'utf8').replace(
    /(<!-- (\w+) -->)[^]*?(<!-- end -->)/g,
    (_, start, name, end) => `${start}\n\n${sections[name]}\n\n${end}`,
  );
  writeFileSync(page, await format(text, { ...(await resolveConfig(page)), parser: 'markdown' }));
  writeFileSync(new URL('performance.svg', page), chart(results));
}
