import { Cache, MIB } from '../cache.js';
import { parseContextCondition, type AnyFunction } from '../conditions/context-condition.js';
import { parseNow } from '../conditions/now.js';
import { parseRowCondition, spellOperators } from '../conditions/parse-row.js';
import type { Operand, RowCondition } from '../conditions/row-condition.js';
import { compilePath, isPath } from '../conditions/path.js';
import { invalidRule, located } from '../errors.js';
import { detached, describeType, isArray, isPlainObject, remember, toArray } from '../support.js';
import { FieldList } from './fields.js';
import type { Functions } from './functions.js';
import { isLiteral, Names, parseList } from './names.js';
import { parseRoleNames } from './roles.js';
import {
  EVERYONE,
  isStamp,
  nowhere,
  ruleHeading,
  WRITE_ACTIONS,
  type Locate,
  type Rule,
  type RuleSource,
} from './rule.js';

type Body = Omit<Rule, 'role' | 'label' | 'message' | 'locate'>;

const isTarget = (value: unknown): value is AnyFunction | string =>
  typeof value === 'function' || typeof value === 'string';

function text(value: unknown): string {
  if (typeof value === 'string') return value;
  const names = toArray(value ?? '?');
  return names.length === 1 && typeof names[0] === 'string' ? names[0] : names.join(', ');
}

function labelOf(role: unknown, { name, effect, action, resource }: RuleSource): string {
  if (typeof name === 'string' && name !== '') return name;
  return `${effect === 'deny' || effect === 'stamp' ? effect : 'grant'} ${text(role)} ${text(action)} on ${text(resource)}`;
}

/** Thousands of rules have only a few hundred lists between them, and share those. */
const nameLists = new Cache<Names>(MIB, ({ list }) => 300 * list.length);
const fieldLists = new Cache<FieldList>(MIB, ({ patterns }) => 300 * patterns.length);

const keyOfList = (list: readonly string[]): string => (list.length === 1 ? list[0]! : list.join());

function parseNames(source: unknown, what: string): Names {
  const list = parseList(source, what);
  if (list.length === 0) throw invalidRule(`${what} is an empty list.`);
  return remember(nameLists, keyOfList(list), () => new Names(list));
}

const looksLikePattern = (role: string): boolean => role !== EVERYONE && !isLiteral(role);

/** A deny for `['!admin']` binds only a role of that very name. Where there is none, its author meant a pattern. */
export function refuseDenyForPattern({ denies, role, label }: Rule, known: { has(role: string): boolean }): void {
  if (!denies || !looksLikePattern(role) || known.has(role)) return;
  const problem = `"${role}" is a pattern, and roles are matched by their exact names. For a role of this very name, give it a grant first.`;
  throw located(invalidRule(problem), ruleHeading(label));
}

export function parseRoles(source: unknown, what = 'the role'): string[] {
  const roles = parseRoleNames(source, what);
  if (roles.length === 0) throw invalidRule(`${what} is an empty list.`);
  const pattern = isArray(source) ? undefined : roles.find(looksLikePattern);
  if (pattern)
    throw invalidRule(
      `"${pattern}" is a pattern, and roles are matched by their exact names. For a role of this very name, put it in a list.`,
    );
  return roles.length > 1 ? [...new Set(roles)] : roles;
}

/** A list stands for several `.where()` or `.check()` calls, all of which must hold. */
function parseRowTest(source: unknown, functions: Functions): RowCondition | undefined {
  if (source === undefined) return undefined;
  const parse = (part: unknown): RowCondition => (isTarget(part) ? functions.parseCall(part) : parseRowCondition(part));
  if (!isArray(source)) return parse(source);
  const parts = source.map(parse);
  if (parts.length === 0) throw invalidRule('a row condition is an object, not an empty list.');
  return parts.length === 1 ? parts[0] : { kind: 'and', parts };
}

function parseByField<T>(
  source: unknown,
  what: string,
  parse: (value: unknown, field: string) => T,
): Map<string, T> | undefined {
  if (source === undefined) return undefined;
  if (!isPlainObject(source)) throw invalidRule(`${what} takes an object keyed by field, not ${describeType(source)}.`);
  const entries = Object.entries(source).map(([field, value]) => [field, parse(value, field)] as const);
  return entries.length > 0 ? new Map(entries) : undefined;
}

function parsePreset(source: unknown, field: string): Operand {
  if (isPath(source)) return { kind: 'context', read: compilePath(source), path: source };
  const now = parseNow(source);
  if (now) return now;
  const value = isPlainObject(source) && Object.keys(source).join() === '$value' ? source.$value : source;
  const data =
    typeof value !== 'object' || value === null || value instanceof Date || isArray(value) || isPlainObject(value);
  if (data && value !== undefined && typeof value !== 'function') return { kind: 'literal', value };
  throw invalidRule(`"${field}" is set to ${describeType(value)}. Give plain data or a "$." path.`);
}

/** Refuses parts that could never take effect, since their author counts on them. */
function checkParts({ source, denies, actions, fields, check, items, presets, masks }: Body): void {
  const only = (names: readonly string[]): boolean =>
    !actions.hasWildcard && actions.literals.every((action) => names.includes(action));
  if (items.length > 0 && actions.matches('read')) {
    throw invalidRule('.item() runs on writes, and this rule covers read. Give read a rule of its own.');
  }
  const stamps = isStamp({ source });
  if (stamps && (!presets || masks || items.length > 0 || source.message || String(source.attributes) !== '*'))
    throw invalidRule('a stamp needs .set(), and takes no attributes, item, mask or message.');
  if (stamps && !WRITE_ACTIONS.some((action) => actions.matches(action)))
    throw invalidRule('a stamp is for create, update, delete or restore.');
  if (denies && !stamps && (presets || masks)) throw invalidRule('a deny cannot set or mask fields.');
  if (denies && !stamps && !fields.any)
    throw invalidRule("its attributes match no field. To deny all but x, write ['*', '!x'].");
  if (presets && only(['read'])) throw invalidRule('.set() applies to writes, and this rule covers none.');
  if (check && only(['read', 'delete'])) {
    throw invalidRule('.check() tests the row after a write, and this rule leaves none to test. Use .where().');
  }
  if (masks && only(WRITE_ACTIONS)) throw invalidRule('.mask() applies to reading, which this rule does not cover.');
}

function parseBody(written: RuleSource, functions: Functions): Body {
  const { effect, condition, item, set, mask, name, message } = written;
  if (effect !== undefined && effect !== 'deny' && effect !== 'stamp')
    throw invalidRule('its effect must be "deny", "grant", "stamp" or left out.');
  if (name !== undefined && typeof name !== 'string') throw invalidRule('its name must be text.');
  if (message !== undefined && (typeof message !== 'string' || !message))
    throw invalidRule('its message must be text.');
  if (written.attributes === null) throw invalidRule("its attributes are null. For all fields, write ['*'].");
  const actions = parseNames(written.action, 'the action');
  const resources = parseNames(written.resource, 'the resource');
  const attributes = parseList(written.attributes ?? '*', 'the attribute list');
  const [where, check] = [spellOperators(written.where), spellOperators(written.check)];

  // Deleting the empty keys afterwards would make the object a slow dictionary.
  const source: RuleSource = effect === undefined ? {} : { effect };
  source.resource = resources.list;
  source.action = actions.list;
  source.attributes = attributes;
  if (condition !== undefined) source.condition = detached(condition);
  if (where !== undefined) source.where = where;
  if (check !== undefined) source.check = check;
  if (item !== undefined) source.item = detached(item);
  if (set !== undefined) source.set = detached(set);
  if (mask !== undefined) source.mask = detached(mask);
  if (name !== undefined) source.name = name;
  if (message !== undefined) source.message = message;

  const body = {
    source,
    denies: effect !== undefined,
    actions,
    resources,
    fields:
      effect === 'stamp'
        ? FieldList.parse([])
        : remember(fieldLists, keyOfList(attributes), () => FieldList.parse(attributes)),
    condition: condition === undefined ? undefined : parseContextCondition(source.condition, functions.parseCall),
    where: parseRowTest(where, functions),
    check: parseRowTest(check, functions),
    items: toArray(item ?? []).map((target) => {
      if (isTarget(target)) return functions.parseCall(target);
      throw invalidRule(`.item() takes a function or a "custom:" name, not ${describeType(target)}.`);
    }),
    presets: parseByField(source.set, '.set()', parsePreset),
    masks: parseByField(mask, '.mask()', (target, field) => {
      if (!isTarget(target)) throw invalidRule(`the mask of "${field}" must be a function or a name.`);
      if (field.includes('.'))
        throw invalidRule(`"${field}" is a path, and a mask applies to a field of the resource.`);
      functions.mask(target);
      return target;
    }),
  };
  checkParts(body);
  return body;
}

/** Each key is spelled out, since a spread would take most of the time in which a list is loaded again. */
const ruleOf = (role: string, body: Body, locate: Locate): Rule => ({
  role,
  label: labelOf(role, body.source),
  message: body.source.message as string | undefined,
  locate,
  source: body.source,
  denies: body.denies,
  actions: body.actions,
  resources: body.resources,
  fields: body.fields,
  condition: body.condition,
  where: body.where,
  check: body.check,
  items: body.items,
  presets: body.presets,
  masks: body.masks,
});

/** One rule, whose errors have no heading. */
export const parseRule = (role: string, written: RuleSource, functions: Functions): Rule =>
  ruleOf(role, parseBody(written, functions), nowhere);

/** One rule for each of the roles. With `parsed`, what is written has been parsed before. */
export function parseRules(
  role: unknown,
  written: RuleSource,
  functions: Functions,
  locate: Locate = nowhere,
  parsed?: Body,
): Rule[] {
  try {
    const roles = parseRoles(role);
    const body = parsed ?? parseBody(written, functions);
    if (!body.denies && roles.includes(EVERYONE))
      throw invalidRule('only a deny or a stamp can be for everyone ("*").');
    return roles.map((name) => ruleOf(name, body, locate));
  } catch (error) {
    throw located(error, ruleHeading(labelOf(role, written)));
  }
}
