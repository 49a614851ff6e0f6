import { median } from './race.mjs';
import { duration, ratio } from './report.mjs';

const [WIDTH, LEFT, BARS, ROW] = [760, 270, 390, 24];
const [OURS, OTHERS] = ['#1f6feb', '#8c959f'];

const text = (x, y, content, more = '') => `<text x="${x}" y="${y}" ${more}>${content}</text>`;

/** `length` turns a bar's value into a share of the width. `mark` is a value to draw a line at. */
function draw({ title, bars, length, mark }) {
  const parts = [text(16, 24, title, 'font-weight="bold"')];
  bars.forEach(({ name, value, label, color }, index) => {
    const [y, width] = [38 + index * ROW, Math.round(BARS * length(value))];
    parts.push(
      text(LEFT - 10, y + 13, name, 'text-anchor="end"'),
      `<rect x="${LEFT}" y="${y}" width="${width}" height="17" fill="${color}"/>`,
      text(LEFT + width + 6, y + 13, label),
    );
  });
  const bottom = 38 + bars.length * ROW;
  if (mark)
    parts.push(
      `<path d="M${LEFT + Math.round(BARS * length(mark))} 34V${bottom - 3}" stroke="#1f2328" stroke-dasharray="3"/>`,
    );
  const height = bottom + 10;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="13" fill="#1f2328">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    ...parts,
    '</svg>\n',
  ].join('\n');
}

function decisions(results) {
  const rivals = results.filter(({ work }) => work === results[0].work);
  const bars = [
    { name: 'sequelize-grants', value: rivals[0].ours, color: OURS },
    ...rivals.map(({ beside, theirs }) => ({ name: beside, value: theirs, color: OTHERS })),
  ].map((bar) => ({ ...bar, label: duration(bar.value) }));
  const longest = Math.max(...bars.map(({ value }) => value));
  const length = (value) => Math.log(value / 10) / Math.log(longest / 10);
  return { title: 'One decision among 400 rules (logarithmic scale from 10 ns)', bars, length };
}

function queries(results, subject) {
  const ordinary = results.filter(({ model }) => model === 'ordinary');
  const bars = [...new Set(ordinary.map(({ work }) => work))].map((name) => {
    const value = median(ordinary.filter(({ work }) => work === name).map(({ ours, theirs }) => ours / theirs));
    return { name, value, label: `${ratio(value)} ×`, color: OURS };
  });
  const longest = Math.max(1, ...bars.map(({ value }) => value));
  return {
    title: `${subject} (dashed); median of the table's rows`,
    bars,
    length: (value) => value / longest,
    mark: 1,
  };
}

export const CHARTS = {
  peers: (results) => draw(decisions(results)),
  reads: (results) => draw(queries(results, 'Reads of ordinary models, beside the same by hand')),
  writes: (results) => draw(queries(results, 'Writes of ordinary models, beside the same by hand')),
};
