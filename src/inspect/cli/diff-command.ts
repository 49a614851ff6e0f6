import { AccessControlError } from '../../core/errors.js';
import { ruleHeading } from '../../core/policy/rule.js';
import { Validator } from '../../core/policy/validate.js';
import type { Database } from '../../sequelize/internals/index.js';
import { diffOf, isEmpty } from '../diff/diff.js';
import { diffAsMarkdown, diffAsText } from '../diff/report.js';
import { readStored, type StoredPolicy } from '../diff/stored-policy.js';
import { schemasOf } from '../policy-analysis.js';
import { entryOf, terminal, warn, asJson, UsageError, type Command } from './command.js';
import { readInput } from './files.js';
import { loadModels } from './load-module.js';

const FORMATS = { text: diffAsText, markdown: diffAsMarkdown, json: asJson };

function read(path: string, ignore: readonly string[] | undefined): StoredPolicy {
  if (/\.[cm]?[jt]s$/.test(path))
    throw new UsageError(`${path} is a module, and diff compares stored policies. Write ac.toJSON() to a file.`);
  const bytes = readInput(path);
  try {
    return readStored(bytes, ignore);
  } catch (error) {
    if (!(error instanceof AccessControlError)) throw error;
    const { message } = error;
    const hint = /unknown key .* Known: /.test(message) ? ' To skip a key of your own, pass --ignore.' : '';
    throw new UsageError(`${path === '-' ? 'Standard input' : path}: ${message}${hint}`);
  }
}

export const diffCommand: Command = {
  name: 'diff',
  summary: 'Show who gains or loses what between two stored policies',
  operands: ['before', 'after'],
  options: {
    format: { value: 'name', help: 'text, markdown or json. Default: text' },
    models: { value: 'module', help: 'A module that exports "sequelize", to follow $can and includes' },
    ignore: { value: 'key', repeats: true, help: 'Skip this key of the grant rows, such as comment' },
    'exit-code': { help: 'Exit with 1 if anything differs' },
  },
  notes:
    'Each policy is JSON that AccessControl.fromJSON reads, or - for standard input.\nNone of its functions is run.',
  example: 'diff old/policy.json policy.json --models src/models.js --format markdown',
  async run(input) {
    const format = entryOf(input.text('format') ?? 'text', FORMATS, 'format');
    if (input.operands.every((path) => path === '-'))
      throw new UsageError('Only one of the policies can come from standard input.');
    const [before, after] = input.operands.map((path) => read(path, input.list('ignore')));
    const models = input.text('models');
    const schemas = models === undefined ? [] : schemasOf((await loadModels(models, input)) as unknown as Database);
    const survey = schemas.length > 0 ? new Validator(schemas).survey(after!.policy.current().index) : undefined;
    for (const { rule, message } of survey?.mistakes ?? [])
      warn(`The guard would refuse the new policy. ${ruleHeading(rule.label)}: ${message}`);
    const diff = diffOf(before!, after!, schemas);
    return { output: format(diff, terminal), status: input.has('exit-code') && !isEmpty(diff) ? 1 : 0 };
  },
};
