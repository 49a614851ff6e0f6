import { compile } from '../conditions/fold.js';
import type { Schema } from '../conditions/schema.js';
import { AccessControlError, invalidRule } from '../errors.js';
import { FieldList } from './fields.js';
import { isStamp, scopeOfCheck, type Rule } from './rule.js';

/** The superclass on the same table from which a model inherits a deny that neither matches nor excludes it. */
export function deniedSuperclass({ denies, resources }: Rule, schema: Schema | undefined): Schema | undefined {
  if (!denies || !schema || resources.matches(schema.name) || resources.excludes(schema.name)) return undefined;
  return schema.superclasses().find(({ name }) => resources.matches(name));
}

/** A subclass may call a denied column by another name. */
function fieldsFor(subclass: Schema, superclass: Schema, fields: FieldList): FieldList {
  if (fields.all || !fields.any) return fields;
  const denied = superclass.columns().filter(({ name }) => fields.child(name).any);
  const renamed = subclass
    .columns()
    .filter(({ name, field }) => denied.some((column) => column.field === field && column.name !== name));
  return FieldList.parse([...fields.patterns.map(({ text }) => text), ...renamed.map(({ name }) => name)]);
}

/** A deny as it holds for a subclass. If that lacks what the deny tests, the deny takes all rows and says why. */
export function inheritDeny(rule: Rule, subclass: Schema, superclass: Schema): Rule {
  const fields = fieldsFor(subclass, superclass, rule.fields);
  try {
    if (rule.where) compile(rule.where, subclass, true);
    if (rule.check) compile(rule.check, subclass, true, scopeOfCheck(rule));
    const lacking = [...(rule.presets?.keys() ?? [])].find((name) => !subclass.column(name));
    if (lacking) throw invalidRule(`It lacks "${lacking}".`);
    return { ...rule, fields };
  } catch (error) {
    if (!(error instanceof AccessControlError)) throw error;
    const mistake = `${subclass.name} extends ${superclass.name} on the same table, so it needs all that this ${isStamp(rule) ? 'stamp names' : 'deny tests'}. ${error.advice}`;
    return { ...rule, fields, where: undefined, check: undefined, mistake };
  }
}

/** Those of these rules that a model inherits, as they hold for it. */
export const inheritedDenies = (rules: readonly Rule[], schema: Schema): Rule[] =>
  rules.flatMap((rule) => {
    const superclass = deniedSuperclass(rule, schema);
    return superclass ? [inheritDeny(rule, schema, superclass)] : [];
  });
