import isEqual from 'lodash/isEqual.js';
import { Op } from 'sequelize';
import { identityOf } from '../sequelize/stored-rows/keys.js';
import { Table, type StoredRow } from '../sequelize/stored-rows/table.js';
import { convert } from '../core/conditions/values.js';
import { homeSchemaOf, inColumns, type ModelClass, type Options } from '../sequelize/internals/index.js';
import { schemaDelimiterOf, schemaNameOf } from '../sequelize/internals/private-members.js';
import { schemaOf, type ModelColumn, type ModelRelation, type ModelSchema } from '../sequelize/models/model-schema.js';
import { groupBy, type Dictionary } from '../core/support.js';
import { tuplesOf } from '../sequelize/stored-rows/conflicts.js';
import { eventOn, fieldsOf, isLive, keyFieldsOf, type Event } from './entries.js';
import { Sql } from '../sql/sql.js';

/** The models whose rows make up what an association holds. */
export const partsOf = ({ target, keyHolder }: ModelRelation): ModelSchema[] => [...new Set([target, keyHolder])];

/** A joined key as text. MariaDB joins text whatever its case, so there that must not tell keys apart. */
function spell(value: unknown, { type, attribute }: ModelColumn): string {
  const text = Buffer.isBuffer(value) ? value.toString('hex') : String(convert(value, type) ?? value);
  return Sql.of(attribute.Model.sequelize).dialect.joinsIgnoreCase ? text.toLowerCase() : text;
}

function lookUpBy(rows: readonly StoredRow[], column: ModelColumn): (value: unknown) => Dictionary[] {
  const groups = groupBy(valuesOf(rows), (values) => spell(values[column.name], column));
  return (value) => (value === null ? [] : (groups.get(spell(value, column)) ?? []));
}

const valuesOf = (rows: readonly StoredRow[]): Dictionary[] => rows.map(({ values }) => values);

/** Follows what one association with `extendHistory` holds, around one statement. */
export class Related {
  /** The rows of the source that the statement may concern, and what each held before it. */
  readonly #before = new Map<string, { parent: StoredRow; held: unknown }>();
  readonly #source: Table;
  private readonly changed: ModelSchema;

  constructor(
    private readonly relation: ModelRelation,
    private readonly written: ModelClass,
    private readonly options: Options,
  ) {
    this.changed = schemaOf(written);
    this.#source = this.#tableOf(relation.association.source);
  }

  /** A write through `Model.schema()` has its related rows in that schema too. */
  #tableOf(model: ModelClass): Table {
    const name = schemaNameOf(this.written);
    const schemaDelimiter = schemaDelimiterOf(this.written);
    const home = homeSchemaOf(this.written);
    const moved = name && name !== home && schemaNameOf(model) === home;
    return new Table(moved ? model.schema(name, { schemaDelimiter }) : model, this.options);
  }

  /** The rows of `model` whose `column` is what one of `rows` has under `name`. */
  async #find(
    model: ModelClass,
    column: ModelColumn,
    rows: readonly Dictionary[],
    name: string,
    scope?: Dictionary,
    lock = false,
  ): Promise<StoredRow[]> {
    const distinct = [...new Set(rows.map((row) => row[name]))].map((value) => new Map([[column.name, value]]));
    const tuples = tuplesOf(distinct, [column]);
    if (tuples.length === 0) return [];
    const table = this.#tableOf(model);
    const where = { [Op.and]: [table.whereIn([column], tuples), inColumns(scope ?? {}, model)] };
    return table.find({ where, questions: [], values: true, lock, ordered: true });
  }

  /** Finds the source rows above these rows. It locks them, so that two writes below one are told one after the other. */
  async #parentsOf(rows: readonly Dictionary[]): Promise<StoredRow[]> {
    const { relation, changed } = this;
    const { association, key, targetKey, link, source, target } = relation;
    const by = (from: readonly Dictionary[], name: string): Promise<StoredRow[]> =>
      this.#find(association.source, key, from, name, undefined, true);
    if (link) {
      const otherKey = link.target.column(association.otherKey!)!;
      const links =
        changed === target ? await this.#find(association.through!.model, otherKey, rows, targetKey.name) : [];
      return by(changed === target ? valuesOf(links) : rows, association.foreignKey);
    }
    const above = changed === target ? await by(rows, targetKey.name) : [];
    if (!relation.isBelongsTo || changed !== source) return above;
    const keys = tuplesOf(
      rows.map((row) => new Map(Object.entries(row))),
      source.primaryKey,
    );
    return [...above, ...(await this.#source.find({ keys, questions: [], values: true }))];
  }

  /** What each parent holds now, but for the rows that `counts` rejects. */
  async #held(
    parents: readonly StoredRow[],
    counts: (row: Dictionary, schema: ModelSchema) => boolean = isLive,
  ): Promise<unknown[]> {
    const { association, key, targetKey, link, target, many, isBelongsTo } = this.relation;
    const { foreignKey, otherKey, through, scope } = association;
    const show = (row: Dictionary): Dictionary => ({
      ...keyFieldsOf(row, target),
      ...fieldsOf(row, target, link || isBelongsTo ? [] : [foreignKey]),
    });
    const targetsOf = async (rows: readonly Dictionary[], name: string): Promise<(value: unknown) => Dictionary[]> => {
      const found = await this.#find(association.target, targetKey, rows, name, scope);
      return lookUpBy(
        found.filter(({ values }) => counts(values, target)),
        targetKey,
      );
    };
    if (!link) {
      const targets = await targetsOf(valuesOf(parents), key.name);
      return parents
        .map(({ values }) => targets(values[key.name]).map(show))
        .map((rows) => (many ? rows : (rows[0] ?? null)));
    }
    const pointer = link.target.column(foreignKey)!;
    const found = await this.#find(through!.model, pointer, valuesOf(parents), key.name, through!.scope);
    const links = found.filter(({ values }) => counts(values, link.target));
    const [linksOf, targets] = [lookUpBy(links, pointer), await targetsOf(valuesOf(links), otherKey!)];
    const joined = (row: Dictionary): Dictionary[] => {
      const extra = fieldsOf(row, link.target, [foreignKey, otherKey!]);
      return targets(row[otherKey!]).map((other) => ({
        ...show(other),
        ...(Object.keys(extra).length > 0 && { [link.name]: extra }),
      }));
    };
    return parents.map(({ values }) => linksOf(values[key.name]).flatMap(joined));
  }

  /** Notes what the parents of these rows hold. The rows are the written model's, as they are stored and as they will be. */
  async look(rows: readonly Dictionary[], counts?: (row: Dictionary, schema: ModelSchema) => boolean): Promise<void> {
    const spelled = (await this.#parentsOf(rows)).map((parent) => [identityOf(parent.key)!, parent] as const);
    const parents = [...new Map(spelled.filter(([name]) => !this.#before.has(name)))];
    const held = await this.#held(
      parents.map(([, parent]) => parent),
      counts,
    );
    parents.forEach(([name, parent], index) => this.#before.set(name, { parent, held: held[index] }));
  }

  /** An event for each parent whose association has changed. The rows are the written model's, as the statement left them. */
  async events(rows: readonly Dictionary[]): Promise<Event[]> {
    const { relation, changed } = this;
    // A key that the database has computed leads to a parent that was not looked at. It held all but these rows.
    const spellKey = (row: Dictionary): string =>
      JSON.stringify(changed.primaryKey.map((column) => spell(row[column.name], column)));
    const moved = new Set(rows.map(spellKey));
    if (!relation.isBelongsTo)
      await this.look(rows, (row, schema) => isLive(row, schema) && !(schema === changed && moved.has(spellKey(row))));
    const keys = [...this.#before.values()].map(({ parent }) => parent.key);
    const parents =
      keys.length > 0 ? await this.#source.find({ keys, questions: [], values: true, ordered: true }) : [];
    const held = await this.#held(parents);
    return parents.flatMap(({ key, values }, index) => {
      const [before, after] = [this.#before.get(identityOf(key)!)!.held, held[index]];
      return isEqual(before, after)
        ? []
        : eventOn(relation.source, values, 'update', { [relation.name]: before }, { [relation.name]: after });
    });
  }
}
