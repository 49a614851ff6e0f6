import { Op } from 'sequelize';
import { TRUE, type Condition } from '../../core/conditions/condition.js';
import { unsupported } from '../../core/errors.js';
import { Expressions, includesOf, type Include, type Options } from '../internals/index.js';
import { isLinkInclude } from '../internals/private-members.js';
import type { ModelColumn } from '../models/model-schema.js';
import { isArray, toArray } from '../../core/support.js';
import { render } from '../../sql/render.js';
import { AbilityFlags, type Abilities } from './ability-flags.js';
import { aggregates } from './expression-shapes.js';
import { clauseIn, Fragment, restrict, RowsFragment } from './fragments.js';
import { nodeOf } from './include-nodes.js';
import type { ResultShape } from './result-shape.js';
import type { QueryNode } from './query-node.js';
import type { References } from './references.js';
import { isDecidedLate, parentDepth, readableRow } from './readable-rows.js';
import { keepResultNames } from './result-names.js';
import { noteUncheckedRisk, shieldUnchecked } from '../templates/in-filters.js';
import { addFlags, flagsFor, NOTHING, select, type Needs, type Selection } from './selection.js';

/** On a separate include, the node that its own statement will start from. */
export const SEPARATE = Symbol('separate');

/** Decides what the options `can` and `abilities` ask of one model's rows. An aggregate has no abilities. */
interface Asking {
  readonly rowsAskedIn: (options: Options, node: QueryNode) => Condition;
  readonly abilitiesIn: ((options: Options, node: QueryNode) => Abilities | undefined) | undefined;
}

interface Child {
  readonly include: Include;
  readonly node: QueryNode;
}

/** Whether some rows here, or of an including model, are held back. Rows that only a path opens are: all but the linked ones. */
const isNarrowed = (node: QueryNode | undefined): boolean =>
  node !== undefined && (node.isRestricted || node.view.byPath || isNarrowed(node.parent));

const isRawSql = (item: unknown): boolean => item instanceof Expressions.Literal && !(item instanceof Fragment);

const NO_ROWS = new Fragment(() => '0 = 1');

/** Puts the policy into a SELECT that Sequelize has finished preparing: scopes merged, includes resolved, names mapped. */
export class GuardedSelect {
  readonly shape: ResultShape;
  readonly #nodes: QueryNode[] = [];
  readonly #saved: [Options, Options][] = [];
  readonly #unwritten = new Set<QueryNode>();
  readonly #summary: boolean;
  /** The tables that show rows, each with its options. */
  readonly #visited: Child[] = [];
  readonly #needsAggregates: boolean;

  /** Changes `options`, and its includes until `undo` is called. `lateKeys` are those that Sequelize will match the rows by. */
  constructor(
    private readonly options: Options,
    private readonly references: References,
    private readonly asking: Asking,
    private readonly lateKeys: readonly ModelColumn[] = [],
  ) {
    const { root } = references;
    this.#summary = Boolean(options.group) || this.#aggregates(options);
    // With both of these set, Sequelize writes no WHERE at all: not even the association's own.
    if (options.groupedLimit && (isNarrowed(root) || options.can !== undefined)) options.subQuery = false;
    root.inSubquery = Boolean(
      options.groupedLimit ?? options.subQuery ?? (options.limit && options.hasMultiAssociation),
    );
    root.isGrouped = toArray(options.group || []).length > 0;
    // Raw SQL may group by the alias or the position of a selected value, which must then be no aggregate.
    this.#needsAggregates =
      root.sql.dialect.havingSeesResult === true &&
      !root.inSubquery &&
      root.isGrouped &&
      !toArray(options.group).some(isRawSql);
    try {
      this.shape = this.#visit(options, root, '');
      references.prepared = this.#nodes;
      this.#holdBackWhatMayFail();
      references.checkBareNames(this.#nodes, options.attributes);
      if (!this.shape.needsNoRedaction) keepResultNames(options, this.shape);
    } catch (error) {
      this.undo();
      throw error;
    }
  }

  /** Sequelize skips a `where` in some shapes of query. The rows of one that we do not know of must not get out. */
  confirm(): void {
    const [node] = this.#unwritten;
    if (node)
      throw unsupported(
        `Sequelize left the policy for ${node.schema.name} out of this query, so its result is withheld. Try it with subQuery: false, or without separate.`,
      );
  }

  /** Instances keep the include tree, and `reload` uses it again, perhaps for another actor. */
  undo(): void {
    for (const [include, before] of this.#saved) Object.assign(include, before);
    for (const node of this.#nodes) node.statement = undefined;
  }

  #aggregates(options: Options): boolean {
    return (
      aggregates(options.attributes) ||
      includesOf(options).some((include) => !include.separate && this.#aggregates(include))
    );
  }

  #isPerRow(node: QueryNode): boolean {
    if (!this.#summary) return true;
    const groups = toArray(this.options.group).map((item) => (item instanceof Expressions.Col ? item.col : item));
    const names = groups.filter((name) => typeof name === 'string').map((name) => name.replaceAll('->', '.'));
    const grouped = ({ field, name }: ModelColumn): boolean =>
      names.includes(`${node.alias.replaceAll('->', '.')}.${field}`) ||
      (node.anchor !== undefined && names.includes(name));
    return node.schema.primaryKey.length > 0 && node.schema.primaryKey.every(grouped);
  }

  #save(include: Include): void {
    const { where, on, attributes, originalAttributes } = include;
    this.#saved.push([include, { where, on, attributes, originalAttributes }]);
  }

  /** Keys that Sequelize reads from a limit's subquery, to join by or to sort by. */
  #keysOf(options: Options, node: QueryNode, joined: readonly Child[]): Pick<Needs, 'keys' | 'sorted'> {
    if (!node.inSubquery) return { keys: new Set(), sorted: [] };
    const names = toArray(node.anchor ? options.order : []).map((item) => (isArray(item) ? item[0] : item));
    const columns = names.flatMap((name) => (typeof name === 'string' && node.schema.find(name)) || []);
    // A dropped virtual takes its columns along, and with one parent left, a separate include gets such a subquery.
    const sorted =
      !node.view.showsAllFields || isNarrowed(node.parent) ? columns.filter(({ type }) => type.kind !== 'virtual') : [];
    const joinKeys = joined.flatMap((child) => (isLinkInclude(child.include) ? [] : child.node.relation!.key));
    return { keys: new Set([...columns, ...joinKeys]), sorted };
  }

  #restrict(options: Options, node: QueryNode): void {
    if (options.on) options.on = { [Op.and]: [options.on] };
    const present = clauseIn(options.where);
    if (!node.isRestricted || (present instanceof RowsFragment && present.node === node && !node.anchor?.extra)) return;
    const head = this.#headFor(options as Include, node);
    const rows = (alias?: string): string => {
      this.#unwritten.delete(node);
      return node.rowsSql(alias, head?.node);
    };
    this.#unwritten.add(node);
    if (!head) {
      options.where = restrict(options.where, new Fragment(rows));
      return;
    }
    // Sequelize's second rendering, for a limit, has no brackets. There the condition stays with its own table.
    const { alias: usual } = head.node;
    const outer = new Fragment((alias, context) =>
      alias === usual && typeof context?.prefix !== 'string' ? rows() : '1 = 1',
    );
    head.include.where = restrict(head.include.where, outer);
    options.where = restrict(
      options.where,
      new Fragment((alias) => (alias === node.alias ? '1 = 1' : node.rowsSql(alias))),
    );
  }

  #keepRowsThatCan(options: Options, node: QueryNode): void {
    const rows = options.can === undefined ? TRUE : this.asking.rowsAskedIn(options, node);
    if (rows === TRUE) return;
    options.where = restrict(options.where, new Fragment((alias) => render(rows, node.sqlContext(alias))));
  }

  /** What the caller wrote has been shielded already. The templates of scopes and hooks are shielded here. */
  #holdBackWhatMayFail(): void {
    const { options, references } = this;
    const { root } = references;
    for (const { include, node } of this.#visited) {
      if (include.where) include.where = shieldUnchecked(include.where, node, references);
      if (include.on) include.on = shieldUnchecked(include.on, node, references);
    }
    if (options.having) options.having = shieldUnchecked(options.having, root, references, 'having');
    // A statement may sort or group by the alias of a selected value.
    const sorted = (options.order ?? options.group) ? [options.order, options.group, options.attributes] : [];
    noteUncheckedRisk(sorted, { references, node: root }, references.sorting);
    if (!references.mayFailEarly(includesOf(options).some(({ separate }) => !separate))) return;
    for (const { include, node } of this.#visited) if (isDecidedLate(node)) this.#decideFirst(include, node);
  }

  /**
   * A database may join other tables, or work out what to sort by, before it runs a subquery of the policy. It cannot
   * take a CASE apart, and so runs that as it reads the table.
   */
  #decideFirst(options: Options, node: QueryNode): void {
    const first = new Fragment((alias) => `CASE WHEN ${readableRow(node, alias)} THEN 1 END = 1`);
    options.where = restrict(options.where, first);
  }

  /**
   *     LEFT JOIN (a INNER JOIN b ON …) ON …
   *
   * If the rows of `b` depend on the parent of `a`, only the outer ON can say so. Across inner joins it means the same.
   */
  #headFor(include: Include, node: QueryNode): Child | undefined {
    let head: Child | undefined;
    let [current, above] = [include, node];
    for (let depth = parentDepth(node.view.rows); depth > 1 && current.required && !above.anchor; depth--) {
      [current, above] = [current.parent as Include, above.parent!];
      if (node.bracketedWith.includes(above)) head = { include: current, node: above };
    }
    return head;
  }

  /** Only a scope, a hook or a test of the key alone gets an unreadable include this far. It filters, and shows nothing. */
  #blind(include: Include, node: QueryNode): void {
    this.#save(include);
    this.#nodes.push(node);
    include.attributes = [];
    include.originalAttributes = [];
    if (!include.required && node.relation!.many) include.where = restrict(include.where, NO_ROWS);
    for (const child of this.#children(include, node)) this.#blind(child.include, child.node);
  }

  #children(options: Options, parent: QueryNode): Child[] {
    const includes = includesOf(options);
    const brackets =
      !parent.anchor &&
      options.required === false &&
      includes.some(({ required, separate }) => required === true && !separate);
    const children = includes.map((include) => {
      const node = isLinkInclude(include) ? parent.child(parent.relation!.link!) : nodeOf(include, parent);
      if (isLinkInclude(include)) node.throughAlias = include.as;
      if (node.namesColumns && Boolean(include.separate) !== (node.references !== undefined)) {
        throw unsupported(`A scope changes whether "${include.as}" is separate. Set separate on the include itself.`);
      }
      if (include.separate) include[SEPARATE] = node;
      else node.anchor = undefined;
      node.inSubquery = !include.separate && Boolean(include.subQuery) && Boolean(this.options.subQuery);
      const heads = [...parent.bracketedWith, ...(brackets || isLinkInclude(include) ? [parent] : [])];
      node.bracketedWith = include.separate ? [] : heads.filter((head) => head.inSubquery === node.inSubquery);
      return { include, node };
    });
    const remaining = children.filter(({ include, node }) => !include.separate || node.view.possible);
    // In place, since Sequelize loads separate includes from this very list.
    if (remaining.length < children.length)
      includes.splice(0, includes.length, ...remaining.map(({ include }) => include));
    return remaining;
  }

  #selectAbilities(options: Options, node: QueryNode, selection: Selection): AbilityFlags | undefined {
    const abilities = options.abilities === undefined ? undefined : this.asking.abilitiesIn?.(options, node);
    if (!abilities || selection === NOTHING || toArray(options.attributes).length === 0) return undefined;
    if (!this.#isPerRow(node))
      throw unsupported(`abilities are answers about single rows. Group by the primary key of ${node.schema.name}.`);
    const flags = new AbilityFlags(abilities, node);
    addFlags(options, flags.attributes, selection.scaffolding);
    return flags;
  }

  #visit(options: Options, node: QueryNode, prefix: string): ResultShape {
    this.#nodes.push(node);
    node.needsAggregates = this.#needsAggregates;
    node.statement = { options, where: options.where };
    this.#restrict(options, node);
    this.#keepRowsThatCan(options, node);
    this.#visited.push({ include: options as Include, node });
    const children = this.#children(options, node);
    const joined = children.filter(({ include }) => !include.separate);
    const lateKeys = new Set(
      children.flatMap(({ include, node: child }) => (include.separate ? child.relation!.key : [])),
    );
    if (options === this.options) for (const key of this.lateKeys) lateKeys.add(key);

    const names = options.originalAttributes;
    const selects = options === this.options || this.options.includeIgnoreAttributes !== false;
    const { keys, sorted } = this.#keysOf(options, node, joined);
    const columnsOnly = isLinkInclude(options);
    const isRaw = this.options.raw === true;
    const needs = { prefix, perRow: this.#isPerRow(node), isRaw, columnsOnly, keys, lateKeys, sorted };
    const selection = selects ? select(options, node, needs) : NOTHING;
    const abilities = this.#selectAbilities(options, node, selection);

    const shapes = joined.flatMap(({ include, node: child }) => {
      if (!child.view.possible) {
        this.#blind(include, child);
        return [];
      }
      this.#save(include);
      const shape = this.#visit(include, child, `${prefix}${child.name}.`);
      if (shape.flagsOnParent && shape.flags.length > 0)
        addFlags(options, flagsFor(child, '_grantLink'), selection.scaffolding);
      return [shape];
    });
    const holdsBack = ({ view, relation }: QueryNode): boolean =>
      view.rows.kind !== 'constant' ||
      !view.rows.value ||
      (relation!.link !== undefined && view.child(relation!.link).rows.kind !== 'constant');
    const filtered = children
      .filter((child) => holdsBack(child.node) || child.include.can !== undefined)
      .map(({ include }) => include.as);
    const { unredacted, redacted, flags, scaffolding, derived } = selection;
    return {
      prefix,
      needsNoRedaction:
        node.view.showsAllFields &&
        scaffolding.length === 0 &&
        shapes.every(({ needsNoRedaction }) => needsNoRedaction),
      unredacted,
      redacted,
      flags,
      scaffolding,
      derived,
      node,
      names,
      children: shapes,
      filtered,
      flagsOnParent: columnsOnly,
      abilities,
    };
  }
}
