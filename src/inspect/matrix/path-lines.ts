import type { Schema } from '../../core/conditions/schema.js';
import { hasFields } from '../../core/explain/field-verdicts.js';
import type { Decider } from '../../core/policy/decider.js';
import type { FieldList } from '../../core/policy/fields.js';
import type { View } from '../../core/policy/view.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import { remember } from '../../core/support.js';
import { dependenciesOf } from '../dependencies.js';
import { all, any, atom, not, type Formula } from '../logic/formula.js';
import { symbolicRow } from '../logic/symbolic-row.js';
import type { HeldRule } from '../logic/translator.js';
import { openedBy } from '../paths.js';
import type { RoleAccess } from '../role-access.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import type { Line } from './line.js';
import { listedVerdicts, openedVerdicts, pathFields, type Verdicts } from './field-words.js';

/** What a path in a grant on one model allows on another. */
export interface PathAccess {
  /** That a row is reached by it. */
  readonly open: Formula;
  /** What the grant lists there. */
  readonly lists: readonly FieldList[];
  readonly verdicts: Verdicts;
  readonly line?: Line;
}

interface PathGrant extends Pick<PathAccess, 'lists' | 'verdicts'> {
  readonly action: string;
  readonly target: Schema;
  readonly path: readonly string[];
}

function asListed(action: string, target: Schema, path: readonly string[], lists: readonly FieldList[]): PathGrant {
  return { action, target, path, lists, verdicts: listedVerdicts(target as ModelSchema, lists) };
}

/** That a row lies at the end of this path from one for which the grant holds. */
function reached(access: RoleAccess, grant: HeldRule, path: readonly string[]): Formula {
  const { translator, action, schema, rowDenies } = access;
  const start = `${action} ${schema!.name}`;
  const holds = (held: HeldRule): Formula =>
    translator.holds(held, action, symbolicRow(schema, start), symbolicRow(schema, `new ${start}`));
  return all([atom(`${start} leads here by ${path.join('.')}`), holds(grant), not(any(rowDenies.map(holds)))]);
}

const testedModels = new WeakMap<PolicyAnalysis, ReadonlySet<ModelSchema>>();

function modelsTestedBy(analysis: PolicyAnalysis): Set<ModelSchema> {
  const dependencies = analysis.rules.rules.flatMap((rule) =>
    analysis.modelsOf(rule).flatMap((model) => [rule.where, rule.check].flatMap((node) => dependenciesOf(node, model))),
  );
  return new Set(dependencies.map(({ schema }) => schema));
}

/** Links that a condition reads change only under rules of their own. */
const opensLinks = (analysis: PolicyAnalysis, through: ModelSchema): boolean =>
  analysis.rules.isUnnamed(through) && !remember(testedModels, analysis, () => modelsTestedBy(analysis)).has(through);

/** A link shows where both of its ends do, though the grant spells nothing of it. */
function readPaths(view: View, list: FieldList): PathGrant[] {
  const opened = openedBy(view, list);
  const links = [{ view, path: [] }, ...opened].flatMap(({ view: from, path }) =>
    from.schema!.relations().flatMap((step) => {
      const through = step.link?.target;
      if (!through || !view.decider.rules.isUnnamed(through) || !from.child(step).possible) return [];
      const joining = from.child(step).child(step.link);
      return opened.some((other) => other.view === joining) ? [] : asListed('read', through, [...path, step.name], []);
    }),
  );
  const rows = opened.map(({ path, list, view }): PathGrant => {
    return { action: 'read', target: view.schema!, path, lists: [list], verdicts: openedVerdicts(view) };
  });
  return [...rows, ...links];
}

/** A create makes rows along all of a path. An update changes only the links of its own row. */
function writtenPaths(analysis: PolicyAnalysis, { action, schema: model }: RoleAccess, fields: FieldList): PathGrant[] {
  const changes = action === 'create' ? ['create'] : ['create', 'update', 'delete'];
  const from = (schema: ModelSchema, list: FieldList, above: readonly string[]): PathGrant[] =>
    schema.relations().flatMap((relation) => {
      const { name, target, link } = relation;
      const [path, below] = [[...above, name], list.explicit(relation)];
      if (!below.any) return [];
      const links =
        link && opensLinks(analysis, link.target)
          ? changes.map((change) => asListed(change, link.target, path, [below.explicit(link), list.explicit(link)]))
          : [];
      if (action !== 'create') return links;
      const rows = analysis.rules.isUnnamed(target) ? [asListed(action, target, path, [below])] : [];
      return [...rows, ...links, ...from(target, below, path)];
    });
  return from(model!, fields, []);
}

/** The actions whose grants can have paths, and what a line calls the row at which such a path starts. */
const STARTS = { read: '', create: 'new ', update: 'updated ' };

/** All that a role reaches by paths, by action and model. */
function pathsOf(analysis: PolicyAnalysis, role: string): Map<string, PathAccess[]> {
  const found = new Map<string, PathAccess[]>();
  if (!analysis.schemas.some((schema) => analysis.rules.isUnnamed(schema))) return found;
  for (const schema of analysis.schemas.filter(({ exempt }) => !exempt)) {
    for (const [action, adjective] of Object.entries(STARTS)) {
      const access = analysis.access(role, action, schema.name);
      for (const grant of access.liveGrants()) {
        const { rule } = grant;
        const openings =
          action === 'read' ? readPaths(access.viewOf(rule), rule.fields) : writtenPaths(analysis, access, rule.fields);
        const when = access.when(grant);
        const parent = when ? `each ${adjective}${schema.name} where ${when}` : `any ${adjective}${schema.name}`;
        for (const { action: opened, target, path, lists, verdicts } of openings) {
          const fields = hasFields(opened) ? pathFields(verdicts, lists) : undefined;
          const line: Line = { kind: 'path', rows: `as ${path.join('.')} of ${parent}`, fields, rule };
          const viaPath = { open: reached(access, grant, path), lists, verdicts, line };
          remember(found, `${opened} ${target.name}`, () => []).push(viaPath);
        }
      }
    }
  }
  return found;
}

const pathsByDecider = new WeakMap<Decider, Map<string, PathAccess[]>>();

/** The ways in which a role reaches a model that has no rules of its own. */
export const pathsTo = (analysis: PolicyAnalysis, role: string, action: string, resource: string): PathAccess[] =>
  remember(pathsByDecider, analysis.decider(role), () => pathsOf(analysis, role)).get(`${action} ${resource}`) ?? [];
