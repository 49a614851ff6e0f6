import { optionsOf, type Command } from './command.js';

function columns(rows: readonly (readonly [string, string])[]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join('\n');
}

export const usageOf = ({ name, operands }: Command): string =>
  [name, ...operands.map((operand) => `<${operand}>`)].join(' ');

export const generalHelp = (commands: readonly Command[]): string => `Usage: sequelize-grants <command> [options]

Inspect a policy, without a database.

Commands:
${columns(commands.map((command) => [usageOf(command), command.summary]))}

Options:
  -h, --help     Show this help, or after a command that command's
  -v, --version  Show the version

Exits with 0 on success, 1 when a check fails, and 2 when it cannot do its work.`;

export function commandHelp(command: Command): string {
  const options = Object.entries(optionsOf(command)).map(([name, option]): [string, string] => [
    `${option.short ? `-${option.short},` : '   '} --${name}${option.value ? ` <${option.value}>` : ''}${option.repeats ? '...' : ''}`,
    option.required ? `${option.help} (required)` : option.help,
  ]);
  return [
    `Usage: sequelize-grants ${usageOf(command)} [options]`,
    `${command.summary}.\n${command.notes}`,
    `Options:\n${columns(options)}`,
    `Example:\n  sequelize-grants ${command.example}`,
  ].join('\n\n');
}
