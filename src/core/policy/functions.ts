import type { AnyFunction, Call } from '../conditions/context-condition.js';
import { AccessControlError, invalidRule } from '../errors.js';
import { suggest, suggestSpelling } from '../suggest.js';

const PREFIX = 'custom:';

function maskEmail(value: unknown): string {
  const text = String(value);
  const at = text.lastIndexOf('@');
  return at < 1 ? '***' : `${[...text][0]}***${text.slice(at)}`;
}

/** A value of four characters or fewer would be shown whole, so none of it is. */
function maskAllButLast4(value: unknown): string {
  const characters = [...String(value)];
  return `****${characters.length > 4 ? characters.slice(-4).join('') : ''}`;
}

/** The functions of one policy that can be stored by name. */
export class Functions {
  readonly #conditions = new Map<string, AnyFunction>();
  readonly #masks = new Map<string, AnyFunction>([
    ['email', maskEmail],
    ['last4', maskAllButLast4],
  ]);

  addCondition(name: string, fn: unknown): void {
    checkRegistration(name, fn);
    this.#conditions.set(name.startsWith(PREFIX) ? name : PREFIX + name, fn);
  }

  addMask(name: string, fn: unknown): void {
    checkRegistration(name, fn);
    this.#masks.set(name, fn);
  }

  condition(target: AnyFunction | string): AnyFunction {
    return find(this.#conditions, target, 'custom condition', 'registerConditionFunction');
  }

  mask(target: AnyFunction | string): AnyFunction {
    return find(this.#masks, target, 'mask', 'registerMask');
  }

  readonly parseCall = (target: AnyFunction | string, args?: unknown): Call => {
    this.condition(target);
    return { kind: 'call', target, args };
  };

  nameOf(fn: unknown, kind: 'condition' | 'mask'): string | undefined {
    for (const [name, registered] of kind === 'mask' ? this.#masks : this.#conditions) {
      if (registered === fn) return name;
    }
    return undefined;
  }
}

function checkRegistration(name: unknown, fn: unknown): asserts fn is AnyFunction {
  if (typeof name !== 'string' || name === '')
    throw new AccessControlError('A registered function needs a name. Pass it as the first argument.');
  if (typeof fn !== 'function') throw new AccessControlError(`What is registered as "${name}" is not a function.`);
}

function find(table: Map<string, AnyFunction>, target: AnyFunction | string, what: string, how: string): AnyFunction {
  const fn = typeof target === 'string' ? table.get(target) : target;
  if (fn) return fn;
  const name = target as string;
  if (name === '')
    throw invalidRule('a cell holds empty text, which could mean anything. For no condition, store null.');
  if (table.has(PREFIX + name)) throw invalidRule(`the ${what} "${name}" is written "${PREFIX}${name}".`);
  const hint = what === 'mask' ? suggest : suggestSpelling;
  throw invalidRule(
    `the ${what} "${name}" was not found. Register it first, with ${how}().${hint(name, table.keys())}`,
  );
}
