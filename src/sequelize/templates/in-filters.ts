/** A template among the options of a call runs on the rows of the statement around it, so it is shielded like any filter. */
import { Op } from 'sequelize';
import { Expressions, isModel } from '../internals/index.js';
import { isArray, isPlainObject } from '../../core/support.js';
import { isTrusted } from '../rewrite/fragments.js';
import type { QueryNode } from '../rewrite/query-node.js';
import { hidesRows } from '../rewrite/readable-rows.js';
import type { Position, References, Risk } from '../rewrite/references.js';
import { shield } from '../rewrite/shield.js';
import { CheckedTemplate, sourceOf } from './checked-template.js';
import { Risks } from './may-fail.js';
import { ParsedTemplate } from './parsed-template.js';
import { hasTemplates, Template } from './template.js';

/** Each model counts as its plain table here. A name of a hidden column is refused when the template is checked. */
const parsedAt = (template: Template, { node, references }: Position): ParsedTemplate =>
  ParsedTemplate.of(template, { sql: node.sql, tableFor: () => undefined, around: references });

/** The tests that a template joins by AND, so that only those which could fail are shielded. */
export function conjunctsOf(given: Template, position: Position): Template[] {
  const template = sourceOf(given);
  const parsed = parsedAt(template, position);
  const { outline, tokens } = parsed;
  const span = { from: 0, to: tokens.length };
  const isExpression = outline.whole.blocks[0]?.clauses.other?.to === span.to && outline.isBalanced;
  if (!isExpression || isTrusted(template) || parsed.isOpaque(span)) return [template];
  const tests = parsed.outline.conjuncts(span);
  const risks = new Risks(parsed);
  if (tests.length < 2 || !tests.some((test) => risks.mayFail(test))) return [template];
  return tests.map(({ from, to }) => {
    const texts = [''];
    const own = tokens.slice(from, to);
    for (const { kind, lead, source } of own)
      texts.push(texts.pop()! + lead + source, ...(kind === 'value' ? [''] : []));
    const values = own.flatMap(({ index }) => (index === undefined ? [] : [template.values[index]]));
    return new Template(texts, values);
  });
}

/** Whether an operator of a `where` takes any number of rows from a subquery. */
export const takesRows = (operator: unknown): boolean => [Op.in, Op.notIn, Op.any, Op.all].includes(operator as symbol);

function mayFail(parsed: ParsedTemplate, isFilter: boolean, givesRows: boolean): boolean {
  const { outline } = parsed;
  const risks = new Risks(parsed);
  const query = outline.onlyQuery;
  if (query && (givesRows || query === outline.whole)) return risks.queryMayFail(query);
  const items = outline.items(outline.whole.blocks[0]!.clauses.other!);
  return items.some((item) => (isFilter ? risks.mayFail(item) : risks.mayFailOnRow(item)));
}

/** Notes whether the template could fail, and which tables of the statement around it its names belong to. */
export function noteRisk(parsed: ParsedTemplate, { node, references }: Position, risk: Risk, givesRows: boolean): void {
  if (mayFail(parsed, risk.tables !== undefined, givesRows)) risk.mayFail = true;
  for (const name of parsed.names.values()) {
    // The condition of a join cannot see every table, so there a bare name is taken for one of its own.
    const mayBeOthers = name.table !== undefined || node === references.root;
    const found = mayBeOthers && !parsed.sourceOf(name) ? parsed.outerColumn(name) : undefined;
    if (found) risk.tables?.add(found.node);
  }
}

/** The templates that scopes and hooks have put into an option. Those of the caller have been checked by now. */
function uncheckedIn(option: unknown, key?: string | symbol): [template: Template, givesRows: boolean][] {
  if (option instanceof Template) return option instanceof CheckedTemplate ? [] : [[option, takesRows(key)]];
  if (isArray(option)) return option.flatMap((item) => uncheckedIn(item));
  if (option instanceof Expressions.Fn) return uncheckedIn(option.args);
  if (option instanceof Expressions.Cast) return uncheckedIn(option.val);
  if (option instanceof Expressions.Where) return uncheckedIn([option.attribute, option.logic]);
  // An order item may name an include by an object, which leads to all the others.
  if (!isPlainObject(option) || isModel(option.model)) return [];
  return Reflect.ownKeys(option).flatMap((inner) => uncheckedIn(Reflect.get(option, inner), inner));
}

/** Notes in `risk` whether a template that a scope or a hook has put into an option could fail. */
export function noteUncheckedRisk(option: unknown, position: Position, risk: Risk): void {
  if (!hasTemplates()) return;
  for (const [template, givesRows] of uncheckedIn(option))
    noteRisk(parsedAt(template, position), position, risk, givesRows);
}

/** Shields the tests of a filter in which a scope or a hook has a template that could fail. Its keys are columns by now. */
export function shieldUnchecked(where: unknown, node: QueryNode, references: References, clause?: 'having'): unknown {
  if (!hasTemplates() || uncheckedIn(where).length === 0) return where;
  const position: Position = { references, node, clause };
  const shielded = (test: unknown): unknown => {
    const risk = { mayFail: false, tables: new Set<QueryNode>() };
    noteUncheckedRisk(test, position, risk);
    if (!risk.mayFail || !references.tables.some(hidesRows)) return test;
    return shield(undefined, test instanceof Template ? { [Op.and]: [test] } : test, position, risk.tables);
  };
  const testsOf = (part: unknown): unknown[] => {
    if (isArray(part)) return part.flatMap(testsOf);
    if (part instanceof Template && !(part instanceof CheckedTemplate)) return conjunctsOf(part, position);
    if (!isPlainObject(part)) return [part];
    return Reflect.ownKeys(part).flatMap((key) => {
      const value: unknown = Reflect.get(part, key);
      return key === Op.and ? testsOf(value) : { [key]: value };
    });
  };
  const tests = testsOf(where).map(shielded);
  return { [Op.and]: tests.map((test) => (test instanceof Template ? { [Op.and]: [test] } : test)) };
}
