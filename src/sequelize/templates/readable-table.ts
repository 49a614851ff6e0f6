import { hasSubquery, TRUE } from '../../core/conditions/condition.js';
import type { Decider } from '../../core/policy/decider.js';
import { rootView } from '../../core/policy/decision-shapes.js';
import type { ModelClass } from '../internals/index.js';
import { schemaOf, type ModelColumn } from '../models/model-schema.js';
import { cachedSql } from '../../sql/cached-sql.js';
import { sqlContextAt } from '../../sql/sql-context.js';
import { renderSelected } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';

/**
 * A model's table as an actor may read it. Databases merge it into the query around it, and so use its indexes.
 *
 *     (SELECT _t.id, CASE WHEN <it is shown> THEN _t.email END AS email FROM users _t WHERE <the row is readable>)
 */
export class ReadableTable {
  /** The columns that are readable on some row. The table has no others. */
  readonly columns: ModelColumn[] = [];
  /** The columns that some row hides or masks. */
  readonly restricted: ModelColumn[] = [];
  /** The primary key, if every row shows it. */
  readonly key: readonly ModelColumn[] | undefined;
  /** The policy needs a subquery to tell which rows are readable. */
  readonly hasSubquery: boolean;
  readonly #select: string;
  readonly #rows: string | undefined;

  constructor(model: ModelClass, decider: Decider) {
    const schema = schemaOf(model);
    const { view, filled } = rootView(decider, schema);
    const sql = Sql.of(model.sequelize);
    const sqlContext = sqlContextAt(sql, model, '_t');
    const selected: string[] = [];
    for (const column of schema.stored()) {
      const when = view.unmaskedCondition(column);
      if (when !== TRUE) this.restricted.push(column);
      if (!when) continue;
      const value = sqlContext.column(column);
      this.columns.push(column);
      selected.push(
        when === TRUE
          ? value
          : `${sql.onlyWhen(renderSelected(when, sqlContext), value)} AS ${sql.quote(column.field)}`,
      );
    }
    const { primaryKey } = schema;
    const showsKey = primaryKey.length > 0 && !primaryKey.some((key) => this.restricted.includes(key));
    this.key = showsKey ? primaryKey : undefined;
    const table = sql.generator.quoteTable(model.getTableName(), '_t');
    this.#select = `SELECT ${selected.join(', ') || '1 AS _row'} FROM ${table}`;
    if (view.rows !== TRUE) this.#rows = cachedSql(filled, '_t', sqlContext);
    this.hasSubquery = hasSubquery(view.rows);
  }

  get hidesRows(): boolean {
    return this.#rows !== undefined;
  }

  /**
   * `ending` follows the WHERE. A database may join other tables, or work out what to sort by, before it runs a subquery
   * of the policy. With `decidesFirst` the policy is repeated in a CASE, which it runs as it reads the table.
   */
  write(ending = '', decidesFirst = false): string {
    const where = this.#rows === undefined ? '' : ` WHERE ${this.#rows}`;
    const first = decidesFirst && this.hasSubquery ? ` AND CASE WHEN ${this.#rows} THEN 1 END = 1` : '';
    return `(${this.#select}${where}${first}${ending})`;
  }
}
