import isEqual from 'lodash/isEqual.js';
import type { Decider } from '../core/policy/decider.js';
import { View } from '../core/policy/view.js';
import { isPlainObject, remember, toArray, type Dictionary } from '../core/support.js';
import type { Actor } from '../runtime/actor.js';
import { rulesOf } from '../sequelize/attributes/rules.js';
import type { ModelClass, Options } from '../sequelize/internals/index.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../sequelize/models/model-schema.js';
import type { Key } from '../sequelize/stored-rows/keys.js';
import type { StoredRow } from '../sequelize/stored-rows/table.js';
import { hiddenPersonColumns } from './change-author.js';
import { fieldsShown, type ReadableRow } from './fields-shown.js';
import { isCreate, isDelete, Lifetimes, predates } from './lifetimes.js';
import { PresentRows, visibleAlong, type Path } from './present-rows.js';
import { keyIn, valuesIn, type StoredEntry } from './stored-entries.js';

/** What an actor may see of an entry. */
export interface Shown {
  /** The readable parts of the row's key, as its JSON has them. */
  readonly key: Dictionary;
  readonly before: Dictionary;
  readonly after: Dictionary;
  /** The hidden columns that the entry's actor could give away, of the row and of those in its lists. */
  readonly atRisk: readonly ModelColumn[];
}

/** The associations whose lists an entry holds. */
const relationsIn = ({ schema, before, after }: StoredEntry): ModelRelation[] =>
  Object.keys({ ...before, ...after })
    .filter((name) => !schema.column(name) && !rulesOf(schema.model)?.hidden.has(name))
    .flatMap((name) => schema.relation(name) ?? []);

/** Whether a column of a list's rows only joins them to the row that has the list. */
const joinsBy = ({ isBelongsTo, keyHolder, association }: ModelRelation, column: ModelColumn): boolean =>
  !isBelongsTo &&
  [association.foreignKey, association.otherKey].some((name) => keyHolder.column(name ?? '') === column);

const itemsIn = (held: unknown): Dictionary[] => toArray(held).filter(isPlainObject);

/** A field that looks unchanged, or of which one side is withheld, would only tell that something hidden has changed. */
function tellsHiddenChange(entry: StoredEntry, name: string, before: unknown, after: unknown): boolean {
  if (before !== undefined && after !== undefined) return isEqual(before, after);
  const withheld = before === undefined ? entry.before : entry.after;
  return Object.keys(withheld).some((key) => entry.schema.find(key)?.name === name);
}

/** Redacts one list of entries for one actor. */
export class EntryRedactor {
  readonly #rows: PresentRows;
  readonly #lifetimes: Lifetimes;
  readonly #views = new Map<ModelSchema, View>();
  readonly #ofRows = new Map<StoredRow, Pick<Shown, 'key' | 'atRisk'>>();

  constructor(
    private readonly entries: readonly StoredEntry[],
    private readonly actor: Actor,
    private readonly decider: Decider,
    options: Options,
  ) {
    this.#rows = new PresentRows(options);
    this.#lifetimes = new Lifetimes(entries);
  }

  #viewOf(schema: ModelSchema): View {
    return remember(this.#views, schema, () => View.reading(this.decider, schema));
  }

  /** The lists of an entry that some rule could let the actor see. */
  #listsOf(entry: StoredEntry): ModelRelation[] {
    return relationsIn(entry).filter((relation) => this.#viewOf(entry.schema).child(relation).possible);
  }

  /** Asks the database about each row that the entries name. */
  async load(): Promise<void> {
    const { entries, lists, views } = await this.decider.settle(() => this.#decide());
    for (const view of views) this.#rows.askAbout(view);
    for (const { schema, key } of entries) this.#rows.by(schema).want(key);
    for (const { relation, keys } of lists) for (const key of keys) this.#rows.by(relation.target).want(key);

    // A joining row is found by values of its two ends, which need not be their primary keys.
    const joined = lists.filter(({ relation }) => relation.link);
    await this.#rows.load(new Set(joined.flatMap(({ relation }) => [relation.source, relation.target])));
    for (const { entry, relation, keys } of joined) {
      const source = this.#rowAt(entry, entry.schema, entry.key);
      for (const target of keys.map((key) => this.#rowAt(entry, relation.target, key)))
        if (source && target) this.#linksOf(relation).want(endsOf(relation, source, target));
    }
    await this.#rows.load();
  }

  /** Makes every decision that is needed, and so may be started again by an asynchronous condition. */
  #decide(): { entries: StoredEntry[]; lists: List[]; views: Set<View> } {
    const entries = this.entries.filter(({ schema }) => this.#viewOf(schema).possible);
    const lists = entries.flatMap((entry) => this.#listsOf(entry).map((relation) => listIn(entry, relation)));
    const below = lists.flatMap(({ relation, entry }) => {
      const view = this.#viewOf(entry.schema).child(relation);
      return relation.link ? [view, view.child(relation.link)] : [view];
    });
    return { entries, lists, views: new Set([...this.#views.values(), ...below]) };
  }

  #linksOf({ link, linkKey }: ModelRelation): ReturnType<PresentRows['by']> {
    return this.#rows.by(link!.target, [linkKey!, link!.targetKey]);
  }

  /** The stored row that an entry means by this key. */
  #rowAt(entry: StoredEntry, schema: ModelSchema, key: Key): StoredRow | undefined {
    const [row, rival] = this.#rows.by(schema).get(key);
    const isMeant = row && !rival && this.#lifetimes.covers(entry, schema, key) && !predates(entry, row.values, schema);
    return isMeant ? row : undefined;
  }

  #readableAlong(model: ModelClass, view: View, path: Path): ReadableRow | undefined {
    const visibleFields = visibleAlong(view, path);
    return visibleFields && { actor: this.actor, model, visibleFields, path };
  }

  /** The joining row between the ends of a path. Of several, the entry does not tell which it means. */
  #linkAlong(entry: StoredEntry, relation: ModelRelation, [target, source]: Path): StoredRow | undefined {
    const scope = Object.entries(relation.association.through!.scope ?? {});
    const [link, rival] = this.#linksOf(relation)
      .get(endsOf(relation, source!, target!))
      .filter(({ values }) => scope.every(([name, value]) => isEqual(values[name], value)));
    return link && !rival && !predates(entry, link.values, relation.link!.target) ? link : undefined;
  }

  /** One row of a list, as an include would show it. */
  #itemShown(
    entry: StoredEntry,
    relation: ModelRelation,
    item: Dictionary,
    { path: above }: ReadableRow,
    atRisk: ModelColumn[],
  ): Dictionary | undefined {
    const { target, link, association } = relation;
    const view = this.#viewOf(entry.schema).child(relation);
    const key = keyIn(valuesIn(item, target), target);
    const row = key && this.#rowAt(entry, target, key);
    const readable = row && this.#readableAlong(association.target, view, [row, ...above]);
    if (!readable) return undefined;
    atRisk.push(...hiddenPersonColumns(readable).filter((column) => !joinsBy(relation, column)));
    if (!link) return fieldsShown(item, readable);

    const path = [this.#linkAlong(entry, relation, readable.path), ...readable.path];
    const joining = this.#readableAlong(association.through!.model, view.child(link), path);
    if (!joining) return undefined;
    atRisk.push(...hiddenPersonColumns(joining).filter((column) => !joinsBy(relation, column)));
    const { [link.name]: extra, ...own } = item;
    const isHidden = rulesOf(target.model)?.hidden.has(link.name);
    const shown = isPlainObject(extra) && !isHidden ? fieldsShown(extra, joining) : {};
    return { ...fieldsShown(own, readable), ...(Object.keys(shown).length > 0 && { [link.name]: shown }) };
  }

  #sideShown(entry: StoredEntry, fields: Dictionary, readable: ReadableRow, atRisk: ModelColumn[]): Dictionary {
    const shown = fieldsShown(fields, readable);
    for (const relation of this.#listsOf(entry).filter(({ name }) => Object.hasOwn(fields, name))) {
      const held = itemsIn(fields[relation.name]);
      const items = held.flatMap((item) => this.#itemShown(entry, relation, item, readable, atRisk) ?? []);
      shown[relation.name] = relation.many ? items : (items[0] ?? null);
    }
    return shown;
  }

  /** Undefined for an entry that the actor may not see. `load` must have run. */
  show(entry: StoredEntry): Shown | undefined {
    const { schema, record } = entry;
    const row = this.#rowAt(entry, schema, entry.key);
    const readable = row && this.#readableAlong(schema.model, this.#viewOf(schema), [row]);
    if (!readable) return undefined;
    const ofRow = remember(this.#ofRows, row, () => ({
      key: fieldsShown(Object.fromEntries(schema.primaryKey.map(({ name }) => [name, row.values[name]])), readable),
      atRisk: hiddenPersonColumns(readable),
    }));
    const atRisk = [...ofRow.atRisk];
    const before = this.#sideShown(entry, entry.before, readable, atRisk);
    const after = this.#sideShown(entry, entry.after, readable, atRisk);
    for (const name of Object.keys({ ...before, ...after })) {
      if (!tellsHiddenChange(entry, name, before[name], after[name])) continue;
      delete before[name];
      delete after[name];
    }
    const isUpdate = !isCreate(entry) && !isDelete(entry) && record.action !== 'restore';
    if (isUpdate && Object.keys({ ...before, ...after }).length === 0) return undefined;
    return { key: ofRow.key, before, after, atRisk };
  }
}

/** The keys of the rows that an entry holds under one association, before or after. */
interface List {
  readonly entry: StoredEntry;
  readonly relation: ModelRelation;
  readonly keys: readonly Key[];
}

function listIn(entry: StoredEntry, relation: ModelRelation): List {
  const { name, target } = relation;
  const items = [...itemsIn(entry.before[name]), ...itemsIn(entry.after[name])];
  const keys = items.map((item) => keyIn(valuesIn(item, target), target)).filter((key) => key !== undefined);
  return { entry, relation, keys };
}

/** What a joining row holds of the two rows that it joins. */
const endsOf = ({ key, targetKey }: ModelRelation, source: StoredRow, target: StoredRow): Key => [
  source.values[key.name],
  target.values[targetKey.name],
];
