import { operandWords } from '../../explain/row-words.js';
import { descend } from '../../policy/fields.js';
import { isWriteAction, type Rule } from '../../policy/rule.js';
import { atom, type Formula } from '../logic/formula.js';
import { hasFields } from '../matrix/field-words.js';
import type { Way } from '../matrix/path-lines.js';
import { withOverlaps } from '../overlaps.js';
import type { Standing } from '../standing.js';
import { sampleOf } from '../survey.js';

/** One thing to be allowed, such as the row or one field. */
export interface Facet {
  /** What a rule demands before it has a say in this. */
  byRule(rule: Rule, standing: Standing): Formula;
  /** Whether a path from another model gives it. */
  byPath?(way: Way): boolean;
}

const ROW: Facet = { byRule: ({ denies, fields }) => !denies || fields.all, byPath: () => true };

function maskOf(rule: Rule, field: string | undefined, { action }: Standing): Formula {
  const mask = field === undefined || isWriteAction(action) ? undefined : rule.masks?.get(field);
  return mask === undefined || atom(`masked by ${typeof mask === 'string' ? mask : mask.name}`);
}

function patternFacets(rules: readonly Rule[], ways: readonly Way[]): Facet[] {
  const patterns = [
    ['*'],
    ...rules.flatMap(({ fields }) => fields.patterns.map(({ segments }) => segments)),
    ...rules.flatMap(({ masks }) => [...(masks?.keys() ?? [])].map((name) => [name])),
    ...ways.flatMap(({ lists }) => lists.flatMap((list) => list.spelled().map((name) => [name]))),
  ];
  return withOverlaps(patterns.filter(({ length }) => length > 0))
    .map((segments) => segments.map(sampleOf))
    .map((path) => ({
      byRule: (rule, standing) => descend(rule.fields, path).self && maskOf(rule, path[0], standing),
      byPath: ({ lists }) => lists.some((list) => descend(list, path).self),
    }));
}

function modelFacets({ action, schema }: Standing): Facet[] {
  const columns = (schema?.columns() ?? []).map(({ name }): Facet => ({
    byRule: (rule, standing) =>
      rule.denies
        ? rule.fields.child(name).self
        : standing.fieldsOf(rule)[name] !== 'refused' && maskOf(rule, name, standing),
    byPath: ({ verdicts }) => verdicts[name] !== 'refused',
  }));
  // What a read includes shows under the included model. A write has no other place to show.
  const relations = (isWriteAction(action) ? (schema?.relations() ?? []) : []).map((relation): Facet => ({
    byRule: ({ denies, fields }) => (denies ? fields.child(relation).all : fields.explicit(relation).any),
  }));
  return [...columns, ...relations];
}

/** A preset narrows the values of a field that the caller could write, but it may also write one that they could not. */
function presetFacets(rules: readonly Rule[], { action }: Standing): Facet[] {
  const names = isWriteAction(action) ? rules.flatMap(({ presets }) => [...(presets?.keys() ?? [])]) : [];
  return [...new Set(names)].map((name) => ({
    byRule: ({ denies, fields, presets }) => (denies ? fields.all : presets?.has(name) || fields.child(name).self),
  }));
}

export const facetsOf = (rules: readonly Rule[], ways: readonly Way[], standing: Standing): Facet[] =>
  hasFields(standing.action)
    ? [ROW, ...patternFacets(rules, ways), ...modelFacets(standing), ...presetFacets(rules, standing)]
    : [ROW];

/** Spelling a name opens what a wildcard does not, and a preset writes what a test would only demand. */
export function detailsOf(rules: readonly Rule[]): Facet[] {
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
