import type { Schema } from '../../core/conditions/schema.js';
import { conditionWords } from '../../core/explain/rule-words.js';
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
import { hasFields, listedVerdicts, openedVerdicts, pathFields, type Verdicts } from './field-words.js';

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
  readonly schema: { readonly name: string };
  readonly path: readonly string[];
}

/** That a row lies at the end of this path from one for which the grant holds. */
function reached(
  { translator, action, schema, rowDenies }: RoleAccess,
  grant: HeldRule,
  path: readonly string[],
): Formula {
  const start = `${action} ${schema!.name}`;
  const holds = (held: HeldRule): Formula =>
    translator.holds(held, action, symbolicRow(schema, start), symbolicRow(schema, `new ${start}`));
  return all([atom(`${start} leads here by ${path.join('.')}`), holds(grant), not(any(rowDenies.map(holds)))]);
}

/** The ways in which roles reach models that have no rules of their own. */
export class PathLines {
  readonly #byRole = new Map<string, Map<string, PathAccess[]>>();
  #tested: ReadonlySet<ModelSchema> | undefined;

  constructor(private readonly analysis: PolicyAnalysis) {}

  to(role: string, action: string, resource: string): readonly PathAccess[] {
    return remember(this.#byRole, role, () => this.#waysOf(role)).get(`${action} ${resource}`) ?? [];
  }

  #isUnnamed({ exempt, name }: Schema): boolean {
    return !exempt && !this.analysis.rules.names(name);
  }

  /** Links that a condition reads change only under rules of their own. */
  #opensLinks(through: ModelSchema): boolean {
    const { analysis } = this;
    this.#tested ??= new Set(
      analysis.rules.rules.flatMap((rule) =>
        analysis
          .modelsOf(rule)
          .flatMap((model) =>
            [rule.where, rule.check].flatMap((node) => dependenciesOf(node, model).map(({ schema }) => schema)),
          ),
      ),
    );
    return this.#isUnnamed(through) && !this.#tested.has(through);
  }

  /** A link shows where both of its ends do, though the grant spells nothing of it. */
  #read(view: View, list: FieldList): PathGrant[] {
    const opened = openedBy(view, list);
    const links = [{ view, path: [] }, ...opened].flatMap(({ view: from, path }) =>
      from.schema!.relations().flatMap((step): PathGrant[] => {
        const through = step.link?.target;
        if (!through || !this.#isUnnamed(through) || !from.child(step).possible) return [];
        const joining = from.child(step).child(step.link);
        if (opened.some((other) => other.view === joining)) return [];
        const verdicts = listedVerdicts(this.analysis.schemaOf(through.name)!, []);
        return [{ action: 'read', schema: through, path: [...path, step.name], lists: [], verdicts }];
      }),
    );
    return [
      ...opened.map(({ path, list, view }) => ({
        action: 'read',
        schema: view.schema!,
        path,
        lists: [list],
        verdicts: openedVerdicts(view),
      })),
      ...links,
    ];
  }

  /** A create makes rows along all of a path. An update changes only the links of its own row. */
  #written(action: string, schema: ModelSchema, list: FieldList, above: readonly string[] = []): PathGrant[] {
    return schema.relations().flatMap(({ name, target, link }): PathGrant[] => {
      const [path, below] = [[...above, name], list.explicit(schema.relation(name)!)];
      if (!below.any) return [];
      const links = (
        link && this.#opensLinks(link.target) ? (action === 'create' ? ['create'] : ['create', 'update', 'delete']) : []
      ).map((change) => {
        const lists = [below.explicit(link!), list.explicit(link!)];
        return { action: change, schema: link!.target, path, lists, verdicts: listedVerdicts(link!.target, lists) };
      });
      if (action !== 'create') return links;
      const rows = this.#isUnnamed(target)
        ? [{ action, schema: target, path, lists: [below], verdicts: listedVerdicts(target, [below]) }]
        : [];
      return [...rows, ...links, ...this.#written(action, target, below, path)];
    });
  }

  #waysOf(role: string): Map<string, PathAccess[]> {
    const { analysis } = this;
    const viaPaths = new Map<string, PathAccess[]>();
    const guarded = analysis.schemas.filter(({ exempt }) => !exempt);
    for (const schema of guarded.some((one) => this.#isUnnamed(one)) ? guarded : []) {
      for (const [action, verb] of [
        ['read', ''],
        ['create', 'new '],
        ['update', 'updated '],
      ] as const) {
        const access = analysis.access(role, action, schema.name);
        for (const grant of access.liveGrants()) {
          const { rule } = grant;
          const openings =
            action === 'read'
              ? this.#read(access.viewOf(rule), rule.fields)
              : this.#written(action, schema, rule.fields);
          const when = conditionWords(grant, action, analysis.words);
          const parent = when ? `each ${verb}${schema.name} where ${when}` : `any ${verb}${schema.name}`;
          for (const { action: opened, schema: target, path, lists, verdicts } of openings) {
            const fields = hasFields(opened) ? pathFields(verdicts, lists) : undefined;
            const line: Line = { kind: 'path', rows: `as ${path.join('.')} of ${parent}`, fields, rule };
            const viaPath = { open: reached(access, grant, path), lists, verdicts, line };
            remember(viaPaths, `${opened} ${target.name}`, () => []).push(viaPath);
          }
        }
      }
    }
    return viaPaths;
  }
}
