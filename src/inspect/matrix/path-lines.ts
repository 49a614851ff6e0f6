import { conditionWords } from '../../explain/rule-words.js';
import { union, type FieldList } from '../../policy/fields.js';
import type { ModelSchema } from '../../sequelize/model-schema.js';
import { remember } from '../../support.js';
import { dependenciesOf } from '../dependencies.js';
import { openedBy } from '../paths.js';
import type { Survey } from '../survey.js';
import type { Line } from './cell.js';
import { listedFields, openedFields } from './field-words.js';

/** What a path in a grant on one model allows on another. */
interface Opening {
  readonly action: string;
  readonly schema: { readonly name: string };
  readonly path: readonly string[];
  readonly fields: string | undefined;
}

/** The ways in which roles reach models that have no rules of their own. */
export class PathLines {
  readonly #byRole = new Map<string, Map<string, Line[]>>();
  #tested: ReadonlySet<ModelSchema> | undefined;

  constructor(private readonly survey: Survey) {}

  to(role: string, action: string, resource: string): readonly Line[] {
    return remember(this.#byRole, role, () => this.#linesOf(role)).get(`${action} ${resource}`) ?? [];
  }

  #isUnnamed({ exempt, name }: ModelSchema): boolean {
    return !exempt && !this.survey.rules.names(name);
  }

  /** Links that a condition reads change only under rules of their own. */
  #opensLinks(through: ModelSchema): boolean {
    const { survey } = this;
    this.#tested ??= new Set(
      survey.rules.rules.flatMap((rule) =>
        survey
          .modelsOf(rule)
          .flatMap((model) =>
            [rule.where, rule.check].flatMap((node) => dependenciesOf(node, model).map(({ schema }) => schema)),
          ),
      ),
    );
    return this.#isUnnamed(through) && !this.#tested.has(through);
  }

  /** A create makes rows along all of a path. An update changes only the links of its own row. */
  #written(action: string, schema: ModelSchema, list: FieldList, above: readonly string[] = []): Opening[] {
    return schema.relations().flatMap(({ name, target, link }): Opening[] => {
      const [path, below] = [[...above, name], list.explicit(schema.relation(name)!)];
      if (!below.any) return [];
      const links = (
        link && this.#opensLinks(link.target) ? (action === 'create' ? ['create'] : ['create', 'update', 'delete']) : []
      ).map((change) => ({
        action: change,
        schema: link!.target,
        path,
        fields:
          change === 'delete'
            ? undefined
            : listedFields(link!.target, union([below.explicit(link!), list.explicit(link!)])),
      }));
      if (action !== 'create') return links;
      const rows = this.#isUnnamed(target)
        ? [{ action, schema: target, path, fields: listedFields(target, below) }]
        : [];
      return [...rows, ...links, ...this.#written(action, target, below, path)];
    });
  }

  #linesOf(role: string): Map<string, Line[]> {
    const { survey } = this;
    const lines = new Map<string, Line[]>();
    const guarded = survey.schemas.filter(({ exempt }) => !exempt);
    for (const schema of guarded.some((one) => this.#isUnnamed(one)) ? guarded : []) {
      for (const [action, verb] of [
        ['read', ''],
        ['create', 'new '],
        ['update', 'updated '],
      ] as const) {
        const standing = survey.standing(role, action, schema.name);
        for (const grant of standing.liveGrants()) {
          const { rule } = grant;
          const openings =
            action === 'read'
              ? openedBy(standing.viewOf(rule), rule.fields).map(({ path, list, view }) => ({
                  action,
                  schema: view.schema!,
                  path,
                  fields: openedFields(view, list),
                }))
              : this.#written(action, schema, rule.fields);
          const when = conditionWords(grant, action, survey.words);
          const parent = when ? `each ${verb}${schema.name} where ${when}` : `any ${verb}${schema.name}`;
          for (const {
            action: opened,
            schema: { name },
            path,
            fields,
          } of openings)
            remember(lines, `${opened} ${name}`, () => []).push({
              kind: 'path',
              rows: `as ${path.join('.')} of ${parent}`,
              fields,
              rule,
            });
        }
      }
    }
    return lines;
  }
}
