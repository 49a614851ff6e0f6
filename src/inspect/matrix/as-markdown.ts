import { markdownTable, markdownText } from '../markdown.js';
import type { Cell } from './cell.js';
import { rowsInCell } from './line.js';
import { LEVEL_WORDS, type Matrix } from './matrix.js';

function cellText({ level, lines }: Cell): string {
  const texts = lines.map((line, index) => {
    const said = `**${markdownText(rowsInCell(line, index))}**`;
    return line.fields ? `${said}<br>${markdownText(line.fields)}` : said;
  });
  return [LEVEL_WORDS[level], ...texts].filter(Boolean).join('<br>');
}

export function asMarkdown({ resources, actions, rows }: Matrix): string {
  const tableOf = (resource: string): string =>
    markdownTable(
      ['Role', ...actions.map(markdownText)],
      rows
        .filter((row) => row.resource === resource)
        .map(({ role, cells }) => [markdownText(role), ...cells.map(cellText)]),
    );
  return resources.map((resource) => `## ${markdownText(resource)}\n\n${tableOf(resource)}`).join('\n\n');
}
