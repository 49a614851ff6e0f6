import { isMissing } from '../conditions/truth.js';
import { COUNT } from '../conditions/fold-count.js';
import { itemOf, usable } from '../conditions/fold-values.js';
import type { Operand, RowCondition } from '../conditions/row-condition.js';
import { resolverOf, withCase } from '../conditions/resolve.js';
import type { Column, Schema } from '../conditions/schema.js';
import { isComparable } from '../conditions/values.js';
import type { Decider } from '../policy/decider.js';
import type { RoleRules } from '../policy/rule-set.js';
import { describeType, itemsOf, textOf } from '../support.js';
import type { LayerRule } from './layer-rules.js';
import { checksIn } from './rule-words.js';
import { showValue } from './text.js';
import { operandsOf, usesIn } from './uses.js';

/** A context value that a rule reads and cannot use. */
export interface MissingValue {
  readonly path: string;
  readonly fact: string;
}

function missingFrom(
  operand: Operand,
  name: string,
  column: Column | undefined,
  decider: Decider,
  takesList = false,
): MissingValue[] {
  if (operand.kind !== 'context') return [];
  const path = operand.path ?? `the function's value for ${name}`;
  const found = decider.read(operand.read);
  if (isMissing(found)) return [{ path, fact: `${path} is missing` }];
  const values = (takesList && itemsOf(found)) || [found];
  const isTyped = column && (isComparable(column.type) || (column.type.kind === 'json' && column.derived));
  const misfits = isTyped ? values.filter((value) => usable(value, column) === undefined) : [];
  return misfits.slice(0, 1).map((value: unknown) => {
    const shown = textOf(value) === undefined ? describeType(value) : showValue(value);
    return { path, fact: `${path} holds ${shown}, which is no value of ${name} (${column!.type.label})` };
  });
}

/** `asked` has the questions of `$can` that have been looked into, since one may lead back to itself. */
function missingIn(
  node: RowCondition | undefined,
  model: Schema | undefined,
  decider: Decider,
  roles: RoleRules,
  asked = new Set<string>(),
): MissingValue[] {
  return usesIn(node, model).flatMap(({ test, schema }) => {
    if (test.kind === 'call') return missingIn(decider.compute(test), schema, decider, roles, asked);
    if (test.kind === 'can') {
      const question = `${test.action.toLowerCase()} ${schema!.name}`;
      if (asked.has(question)) return [];
      asked.add(question);
      const { grants, denies } = roles.program(test.action.toLowerCase(), schema!.name, schema, 'rows');
      const applying = [...grants, ...denies].filter((compiled) => decider.applies(compiled, compiled.fallback));
      return applying.flatMap(({ rule }) => missingIn(rule.where, schema, decider, roles, asked));
    }
    if (test.kind === 'related')
      return operandsOf(test).flatMap((bound) => missingFrom(bound, '$count', COUNT, decider));
    if (test.kind !== 'in' && test.kind !== 'contains' && test.kind !== 'compare') return [];
    return operandsOf(test).flatMap((operand) => {
      const resolver = resolverOf(schema);
      const column =
        test.kind === 'contains'
          ? itemOf(withCase(resolver.list(test.name), test.ignoreCase))
          : withCase(resolver.column(test.name), test.ignoreCase);
      return missingFrom(operand, test.name, column, decider, test.kind !== 'compare');
    });
  });
}

/** The context values that a rule cannot use. Its test on the context must have passed, so that it has been folded. */
export function missingValues(
  { rule, asked }: LayerRule,
  action: string,
  schema: Schema | undefined,
  decider: Decider,
): MissingValue[] {
  const presets = action === 'read' ? [] : [...(rule.presets ?? [])];
  return [
    ...missingIn(rule.where, schema, decider, asked),
    ...(checksIn(rule, action) ? missingIn(rule.check, schema, decider, asked) : []),
    ...presets.flatMap(([name, operand]) => missingFrom(operand, name, schema?.column(name), decider)),
  ];
}
