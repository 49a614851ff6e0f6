import { markdownTable, markdownText } from '../markdown.js';
import type { Cell } from './cell.js';
import { NO_ACCESS, type Matrix } from './matrix.js';

function cellText({ level, lines }: Cell): string {
  const texts = lines.map(({ kind, rows, fields }, index) => {
    const said = `**${markdownText(index > 0 && kind !== 'deny' ? `or ${rows}` : rows)}**`;
    return fields ? `${said}<br>${markdownText(fields)}` : said;
  });
  return [...(level === 'all' || level === 'some' ? [] : [NO_ACCESS[level]]), ...texts].join('<br>');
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
