import { and, columnsOf, testsIn, TRUE } from '../conditions/condition.js';
import { AccessControlError, ForbiddenError, unsupported } from '../errors.js';
import type { ModelColumn } from '../sequelize/model-schema.js';
import { suggest } from '../suggest.js';
import { ColumnFragment } from './fragments.js';
import type { QueryNode } from './query-node.js';

export interface Settings {
  /** Selecting what is never readable throws, where it would otherwise be dropped. */
  readonly strict: boolean;
  readonly trustsSql: boolean;
}

/** A column that the caller named. */
export interface Reference {
  readonly node: QueryNode;
  readonly column: ModelColumn;
}

export interface Use {
  /** The paths that are read inside a JSON column. */
  readonly paths?: readonly (readonly string[])[];
  /** Only the key of a row is being tested for equality, or rows are being counted by it. */
  readonly byKey?: boolean;
  /** The use could raise an error, which must not happen on a row that the actor may not see. */
  readonly shielded?: boolean;
}

export function forbidden(node: QueryNode, field: string, reason: string): ForbiddenError {
  return new ForbiddenError(reason, { action: 'read', resource: node.schema.name, fields: [field] });
}

/** Resolves every column that a caller names in one statement, from whichever option. Nothing else may. */
export class References {
  /** The root and the includes that the caller joined to it. */
  readonly joined: QueryNode[];
  /** The names that the caller gave to selected values. */
  readonly aliases = new Set<string>();
  /** Names written without a table, and the node that each was taken to mean. */
  readonly #bare: [name: string, node: QueryNode | undefined][] = [];

  /** What is being checked cannot be rewritten, so whatever would need that is refused. */
  fixed = false;

  constructor(
    readonly root: QueryNode,
    readonly settings: Settings,
  ) {
    this.joined = [root];
  }

  get strict(): boolean {
    return this.fixed || this.settings.strict;
  }

  forStatement(root: QueryNode): References {
    return Object.assign(new References(root, this.settings), { fixed: this.fixed });
  }

  withoutChanges(check: () => void): void {
    const before = this.fixed;
    this.fixed = true;
    try {
      check();
    } finally {
      this.fixed = before;
    }
  }

  /** A column of a known node, by attribute name or column name. */
  column(node: QueryNode, name: string): Reference {
    const column = node.schema.find(name);
    if (!column) {
      const readable = node.schema.stored().filter((candidate) => node.view.plainWhen(candidate));
      const hint = suggest(
        name,
        readable.map((candidate) => candidate.name),
      );
      throw new AccessControlError(`${node.schema.name} has no column "${name}".${hint}`);
    }
    // Sequelize maps a name to its column in some options, twice in others, and not at all in the rest.
    for (const twin of [node.schema.byField(name), node.schema.column(column.field)]) {
      if (twin && twin !== column && node.view.plainWhen(twin) !== TRUE) throw this.#unusable({ node, column: twin });
    }
    if (column.type.kind === 'virtual') throw new AccessControlError(`"${name}" of ${node.schema.name} is virtual.`);
    return { node, column };
  }

  /** `Order.total`, `customer.name`, `customer.address.city` or `customer->address.city`, starting from the root. */
  qualified(text: string): Reference {
    const path = text.split(/\.|->/);
    const name = path.pop()!;
    const { root } = this;
    if (path.length === 1 && path[0] === root.alias) return this.column(root, name);
    let node = root;
    for (const step of path) {
      const next = node.enter(step);
      if (!next)
        throw new AccessControlError(`"${text}" names "${step}", which is no association of ${node.schema.name}.`);
      node = next;
    }
    return this.column(node, name);
  }

  /** A name as SQL would resolve it. Undefined for one of the caller's aliases. */
  named(text: string, near: QueryNode): Reference | undefined {
    near.namesColumns = true;
    if (text.includes('.')) return this.qualified(text);
    const node = [near, ...this.joined].find((candidate) => candidate.schema.find(text));
    const alias = this.aliases.has(text);
    this.#bare.push([text, alias ? undefined : node]);
    return alias ? undefined : this.column(node ?? near, text);
  }

  /** Throws unless the actor may compute with the column. Returns what to put in its place, if anything. */
  use(reference: Reference, { paths = [[]], byKey, shielded }: Use = {}): ColumnFragment | undefined {
    const { node, column } = reference;
    const exempt = byKey && column.primary && node.view.possible;
    const visible = exempt ? [] : paths.map((path) => node.view.plainWhen(column, path));
    if (!visible.every((part) => part !== undefined)) throw this.#unusable(reference);
    const when = and(shielded ? [node.view.rows, ...visible] : visible);
    if (when === TRUE) return undefined;
    if (this.fixed) {
      throw unsupported(`A scope given as an object cannot use "${column.name}" in this way. Pass it in the options.`);
    }
    for (const lent of [column, ...testsIn(when).flatMap(columnsOf)]) node.lent.add(lent as ModelColumn);
    return new ColumnFragment(node, column, when);
  }

  #unusable({ node, column }: Reference): ForbiddenError {
    const state = node.view.shownWhen(column) ? 'shown only masked or in part' : 'not readable';
    return forbidden(node, column.name, `it is ${state}, so it cannot be filtered, sorted, grouped or computed with.`);
  }

  /** Scopes and hooks join more tables later. A name without a table must not land on a hidden column of one. */
  checkBareNames(nodes: readonly QueryNode[]): void {
    for (const [name, meant] of this.#bare) {
      for (const node of nodes) {
        if (node === meant || node.view.whole) continue;
        const column = node.schema.stored().find(({ field }) => field.toLowerCase() === name.toLowerCase());
        if (!column || node.view.plainWhen(column) === TRUE) continue;
        throw forbidden(
          node,
          column.name,
          `"${name}" could mean this column. Write it with its table, or rename the alias.`,
        );
      }
    }
  }
}
