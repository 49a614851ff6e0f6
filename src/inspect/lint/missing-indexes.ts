import type { RowCondition } from '../../core/conditions/row-condition.js';
import { columnBehind } from '../../core/conditions/resolve.js';
import type { Rule } from '../../core/policy/rule.js';
import type { ModelColumn, ModelSchema } from '../../sequelize/models/model-schema.js';
import { isPlainObject } from '../../core/support.js';
import { dialectOf } from '../../sql/dialects.js';
import { keysOf, type ForeignKey } from '../logic/symbolic-row.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';
import { indexesOf } from '../../sequelize/internals/private-members.js';

/** A column that rows are found by, and its model. */
type Wanted = Pick<ForeignKey, 'child' | 'key'>;

/** Lists and JSON are searched through a GIN index, in which any column serves. */
const needsGin = ({ type }: ModelColumn): boolean => Boolean(type.json ?? type.element);

const nameIn = (field: unknown): unknown => (isPlainObject(field) ? (field.name ?? field.attribute) : field);

function hasGin({ child: { model }, key: { name, field } }: Wanted): boolean {
  const indexes = indexesOf(model).filter((index) => 'using' in index && /^gin$/i.test(String(index.using)));
  return indexes.some(({ fields = [] }) => fields.map(nameIn).some((one) => one === field || one === name));
}

/** Only the first column of an index finds rows by itself. */
function isIndexed({ child: { model }, key: { name, field, attribute } }: Wanted): boolean {
  const leaders = [...indexesOf(model), ...Object.values(model.uniqueKeys)].map(({ fields: [first] = [] }) =>
    nameIn(first),
  );
  const automatic = 'references' in attribute && dialectOf(model.sequelize)?.indexesForeignKeys === true;
  return automatic || model.primaryKeyAttributes[0] === name || leaders.includes(field) || leaders.includes(name);
}

const lacking = (wanted: readonly Wanted[]): Wanted[] =>
  wanted.filter((one) => !(needsGin(one.key) ? hasGin : isIndexed)(one));

/** The indexes that finding the rows of a condition still needs. Undefined where no index would help. */
function neededFor(node: RowCondition, schema: ModelSchema): Wanted[] | undefined {
  switch (node.kind) {
    case 'and': {
      // One index narrows the search, and the other tests run on what it finds.
      const needs = node.parts.map((part) => neededFor(part, schema)).filter((need) => need !== undefined);
      return needs.find((need) => need.length === 0) ?? needs[0];
    }
    case 'or': {
      const needs = node.parts.map((part) => neededFor(part, schema));
      return needs.every((need) => need !== undefined) ? needs.flat() : undefined;
    }
    case 'in':
    case 'contains':
    case 'compare': {
      const column = columnBehind(node.name, schema)!;
      if (node.ignoreCase) return undefined;
      const needed = lacking([{ child: schema, key: column }]);
      if (needsGin(column)) {
        const isIndexable = dialectOf(schema.model.sequelize)?.hasGinIndexes && column.type.json?.isBinary !== false;
        return isIndexable && node.kind !== 'compare' ? needed : undefined;
      }
      const fewValues = column.type.kind === 'boolean' || column.type.kind === 'enum';
      // Text is ordered and matched by code point, which an ordinary index does not serve.
      return fewValues || (node.kind === 'compare' && column.type.kind === 'text') ? undefined : needed;
    }
    case 'related': {
      const relation = schema.relation(node.name)!;
      const { near, far } = keysOf(relation);
      const inner = neededFor(node.condition, relation.target);
      if (node.anyDepth) return [...lacking(far ? [near, far] : [near]), ...(inner ?? [])];
      if (!inner) return lacking([near]);
      return [...lacking(far ? [far] : relation.isBelongsTo ? [near] : []), ...inner];
    }
    default:
      return undefined;
  }
}

export function missingIndexes(analysis: PolicyAnalysis, grants: readonly Rule[]): Finding[] {
  const found = new Map<ModelColumn, Finding>();
  for (const rule of grants) {
    const searches = ['read', 'update', 'delete', 'restore'].some((action) => rule.actions.matches(action));
    if (!rule.where || !searches) continue;
    const needed = analysis.modelsOf(rule).flatMap((model) => neededFor(rule.where!, model) ?? []);
    for (const { child: schema, key: column } of needed) {
      if (found.has(column)) continue;
      const [index, using] = needsGin(column) ? ['GIN index on', ", using: 'gin'"] : ['index that starts with', ''];
      const message = `It finds rows by ${schema.name}.${column.name}, and the model declares no ${index} that column. Add indexes: [{ fields: ['${column.field}']${using} }].`;
      found.set(column, warning('missing-index', rule, message));
    }
  }
  return [...found.values()];
}
