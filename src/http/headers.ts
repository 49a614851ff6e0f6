import { textOf, toArray } from '../core/support.js';
import type { AnswerHeaders } from './errors.js';
import { percentDecoded } from './query/query-string.js';

export type Headers = Readonly<Record<string, string | string[] | undefined>>;

/** Node reads a header as Latin-1. Clients send other letters as UTF-8 or percent-encoded. */
export function fieldsHeader(headers: Headers): string | undefined {
  const given = headers.fields;
  if (given === undefined) return undefined;
  const text = Buffer.from(String(given), 'latin1').toString('utf8');
  return percentDecoded(text.includes('\uFFFD') ? String(given) : text, 'fields');
}

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t -~\x80-\xff]*$/;
/** These describe the body, which the API writes itself. */
const OF_BODY = /^(content-(type|length|encoding)|transfer-encoding)$/i;

/** An error's headers, in lower case. One that Node would refuse to send is left out, so that the client is still answered. */
export function sendableHeaders(given: unknown): AnswerHeaders {
  const headers: Record<string, string | string[]> = {};
  for (const [name, value] of Object.entries(given ?? {})) {
    const texts = toArray(value).map(textOf);
    if (!HEADER_NAME.test(name) || OF_BODY.test(name) || texts.length === 0) continue;
    if (!texts.every((text): text is string => text !== undefined && HEADER_VALUE.test(text))) continue;
    headers[name.toLowerCase()] = texts.length === 1 ? texts[0]! : texts;
  }
  return headers;
}

export const asHeaderList = (names: readonly string[]): string =>
  names.join(',').replace(/[^ -$&-~]+/gu, encodeURIComponent);

export const asHeaderJson = (value: unknown): string =>
  JSON.stringify(value).replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
