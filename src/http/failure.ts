import {
  AggregateError,
  BaseError,
  BulkRecordError,
  DatabaseError,
  ExclusionConstraintError,
  ForeignKeyConstraintError,
  OptimisticLockError,
  UniqueConstraintError,
  ValidationError,
  type ValidationErrorItem,
} from 'sequelize';
import { AccessControlError, ForbiddenError, UnsafeSettingError } from '../core/errors.js';
import type { Dictionary } from '../core/support.js';
import { badRequest, HttpError, invalid, notAllowed, unprocessable } from './errors.js';
import { isSameName } from './names.js';

/** What a request has done so far, as far as an error may speak of it. */
export interface ErrorContext {
  writes: boolean;
  /** The fields that the client may read or write. Any other must not even be named. Each maps to its name in JSON. */
  readonly known: Map<string, string>;
}

export interface Failure {
  readonly answer: HttpError;
  /** The client is not told the cause, so the application must be. */
  readonly logged: boolean;
}

const conflict = (message: string, fields?: Record<string, string>): HttpError =>
  new HttpError(409, 'CONFLICT', message, fields && { fields });

function describeItem(item: ValidationErrorItem): string {
  const { original } = item as { original?: unknown };
  // A validator that queries may have failed with the database's words, or the policy's.
  if (original instanceof BaseError || original instanceof AccessControlError) return 'The value is not valid.';
  return /[.!?]$/.test(item.message) ? item.message : `${item.message}.`;
}

function fromValidation({ errors }: ValidationError, { known }: ErrorContext): HttpError {
  // The path of a model's own validator is its name, and no field.
  const isModelWide = ({ path, instance }: ValidationErrorItem): boolean =>
    !!instance && !Object.hasOwn((instance.constructor as unknown as { rawAttributes: object }).rawAttributes, path!);
  const told = errors.filter((item) => item.path && (known.has(item.path) || isModelWide(item)));
  return invalid(
    Object.fromEntries(told.toReversed().map((item) => [known.get(item.path!) ?? item.path!, describeItem(item)])),
  );
}

function fromUnique({ errors }: UniqueConstraintError, { known }: ErrorContext): HttpError {
  const names = errors.flatMap(({ path }) => [...known.values()].filter((name) => path && isSameName(name, path)));
  const fields = Object.fromEntries(names.map((name) => [name, `"${name}" must be unique.`]));
  return conflict('Another row has the same value.', names.length > 0 ? fields : undefined);
}

/** MariaDB's errors for a value that does not fit, and that have no SQL state of that class. */
const BAD_VALUES = [1265, 1267, 1270, 1271, 1364, 1366, 3819, 4025];

function fromDatabase({ parent }: DatabaseError, { writes }: ErrorContext): Failure | undefined {
  const { code, sqlState, errno } = parent as unknown as Dictionary;
  const state = String(sqlState ?? code);
  if (/^40(001|P01)$/.test(state))
    return { answer: conflict('Another request changed the same rows. Try again.'), logged: false };
  if (!/^(22...|23...|SQLITE_CONSTRAINT|SQLITE_MISMATCH)$/.test(state) && !BAD_VALUES.includes(errno as number))
    return undefined;
  const answer = writes
    ? unprocessable('The database refused a value.')
    : badRequest('query', 'A value does not fit its field.');
  return { answer, logged: true };
}

/** The application's `actor()` or handler may throw its framework's kind of error, which says what the client may see. */
function fromFramework(error: unknown): HttpError | undefined {
  if (error instanceof AccessControlError) return undefined;
  const { status, statusCode, output, expose, isBoom, message } = Object(error) as Dictionary;
  const code = isBoom ? (output as Dictionary).statusCode : expose === true && (status ?? statusCode);
  if (typeof code !== 'number' || code < 400 || code > 499) return undefined;
  const name = { 401: 'UNAUTHENTICATED', 403: 'FORBIDDEN', 404: 'NOT_FOUND', 409: 'CONFLICT' }[code] ?? 'BAD_REQUEST';
  return new HttpError(code, name, String(message));
}

function refusal(error: unknown, errorContext: ErrorContext): HttpError | undefined {
  if (error instanceof HttpError) return error;
  if (error instanceof AggregateError) return refusal(error.errors[0], errorContext);
  if (error instanceof BulkRecordError) return refusal(error.errors, errorContext);
  // The engine's messages are for developers: they name rules, roles and other models.
  if (error instanceof ForbiddenError) {
    const fields = error.fields.flatMap((path) => errorContext.known.get(path.split('.').at(-1)!) ?? []);
    return notAllowed(error.action, fields);
  }
  if (error instanceof UniqueConstraintError) return fromUnique(error, errorContext);
  if (error instanceof ValidationError) return fromValidation(error, errorContext);
  if (error instanceof ForeignKeyConstraintError)
    return conflict('A row that this refers to does not exist, or other rows still refer to this one.');
  if (error instanceof ExclusionConstraintError) return conflict('Another row conflicts with this one.');
  if (error instanceof OptimisticLockError) return conflict('The row has changed meanwhile. Load it again.');
  return fromFramework(error);
}

/** Nothing of an error's own text reaches the client, unless the application wrote it for them. */
export function failureOf(error: unknown, errorContext: ErrorContext): Failure {
  const answer = refusal(error, errorContext);
  if (answer) return { answer, logged: false };
  const code = error instanceof AccessControlError ? error.code : undefined;
  if (code === 'ROLE_NOT_FOUND') return { answer: notAllowed('use'), logged: true };
  if (code === 'LIMIT_EXCEEDED' || (code === 'UNSUPPORTED' && !(error instanceof UnsafeSettingError))) {
    const message = 'This request is too large or too involved. Ask for fewer rows or includes.';
    return { answer: badRequest('query', message), logged: true };
  }
  const known = error instanceof DatabaseError ? fromDatabase(error, errorContext) : undefined;
  return known ?? { answer: new HttpError(500, 'INTERNAL_ERROR', 'The request failed on the server.'), logged: true };
}
