import { located } from '../errors.js';
import type { Functions } from '../policy/functions.js';
import type { RuleStore } from '../policy/rule-store.js';
import { ruleHeading } from '../policy/rule.js';
import { describeType, isArray, isPlainObject, type Dictionary } from '../support.js';
import { expectObject, loadGrants, ROLE_KEYS, type Loading } from './load-grants.js';
import { encodeTags, invalidGrants, mapValues, parseJson } from './tagged-json.js';
import { otherFormatOf } from './other-formats.js';
import { decodeText } from './decode-text.js';

const VERSION = 1;

function encodeRow(row: Dictionary, heading: string, functions: Functions): Dictionary {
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
      throw located(error, heading);
    }
  }
  return encoded;
}

/** Text in a cell may be read as a list, a pattern or JSON. A name that would be is stored as a list of one. */
const roleCell = (role: string): string | string[] => (/^[\s"[!]|[,;]|.\*|\*.|\s$/s.test(role) ? [role] : role);

export function writePolicy(store: RuleStore, functions: Functions): string {
  const rules = store.rules.map(({ role, source, label }) =>
    encodeRow({ role: roleCell(role), ...source }, ruleHeading(label), functions),
  );
  const extensions = [...store.roles].flatMap(([role, parents]) =>
    [...parents].map(([parent, { source }]) => {
      const row = { role: roleCell(role), extend: [parent], condition: source };
      return encodeRow(row, `Extending "${role}" by "${parent}"`, functions);
    }),
  );
  const text = JSON.stringify({ version: VERSION, roles: [...store.roles.keys()], grants: [...rules, ...extensions] });
  // Unescaped, this character is taken for a sign of the wrong encoding.
  return text.replaceAll('\uFFFD', '\\ufffd');
}

const STORED_CODE = /^\/Function\((.*)\)\/$/s;

/** Makes a function of its stored source text. */
type Revive = (code: string) => unknown;

// eslint-disable-next-line @typescript-eslint/no-implied-eval -- the application has asked for it with `trustFunctions`
export const runCode: Revive = (code) => (new Function(`return (${code})`) as () => unknown)();

export const refuseCode: Revive = () => {
  throw invalidGrants(
    'The policy holds a function as source text. Supply it by name in { conditions }, ' +
      'or pass { trustFunctions: true } to run the stored text as code.',
  );
};

/** role-acl stores functions as their source text. */
function reviveCode(value: unknown, revive: Revive): unknown {
  if (isArray(value)) return value.map((item) => reviveCode(item, revive));
  if (isPlainObject(value))
    return mapValues(value, (item) =>
      typeof item === 'string' && item === value.message ? item : reviveCode(item, revive),
    );
  const code = typeof value === 'string' ? STORED_CODE.exec(value)?.[1] : undefined;
  return code === undefined ? value : revive(code);
}

export interface Reading extends Omit<Loading, 'roles'> {
  readonly supplied: readonly string[];
  readonly revive: Revive;
}

function readCurrent(document: Dictionary, reading: Reading): RuleStore {
  const { version, roles = [], grants } = document;
  if (typeof version !== 'number')
    throw invalidGrants(
      `The policy's format version must be a number, not ${describeType(version)}. Write "version": ${VERSION}.`,
    );
  if (version !== VERSION) {
    throw invalidGrants(
      `The policy has format version ${JSON.stringify(version)}, and this release reads version ${VERSION}. Read it with the release of sequelize-grants that wrote it.`,
    );
  }
  expectObject(document, 'The policy', ['version', 'roles', 'grants', ...(reading.ignore ?? [])]);
  if (!isArray(roles)) throw invalidGrants(`The policy's roles must be a list, not ${describeType(roles)}.`);
  return loadGrants(grants, { ...reading, roles: roles as string[] });
}

export function readPolicy(input: unknown, reading: Reading): RuleStore {
  const { functions, supplied, revive } = reading;
  let document = input instanceof Uint8Array ? decodeText(input, 'The policy') : input;
  if (typeof document === 'string' && document.includes('\uFFFD')) {
    throw invalidGrants('The policy was read in the wrong encoding. Save it as UTF-8, or pass the bytes.');
  }
  const other = typeof document === 'string' && !/^\s*["[{]/.test(document) && otherFormatOf(document);
  if (other) throw invalidGrants(`The policy is not JSON.${other}`);
  // Twice, because JSON.stringify(ac) quotes the text that ac.toJSON() returns.
  for (let pass = 0; pass < 2 && typeof document === 'string'; pass++) document = parseJson(document, 'The policy');
  if (!isPlainObject(document)) return loadGrants(reviveCode(document, revive), reading);
  if ('version' in document && !isPlainObject(document.version)) return readCurrent(document, reading);

  const { grants, customConditionFunctions: stored, ...rest } = document;
  // Otherwise "grants" is the name of a role.
  const holdsRoles =
    isPlainObject(grants) &&
    Object.keys(grants).some((key) => !ROLE_KEYS.includes(key) && !reading.ignore?.includes(key));
  const wrapped = Object.keys(rest).length === 0 && (stored !== undefined || isArray(grants) || holdsRoles);
  for (const [name, code] of Object.entries(wrapped && isPlainObject(stored) ? stored : {})) {
    const replaced = supplied.some((given) => given === name || `custom:${given}` === name);
    if (!replaced) functions.addCondition(name, reviveCode(code, revive));
  }
  return loadGrants(reviveCode(wrapped ? grants : document, revive), reading);
}
