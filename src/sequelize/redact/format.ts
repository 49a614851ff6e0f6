import { Utils } from 'sequelize';
import { AccessControlError } from '../../core/errors.js';
import type { Subject } from '../../core/policy/policy.js';
import type { Instance } from '../internals/index.js';
import { Cache } from '../../core/cache.js';
import { isArray, put, remember, type Dictionary } from '../../core/support.js';

/** What one call of toJSON asks for. It holds for every row below. */
export interface Format {
  readonly keepNulls: boolean;
  readonly case: 'camel' | 'snake' | undefined;
  /** With `false`, hidden attributes are shown. */
  readonly hidden: boolean;
  /** The roles that the caller named, if any. */
  readonly roles: readonly string[] | undefined;
  /** The actor that the call or its scope named. */
  readonly actor: { readonly subject: Subject | undefined } | undefined;
}

export const AS_STORED: Format = { keepNulls: true, case: undefined, hidden: true, roles: undefined, actor: undefined };

/** Serializing is synchronous, so one variable serves for the call that is under way. */
export const serializing: { format: Format | undefined } = { format: undefined };

export function inFormat<T>(format: Format | undefined, work: () => T): T {
  const outer = serializing.format;
  serializing.format = format;
  try {
    return work();
  } finally {
    serializing.format = outer;
  }
}

/** On the prototype of a model whose attributes have a say in its JSON. */
export const PRESENTER = Symbol('presenter');

export interface Presenter {
  /** It runs the application's code on the instance. */
  readonly callsOut: boolean;
  present(instance: Instance, json: Dictionary, format: Format, viewer: Subject | undefined): void;
}

export const presenterOf = (instance: Instance): Presenter | undefined =>
  (instance as Instance & { [PRESENTER]?: Presenter })[PRESENTER];

const CASES = {
  snake: (key: string): string => (Utils as unknown as { underscore(text: string): string }).underscore(key),
  camel: (key: string): string =>
    key
      .replace(/^[A-Z](?![A-Z])/, (first) => first.toLowerCase())
      .replace(/(?<=[^_])_+([^_])/g, (_, next: string) => next.toUpperCase()),
};

/** Aliases and a model's own toJSON can make any number of keys. */
const spellings = { snake: new Cache<string>(), camel: new Cache<string>() };

const spell = (key: string, style: keyof typeof CASES): string =>
  remember(spellings[style], key, () => CASES[style](key));

/** `$writable` names fields, and paths into them. */
function spellFields(fields: unknown, style: keyof typeof CASES): unknown {
  if (!isArray(fields)) return fields;
  return fields.map((field) =>
    typeof field === 'string' ? field.replace(/^[^.]+/, (name) => spell(name, style)) : field,
  );
}

/** The keys of one row as the format wants them. What lies inside a JSON column is data, and stays as it is. */
export function restyle(json: Dictionary, { keepNulls, case: style }: Format, model: string): Dictionary {
  const result: Dictionary = {};
  for (const key of Object.keys(json)) {
    if (json[key] === null && !keepNulls) continue;
    const name = style ? spell(key, style) : key;
    if (Object.hasOwn(result, name))
      throw new AccessControlError(`Two keys of ${model} are "${name}" in ${style} case. Rename or hide one of them.`);
    put(result, name, style && key === '$writable' ? spellFields(json[key], style) : json[key]);
  }
  return result;
}
