/** A check sees the rows as they are stored before its statement. This is what the same call writes unseen by it. */
import type { Proposal } from '../../../core/conditions/proposal.js';
import type { Instance } from '../../internals/index.js';
import { changedNamesOf } from '../../internals/private-members.js';
import { schemaOf, type ModelSchema } from '../../models/model-schema.js';
import { remember } from '../../../core/support.js';
import type { OwnWrite, WriteGroup } from '../group.js';

/** What a call writes besides the statement that is being decided. */
export type OwnCall = Pick<WriteGroup, 'changes' | 'expected' | 'laterDecisions' | 'parents' | 'written'>;

/** The statement that is being decided. It is looked at once the presets are chosen, and only if a rule needs that. */
export interface OwnStatement {
  readonly isOneRow: () => boolean;
  /** The instances that it inserts. */
  readonly instances?: () => readonly Instance[];
  readonly write: () => OwnWrite;
}

export function updateOf(schema: ModelSchema, proposals: readonly Proposal[]): OwnWrite {
  const distinct = [...new Set(proposals)];
  const names = new Set(distinct.flatMap(({ values }) => [...values.keys()]));
  return { schema, fields: [...names].map((name) => schema.column(name)!.field), proposals: distinct };
}

const hookedUpdates = new WeakMap<OwnCall, OwnWrite[]>();

/** With `individualHooks`, each row may get an UPDATE of its own. An instance forgets its changes once they are saved. */
function updatesByHooks(group: OwnCall): OwnWrite[] {
  return remember(hookedUpdates, group, () => {
    const stored = [...group.changes.keys()].filter(
      (instance) => !instance.isNewRecord && changedNamesOf(instance).size > 0,
    );
    if (stored.length < 2) return [];
    const schema = schemaOf(stored[0]!.constructor);
    const names = new Set(stored.flatMap((instance) => [...changedNamesOf(instance)]));
    return [{ schema, fields: [...names].flatMap((name) => schema.column(name)?.field ?? []) }];
  });
}

/** Follows a call's rows as they are collected and written, so that no statement has to go through them all. */
class Progress {
  /** The collected instances that have not been written. */
  readonly unwritten = new Map<ModelSchema, Set<unknown>>();
  /** The models of the links that nested rows get. */
  readonly links = new Set<ModelSchema>();
  readonly #written = new Set<unknown>();
  readonly #collected: Iterator<Instance, undefined>;
  readonly #counts = { collected: 0, written: 0 };

  constructor(private readonly group: OwnCall) {
    this.#collected = group.changes.keys();
  }

  catchUp(): this {
    const { changes, parents, written } = this.group;
    const counts = this.#counts;
    for (; counts.collected < changes.size; counts.collected++) {
      const instance = this.#collected.next().value!;
      const link = parents.get(instance)?.relation.link;
      if (link) this.links.add(link.target);
      if (!this.#written.has(instance))
        remember(this.unwritten, schemaOf(instance.constructor), () => new Set()).add(instance);
    }
    for (; counts.written < written.length; counts.written++) {
      const { row } = written[counts.written]!;
      this.#written.add(row);
      for (const rows of this.unwritten.values()) rows.delete(row);
    }
    return this;
  }
}

const progress = new WeakMap<OwnCall, Progress>();

export class OwnWrites {
  /** How many rows of the call had been written when the check began. It has seen those. */
  readonly #seen: number;
  #own: OwnWrite | undefined;
  #others: readonly OwnWrite[] | undefined;

  constructor(
    private readonly group: OwnCall,
    readonly schema: ModelSchema,
    private readonly statement: OwnStatement,
  ) {
    this.#seen = group.written.length;
  }

  /** Nested rows and their links, and the rows of a batch that is sent one by one. */
  #otherInserts(): OwnWrite[] {
    const { group } = this;
    const { unwritten, links } = remember(progress, group, () => new Progress(group)).catchUp();
    const own = new Set<unknown>(this.statement.instances?.());
    const schemas = new Set(links);
    for (const [schema, rows] of unwritten) {
      if (rows.size > [...own].filter((row) => rows.has(row)).length) schemas.add(schema);
    }
    for (const { row, model } of group.written.slice(this.#seen)) {
      if (group.changes.has(row as Instance) && !own.has(row)) schemas.add(schemaOf(model));
    }
    return [...schemas].map((schema) => ({ schema }));
  }

  get #otherStatements(): readonly OwnWrite[] {
    this.#others ??= [...this.group.expected, ...this.#otherInserts(), ...updatesByHooks(this.group)];
    return this.#others;
  }

  /** Whether the call has further statements, so that its rows are complete only after the last. */
  get spansStatements(): boolean {
    return this.group.laterDecisions !== undefined || this.#otherStatements.length > 0;
  }

  /** Whether the call writes nothing but the new row that is being checked. */
  get isOneInsert(): boolean {
    return this.statement.instances !== undefined && this.statement.isOneRow() && !this.spansStatements;
  }

  /** Whether this write holds no row but the one that is being checked. */
  isOnlyRow(write: OwnWrite): boolean {
    const isAlone = this.statement.isOneRow() && this.to(this.schema).length === 1;
    // The statements of an association's setter change the same key.
    return isAlone && write === this.#own && (!write.fields || this.group.laterDecisions === undefined);
  }

  to(table: ModelSchema): OwnWrite[] {
    const others = this.#otherStatements.filter(({ schema }) => schema.sharesTableWith(table));
    if (!this.schema.sharesTableWith(table)) return others;
    this.#own ??= this.statement.write();
    return [this.#own, ...others];
  }
}
