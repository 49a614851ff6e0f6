import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseList } from '../../core/policy/names.js';
import type { Terminal } from '../terminal.js';
import { parseArguments, type Arguments } from './arguments.js';
import { oneOf, UsageError, type Command, type Result } from './command.js';
import { diffCommand } from './diff-command.js';
import { explainCommand } from './explain-command.js';
import { commandHelp, generalHelp, usageOf } from './help.js';
import { lintCommand } from './lint-command.js';
import { matrixCommand } from './matrix-command.js';

const COMMANDS: Record<string, Command> = {
  lint: lintCommand,
  explain: explainCommand,
  matrix: matrixCommand,
  diff: diffCommand,
};

export interface Outcome {
  readonly output: string;
  readonly status: number;
}

const version = (): string =>
  (JSON.parse(readFileSync(join(__dirname, '../../../package.json'), 'utf8')) as { version: string }).version;

/** A loader has to be there when Node starts, so the command is run again under it. */
function runUnder(loaders: readonly string[], name: string, { operands, values }: Arguments): Outcome {
  const options = [...values].flatMap(([option, given]) =>
    option === 'import' ? [] : given.map((value) => `--${option}${value && `=${value}`}`),
  );
  const flags = [...process.execArgv, ...loaders.map((loader) => `--import=${loader}`)];
  // Node's own status for a loader that it cannot find is 1, which here means findings.
  const probe = spawnSync(process.execPath, [...flags, '--eval', ''], { encoding: 'utf8' });
  if (probe.status !== 0) {
    const reason = /^\w*Error.*$/m.exec(probe.stderr)?.[0] ?? probe.stderr.trim();
    throw new UsageError(`Node cannot start with --import ${loaders.join(' and ')}. ${reason}`);
  }
  const { status } = spawnSync(
    process.execPath,
    [...flags, join(__dirname, 'bin.js'), name, ...options, '--', ...operands],
    { stdio: 'inherit' },
  );
  return { output: '', status: status ?? 2 };
}

const done = ({ output, failed }: Result): Outcome => ({ output, status: failed ? 1 : 0 });

export async function main(
  [first, ...rest]: readonly string[],
  terminal: Terminal,
  warn: (message: string) => void,
): Promise<Outcome> {
  if (first === undefined) {
    process.stderr.write(`${generalHelp(COMMANDS)}\n`);
    return { output: '', status: 2 };
  }
  if (first === '--version' || first === '-v') return done({ output: version() });
  const helps = ['help', '--help', '-h'].includes(first);
  if (helps && rest.length === 0) return done({ output: generalHelp(COMMANDS) });
  if (!helps && first.startsWith('-'))
    throw new UsageError(`The command comes before ${first}. See sequelize-grants --help.`);
  const name = oneOf(helps ? rest[0]! : first, Object.keys(COMMANDS), 'command');
  const command = COMMANDS[name]!;
  const { operands, values } = parseArguments(name, command, rest);
  if (helps || values.has('help')) return done({ output: commandHelp(name, command) });
  const [missing, extra] = [command.operands[operands.length], operands[command.operands.length]];
  if (missing ?? extra) {
    const problem = missing ? `${name} needs <${missing}>.` : `"${extra}" is one argument too many.`;
    throw new UsageError(`${problem} Usage: sequelize-grants ${usageOf(name, command)} [options]`);
  }
  const loaders = values.get('import');
  if (loaders) return runUnder(loaders, name, { operands, values });
  return done(
    await command.run({
      operands,
      terminal,
      warn,
      has: (option) => values.has(option),
      text: (option) => values.get(option)?.[0],
      list: (option) => (values.has(option) ? [...new Set(parseList(values.get(option), `--${option}`))] : undefined),
      roles: ({ policy }) =>
        values.has('role')
          ? [...new Set(values.get('role')!.flatMap((role) => policy.store.namedBy(role)))]
          : undefined,
    }),
  );
}
