import { invalidRule } from '../errors.js';
import { isPlainObject } from '../support.js';
import type { Column } from './schema.js';
import { storedInstant } from './values.js';

/** The application's clock, as `{ $now: '-15m' }` names it. */
export interface Now {
  readonly kind: 'now';
  /** In milliseconds. */
  readonly offset: number;
  /** As it was written. */
  readonly text: string;
}

const UNITS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const OFFSET = /^([+-]?\d+)([smhd])$/;
/** Any instant this near is one that a column can be compared with. */
const FURTHEST = 365_000 * UNITS.d;

/** Undefined for anything that has no `$now` key. */
export function parseNow(source: unknown): Now | undefined {
  if (!isPlainObject(source) || !('$now' in source)) return undefined;
  if (Object.keys(source).length > 1) throw invalidRule('$now is a value, and has no other key beside it.');
  const text = source.$now === 0 ? '0s' : source.$now;
  const match = typeof text === 'string' ? OFFSET.exec(text) : null;
  if (!match) throw invalidRule("$now takes 0, or a whole number and one of the units s, m, h and d, such as '-15m'.");
  const offset = Number(match[1]) * UNITS[match[2] as keyof typeof UNITS];
  if (Math.abs(offset) > FURTHEST) throw invalidRule(`$now reaches 365000d either way, and "${match[0]}" is further.`);
  return { kind: 'now', offset, text: match[0] };
}

/**
 * The instant, for a column that it is compared with or stored in. It is cut or rounded as the column would store it,
 * so that the present time equals it once it is stored.
 */
export function instantFor({ offset }: Now, column: Column | undefined, now: number): Date {
  if (!column || column.type.kind === 'untyped') return new Date(now + offset);
  if (column.type.kind === 'instant') return new Date(storedInstant(now + offset, column.type));
  const hint = column.type.kind === 'day' ? ' Which day it is depends on a zone, so pass the day in the context.' : '';
  throw invalidRule(`$now is an instant, and "${column.name}" is ${column.type.label}.${hint}`);
}
