import type { Column } from '../../core/conditions/schema.js';
import type { FieldVerdict } from '../../core/explain/explanation.js';
import { hasFields } from '../../core/explain/field-verdicts.js';
import { listed } from '../../core/explain/text.js';
import type { FieldList, Fields } from '../../core/policy/fields.js';
import { isWriteAction, type Rule } from '../../core/policy/rule.js';
import type { View } from '../../core/policy/view.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import type { RoleAccess } from '../role-access.js';

export type Verdicts = Readonly<Record<string, FieldVerdict>>;

const NOTES: Partial<Record<FieldVerdict, string>> = { masked: 'masked', partial: 'in part', depends: 'on some rows' };

/** An attribute list as written, for where no model tells what its wildcard stands for. */
export function listWords({ patterns }: FieldList): string {
  const given = patterns.filter(({ negated }) => !negated).map(({ text }) => text);
  const withheld = patterns.filter(({ negated }) => negated).map(({ text }) => text.replace(/^!/, ''));
  const names = given.map((text) => (text === '*' ? 'all fields' : text)).join(', ');
  if (withheld.length === 0) return names;
  return `${names}${given.length > 1 ? ', but not' : ' but'} ${listed(withheld)}`;
}

function columnWords(verdicts: Verdicts, wildcard: boolean): string[] {
  const having = (test: (verdict: FieldVerdict) => boolean): string[] =>
    Object.keys(verdicts).filter((name) => test(verdicts[name]!));
  const [given, withheld] = [having((verdict) => verdict !== 'refused'), having((verdict) => verdict === 'refused')];
  const notes = Object.entries(NOTES).flatMap(([kind, note]) => {
    const names = having((verdict) => verdict === kind);
    return names.length > 0 ? `${listed(names)} ${note}` : [];
  });
  if (given.length === 0) return ['no field'];
  if (withheld.length > 0 && (!wildcard || withheld.length >= given.length)) return [`only ${listed(given)}`, ...notes];
  return [withheld.length > 0 ? `all fields but ${listed(withheld)}` : 'all fields', ...notes];
}

const hasWildcard = (list: Fields): boolean => list.child('\0').self;

/** What a grant gives of a row for which it holds; undefined for an action that has no fields. */
export function grantedFields(access: RoleAccess, rule: Rule): string | undefined {
  const { action, schema } = access;
  const { fields, masks } = rule;
  if (!hasFields(action)) return undefined;
  const writes = isWriteAction(action);
  if (!schema) {
    return [listWords(fields), ...(masks && !writes ? [`${listed([...masks.keys()])} masked`] : [])].join('; ');
  }
  const view = action === 'read' ? access.viewOf(rule) : undefined;
  const relations = schema
    .relations()
    .filter((relation) => (view ? view.child(relation).possible : fields.explicit(relation).any))
    .map(({ name }) => name);
  const paths = fields.patterns.filter(({ segments }) => segments.length > 1).map(({ text }) => text);
  return [
    ...columnWords(access.fieldsOf(rule), hasWildcard(fields)),
    ...(relations.length > 0 ? [`${writes ? 'writes' : 'includes'} ${listed(relations)}`] : []),
    ...(paths.length > 0 ? [`paths ${paths.join(', ')}`] : []),
  ].join('; ');
}

/** The columns that a path lets a caller write. */
export const listedVerdicts = (schema: ModelSchema, lists: readonly Fields[]): Verdicts =>
  Object.fromEntries(
    schema.columns().map(({ name }) => [name, lists.some((list) => list.child(name).self) ? 'allowed' : 'refused']),
  );

/** What shows of a model that is reached by a path. */
export function openedVerdicts(view: View): Verdicts {
  const verdictOf = (column: Column): FieldVerdict => {
    if (view.unmaskedCondition(column)) return 'allowed';
    return !view.shownWhen(column) ? 'refused' : view.masks(column.name) ? 'masked' : 'partial';
  };
  return Object.fromEntries((view.schema as ModelSchema).columns().map((column) => [column.name, verdictOf(column)]));
}

export const pathFields = (verdicts: Verdicts, lists: readonly Fields[]): string =>
  columnWords(verdicts, lists.some(hasWildcard)).join('; ');
