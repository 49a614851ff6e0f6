import { parseArgs } from 'node:util';
import mapValues from 'lodash/mapValues.js';
import { printable } from '../../core/explain/text.js';
import { parseList } from '../../core/policy/names.js';
import { suggest } from '../../core/suggest.js';
import { remember } from '../../core/support.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import type { Terminal } from '../terminal.js';

const { stdout, stderr, env } = process;

export const terminal: Terminal = {
  width: Math.max(40, Number(env.COLUMNS) || stdout.columns || 120),
  colours: env.FORCE_COLOR === undefined ? stdout.isTTY && stdout.hasColors() : !/^(0|false)$/.test(env.FORCE_COLOR),
};

export const warn = (message: string): void =>
  void stderr.write(`sequelize-grants: ${printable(message.replace(/\s*\n\s*/g, ' '))}\n`);

/** A mistake in what was typed or named. It is shown without a stack. */
export class UsageError extends Error {}

export interface Option {
  /** What the help calls its value. Without one, it is a switch. */
  readonly value?: string;
  readonly short?: string;
  readonly repeats?: true;
  readonly required?: true;
  readonly help: string;
}

export interface Outcome {
  readonly output: string;
  /** The exit status, by default 0. */
  readonly status?: number;
}

export interface Command {
  readonly name: string;
  readonly summary: string;
  readonly operands: readonly string[];
  readonly options: Readonly<Record<string, Option>>;
  readonly notes: string;
  readonly example: string;
  run(input: Input): Promise<Outcome>;
}

/** How many seconds a module may take to load. */
export const TIMEOUT = 30;

export const optionsOf = ({ options }: Command): Record<string, Option> => ({
  ...options,
  import: { value: 'loader', repeats: true, help: 'Start Node with this loader, such as tsx or ts-node/register' },
  timeout: { value: 'seconds', help: `How long to wait for the module. Default: ${TIMEOUT}` },
  help: { short: 'h', help: 'Show this help' },
});

/** What a command was given. */
export class Input {
  readonly operands: readonly string[];
  /** A switch has an empty text as its value. */
  readonly values = new Map<string, string[]>();

  /** `parseArgs` in its strict mode would keep the last of two values without a word, and suggests no name. */
  constructor(command: Command, args: string[]) {
    const known = optionsOf(command);
    const options = mapValues(known, (one) => ({ ...one, type: one.value ? 'string' : 'boolean' }) as const);
    const { tokens, positionals } = parseArgs({ args, options, strict: false, tokens: true });
    this.operands = positionals;
    for (const token of tokens) {
      if (token.kind !== 'option') continue;
      const { name, rawName, value, inlineValue } = token;
      if (!Object.hasOwn(known, name)) {
        const names = Object.keys(known).map((other) => `--${other}`);
        throw new UsageError(`${command.name} has no option ${rawName}.${suggest(rawName, names)}`);
      }
      const option = known[name]!;
      if (!option.value && value !== undefined) throw new UsageError(`${rawName} takes no value.`);
      if (option.value && (!value || (!inlineValue && /^-./.test(value))))
        throw new UsageError(`${rawName} needs a value: ${rawName} <${option.value}>.`);
      if (option.value && !option.repeats && this.has(name)) throw new UsageError(`${rawName} is given twice.`);
      remember(this.values, name, () => []).push(value ?? '');
    }
  }

  has(option: string): boolean {
    return this.values.has(option);
  }

  text(option: string): string | undefined {
    return this.values.get(option)?.[0];
  }

  /** The values of an option that may be repeated, or hold several names with commas. */
  list(option: string): string[] | undefined {
    return this.has(option) ? [...new Set(parseList(this.values.get(option), `--${option}`))] : undefined;
  }

  /** The values of `--role`. One that is the name of a role of the policy is not split at its commas. */
  roles({ policy }: PolicyAnalysis): string[] | undefined {
    const roles = this.values.get('role')?.flatMap((role) => policy.store.namedBy(role));
    return roles && [...new Set(roles)];
  }
}

export function oneOf(value: string, names: readonly string[], what: string): string {
  if (names.includes(value)) return value;
  throw new UsageError(`There is no ${what} "${value}".${suggest(value, names)}`);
}

export const entryOf = <Entry>(name: string, table: Record<string, Entry>, what: string): Entry =>
  table[oneOf(name, Object.keys(table), what)]!;

export const asJson = (value: unknown): string => JSON.stringify(value, undefined, 2);
