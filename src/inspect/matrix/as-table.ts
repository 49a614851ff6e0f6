import isEqual from 'lodash/isEqual.js';
import { printable } from '../../core/explain/text.js';
import { paint, widthOf, wrap, type Style, type Terminal } from '../terminal.js';
import type { Cell } from './cell.js';
import { rowsInCell } from './line.js';
import type { Matrix, MatrixRow } from './matrix.js';

interface TableRow {
  readonly texts: readonly string[];
  readonly style?: Style | undefined;
}

const HEAD = ['Role', 'Model', 'Action', 'Rows', 'Fields'];
const GUTTER = '  ';
const NARROWEST = 12;
const WORTH_REPEATING = 40;

function linesOf({ level, lines }: Cell): TableRow[] {
  if (level === 'unguarded') return [{ texts: ['unguarded', ''], style: 'yellow' }];
  return lines.map((line, index) => ({
    texts: [rowsInCell(line, index), line.fields ?? ''],
    style: line.kind === 'deny' ? 'red' : undefined,
  }));
}

/** Adds a column on the left, which has the title in its first row. */
const headed = (title: string, rows: readonly TableRow[]): TableRow[] =>
  rows.map(({ texts, style }, index) => ({ texts: [index === 0 ? title : '', ...texts], style }));

/** Long lines are not repeated for a second action. */
function rowsOf({ resource, cells }: MatrixRow, actions: readonly string[]): TableRow[] {
  const byAction = cells.map(linesOf);
  const rows = byAction.flatMap((lines, index) => {
    const first = byAction.findIndex((other) => isEqual(other, lines));
    const repeats = first < index && lines.flatMap(({ texts }) => texts).join().length > WORTH_REPEATING;
    return headed(actions[index]!, repeats ? [{ texts: [`same as ${actions[first]}`, ''] }] : lines);
  });
  return headed(resource, rows.length > 0 ? rows : [{ texts: ['nothing', '', ''], style: 'dim' }]);
}

/** The widest column gives way first. */
function fit(natural: readonly number[], available: number): number[] {
  const widths = natural.map((width) => Math.min(width, available));
  while (widths.reduce((sum, width) => sum + width) > available && Math.max(...widths) > NARROWEST)
    widths[widths.lastIndexOf(Math.max(...widths))]!--;
  return widths;
}

export function asTable({ roles, actions, rows, openEnded }: Matrix, terminal: Terminal): string {
  const blocks = roles.map((role) => {
    const own = rows.flatMap((row) => (row.role === role ? rowsOf(row, actions) : []));
    return headed(role, own);
  });
  const natural = HEAD.map((title, column) =>
    blocks.flat().reduce((widest, { texts }) => Math.max(widest, widthOf(printable(texts[column]!))), title.length),
  );
  const widths = fit(natural, terminal.width - GUTTER.length * (HEAD.length - 1));
  const draw = ({ texts, style }: TableRow, all = false): string[] => {
    const columns = texts.map((text, column) => wrap(text, widths[column]!, column > 2 ? '  ' : ''));
    return Array.from({ length: Math.max(...columns.map(({ length }) => length)) }, (_, line) =>
      columns
        .map(({ [line]: text = '' }, column) => {
          const padding = ' '.repeat(Math.max(0, widths[column]! - widthOf(text)));
          return paint(terminal, all || column === 0 ? 'bold' : column > 1 ? style : undefined, text) + padding;
        })
        .join(GUTTER)
        .trimEnd(),
    );
  };
  const rule = paint(terminal, 'dim', widths.map((width) => '─'.repeat(width)).join(GUTTER));
  const body = blocks.flatMap((block) => [rule, ...block.flatMap((row) => draw(row))]);
  const exception = openEnded ? ' But * also grants what the policy never names.' : '';
  const foot = wrap(`For these roles and models, whatever is not listed is refused.${exception}`, terminal.width);
  return [...draw({ texts: HEAD }, true), ...body, '', ...foot].join('\n');
}
