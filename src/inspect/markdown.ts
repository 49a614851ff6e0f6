import { printable } from '../explain/text.js';

/** Besides the marks of CommonMark, GitHub gives a meaning to `|`, `~`, `$` and `:name:`. */
export const markdownText = (text: string): string =>
  printable(text).replace(/[\\`*_[\]<>&|~$#]|:(?=\S)|(?<=www)\./gi, '\\$&');

export const markdownTable = (head: readonly string[], rows: readonly (readonly string[])[]): string =>
  [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
