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
  query: ['0f3242a04099'],
  _quoteIdentifier: ['c81dfbe9d8c8', '636fb1c2b4ec'],
  handleSelectQuery: ['d4912ba31a09'],
  _groupJoinData: ['e7f4bdf4cc69'],
  _stringify: ['646cb97ffec5', 'c7fddecb10fb', '7ffbdc65a733', '3ca971564815'],
  _applyTimezone: ['8f001b27d676'],
  findAll: ['adfa9775d1b5'],
  findByPk: ['9be08e846df7'],
  findOne: ['8ca9ef0d1fef'],
  count: ['8f88fc5ec2f8'],
  aggregate: ['d7b95e62545f'],
  _injectScope: ['edc6bb18d21c'],
  _expandAttributes: ['4c06fe6f2dbc'],
  _paranoidClause: ['6bd55e82ea01'],
  getTableName: ['3ade037f80d6'],
  select: ['646cbc73f73f'],
  rawSelect: ['8979ff8ca1b4'],
  selectQuery: ['abb35aa35f26'],
  escapeAttributes: ['0a0827635e83'],
  selectFromTableFragment: ['c2f3f32be686'],
  getWhereConditions: ['ff8bb3243d49'],
  whereItemsQuery: ['40419a8f0c7b'],
  getQueryOrders: ['fa6291e545d7'],
  quote: ['4a01e7f25ffa'],
  save: ['4226e05f890e'],
  changed: ['849f773298bb'],
  validate: ['ade93fd3ecde'],
  // That of a model, and that of the query interface.
  update: ['76040361d191', '5295e98d2651'],
  insert: ['080ce524c7b2'],
  bulkUpdate: ['72dfc201415e'],
  insertQuery: ['2466fb26b228'],
  updateQuery: ['2a094bdeaa0f'],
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

export function areUnpatched(owner: object, names: readonly Name[]): boolean {
  for (const name of names) if (!isUnpatched(name, (owner as Record<Name, Method>)[name])) return false;
  return true;
}

const shortcuts = new WeakSet<Method>();

/** Like `isUnpatched`, for an inherited method that may have a shortcut in front of it. */
export function hasNoPlugin(target: object, name: Name): boolean {
  const method = (target as Record<Name, Method>)[name];
  const inherited = Object.getPrototypeOf(target) as Record<Name, Method>;
  return isUnpatched(name, shortcuts.has(method) ? inherited[name] : method);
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
  shortcuts.add(unlessPatched);
  const value = Object.hasOwn(target, name) ? shortcut : unlessPatched;
  Object.defineProperty(target, name, { value, writable: true, configurable: true });
}
