/** A decision that is kept has the same recursive tests in each call, so their SQL is written once, with a gap for the pin. */
import { randomUUID } from 'node:crypto';
import { testsIn, type Condition, type Recursive } from '../../conditions/condition.js';
import type { ModelClass } from '../../sequelize/internals.js';
import type { ModelRelation } from '../../sequelize/model-schema.js';
import { remember } from '../../support.js';
import { tableOf, type Pin, type Place } from '../place.js';
import { isNullPin } from './pins.js';

/** Random, so that no value can contain it. */
const GAP = `p${randomUUID().replaceAll('-', '')}`;

/** Callers choose the columns that a page is sorted by, and the schemas that are queried. */
const MOST_PER_TEST = 16;

interface Kept {
  /** Those that the SQL names. Undefined where it rests on the scope of an association, whose values may change. */
  readonly models: readonly ModelClass[] | undefined;
  readonly texts: Map<string, readonly string[]>;
}

/** Null for a test that was seen once, as most of those are never seen again. */
const keptByTest = new WeakMap<Recursive, Kept | null>();

function relationsBehind(first: Recursive): ModelRelation[] {
  const relations: ModelRelation[] = [];
  const conditions = new Set<Condition>([first]);
  for (const condition of conditions) {
    for (const test of testsIn(condition)) {
      if (test.kind === 'related') relations.push(test.relation as ModelRelation);
      if (test.kind === 'related') conditions.add(test.condition);
      if (test.kind === 'recursive') conditions.add(test.definition);
    }
  }
  return relations;
}

const isScoped = ({ association }: ModelRelation): boolean => Boolean(association.scope ?? association.through?.scope);

function newKept(test: Recursive): Kept {
  const relations = relationsBehind(test);
  const models = relations.flatMap(({ association: { target, through } }) =>
    through ? [target, through.model] : target,
  );
  return { models: relations.some(isScoped) ? undefined : [...new Set(models)], texts: new Map() };
}

function keptFor(test: Recursive): Kept | undefined {
  const known = keptByTest.get(test);
  if (known) return known;
  const kept = known === null ? newKept(test) : null;
  keptByTest.set(test, kept);
  return kept ?? undefined;
}

function tableName(model: ModelClass, place: Place): string {
  const table = tableOf(model, place);
  return typeof table === 'string' ? table : JSON.stringify(table);
}

/** What a query is asked for. `name` must tell apart all that `write` depends on besides the test, the place and the pin. */
export interface Asked {
  readonly name: string;
  readonly pin?: Pin | undefined;
  readonly via?: ModelRelation | undefined;
}

export function keptQuery(
  test: Recursive,
  asked: Asked,
  place: Place,
  write: (pin: Pin | undefined) => string,
): string {
  const { name, pin, via } = asked;
  const isFixed = !(pin && isNullPin(pin)) && !(via && isScoped(via));
  const kept = isFixed ? keptFor(test) : undefined;
  if (!kept?.models) return write(pin);
  let key = `${name} ${place.depth} ${place.findsRows} ${via?.source.name} ${via?.name}`;
  key += ` ${pin?.column.field} ${pin?.isEnforced} ${pin?.hasFannedOut} ${tableName(place.table ?? place.model, place)}`;
  for (const model of kept.models) key += ` ${tableName(model, place)}`;
  if (kept.texts.size >= MOST_PER_TEST && !kept.texts.has(key)) kept.texts.clear();
  const parts = remember(kept.texts, key, () => write(pin && { ...pin, values: GAP }).split(GAP));
  return parts.join(pin?.values);
}
