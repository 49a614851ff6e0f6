/** Checks the expressions and the tests that a caller wrote. Each can hold the other. */
import { Op } from 'sequelize';
import { isComparable } from '../../core/conditions/values.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import { checkLimit } from '../../core/limits.js';
import { describeType, isArray, isPlainObject, remember, textOf } from '../../core/support.js';
import { Expressions, isExpression } from '../internals/index.js';
import type { ModelColumn } from '../models/model-schema.js';
import { CheckedTemplate } from '../templates/checked-template.js';
import { noteRisk, takesRows } from '../templates/in-filters.js';
import { Template } from '../templates/template.js';
import { aggregates, hasExpression, isEquality } from './expression-shapes.js';
import { Fragment, isTrusted, jsonFragment, ShieldFragment, testFragment } from './fragments.js';
import { isLeakproof, isLeakproofComparison, leakproofType } from './leakproof.js';
import { attributeReference, deeper, isShielded, noteMayFail, settingAt, useAt, useName } from './positions.js';
import type { Position, Reference } from './references.js';
import { functionKind } from './sql-functions.js';
import { isJunction, jsonPaths, mapEntries, OPERATORS, type Entries } from './where-entries.js';

const COMPARATOR = /^(=|!=|<>|<=?|>=?|<=>|IS( NOT)?|(NOT )?(I?LIKE|IN|BETWEEN|REGEXP)|!?~\*?|@>|<@|&&|@@|%)$/i;
const TYPE_NAME = /^[a-z_][a-z\d_]*( (precision|varying|integer|with(out)? time zone))?( ?\(\d+(, ?\d+)?\))?(\[\])?$/i;
const JSON_PATH = /^\w+(\.[\w-]+|\[\d+\])*$/;

function rawSql(what: string, { references }: Position): void {
  if (references.settings.trustsSql) return;
  throw new AccessControlError(
    `${what} could read past the policy. Write it as sql\`…\`, which follows the policy. Otherwise, if it is safe, wrap it as trusted(…), or run the query as Omnipotent.`,
    'RAW_SQL',
  );
}

/** A copy of an expression with some of its parts replaced. The caller's own object is never changed. */
export const altered = <T extends object>(expression: T, parts: Partial<T>): T =>
  Object.assign(Object.create(Object.getPrototypeOf(expression) as object) as T, expression, parts);

function checkFunction(call: InstanceType<typeof Expressions.Fn>, position: Position): object {
  const kind = functionKind(call.fn);
  if (!kind && !isTrusted(call))
    rawSql(`The SQL function "${String(call.fn)}" is not known to the guard, and`, position);
  const within = deeper(position, true);
  // An aggregate sees only the rows that have passed every filter. DISTINCT is no function, and is counted among them.
  const isAggregate = kind === 'aggregate';
  const risk = isAggregate && !/^distinct$/i.test(String(call.fn)) ? undefined : position.risk;
  const inner =
    kind === 'scalar'
      ? within
      : { ...within, overResult: undefined, perGroup: false, early: risk ? within.early : within.fallible, risk };
  const counts = /^count$/i.test(String(call.fn));
  const counted = (argument: unknown, distinct: boolean): unknown => {
    if (argument instanceof Expressions.Fn && /^distinct$/i.test(String(argument.fn)) && argument.args.length === 1) {
      return altered(argument, { args: [counted(argument.args[0], true)] });
    }
    if (!(argument instanceof Expressions.Col)) return checkArgument(argument, inner);
    const table = !distinct && typeof argument.col === 'string' && /^(.+)\.\*$/.exec(argument.col)?.[1];
    const counting = table ? position.references.table(table) : undefined;
    return argument.col === '*' || counting?.view.possible
      ? argument
      : (useName(argument.col, inner, true) ?? argument);
  };
  const args = call.args.map((argument) => (counts ? counted(argument, false) : checkArgument(argument, inner)));
  if (!isAggregate && position.risk?.mayFail === false && !leakproofType(call, settingAt(inner))) noteMayFail(position);
  return altered(call, { args });
}

function checkArgument(argument: unknown, position: Position): unknown {
  return isPlainObject(argument) ? checkTests(argument, position) : checkOperand(argument, position);
}

function checkComparison(comparison: InstanceType<typeof Expressions.Where>, position: Position): object {
  const { attribute, comparator, logic } = comparison;
  const known = OPERATORS.has(comparator) || (typeof comparator === 'string' && COMPARATOR.test(comparator.trim()));
  if (!known && !isTrusted(comparison)) rawSql('The comparator in where()', position);
  const inner = deeper(position);
  let subject: unknown;
  if (isExpression(attribute)) subject = checkExpression(attribute, inner);
  else subject = useAt(attributeReference(attribute, position.references), position) ?? attribute;
  const operand = checkOperand(logic, inner);
  if (position.risk?.mayFail === false && !(attribute instanceof Expressions.Literal)) {
    const setting = settingAt(inner);
    const type = isExpression(attribute)
      ? leakproofType(attribute, setting)
      : attributeReference(attribute, position.references).column.type;
    if (!type || !isLeakproofComparison(type, comparator, logic, setting)) noteMayFail(position);
  }
  return altered(comparison, { attribute: subject, logic: operand });
}

/** `json()` writes its paths, and on PostgreSQL its values, into the SQL unescaped. */
function checkJson(json: InstanceType<typeof Expressions.Json>, position: Position): object {
  const paths: unknown[] = json.conditions ? [] : [json.path];
  const collect = (value: unknown, path: string): void => {
    if (isPlainObject(value)) for (const key in value) collect(value[key], path ? `${path}.${key}` : key);
    else paths.push(!/['\\]/.test(textOf(value) ?? "'") ? path : undefined);
  };
  if (json.conditions) collect(json.conditions, '');
  const read = new Map<string, string[][]>();
  for (const path of paths) {
    if (typeof path !== 'string' || !JSON_PATH.test(path)) {
      if (!isTrusted(json)) rawSql('This json() expression', position);
      continue;
    }
    const [name, ...inside] = path.replace(/\[(\d+)\]/g, '.$1').split('.');
    remember(read, name!, () => []).push(inside);
  }
  const checked = altered(json, { value: checkOperand(json.value, deeper(position)) });
  if (!position.node.sql.dialect.jsonPathsCannotFail || hasExpression(json.value)) noteMayFail(position);
  const partials = new Map<string, Fragment>();
  for (const [name, inside] of read) {
    const partial = useAt(position.references.named(name, position), position, {
      paths: inside,
      shielded: isShielded(position),
    });
    if (partial) partials.set(name, partial);
  }
  return partials.size === 0 ? checked : jsonFragment(checked, partials, position.node);
}

/** Its text is the application's. The columns that it is given are the caller's, like any others. */
function checkTemplate(template: Template, position: Position, givesRows = false): object {
  const inner = deeper(position, true);
  // The text may aggregate a column, which then has a value for each row and not for each group.
  const at = aggregates(template) ? { ...inner, overResult: undefined, perGroup: false } : inner;
  position.references.noteChange();
  const checked = new CheckedTemplate(template, position, (value) => checkOperand(value, at));
  if (position.risk) noteRisk(checked.parsed(), position, position.risk, givesRows);
  return checked;
}

/** Checks what `sql`, `fn`, `col`, `cast`, `where`, `json` or `literal` made, and returns what to run in its place. */
export function checkExpression(expression: object, position: Position): object {
  // A query that a permission has filtered is checked again when it runs.
  if (expression instanceof ShieldFragment) position.references.isShielded = true;
  if (expression instanceof Fragment) return expression;
  if (expression instanceof Template) return checkTemplate(expression, position);
  if (expression instanceof Expressions.Col) return useName(expression.col, position) ?? expression;
  if (expression instanceof Expressions.Fn) return checkFunction(expression, position);
  if (expression instanceof Expressions.Where) return checkComparison(expression, position);
  if (expression instanceof Expressions.Json) return checkJson(expression, position);
  if (expression instanceof Expressions.Cast) {
    if (!TYPE_NAME.test(String(expression.type)) && !isTrusted(expression)) rawSql('The type in cast()', position);
    noteMayFail(position);
    return altered(expression, { val: checkArgument(expression.val, deeper(position, true)) });
  }
  if (!isTrusted(expression)) rawSql('literal()', position);
  return expression;
}

/** Checks what a column is compared with or set to: values, operators, and the expressions among them. */
export function checkOperand(operand: unknown, position: Position): unknown {
  if (typeof operand !== 'object' || operand === null) return operand;
  if (isExpression(operand)) return checkExpression(operand, position);
  if (isArray(operand)) {
    checkLimit('list length', operand.length);
    const inner = deeper(position);
    return operand.map((item) => checkOperand(item, inner));
  }
  if (!isPlainObject(operand)) {
    // Sequelize looks for these two on any object, not only on plain ones.
    if ((operand as Entries)[Op.or] ?? (operand as Entries)[Op.and])
      throw unsupported('Operators belong in plain objects. Write { [Op.or]: […] } as a literal object.');
    return operand;
  }
  const inner = deeper(position);
  let replacement: Fragment | undefined;
  const checked = mapEntries(operand, position, (key, value) => {
    if (key === Op.col) replacement = useName(value, position);
    else if (key === Op.placeholder)
      throw unsupported('Op.placeholder belongs to Sequelize itself. Write the name of the column as the key.');
    else if (typeof key === 'string' && key.includes('::') && !TYPE_NAME.test(key.split('::')[1]!))
      rawSql('This cast', position);
    if (value instanceof Template) return checkTemplate(value, inner, takesRows(key));
    return key === Op.col ? value : checkOperand(value, inner);
  });
  if (!replacement) return checked;
  delete checked[Op.col];
  // As a nameless function, the column can both follow an operator and stand directly under a key.
  const column = new Expressions.Fn('', [replacement]);
  return Reflect.ownKeys(checked).length === 0 ? column : { [Op.and]: [checked, column] };
}

/** Sequelize puts the bounds of a range between quotes without escaping them. */
export function checkRangeValue({ attribute: { type }, name }: ModelColumn, value: unknown): void {
  if (typeof type === 'string' || (type.type ?? type).key !== 'RANGE') return;
  const unsafe = (part: unknown): boolean =>
    typeof part === 'string'
      ? /['\\]/.test(part)
      : (isArray(part) || isPlainObject(part)) && Reflect.ownKeys(part).some((key) => unsafe((part as Entries)[key]));
  if (unsafe(value))
    throw new AccessControlError(
      `A bound of the range "${name}" holds a quote. Sequelize would not escape it, so give a number or a date.`,
    );
}

function checkColumnTest(key: string, value: unknown, position: Position): unknown {
  const { references, node, bare } = position;
  // With anything but a function under it, Sequelize ignores the key and writes the expression alone.
  const standsAlone = isExpression(value) && !(value instanceof Expressions.Fn);
  if (standsAlone && !node.schema.find(key)) return checkTests(value, position);
  const [head, ...steps] = key.split('.');
  const inJson = steps.length > 0 && node.schema.column(head!)?.type.kind === 'json';
  const absolute = !inJson && key.length > 2 && key.startsWith('$') && key.endsWith('$');
  let reference: Reference | Fragment | undefined;
  if (absolute || (bare && !inJson)) reference = references.named(absolute ? key.slice(1, -1) : key, position);
  else reference = references.column(node, inJson ? head! : key);

  const checked = standsAlone ? checkTests(value, position) : checkOperand(value, position);
  // What an alias stands for has no known type.
  if (!standsAlone && (!reference || reference instanceof Fragment)) noteMayFail(position);
  if (!reference) return checked;
  if (reference instanceof Fragment)
    return standsAlone ? checked : testFragment(useAt(reference, position)!, { node }, checked, false);
  checkRangeValue(reference.column, value);
  const spelled = isPlainObject(checked) && isComparable(reference.column.type) && Object.keys(checked)[0];
  if (spelled)
    throw new AccessControlError(
      `"${spelled}" under "${key}" is no operator. In a query, operators are Sequelize's Op symbols.`,
    );
  const atPath = (given: unknown): unknown =>
    inJson ? steps.reduceRight((inner, step) => ({ [step]: inner }), given) : given;
  const test = atPath(checked);
  const paths = reference.column.type.kind === 'json' ? jsonPaths(test, [], position) : [[]];
  const partial = useAt(reference, position, { paths, byKey: isEquality(value), shielded: isShielded(position) });
  if (!standsAlone && position.risk?.mayFail === false) {
    // A checked test has its operator aliases resolved, and the caller's own still has its columns.
    const written = hasExpression(value) ? atPath(value) : test;
    if (!isLeakproof(written, reference.column.type, settingAt(position))) noteMayFail(position);
  }
  return partial && !standsAlone ? testFragment(partial, reference, test, !absolute && !bare) : checked;
}

export function checkEntry(key: string | symbol, value: unknown, position: Position): unknown {
  if (typeof key === 'string') return checkColumnTest(key, value, deeper(position));
  if (isJunction(key)) return checkTests(value, isArray(value) ? position : deeper(position));
  throw unsupported(`Op.${key.description} belongs under a column.`);
}

function checkPredicate(expression: object, position: Position): object {
  const checked = checkExpression(expression, position);
  // MySQL converts any other value to a number to see whether it is true.
  const isTest = [Expressions.Where, Expressions.Json, Expressions.Literal].some((kind) => expression instanceof kind);
  if (!isTest) noteMayFail(position);
  const raw = checked instanceof Expressions.Literal && !(checked instanceof Fragment);
  return raw ? new Fragment(() => `(${String(checked.val)})`) : checked;
}

/** Checks tests that are written as in a `where`, which may also be the argument of a function. */
export function checkTests(where: unknown, position: Position): unknown {
  if (where === undefined || where === null) return where;
  if (isExpression(where)) return checkPredicate(where, position);
  if (isArray(where)) {
    checkLimit('list length', where.length);
    const inner = deeper(position);
    // As in [always, sometimes && { … }].
    return where.map((part) => checkTests(part || {}, inner));
  }
  if (!isPlainObject(where)) throw unsupported(`A where is an object, not ${describeType(where)}.`);
  return mapEntries(where, position, (key, value) => checkEntry(key, value, position));
}
