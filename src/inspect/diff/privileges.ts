import { hasFields } from '../../core/explain/field-verdicts.js';
import { operandWords } from '../../core/explain/row-words.js';
import { presetNames } from '../../core/policy/decision.js';
import { descend } from '../../core/policy/fields.js';
import { sampleOf } from '../../core/policy/names.js';
import { isWriteAction, type Rule } from '../../core/policy/rule.js';
import { atom, type Formula } from '../logic/formula.js';
import type { PathAccess } from '../matrix/path-lines.js';
import { withOverlaps } from '../overlaps.js';
import type { RoleAccess } from '../role-access.js';

/** One thing to be allowed, such as the row or one field. */
export interface Privilege {
  /** What a rule demands before it has a say in this. */
  byRule(rule: Rule, access: RoleAccess): Formula;
  /** Whether a path from another model gives it. */
  byPath?(viaPath: PathAccess): boolean;
}

const ROW: Privilege = { byRule: ({ denies, fields }) => !denies || fields.all, byPath: () => true };

function maskOf(rule: Rule, field: string | undefined, { action }: RoleAccess): Formula {
  const mask = field === undefined || isWriteAction(action) ? undefined : rule.masks?.get(field);
  return mask === undefined || atom(`masked by ${typeof mask === 'string' ? mask : mask.name}`);
}

function patternPrivileges(rules: readonly Rule[], viaPaths: readonly PathAccess[]): Privilege[] {
  const patterns = [
    ['*'],
    ...rules.flatMap(({ fields }) => fields.patterns.map(({ segments }) => segments)),
    ...rules.flatMap(({ masks }) => [...(masks?.keys() ?? [])].map((name) => [name])),
    ...viaPaths.flatMap(({ lists }) => lists.flatMap((list) => list.spelled().map((name) => [name]))),
  ];
  return withOverlaps(patterns.filter(({ length }) => length > 0))
    .map((segments) => segments.map(sampleOf))
    .map((path) => ({
      byRule: (rule, access) => descend(rule.fields, path).self && maskOf(rule, path[0], access),
      byPath: ({ lists }) => lists.some((list) => descend(list, path).self),
    }));
}

function modelPrivileges({ action, schema }: RoleAccess): Privilege[] {
  const columns = (schema?.columns() ?? []).map(({ name }): Privilege => ({
    byRule: (rule, access) =>
      rule.denies
        ? rule.fields.child(name).self
        : access.fieldsOf(rule)[name] !== 'refused' && maskOf(rule, name, access),
    byPath: ({ verdicts }) => verdicts[name] !== 'refused',
  }));
  // What a read includes shows under the included model. What a write includes can show only here.
  const relations = (isWriteAction(action) ? (schema?.relations() ?? []) : []).map((relation): Privilege => ({
    byRule: ({ denies, fields }) => (denies ? fields.child(relation).all : fields.explicit(relation).any),
  }));
  return [...columns, ...relations];
}

/** A preset narrows the values of a field that the caller could write, but it may also write one that they could not. */
function presetPrivileges(rules: readonly Rule[], { action }: RoleAccess): Privilege[] {
  const names = isWriteAction(action) ? presetNames(rules) : [];
  return [...new Set(names)].map((name) => ({
    byRule: ({ denies, fields, presets }) => (denies ? fields.all : presets?.has(name) || fields.child(name).self),
  }));
}

export function privilegesOf(rules: readonly Rule[], viaPaths: readonly PathAccess[], access: RoleAccess): Privilege[] {
  if (!hasFields(access.action)) return [ROW];
  return [ROW, ...patternPrivileges(rules, viaPaths), ...modelPrivileges(access), ...presetPrivileges(rules, access)];
}

/** Spelling a name opens what a wildcard does not, and a preset writes what a test would only demand. */
export function detailsOf(rules: readonly Rule[]): Privilege[] {
  const details = ({ denies, fields, presets }: Rule): string[] => [
    ...fields.patterns.flatMap(({ negated, segments }) =>
      denies || negated || segments.length === 0 ? [] : `lists ${segments.join('.')}`,
    ),
    ...[...(presets ?? [])].map(([name, operand]) => `sets ${name} to ${operandWords(operand)}`),
  ];
  return [...new Set(rules.flatMap(details))].map((detail) => ({
    byRule: (rule) => (rule.denies ? rule.fields.all : details(rule).includes(detail)),
  }));
}
