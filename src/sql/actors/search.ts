/**
 * Finds the actors for whom a condition holds on one row. Asking each actor in turn would read them all, so the search
 * starts at the row. Each alternative becomes a SELECT that joins its way from there to the actors:
 *
 *     SELECT a.id FROM tasks r, users a WHERE r.id = 5 AND r.ownerId = a.id AND <the rest of the rule>
 *     UNION SELECT a.id FROM tasks r, members m, users a WHERE r.id = 5 AND m.projectId = r.projectId AND m.userId = a.id AND …
 *
 * The rest of a rule is written by `render`, like any other condition.
 */
import chunk from 'lodash/chunk.js';
import partition from 'lodash/partition.js';
import {
  and,
  FALSE,
  hasSubquery,
  mapTests,
  nestedTestsIn,
  not,
  partsOf,
  TRUE,
  type Condition,
  type Recursive,
} from '../../core/conditions/condition.js';
import { cycleOf, recursionOf } from '../../core/conditions/recursion.js';
import { remember } from '../../core/support.js';
import {
  schemaOf,
  type ModelColumn,
  type ModelRelation,
  type ModelSchema,
} from '../../sequelize/models/model-schema.js';
import { render } from '../render.js';
import { sqlContextAt, tableOf, type KeyConstraint, type SqlContext } from '../sql-context.js';
import { TREE, uncached } from '../statement-settings.js';
import { InnerQueries } from '../trees/inner-queries.js';
import { constraintAcross, meetsConstraint } from '../trees/key-constraints.js';
import { writtenTest } from '../written.js';
import {
  equalityOf,
  joined,
  joinRelated,
  readsActor,
  withActorTests,
  type ActorRow,
  type ActorTest,
  type Join,
} from './actor-row.js';

/** The pairs of a row and an actor for which a recursive test holds. */
export interface Pairs {
  /** The primary key of the row, as SQL. It is empty where only one row was asked about. */
  readonly origin: readonly string[];
  readonly joins: readonly Join[];
}

/** Follows a recursive test from the constrained rows of a context. */
export type Climb = (test: Recursive, rows: SqlContext, search: Search) => Pairs;

/** The parts that must all hold. What none of some denies may say is one part for each. */
export const conjunctsOf = (condition: Condition): Condition[] =>
  partsOf('and', condition).flatMap((part) => {
    if (part.kind === 'not' && part.part.kind === 'or') return part.part.parts.map(not).flatMap(conjunctsOf);
    return part === TRUE ? [] : [part];
  });

/** How well a part of a condition leads to few actors. */
const LEADS = { nowhere: 0, throughTree: 1, toGroup: 2, toFew: 3 };

const leads = new WeakMap<Condition, number>();

const bestLead = (parts: readonly Condition[]): number =>
  parts.reduce((best, part) => Math.max(best, leadOf(part)), LEADS.nowhere);

function leadOf(condition: Condition): number {
  return remember(leads, condition, () => {
    if ('parts' in condition) return bestLead(condition.parts);
    if (condition.kind === 'related') return condition.count ? LEADS.nowhere : leadOf(condition.condition);
    if (condition.kind === 'recursive' && readsActor(condition))
      return Math.max(LEADS.throughTree, bestLead(cycleOf(condition).flatMap((test) => recursionOf(test).starts)));
    const other = equalityOf(condition)?.other;
    if (!other) return LEADS.nowhere;
    return other.isList || other.column.primary ? LEADS.toFew : LEADS.toGroup;
  });
}

const hasActorTree = (condition: Condition): boolean =>
  nestedTestsIn(condition).some((test) => test.kind === 'recursive' && readsActor(test));

/** Whether a row's key alone says what a condition makes of it. With `$outer`, the way to the row does too. */
const standsAlone = (condition: Condition, { outer, model, table = model }: SqlContext): boolean =>
  schemaOf(table).primaryKey.length > 0 &&
  !(outer && nestedTestsIn(condition).some((test) => test.kind === 'columns' && test.up > 0));

/** The context of a relation's rows, with what is known of them. */
export function constrainedAcross(relation: ModelRelation, row: SqlContext, target = row): SqlContext {
  const constraint = (): KeyConstraint => {
    const known = row.constraint!()!;
    return { ...constraintAcross(relation, known, row), hasFannedOut: known.hasFannedOut === true || relation.many };
  };
  return { ...target, table: relation.association.target, constraint, inner: row.inner };
}

/** SQLite takes 500 SELECTs in one UNION. */
const MOST_SELECTS = 400;

export function union(selects: readonly string[]): string {
  if (selects.length <= MOST_SELECTS) return selects.join(' UNION ');
  return union(chunk(selects, MOST_SELECTS).map((part) => `SELECT * FROM (${union(part)}) AS _part`));
}

export const namesFor = (prefix: string, values: readonly unknown[]): string[] =>
  values.map((_, index) => `${prefix}${index}`);

/** Each context that it is given has a constraint, which tells from which rows a tree is to be climbed. */
export class Search {
  /** The recursive queries, and those that read them. None names a row outside itself, which MariaDB would not allow. */
  readonly queries = new InnerQueries();
  readonly #climbed = new Map<Recursive, Map<string, Pairs>>();
  readonly #named = new Map<Pairs, string>();

  constructor(
    readonly actor: ActorRow,
    private readonly climb: Climb,
  ) {}

  /** The joins that together find each actor for whom the condition holds on a row of `join`. */
  joinsOf(condition: Condition, row: SqlContext, join: Join): Join[] {
    if (condition === FALSE) return [];
    const parts = conjunctsOf(condition);
    const best = bestLead(parts);
    const leading = best === LEADS.nowhere ? undefined : parts.find((part) => leadOf(part) === best);
    const rest = parts.filter((part) => part !== leading);
    const isListed = leading && rest.some(hasActorTree) && standsAlone(leading, row);
    if (leading?.kind === 'or' && !isListed)
      return leading.parts.flatMap((part) => this.joinsOf(and([part, ...rest]), row, join));
    const [ofActor, ofRow] = partition(rest, readsActor).map((some) => some.map((part) => this.#test(part, row)));
    const tested = withActorTests(joined(join, [], ofRow!), ofActor);
    if (isListed) return this.#listed(leading, row, tested);
    return leading ? this.#follow(leading, row, tested) : [tested];
  }

  /**
   * One join in place of one for each alternative. SQLite and MariaDB copy a query for each use, so trees in trees would
   * multiply if each alternative repeated the tests of `join`.
   */
  #listed(condition: Condition, row: SqlContext, join: Join): Join[] {
    const { sql, model, depth, table = model } = row;
    const own = { ...row, ...sqlContextAt(sql, model, '_listed', depth) };
    const from = sql.generator.quoteTable(tableOf(table, row), '_listed');
    const joins = this.joinsOf(condition, own, { tables: [from], tests: [meetsConstraint(row.constraint!()!, own)] });
    if (joins.length === 0) return [];
    const { primaryKey } = schemaOf(table);
    const name = this.named({ origin: primaryKey.map((column) => own.column(column)), joins });
    const isOrigin = primaryKey.map((column, index) => `${name}.origin${index} = ${row.column(column)}`);
    return [{ ...joined(join, [name], [...isOrigin, ...this.actor.isListedIn(name)]), isNarrow: true }];
  }

  #follow(test: Condition, row: SqlContext, join: Join): Join[] {
    if (test.kind === 'related') {
      const relation = test.relation as ModelRelation;
      const [further, target] = joinRelated(join, relation, row);
      return this.joinsOf(test.condition, constrainedAcross(relation, row, target), further);
    }
    if (test.kind === 'recursive') {
      const { origin, joins } = this.#pairs(test, row);
      const { primaryKey } = test.schema as ModelSchema;
      const isOrigin = origin.map((value, index) => `${value} = ${row.column(primaryKey[index]!)}`);
      return joins.map((found) => ({
        ...found,
        ...withActorTests(joined(join, found.tables, [...isOrigin, ...found.tests]), found.ofActor),
      }));
    }
    const { other, holds, lookups } = equalityOf(test)!;
    const { column } = test as ActorTest;
    if (row.sql.dialect.plansJoinsSlowly && this.actor.hasKeyLike(other, column))
      return [{ ...join, key: row.column(column as ModelColumn) }];
    const [further, holder] = this.actor.join(join, other, row);
    const equal = { ...joined(further, [], [holds(row, holder)]), isNarrow: leadOf(test) === LEADS.toFew };
    return lookups.length === 0 ? [equal] : lookups.map((lookup) => joined(equal, [], [lookup(row, holder)]));
  }

  #test(condition: Condition, row: SqlContext): string {
    const text = render(this.withoutActorTrees(condition, row), row);
    // The subquery may read a text of the actor's, such as its role.
    return hasSubquery(condition) && readsActor(condition) ? uncached(text, row.sql.database) : text;
  }

  #pairs(test: Recursive, rows: SqlContext): Pairs {
    const { column, values } = rows.constraint!()!;
    const climbed = remember(this.#climbed, test, () => new Map<string, Pairs>());
    return remember(climbed, `${rows.depth} ${column.field} ${values}`, () => this.climb(test, rows, this));
  }

  /** Defines a query that lists the pairs, in the columns `origin0`, … and `actor0`, …, and gives its name. */
  named(pairs: Pairs): string {
    return remember(this.#named, pairs, () => {
      const { actor, queries } = this;
      const name = actor.sql.quote(queries.uniqueName(`${TREE}_pairs`));
      const columns = [...namesFor('origin', pairs.origin), ...namesFor('actor', actor.key)];
      const selects = pairs.joins.map((join) => actor.select(pairs.origin, join));
      queries.definitions.push(`${name} (${columns.join(', ')}) AS (${union(selects)})`);
      return name;
    });
  }

  /** The same condition, in which each recursive test that reads the actor looks the row and the actor up in its pairs. */
  withoutActorTrees(condition: Condition, rows: SqlContext): Condition {
    return mapTests(condition, (test) => {
      if (!hasActorTree(test)) return test;
      if (test.kind !== 'related') return this.#isPair(test as Recursive, rows);
      const targets = constrainedAcross(test.relation as ModelRelation, rows);
      return { ...test, condition: this.withoutActorTrees(test.condition, targets) };
    });
  }

  #isPair(test: Recursive, rows: SqlContext): Condition {
    const pairs = this.#pairs(test, rows);
    if (pairs.joins.length === 0) return FALSE;
    const name = this.named(pairs);
    const { primaryKey } = test.schema as ModelSchema;
    return writtenTest(primaryKey[0]!, (row) => {
      const origin = pairs.origin.map((_, index) => row.column(primaryKey[index]!));
      return `(${[...origin, ...this.actor.key].join(', ')}) IN (${row.sql.subselect} * FROM ${name})`;
    });
  }
}
