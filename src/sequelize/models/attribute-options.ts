import type { Column } from '../../core/conditions/schema.js';
import { AccessControlError } from '../../core/errors.js';
import { isArray, isPlainObject, remember } from '../../core/support.js';
import type { Attribute, ModelClass } from '../internals/index.js';

export interface JsonOptions {
  readonly hidden?: unknown;
  readonly serialize?: unknown;
}

const decorated = new WeakMap<object, Map<string, JsonOptions>>();

export function decorate(prototype: object, name: string, options: JsonOptions): void {
  remember(decorated, prototype, () => new Map<string, JsonOptions>()).set(name, options);
}

function decorationsOf(prototype: object | null): [string, JsonOptions][] {
  return prototype
    ? [...decorationsOf(Object.getPrototypeOf(prototype) as object | null), ...(decorated.get(prototype) ?? [])]
    : [];
}

export const badOption = ({ name }: ModelClass, member: string, option: string, expected: string): Error =>
  new AccessControlError(`"${option}" of ${name}${member && `.${member}`} must be ${expected}.`);

/** A through model that Sequelize makes gets the options of the association's source, which are not meant for it. */
export const optionOf = ({ options, sequelize }: ModelClass, name: 'hidden' | 'history'): unknown =>
  options.through === undefined ? options[name] : sequelize.options.define?.[name];

/** What the attributes, the model's `hidden` list and the decorators say of JSON, by the name of the member. */
export function jsonOptionsOf(model: ModelClass): Map<string, JsonOptions> {
  const listed = optionOf(model, 'hidden') ?? [];
  if (!isArray(listed) || !listed.every((name) => typeof name === 'string'))
    throw badOption(model, '', 'hidden', 'a list of names');
  const found = new Map<string, JsonOptions>();
  const sources: [string, JsonOptions][] = [
    ...Object.entries(model.rawAttributes),
    ...listed.map((name): [string, JsonOptions] => [name, { hidden: true }]),
    ...new Map(decorationsOf(model.prototype)),
  ];
  for (const [name, { hidden, serialize }] of sources) {
    if (typeof (hidden ?? false) !== 'boolean') throw badOption(model, name, 'hidden', 'true or false');
    if (serialize !== undefined && typeof serialize !== 'function')
      throw badOption(model, name, 'serialize', 'a function');
    const before = found.get(name);
    if (hidden || serialize)
      found.set(name, { hidden: hidden || before?.hidden, serialize: serialize ?? before?.serialize });
  }
  return found;
}

export function rolesOf({ roles }: Attribute, name: string, model: ModelClass): Column['roles'] {
  if (roles === undefined || roles === true) return undefined;
  const entries = isPlainObject(roles) ? Object.entries(roles) : [];
  const isRight = (right: unknown): boolean =>
    typeof right === 'boolean' ||
    (isPlainObject(right) &&
      Object.entries(right).every(([key, value]) => (key === 'get' || key === 'set') && typeof value === 'boolean'));
  if ((roles !== false && !isPlainObject(roles)) || !entries.every(([, right]) => isRight(right)))
    throw badOption(model, name, 'roles', 'false, or like { admin: true, self: { get: true, set: false } }');
  const having = (access: string): string[] =>
    entries.filter(([, right]) => right === true || (isPlainObject(right) && right[access])).map(([role]) => role);
  return { get: having('get'), set: having('set') };
}
