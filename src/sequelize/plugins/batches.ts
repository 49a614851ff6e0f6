import process from 'node:process';
import isEqual from 'lodash/isEqual.js';
import { isSameActor, type Actor } from '../../runtime/actor.js';
import type { Options } from '../internals/index.js';
import { DONE, remember } from '../../core/support.js';

/** One look-up that can be made together with others of its kind. */
export interface Lookup<Item> {
  /** The model or the association that it is made on. */
  readonly kind: object;
  readonly actor: Actor | undefined;
  readonly options: Options;
  readonly item: Item;
  /** Gives a result for each item. Where that is undefined, the look-up is made by itself. */
  loadAll(items: readonly Item[]): Promise<readonly unknown[]>;
}

interface Batch {
  readonly first: Lookup<unknown>;
  readonly items: unknown[];
  readonly results: Promise<readonly unknown[]>;
}

const waiting = new WeakMap<object, Set<Batch>>();

/** As DataLoader does, it waits until the promises that are due have run. */
const endOfTurn = (): Promise<void> => DONE.then(() => new Promise((resolve) => process.nextTick(resolve)));

function open(batches: Set<Batch>, first: Lookup<unknown>): Batch {
  const items: unknown[] = [];
  const results = endOfTurn().then(() => {
    batches.delete(batch);
    // One look-up must not fail for another's sake, so after an error each is made by itself.
    return items.length === 1 ? [] : first.loadAll(items).catch(() => []);
  });
  const batch = { first, items, results };
  batches.add(batch);
  return batch;
}

/** Makes a look-up in one query with those of the same context, kind, actor and options that come in this turn. */
export async function inBatch<Item>(context: object, lookup: Lookup<Item>): Promise<unknown> {
  const batches = remember(waiting, context, () => new Set<Batch>());
  const fits = ({ first }: Batch): boolean =>
    first.kind === lookup.kind && isSameActor(first.actor, lookup.actor) && isEqual(first.options, lookup.options);
  const batch = [...batches].find(fits) ?? open(batches, lookup);
  const index = batch.items.push(lookup.item) - 1;
  return (await batch.results)[index];
}
