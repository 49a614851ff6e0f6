import { readFileSync } from 'node:fs';

export interface CodeBlock {
  readonly language: string;
  readonly text: string;
}

const FENCED = /^ *```(\w*)\n([^]*?)^ *```$/gm;

/** A page, by its path from the root of the repository. */
export const readPage = (path: string) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

export const codeBlocks = (markdown: string): CodeBlock[] =>
  [...markdown.matchAll(FENCED)].map(([, language, text]) => ({ language, text }));

export const withoutCodeBlocks = (markdown: string) => markdown.replace(FENCED, '');

/** What a sample prints, by the comments after its calls of `console.log`. */
export const printedBy = (code: string) =>
  [...code.matchAll(/console\.log\(.*; \/\/ (.*)$/gm)].map(([, line]) => `${line}\n`).join('');
