import sortBy from 'lodash/sortBy.js';
import { idOf, keyOfData } from '../../core/cache.js';
import { distantRoleOf, type Call, type ContextCondition } from '../../core/conditions/context-condition.js';
import { asFollowed, compile } from '../../core/conditions/fold.js';
import { acrossRelations, type Scope } from '../../core/conditions/outer.js';
import type { RowCondition, RowNode } from '../../core/conditions/row-condition.js';
import { AccessControlError } from '../../core/errors.js';
import type { ContextWords } from '../../core/explain/context-words.js';
import { operandWords, rowPhrase } from '../../core/explain/row-words.js';
import { checksIn } from '../../core/explain/rule-words.js';
import type { Candidate } from '../../core/policy/compiled-rule.js';
import type { RoleRules } from '../../core/policy/rule-set.js';
import { isWriteAction } from '../../core/policy/rule.js';
import type { ModelRelation } from '../../sequelize/models/model-schema.js';
import { remember } from '../../core/support.js';
import { all, any, atom, digestOf, keyOf, not, shared, spellValue, type Formula } from './formula.js';
import { contextCompares, SymbolicColumn } from './symbolic-column.js';
import { asMany, reachesCount, some, type Some } from './symbolic-count.js';
import { keysOf, parentOf, rowsOut, symbolicRow, type ForeignKey, type SymbolicRow } from './symbolic-row.js';

/** A rule, and the tests on the context that it reaches a role under. */
export type HeldRule = Pick<Candidate, 'rule' | 'condition'>;

function callKey({ target, args }: Call): string {
  return `${typeof target === 'string' ? target : `#${idOf(target)}`}(${spellValue(args)})`;
}

const digests = new WeakMap<ContextCondition, string>();

const orders = new WeakMap<readonly HeldRule[], readonly HeldRule[]>();

/** An order that does not depend on that of definition, since the last rules may find no `$can` left to follow. */
const inFixedOrder = (rules: readonly HeldRule[]): readonly HeldRule[] =>
  remember(orders, rules, () =>
    sortBy(rules, ({ rule }) => keyOfData([rule.source.where, rule.source.condition, rule.role])),
  );

/** Cycles, and several keys to one model, give more questions than can be followed. Beyond these, a `$can` may be anything. */
const MOST_FOLLOWED = 500;

interface Assumptions {
  /** The rules that answer `$can`. Without them it may be anything. */
  readonly held?: RoleRules;
  /** Every foreign key that is not NULL leads to a row, and no row is soft-deleted. */
  readonly linked?: boolean;
  /** A write leaves each count as it was. */
  readonly keepsCounts?: boolean;
  /** The answer of a condition on a row, where it is taken for granted. */
  readonly given?: (node: RowCondition, row: SymbolicRow) => boolean | undefined;
}

/** Turns compiled rules into formulas. It follows `fold.ts`, with the context left open. */
export class Translator {
  readonly #asking: string[] = [];
  /** The answers found for the outermost `$can`, by question and row. One that has met a cycle depends on the way to it, and is left out. */
  readonly #answers = new Map<string, Formula>();
  #cyclesMet = 0;
  /** The effect of the rule that is being translated, if it is for a write that may change a count. */
  #writing: 'grant' | 'deny' | undefined;

  constructor(
    private readonly words: ContextWords,
    private readonly assumptions: Assumptions,
    /** The recursive questions whose rules are being described. */
    private readonly describing: readonly string[] = [],
    /** The recursive questions that are taken to hold on no row. */
    private readonly unmet: readonly string[] = [],
    /** How many more `$can` may be followed for the outermost one. */
    private readonly budget = { left: 0 },
  ) {}

  context(condition: ContextCondition | undefined, fallback: boolean): Formula {
    if (!condition) return true;
    if (condition.kind === 'call') return atom(callKey(condition));
    if (condition.kind === 'test')
      return all(this.words.comparisons(condition).map((one) => contextCompares(one, fallback)));
    if (distantRoleOf(condition) !== undefined)
      return atom(`inherited by ${this.#digest(condition)} or ${fallback}`, { opaque: true });
    const parts = condition.parts.map((part) => this.context(part, fallback !== (condition.kind === 'none')));
    return condition.kind === 'all' ? all(parts) : condition.kind === 'any' ? any(parts) : not(any(parts));
  }

  /** A short name for a condition, which another shares only if it is made of the same tests. Each part is visited once. */
  #digest(condition: ContextCondition): string {
    return remember(digests, condition, () => {
      const parts =
        'parts' in condition
          ? condition.parts.map((part) => this.#digest(part)).sort()
          : [true, false].map((fallback) => keyOf(this.context(condition, fallback)));
      return digestOf(`${condition.kind} ${parts.join()}`);
    });
  }

  /** A condition that does not fit the model is reported elsewhere, and may mean anything here. */
  row(node: RowCondition, row: SymbolicRow, fallback: boolean): Formula {
    try {
      compile(node, row.schema, fallback, scopeOf(row));
    } catch (error) {
      if (!(error instanceof AccessControlError)) throw error;
      return atom(`${row.name}: ${rowPhrase(node).text}`, { opaque: true });
    }
    return this.#row(node, row, fallback);
  }

  #row(node: RowCondition, row: SymbolicRow, fallback: boolean): Formula {
    const given = this.assumptions.given?.(node, row);
    if (given !== undefined) return given;
    const column = (name: string): SymbolicColumn => new SymbolicColumn(row, name, fallback);
    switch (node.kind) {
      case 'constant':
        return node.value;
      case 'and':
      case 'or':
        return (node.kind === 'and' ? all : any)(node.parts.map((part) => this.#row(part, row, fallback)));
      case 'not':
        return not(this.#row(node.part, row, !fallback));
      case 'null': {
        const relation = row.schema?.relation(node.name);
        if (relation) return not(this.#related(asFollowed(relation, node, !fallback), row, () => true));
        if (row.schema || node.withDeleted === undefined) return not(column(node.name).hasValue);
        const condition = { kind: 'constant', value: true } as const;
        return not(this.#row({ ...node, kind: 'related', many: false, condition }, row, !fallback));
      }
      case 'in':
        return column(node.name).isAmong(node);
      case 'contains':
        return column(node.name).hasItems(node);
      case 'compare':
        return column(node.name).compares(node);
      case 'columns': {
        const test = acrossRelations(node, row.schema);
        return test === node ? column(node.name).comparesColumn(node) : this.#row(test, row, fallback);
      }
      case 'related': {
        const found = row.schema?.relation(node.name);
        const relation = found && asFollowed(found, node, fallback);
        const inner = (other: SymbolicRow): Formula =>
          all([
            found !== undefined || counts(node, other, fallback),
            this.#row(node.condition, { ...other, outer: row }, fallback),
          ]);
        if (node.anyDepth) return this.#anyDepth(node.name, relation, row, inner);
        const other = symbolicRow(undefined, row.subject(node.name));
        const has = (amount?: Some): Formula =>
          relation ? this.#related(relation, row, inner, amount) : (amount ?? some)(other.name, inner(other));
        const moment = this.#writing ? ` in a ${this.#writing} or ${fallback}` : '';
        if (node.count) return reachesCount(node.count, row, fallback, (least) => has(asMany(least, relation, moment)));
        return relation || node.many ? has() : all([column(node.name).hasValue, inner(other)]);
      }
      case 'can':
        return this.can(node.action.toLowerCase(), row, fallback);
      case 'call':
        return atom(`${row.name}: ${callKey(node)} or ${fallback}`, { opaque: true });
    }
  }

  /** That the row which a key points at exists and meets `inner`. */
  parent(row: SymbolicRow, key: ForeignKey, inner: (parent: SymbolicRow) => Formula, scope?: unknown): Formula {
    const other = parentOf(row, key);
    const exists = (this.assumptions.linked && !scope) || atom(`${other.name} exists in ${spellValue(scope)}`);
    return all([new SymbolicColumn(row, key.key.name).hasValue, exists, inner(other)]);
  }

  #live(relation: ModelRelation | undefined, other: SymbolicRow): Formula {
    return !relation?.skipsDeleted || this.assumptions.linked === true || isLive(other);
  }

  #related(
    relation: ModelRelation,
    row: SymbolicRow,
    test: (other: SymbolicRow) => Formula,
    amount: Some = some,
  ): Formula {
    const inner = (other: SymbolicRow): Formula => all([this.#live(relation, other), test(other)]);
    const { near, far } = keysOf(relation);
    const { scope, through } = relation.association;
    if (relation.isBelongsTo) return this.parent(row, near, inner, scope);
    // A many-to-many relation is one to the joining rows, so that it can be compared with a hasMany to those.
    const rows = `${row.subject(near.parentKey.name)}<${near.child.name}.${near.key.name}`;
    const child = symbolicRow(near.child, `${rows} in ${spellValue(far ? through?.scope : scope)}`);
    return amount(child.name, far ? this.parent(child, far, inner, scope) : inner(child));
  }

  #anyDepth(
    name: string,
    relation: ModelRelation | undefined,
    row: SymbolicRow,
    inner: (other: SymbolicRow) => Formula,
  ): Formula {
    const distant = symbolicRow(row.schema, `${row.subject(relation?.key.name ?? name)} beyond ${name}`);
    const further = some(distant.name, all([this.#live(relation, distant), inner(distant)]));
    return relation ? this.#related(relation, row, (other) => any([inner(other), further])) : further;
  }

  /**
   * A `$can` that has led back to itself. It is described by one round of its rules on any row. Rules that allow more in
   * each round allow more in the end, so a diff can tell which way they have changed.
   */
  #inherited(step: string, action: string, row: SymbolicRow, fallback: boolean): Formula {
    this.#cyclesMet++;
    const anyRow = symbolicRow(row.schema, `any row for ${step}`);
    const round = (describing: readonly string[], unmet: readonly string[]): Formula =>
      new Translator(this.words, this.assumptions, describing, unmet, this.budget).#allowed(
        step,
        action,
        anyRow,
        fallback,
      );
    const startsSomewhere = round(this.describing, [...this.unmet, step]) !== false;
    return startsSomewhere && some(`${row.name} inherits ${action}`, round([...this.describing, step], this.unmet));
  }

  can(action: string, row: SymbolicRow, fallback: boolean): Formula {
    const { held } = this.assumptions;
    const { schema } = row;
    const step = `${action} ${schema?.name}`;
    if (this.unmet.includes(step)) return false;
    if (this.#asking.length === 0) {
      this.budget.left = MOST_FOLLOWED;
      this.#answers.clear();
    }
    const question = `${step} on ${row.name} or ${fallback}`;
    if (this.#answers.has(question)) return shared(this.#answers.get(question)!);
    const isSpent = this.budget.left-- <= 0;
    if (!held || !schema || isSpent || this.describing.includes(step))
      return atom(`${row.name}: can ${action}`, { opaque: true });
    if (this.#asking.includes(step)) return this.#inherited(step, action, row, fallback);
    const cyclesBefore = this.#cyclesMet;
    const answer = this.#allowed(step, action, row, fallback);
    if (this.#cyclesMet === cyclesBefore) this.#answers.set(question, answer);
    return answer;
  }

  #allowed(step: string, action: string, row: SymbolicRow, fallback: boolean): Formula {
    const { schema } = row;
    this.#asking.push(step);
    const { grants, denies } = this.assumptions.held!.program(action, schema!.name, schema, 'all');
    // $can cannot run item functions, and takes them as it takes a missing value.
    const reach = (one: HeldRule): Formula => {
      const ifUnknown = one.rule.denies !== fallback;
      return all([one.rule.items.length === 0 || ifUnknown, this.reaches(one, row, ifUnknown)]);
    };
    const rowDenies = inFixedOrder(denies).filter(({ rule }) => rule.fields.all);
    const rows = all([any(inFixedOrder(grants).map(reach)), not(any(rowDenies.map(reach)))]);
    this.#asking.pop();
    return rows;
  }

  #where({ rule: { where, check, denies } }: HeldRule, row: SymbolicRow, fallback: boolean): Formula {
    return where ? this.row(where, row, fallback) : !(denies && check);
  }

  /** That a rule applies to a stored row, before any check or item. */
  reaches(held: HeldRule, row: SymbolicRow, fallback = held.rule.denies): Formula {
    return all([this.context(held.condition, fallback), this.#where(held, row, fallback)]);
  }

  /** That a grant qualifies, or a deny fires. `after` is the row that an update or a restore leaves. */
  holds(
    held: HeldRule,
    action: string,
    before: SymbolicRow,
    after: SymbolicRow = symbolicRow(before.schema, 'new'),
  ): Formula {
    const { rule } = held;
    const { denies } = rule;
    if (isWriteAction(action) && !this.assumptions.keepsCounts) this.#writing = denies ? 'deny' : 'grant';
    const written = action === 'create' ? before : after;
    const tests = [this.#where(held, before, denies)];
    const old = action === 'create' ? 'missing' : before;
    if (checksIn(rule, action)) tests.push(this.row(rule.check!, { ...written, old }, denies));
    else if (action === 'update') tests.push(this.#where(held, after, denies));
    this.#writing = undefined;
    const presets = [...(action === 'read' ? [] : (rule.presets ?? []))].map(([name, operand]) => {
      if (operand.kind === 'literal' && operand.value === null) return not(new SymbolicColumn(written, name).hasValue);
      const comparable =
        operand.kind !== 'literal' || typeof operand.value !== 'object' || operand.value instanceof Date;
      return comparable
        ? this.row({ kind: 'in', name, operands: [operand] }, written, false)
        : atom(`${written.subject(name)} is set to ${operandWords(operand)}`);
    });
    const items = rule.items.map((item) => atom(`${before.name}: ${callKey(item)}`, { opaque: true }));
    return all([this.context(held.condition, denies), (denies ? any : all)(tests), ...presets, ...items]);
  }
}

function scopeOf(row: SymbolicRow): Scope {
  const rows = rowsOut(row);
  const { old } = rows.at(-1)!;
  return { outer: rows.slice(1).map(({ schema }) => schema), old: old && (old === 'missing' ? old : 'stored') };
}

const isLive = ({ name }: SymbolicRow): Formula => atom(`${name} is not deleted`);

/** Without a model, that a related row is one that the test finds. Any association may lead to parents. */
function counts({ name, withDeleted }: RowNode<'related'>, other: SymbolicRow, fallback: boolean): Formula {
  return any([isLive(other), withDeleted ?? (fallback && atom(`${name} leads to parents`))]);
}
