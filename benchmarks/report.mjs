import { availableParallelism, cpus, totalmem } from 'node:os';
import { Sequelize } from 'sequelize';

const digits = (value) => value.toLocaleString('en', { maximumSignificantDigits: 3 });

export function duration(nanoseconds) {
  const [unit, size] = nanoseconds >= 1e6 ? ['ms', 1e6] : nanoseconds >= 1e3 ? ['µs', 1e3] : ['ns', 1];
  return `${digits(nanoseconds / size)} ${unit}`;
}

const times = (factor) => factor.toLocaleString('en', { maximumSignificantDigits: 2 });

/** Our cost as a share of theirs. A small one is said the other way up. */
export const ratio = (share) => (share < 0.5 ? `${times(1 / share)} times faster` : share.toFixed(2));

const span = ([least, most]) =>
  most < 0.5 ? `${times(1 / most)} to ${ratio(least)}` : `${least.toFixed(2)} to ${most.toFixed(2)}`;

/** A target is the most for a cost, and the least for a rate. */
export function isMissed({ ours, theirs, target, isRate }) {
  const share = Number((ours / theirs).toPrecision(3));
  return isRate ? share < target : share > target;
}

const mebibytes = (bytes) => `${digits(bytes / 2 ** 20)} MiB`;
const kilobytes = (bytes) => `${digits(bytes / 1000)} kB`;
const both = (pair, show) => pair && `${show(pair.ours)}, beside ${show(pair.theirs)}`;

function amount(value, { bytes, isRate }) {
  if (isRate) return `${digits(value)} a second`;
  return bytes ? mebibytes(value) : duration(value);
}

/** Ten times the size may cost this many times as much. */
const MOST_GROWTH = 12;

function growthOf({ growth }) {
  if (!growth) return undefined;
  const factors = Object.values(growth);
  return factors.map((factor) => factor.toFixed(1)).join('; ') + (Math.max(...factors) > MOST_GROWTH ? ', missed' : '');
}

const COLUMNS = {
  Database: ({ server }) => server,
  Rows: ({ orders }) => orders?.toLocaleString('en'),
  Models: ({ model }) => model,
  Work: ({ work }) => work,
  Size: ({ size }) => size?.toLocaleString('en'),
  Beside: ({ beside }) => beside,
  Ours: (result) => amount(result.ours, result),
  Theirs: (result) => amount(result.theirs, result),
  Ratio: ({ ours, theirs, isRate }) => (isRate ? (ours / theirs).toFixed(2) : ratio(ours / theirs)),
  Range: ({ range }) => range && span(range),
  Target: (result) => result.target && `${result.target.toFixed(2)}${isMissed(result) ? ', missed' : ''}`,
  Statements: ({ statements }) => statements,
  Scans: ({ scans }) => scans,
  'Peak memory': ({ peak }) => both(peak, mebibytes),
  SQL: ({ sql }) => both(sql, kilobytes),
  'Growth of time; memory; SQL': growthOf,
  Requests: ({ tally }) => tally?.requests.toLocaleString('en'),
  Aborted: ({ tally }) => tally?.aborted,
  'Killed connections': ({ tally }) => tally?.killed,
  Leaks: ({ tally }) => tally?.leaks,
  'Lost writes': ({ tally }) => tally?.lostWrites,
  'Open transactions': ({ tally }) => tally?.openTransactions,
  'Ratio to row security': ({ ours, rowSecurity }) => rowSecurity && ratio(ours / rowSecurity),
};

/** A Markdown table with the columns that these results have. The targets are for whoever runs the benchmark. */
export function tableOf(results, { targets }) {
  const isShown = ([name, cell]) => (targets || name !== 'Target') && results.some((row) => cell(row) !== undefined);
  const columns = Object.entries(COLUMNS).filter(isShown);
  const rows = [
    columns.map(([name]) => name),
    columns.map(() => '-'),
    ...results.map((result) => columns.map(([, cell]) => cell(result) ?? '')),
  ];
  return rows.map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

export async function machine(servers) {
  const parts = [`Node ${process.versions.node}`, `Sequelize ${Sequelize.version}`];
  for (const { server, url } of servers) {
    const sequelize = new Sequelize(url, { logging: false });
    parts.push(`${server} ${(await sequelize.databaseVersion()).match(/^\d+\.\d+/)}`);
    await sequelize.close();
  }
  const memory = Math.round(totalmem() / 2 ** 30);
  const cores = `${cpus().length} cores (${cpus()[0].model.trim()}), of which Node had ${availableParallelism()},`;
  return `Measured on ${cores} and ${memory} GiB, with ${parts.join(', ')}.`;
}
