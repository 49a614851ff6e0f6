/** Whether the rows that a call writes may turn a relation condition against it. It may see a risk that is none, but misses none. */
import {
  columnsOf,
  constant,
  FALSE,
  hasSubquery,
  mapTests,
  type Condition,
  type Recursive,
  type Related,
  type Test,
} from '../../../core/conditions/condition.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { unrolled } from '../../../core/conditions/recursion.js';
import type { Column } from '../../../core/conditions/schema.js';
import type { ModelClass } from '../../internals/index.js';
import { timestampsOf } from '../../internals/private-members.js';
import { schemaOf, type ModelRelation, type ModelSchema } from '../../models/model-schema.js';
import { remember, type Dictionary } from '../../../core/support.js';
import type { OwnWrite } from '../group.js';
import type { OwnWrites } from './own-writes.js';
import { findsSiblings, meetsItselfInTree, passesSiblings } from './siblings.js';

/** Where a part of a rule stands. */
export interface Position {
  /** Its truth counts against the write. */
  readonly hurts: boolean;
  /** It is in a deny or under a negation. Elsewhere, related rows count as they were before the write. */
  readonly restricts: boolean;
  /** It is in a `$some` of a grant, where even a negated column only says which rows may vouch. */
  readonly choosesRows?: boolean;
  /** A recursive test has led here. */
  readonly isInTree?: boolean;
}

const isOnOneRow = ({ kind }: Test): boolean => ['null', 'in', 'compare', 'contains'].includes(kind);

const sets = ({ fields = [] }: OwnWrite, columns: readonly Column[]): boolean =>
  fields.length > 0 && columns.some(({ field, generated }) => generated === true || fields.includes(field!));

/** The columns on which it depends whether a relation sees a row at all. */
function liveColumns(model: ModelClass, scope: Dictionary | undefined, findsDeleted = false): Column[] {
  const schema = schemaOf(model);
  const { deletedAt } = timestampsOf(model);
  const names = [...Reflect.ownKeys(scope ?? {}), ...(deletedAt && !findsDeleted ? [deletedAt] : [])];
  return names.flatMap((name) => (typeof name === 'string' && schema.find(name)) || schema.stored());
}

/** One search through a relation condition that stands on the written row. */
class Search {
  readonly #visited = new Map<Recursive, Set<string>>();

  constructor(
    private readonly writes: OwnWrites,
    private readonly first: Related,
    /** Counts are verified by themselves, so other searches pass them by. */
    private readonly seesCounts = false,
  ) {}

  /** A search for something that hurts finds nothing new by passing through the row that it started from. */
  #startsAnew(test: Test, write: OwnWrite): boolean {
    const { relation, condition } = this.first;
    const isFirst = test.kind === 'related' && test.relation === relation && test.condition === condition;
    return isFirst && test.fallback && this.first.fallback && this.writes.isOnlyRow(write);
  }

  /** Whether a condition is sure to give this answer on each row of the write. */
  #settles(write: OwnWrite, schema: ModelSchema, condition: Condition, answer: boolean): boolean {
    if (write.schema !== schema || !write.proposals) return false;
    const foresee = (test: Test, proposal: Proposal): Condition => {
      if (this.#startsAnew(test, write)) return FALSE;
      return isOnOneRow(test) ? proposal.foresee(test) : test;
    };
    const left = (proposal: Proposal): Condition => mapTests(condition, (test) => foresee(test, proposal));
    return write.proposals.every((proposal) => left(proposal) === constant(answer));
  }

  /** Whether the call may add a row that a relation finds, or take one away. */
  #changesRowsOf(test: Related, position: Position): boolean {
    const { association, target, targetKey, findsDeleted } = test.relation as ModelRelation;
    const columns = [targetKey, ...liveColumns(association.target, association.scope, findsDeleted)];
    const skipsOwnRow = !position.isInTree && findsSiblings(test, this.first, this.writes.schema);
    const isHarmless = (write: OwnWrite): boolean => {
      if (write.fields) return !sets(write, columns);
      if (!position.hurts || (skipsOwnRow && this.writes.isOnlyRow(write))) return true;
      return this.#settles(write, target, unrolled(test.condition), false);
    };
    return !this.writes.to(target).every(isHarmless);
  }

  /** The same for the joining rows of a many-to-many relation. */
  #changesLinksOf(test: Related, position: Position): boolean {
    const { association, link } = test.relation as ModelRelation;
    if (!link) return false;
    const { model, scope } = association.through!;
    const keys = [association.foreignKey, association.otherKey!].map((name) => link.target.column(name)!);
    const columns = [...keys, ...liveColumns(model, scope)];
    const skipsOwnRow = !position.isInTree && passesSiblings(test, this.writes.schema);
    const isHarmless = (write: OwnWrite): boolean => {
      if (write.fields) return !sets(write, columns);
      return !position.hurts || (skipsOwnRow && this.writes.isOnlyRow(write));
    };
    return !this.writes.to(link.target).every(isHarmless);
  }

  /** Whether the call may give a related row a value that turns this test. */
  #changesValuesOf(test: Test, schema: ModelSchema, position: Position): boolean {
    const isHarmless = (write: OwnWrite): boolean =>
      !sets(write, columnsOf(test)) || this.#settles(write, schema, test, !position.hurts);
    return !this.writes.to(schema).every(isHarmless);
  }

  #inDefinition(test: Recursive, schema: ModelSchema, position: Position): boolean {
    const visited = remember(this.#visited, test, () => new Set<string>());
    const name = [position.hurts, position.restricts, position.choosesRows].join();
    if (visited.has(name)) return false;
    visited.add(name);
    return this.#onRelatedRow(test.definition, schema, { ...position, isInTree: true });
  }

  #onRelatedRow(condition: Condition, schema: ModelSchema, position: Position): boolean {
    switch (condition.kind) {
      case 'constant':
        return false;
      case 'and':
      case 'or':
        return condition.parts.some((part) => this.#onRelatedRow(part, schema, position));
      case 'not': {
        const restricts = position.restricts || !position.choosesRows || hasSubquery(condition.part);
        return this.#onRelatedRow(condition.part, schema, { ...position, hurts: !position.hurts, restricts });
      }
      case 'recursive':
        return this.#inDefinition(condition, schema, position);
      default:
        if (position.restricts && this.#changesValuesOf(condition, schema, position)) return true;
        return condition.kind === 'related' && this.across(condition, position);
    }
  }

  across(test: Related, position: Position): boolean {
    if (test.count && !this.seesCounts) return false;
    const { target, many } = test.relation as ModelRelation;
    if (position.restricts && (this.#changesRowsOf(test, position) || this.#changesLinksOf(test, position)))
      return true;
    return this.#onRelatedRow(test.condition, target, {
      ...position,
      choosesRows: position.choosesRows === true || many,
    });
  }
}

/** Whether the call may move a count, or what it is compared with, either way. */
export function mayChangeCount(count: Related, writes: OwnWrites): boolean {
  const { source } = count.relation as ModelRelation;
  if (writes.to(source).some((write) => sets(write, columnsOf(count)))) return true;
  return [true, false].some((hurts) => new Search(writes, count, true).across(count, { hurts, restricts: true }));
}

/** For a relation condition on the written row. That row's own values are the proposal's business. */
export function isAtRisk(test: Related, position: Position, writes: OwnWrites): boolean {
  if (writes.isOneInsert && meetsItselfInTree(test, writes.schema)) return false;
  return new Search(writes, test).across(test, position);
}
