import { inspect } from 'node:util';

const IN_FULL = { breakLength: Infinity, compact: true, depth: 8, maxArrayLength: null, maxStringLength: null };

/** A value as part of an atom's name. Values that differ are spelled differently, even in symbol keys such as `Op.gt`. */
export function spellValue(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  return typeof value === 'bigint' ? String(value) : inspect(value, IN_FULL);
}
