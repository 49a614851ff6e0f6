/** The instances are replaced before class-transformer starts, so that the getters and transforms which it calls read redacted rows. */
import { isInstance, type Instance } from '../sequelize/internals/index.js';
import { isArray, isThenable } from '../core/support.js';
import { isGuarded } from './stand-ins.js';

type Replace = (instance: Instance) => unknown;

type Changes = readonly (readonly [key: string, value: unknown])[];

function define(target: object, changes: Changes): object {
  for (const [key, value] of changes) Object.defineProperty(target, key, { value, writable: true });
  return target;
}

function copyWith(original: object, changes: Changes): object {
  const copy = (isArray(original) ? [] : Object.create(Object.getPrototypeOf(original) as object | null)) as object;
  for (const [key, property] of Object.entries(Object.getOwnPropertyDescriptors(original))) {
    if (!Object.hasOwn(copy, key)) Object.defineProperty(copy, key, { ...property, configurable: true });
  }
  return define(copy, changes);
}

/** With `undo`, objects are changed in place where they allow it, since a copy would lack their private fields. */
function replaced(root: unknown, replace: Replace, undo?: (() => void)[]): unknown {
  const seen = new Map<object, unknown>();

  function visitProperties(value: object): object {
    const changes = Object.entries(value).flatMap(([key, item]) => {
      const next = visit(item);
      return Object.is(next, item) ? [] : [[key, next] as const];
    });
    if (changes.length === 0) return value;
    const before = Object.getOwnPropertyDescriptors(value);
    if (!undo || changes.some(([key]) => !before[key]!.configurable)) return copyWith(value, changes);
    for (const [key] of changes) undo.push(() => Object.defineProperty(value, key, before[key]!));
    return define(value, changes);
  }

  function visitObject(value: object): unknown {
    if (isInstance(value)) return isGuarded(value) ? replace(value) : value;
    // Streams lead to all the rest of the process.
    if (ArrayBuffer.isView(value) || Symbol.asyncIterator in value) return value;
    if (isThenable(value)) {
      const later = (): Promise<unknown> => Promise.resolve(value).then((settled) => replaced(settled, replace));
      return { then: (...handlers: Parameters<Promise<unknown>['then']>) => later().then(...handlers) };
    }
    if (!(value instanceof Map || value instanceof Set)) return visitProperties(value);
    const items: unknown[] = [...value.values()];
    const shown = items.map(visit);
    if (shown.every((item, index) => Object.is(item, items[index]))) return value;
    return value instanceof Set ? new Set(shown) : new Map([...value.keys()].map((key, index) => [key, shown[index]]));
  }

  function visit(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (!seen.has(value)) seen.set(value, value).set(value, visitObject(value));
    return seen.get(value);
  }

  return visit(root);
}

/** Gives `use` the value with its guarded instances replaced. Afterwards the value is as it was. */
export function withReplacedInstances<T>(value: unknown, replace: Replace, use: (value: unknown) => T): T {
  const undo: (() => void)[] = [];
  try {
    return use(replaced(value, replace, undo));
  } finally {
    for (const step of undo) step();
  }
}
