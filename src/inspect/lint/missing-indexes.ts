import type { RowCondition } from '../../core/conditions/row-condition.js';
import { columnBehind } from '../../core/conditions/resolve.js';
import { usesIn } from '../../core/explain/uses.js';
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
      // No index finds the rows that have so many related ones.
      if (node.count) return undefined;
      const inner = neededFor(node.condition, relation.target);
      if (node.anyDepth) return [...lacking(far ? [near, far] : [near]), ...(inner ?? [])];
      if (!inner) return lacking([near]);
      return [...lacking(far ? [far] : relation.isBelongsTo ? [near] : []), ...inner];
    }
    default:
      return undefined;
  }
}

function searchedBy(rule: Rule, model: ModelSchema): Wanted[] {
  const searches = ['read', 'update', 'delete', 'restore'].some((action) => rule.actions.matches(action));
  return (!rule.denies && searches && rule.where && neededFor(rule.where, model)) || [];
}

/** A count is taken for each row by the key of its related rows, in a deny and in a create too. */
function countedBy({ where, check }: Rule, model: ModelSchema): Wanted[] {
  const keys = [...usesIn(where, model), ...usesIn(check, model)].flatMap(({ test, schema }) =>
    test.kind === 'related' && test.count ? keysOf(schema.relation(test.name)!).near : [],
  );
  return lacking(keys);
}

export function missingIndexes(analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] {
  const found = new Map<ModelColumn, Finding>();
  const report = (rule: Rule, verb: string, { child: schema, key: column }: Wanted): void => {
    if (found.has(column)) return;
    const [index, using] = needsGin(column) ? ['GIN index on', ", using: 'gin'"] : ['index that starts with', ''];
    const message = `It ${verb} rows by ${schema.name}.${column.name}, and the model declares no ${index} that column. Add indexes: [{ fields: ['${column.field}']${using} }].`;
    found.set(column, warning('missing-index', rule, message));
  };
  for (const rule of rules) {
    for (const model of analysis.modelsOf(rule)) {
      for (const wanted of countedBy(rule, model)) report(rule, 'counts', wanted);
      for (const wanted of searchedBy(rule, model)) report(rule, 'finds', wanted);
    }
  }
  return [...found.values()];
}
