/** Recursive tests, and the relation conditions that hold them, as SQL. */
import { FALSE, type Recursive, type Related } from '../../core/conditions/condition.js';
import { cycleOf, holdsNowhere, recursionOf, unrolled } from '../../core/conditions/recursion.js';
import type { ModelRelation, ModelSchema } from '../../sequelize/models/model-schema.js';
import { sqlContextAt, tableOf, type KeyConstraint, type SqlContext, type Render } from '../sql-context.js';
import { searchAncestors } from './ancestors.js';
import { climb, passedRows } from './climb.js';
import { hasOtherKey, meetsConstraint, constraintAcross } from './key-constraints.js';
import { unfold } from './unfold.js';
import { Walk, type Wanted } from './walk.js';

const fansOut = (test: Recursive): boolean =>
  cycleOf(test).some((member) =>
    recursionOf(member).steps.some(({ hops }) => hops.some(({ relation }) => relation.many)),
  );

/** From the groups that a folder is shared with, a climb would visit all their subgroups. The actor's own are fewer. */
const climbsFrom = (constraint: KeyConstraint | undefined, test: Recursive): constraint is KeyConstraint =>
  constraint !== undefined && !(constraint.hasFannedOut && fansOut(test));

/** Selects from the rows on which the test holds: of all, or at least of the constrained ones. */
export function rowsOf(test: Recursive, wanted: Wanted, context: SqlContext, render: Render): string {
  const constraint = context.constraint?.();
  const write = (): string => {
    const walk = new Walk(test, context, render);
    if (!climbsFrom(constraint, test)) return unfold(walk, wanted);
    const ancestors = wanted.columns.length === 0 ? searchAncestors(walk, constraint) : undefined;
    return ancestors ?? climb(walk, wanted, constraint);
  };
  if (!context.inner) return write();
  const table = context.sql.generator.quoteTable(tableOf(context.table ?? context.model, context));
  const question = [
    table,
    wanted.columns.map(({ field }) => field),
    wanted.via?.source.name,
    wanted.via?.name,
    wanted.via?.findsDeleted,
    constraint?.column.field,
    constraint?.values,
  ];
  return context.inner.once(test, JSON.stringify(question), write);
}

/** Whether each step starts by the constrained column, as with the children of one folder. They can share one climb. */
const sharesFirstStep = (test: Recursive, { column }: KeyConstraint): boolean =>
  !column.primary && recursionOf(test).steps.every(({ hops }) => hops[0]!.relation.key === column);

/** A row outside the constraint has not been looked at. It counts as unknown, so that a wrong constraint cannot lift a deny. */
const countsOutsiders = (constraint: KeyConstraint | undefined, fallback: boolean): constraint is KeyConstraint =>
  fallback && constraint !== undefined && !constraint.isEnforced;

/** That the row is one of those on which the test holds, and of the constrained ones if there is a constraint. */
function renderMembership(test: Recursive, context: SqlContext, render: Render): string {
  const constraint = context.constraint?.();
  const columns = (test.schema as ModelSchema).primaryKey;
  const key = columns.map((column) => context.column(column)).join(', ');
  if (columns.length > 1) return `(${key}) IN (${rowsOf(test, { columns }, context, render)})`;
  if (context.findsRows && !constraint && context.sql.dialect.looksUpArrays)
    return `${key} = ANY (ARRAY(${rowsOf(test, { columns }, context, render)}))`;
  // One row need not be told from others on its way, and its answer is not joined back.
  if (constraint?.isSingle && constraint.column === columns[0] && climbsFrom(constraint, test)) {
    const holds = `EXISTS (${rowsOf(test, { columns: [] }, context, render)})`;
    return constraint.isEnforced ? holds : `(${meetsConstraint(constraint, context)} AND ${holds})`;
  }
  return `${key} IN (${rowsOf(test, { columns }, context, render)})`;
}

export function renderRecursive(test: Recursive, context: SqlContext, render: Render): string {
  if (holdsNowhere(test)) return render(FALSE, context);
  const constraint = context.constraint?.();
  if (constraint && context.depth === 0 && sharesFirstStep(test, constraint)) return render(unrolled(test), context);
  const text = renderMembership(test, { ...context, constraint: () => constraint }, render);
  return countsOutsiders(constraint, test.fallback)
    ? `(${text} OR (${meetsConstraint(constraint, context)}) IS NOT TRUE)`
    : text;
}

/** The tests on a related row, in place of the relation condition's own. */
export type Narrow = (target: SqlContext) => string[];

/** A relation condition with a recursive test in it. Unless `$outer` needs it, it is not correlated, and so runs once. */
export function renderTreeRelation(
  test: Related,
  context: SqlContext,
  render: Render,
  renderJoin: (narrow: Narrow) => string,
): string {
  const { condition, fallback } = test;
  const relation = test.relation as ModelRelation;
  const { association, key, targetKey, link, many } = relation;
  const known = context.constraint?.();
  const constraint = known && {
    ...constraintAcross(relation, known, context),
    isEnforced: true,
    hasFannedOut: known.hasFannedOut === true || many,
  };
  const constrained = (target: SqlContext): SqlContext => ({
    ...target,
    table: association.target,
    constraint: () => constraint,
    inner: context.inner,
  });

  // Where nothing else is asked of the related row, the recursion gives its key, and it need not be read again.
  const unread = constrained(sqlContextAt(context.sql, context.model, '_', context.depth));
  const text =
    !link && condition.kind === 'recursive' && !holdsNowhere(condition)
      ? `${context.column(key)} IN (${rowsOf(condition, { columns: [targetKey], via: relation }, unread, render)})`
      : renderJoin((target) => [
          ...(constraint ? [meetsConstraint(constraint, target)] : []),
          render(condition, constrained(target)),
        ]);
  return countsOutsiders(known, fallback) ? `(${text} OR ${hasOtherKey(key, known, context)})` : text;
}

/**
 * That a write of this key does not put the row below itself. The rows there have their rights from the row as it is
 * stored, and could not pass them back.
 */
export function renderClosesNoLoop(relation: ModelRelation, value: string, stored: SqlContext): string {
  const { key, targetKey, target } = relation;
  const chain: Recursive = {
    kind: 'recursive',
    schema: target,
    source: { relation, condition: FALSE },
    fallback: false,
    definition: FALSE,
  };
  chain.definition = { kind: 'related', relation, condition: chain, fallback: false };
  const above = passedRows(chain, chain, targetKey, { column: targetKey, values: value }, stored);
  return `(${stored.column(key)} = ${value} OR (${stored.column(targetKey)} IN (${above})) IS NOT TRUE)`;
}
