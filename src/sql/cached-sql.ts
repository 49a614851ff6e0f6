/** The SQL for the shape of a decision is written once. Each call fills in its own tests and keys. */
import { Cache, idOf, MIB } from '../core/cache.js';
import { isLargeRelation, nestedTestsIn, type Condition } from '../core/conditions/condition.js';
import { recursiveTestsBehind } from '../core/conditions/recursion.js';
import type { FilledShape } from '../core/policy/decision-shapes.js';
import type { ModelClass } from '../sequelize/internals/index.js';
import type { ModelRelation } from '../sequelize/models/model-schema.js';
import { remember } from '../core/support.js';
import { withoutNames } from './names.js';
import { placeholderText, splitAtPlaceholders, type Placeholder, type Template } from './placeholders.js';
import { tableOf, type KeyConstraint, type SqlContext } from './sql-context.js';
import { render } from './render.js';
import { isNullConstraint } from './trees/key-constraints.js';

/** What the SQL of a condition rests on besides its context. */
interface ShapeSql {
  readonly relations: readonly ModelRelation[];
  readonly models: readonly ModelClass[];
  readonly isRecursive: boolean;
  /** Its SQL depends on what else the statement holds, and so is not cached. */
  readonly mayBeNamed: boolean;
  /** The shape lacks the bounds of its counts, and so its SQL is not cached. */
  readonly hasCount: boolean;
}

const sqlByShape = new WeakMap<object, ShapeSql>();

/** The texts of all shapes. Callers choose the schemas that are queried, so one shape may have any number. */
const templates = new Cache<Template>(8 * MIB);

const relationsIn = (condition: Condition): ModelRelation[] =>
  nestedTestsIn(condition).flatMap((test) => (test.kind === 'related' ? (test.relation as ModelRelation) : []));

function newShapeSql(rows: Condition): ShapeSql {
  const definitions = [...recursiveTestsBehind(rows)].map(({ definition }) => definition);
  const relations = [...new Set([rows, ...definitions].flatMap(relationsIn))];
  const models = relations.flatMap(({ association: { target, through } }) =>
    through ? [target, through.model] : target,
  );
  return {
    relations,
    models: [...new Set(models)],
    isRecursive: definitions.length > 0,
    mayBeNamed: nestedTestsIn(rows).some(isLargeRelation),
    hasCount: [rows, ...definitions].flatMap(nestedTestsIn).some((test) => 'count' in test),
  };
}

/** The application may change the values of a scope at any time. */
const isScoped = ({ association }: ModelRelation): boolean => Boolean(association.scope ?? association.through?.scope);

/** Whether the SQL of a condition, or of some further relations, has the values of a scope in it. */
export const hasScopedRelations = (rows: Condition, further: readonly ModelRelation[]): boolean =>
  [...newShapeSql(rows).relations, ...further].some(isScoped);

function tableName(model: ModelClass, context: SqlContext): string {
  const table = tableOf(model, context);
  return typeof table === 'string' ? table : JSON.stringify(table);
}

/** All that the text depends on besides the shape. */
function cacheKey({ models }: ShapeSql, alias: string, context: SqlContext, constraint?: KeyConstraint): string {
  let key = `${alias}\0${tableName(context.model, context)}`;
  for (const model of models) key += `\0${tableName(model, context)}`;
  if (constraint)
    key += `\0constraint ${constraint.isSingle} ${constraint.isEnforced} ${isNullConstraint(constraint)} ${constraint.column.name}`;
  return context.findsRows ? `${key}\0finds rows` : key;
}

function writeWithPlaceholders(rows: Condition, context: SqlContext, constraint: KeyConstraint | undefined): Template {
  const values = placeholderText({ kind: 'constraint' });
  const open = constraint && !isNullConstraint(constraint) ? { ...constraint, values } : constraint;
  return splitAtPlaceholders(withoutNames(() => render(rows, { ...context, constraint: () => open })));
}

/** What `render` gives for the readable rows of a decision, at the table that has this alias. */
export function cachedSql({ shape, tests, rows }: FilledShape, alias: string, context: SqlContext): string {
  const cached = remember(sqlByShape, shape, () => newShapeSql(shape.rows));
  if (cached.mayBeNamed || cached.hasCount) return render(rows, { ...context, usesIndexes: true });
  const constraint = cached.isRecursive ? context.constraint?.() : undefined;
  const write = (): Template => writeWithPlaceholders(shape.rows, context, constraint);
  const key = `${idOf(shape)}\0${cacheKey(cached, alias, context, constraint)}`;
  const template = cached.relations.some(isScoped) ? write() : remember(templates, key, write);
  const fill = (placeholder: Placeholder): string => {
    if (placeholder.kind === 'constraint') return constraint!.values;
    const { sql, model } = context;
    const at: SqlContext = { sql, model, depth: 0, column: () => placeholder.column, usesIndexes: true };
    return render(tests[placeholder.number]!, at);
  };
  return template.reduce<string>((sql, part) => sql + (typeof part === 'string' ? part : fill(part)), '');
}
