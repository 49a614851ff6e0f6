import { and, columnsOf, testsIn, TRUE } from '../../core/conditions/condition.js';
import { AccessControlError, ForbiddenError } from '../../core/errors.js';
import type { ModelColumn } from '../models/model-schema.js';
import { suggest } from '../../core/suggest.js';
import { isArray } from '../../core/support.js';
import { ColumnFragment, type Fragment } from './fragments.js';
import { unmaskedAlong } from './json-paths.js';
import type { QueryNode } from './query-node.js';

declare module './query-node.js' {
  interface QueryNode {
    /** What the caller named in this node's own statement, if it was checked as a separate include. */
    references?: References;
  }
}

export interface Settings {
  /** Selecting what is never readable throws, where it would otherwise be dropped. */
  readonly strict: boolean;
  readonly trustsSql: boolean;
  /** Is told where the policy could withhold rows of a model, or a field of it, and may throw. */
  readonly onWithheld?: ((resource: string, field?: string) => void) | undefined;
}

/** A column that the caller named. */
export interface Reference {
  readonly node: QueryNode;
  readonly column: ModelColumn;
}

export interface Use {
  /** The paths that are read inside a JSON column. They may have places in lists. */
  readonly paths?: readonly (readonly string[])[];
  /** Only the key of a row is being tested for equality, or rows are being counted by it. */
  readonly byKey?: boolean;
  /** The row itself may be unreadable, and the column then acts as NULL. */
  readonly shielded?: boolean;
  /** The filter that reads the column. */
  readonly filter?: Position | undefined;
}

/** What the check of an expression has found out about it. */
export interface Risk {
  /** It could raise an error on some row. */
  mayFail: boolean;
  /** The tables that its filter names. */
  readonly tables?: Set<QueryNode>;
}

/** Where in a statement an expression stands. */
export interface Position {
  readonly references: References;
  readonly node: QueryNode;
  /** It decides what an alias means. Absent for a where or a group, in which a column comes before an alias. */
  readonly clause?: 'select' | 'having' | 'order' | undefined;
  /** Only what is selected or grouped by can be named here. */
  readonly overResult?: 'groups' | 'rows' | undefined;
  /** If the statement has groups, this is computed once for each. */
  readonly perGroup?: boolean | undefined;
  /** Sequelize writes keys here without their table. */
  readonly bare?: boolean;
  /** The database may evaluate this before the policy's condition. */
  readonly early?: boolean | undefined;
  /** With `early`: the statement may reach a row that the actor cannot read at all. */
  readonly fallible?: boolean | undefined;
  readonly risk?: Risk | undefined;
  readonly depth?: number;
}

/** A name that the caller gave to a selected value. */
export interface Alias {
  readonly name: string;
  /** Set where the value is a column. */
  readonly source?: Reference;
  /** The value, checked for use in another place. */
  at(position: Position): Fragment;
}

export function forbidden(node: QueryNode, field: string, reason: string): ForbiddenError {
  return new ForbiddenError(reason, { action: 'read', resource: node.schema.name, fields: [field] });
}

/** Resolves every column that a caller names in one statement, from whichever option. Nothing else may. */
export class References {
  /** The root and the includes that the caller joined to it. */
  readonly joined: QueryNode[];
  /** In lower case, as SQLite and MariaDB match them so. */
  #aliases: Map<string, Alias> | undefined;
  /** The aliases that the SQL refers to by name. */
  readonly #aliasesInSql: string[] = [];
  /** Names written without a table, and the node that each was taken to mean. */
  readonly #bare: [name: string, node: QueryNode | undefined][] = [];

  /** What the statement is grouped by is not selected with it, as it is by `count` and `aggregate`. */
  hidesGroups = false;
  /** Of the selected values, and of those that the statement sorts or groups by. */
  readonly selecting: Risk = { mayFail: false };
  readonly sorting: Risk = { mayFail: false };
  /** Some filter could fail, and runs on readable rows only. */
  isShielded = false;
  /** The text of a template names a column of the instance that is written, which must therefore be readable. */
  readsInstance = false;
  /** The caller has put an include into the subquery of a limit, which Sequelize overrules beside a list. */
  placesIncludes = false;
  /** Once Sequelize has prepared the SELECT, all of its tables, with those that scopes and hooks have joined. */
  prepared: readonly QueryNode[] | undefined;
  /** Set while a scope that was given as an object is being checked. */
  #scope: { isChanged: boolean } | undefined;

  constructor(
    readonly root: QueryNode,
    readonly settings: Settings,
  ) {
    this.joined = [root];
  }

  get strict(): boolean {
    return this.inScope || this.settings.strict;
  }

  /** The tables of the statement, as far as they are known. */
  get tables(): readonly QueryNode[] {
    return this.prepared ?? this.joined;
  }

  get inScope(): boolean {
    return this.#scope !== undefined;
  }

  /** Whether something that could fail may run while a joined row, or a subquery of the policy, is still undecided. */
  mayFailEarly(hasJoins: boolean): boolean {
    return (
      this.sorting.mayFail || (this.selecting.mayFail && this.#aliasesInSql.length > 0) || (this.isShielded && hasJoins)
    );
  }

  forStatement(root: QueryNode): References {
    const references = new References(root, this.settings);
    references.#scope = this.#scope;
    references.placesIncludes = this.placesIncludes;
    return references;
  }

  /** Checks a scope, and returns whether it must be replaced by its checked copy. */
  checkScope(check: () => void): boolean {
    const outer = this.#scope;
    const scope = { isChanged: false };
    this.#scope = scope;
    try {
      check();
    } finally {
      this.#scope = outer;
    }
    if (scope.isChanged) this.noteChange();
    return scope.isChanged;
  }

  /** Notes that what is being checked is not safe as it was written. */
  noteChange(): void {
    if (this.#scope) this.#scope.isChanged = true;
  }

  /** A column of a known node, by attribute name or column name. */
  column(node: QueryNode, name: string): Reference {
    const column = node.schema.find(name);
    if (!column) {
      const readable = node.schema.stored().filter((candidate) => node.view.unmaskedCondition(candidate));
      const hint = suggest(
        name,
        readable.map((candidate) => candidate.name),
      );
      throw new AccessControlError(`${node.schema.name} has no column "${name}".${hint}`);
    }
    // Sequelize maps a name to its column in some options, twice in others, and not at all in the rest.
    for (const twin of [node.schema.byField(name), node.schema.column(column.field)]) {
      if (twin && twin !== column && node.view.unmaskedCondition(twin) !== TRUE)
        throw this.#unusable({ node, column: twin });
    }
    if (column.type.kind === 'virtual')
      throw new AccessControlError(`"${name}" of ${node.schema.name} is virtual. Name a stored column.`);
    return { node, column };
  }

  /** `Order.total`, `customer.name`, `customer.address.city` or `customer->address.city`, starting from the root. */
  qualified(text: string): Reference {
    const cut = text.lastIndexOf('.');
    return this.column(this.table(text.slice(0, cut)), text.slice(cut + 1));
  }

  table(text: string): QueryNode {
    let node = this.root;
    if (text === node.alias) return node;
    for (const step of text.split(/\.|->/)) {
      const next = node.enter(step);
      if (!next)
        throw new AccessControlError(`"${text}" names "${step}", which is no association of ${node.schema.name}.`);
      node = next;
    }
    return node;
  }

  declare(alias: Alias): void {
    const key = alias.name.toLowerCase();
    const twin = this.#aliases?.get(key);
    const hides = ({ source }: Alias): boolean =>
      source !== undefined && source.node.view.unmaskedCondition(source.column) !== TRUE;
    if (twin && twin.source?.column !== alias.source?.column && (hides(twin) || hides(alias)))
      throw new AccessControlError(`The alias "${alias.name}" is given to two values. Choose another for one of them.`);
    this.#aliases ??= new Map();
    this.#aliases.set(key, alias);
  }

  isAlias(name: string): boolean {
    return this.#aliases?.get(name.toLowerCase())?.name === name;
  }

  /** Whether a database could take the name for one of the caller's aliases. */
  hasAlias(name: string): boolean {
    return this.#aliases?.has(name.toLowerCase()) === true;
  }

  /** The table, if the name is the caller's alias for a column that is selected as stored, and masked or hidden later. */
  withheldBehind(name: string): QueryNode | undefined {
    const source = this.#aliases?.get(name.toLowerCase())?.source;
    return source && source.node.view.unmaskedCondition(source.column) !== TRUE ? source.node : undefined;
  }

  /**
   * A name as SQL would resolve it: a column, SQL to put in its place, or undefined for an alias that may stay.
   *
   * In most places a database prefers a column to an alias, even one that the model does not declare, and PostgreSQL
   * takes a table's name for its whole row. So an alias stays only where nothing else can be meant. `alone` says that
   * the name is all of an order item, which is such a place.
   */
  named(written: string, position: Position, alone = false): Reference | Fragment | undefined {
    const { node: near, clause } = position;
    const text = written.replaceAll(near.sql.dialect.tick, '');
    near.namesColumns = true;
    if (text.includes('.')) return this.qualified(text);
    const node = [near, ...this.joined].find((candidate) => candidate.schema.find(text));
    const alias = clause === 'select' ? undefined : this.#aliases?.get(text.toLowerCase());
    this.#bare.push([text, node]);
    if (!alias) return this.column(node ?? near, text);

    const partialSource = alias.source && this.use(alias.source);
    const column = node && this.column(node, text);
    const partialColumn = column && this.use(column);
    const aliasFirst = clause !== undefined && alias.name === text;
    if (column && !partialSource && !(partialColumn && aliasFirst)) return column;
    if (column && !aliasFirst)
      throw forbidden(node, column.column.name, `"${text}" could mean this column or an alias. Rename the alias.`);
    if (partialSource) return partialSource;
    if (!column && aliasFirst && (alone || position.overResult)) {
      this.#aliasesInSql.push(alias.name);
      return undefined;
    }
    this.noteChange();
    return alias.at(position);
  }

  /** Throws unless the actor may compute with the column. Returns what to put in its place, if anything. */
  use(reference: Reference, { paths = [[]], byKey, shielded, filter }: Use = {}): ColumnFragment | undefined {
    const { node, column } = reference;
    const exempt = byKey && column.primary && node.view.possible;
    const visible = exempt ? [] : paths.map((path) => unmaskedAlong(node, column, path));
    if (!visible.every((part) => part !== undefined)) throw this.#unusable(reference);
    const when = and(shielded ? [node.view.rows, ...visible] : visible);
    if (when === TRUE) return undefined;
    this.settings.onWithheld?.(node.schema.name, column.name);
    this.noteChange();
    for (const lent of [column, ...testsIn(when).flatMap(columnsOf)]) node.lent.add(lent as ModelColumn);
    // A limit's subquery has joined its tables already.
    const mayFailUnjoined = (): boolean => filter?.risk?.mayFail === true && filter.node.inSubquery === node.inSubquery;
    return new ColumnFragment(node, column, when, mayFailUnjoined);
  }

  #unusable({ node, column }: Reference): ForbiddenError {
    const state = node.view.shownWhen(column) ? 'shown only masked or in part' : 'not readable';
    return forbidden(
      node,
      column.name,
      `it is ${state}, so it cannot be filtered, sorted, grouped or computed with. Leave it out, or let a grant show all of it.`,
    );
  }

  /** Scopes and hooks join more tables later, and may select other values. A name must not land on a hidden column then. */
  checkBareNames(nodes: readonly QueryNode[], selected: unknown): void {
    for (const name of this.#aliasesInSql) {
      if (!isArray(selected) || !selected.some((item) => isArray(item) && item[1] === name))
        throw new AccessControlError(
          `The alias "${name}" is used, but is not among the attributes that are selected. Check whether a scope or a hook replaces them.`,
        );
    }
    for (const [name, meant] of this.#bare) {
      for (const node of nodes) {
        if (node === meant || node.view.showsAllFields) continue;
        const column = node.schema.stored().find(({ field }) => field.toLowerCase() === name.toLowerCase());
        if (!column || node.view.unmaskedCondition(column) === TRUE) continue;
        throw forbidden(
          node,
          column.name,
          `"${name}" could mean this column. Write it with its table, or rename the alias.`,
        );
      }
    }
  }
}
