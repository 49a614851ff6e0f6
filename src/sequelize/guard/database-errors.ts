import { BaseError, OptimisticLockError, ValidationErrorItem } from 'sequelize';
import { isInstance } from '../internals/index.js';
import { isArray, isPlainObject, textOf, type Dictionary } from '../../core/support.js';
import { safeMessage } from './database-messages.js';

/** The properties that hold a code, or the name of something in the schema. */
const CODES_AND_NAMES = [
  ...['name', 'message', 'stack', 'code', 'errno', 'sqlState', 'severity', 'fatal', 'routine', 'syscall'],
  ...['schema', 'table', 'column', 'dataType', 'constraint', 'index', 'reltype'],
];
const OF_SEQUELIZE_ERROR = [...CODES_AND_NAMES, 'parent', 'original', 'fields', 'errors'];
const OF_ITEM = [
  'message',
  'type',
  'path',
  'value',
  'origin',
  'instance',
  'validatorKey',
  'validatorName',
  'validatorArgs',
];

/** Where one error holds others: in an aggregate, a validator's failure, a retry's timeout or the application's wrapper. */
const NESTING = ['errors', 'original', 'parent', 'previous', 'cause'];

const STACK_FRAME = /^ {4}at .+(:\d+:\d+\)?|\((<anonymous>|native|index \d+)\))$/;
const ER_DUP_ENTRY = 1062;

/** What the actor knows already, and an error may therefore show. */
interface Known {
  field(name: string): boolean;
  value(text: string): boolean;
}

/** A scrubbed error of a driver has lost the `sql` by which it is recognized, and may yet pass through the call of another actor. */
const scrubbedDriverErrors = new WeakSet<object>();

const isObject = (value: unknown): value is Dictionary => typeof value === 'object' && value !== null;

/** Sequelize attaches the statement to whatever a driver throws, and to its own error for a finished transaction. */
function isDriverError(error: unknown): boolean {
  if (!isObject(error) || error instanceof BaseError) return false;
  if (scrubbedDriverErrors.has(error)) return true;
  if (typeof error.sql !== 'string' || error.sql === '') return false;
  return (
    'parameters' in error || 'errno' in error || /^(SQLITE_|\w+ has been called on this)/.test(String(error.message))
  );
}

function keepOnly(target: Dictionary, keys: readonly string[]): void {
  for (const key of Reflect.ownKeys(target)) if (!keys.includes(key as string)) Reflect.deleteProperty(target, key);
}

/** The stack starts with the old message, so only its frames are kept. */
function setMessage(error: Dictionary, message: string): void {
  const { stack, message: old } = error;
  error.message = message;
  if (typeof stack !== 'string') return;
  const lines = stack.replace(String(old), '').split('\n');
  error.stack = [`${String(error.name)}: ${message}`, ...lines.filter((line) => STACK_FRAME.test(line))].join('\n');
}

/** The texts of the values, and of those inside them. */
function textsOf(values: Iterable<unknown>): Set<string | undefined> {
  const all = new Set(values);
  for (const value of all)
    if (isArray(value) || isPlainObject(value)) for (const part of Object.values(value)) all.add(part);
  return new Set([...all].map(textOf));
}

function pickKnown(values: Dictionary, isShown: (field: string) => boolean): Dictionary {
  return Object.fromEntries(Object.keys(values).map((field) => [field, isShown(field) ? values[field] : undefined]));
}

/**
 * Sequelize finds the fields of a key by splitting the database's text, so a part of one column's value can land under
 * the name of the next. MySQL names only the index, which is often called after the first of its columns.
 */
function scrubKey(error: Dictionary, driver: Dictionary, known: Known): void {
  const items = (isArray(error.errors) ? error.errors : []).filter(isObject);
  const instance = items.map((item) => item.instance).find(isInstance);
  const isMysql = driver.errno === ER_DUP_ENTRY;
  // The mariadb driver appends the statement to its message, and Sequelize's match for the name can run on into that.
  const nameOf = (field: string): string => (isMysql ? field.replace(/['\n][^]*/, '') : field);

  const fields = isPlainObject(error.fields) ? error.fields : undefined;
  const names = Object.keys(fields ?? {});
  const isShown = (field: string): boolean => {
    if (!known.field(field)) return false;
    if (!fields) return true;
    const text = String(fields[field]);
    const attribute = instance?.constructor.fieldRawAttributesMap[field]?.fieldName;
    if (known.value(text) || (attribute && text === textOf(instance.dataValues[attribute]))) return true;
    if (isMysql && /[-']/.test(text)) return false;
    return names.slice(0, names.indexOf(field)).every((earlier) => known.field(earlier));
  };

  for (const item of items) {
    const path = String(item.path);
    if (!isShown(path)) item.value = null;
    item.instance = null;
    item.message = String(item.message).replace(path, () => nameOf(path));
    item.path &&= nameOf(path);
    keepOnly(item, OF_ITEM);
  }
  if (!fields) return;
  const shown = Object.entries(pickKnown(fields, isShown));
  error.fields = Object.fromEntries(shown.map(([field, value]) => [nameOf(field), value]));
}

/** Drops the table, key and fields that Sequelize has read out of a message which is not the database's own. */
function dropKey(error: Dictionary): void {
  for (const key of ['table', 'index', 'constraint']) if (key in error) error[key] = undefined;
  if (isArray(error.errors)) error.errors = [];
  if (error.fields) error.fields = isArray(error.fields) ? [] : {};
}

/** Scrubs an error and those inside it. `seen` has the message that each visited error came with. */
function scrubDeep(error: Dictionary, known: Known, seen: Map<Dictionary, unknown>): void {
  if (seen.has(error)) return;
  seen.set(error, error.message);
  if (isDriverError(error)) {
    const message = safeMessage(error, (text) => known.value(text));
    keepOnly(error, CODES_AND_NAMES);
    setMessage(error, message.text);
    scrubbedDriverErrors.add(error);
    return;
  }

  const isSequelizes = error instanceof BaseError || error instanceof ValidationErrorItem;
  const details: Dictionary = error;
  if (isSequelizes && isDriverError(details.parent)) {
    const driver = details.parent as Dictionary;
    if (safeMessage(driver, () => false).isKnown) scrubKey(details, driver, known);
    else dropKey(details);
    keepOnly(details, OF_SEQUELIZE_ERROR);
  }
  if (error instanceof OptimisticLockError) {
    for (const key of ['values', 'where'])
      if (isPlainObject(details[key])) details[key] = pickKnown(details[key], (field) => known.field(field));
  }
  for (const inner of new Set(NESTING.flatMap((key) => details[key]).filter(isObject))) {
    scrubDeep(inner, known, seen);
    const before = seen.get(inner);
    // Sequelize copies the message of an error into the one that it wraps it in.
    if (!isSequelizes || typeof before !== 'string' || inner.message === before) continue;
    const message = String(details.message);
    if (before !== '')
      setMessage(
        details,
        message.replaceAll(before, () => String(inner.message)),
      );
  }
}

/**
 * Leaves of a database error, wherever it is nested, only its class, its codes and the names of the schema. It keeps the
 * value of a field that `isKnown` vouches for, and in its message a value that is among those that the actor `sent`.
 * The application's own errors stay as they are.
 */
export function scrub(error: unknown, isKnown: (field: string) => boolean, sent?: () => Iterable<unknown>): unknown {
  let texts: Set<string | undefined> | undefined;
  const wasSent = (text: string): boolean => {
    texts ??= textsOf(sent?.() ?? []);
    return texts.has(text);
  };
  if (isObject(error)) scrubDeep(error, { field: isKnown, value: wasSent }, new Map());
  return error;
}

/** Scrubs and throws the error of a statement of which no value is known to be the actor's own. */
export function rethrowWithoutValues(error: unknown): never {
  throw scrub(error, () => false);
}
