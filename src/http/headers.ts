import { badParameter } from './errors.js';
import { fieldNames } from './query/selection.js';
import type { Surface } from './surface.js';

export type Headers = Readonly<Record<string, string | string[] | undefined>>;

/** nginx by default refuses an answer whose headers pass 4 KB. */
const MAX_LENGTH = 3000;

/** Node reads a header as Latin-1. Clients send other letters as UTF-8 or percent-encoded. */
export function fieldsHeader(headers: Headers): string | undefined {
  const given = headers.fields;
  if (given === undefined) return undefined;
  const text = Buffer.from(String(given), 'latin1').toString('utf8');
  try {
    return decodeURIComponent(text.includes('\uFFFD') ? String(given) : text);
  } catch {
    throw badParameter('fields', 'is not percent-encoded UTF-8.');
  }
}

export const asHeaderList = (names: readonly string[]): string =>
  names.join(',').replace(/[^ -$&-~]+/gu, encodeURIComponent);

/** The model's fields and those of each association. Where that is too long, an association stands as `name.*`. */
export function allowingFields(surface: Surface): string {
  const own = fieldNames(surface);
  const { children } = surface;
  const below = children.flatMap((child) => fieldNames(child).map((name) => `${child.via!.name}.${name}`));
  const full = asHeaderList([...own, ...below]);
  return full.length <= MAX_LENGTH ? full : asHeaderList([...own, ...children.map(({ via }) => `${via!.name}.*`)]);
}

export const asHeaderJson = (value: unknown): string =>
  JSON.stringify(value).replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
