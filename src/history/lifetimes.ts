/** A key may be used again. The rules that hold for its present row say nothing of the entries of an earlier one. */
import { remember, textOf, type Dictionary } from '../core/support.js';
import { timestampsOf } from '../sequelize/internals/private-members.js';
import type { ModelSchema } from '../sequelize/models/model-schema.js';
import { spellKey, type Key } from '../sequelize/stored-rows/keys.js';
import { isSecret } from './entries.js';
import { keyIn, valuesIn, type StoredEntry } from './stored-entries.js';

const isEmpty = (fields: Dictionary): boolean => Object.keys(fields).length === 0;

export const isCreate = ({ record, before, after }: StoredEntry): boolean =>
  record.action ? record.action === 'create' : isEmpty(before) && !isEmpty(after);

export const isDelete = ({ record }: StoredEntry): boolean => record.action === 'delete' || record.type === 'DELETE';

function isHardDelete(entry: StoredEntry): boolean {
  const { schema, before, after } = entry;
  if (!isEmpty(after)) return false;
  // Under a hidden `deletedAt`, a soft delete has no fields either.
  const marker = schema.column(timestampsOf(schema.model).deletedAt ?? '');
  return !isEmpty(before) || (isDelete(entry) && !(marker && isSecret(marker)));
}

/** The key that the row had before this entry's change. */
function formerKeyOf({ schema, key, before }: StoredEntry): Key {
  const present = Object.fromEntries(schema.primaryKey.map(({ name }, index) => [name, key[index]]));
  return keyIn({ ...present, ...valuesIn(before, schema) }, schema) ?? key;
}

/** When an entry was stored, or NaN. */
function timeOf({ record }: StoredEntry): number {
  const time = record.createdAt ?? record.created_at;
  return time instanceof Date || typeof time === 'string' ? new Date(time).getTime() : NaN;
}

const numberOf = ({ record }: StoredEntry): number => (/^\d+$/.test(textOf(record.id) ?? '') ? Number(record.id) : NaN);

/** Whether an entry was stored before a row was created. The entry's table may keep whole seconds only. */
export function predates(entry: StoredEntry, row: Dictionary, { model }: ModelSchema): boolean {
  const created = row[timestampsOf(model).createdAt ?? ''];
  const time = timeOf(entry);
  return created instanceof Date && time + (time % 1000 === 0 ? 999 : 0) < created.getTime();
}

/** The ranks of the last entries that gave a key to a row, and that took it from one. */
interface Lifetime {
  start: number;
  end: number;
}

/** What a list of entries tells of when each key got its present row. */
export class Lifetimes {
  /** Later entries rank higher. The list may be sorted either way, so entries without a number or a time rank alike. */
  readonly #rankOf: (entry: StoredEntry) => number;
  readonly #bySchema = new Map<ModelSchema, Map<string, Lifetime>>();

  constructor(entries: readonly StoredEntry[]) {
    this.#rankOf = [numberOf, timeOf].find((rank) => entries.every((entry) => rank(entry) >= 0)) ?? (() => 0);
    for (const entry of entries) this.#note(entry);
  }

  #of(schema: ModelSchema, key: Key): Lifetime {
    const lifetimes = remember(this.#bySchema, schema, () => new Map<string, Lifetime>());
    return remember(lifetimes, spellKey(key, schema), () => ({ start: -Infinity, end: -Infinity }));
  }

  #note(entry: StoredEntry): void {
    const rank = this.#rankOf(entry);
    const own = this.#of(entry.schema, entry.key);
    const former = this.#of(entry.schema, formerKeyOf(entry));
    if (former !== own || isHardDelete(entry)) former.end = Math.max(former.end, rank);
    if (former === own && !isCreate(entry)) return;
    // Of two rows that got one key, the first has ended, if only by a cascade that left no entry.
    own.end = Math.max(own.end, Math.min(own.start, rank));
    own.start = Math.max(own.start, rank);
  }

  /** Whether the key belonged to its present row by the time of this entry. */
  covers(entry: StoredEntry, schema: ModelSchema, key: Key): boolean {
    const { start, end } = this.#of(schema, key);
    const rank = this.#rankOf(entry);
    return rank > end && rank >= start;
  }
}
