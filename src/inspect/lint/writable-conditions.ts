import { subjectWords } from '../../core/explain/context-words.js';
import type { RowNode } from '../../core/conditions/row-condition.js';
import type { Use } from '../../core/explain/uses.js';
import { isPath } from '../../core/conditions/path.js';
import type { Rule } from '../../core/policy/rule.js';
import type { ModelColumn, ModelSchema } from '../../sequelize/models/model-schema.js';
import { remember } from '../../core/support.js';
import { all, any, not, type Formula } from '../logic/formula.js';
import { keysOf, parentOf, symbolicRow, type SymbolicRow } from '../logic/symbolic-row.js';
import { isAttainable } from '../logic/solve.js';
import type { HeldRule, Translator } from '../logic/translator.js';
import type { RoleAccess } from '../role-access.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { contextPathsIn, dependenciesOf, type Dependency } from '../dependencies.js';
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

  #reach(rules: readonly HeldRule[], row: SymbolicRow): Formula {
    return any(rules.map((one) => this.translator.reaches(one, row)));
  }

  /** That the role lacks on this row what it would have, were the grant to hold or the deny not to. */
  #lacks(access: RoleAccess, row: SymbolicRow): Formula {
    const { held } = this;
    if (held.rule.denies) return all([this.#reach([held], row), access.grants.length > 0]);
    const givesAsMuch = ({ rule }: HeldRule): boolean =>
      Object.entries(access.fieldsOf(held.rule)).every(
        ([name, verdict]) => verdict === 'refused' || [verdict, 'allowed'].includes(access.fieldsOf(rule)[name]!),
      );
    return not(this.#reach(access.grants.filter(givesAsMuch), row));
  }

  #has({ grants, rowDenies }: RoleAccess, row: SymbolicRow): Formula {
    const { held } = this;
    const [giving, taking] = held.rule.denies ? [grants, [held, ...rowDenies]] : [[held], rowDenies];
    return all([this.#reach(giving, row), not(this.#reach(taking, row))]);
  }

  lacks(row: SymbolicRow = symbolicRow(this.schema, 'some row')): Formula {
    return any(this.#accesses.map((access) => this.#lacks(access, row)));
  }

  /** A rule for creating says nothing of rows that exist. */
  gainsOnRow({ action, before, after }: Write): Formula {
    const accesses = action === 'update' ? this.#accesses.filter((access) => access.action !== 'create') : [];
    return any(accesses.map((access) => all([this.#lacks(access, before), this.#has(access, after)])));
  }

  /** That a write to a related row of the model `written` turns a relation condition. */
  gainsThrough(use: Use<ModelSchema>, written: ModelSchema, { column, action, before, after }: Write): Formula {
    const { translator } = this;
    const test = use.test as RowNode<'related'>;
    const relation = use.schema.relation(test.name)!;
    const { near, far } = keysOf(relation);
    const wanted = use.positive !== this.held.rule.denies;
    const outer = symbolicRow(relation.source, 'outer row');
    const inner = (row: SymbolicRow): Formula => translator.row(test.condition, { ...row, outer }, !wanted);
    const isChild =
      !relation.isBelongsTo && written === near.child && (!far || column === near.key || column === far.key);
    const meets = (row: SymbolicRow): Formula => (isChild && far ? translator.parent(row, far, inner) : inner(row));
    if (isChild && wanted) {
      const owner = parentOf(after, near);
      const lacks = this.lacks(use.above.length === 0 ? owner : undefined);
      return all([meets(after), not(translator.row(test, owner, false)), lacks]);
    }
    if (action === 'create') return false;
    // Pointing a joining row elsewhere takes it out of the relation, whatever else it holds.
    const moved = isChild && before.subject(near.key.name) !== after.subject(near.key.name);
    const turns = wanted ? all([not(meets(before)), meets(after)]) : all([meets(before), moved || not(meets(after))]);
    return all([turns, this.lacks()]);
  }
}

/**
 * Whether a write to a row that a deny counts is no way round it. A deny that covers the update tests the count that it
 * leaves, and a key that the policy pins moves no row.
 */
function respectsCount({ denies, actions, resources }: Rule, reach: Use<ModelSchema>, write: Write): boolean {
  const counting = [reach, ...reach.above].find(({ test }) => test.kind === 'related' && test.count);
  if (!denies || !counting) return false;
  if (actions.matches('update') && resources.matches(write.after.schema!.name)) return true;
  const { near } = keysOf(counting.schema.relation((counting.test as RowNode<'related'>).name)!);
  return write.column === near.key && !choosesFreely(write);
}

type Report = (write: Write, message: string) => void;

const MEND = 'Leave it out of the attributes, force it with .set(), or pin it with .check().';

const ROLE_COLUMN = /^(?:roles?|role_?ids?|(?:is_?)?admin)$/i;

/** Tells `report` of each write by which a role can choose its own access. */
function findRisks(analysis: PolicyAnalysis, role: string, sound: ReadonlySet<Rule>, report: Report): void {
  const translator = translatorFor(analysis, role);
  const known = new Map<ModelColumn, Write[]>();
  const writesTo = (schema: ModelSchema, column: ModelColumn): Write[] =>
    remember(known, column, () => writesOf(analysis, role, schema, column).filter(({ rule }) => sound.has(rule)));
  const found = (write: Write, consequence: string): void =>
    report(write, `The role ${role} can write ${write.after.schema!.name}.${write.column.name}${consequence} ${MEND}`);

  function byColumn(atRisk: RuleAtRisk, { schema, column, reach, personal }: Dependency): void {
    const { rule } = atRisk.held;
    for (const write of writesTo(schema, column)) {
      if (reach && respectsCount(rule, reach, write)) continue;
      const gains = reach ? atRisk.gainsThrough(reach, schema, write) : atRisk.gainsOnRow(write);
      const ownRow = !reach && personal && write.rule === rule && write.action === 'update';
      if (isAttainable(all([write.allowed, gains])))
        found(write, `, and so ${rule.denies ? 'escape the deny' : 'gain access under'} "${rule.label}".`);
      else if (ownRow && isAttainable(all([write.allowed, not(translator.reaches(atRisk.held, write.after))])))
        found(write, ', which says whose row it is, and so hand a row to someone else.');
    }
  }

  /** By convention, `$.user.shopId` is the column shopId of the actor's own row of User. */
  function byContext(atRisk: RuleAtRisk, path: string): void {
    const [, model = '', name = ''] = /\.(\w+)\.(\w+)$/.exec(path) ?? [];
    const schema = analysis.schemaOf(model);
    const column = schema?.column(name);
    if (!schema || !column) return;
    const reads = `, and "${atRisk.held.rule.label}" reads ${path}.`;
    for (const write of writesTo(schema, column))
      if (write.action === 'update' && isAttainable(all([choosesFreely(write), atRisk.lacks()])))
        found(write, `${reads} If that comes from the actor's own row, they choose their own access.`);
  }

  /** No rule reads the column that an application takes its roles from, so only its name gives it away. */
  function byRoleColumns(schema: ModelSchema): void {
    const isOwnKey = ({ column, reach, personal }: Dependency): unknown => personal && !reach && column.primary;
    const columns = schema.columns().filter(({ name }) => ROLE_COLUMN.test(name));
    for (const write of columns.flatMap((column) => writesTo(schema, column)))
      if (write.action === 'update' && dependenciesOf(write.rule.where, schema).some(isOwnKey) && choosesFreely(write))
        found(write, " on its own row. If the actor's roles come from there, they choose their own access.");
  }

  for (const held of analysis.decider(role).held.all) {
    const { rule, condition } = held;
    if (!sound.has(rule) || !rule.fields.any || !(rule.where ?? rule.check ?? condition)) continue;
    const comparisons = condition ? analysis.words.within(condition) : [];
    const paths = comparisons.flatMap(({ key, operands }) => [subjectWords(key), ...operands.filter(isPath)]);
    for (const schema of analysis.modelsOf(rule)) {
      const atRisk = new RuleAtRisk(analysis, role, held, schema, translator);
      for (const dependency of dependenciesOf(rule.where, schema)) byColumn(atRisk, dependency);
      for (const path of new Set([...paths, ...contextPathsIn(rule)])) byContext(atRisk, path);
    }
  }
  analysis.schemas.forEach(byRoleColumns);
}

/** Each column of each grant is reported once, with the first risk that was found. */
export function writableConditions(analysis: PolicyAnalysis, sound: ReadonlySet<Rule>): Finding[] {
  const found = new Map<Rule, Map<ModelColumn, Finding>>();
  const report: Report = ({ rule, column }, message) => {
    const byColumn = remember(found, rule, () => new Map<ModelColumn, Finding>());
    if (!byColumn.has(column)) byColumn.set(column, warning('writable-condition', rule, message));
  };
  for (const role of analysis.roles) findRisks(analysis, role, sound, report);
  return [...found.values()].flatMap((byColumn) => [...byColumn.values()]);
}
