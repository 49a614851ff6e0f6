import mapValues from 'lodash/mapValues.js';
import { isPlainObject } from '../core/support.js';
import { badBody, HttpError } from './errors.js';
import type { Headers } from './headers.js';
import { flawIn, nest, parseParameters, withLists } from './query/query-string.js';

/** The part of a readable stream that is needed here, so that the published types need not name Node's. */
export interface Incoming {
  readonly readableEnded?: boolean;
  on(event: string, listener: (value: never) => void): unknown;
  resume(): unknown;
}

/** The request's stream, what the application's own body parser made of it, or what `readBody` did before. */
export type BodySource = { readonly stream: Incoming } | { readonly parsed: unknown } | { readonly read: unknown };

const MAX_JSON_DEPTH = 32;

const tooLarge = (limit?: number): HttpError =>
  new HttpError(413, 'PAYLOAD_TOO_LARGE', `The body is larger than ${limit ? `${limit} bytes` : 'the limit'}.`);

const unsupportedMedia = (message: string): HttpError => new HttpError(415, 'UNSUPPORTED_MEDIA_TYPE', message);

const mediaType = (headers: Headers): string =>
  String(headers['content-type'] ?? '')
    .split(';')[0]!
    .trim()
    .toLowerCase();

export const isForm = (headers: Headers): boolean => mediaType(headers) === 'application/x-www-form-urlencoded';

const isJson = (headers: Headers): boolean => /^application\/([\w.-]+\+)?json$/.test(mediaType(headers));

const wrongType = (): HttpError =>
  unsupportedMedia('Send the body with the Content-Type application/json or application/x-www-form-urlencoded.');

/** For what a framework's own parser refused. Its message may quote code, so it is not passed on. */
export const parserFailure = (status: unknown): HttpError =>
  status === 413 ? tooLarge() : status === 415 ? wrongType() : badBody('could not be parsed.');

/** A stream that has ended was read by the application's parser. Express 4 sets a body on the others too. */
export const sourceOf = (stream: Incoming, parsed: unknown): BodySource =>
  stream.readableEnded ? { parsed } : { stream };

function collect(stream: Incoming, limit: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    // The rest is read and dropped, as a client that is still sending would not see the answer otherwise.
    stream.on('data', (chunk: Buffer | string) => {
      size += Buffer.byteLength(chunk);
      if (size > limit) reject(tooLarge(limit));
      else chunks.push(Buffer.from(chunk));
    });
    stream.on('end', () => resolve(Buffer.concat(chunks)));
    for (const event of ['error', 'close']) stream.on(event, () => reject(badBody('ended early.')));
    stream.resume();
  });
}

function decode(bytes: Buffer, headers: Headers): string {
  const marked = { fffe: 'utf-16le', feff: 'utf-16be', efbb: 'utf-8' }[bytes.toString('hex', 0, 2)];
  const charset = marked ?? /charset="?([\w-]+)/i.exec(String(headers['content-type']))?.[1] ?? 'utf-8';
  try {
    return new TextDecoder(charset, { fatal: true }).decode(bytes);
  } catch (error) {
    throw error instanceof RangeError
      ? unsupportedMedia('Send the body as UTF-8.')
      : badBody(`is not valid ${charset}.`);
  }
}

const jsonAsForm = (): HttpError =>
  badBody('looks like JSON, but was sent as a form. Add Content-Type: application/json.');

function parseText(given: string, headers: Headers): unknown {
  const text = given.replace(/^\uFEFF/, '').trimStart();
  if (text === '') return undefined;
  if (isForm(headers)) {
    if (/^[{[]/.test(text)) throw jsonAsForm();
    // A form that is sent from a file ends in a line break, which is no part of its last value.
    return mapValues(parseParameters(text.replace(/\r?\n$/, ''), 'body'), withLists);
  }
  if (!isJson(headers)) throw wrongType();
  try {
    return JSON.parse(text);
  } catch (error) {
    const [place = ''] = / at position \d+/.exec((error as Error).message) ?? [];
    throw badBody(`is not valid JSON${place}.`);
  }
}

/** Some parsers of forms leave `address[city]` as one key, and a byte-order mark in the first. */
function renest(form: object): unknown {
  const entries = Object.entries(form).map(([key, value]) => [key.replace(/^\uFEFF/, ''), value] as const);
  if (entries.some(([key]) => key.startsWith('{'))) throw jsonAsForm();
  return mapValues(nest(entries), withLists);
}

function checked(body: unknown): unknown {
  const flaw = flawIn(body, MAX_JSON_DEPTH);
  if (flaw) throw badBody(flaw);
  return body;
}

/** Undefined where the request has no body. */
export async function readBody(source: BodySource, headers: Headers, limit: number): Promise<unknown> {
  if ('read' in source) return source.read;
  const length = Number(headers['content-length'] ?? 0);
  if (length > limit) throw tooLarge(limit);
  if ('stream' in source) {
    const bytes = await collect(source.stream, limit);
    if (bytes.length > 0 && (headers['content-encoding'] ?? 'identity') !== 'identity')
      throw unsupportedMedia('Send the body without a Content-Encoding.');
    return checked(parseText(decode(bytes, headers), headers));
  }
  const { parsed } = source;
  if (Buffer.isBuffer(parsed)) return checked(parseText(decode(parsed, headers), headers));
  if (typeof parsed === 'string') return checked(parseText(parsed, headers));
  if (parsed === undefined && length > 0) throw wrongType();
  checked(parsed);
  if (length === 0 && parsed && Buffer.byteLength(JSON.stringify(parsed)) > limit) throw tooLarge(limit);
  return isForm(headers) && isPlainObject(parsed) ? renest(parsed) : (parsed ?? undefined);
}
