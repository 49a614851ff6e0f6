import { DatabaseError, UniqueConstraintError } from 'sequelize';
import { isPlainObject, type Dictionary } from '../support.js';

/** What drivers attach to an error: the statement, its values, and sometimes the whole row. */
const DRIVER_DETAILS = ['sql', 'parameters', 'detail', 'where', 'hint', 'internalQuery', 'sqlMessage', 'text', 'cause'];

/** Quoted values, and the statement that the mariadb driver appends. Names of columns and constraints stay. */
const withoutValues = (message: string): string =>
  message
    .replace(/\s+sql: [^]*$/, '')
    .replace(/(Duplicate entry )'[^]*'( for key)/, "$1'…'$2")
    .replace(/(value: |near )'[^]*'/, "$1'…'")
    .replace(/(: |value |token |pattern )"[^]*"/, '$1"…"');

function rewrite(error: Dictionary): void {
  const message = String(error.message);
  error.message = withoutValues(message);
  if (typeof error.stack === 'string') error.stack = error.stack.replace(message, () => error.message as string);
  for (const key of DRIVER_DETAILS)
    if (key in error)
      Object.defineProperty(error, key, { value: undefined, configurable: true, writable: true, enumerable: false });
}

/** Takes the SQL, and the values that `isKnown` does not vouch for, out of a database error. Its class stays. */
export function scrub(error: unknown, isKnown: (field: string) => boolean): unknown {
  if (!(error instanceof DatabaseError || error instanceof UniqueConstraintError)) return error;
  const details = error as unknown as Dictionary;
  for (const part of new Set([details, details.parent, details.original])) if (part) rewrite(part as Dictionary);
  if (isPlainObject(details.fields)) {
    for (const field of Object.keys(details.fields)) if (!isKnown(field)) details.fields[field] = undefined;
  }
  if ('value' in details) details.value = undefined;
  for (const item of error instanceof UniqueConstraintError ? (error.errors as unknown as Dictionary[]) : []) {
    item.instance = null;
    if (!isKnown(String(item.path))) item.value = null;
  }
  return error;
}
