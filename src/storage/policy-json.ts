import { runInThisContext } from 'node:vm';
import { located } from '../errors.js';
import type { Functions } from '../policy/functions.js';
import type { RuleBook } from '../policy/rule-book.js';
import { placeOf } from '../policy/rule.js';
import { suggest } from '../suggest.js';
import { describeType, isArray, isPlainObject, put, type Dictionary } from '../support.js';
import { loadGrants } from './load-grants.js';
import { encodeTags, invalidGrants, parseJson } from './tagged-json.js';

const VERSION = 1;

function encodeRow(row: Dictionary, place: string, functions: Functions): Dictionary {
  const encoded: Dictionary = {};
  for (const [key, value] of Object.entries(row)) {
    if (value === undefined) continue;
    const kind = key === 'mask' ? 'mask' : 'condition';
    const name = (fn: unknown): string => {
      const registered = functions.nameOf(fn, kind);
      if (registered !== undefined) return registered;
      const how = kind === 'mask' ? 'registerMask' : 'registerConditionFunction';
      throw invalidGrants(`its ${key} holds an inline function, which cannot be stored. Name it with ${how}().`);
    };
    try {
      encoded[key] = encodeTags(value, name);
    } catch (error) {
      throw located(error, place);
    }
  }
  return encoded;
}

export function writePolicy(book: RuleBook, functions: Functions): string {
  const rules = book.rules.map(({ role, source, label }) => encodeRow({ role, ...source }, placeOf(label), functions));
  const extensions = [...book.roles].flatMap(([role, parents]) =>
    [...parents].map(([parent, { source }]) =>
      encodeRow({ role, extend: [parent], condition: source }, `Extending "${role}" by "${parent}"`, functions),
    ),
  );
  const text = JSON.stringify({ version: VERSION, roles: [...book.roles.keys()], grants: [...rules, ...extensions] });
  // Unescaped, this character is taken for a sign of the wrong encoding.
  return text.replaceAll('\uFFFD', '\\ufffd');
}

function decodeText(bytes: Uint8Array): string {
  // Without a byte-order mark, JSON in UTF-16 still shows by the zero beside its first character.
  const little = (bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0;
  const big = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0;
  try {
    return new TextDecoder(big ? 'utf-16be' : little ? 'utf-16le' : 'utf-8', { fatal: true }).decode(bytes);
  } catch {
    throw invalidGrants('The policy is neither UTF-8 nor UTF-16. Save it as UTF-8.');
  }
}

const STORED_CODE = /^\/Function\((.*)\)\/$/s;

/** role-acl stores functions as their source text. */
function reviveCode(value: unknown, trusted: boolean): unknown {
  if (isArray(value)) return value.map((item) => reviveCode(item, trusted));
  if (isPlainObject(value)) {
    const result: Dictionary = { ...value };
    for (const [key, item] of Object.entries(value)) put(result, key, reviveCode(item, trusted));
    return result;
  }
  const code = typeof value === 'string' ? STORED_CODE.exec(value)?.[1] : undefined;
  if (code === undefined) return value;
  if (trusted) return runInThisContext(`(${code})`);
  throw invalidGrants(
    'The policy holds a function as source text. Supply it by name in { conditions }, ' +
      'or pass { trustFunctions: true } to run the stored text as code.',
  );
}

export interface Reading {
  readonly functions: Functions;
  readonly supplied: readonly string[];
  readonly trustFunctions: boolean;
  readonly ignore: readonly string[] | undefined;
}

function readCurrent(document: Dictionary, { functions, ignore }: Reading): RuleBook {
  const { version, roles = [], grants } = document;
  if (version !== VERSION) {
    throw invalidGrants(
      `The policy has format version ${JSON.stringify(version)}, and this release reads version ${VERSION}.`,
    );
  }
  const keys = ['version', 'roles', 'grants', ...(ignore ?? [])];
  const stray = Object.keys(document).find((key) => !keys.includes(key));
  if (stray) throw invalidGrants(`The policy has the unknown key "${stray}".${suggest(stray, keys)}`);
  if (!isArray(roles)) throw invalidGrants(`The policy's roles must be a list, not ${describeType(roles)}.`);
  return loadGrants(grants, { functions, ignore, roles: roles as string[] });
}

export function readPolicy(input: unknown, reading: Reading): RuleBook {
  const { functions, ignore, supplied, trustFunctions } = reading;
  let document = input instanceof Uint8Array ? decodeText(input) : input;
  if (typeof document === 'string' && document.includes('\uFFFD')) {
    throw invalidGrants('The policy was read in the wrong encoding. Save it as UTF-8, or pass the bytes.');
  }
  // Twice, because JSON.stringify(ac) quotes the text that ac.toJSON() returns.
  for (let pass = 0; pass < 2 && typeof document === 'string'; pass++) document = parseJson(document, 'The policy');
  if (!isPlainObject(document)) return loadGrants(reviveCode(document, trustFunctions), { functions, ignore });
  if ('version' in document && !isPlainObject(document.version)) return readCurrent(document, reading);

  const { grants, customConditionFunctions: stored, ...rest } = document;
  const wrapped = Object.keys(rest).length === 0 && (stored !== undefined || isArray(grants));
  for (const [name, code] of Object.entries(wrapped && isPlainObject(stored) ? stored : {})) {
    const replaced = supplied.some((given) => given === name || `custom:${given}` === name);
    if (!replaced) functions.addCondition(name, reviveCode(code, trustFunctions));
  }
  return loadGrants(reviveCode(wrapped ? grants : document, trustFunctions), { functions, ignore });
}
