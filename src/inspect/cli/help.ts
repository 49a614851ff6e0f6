import type { Command, Option } from './command.js';

export const HELP_OPTION: Record<string, Option> = { help: { short: 'h', help: 'Show this help' } };

function columns(rows: readonly (readonly [string, string])[]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join('\n');
}

export const usageOf = (name: string, { operands }: Command): string =>
  [name, ...operands.map((operand) => `<${operand}>`)].join(' ');

export const generalHelp = (
  commands: Readonly<Record<string, Command>>,
): string => `Usage: sequelize-grants <command> [options]

Inspect a policy, without a database.

Commands:
${columns(Object.entries(commands).map(([name, command]) => [usageOf(name, command), command.summary]))}

Options:
${columns([
  ['-h, --help', "Show this help, or after a command that command's"],
  ['-v, --version', 'Show the version'],
])}

Exits with 0 on success, 1 when a check fails, and 2 when it cannot do its work.`;

export function commandHelp(name: string, command: Command): string {
  const options = Object.entries({ ...command.options, ...HELP_OPTION }).map(
    ([option, { short, value, repeats, help }]): [string, string] => [
      `${short ? `-${short},` : '   '} --${option}${value ? ` <${value}>` : ''}${repeats ? '...' : ''}`,
      help,
    ],
  );
  return [
    `Usage: sequelize-grants ${usageOf(name, command)} [options]`,
    `${command.summary}.\n${command.notes}`,
    `Options:\n${columns(options)}`,
    `Example:\n  sequelize-grants ${command.example}`,
  ].join('\n\n');
}
