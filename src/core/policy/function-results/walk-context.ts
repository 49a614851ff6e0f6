/** Goes through all the data that a context holds. It calls no method of the application's. */
import { isArray, isPlainObject, isThenable, remember } from '../../support.js';

type Key = string | symbol;
type Getter = (this: object) => unknown;

export interface Visitor {
  /** Whether the rule's function names this key, which is then followed wherever it leads. */
  names(key: Key): boolean;
  /** Whether a getter of this name is to be run. */
  runsGetter(key: Key): boolean;
  /** `isFresh` says that a getter makes the object anew each time, so that a function has seen only its twin. */
  onObject(value: object, key: Key, isFresh: boolean): void;
  onNull(key: Key): void;
}

/**
 * The members by which a request or a row leads to its server, its logger or its database. They hold no data of this
 * client's, and thousands of objects.
 */
const MACHINERY = new Set<Key>([
  ...['app', 'server', 'route', 'routeOptions', 'log', 'nsp', 'sessionStore', '_core', '_route', '_events'],
  ...['sequelize', 'connectionManager', 'modelManager', 'queryInterface', '_options'],
]);

/** Node's sockets inherit this method. Data from a client cannot. */
const isSocket = (value: object): boolean => 'setNoDelay' in value && !Object.hasOwn(value, 'setNoDelay');

/** Getters may lead to new objects without end. */
const MOST_GETTERS_IN_A_ROW = 4;

/** A getter that gives a promise may start a query, whose rules lead back here. Each is run once, to find that out. */
const skippedGetters = new WeakSet<Getter>();

function runGetter(getter: Getter, holder: object): unknown {
  if (skippedGetters.has(getter)) return undefined;
  skippedGetters.add(getter);
  let isAsynchronous = false;
  try {
    const value = getter.call(holder);
    isAsynchronous = isThenable(value);
    if (value instanceof Promise) value.catch(() => undefined);
    return isAsynchronous ? undefined : value;
  } catch {
    // What a getter cannot give, the rule's function did not get either.
    return undefined;
  } finally {
    if (!isAsynchronous) skippedGetters.delete(getter);
  }
}

const gettersByPrototype = new WeakMap<object, readonly (readonly [Key, Getter])[]>();

function inheritedGetters(value: object): readonly (readonly [Key, Getter])[] {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === null || prototype === Object.prototype) return [];
  return remember(gettersByPrototype, prototype, () => [
    ...Reflect.ownKeys(prototype).flatMap((key) => {
      const getter = Reflect.getOwnPropertyDescriptor(prototype, key)?.get;
      return getter && key !== '__proto__' ? [[key, getter] as const] : [];
    }),
    ...inheritedGetters(prototype),
  ]);
}

/** Where in the context an object was found. */
interface Found {
  readonly value: object;
  readonly isFresh: boolean;
  /** How many getters lead to it. */
  readonly getters: number;
}

export function walkContext(context: unknown, visitor: Visitor): void {
  const seen = new Set<object>();
  const queue: Found[] = [];

  function add(value: unknown, key: Key, isFresh: boolean, getters: number): void {
    if (value === null) return visitor.onNull(key);
    if (typeof value !== 'object' || seen.has(value)) return;
    // A socket leads to the requests of other clients. One that is itself the context is still opened.
    if (ArrayBuffer.isView(value) || (isSocket(value) && seen.size > 0)) return;
    seen.add(value);
    queue.push({ value, isFresh, getters });
    visitor.onObject(value, key, isFresh);
  }

  function open(found: Found): void {
    const { value, isFresh, getters } = found;
    if (isArray(value) || value instanceof Set || value instanceof Map) {
      for (const [key, item] of value.entries()) add(item, typeof key === 'string' ? key : '', isFresh, getters);
      return;
    }
    const isData = isPlainObject(value);
    for (const key of Reflect.ownKeys(value)) {
      if (!isData && isMachinery(key)) continue;
      const descriptor = Reflect.getOwnPropertyDescriptor(value, key);
      if (descriptor?.get) follow(found, key, descriptor.get);
      else add(descriptor?.value, key, isFresh, getters);
    }
    for (const [key, getter] of inheritedGetters(value)) if (!isMachinery(key)) follow(found, key, getter);
  }

  function isMachinery(key: Key): boolean {
    const isListed = typeof key === 'symbol' ? key.description?.startsWith('fastify.') : MACHINERY.has(key);
    return isListed === true && !visitor.names(key);
  }

  function follow({ value: holder, isFresh, getters }: Found, key: Key, getter: Getter): void {
    if (getters >= MOST_GETTERS_IN_A_ROW || !visitor.runsGetter(key)) return;
    const value = runGetter(getter, holder);
    const isNew = typeof value === 'object' && value !== null && !seen.has(value);
    add(value, key, isNew && (isFresh || runGetter(getter, holder) !== value), getters + 1);
  }

  add(context, '', false, 0);
  for (const found of queue) open(found);
}
