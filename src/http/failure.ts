import {
  AggregateError,
  BaseError,
  BulkRecordError,
  DatabaseError,
  EmptyResultError,
  ForeignKeyConstraintError,
  OptimisticLockError,
  UniqueConstraintError,
  ValidationError,
  type ValidationErrorItem,
} from 'sequelize';
import { AccessControlError, ForbiddenError, UnsafeSettingError } from '../core/errors.js';
import type { Dictionary } from '../core/support.js';
import { badRequest, HttpError, invalid, notAllowed, unauthenticated, unprocessable } from './errors.js';
import { sendableHeaders } from './headers.js';
import { isSameName } from './names.js';

/** What a request has done so far, as far as an error may speak of it. */
export interface ErrorContext {
  writes: boolean;
  /** The fields that the client may read or write. Any other must not even be named. Each maps to its name in JSON. */
  readonly known: Map<string, string>;
}

export interface Failure {
  readonly answer: HttpError;
  /** An error that the client is not told of, so that the application must be. */
  readonly logged?: { readonly error: unknown };
}

const INTERNAL = ['INTERNAL_ERROR', 'The request failed on the server.'] as const;

const originalOf = (item: ValidationErrorItem): unknown => (item as { original?: unknown }).original;

const conflict = (message: string, fields?: Record<string, string>): HttpError =>
  new HttpError(409, 'CONFLICT', message, fields && { fields });

function describeItem(item: ValidationErrorItem): string {
  const original = originalOf(item);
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

const REFERENCE = 'A row that this refers to does not exist, or other rows still refer to this one.';

/** Conflicts by the SQLSTATE of PostgreSQL, or the error number of MariaDB and MySQL. Sequelize has classes for only some. */
const CONFLICTS: readonly (readonly [codes: string, message: string])[] = [
  ['23505 1022 1062 1169 1557 1586 1761 1762 1859', 'Another row has the same value.'],
  ['23001 23503 1216 1217 1451 1452', REFERENCE],
  ['23P01', 'Another row conflicts with this one.'],
  ['40001 40P01 1020 1213', 'Another request changed the same rows. Try again.'],
];

/** MariaDB's errors for a value that does not fit, and that have no SQL state of that class. */
const BAD_VALUES = [1265, 1267, 1270, 1271, 1364, 1366, 3819, 4025];

/** MariaDB files an ambiguous column name under the state of a violated constraint. */
const AMBIGUOUS_COLUMN = 1052;

function fromDatabase(error: DatabaseError | UniqueConstraintError, errorContext: ErrorContext): Failure | undefined {
  const { code, sqlState, errno, message } = Object(error.parent) as Dictionary;
  // SQLite has one code for all constraints, and Sequelize takes a failed CHECK or NOT NULL there for a unique key.
  const isOtherConstraint = code === 'SQLITE_CONSTRAINT' && !String(message).includes('UNIQUE constraint');
  if (error instanceof UniqueConstraintError && !isOtherConstraint) return { answer: fromUnique(error, errorContext) };
  if (error instanceof ForeignKeyConstraintError) return { answer: conflict(REFERENCE) };
  const known = CONFLICTS.find(([codes]) => codes.split(' ').includes(String(errno ?? code)));
  if (known) return { answer: conflict(known[1]) };
  const hasStateOfBadValue = /^(22...|23...|SQLITE_CONSTRAINT|SQLITE_MISMATCH)$/.test(String(sqlState ?? code));
  if (errno === AMBIGUOUS_COLUMN || !(hasStateOfBadValue || BAD_VALUES.includes(errno as number))) return undefined;
  const answer = errorContext.writes
    ? unprocessable('The database refused a value.')
    : badRequest('query', 'A value does not fit its field.');
  return { answer, logged: { error } };
}

/** The status and the headers of an error of Boom or of http-errors, the kinds that the frameworks throw. */
function frameworkAnswer(error: unknown): { status: unknown; headers: unknown } | undefined {
  const { status, statusCode, headers, output, expose, isBoom } = Object(error) as Dictionary;
  if (isBoom) return { status: (output as Dictionary).statusCode, headers: (output as Dictionary).headers };
  const own = status ?? statusCode;
  return expose === true || (expose === false && Number(own) >= 500) ? { status: own, headers } : undefined;
}

/** The application's `actor()` or handler may throw its framework's kind of error, which says what the client may see. */
function fromFramework(error: unknown): Failure | undefined {
  const { status, headers: given } = frameworkAnswer(error) ?? {};
  if (typeof status !== 'number' || status < 400 || status > 599) return undefined;
  const headers = sendableHeaders(given);
  if (status >= 500) return { answer: new HttpError(status, ...INTERNAL, { headers }), logged: { error } };
  const name = { 401: 'UNAUTHENTICATED', 403: 'FORBIDDEN', 404: 'NOT_FOUND', 409: 'CONFLICT' }[status] ?? 'BAD_REQUEST';
  return { answer: new HttpError(status, name, String((error as Dictionary).message), { headers }) };
}

/** The answer to an error by which `actor()` turns a visitor away. Undefined for any other error. */
export function asUnauthenticated(error: unknown): HttpError | undefined {
  if (error instanceof HttpError || error instanceof AccessControlError) return undefined;
  const { status, statusCode = status, headers } = Object(error) as Dictionary;
  const known = frameworkAnswer(error);
  if (known?.status === 401) return unauthenticated(sendableHeaders(known.headers));
  if (statusCode !== 401) return undefined;
  // The error may be that of an HTTP client, with all the headers that another server has sent.
  const challenge = sendableHeaders(headers)['www-authenticate'];
  return unauthenticated(challenge ? { 'www-authenticate': challenge } : {});
}

/** Whether the error is one of Sequelize, of the policy, of the system or of a timeout, and so no validator's own verdict. */
function isForeign(error: unknown): boolean {
  if (error instanceof BaseError) return !(error instanceof EmptyResultError);
  const { name, code, syscall, sql } = Object(error) as Dictionary;
  if (error instanceof AccessControlError || syscall !== undefined || sql !== undefined) return true;
  if (Number(frameworkAnswer(error)?.status) >= 500) return true;
  return /^(Timeout|Abort)Error$/.test(String(name)) || /^(ECONN|ETIMEDOUT$|UND_ERR_)/.test(String(code));
}

const causesOf = (error: unknown): unknown[] =>
  error instanceof globalThis.AggregateError ? error.errors : [(Object(error) as Dictionary).cause];

/** Sequelize turns whatever a validator throws into an invalid value, also a lost connection or a deadlock. */
function fromValidators(error: ValidationError, errorContext: ErrorContext): Failure {
  const thrown = new Set(error.errors.map(originalOf));
  for (const one of thrown) for (const cause of causesOf(one)) thrown.add(cause);
  const failures = [...thrown].filter(isForeign).map((one) => failureOf(one, errorContext));
  const unchecked = failures.find(({ answer }) => answer.status >= 500 || answer.status === 409);
  return unchecked ?? { ...failures.find(({ logged }) => logged), answer: fromValidation(error, errorContext) };
}

function fromPolicy(error: AccessControlError, { known }: ErrorContext): Failure | undefined {
  // The engine's messages are for developers: they name rules, roles and other models.
  if (error instanceof ForbiddenError) {
    const fields = error.fields.flatMap((path) => known.get(path.split('.').at(-1)!) ?? []);
    return { answer: notAllowed(error.action, fields, error.expose && error.message) };
  }
  const { code } = error;
  if (code === 'ROLE_NOT_FOUND') return { answer: notAllowed('use'), logged: { error } };
  if (code !== 'LIMIT_EXCEEDED' && (code !== 'UNSUPPORTED' || error instanceof UnsafeSettingError)) return undefined;
  const message = 'This request is too large or too involved. Ask for fewer rows or includes.';
  return { answer: badRequest('query', message), logged: { error } };
}

function knownFailure(error: unknown, errorContext: ErrorContext): Failure | undefined {
  if (error instanceof HttpError) return { answer: error };
  if (error instanceof AccessControlError) return fromPolicy(error, errorContext);
  if (error instanceof BulkRecordError) return knownFailure(error.errors, errorContext);
  if (error instanceof AggregateError) {
    const failures = error.errors.map((one) => failureOf(one, errorContext));
    return failures.find(({ answer }) => answer.status >= 500) ?? failures[0];
  }
  if (error instanceof DatabaseError || error instanceof UniqueConstraintError)
    return fromDatabase(error, errorContext);
  if (error instanceof ValidationError) return fromValidators(error, errorContext);
  if (error instanceof OptimisticLockError)
    return { answer: conflict('The row has changed meanwhile. Load it again.') };
  return fromFramework(error);
}

/** Nothing of an error's own text reaches the client, unless the application wrote it for them. */
export function failureOf(error: unknown, errorContext: ErrorContext): Failure {
  return knownFailure(error, errorContext) ?? { answer: new HttpError(500, ...INTERNAL), logged: { error } };
}
