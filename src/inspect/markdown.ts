import { printable } from '../core/explain/text.js';

/**
 * Besides the marks of CommonMark, GitHub gives a meaning to `|`, `~`, `$` and `:name:`. It finds mentions and addresses
 * after it has undone the escapes, so only a comment keeps an `@` apart from what follows.
 */
export const markdownText = (text: string): string =>
  printable(text)
    .replace(/[\\`*_[\]<>&|~$#]|:(?=\S)|(?<=www)\./gi, '\\$&')
    .replaceAll('@', '@<!-- -->');

export const markdownTable = (head: readonly string[], rows: readonly (readonly string[])[]): string =>
  [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
