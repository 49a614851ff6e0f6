import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeBlocks, printedBy, readPage } from './markdown.js';

const IMPORT = /^import (\{.*\}) from (.*);$/gm;

const asCommonJs = (code: string) => `(async () => {\n${code.replace(IMPORT, 'const $1 = require($2);')}})();`;

/** Writes the README's samples as one program, and returns its path and what the samples' comments say it prints. */
export function writeReadmeProgram(folder: string, type: 'module' | 'commonjs') {
  const samples = codeBlocks(readPage('README.md')).filter(({ language }) => language === 'js');
  const code = samples.map(({ text }) => text).join('\n');
  const program = join(folder, type === 'module' ? 'main.mjs' : 'main.cjs');
  writeFileSync(program, type === 'module' ? code : asCommonJs(code));
  return { program, printed: printedBy(code) };
}
