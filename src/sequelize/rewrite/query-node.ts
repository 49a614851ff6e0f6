import { TRUE, type Condition } from '../../core/conditions/condition.js';
import { isTree } from '../../core/conditions/recursion.js';
import { unsupported } from '../../core/errors.js';
import type { FilledShape, RootView } from '../../core/policy/decision-shapes.js';
import type { View } from '../../core/policy/view.js';
import type { ModelClass, Options } from '../internals/index.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../models/model-schema.js';
import { cachedSql } from '../../sql/cached-sql.js';
import type { KeyConstraint } from '../../sql/sql-context.js';
import { sqlContextAt, render, type SqlContext } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';
import { constraintAcross } from '../../sql/trees/key-constraints.js';
import { mayTest, constraintOfWhere } from '../../sql/trees/constraints-in-where.js';
import { extended, remember } from '../../core/support.js';

/** What makes a node the table that a statement starts from. */
export interface Anchor {
  readonly alias: string;
  /** The statement is an UPDATE or a DELETE of this table. */
  readonly isWritten?: boolean;
  /** A condition on the parent row, which is not in the statement. */
  readonly parent?: (condition: Condition, sqlContext: SqlContext) => string;
  /** That a foreign key, given as SQL, points at such a parent row. */
  readonly pointsAt?: (key: string, sql: Sql) => string;
  /** What must hold besides the view's own condition. */
  readonly extra?: (sqlContext: SqlContext) => string;
}

/** One model in a query: what the actor may see of it, and under which name the SQL finds it. */
export class QueryNode {
  readonly schema: ModelSchema;
  readonly sql: Sql;
  anchor: Anchor | undefined;
  /** For joining rows, the name that `through: { as }` gives them. */
  throughAlias: string | undefined;
  /** The caller's clauses here name columns in ways whose meaning depends on the statement that they end up in. */
  namesColumns = false;
  /** Under a limit, Sequelize puts some tables in a subquery, and the rest see only what it selects. */
  inSubquery = false;
  /** The statement that starts from this node has a GROUP BY. */
  isGrouped = false;
  /** The statement has a GROUP BY, and its database would not see that the policy's SQL has one value for each group. */
  needsAggregates = false;
  /** Sequelize brackets some joins together, and nothing inside sees out. These are the includes at the head of each. */
  bracketedWith: readonly QueryNode[] = [];
  /** While a SELECT is being written, this node's part of it, and its `where` before the policy was added. */
  statement: { readonly options: Options; readonly where: unknown } | undefined;
  /** Columns that conditions on this node read, and that such a subquery must therefore select. */
  readonly lent = new Set<ModelColumn>();
  /** Set where the decision has a shape, whose SQL is cached. */
  #filled: FilledShape | undefined;
  readonly #children = new Map<ModelRelation, QueryNode>();

  private constructor(
    readonly view: View,
    public model: ModelClass,
    readonly parent?: QueryNode,
  ) {
    this.schema = view.schema as ModelSchema;
    this.sql = Sql.of(model.sequelize);
  }

  static root(view: View, model: ModelClass, anchor: Anchor = { alias: model.name }): QueryNode {
    const node = new QueryNode(view, model);
    node.anchor = anchor;
    return node;
  }

  static shapedRoot({ view, filled }: RootView, model: ModelClass): QueryNode {
    const node = QueryNode.root(view, model);
    node.#filled = filled;
    return node;
  }

  get relation(): ModelRelation | undefined {
    return this.view.relation as ModelRelation | undefined;
  }

  /** Whether these are the joining rows of a many-to-many include. */
  get isLink(): boolean {
    return this.parent !== undefined && this.relation === this.parent.relation?.link;
  }

  /** The name under which the including row holds this node's rows. */
  get name(): string {
    return this.throughAlias ?? this.relation!.name;
  }

  child(relation: ModelRelation): QueryNode {
    return remember(
      this.#children,
      relation,
      () => new QueryNode(this.view.child(relation), relation.association.target, this),
    );
  }

  /** The child that an alias stands for: an association, or the joining rows by which this node was reached. */
  enter(name: string): QueryNode | undefined {
    const link = this.relation?.link;
    const relation = link && this.child(link).name === name ? link : this.schema.relation(name);
    return relation && this.child(relation);
  }

  get alias(): string {
    if (this.anchor) return this.anchor.alias;
    return this.parent!.anchor ? this.name : `${this.parent!.alias}->${this.name}`;
  }

  /**
   * Where this node's row is found. `alias` is given from within the node's own join condition.
   *
   * For a required to-many include under a limit, Sequelize renders that condition a second time, in a subquery of its
   * own and under a shorter alias. The parents' aliases follow from the one in use.
   */
  sqlContext(alias?: string): SqlContext {
    if (alias === undefined || alias === this.alias)
      return this.#sqlContext(this.alias, false, alias ? this.bracketedWith : []);
    // There, the only brackets are those around a nested many-to-many include and its joining rows.
    return this.#sqlContext(alias, false, this.isLink && alias.includes('->') ? [this.parent!] : []);
  }

  #sqlContext(alias: string, outside: boolean, brackets: readonly QueryNode[]): SqlContext {
    const { sql } = this;
    const usual = alias === this.alias;
    const selected = outside && this.inSubquery && !this.anchor;
    const sqlContext: SqlContext = {
      sql,
      model: this.model,
      depth: 0,
      constraint: () => this.#constraint(),
      column: ({ field }) =>
        selected ? sql.quote(`${alias.replaceAll('->', '.')}.${field}`) : `${sql.quote(alias)}.${sql.quote(field)}`,
      parent: (condition, looksUp) => {
        if (this.anchor) return this.anchor.parent!(condition, sqlContext);
        const { link } = this.relation!;
        if (brackets.includes(this))
          return this.#lookUpParent(condition, sqlContext, link && `${alias}->${this.child(link).name}`);
        const cut = alias.lastIndexOf('->');
        const parentAlias = usual || cut === -1 ? this.parent!.alias : alias.slice(0, cut);
        const above = this.parent!.#sqlContext(parentAlias, usual && (outside || !this.inSubquery), brackets);
        return render(condition, extended(above, { looksUp }));
      },
    };
    return sqlContext;
  }

  /** The rows that the statement is about, by its own `where` or by that of an including model. */
  #constraint(): KeyConstraint | undefined {
    if (!this.statement) return undefined;
    const { options, where } = this.statement;
    const { parent } = this;
    if (options.or || options.right) return undefined;
    const own = constraintOfWhere(where, this.schema, this.sql);
    if (own || this.anchor || options.on) return own;
    const above = parent!.#constraint();
    return above && constraintAcross(this.relation!, above, parent!.sqlContext());
  }

  /** Whether a tree alone says by which keys the statement finds its rows. */
  #findsRowsByTree(): boolean {
    const { statement, anchor, schema } = this;
    if (!isTree(this.view.rows) || !statement || !anchor || anchor.extra) return false;
    const { options, where } = statement;
    return (
      !options.hasIncludeRequired && !options.groupedLimit && !schema.primaryKey.some((key) => mayTest(where, key))
    );
  }

  /** Where the parent's table cannot be named, its row is found again by the key that points at it. */
  #lookUpParent(condition: Condition, sqlContext: SqlContext, linkAlias?: string): string {
    const { sql } = this;
    const [parent, { key, targetKey, link, association, isBelongsTo, name }] = [this.parent!, this.relation!];
    if (isBelongsTo || (link && linkAlias === undefined)) {
      throw unsupported(
        `What "${name}" shows depends on the including row, which a join inside it cannot see when it is optional and ` +
          'has a required include. Make both required, or both optional.',
      );
    }
    const alias = `_p${sqlContext.depth + 1}`;
    const found: SqlContext = {
      ...sqlContextAt(sql, parent.model, alias, sqlContext.depth + 1),
      parent: (further) =>
        parent.anchor ? parent.anchor.parent!(further, found) : parent.#lookUpParent(further, found),
    };
    const pointer = link
      ? sqlContextAt(sql, this.model, linkAlias!).column(link.target.column(association.foreignKey)!)
      : sqlContext.column(targetKey);
    const table = sql.generator.quoteTable(parent.model.getTableName(), alias);
    return `${pointer} IN (${sql.subselect} ${found.column(key)} FROM ${table} WHERE ${render(condition, found)})`;
  }

  get isRestricted(): boolean {
    return this.view.rows !== TRUE || this.anchor?.extra !== undefined;
  }

  /** The SQL that keeps the rows which the actor may see. With `head`, it stands in the join condition of that include. */
  rowsSql(alias?: string, head?: QueryNode): string {
    const sqlContext = head ? this.#sqlContext(this.alias, false, head.bracketedWith) : this.sqlContext(alias);
    const at = this.#findsRowsByTree() ? extended(sqlContext, { findsRows: true }) : sqlContext;
    const isUsual = !head && (alias === undefined || alias === this.alias);
    const rows = isUsual && this.#filled ? cachedSql(this.#filled, this.alias, at) : render(this.view.rows, at);
    return this.anchor?.extra ? `${rows} AND ${this.anchor.extra(sqlContext)}` : rows;
  }
}
