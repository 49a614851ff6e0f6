import { parseArgs } from 'node:util';
import { suggest } from '../../core/suggest.js';
import { remember } from '../../core/support.js';
import { UsageError, type Command } from './command.js';
import { HELP_OPTION } from './help.js';

export interface Arguments {
  readonly operands: readonly string[];
  /** A switch has an empty text as its value. */
  readonly values: ReadonlyMap<string, readonly string[]>;
}

/** `parseArgs` in its strict mode would keep the last of two values without a word, and suggests no name. */
export function parseArguments(name: string, command: Command, args: readonly string[]): Arguments {
  const known = new Map(Object.entries({ ...command.options, ...HELP_OPTION }));
  const options = Object.fromEntries(
    [...known].map(([option, { value, short }]) => [
      option,
      { type: value ? 'string' : 'boolean', ...(short && { short }) } as const,
    ]),
  );
  const { tokens, positionals } = parseArgs({ args: [...args], options, strict: false, tokens: true });
  const values = new Map<string, string[]>();
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    const { rawName, value, inlineValue } = token;
    const option = known.get(token.name);
    if (!option) {
      const names = [...known.keys()].map((other) => `--${other}`);
      throw new UsageError(`${name} has no option ${rawName}.${suggest(rawName, names)}`);
    }
    if (!option.value && value !== undefined) throw new UsageError(`${rawName} takes no value.`);
    if (option.value && (!value || (!inlineValue && /^-./.test(value))))
      throw new UsageError(`${rawName} needs a value: ${rawName} <${option.value}>.`);
    if (option.value && !option.repeats && values.has(token.name)) throw new UsageError(`${rawName} is given twice.`);
    remember(values, token.name, () => []).push(value ?? '');
  }
  return { operands: positionals, values };
}
