import { isModel } from '../internals/index.js';
import type { Settings } from '../rewrite/references.js';
import type { Table } from './outline.js';
import type { ParsedTemplate } from './parsed-template.js';
import { isSign } from './tokens.js';

/** Tells `onWithheld` of each model of a template that may lack rows, and of each column in use that may be NULL or missing. */
export function findWithheldInTemplate(parsed: ParsedTemplate, onWithheld: NonNullable<Settings['onWithheld']>): void {
  for (const model of parsed.values.filter(isModel))
    if (parsed.environment.tableFor(model)?.hidesRows) onWithheld(model.name);
  const use = (tables: readonly Table[], name: string): void => {
    for (const table of tables) {
      const restricted = parsed.readableTableOf(table)?.restricted ?? [];
      const column = restricted.find(({ field }) => name === '*' || parsed.fold(field) === name);
      if (column) onWithheld(column.attribute.Model.name, column.name);
    }
  };
  for (const name of parsed.names.values()) use(parsed.tablesFor(name), name.name);
  for (const block of parsed.outline.blocks) {
    const selectsAll = parsed.itemsOf(block).some(({ from }) => isSign(parsed.tokens[from], '*'));
    if (selectsAll) use(block.tables, '*');
  }
}
