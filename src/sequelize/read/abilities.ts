import type { Condition } from '../../core/conditions/condition.js';
import { unsupported } from '../../core/errors.js';
import { abilitiesOf, askedAbilities, asksWritable, changeableColumns, rowsThatCan } from '../permissions/abilities.js';
import { askedIn, type Asked } from '../permissions/asked.js';
import { ABILITY_KEYS, askedBy, putAnswers } from '../redact/abilities.js';
import type { Abilities, Answers } from '../rewrite/ability-flags.js';
import type { QueryNode } from '../rewrite/query-node.js';
import {
  includesOf,
  isInstance,
  shapeRawRows,
  type Instance,
  type ModelClass,
  type Options,
} from '../internals/index.js';
import { isLinkInclude } from '../internals/private-members.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import { isArray, toArray, type Dictionary } from '../../core/support.js';

/** Sequelize hands a query's options down to its separate includes, except for those that an include has itself. */
function keepFromSeparate(options: Options, name: 'abilities' | 'can'): void {
  for (const include of includesOf(options)) {
    if (include.separate) include[name] ??= undefined;
    else keepFromSeparate(include, name);
  }
}

/** The actions that a query, or one of its includes, asks about. */
function actionsIn(options: Options, schema: ModelSchema): readonly Asked[] {
  const actions = askedAbilities(options.abilities, schema);
  if (isLinkInclude(options))
    throw unsupported(`through takes no abilities. Ask for them on an association that leads to ${schema.name}.`);
  keepFromSeparate(options, 'abilities');
  return actions;
}

export function abilitiesIn(options: Options, { view, schema }: QueryNode): Abilities | undefined {
  const actions = actionsIn(options, schema);
  return actions.length > 0 ? abilitiesOf(view.decider, schema, actions) : undefined;
}

function canIn(options: Options, schema: ModelSchema): Asked {
  const asked = askedIn(options.can, schema, 'can');
  if (isLinkInclude(options))
    throw unsupported(`through takes no can. Put it on an association that leads to ${schema.name}.`);
  keepFromSeparate(options, 'can');
  return asked;
}

/** What the `can` of a query, or of one of its includes, asks of a row. */
export const rowsAskedIn = (options: Options, { view, schema }: QueryNode): Condition =>
  rowsThatCan(view.decider, schema, canIn(options, schema));

export const asksAbilities = (options: Options): boolean =>
  options.abilities !== undefined || options.can !== undefined || includesOf(options).some(asksAbilities);

/** Omnipotent may do everything, short of changing what the model has locked. */
function omnipotentAnswers(
  actions: readonly Asked[],
  schema: ModelSchema,
  valueOf: (name: string) => unknown,
): Answers {
  const $can = Object.fromEntries(actions.map(({ name }) => [name, true]));
  if (!actions.some(asksWritable)) return askedBy(undefined, { $can });
  const open = changeableColumns(schema).filter(({ name, attribute }) => !attribute.noUpdate || valueOf(name) === null);
  return askedBy(undefined, { $can, $writable: open.map(({ name }) => name) });
}

/** Whether a flat row holds a row of the include whose keys start so. An outer join that finds none gives only NULL. */
const hasRowAt = (row: Dictionary, prefix: string): boolean =>
  prefix === '' || Object.keys(row).some((key) => key.startsWith(prefix) && row[key] !== null);

function allowAll(rows: readonly unknown[], options: Options, schema: ModelSchema, prefix: string): void {
  if (options.can !== undefined) canIn(options, schema);
  const actions = options.abilities === undefined ? [] : actionsIn(options, schema);
  for (const row of actions.length > 0 ? rows : []) {
    const [values, start] = isInstance(row) ? [row.dataValues, ''] : [row as Dictionary, prefix];
    if (!hasRowAt(values, start)) continue;
    const answers = omnipotentAnswers(actions, schema, (name) => values[start + name]);
    putAnswers(values, answers, start);
  }
  for (const include of includesOf(options).filter(({ separate }) => !separate)) {
    const below = rows.flatMap((row) => (isInstance(row) ? (row.dataValues[include.as] ?? []) : row));
    allowAll(below, include, schemaOf(include.model), `${prefix}${include.as}.`);
  }
}

/** Runs a SELECT of Omnipotent's that asks for abilities. */
export async function selectAllowingAll(
  model: ModelClass,
  options: Options,
  send: (options: Options) => Promise<unknown>,
): Promise<unknown> {
  const result = await send({ ...options, nest: false });
  const rows = toArray(result ?? []);
  allowAll(rows, options, schemaOf(model), '');
  if (rows.length === 0 || isInstance(rows[0])) return result;
  const shaped = shapeRawRows(rows as Dictionary[], model, { ...options, fieldMap: undefined, mapToModel: false });
  return isArray(result) ? shaped : shaped[0];
}

/** Gives a model's instances `$can` and `$writable`. The application can still assign properties of those names. */
export function defineAbilityGetters({ prototype }: ModelClass): void {
  for (const key of ABILITY_KEYS.filter((name) => !(name in prototype))) {
    Object.defineProperty(prototype, key, {
      configurable: true,
      get(this: Partial<Instance>) {
        return this.dataValues?.[key];
      },
      set(this: Instance, value: unknown) {
        Object.defineProperty(this, key, { value, writable: true, enumerable: true, configurable: true });
      },
    });
  }
}
