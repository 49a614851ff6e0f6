import type { RowCondition } from '../../core/conditions/row-condition.js';
import { GUARD_ACTIONS, type Rule } from '../../core/policy/rule.js';
import type { View } from '../../core/policy/view.js';
import { timestampsOf } from '../../sequelize/internals/private-members.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import { pathsOf } from '../dependencies.js';
import { all, any, not, type Formula } from '../logic/formula.js';
import { isAttainable, isImpossible } from '../logic/solve.js';
import { afterWriting, symbolicRow, type SymbolicRow } from '../logic/symbolic-row.js';
import { Translator, type HeldRule } from '../logic/translator.js';
import { openedBy } from '../paths.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import type { RoleAccess } from '../role-access.js';
import type { Wall } from './walls.js';
import { isFixed } from './writes.js';

/** A grant that lets an actor do something to the rows of another tenant. */
export interface Hole {
  readonly schema: ModelSchema;
  readonly role: string;
  readonly action: string;
  readonly grant: Rule;
}

/** A row before and after an action, and the value of a key, if any, that is of the actor's tenant. */
interface Move {
  readonly before: SymbolicRow;
  readonly after: SymbolicRow;
  readonly inside?: string;
}

function stay(schema: ModelSchema): Move {
  const row = symbolicRow(schema);
  return { before: row, after: row };
}

/** Whether a subject is this column, or lies on a row that the column leads to. */
const isBehind = (subject: string, column: string): boolean =>
  subject.startsWith(column) && !/\w/.test(subject.charAt(column.length));

/**
 * An actor of one role whose tenant has no rows at all. Whatever it may still do, it does to another tenant. So it does not
 * matter how a model is covered: by a deny, by a `$can`, or by a test in each grant.
 */
export class Outsider {
  readonly #denies: readonly HeldRule[];
  readonly #paths: ReadonlySet<string>;
  readonly #wheres: ReadonlySet<RowCondition | undefined>;
  /** That the context is one for which the wall stands. */
  readonly #isNotExempt: Formula;

  constructor(
    private readonly analysis: PolicyAnalysis,
    private readonly wall: Wall,
    private readonly role: string,
    private readonly sound: ReadonlySet<Rule>,
  ) {
    const rules = new Set(wall.denies.map(({ rule }) => rule));
    this.#denies = analysis.decider(role).held.all.filter(({ rule }) => rules.has(rule));
    this.#paths = new Set(wall.denies.map(({ path }) => path));
    this.#wheres = new Set([...rules].map(({ where }) => where));
    const conditions = this.#denies.map(({ condition }) => this.#translator().context(condition, true));
    this.#isNotExempt = isImpossible(all(conditions)) ? any(conditions) : all(conditions);
  }

  /** The rows that a wall lets through on purpose, such as public ones, are left out of account. */
  #given(node: RowCondition, row: SymbolicRow, inside: string | undefined): boolean | undefined {
    const subject = 'name' in node ? row.subject(node.name) : row.name;
    if (inside !== undefined && isBehind(subject, inside)) return undefined;
    if (this.#wheres.has(node)) return true;
    if (node.kind === 'in') return pathsOf(node).some((path) => this.#paths.has(path)) ? false : undefined;
    if (node.kind !== 'null') return undefined;
    const column = row.schema?.relation(node.name)?.key ?? row.schema?.column(node.name);
    return column && !column.primary && this.wall.keys.has(column) ? false : undefined;
  }

  /** `inside` is the one value of a key that may lead to the actor's own tenant. */
  #translator(inside?: string): Translator {
    const { words } = this.analysis;
    const { held } = this.analysis.decider(this.role);
    return new Translator(words, { held, linked: true, given: (node, row) => this.#given(node, row, inside) });
  }

  #allows({ action, rowDenies }: RoleAccess, grant: HeldRule | 'by path', move: Move): boolean {
    const translator = this.#translator(move.inside);
    const holds = (held: HeldRule): Formula => translator.holds(held, action, move.before, move.after);
    const granted = grant === 'by path' || holds(grant);
    return isAttainable(all([this.#isNotExempt, granted, not(any(rowDenies.map(holds)))]));
  }

  /** A write that changes a key may take a row from another tenant, or give one to it. */
  #moves(access: RoleAccess, { rule }: HeldRule): Move[] {
    const { action } = access;
    const schema = access.schema!;
    const unmoved = stay(schema);
    if (action === 'read' || action === 'create') return [unmoved];
    const keys = schema.stored().filter((column) => this.wall.keys.has(column));
    const changed = keys.filter(
      (key) =>
        [{ rule }, ...access.stamps].some((one) => one.rule.presets?.has(key.name)) ||
        (action === 'update' && !isFixed(key, schema, action) && access.fieldsOf(rule)[key.name] === 'allowed'),
    );
    const moves = changed.flatMap(({ name }) => {
      const { before } = unmoved;
      const after = afterWriting(before, name);
      return [before, after].map((row) => ({ before, after, inside: row.subject(name) }));
    });
    return [unmoved, ...moves];
  }

  #crosses(access: RoleAccess, grant: HeldRule): boolean {
    return this.#moves(access, grant).some((move) => this.#allows(access, grant, move));
  }

  /** Rows that a path opens are of the tenant of the row that includes them, if that has one. A link needs both its ends. */
  #crossesByPath(view: View, root: RoleAccess, grant: HeldRule): boolean {
    const schema = view.schema as ModelSchema;
    const { parent } = view;
    if (!this.wall.tenancies.has(schema)) return true;
    if (!parent) return this.#crosses(root, grant);
    const ends = view.relation === parent.relation?.link ? [parent, parent.parent!] : [parent];
    const isUndenied = this.#allows(this.analysis.access(this.role, 'read', schema.name), 'by path', stay(schema));
    return isUndenied && ends.every((end) => this.#crossesByPath(end, root, grant));
  }

  /** Whoever may not read the rows of another tenant is not meant to write them either. */
  #actionsToCover(grant: Rule): string[] {
    const isDenied = (action: string): boolean => this.#denies.some(({ rule }) => rule.actions.matches(action));
    const implied: readonly string[] = isDenied('read') ? GUARD_ACTIONS : [];
    const named = this.analysis.actionsOf(grant).filter((action) => !action.includes('\0'));
    return named.filter((action) => implied.includes(action) || isDenied(action));
  }

  #holesOf(grant: HeldRule, schema: ModelSchema, action: string): Hole[] {
    const { analysis, role, wall } = this;
    const { rule } = grant;
    if (action === 'restore' && timestampsOf(schema.model).deletedAt === undefined) return [];
    const access = analysis.access(role, action, schema.name);
    const isLive = action === 'read' && !isImpossible(access.gives(grant));
    const opened = isLive ? openedBy(access.viewOf(rule), rule.fields).map(({ view }) => view) : [];
    const crossed = opened
      .filter((view) => wall.tenancies.has(view.schema as ModelSchema) && this.#crossesByPath(view, access, grant))
      .map((view) => view.schema as ModelSchema);
    if (wall.tenancies.has(schema) && this.#crosses(access, grant)) crossed.push(schema);
    return crossed.map((one) => ({ schema: one, role, action, grant: rule }));
  }

  holes(): Hole[] {
    const { analysis } = this;
    const held = analysis.decider(this.role).held.all;
    const grants = held.filter(({ rule }) => !rule.denies && rule.fields.any && this.sound.has(rule));
    return grants.flatMap((grant) => {
      const actions = this.#actionsToCover(grant.rule);
      const schemas = analysis.modelsOf(grant.rule);
      return schemas.flatMap((schema) => actions.flatMap((action) => this.#holesOf(grant, schema, action)));
    });
  }
}
