/**
 * A shortcut does the work of one of Sequelize's methods, so it may be taken only while that method is as we know it. A
 * plugin may have wrapped it before this library was loaded, so it is recognized by its source text. Any other text,
 * such as that of another release or of a bundle, turns the shortcut off.
 */
import { createHash } from 'node:crypto';
import { unwrapped, type Method } from '../patch.js';

const FINGERPRINTS = {
  _initValues: ['6a97adee31a4'],
  set: ['f43759031635'],
  runHooks: ['856808a08736'],
  _quoteIdentifier: ['c81dfbe9d8c8', '636fb1c2b4ec'],
  handleSelectQuery: ['d4912ba31a09'],
  _groupJoinData: ['e7f4bdf4cc69'],
};

type Name = keyof typeof FINGERPRINTS;

const verdicts = new WeakMap<Method, boolean>();

const fingerprintOf = (method: Method): string =>
  createHash('sha256').update(Function.prototype.toString.call(method)).digest('hex').slice(0, 12);

/** Whether this is Sequelize's own method of that name, under no wrappers but ours. */
export function isUnpatched(name: Name, method: Method | undefined): boolean {
  if (!method) return false;
  const known = verdicts.get(method);
  if (known !== undefined) return known;
  const verdict = FINGERPRINTS[name].includes(fingerprintOf(unwrapped(method)));
  verdicts.set(method, verdict);
  return verdict;
}

/** Puts a shortcut in front of a method. A plugin that patches the inherited method later is still called. */
export function addShortcut<Original extends Method>(
  target: object,
  name: Name,
  wrap: (original: Original) => Method,
): void {
  const original = (target as Record<Name, Original>)[name];
  if (!isUnpatched(name, original)) return;
  const shortcut = wrap(original);
  const inherited = Object.getPrototypeOf(target) as Record<Name, Method>;
  function unlessPatched(this: unknown, ...args: unknown[]): unknown {
    const current = inherited[name];
    return (current === original ? shortcut : current).apply(this, args);
  }
  const value = Object.hasOwn(target, name) ? shortcut : unlessPatched;
  Object.defineProperty(target, name, { value, writable: true, configurable: true });
}
