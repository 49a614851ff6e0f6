import { extname } from 'node:path';
import { asHtml } from '../matrix/as-html.js';
import { asMarkdown } from '../matrix/as-markdown.js';
import { asTable } from '../matrix/as-table.js';
import { matrixOf, resourcesOf } from '../matrix/matrix.js';
import { entryOf, terminal, oneOf, UsageError, type Command } from './command.js';
import { writeOutput } from './files.js';
import { loadModule, MODULE_NOTE, analysisOf } from './load-module.js';

const FORMATS = { table: asTable, markdown: asMarkdown, html: asHtml };
const BY_EXTENSION: Record<string, string> = {
  '': 'table',
  '.txt': 'table',
  '.md': 'markdown',
  '.html': 'html',
  '.htm': 'html',
};

function formatOf(path: string | undefined): string {
  const extension = extname(path ?? '').toLowerCase();
  const format = BY_EXTENSION[extension];
  if (format) return format;
  throw new UsageError(`There is no format for ${extension} files. Write .txt, .md or .html, or pass --format.`);
}

export const matrixCommand: Command = {
  name: 'matrix',
  summary: 'Show who may do what: roles by models by actions',
  operands: ['module'],
  options: {
    format: { value: 'name', help: "table, markdown or html. Default: by the output's extension, else table" },
    output: { value: 'file', short: 'o', help: 'Write to this file' },
    role: { value: 'name', repeats: true, help: 'Show only this role' },
    model: { value: 'name', repeats: true, help: 'Show only this model' },
  },
  notes: MODULE_NOTE,
  example: 'matrix src/policy.js --output access.html',
  async run(input) {
    const path = input.text('output') === '-' ? undefined : input.text('output');
    const format = entryOf(input.text('format') ?? formatOf(path), FORMATS, 'format');
    const { ac, sequelize } = await loadModule(input.operands[0]!, input);
    const analysis = analysisOf(ac, sequelize);
    if (analysis.roles.length === 0)
      throw new UsageError('The policy has no roles. If it is loaded from a database, load it in the module.');
    const labels = resourcesOf(analysis).map(({ label }) => label);
    const matrix = matrixOf(analysis, {
      roles: input.roles(analysis)?.map((role) => oneOf(role, analysis.roles, 'role')),
      resources: input.list('model')?.map((name) => oneOf(analysis.schemaOf(name)?.name ?? name, labels, 'model')),
    });
    if (path === undefined) return { output: format(matrix, terminal) };
    writeOutput(path, `${format(matrix, { ...terminal, colours: false })}\n`);
    return { output: '' };
  },
};
