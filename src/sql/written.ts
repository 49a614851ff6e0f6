/** Tests and columns that only SQL can give a meaning, such as those that read another table of the statement. */
import type { Condition, Placeholder } from '../core/conditions/condition.js';
import { UNTYPED, type Column, type ColumnType } from '../core/conditions/schema.js';
import type { SqlContext } from './sql-context.js';

type Write = (context: SqlContext) => string;

export interface WrittenColumn extends Column {
  readonly write: Write;
}

/** To all but the renderer, it is a test of `column` that cannot be looked into. */
export interface WrittenTest extends Placeholder {
  readonly write: Write;
}

export const writtenColumn = (type: ColumnType, write: Write): WrittenColumn => ({ name: '', type, write });

/** The column of a test that reads nothing of its row. */
export const NO_COLUMN = writtenColumn(UNTYPED, () => 'NULL');

export const writtenTest = (column: Column, write: Write): WrittenTest => ({
  kind: 'placeholder',
  number: 0,
  column,
  write,
});

export const isWritten = <Part extends Column | Condition>(part: Part): part is Part & { readonly write: Write } =>
  'write' in part;
