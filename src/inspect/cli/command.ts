import type { PolicyAnalysis } from '../policy-analysis.js';
import type { Terminal } from '../terminal.js';
import { suggest } from '../../core/suggest.js';

/** A mistake in what was typed or named. It is shown without a stack. */
export class UsageError extends Error {}

export interface Option {
  /** What the help calls its value. Without one, it is a switch. */
  readonly value?: string;
  readonly short?: string;
  readonly repeats?: true;
  readonly help: string;
}

/** What a command was given. */
export interface Input {
  readonly operands: readonly string[];
  readonly terminal: Terminal;
  has(option: string): boolean;
  text(option: string): string | undefined;
  /** The values of an option that may be repeated, or hold several names with commas. */
  list(option: string): string[] | undefined;
  /** The values of `--role`. One that is the whole name of a role of the policy is not split. */
  roles(analysis: PolicyAnalysis): string[] | undefined;
  warn(message: string): void;
}

export interface Result {
  readonly output: string;
  readonly failed?: boolean;
}

export interface Command {
  readonly summary: string;
  readonly operands: readonly string[];
  readonly options: Readonly<Record<string, Option>>;
  readonly notes: string;
  readonly example: string;
  run(input: Input): Promise<Result>;
}

export function oneOf<Name extends string>(value: string, names: readonly Name[], what: string): Name {
  const name = names.find((known) => known === value);
  if (name === undefined) throw new UsageError(`There is no ${what} "${value}".${suggest(value, names)}`);
  return name;
}

export const asJson = (value: unknown): string => JSON.stringify(value, undefined, 2);
