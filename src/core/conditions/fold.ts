import { and, constant, FALSE, not, or, TRUE, type Condition, type Count } from './condition.js';
import type { Call } from './context-condition.js';
import { foldColumns } from './fold-columns.js';
import { compileCount } from './fold-count.js';
import { compileCompare, compileContains, compileIn, type OperandSource } from './fold-values.js';
import { acrossRelations, AT_ANY_DEPTH, inside, TOP, type Scope } from './outer.js';
import { misplacedWithDeleted } from './modifiers.js';
import type { RowCondition, RowNode } from './row-condition.js';
import { atAnyDepth } from './recursion.js';
import { resolverOf } from './resolve.js';
import type { Relation, Schema } from './schema.js';

export interface FoldEnvironment extends OperandSource {
  /** What a function of the context stands for; undefined when that cannot be known now. */
  compute(call: Call): RowCondition | undefined;
  /** The rows on which the actor may do `action`. */
  can(action: string, schema: Schema | undefined, fallback: boolean): Condition;
}

/** An environment in which all that depends on an actor is unknown. */
export const NO_CONTEXT: FoldEnvironment = {
  read: () => undefined,
  now: () => Date.now(),
  compute: () => undefined,
  can: (_action, _schema, fallback) => constant(fallback),
};

/** A condition on the row, or where that depends on the context, the way to get it. */
export type Folded = Condition | ((env: FoldEnvironment) => Condition);

/**
 * The relation as a test follows it. Unless the rule says otherwise, a soft-deleted parent counts where its presence
 * restricts, and nowhere else. So deleting one never gives access.
 */
export function asFollowed<Followed extends Relation>(
  relation: Followed,
  { withDeleted }: { readonly withDeleted?: boolean },
  restricts: boolean,
): Followed {
  const counts = withDeleted ?? (restricts && relation.leadsToParents);
  return counts ? ((relation.withDeleted ?? relation) as Followed) : relation;
}

function compileNull(node: RowNode<'null'>, schema: Schema | undefined, fallback: boolean): Condition {
  const found = schema?.relation(node.name);
  if (found?.many === false) {
    const relation = asFollowed(found, node, !fallback);
    return not({ kind: 'related', relation, condition: TRUE, fallback: !fallback });
  }
  const column = resolverOf(schema).nullable(node.name);
  if (schema && node.withDeleted !== undefined) throw misplacedWithDeleted(node.name);
  return { kind: 'null', column };
}

/** Applies `make` now if the part does not depend on the context, else each time. */
const over = (part: Folded, make: (condition: Condition) => Condition): Folded =>
  typeof part === 'function' ? (env) => make(part(env)) : make(part);

function compileRelated(node: RowNode<'related'>, schema: Schema | undefined, fallback: boolean, scope: Scope): Folded {
  const relation = asFollowed(resolverOf(schema).relation(node), node, fallback);
  if (node.anyDepth)
    return over(compile(node.condition, schema, fallback, AT_ANY_DEPTH), (condition) =>
      atAnyDepth(relation, condition, fallback),
    );
  const rows = compile(node.condition, relation.target, fallback, inside(scope, schema));
  const some = (condition: Condition, count?: Count): Condition =>
    condition === FALSE ? FALSE : { kind: 'related', relation, condition, fallback, ...(count && { count }) };
  if (!node.count) return over(rows, some);
  const counting = compileCount(node.count, schema, fallback);
  const folded = (env: FoldEnvironment): Condition => {
    const condition = fold(rows, env);
    return counting((count) => some(condition, count), env);
  };
  return typeof rows === 'function' || node.count.bound.kind === 'context' ? folded : folded(NO_CONTEXT);
}

/**
 * Resolves names against the model, once. What is left resolves paths against a context, and gives a condition on the row.
 *
 * A missing value makes a test unknown. Writing `fallback` for it, flipped under each negation, gives the same rows
 * as three-valued logic in which the whole condition counts as `fallback` when it is unknown.
 */
export function compile(node: RowCondition, schema: Schema | undefined, fallback: boolean, scope = TOP): Folded {
  switch (node.kind) {
    case 'constant':
      return constant(node.value);
    case 'and':
    case 'or': {
      const join = node.kind === 'and' ? and : or;
      const parts = node.parts.map((part) => compile(part, schema, fallback, scope));
      return parts.every((part) => typeof part !== 'function')
        ? join(parts)
        : (env) => join(parts.map((part) => fold(part, env)));
    }
    case 'not':
      return over(compile(node.part, schema, !fallback, scope), not);
    case 'null':
      return compileNull(node, schema, fallback);
    case 'in':
      return compileIn(node, schema, fallback);
    case 'compare':
      return compileCompare(node, schema, fallback);
    case 'contains':
      return compileContains(node, schema, fallback);
    case 'columns': {
      const test = acrossRelations(node, schema);
      return test === node ? foldColumns(node, schema, fallback, scope) : compile(test, schema, fallback, scope);
    }
    case 'related':
      return compileRelated(node, schema, fallback, scope);
    case 'can':
      return (env) => env.can(node.action, schema, fallback);
    case 'call':
      return (env) => {
        const computed = env.compute(node);
        return computed ? fold(compile(computed, schema, fallback, scope), env) : constant(fallback);
      };
  }
}

export const fold = (folded: Folded, env: FoldEnvironment): Condition =>
  typeof folded === 'function' ? folded(env) : folded;
