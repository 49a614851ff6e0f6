import { percentDecoded } from './query/query-string.js';

export type Headers = Readonly<Record<string, string | string[] | undefined>>;

/** Node reads a header as Latin-1. Clients send other letters as UTF-8 or percent-encoded. */
export function fieldsHeader(headers: Headers): string | undefined {
  const given = headers.fields;
  if (given === undefined) return undefined;
  const text = Buffer.from(String(given), 'latin1').toString('utf8');
  return percentDecoded(text.includes('\uFFFD') ? String(given) : text, 'fields');
}

export const asHeaderList = (names: readonly string[]): string =>
  names.join(',').replace(/[^ -$&-~]+/gu, encodeURIComponent);

export const asHeaderJson = (value: unknown): string =>
  JSON.stringify(value).replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
