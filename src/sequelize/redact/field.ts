/** The one step that redacts a field. Instances, raw rows, written rows and JSON all take it. */
import isEqual from 'lodash/isEqual.js';
import type { FieldVisibility } from '../../core/policy/visible-fields.js';
import type { Dictionary } from '../../core/support.js';
import type { ModelColumn } from '../models/model-schema.js';
import { parseJsonText, throughGetter } from './getters.js';
import { trim, type Unwrap } from './trim.js';

/** Where the value of a field comes from. */
export interface FieldSource {
  /** The stored values of its row, which the getter of a masked attribute may read. Without them, no getter runs. */
  readonly row?: Dictionary | undefined;
  /** JSON that came as text, and only loses some parts, is given back as text. */
  readonly keepsText?: boolean;
  readonly unwrap?: Unwrap;
}

const isNothing = (value: unknown): value is null | undefined => value === null || value === undefined;

/**
 * What an actor sees of a stored value: undefined if it is hidden, a copy of all or some of its parts, or the mask of
 * what the attribute's getter makes of those. Null stays null. A key that is no attribute has no `column`.
 */
export function redactField(
  value: unknown,
  column: ModelColumn | undefined,
  { fields, mask }: FieldVisibility,
  { row, keepsText, unwrap }: FieldSource,
): unknown {
  const runsGetter = mask !== undefined && row !== undefined && column?.hasGetter === true;
  const stored = column && (runsGetter || !fields.all) ? parseJsonText(value, column) : value;
  const readable = trim(stored, fields, unwrap);
  if (!mask) return keepsText && !Object.is(stored, value) ? JSON.stringify(readable) : readable;
  if (isNothing(readable)) return readable;
  const unmasked = runsGetter ? throughGetter(readable, column, row) : readable;
  return isNothing(unmasked) ? null : mask(unmasked);
}

/**
 * Whether a value that is about to be written is just the mask of the stored one, as it was shown or as the attribute's
 * setter has encoded it. `row` holds the stored values, with those that the getter reads.
 */
export function isMaskWrittenBack(
  written: unknown,
  column: ModelColumn,
  visibility: FieldVisibility,
  row: Dictionary,
): boolean {
  const stored = row[column.name];
  if (!visibility.mask || isNothing(stored)) return false;
  const masked = redactField(stored, column, visibility, { row });
  if (isEqual(masked, written)) return true;
  try {
    return column.hasGetter && isEqual(masked, throughGetter(written, column, row));
  } catch {
    return false;
  }
}
