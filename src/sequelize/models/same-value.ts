import isEqual from 'lodash/isEqual.js';
import type { ColumnType } from '../../core/conditions/schema.js';
import { convert } from '../../core/conditions/values.js';

/** Whether two spellings are one value to a column of this type. */
export const isSameValue = (a: unknown, b: unknown, type: ColumnType): boolean =>
  isEqual(convert(a, type) ?? a, convert(b, type) ?? b);
