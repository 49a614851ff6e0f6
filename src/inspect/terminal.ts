import { printable } from '../core/explain/text.js';

export interface Terminal {
  readonly width: number;
  readonly colours: boolean;
}

const STYLES = { bold: [1, 22], dim: [2, 22], red: [31, 39], green: [32, 39], yellow: [33, 39] } as const;
export type Style = keyof typeof STYLES;

/** Node's own `styleText` came only with 20.12. */
export const paint = ({ colours }: Terminal, style: Style | undefined, text: string): string =>
  colours && style && text !== '' ? `\x1b[${STYLES[style][0]}m${text}\x1b[${STYLES[style][1]}m` : text;

const WIDE = /[\p{Script=Han}\p{Script=Hangul}\u3000-\u30ff\uff01-\uff60\uffe0-\uffe6\p{Emoji_Presentation}]|\ufe0f/u;
const segmenter = new Intl.Segmenter();

const isAscii = (text: string): boolean => /^[ -~]*$/.test(text);

const graphemes = (text: string): string[] =>
  isAscii(text) ? [...text] : Array.from(segmenter.segment(text), ({ segment }) => segment);

/** How many columns of a terminal the text takes. */
export const widthOf = (text: string): number =>
  isAscii(text) ? text.length : graphemes(text).reduce((sum, grapheme) => sum + (WIDE.test(grapheme) ? 2 : 1), 0);

/** Breaks at spaces, and inside a word only where it is longer than a line. Later lines start with `indent`. */
export function wrap(text: string, width: number, indent = ''): string[] {
  const lines: string[] = [];
  let line: string | undefined;
  for (const word of printable(text).split(' ')) {
    if (line !== undefined && widthOf(line) + 1 + widthOf(word) <= width) {
      line += ` ${word}`;
      continue;
    }
    if (line !== undefined) lines.push(line);
    line = line === undefined ? '' : indent;
    for (const grapheme of graphemes(word)) {
      if (line.length > indent.length && widthOf(line + grapheme) > width) {
        lines.push(line);
        line = indent;
      }
      line += grapheme;
    }
  }
  return [...lines, line ?? ''];
}
