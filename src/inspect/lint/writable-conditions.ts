import { subjectWords } from '../../core/explain/context-words.js';
import { isPath } from '../../core/conditions/path.js';
import type { Rule } from '../../core/policy/rule.js';
import type { ModelColumn, ModelSchema } from '../../sequelize/models/model-schema.js';
import { remember } from '../../core/support.js';
import { keysOf } from '../logic/foreign-keys.js';
import { all, any, not, type Formula } from '../logic/formula.js';
import { parentOf, symbolicRow, type SymbolicRow } from '../logic/symbolic-row.js';
import { isAttainable } from '../logic/solve.js';
import type { HeldRule, Translator } from '../logic/translator.js';
import type { RoleAccess } from '../role-access.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { dependenciesOf, pathsIn, type Dependency, type RelationTest } from '../dependencies.js';
import { warning, type Finding } from './finding.js';
import { choosesFreely, translatorFor, writesOf, type Write } from './writes.js';

/** A rule of the role, on one of its models, whose condition a write might turn in the role's favour. */
class RuleAtRisk {
  readonly #accesses: readonly RoleAccess[];

  constructor(
    analysis: PolicyAnalysis,
    role: string,
    readonly held: HeldRule,
    readonly schema: ModelSchema,
    private readonly translator: Translator,
  ) {
    this.#accesses = analysis.actionsOf(held.rule).map((action) => analysis.access(role, action, schema.name));
  }

  /** That the role lacks on this row what it would have, were the grant to hold or the deny not to. */
  #lacks(access: RoleAccess, row: SymbolicRow): Formula {
    const { held, translator } = this;
    const reach = (rules: readonly HeldRule[]): Formula => any(rules.map((one) => translator.reaches(one, row)));
    if (held.rule.denies) return all([reach([held]), access.grants.length > 0]);
    const givesAsMuch = ({ rule }: HeldRule): boolean =>
      Object.entries(access.fieldsOf(held.rule)).every(
        ([name, verdict]) => verdict === 'refused' || [verdict, 'allowed'].includes(access.fieldsOf(rule)[name]!),
      );
    return not(reach(access.grants.filter(givesAsMuch)));
  }

  #has({ grants, rowDenies }: RoleAccess, row: SymbolicRow): Formula {
    const reach = (rules: readonly HeldRule[]): Formula => any(rules.map((one) => this.translator.reaches(one, row)));
    return this.held.rule.denies
      ? all([reach(grants), not(reach([this.held, ...rowDenies]))])
      : all([reach([this.held]), not(reach(rowDenies))]);
  }

  lacks(row: SymbolicRow = symbolicRow(this.schema, 'some row')): Formula {
    return any(this.#accesses.map((access) => this.#lacks(access, row)));
  }

  /** A rule for creating says nothing of rows that exist. */
  gainsOnRow({ action, before, after }: Write): Formula {
    const accesses = action === 'update' ? this.#accesses.filter((access) => access.action !== 'create') : [];
    return any(accesses.map((access) => all([this.#lacks(access, before), this.#has(access, after)])));
  }

  gainsThrough(
    { relation, test, positive, direct }: RelationTest,
    written: ModelSchema,
    { action, before, after }: Write,
    isKey: boolean,
  ): Formula {
    const { translator } = this;
    const { near, far } = keysOf(relation);
    const wanted = positive !== this.held.rule.denies;
    const outer = symbolicRow(relation.source, 'outer row');
    const inner = (row: SymbolicRow): Formula => translator.row(test.condition, { ...row, outer }, !wanted);
    const isChild = !relation.isBelongsTo && written === near.child && (!far || isKey);
    const meets = (row: SymbolicRow): Formula => (isChild && far ? translator.parent(row, far, inner) : inner(row));
    if (isChild && wanted) {
      const owner = parentOf(after, near);
      return all([meets(after), not(translator.row(test, owner, false)), this.lacks(direct ? owner : undefined)]);
    }
    if (action === 'create') return false;
    // Pointing a joining row elsewhere takes it out of the relation, whatever else it holds.
    const moved = isChild && before.subject(near.key.name) !== after.subject(near.key.name);
    const turns = wanted ? all([not(meets(before)), meets(after)]) : all([meets(before), moved || not(meets(after))]);
    return all([turns, this.lacks()]);
  }
}

interface Risk {
  readonly write: Write;
  readonly schema: ModelSchema;
  readonly column: ModelColumn;
  readonly message: string;
}

const MEND = 'Leave it out of the attributes, force it with .set(), or pin it with .check().';

const ROLE_COLUMN = /^(?:roles?|role_?ids?|(?:is_?)?admin)$/i;

class RoleRisks {
  readonly #writes = new Map<ModelColumn, Write[]>();
  readonly #translator: Translator;

  constructor(
    private readonly analysis: PolicyAnalysis,
    private readonly role: string,
  ) {
    this.#translator = translatorFor(analysis, role);
  }

  of(held: HeldRule): Risk[] {
    return this.analysis.modelsOf(held.rule).flatMap((schema) => {
      const atRisk = new RuleAtRisk(this.analysis, this.role, held, schema, this.#translator);
      return [
        ...dependenciesOf(held.rule.where, schema).flatMap((dependency) => this.#byColumn(atRisk, dependency)),
        ...this.#contextPaths(held).flatMap((path) => this.#byContext(atRisk, path)),
      ];
    });
  }

  /** No rule reads the column that an application takes its roles from, so only its name gives it away. */
  ownRoles(): Risk[] {
    return this.analysis.schemas.flatMap((schema) => {
      const isOnOwnRow = ({ action, rule }: Write): boolean =>
        action === 'update' &&
        dependenciesOf(rule.where, schema).some(({ column, reach, personal }) => personal && !reach && column.primary);
      return schema
        .columns()
        .filter(({ name }) => ROLE_COLUMN.test(name))
        .flatMap((column) => {
          const message =
            `The role ${this.role} can write ${schema.name}.${column.name} on its own row. ` +
            `If the actor's roles come from there, they choose their own access. ${MEND}`;
          return this.#writesOf(schema, column)
            .filter((write) => isOnOwnRow(write) && choosesFreely(write, column) !== false)
            .map((write) => ({ write, schema, column, message }));
        });
    });
  }

  #writesOf(schema: ModelSchema, column: ModelColumn): Write[] {
    return remember(this.#writes, column, () => writesOf(this.analysis, this.role, schema, column));
  }

  #byColumn(atRisk: RuleAtRisk, { schema, column, reach, personal }: Dependency): Risk[] {
    const { rule } = atRisk.held;
    const can = `The role ${this.role} can write ${schema.name}.${column.name}`;
    return this.#writesOf(schema, column).flatMap((write) => {
      const risk = (message: string): Risk[] => [{ write, schema, column, message: `${message} ${MEND}` }];
      const isKey = reach !== undefined && Object.values(keysOf(reach.relation)).some(({ key }) => key === column);
      const gains = reach ? atRisk.gainsThrough(reach, schema, write, isKey) : atRisk.gainsOnRow(write);
      if (isAttainable(all([write.allowed, gains])))
        return risk(`${can}, and so ${rule.denies ? 'escape the deny' : 'gain access under'} "${rule.label}".`);
      const ownRow = !reach && personal && write.rule === rule && write.action === 'update';
      if (ownRow && isAttainable(all([write.allowed, not(this.#translator.reaches(atRisk.held, write.after))])))
        return risk(`${can}, which says whose row it is, and so hand a row to someone else.`);
      return [];
    });
  }

  #contextPaths({ rule, condition }: HeldRule): string[] {
    const comparisons = condition ? this.analysis.words.within(condition) : [];
    const paths = comparisons.flatMap(({ key, operands }) => [subjectWords(key), ...operands.filter(isPath)]);
    return [...new Set([...paths, ...pathsIn(rule.where), ...pathsIn(rule.check)])];
  }

  /** By convention, `$.user.shopId` is the column shopId of the actor's own row of User. */
  #byContext(atRisk: RuleAtRisk, path: string): Risk[] {
    const [, model = '', name = ''] = /\.(\w+)\.(\w+)$/.exec(path) ?? [];
    const schema = this.analysis.schemaOf(model);
    const column = schema?.column(name);
    if (!schema || !column) return [];
    const message =
      `The role ${this.role} can write ${schema.name}.${name}, and "${atRisk.held.rule.label}" reads ${path}. ` +
      `If that comes from the actor's own row, they choose their own access. ${MEND}`;
    return this.#writesOf(schema, column)
      .filter((write) => write.action === 'update' && isAttainable(all([choosesFreely(write, column), atRisk.lacks()])))
      .map((write) => ({ write, schema, column, message }));
  }
}

export function writableConditions(analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] {
  const sound = new Set(rules);
  const found = new Map<Rule, Map<ModelColumn, string>>();
  for (const role of analysis.roles) {
    const risks = new RoleRisks(analysis, role);
    const held = analysis
      .decider(role)
      .held.all.filter(
        ({ rule, condition }) => sound.has(rule) && rule.fields.any && (rule.where ?? rule.check ?? condition),
      );
    for (const { write, column, message } of [...held.flatMap((one) => risks.of(one)), ...risks.ownRoles()])
      if (sound.has(write.rule))
        remember(
          remember(found, write.rule, () => new Map<ModelColumn, string>()),
          column,
          () => message,
        );
  }
  return [...found].flatMap(([rule, messages]) =>
    [...messages.values()].map((message) => warning('writable-condition', rule, message)),
  );
}
