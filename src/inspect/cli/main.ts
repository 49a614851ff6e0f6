import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import keyBy from 'lodash/keyBy.js';
import { entryOf, Input, UsageError, type Outcome } from './command.js';
import { diffCommand } from './diff-command.js';
import { explainCommand } from './explain-command.js';
import { commandHelp, generalHelp, usageOf } from './help.js';
import { lintCommand } from './lint-command.js';
import { matrixCommand } from './matrix-command.js';

const COMMANDS = [lintCommand, explainCommand, matrixCommand, diffCommand];

const version = (): string =>
  (JSON.parse(readFileSync(join(__dirname, '../../../package.json'), 'utf8')) as { version: string }).version;

/** A loader has to be there when Node starts, so the command is run again under it. */
function runUnder(loaders: readonly string[], args: readonly string[]): Outcome {
  const flags = [...process.execArgv, ...loaders.map((loader) => `--import=${loader}`)];
  // Node's own status for a loader that it cannot find is 1, which here means findings.
  const probe = spawnSync(process.execPath, [...flags, '--eval', ''], { encoding: 'utf8' });
  if (probe.status !== 0) {
    const reason = /^\w*Error.*$/m.exec(probe.stderr)?.[0] ?? probe.stderr.trim();
    throw new UsageError(`Node cannot start with --import ${loaders.join(' and ')}. ${reason}`);
  }
  const { status } = spawnSync(process.execPath, [...flags, join(__dirname, 'bin.js'), ...args], { stdio: 'inherit' });
  return { output: '', status: status ?? 2 };
}

export async function main([first, ...rest]: readonly string[]): Promise<Outcome> {
  if (first === undefined) {
    process.stderr.write(`${generalHelp(COMMANDS)}\n`);
    return { output: '', status: 2 };
  }
  if (first === '--version' || first === '-v') return { output: version() };
  const helps = ['help', '--help', '-h'].includes(first);
  if (helps && rest.length === 0) return { output: generalHelp(COMMANDS) };
  if (!helps && first.startsWith('-'))
    throw new UsageError(`The command comes before ${first}. See sequelize-grants --help.`);
  const command = entryOf(helps ? rest[0]! : first, keyBy(COMMANDS, 'name'), 'command');
  const input = new Input(command, rest);
  if (helps || input.has('help')) return { output: commandHelp(command) };
  const [missing, extra] = [command.operands[input.operands.length], input.operands[command.operands.length]];
  if (missing ?? extra) {
    const problem = missing ? `${first} needs <${missing}>.` : `"${extra}" is one argument too many.`;
    throw new UsageError(`${problem} Usage: sequelize-grants ${usageOf(command)} [options]`);
  }
  for (const [option, { required }] of Object.entries(command.options))
    if (required && !input.has(option))
      throw new UsageError(`${first} needs --${option}. See sequelize-grants ${first} --help.`);
  const absent = input.values.get('import')?.filter((loader) => !process.execArgv.includes(`--import=${loader}`));
  return absent?.length ? runUnder(absent, [first, ...rest]) : command.run(input);
}
