import type { Sequelize, Transaction } from 'sequelize';
import { AccessControlError, MissingActorError } from '../core/errors.js';
import { checkOptionNames } from '../core/options.js';
import { describeType, isArray, isPlainObject, type Dictionary } from '../core/support.js';
import type { Actor } from '../runtime/actor.js';
import { checkNotLate } from '../runtime/request.js';
import { actorOption } from '../sequelize/guard/actor-option.js';
import { rethrowWithoutValues } from '../sequelize/guard/database-errors.js';
import { deciderFor } from '../sequelize/guard/entry.js';
import { installationOf, type Installation } from '../sequelize/guard/installation.js';
import { databaseOf, type Options } from '../sequelize/internals/index.js';
import { copy } from '../sequelize/redact/trim.js';
import { spellKey } from '../sequelize/stored-rows/keys.js';
import { couldHold } from './change-author.js';
import type { HistoryEntry } from './entries.js';
import { EntryRedactor, type Shown } from './entry-redactor.js';
import { recordOf, storedEntry, type StoredEntry } from './stored-entries.js';

/** The options of `redactHistory`. */
export interface RedactHistoryOptions {
  /** Who reads: an actor, or what the guard's `actor()` turns into one. Default: the actor of `run()`. */
  actor?: unknown;
  /** The transaction in which the rows are looked up. */
  transaction?: Transaction | null;
  /** Further properties of an entry to copy unredacted: columns of your own table, or the whole `actor`. */
  keep?: readonly string[];
}

/** An entry as one actor may see it. What was not stored with the entry is missing here too. */
export interface RedactedEntry extends Partial<Omit<HistoryEntry, 'data' | 'actor'>> {
  /** Who made the change. It is missing where it could give away a hidden column, and has `roles` only under `keep`. */
  actor?: Partial<NonNullable<HistoryEntry['actor']>> | null;
  /** The row and the readable part of its change. Like `reference`, `id` is missing where the key is unreadable. */
  data: HistoryEntry['data'];
  /** The stored entry's own `id` and `createdAt`, and what `keep` names. */
  [property: string]: unknown;
}

/** A column that the application has added to its table may repeat any value. */
const ALWAYS_KEPT = ['id', 'createdAt', 'created_at', 'type', 'action', 'executionTime'];

const HISTORY = 'the history';

function keptBy({ keep = [] }: RedactHistoryOptions): string[] {
  if (!isArray(keep) || !keep.every((name) => typeof name === 'string' && name !== 'data'))
    throw new AccessControlError("keep is a list of an entry's properties other than data, such as ['actor'].");
  return [...ALWAYS_KEPT, ...keep];
}

async function readerOf(installation: Installation, options: Options): Promise<Actor> {
  const named = actorOption(options);
  if (named === undefined) checkNotLate(HISTORY);
  const actor = await installation.actorFor(named === undefined ? installation.ambientActor(options) : named, HISTORY);
  if (actor) return actor;
  throw new MissingActorError(
    HISTORY,
    'redactHistory() needs an actor. Pass { actor }, or call it inside actor.run().',
  );
}

/** An actor's roles are left out, as they are mostly a column of its user, which the policy may hide. */
function actorShown({ actor }: Dictionary, atRisk: Shown['atRisk']): Dictionary {
  if (actor === null) return { actor };
  if (!isPlainObject(actor)) return {};
  const { id = null, omnipotent } = actor;
  if (id !== null && atRisk.some((column) => couldHold(column, id))) return {};
  return { actor: { id: copy(id), ...(omnipotent === true && { omnipotent }) } };
}

function redacted(entry: StoredEntry, { key, before, after, atRisk }: Shown, kept: readonly string[]): Dictionary {
  const { record, schema } = entry;
  const parts = schema.primaryKey.map(({ name }) => key[name]);
  const isWhole = !parts.includes(undefined);
  const showsStoredKey = isWhole && spellKey(parts, schema) === spellKey(entry.key, schema);
  const names = [...kept, ...(showsStoredKey ? ['reference'] : [])].filter((name) => Object.hasOwn(record, name));
  const id = isWhole && { id: copy(parts.length === 1 ? parts[0] : key) };
  return {
    ...actorShown(record, atRisk),
    ...Object.fromEntries(names.map((name) => [name, copy(record[name])])),
    data: { ...id, type: schema.name, before, after },
  };
}

/**
 * Copies of the entries whose row the actor may read now, in their order, with only what that row would show.
 * It takes entries as `log` got them, or as instances or raw rows of your own table, and sends one statement for each model.
 *
 * @example
 * const entries = await Log.findAll({ where: { reference: 'project-1' }, actor: new Omnipotent() });
 * res.json(await redactHistory(sequelize, entries, { actor }));
 */
export async function redactHistory(
  sequelize: Sequelize,
  entries: readonly object[],
  options: RedactHistoryOptions = {},
): Promise<RedactedEntry[]> {
  const database = databaseOf(sequelize, 'redactHistory()');
  const installation = installationOf(database);
  if (!installation) throw new AccessControlError('redactHistory() needs a policy. Call guard() first.');
  if (!isArray(entries))
    throw new AccessControlError(`redactHistory() takes a list of entries, not ${describeType(entries)}.`);
  if (!isPlainObject(options))
    throw new AccessControlError(`redactHistory() takes options, not ${describeType(options)}.`);
  checkOptionNames(options, ['actor', 'transaction', 'keep'], 'redactHistory()');
  const kept = keptBy(options);
  const records = entries.map(recordOf);
  const actor = await readerOf(installation, options);
  const { subject } = actor;
  if (!subject) return copy(records) as RedactedEntry[];

  installation.validate();
  const stored = records.flatMap((record) => storedEntry(record, database) ?? []);
  const call = { installation, actor, subject, options: { ...options } as Options };
  const redactor = new EntryRedactor(stored, actor, deciderFor(call), call.options);
  await redactor.load().catch(rethrowWithoutValues);
  return stored.flatMap((entry) => {
    const shown = redactor.show(entry);
    return shown ? (redacted(entry, shown, kept) as RedactedEntry) : [];
  });
}
