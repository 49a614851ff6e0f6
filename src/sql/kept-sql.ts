/** The SQL for the shape of a decision is written once. Each call fills in its own tests, its pin and its page. */
import { testsIn, type Condition } from '../core/conditions/condition.js';
import { hasRecursion } from '../core/conditions/recursion.js';
import type { ModelClass } from '../sequelize/internals/index.js';
import type { ModelRelation } from '../sequelize/models/model-schema.js';
import { remember } from '../core/support.js';
import { gapText, splitAtGaps, type Gap, type Template } from './gaps.js';
import { tableOf, type KeyConstraint, type SqlContext, type Render } from './place.js';
import { render } from './render.js';
import { isNullPin } from './trees/pins.js';

/** Of all shapes together. Callers choose the columns that a page is sorted by, and the schemas that are queried. */
const MOST_TEMPLATES = 5000;

/** What the SQL of a condition rests on besides its place, and the texts that have been written. */
interface Kept {
  readonly relations: readonly ModelRelation[];
  readonly models: readonly ModelClass[];
  readonly isRecursive: boolean;
  readonly templates: Map<string, Template>;
}

let keptByShape = new WeakMap<object, Kept>();
let templates = 0;

function relationsBehind(first: Condition): ModelRelation[] {
  const relations = new Set<ModelRelation>();
  const conditions = new Set([first]);
  for (const condition of conditions) {
    for (const test of testsIn(condition)) {
      if (test.kind === 'related') relations.add(test.relation as ModelRelation);
      if (test.kind === 'related') conditions.add(test.condition);
      if (test.kind === 'recursive') conditions.add(test.definition);
    }
  }
  return [...relations];
}

function newKept(rows: Condition): Kept {
  const relations = relationsBehind(rows);
  const models = relations.flatMap(({ association: { target, through } }) =>
    through ? [target, through.model] : target,
  );
  return { relations, models: [...new Set(models)], isRecursive: hasRecursion(rows), templates: new Map() };
}

/** The application may change the values of a scope at any time. */
const isScoped = ({ association }: ModelRelation): boolean => Boolean(association.scope ?? association.through?.scope);

function tableName(model: ModelClass, place: SqlContext): string {
  const table = tableOf(model, place);
  return typeof table === 'string' ? table : JSON.stringify(table);
}

function nameOf({ models }: Kept, purpose: string, place: SqlContext, pin: KeyConstraint | undefined): string {
  let name = `${purpose}\0${tableName(place.model, place)}`;
  for (const model of models) name += `\0${tableName(model, place)}`;
  if (pin) name += `\0pin ${pin.isSingle} ${pin.isEnforced} ${isNullPin(pin)} ${pin.column.name}`;
  if (place.findsRows) name += '\0finds rows';
  for (const column of place.page?.columns ?? []) name += `\0page ${column.name}`;
  return name;
}

function withGaps(place: SqlContext, pin: KeyConstraint | undefined): SqlContext {
  const open = pin && !isNullPin(pin) ? { ...pin, values: gapText('pin') } : pin;
  return { ...place, pin: () => open, page: place.page && { ...place.page, clauses: gapText('page') } };
}

function keep(kept: Kept, name: string, template: Template): Template {
  kept.templates.set(name, template);
  if (++templates === MOST_TEMPLATES) {
    keptByShape = new WeakMap();
    templates = 0;
  }
  return template;
}

/** What one call knows of its decision. */
export interface Shaped {
  /** `rows` has gaps. A shape belongs to one model, whereas its condition may be a constant that others share. */
  readonly shape: { readonly rows: Condition };
  /** The tests that belong in the gaps, by their numbers. */
  readonly answers: readonly unknown[];
}

/**
 * What `write` gives for the condition with its gaps filled, at the table that a statement starts from. `purpose` must
 * tell apart all that `write` depends on besides its arguments. `key` fills the gap of that name.
 */
export function keptSql(
  { shape, answers }: Shaped,
  purpose: string,
  place: SqlContext,
  write: Render,
  key?: string,
): string {
  const { rows } = shape;
  const kept = remember(keptByShape, shape, () => newKept(rows));
  const pin = kept.isRecursive ? place.pin?.() : undefined;
  const name = nameOf(kept, purpose, place, pin);
  const written = (): Template => splitAtGaps(write(rows, withGaps(place, pin)));
  const { texts, gaps } = kept.relations.some(isScoped)
    ? written()
    : (kept.templates.get(name) ?? keep(kept, name, written()));
  const fill = (gap: Gap): string => {
    if (gap === 'key') return key!;
    if (gap === 'pin') return pin!.values;
    if (gap === 'page') return place.page!.clauses;
    const at: SqlContext = { sql: place.sql, model: place.model, depth: 0, column: () => gap.column };
    return render(answers[gap.test] as Condition, at);
  };
  return gaps.reduce((sql: string, gap, index) => sql + fill(gap) + texts[index + 1]!, texts[0]!);
}
