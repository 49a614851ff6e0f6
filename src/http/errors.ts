interface Details {
  /** The part of the request that is wrong. */
  readonly parameter?: string;
  /** What is wrong with each field. */
  readonly fields?: Readonly<Record<string, string>>;
}

export type AnswerHeaders = Readonly<Record<string, string | string[]>>;

interface HttpErrorOptions extends Details {
  /** Headers of the answer, such as `WWW-Authenticate` or `Retry-After`. */
  readonly headers?: AnswerHeaders;
}

export interface ErrorBody extends Details {
  /** Tells an error from a success. */
  readonly status: 'error';
  /** A stable name for clients to test, such as `NOT_FOUND`. */
  readonly code: string;
  /** Text for the client. */
  readonly message: string;
}

/**
 * An error whose message is meant for the client. Express, Koa, Fastify and hapi all answer it with its status.
 *
 * @example throw new HttpError(409, 'SHIPPED', 'This order has left the shop.');
 */
export class HttpError extends Error {
  /** The name of the error's class. */
  override name = 'HttpError';
  /** The part of the request that is wrong. */
  readonly parameter: string | undefined;
  /** What is wrong with each field. */
  readonly fields: Details['fields'];
  /** Headers of the answer. */
  readonly headers: AnswerHeaders;
  /** @internal Koa shows the message only of errors that say so. */
  readonly expose = true;
  /** @internal With `output`, this is how hapi tells an answer from a crash. */
  readonly isBoom = true;
  /** @internal */
  readonly output: { statusCode: number; headers: object; payload: ErrorBody };

  constructor(
    /** The HTTP status of the answer. */
    readonly status: number,
    /** A stable name for clients to test, such as `NOT_FOUND`. */
    readonly code: string,
    message: string,
    details: HttpErrorOptions = {},
  ) {
    super(message);
    ({ parameter: this.parameter, fields: this.fields } = details);
    this.headers = { ...details.headers };
    this.output = { statusCode: status, headers: this.headers, payload: this.toJSON() };
  }

  /** The body that the REST API answers this error with. */
  toJSON(): ErrorBody {
    const { code, message, parameter, fields } = this;
    return { status: 'error', code, message, ...(parameter !== undefined && { parameter }), ...(fields && { fields }) };
  }
}

/** `fields` names something that does not exist, or that the actor may not read. */
export class AttributesInvalidError extends HttpError {
  /** The name of the error's class. */
  override name = 'AttributesInvalidError';

  constructor(message: string) {
    super(400, 'ATTRIBUTES_INVALID', message, { parameter: 'fields' });
  }
}

const shortened = (text: string): string => (text.length > 80 ? `${text.slice(0, 80)}…` : text);

/** The client's own text, for a message. */
export const quoted = (text: string): string => `"${shortened(text)}"`;

export const badRequest = (parameter: string, message: string): HttpError =>
  new HttpError(400, 'BAD_REQUEST', message, { parameter: shortened(parameter) });

export const badParameter = (parameter: string, problem: string): HttpError =>
  badRequest(parameter, `${quoted(parameter)} ${problem}`);

export const badBody = (problem: string): HttpError => badRequest('body', `The body ${problem}`);

/** One answer for all that is missing and all that is unreadable. */
export const notFound = (): HttpError => new HttpError(404, 'NOT_FOUND', 'Not found.');

export const unauthenticated = (headers: AnswerHeaders = {}): HttpError =>
  new HttpError(401, 'UNAUTHENTICATED', 'Sign in first.', { headers });

export function notAllowed(action: string, fields: readonly string[] = [], message?: string): HttpError {
  const what = fields.length > 0 ? fields.map(quoted).join(', ') : 'this';
  const details = fields.length > 0 ? { fields: Object.fromEntries(fields.map((name) => [name, 'Not allowed.'])) } : {};
  return new HttpError(403, 'FORBIDDEN', message ?? `You may not ${action} ${what}.`, details);
}

export const unprocessable = (message: string, fields: Details['fields'] = {}): HttpError =>
  new HttpError(422, 'VALIDATION_FAILED', message, { fields });

export const invalid = (fields: Readonly<Record<string, string>>): HttpError =>
  unprocessable(Object.values(fields).join(' ') || 'The row is not valid.', fields);
