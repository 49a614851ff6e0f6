/** What a resolver returns, made fit to leave. It follows the field's type, just as GraphQL is about to. */
import { isThenable } from '../../core/support.js';
import { isGuarded, isShownAsItIs, standInWithExtras } from '../stand-ins.js';
import type { RootField } from './root-fields.js';
import { isKind, nullable, type OutputType } from './types.js';

/** GraphQL's own scalars, which all schemas of the process share. They take what they have serialized once more. */
const BUILT_IN_SCALARS = new Set<unknown>(['String', 'Int', 'Float', 'Boolean', 'ID']);

export const isCustomScalar = (type: OutputType): boolean => isKind(type, 'Scalar') && !BUILT_IN_SCALARS.has(type.name);

type Serialize = (this: unknown, value: unknown) => unknown;

/** The server would call `toJSON` only when it sends the answer, and no longer as this field's actor. */
const asJson = (value: unknown): unknown =>
  typeof value !== 'object' || value instanceof Date ? value : JSON.parse(JSON.stringify(value) ?? 'null');

/** An object on its way to a custom scalar, whose `serialize` is not told for which field it runs. */
class ScalarValue {
  readonly #value: unknown;
  readonly #root: RootField;

  constructor(value: unknown, root: RootField) {
    this.#value = value;
    this.#root = root;
  }

  serialized(serialize: (value: unknown) => unknown): unknown {
    return this.#root.run(() => asJson(serialize(this.#value)));
  }

  /** For a scalar whose `serialize` has been replaced since the schema was covered. */
  toJSON(): unknown {
    return this.serialized((value) => value);
  }
}

export const serializingAsActor = (original: Serialize): Serialize =>
  function serialize(given) {
    const run = original.bind(this);
    return given instanceof ScalarValue ? given.serialized(run) : run(given);
  };

/** Resolvers get the real instance where that is safe, and otherwise a stand-in. Any other value keeps its identity. */
export function redacted(value: unknown, root: RootField): unknown {
  if (!isGuarded(value)) return value;
  const shown = isShownAsItIs(value, root.actor) ? value : standInWithExtras(value);
  if (isGuarded(shown)) root.cleared.add(shown);
  return shown;
}

/** Each step of the stream runs as the actor, who lasts until the stream has ended. A value waits for `prepare`. */
export function mapStream(
  stream: AsyncIterable<unknown>,
  root: RootField,
  map: (value: unknown) => unknown,
  prepare?: (value: unknown) => Promise<unknown> | undefined,
): AsyncIterableIterator<unknown> {
  const iterator = stream[Symbol.asyncIterator]();
  let isOpen = true;
  const close = (): void => {
    if (isOpen) root.release();
    isOpen = false;
  };
  async function step(advance: () => unknown): Promise<IteratorResult<unknown>> {
    try {
      const result = (await root.after(root.run(advance), (settled) => settled)) as IteratorResult<unknown> | undefined;
      if (result && !result.done) {
        const preparing = prepare && root.run(() => prepare(result.value));
        if (preparing) await root.after(preparing, () => undefined);
        return { done: false, value: root.run(() => map(result.value)) };
      }
    } catch (error) {
      close();
      throw error;
    }
    close();
    return { done: true, value: undefined };
  }
  root.hold();
  return {
    next: () => step(() => iterator.next()),
    return: () => step(() => iterator.return?.()),
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

export const isStream = (value: unknown): value is AsyncIterable<unknown> =>
  typeof value === 'object' && value !== null && Symbol.asyncIterator in value;

function outgoingList(list: object, itemType: OutputType, root: RootField): unknown {
  if (!(Symbol.iterator in list))
    return isStream(list) ? mapStream(list, root, (item) => outgoing(item, itemType, root)) : list;
  return Array.from(list as Iterable<unknown>, (item) => {
    const shown = outgoing(item, itemType, root);
    // Once an item has failed the whole list, nobody awaits the later ones.
    if (shown instanceof Promise) shown.catch(() => undefined);
    return shown;
  });
}

/** It is called in the scope of the root field. What an object holds is left for its own fields. */
export function outgoing(value: unknown, declared: OutputType, root: RootField): unknown {
  if (value === null || (typeof value !== 'object' && typeof value !== 'function')) return value;
  if (value instanceof ScalarValue) return value;
  if (isThenable(value)) return root.after(value, (settled) => outgoing(settled, declared, root));
  if (value instanceof Error) return root.outgoingError(value);
  const type = nullable(declared);
  if (type.ofType) return outgoingList(value, type.ofType, root);
  const shown = redacted(value, root);
  if (!isKind(type, 'Scalar') || value instanceof Date) return shown;
  // The error of a built-in scalar quotes the value's JSON.
  return isCustomScalar(type) ? new ScalarValue(shown, root) : type.serialize!(shown);
}
