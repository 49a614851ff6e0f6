import { isMissing } from '../conditions/truth.js';
import { itemOf, usable } from '../conditions/fold-values.js';
import type { Operand, RowCondition } from '../conditions/row-condition.js';
import { asList, resolveName, withCase } from '../conditions/resolve.js';
import type { Column, Schema } from '../conditions/schema.js';
import { isComparable } from '../conditions/values.js';
import type { Decider } from '../policy/decider.js';
import type { Rule } from '../policy/rule.js';
import { describeType, isArray, textOf } from '../support.js';
import { checksIn } from './rule-words.js';
import { showValue } from './text.js';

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
  const values = takesList && (isArray(found) || found instanceof Set) ? [...found] : [found];
  const isTyped = column && (isComparable(column.type) || (column.type.kind === 'json' && column.derived));
  const misfits = isTyped ? values.filter((value) => usable(value, column) === undefined) : [];
  return misfits.slice(0, 1).map((value: unknown) => {
    const shown = textOf(value) === undefined ? describeType(value) : showValue(value);
    return { path, fact: `${path} holds ${shown}, which is no value of ${name} (${column!.type.label})` };
  });
}

const columnOf = (node: { name: string; ignoreCase?: boolean }, schema: Schema | undefined): Column =>
  withCase(resolveName(node.name, schema), node.ignoreCase);

/** `asked` has the questions of `$can` that have been looked into, since one may lead back to itself. */
function missingIn(
  node: RowCondition | undefined,
  schema: Schema | undefined,
  decider: Decider,
  asked = new Set<string>(),
): MissingValue[] {
  switch (node?.kind) {
    case 'and':
    case 'or':
      return node.parts.flatMap((part) => missingIn(part, schema, decider, asked));
    case 'not':
      return missingIn(node.part, schema, decider, asked);
    case 'in':
      return node.operands.flatMap((operand) => missingFrom(operand, node.name, columnOf(node, schema), decider, true));
    case 'contains': {
      const item = itemOf(withCase(asList(resolveName(node.name, schema)), node.ignoreCase));
      return node.operands.flatMap((operand) => missingFrom(operand, node.name, item, decider, true));
    }
    case 'compare':
      return missingFrom(node.operand, node.name, columnOf(node, schema), decider);
    case 'related':
      return missingIn(node.condition, schema?.relation(node.name)?.target, decider, asked);
    case 'call':
      return missingIn(decider.compute(node), schema, decider, asked);
    case 'can': {
      const question = `${node.action.toLowerCase()} ${schema!.name}`;
      if (asked.has(question)) return [];
      asked.add(question);
      const { grants, denies } = decider.held.program(node.action.toLowerCase(), schema!.name, schema, 'rows');
      const applying = [...grants, ...denies].filter((compiled) => decider.applies(compiled, compiled.fallback));
      return applying.flatMap(({ rule }) => missingIn(rule.where, schema, decider, asked));
    }
    default:
      return [];
  }
}

/** For a rule whose test on the context has passed, so that the decider has folded these conditions already. */
export function missingValues(
  rule: Rule,
  action: string,
  schema: Schema | undefined,
  decider: Decider,
): MissingValue[] {
  const presets = action === 'read' ? [] : [...(rule.presets ?? [])];
  return [
    ...missingIn(rule.where, schema, decider),
    ...(checksIn(rule, action) ? missingIn(rule.check, schema, decider) : []),
    ...presets.flatMap(([name, operand]) => missingFrom(operand, name, schema?.column(name), decider)),
  ];
}
