/** Recursive tests, and the relation conditions that hold them, as SQL. */
import { FALSE, type Recursive, type Related } from '../../core/conditions/condition.js';
import { cycleOf, holdsNowhere, recursionOf, unrolled } from '../../core/conditions/recursion.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../../sequelize/models/model-schema.js';
import { placeAt, tableOf, type KeyConstraint, type SqlContext, type Render } from '../place.js';
import { searchAncestors } from './ancestors.js';
import { climb, passedRows } from './climb.js';
import { hasOtherKey, isPinned, pinAcross } from './pins.js';
import { unfold } from './unfold.js';
import type { Wanted } from './walk.js';

const fansOut = (test: Recursive): boolean =>
  cycleOf(test).some((member) =>
    recursionOf(member).steps.some(({ hops }) => hops.some(({ relation }) => relation.many)),
  );

/** From the groups that a folder is shared with, a climb would visit all their subgroups. The actor's own are fewer. */
const climbsFrom = (pin: KeyConstraint | undefined, test: Recursive): pin is KeyConstraint =>
  pin !== undefined && !(pin.hasFannedOut && fansOut(test));

/** Selects from the rows on which the test holds: of all, or at least of the pinned ones. */
export function rowsOf(test: Recursive, wanted: Wanted, place: SqlContext, render: Render): string {
  const pin = place.pin?.();
  const write = (): string => {
    if (!climbsFrom(pin, test)) return unfold(test, wanted, place, render);
    const ancestors = wanted.columns.length === 0 ? searchAncestors(test, pin, place, render) : undefined;
    return ancestors ?? climb(test, wanted, pin, place, render);
  };
  if (!place.inner) return write();
  const table = place.sql.generator.quoteTable(tableOf(place.table ?? place.model, place));
  const question = [
    table,
    wanted.columns.map(({ field }) => field),
    wanted.via?.source.name,
    wanted.via?.name,
    wanted.via?.findsDeleted,
    pin?.column.field,
    pin?.values,
  ];
  return place.inner.once(test, JSON.stringify(question), write);
}

/** Whether each step starts by the pinned column, as with the children of one folder. They can share one climb. */
const sharesFirstStep = (test: Recursive, { column }: KeyConstraint): boolean =>
  !column.primary && recursionOf(test).steps.every(({ hops }) => hops[0]!.relation.key === column);

/** A row outside the pin has not been looked at. It counts as unknown, so that a wrong pin cannot lift a deny. */
const countsOutsiders = (pin: KeyConstraint | undefined, fallback: boolean): pin is KeyConstraint =>
  fallback && pin !== undefined && !pin.isEnforced;

/** That the row is one of those on which the test holds, and of the pinned ones if there is a pin. */
function renderMembership(test: Recursive, pin: KeyConstraint | undefined, place: SqlContext, render: Render): string {
  const columns = (test.schema as ModelSchema).primaryKey;
  const key = columns.map((column) => place.column(column)).join(', ');
  if (columns.length > 1) return `(${key}) IN (${rowsOf(test, { columns }, place, render)})`;
  if (place.findsRows && !pin && place.sql.dialect.looksUpArrays)
    return `${key} = ANY (ARRAY(${rowsOf(test, { columns }, place, render)}))`;
  // One row need not be told from others on its way, and its answer is not joined back.
  if (pin?.isSingle && pin.column === columns[0] && climbsFrom(pin, test)) {
    const holds = `EXISTS (${rowsOf(test, { columns: [] }, place, render)})`;
    return pin.isEnforced ? holds : `(${isPinned(pin, place)} AND ${holds})`;
  }
  return `${key} IN (${rowsOf(test, { columns }, place, render)})`;
}

export function renderRecursive(test: Recursive, place: SqlContext, render: Render): string {
  if (holdsNowhere(test)) return render(FALSE, place);
  const pin = place.pin?.();
  if (pin && place.depth === 0 && sharesFirstStep(test, pin)) return render(unrolled(test), place);
  const text = renderMembership(test, pin, { ...place, pin: () => pin }, render);
  return countsOutsiders(pin, test.fallback) ? `(${text} OR (${isPinned(pin, place)}) IS NOT TRUE)` : text;
}

/** The tests on a related row, in place of the relation condition's own. */
export type Narrow = (target: SqlContext) => string[];

/** A relation condition with a recursive test in it. Unless `$outer` needs it, it is not correlated, and so runs once. */
export function renderTreeRelation(
  test: Related,
  place: SqlContext,
  render: Render,
  renderJoin: (narrow: Narrow) => string,
): string {
  const { condition, fallback } = test;
  const relation = test.relation as ModelRelation;
  const { association, key, targetKey, link, many } = relation;
  const known = place.pin?.();
  const pin = known && {
    ...pinAcross(relation, known, place),
    isEnforced: true,
    hasFannedOut: known.hasFannedOut === true || many,
  };
  const pinned = (target: SqlContext): SqlContext => ({
    ...target,
    table: association.target,
    pin: () => pin,
    inner: place.inner,
  });

  // Where nothing else is asked of the related row, the recursion gives its key, and it need not be read again.
  const unread = pinned(placeAt(place.sql, place.model, '_', place.depth));
  const text =
    !link && condition.kind === 'recursive' && !holdsNowhere(condition)
      ? `${place.column(key)} IN (${rowsOf(condition, { columns: [targetKey], via: relation }, unread, render)})`
      : renderJoin((target) => [...(pin ? [isPinned(pin, target)] : []), render(condition, pinned(target))]);
  return countsOutsiders(known, fallback) ? `(${text} OR ${hasOtherKey(key, known, place)})` : text;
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
