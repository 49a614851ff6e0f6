/** The SQL for the shape of a decision is written once. Each call fills in its own tests and keys. */
import { testsIn, type Condition } from '../core/conditions/condition.js';
import { hasRecursion } from '../core/conditions/recursion.js';
import type { FilledShape } from '../core/policy/decision-shapes.js';
import type { ModelClass } from '../sequelize/internals/index.js';
import type { ModelRelation } from '../sequelize/models/model-schema.js';
import { remember } from '../core/support.js';
import { gapText, splitAtGaps, type Gap, type Template } from './gaps.js';
import { tableOf, type KeyConstraint, type SqlContext } from './place.js';
import { render } from './render.js';
import { isNullPin } from './trees/pins.js';

/** Of all shapes together. Callers choose the schemas that are queried. */
const MOST_TEMPLATES = 5000;

/** What the SQL of a condition rests on besides its place, and the texts that have been written. */
interface ShapeSql {
  readonly relations: readonly ModelRelation[];
  readonly models: readonly ModelClass[];
  readonly isRecursive: boolean;
  readonly templates: Map<string, Template>;
}

let sqlByShape = new WeakMap<object, ShapeSql>();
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

function newShapeSql(rows: Condition): ShapeSql {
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

/** All that the text depends on besides the shape. */
function cacheKey({ models }: ShapeSql, alias: string, place: SqlContext, pin: KeyConstraint | undefined): string {
  let key = `${alias}\0${tableName(place.model, place)}`;
  for (const model of models) key += `\0${tableName(model, place)}`;
  if (pin) key += `\0pin ${pin.isSingle} ${pin.isEnforced} ${isNullPin(pin)} ${pin.column.name}`;
  return place.findsRows ? `${key}\0finds rows` : key;
}

function writeWithGaps(rows: Condition, place: SqlContext, pin: KeyConstraint | undefined): Template {
  const open = pin && !isNullPin(pin) ? { ...pin, values: gapText('pin') } : pin;
  return splitAtGaps(render(rows, { ...place, pin: () => open }));
}

function store(cached: ShapeSql, key: string, template: Template): Template {
  cached.templates.set(key, template);
  if (++templates === MOST_TEMPLATES) {
    sqlByShape = new WeakMap();
    templates = 0;
  }
  return template;
}

/** What `render` gives for the readable rows of a decision, at the table that has this alias. */
export function cachedSql({ shape, answers }: FilledShape, alias: string, place: SqlContext): string {
  const cached = remember(sqlByShape, shape, () => newShapeSql(shape.rows));
  const pin = cached.isRecursive ? place.pin?.() : undefined;
  const key = cacheKey(cached, alias, place, pin);
  const { texts, gaps } = cached.relations.some(isScoped)
    ? writeWithGaps(shape.rows, place, pin)
    : (cached.templates.get(key) ?? store(cached, key, writeWithGaps(shape.rows, place, pin)));
  const fill = (gap: Gap): string => {
    if (gap === 'pin') return pin!.values;
    const at: SqlContext = { sql: place.sql, model: place.model, depth: 0, column: () => gap.column };
    return render(answers[gap.test] as Condition, at);
  };
  return gaps.reduce((sql: string, gap, index) => sql + fill(gap) + texts[index + 1]!, texts[0]!);
}
