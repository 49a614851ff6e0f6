/** Work that Sequelize repeats for every statement. Saving it pays for the guard's own. */
import { Cache, MIB } from '../../../core/cache.js';
import { DONE } from '../../../core/support.js';
import type { Database, QueryGenerator } from '../index.js';
import { addShortcut } from './unpatched.js';

type Quote = (this: QueryGenerator, name: string, force?: boolean) => string;

/** Sequelize compiles a regular expression for each name that it quotes. */
function rememberingQuotes(original: Quote): Quote {
  // A caller's aliases can make any number of names, of any length.
  const quoted = new Cache<string>(2 * MIB);
  return function quoteIdentifier(name, force) {
    if (this.options.quoteIdentifiers === false) return original.call(this, name, force);
    const known = quoted.get(name);
    if (known !== undefined) return known;
    const text = original.call(this, name, force);
    if (typeof name === 'string') quoted.set(name, text);
    return text;
  };
}

const STATEMENT_HOOKS = new Set<unknown>(['beforePoolAcquire', 'afterPoolAcquire', 'beforeQuery', 'afterQuery']);

type RunHooks = (this: Database, type: unknown, ...args: unknown[]) => Promise<unknown>;

/** AsyncLocalStorage follows every promise, and Sequelize makes some for a statement's hooks even if there are none. */
const skippingAbsentHooks = (original: RunHooks): RunHooks =>
  function runHooks(type, ...args) {
    const isAbsent = STATEMENT_HOOKS.has(type) && !this.options.hooks?.[type as string]?.length;
    return isAbsent ? DONE : original.call(this, type, ...args);
  };

export function shortenStatements(database: Database): void {
  addShortcut(database.getQueryInterface().queryGenerator, '_quoteIdentifier', rememberingQuotes);
  addShortcut(database, 'runHooks', skippingAbsentHooks);
}
