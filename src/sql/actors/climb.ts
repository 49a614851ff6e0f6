/**
 * Follows a recursive test from some rows, without an actor at hand, and finds the actors at the rows where it starts.
 *
 * A step may ask something of the actor too. Mostly that is a role, or a tenant wall as in `orgId = actor.orgId`. The climb
 * then notes that it took the step, and the one `orgId` that it met on the way, and the actor is tested at the end:
 *
 *     WITH RECURSIVE tree (took, met, orgId, ownerId, parentId) AS (
 *       SELECT 0, NULL, orgId, ownerId, parentId FROM folders WHERE id = 5
 *       UNION SELECT 1, CASE WHEN took = 0 OR met = tree.orgId THEN tree.orgId END, f.orgId, f.ownerId, f.parentId
 *         FROM tree INNER JOIN folders f ON f.id = tree.parentId
 *     ) SELECT a.id FROM tree, users a WHERE tree.ownerId = a.id AND (took = 0 OR met = a.orgId)
 *
 * Whatever else a step asks of the actor is left out at first. Each actor that is found then climbs a second time.
 */
import {
  and,
  columnsOf,
  or,
  partsOf,
  testsIn,
  type Condition,
  type Recursive,
} from '../../core/conditions/condition.js';
import { cycleOf, recursionOf } from '../../core/conditions/recursion.js';
import { remember } from '../../core/support.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../../sequelize/models/model-schema.js';
import { render } from '../render.js';
import { whereAll, type KeyConstraint, type SqlContext } from '../sql-context.js';
import { uncached } from '../statement-settings.js';
import { CARRIED_KINDS } from '../trees/ancestors.js';
import { passedRows } from '../trees/climb.js';
import { Walk, type OwnedStep, type Source } from '../trees/walk.js';
import { isWritten } from '../written.js';
import { equalityOf, NO_JOIN, readsActor, readsOnlyActor, withActorTests, type Join } from './actor-row.js';
import { conjunctsOf, constrainedAcross, namesFor, type Pairs, type Search } from './search.js';

const keyOf = ({ schema }: Recursive): ModelColumn[] => (schema as ModelSchema).primaryKey;

/** A column of the recursive query besides its slots. */
interface Carried {
  readonly name: string;
  first(row: Source): string;
  /** Its value after the step with this number, if that changes it. */
  next?(step: number): string | undefined;
}

/** The SELECT of a step. `key` is a column of the row that it leads to, and is never NULL. */
interface Select {
  readonly values: readonly string[];
  readonly from: string;
  readonly tests: readonly string[];
  readonly key: string;
}

/**
 * All steps in a SELECT that names the rows so far only once. Otherwise trees in trees would take all of MariaDB's memory.
 *
 *     … FROM tree CROSS JOIN (SELECT 0 AS n UNION ALL SELECT 1) _step LEFT JOIN folders f ON _step.n = 0 AND … LEFT JOIN …
 */
function asOneSelect(selects: readonly Select[], tree: string): Omit<Select, 'key'> {
  const byStep = (part: (select: Select) => string): string =>
    `CASE _step.n ${selects.map((select, number) => `WHEN ${number} THEN ${part(select)}`).join(' ')} END`;
  const numbers = selects.map((_, number) => `SELECT ${number} AS n`).join(' UNION ALL ');
  const joins = selects.map(({ from }, number) =>
    from.slice(tree.length).replace(/ INNER JOIN (.*?) ON /g, ` LEFT JOIN $1 ON _step.n = ${number} AND `),
  );
  return {
    values: selects[0]!.values.map((_, index) => byStep(({ values }) => values[index]!)),
    from: `${tree} CROSS JOIN (${numbers}) AS _step${joins.join('')}`,
    tests: [byStep(({ key, tests }) => [`${key} IS NOT NULL`, ...tests].join(' AND '))],
  };
}

/** One recursive query from the constrained rows of a context. */
class Ascent {
  readonly walk: Walk;
  readonly carried: Carried[] = [];
  /** The key of the row from which the climb began, unless there is only one such row. */
  readonly origin: readonly string[];
  readonly #constraint: KeyConstraint;
  readonly #passed = new Map<Recursive, KeyConstraint>();

  constructor(test: Recursive, rows: SqlContext, search: Search) {
    this.walk = new Walk(test, { ...rows, inner: search.queries }, render, '_actors');
    this.#constraint = rows.constraint!()!;
    const key = keyOf(test);
    const isOneRow = this.#constraint.isSingle === true && key.length === 1 && this.#constraint.column === key[0];
    this.origin = (isOneRow ? [] : key).map((column, index) =>
      this.carry({ name: `origin${index}`, first: (row) => row.column(column) }),
    );
  }

  carry(column: Carried): string {
    this.carried.push(column);
    return `${this.walk.name}.${column.name}`;
  }

  /** All the rows of a test that the steps could lead to. */
  readonly passed = (owner: Recursive): KeyConstraint =>
    remember(this.#passed, owner, () => {
      const [column] = keyOf(owner) as [ModelColumn];
      const values = passedRows(this.walk.test, owner, column, this.#constraint, this.walk.context);
      return { column, values, isEnforced: true, isChain: true };
    });

  /** The rows of one test that the climb has reached. A table is read again only for columns that a UNION cannot carry. */
  reached(owner: Recursive): [Join, SqlContext] {
    const { walk } = this;
    const key = keyOf(owner);
    const keys = this.keyOf(owner);
    const values = `SELECT ${keys[0]} FROM ${walk.name}`;
    const constraint = { column: key[0]!, values, isEnforced: true, isChain: true };
    const source = walk.rowOf(owner, () => constraint);
    const row = { ...source, looksUp: true };
    const read = recursionOf(owner).starts.flatMap(testsIn).flatMap(columnsOf);
    const columns = read.filter((column) => !isWritten(column)) as ModelColumn[];
    if (!columns.every((column) => column.primary === true || CARRIED_KINDS.has(column.type.kind))) {
      const tests = key.map((column, index) => `${source.column(column)} = ${keys[index]}`);
      return [{ tables: [walk.name, walk.from(source)], tests }, row];
    }
    for (const column of columns) walk.slot(owner, column);
    const tests = walk.tables.size > 1 ? [`${keys[0]} IS NOT NULL`] : [];
    return [
      { tables: [walk.name], tests },
      { ...row, column: (column) => walk.slot(owner, column) },
    ];
  }

  /** The primary key of a row that was reached. It is NULL where that is a row of another test. */
  keyOf(owner: Recursive): string[] {
    return keyOf(owner).map((column) => this.walk.slot(owner, column));
  }

  /** Must follow all that asks for a column. Each SELECT also has the tables and the tests of `first` or of `next`. */
  define(steps: readonly OwnedStep[], first: (row: Source) => Join = () => NO_JOIN, next = NO_JOIN): void {
    const { walk, carried } = this;
    const branches = steps.map((step, number) => walk.follow(step, this.passed, `${number}_`));
    const selects = branches.map(({ owner, row, from, tests }, number): Select => {
      const values = carried.map((column) => column.next?.(number) ?? `${walk.name}.${column.name}`);
      const key = row.column(keyOf(owner)[0]!);
      // It always holds, but the planner expects few rows to pass, and then looks up their actors in place of reading all.
      const isFew = row.sql.dialect.overestimatesRecursions ? [`COALESCE(${key}) = ${key}`] : [];
      return { values: [...values, ...walk.row(owner, row)], from, tests: [...tests, ...isFew], key };
    });
    const { row, from, tests } = walk.start(this.#constraint);
    const values = [...carried.map((column) => column.first(row)), ...walk.row(walk.test, row)];
    const write = (select: Omit<Select, 'key'>, more: Join): string =>
      `SELECT ${select.values.join(', ')} FROM ${[select.from, ...more.tables].join(', ')}${whereAll([...select.tests, ...more.tests])}`;
    const takesOne = selects.length > 1 && row.sql.dialect.doublesWithEachStep;
    const later = (takesOne ? [asOneSelect(selects, walk.name)] : selects).map((select) => write(select, next));
    const names = carried.map(({ name }) => name);
    walk.query(names, write({ values, from, tests }, first(row)), later, '');
  }
}

/** The column that a condition compares with the actor's, if it reads no other and can only gain by their being equal. */
function wallOf(condition: Condition, { fallback }: Recursive): ModelColumn | undefined {
  const [test, another] = testsIn(condition).filter((one) => !readsOnlyActor(one));
  const equality = test && !another ? equalityOf(test) : undefined;
  if (!equality || test?.kind !== 'placeholder' || equality.other.isList || equality.fallback !== fallback)
    return undefined;
  const { column } = test;
  return !column.derived && CARRIED_KINDS.has(column.type.kind) ? (column as ModelColumn) : undefined;
}

/** Carries the value that a column had wherever a step was taken, and NULL once it has had two. */
function carryWall(ascent: Ascent, { owner }: OwnedStep, step: number, took: string, column: ModelColumn): string {
  const { walk } = ascent;
  const name = `met${ascent.carried.length}`;
  const values = [`${walk.name}.${name}`, walk.slot(owner, column)];
  const areEqual = values.map((value) => (column.type.quirk === 'textual' ? `LOWER(${value})` : value)).join(' = ');
  const other = walk.rowOf(owner);
  const sample = (row: Source): string =>
    owner === walk.test ? row.column(column) : `(SELECT ${other.column(column)} FROM ${walk.from(other)} WHERE 0 = 1)`;
  return ascent.carry({
    name,
    first: (row) => `CASE WHEN 0 = 1 THEN ${sample(row)} END`,
    next: (taken) => (taken === step ? `CASE WHEN ${took} = 0 OR ${areEqual} THEN ${values[1]} END` : undefined),
  });
}

const withoutActor = (condition: Condition): Condition =>
  and(conjunctsOf(condition).filter((part) => !readsActor(part)));

/** What a step asks of the actor, as a test for the end of the climb. Undefined where that cannot be put off. */
function putOff(ascent: Ascent, step: OwnedStep, number: number): string[] | undefined {
  const { walk } = ascent;
  const own = conjunctsOf(step.condition).filter(readsActor);
  const further = step.hops.flatMap(({ condition }) => conjunctsOf(condition)).filter(readsActor);
  const isOfActor = (part: Condition): boolean => testsIn(part).every(readsOnlyActor);
  if (!further.every(isOfActor) || !own.every((part) => isOfActor(part) || wallOf(part, step.owner))) return undefined;
  if (own.length + further.length === 0) return [];
  const took = ascent.carry({
    name: `took${number}`,
    first: () => '0',
    next: (taken) => (taken === number ? '1' : undefined),
  });
  const tests = [...own, ...further].map((part) => {
    const wall = wallOf(part, step.owner);
    const met = wall ? carryWall(ascent, step, number, took, wall) : 'NULL';
    return render(part, { ...walk.rowOf(step.owner), column: () => met });
  });
  return [`(${took} = 0 OR (${tests.join(' AND ')}))`];
}

/** Each step may double the ways in which a row is reached. */
const MOST_STEPS = 4;

/** Rules that take the same route are one step. Apart, each may ask something of the actor that can be put off. */
function stepsApart(steps: readonly OwnedStep[]): readonly OwnedStep[] {
  const apart = steps.flatMap((step) =>
    readsActor(step.condition) ? partsOf('or', step.condition).map((condition) => ({ ...step, condition })) : step,
  );
  return apart.length <= MOST_STEPS ? apart : steps;
}

/** Keeps the candidates who pass all the steps. Their `origin` goes on with the keys of the row at which a start held. */
function climbForEach(candidates: Pairs, test: Recursive, rows: SqlContext, search: Search): Pairs {
  const { actor } = search;
  const listed = search.named(candidates);
  const ascent = new Ascent(test, rows, search);
  const { walk } = ascent;
  const steps = walk.steps.map((step): OwnedStep => {
    let row: SqlContext = walk.rowOf(step.owner, () => ascent.passed(step.owner));
    const condition = search.withoutActorTrees(step.condition, row);
    const hops = step.hops.map((hop) => {
      row = constrainedAcross(hop.relation as ModelRelation, row);
      return { ...hop, condition: search.withoutActorTrees(hop.condition, row) };
    });
    return { ...step, condition, hops };
  });
  const names = namesFor('actor', actor.key);
  for (const [index, name] of names.entries()) ascent.carry({ name, first: () => actor.key[index]! });
  const isCandidate = (row: Source): Join => {
    const isOrigin = ascent.origin.map((_, index) => `${listed}.origin${index} = ${row.column(keyOf(test)[index]!)}`);
    const tests = [...isOrigin, ...actor.isListedIn(listed)];
    return { tables: [listed, actor.table], tests: [uncached(tests.join(' AND '), actor.sql.database)] };
  };
  let column = ascent.origin.length;
  const joins = cycleOf(test).map((owner): Join => {
    const isStart = ascent.keyOf(owner).map((value) => `${value} = ${listed}.origin${column++}`);
    return {
      tables: [walk.name, listed],
      tests: [...isStart, ...actor.isListedIn(walk.name), ...actor.isListedIn(listed)],
      isNarrow: true,
    };
  });
  ascent.define(steps, isCandidate, { tables: [actor.table], tests: actor.isListedIn(walk.name) });
  return { origin: ascent.origin, joins };
}

export function climbToActors(test: Recursive, rows: SqlContext, search: Search): Pairs {
  const ascent = new Ascent(test, rows, search);
  const steps = stepsApart(ascent.walk.steps);
  const tests = steps.map((step, number) => putOff(ascent, step, number));
  const open = steps.map((step) => ({
    ...step,
    condition: withoutActor(step.condition),
    hops: step.hops.map((hop) => ({ ...hop, condition: withoutActor(hop.condition) })),
  }));
  const reached = cycleOf(test).map((owner) => ({ owner, rows: ascent.reached(owner) }));
  ascent.define(open);
  const late = tests.flatMap((ofStep) => ofStep ?? []);
  const joins = reached.flatMap(({ owner, rows: [join, row] }) =>
    search.joinsOf(or(recursionOf(owner).starts), row, withActorTests(join, late)),
  );
  if (!tests.includes(undefined) || joins.length === 0) return { origin: ascent.origin, joins };
  const origin = [...ascent.origin, ...cycleOf(test).flatMap((owner) => ascent.keyOf(owner))];
  return climbForEach({ origin, joins }, test, rows, search);
}
