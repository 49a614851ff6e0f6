import { TRUE } from '../../core/conditions/condition.js';
import { isModel, type ModelClass } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { isTrusted } from '../rewrite/fragments.js';
import type { Position } from '../rewrite/references.js';
import { checkColumns, checkSortPositions, checkText } from './check-text.js';
import { ParsedTemplate } from './parsed-template.js';
import { ReadableTable } from './readable-table.js';
import { Template } from './template.js';
import { findWithheldInTemplate } from './withheld.js';
import { writeTemplate } from './write-template.js';

/** A `col()` does not count, as it is NULL on a row that cannot be read. */
const namesOuterColumn = (parsed: ParsedTemplate): boolean =>
  [...parsed.names.values()].some(
    (name) => parsed.tokens[name.to - 1]!.kind !== 'value' && !parsed.sourceOf(name) && parsed.outerColumn(name),
  );

/** A template among the options of a call, as the call's actor may run it. */
export class CheckedTemplate extends Template {
  // Functions, and not private fields, since Sequelize makes deep copies of some options.
  readonly source: () => Template;
  readonly parsed: () => ParsedTemplate;
  private readonly text: () => string;

  /** `check` gives what to put in place of a value. */
  constructor(given: Template, position: Position, check: (value: unknown) => unknown) {
    const { references, node, early, clause, bare } = position;
    const { sql, view } = node;
    const source = sourceOf(given);
    const values = source.values.map((value) => (isModel(value) ? value : check(value)));
    super(source.texts, values);
    const guarded = values
      .filter(isModel)
      .filter((model) => model.sequelize === sql.database && !schemaOf(model).exempt);
    const tables = new Map(guarded.map((model) => [model, new ReadableTable(model, view.decider)]));
    const tableFor = (model: ModelClass): ReadableTable | undefined => tables.get(model);
    const parsed = ParsedTemplate.of(source, { sql, tableFor, around: references, mayFollowIn: early === true });
    if (!isTrusted(source)) checkText(parsed, false);
    const mayBeUnreadable = position.fallible && node.anchor?.isWritten && view.rows !== TRUE;
    if (mayBeUnreadable && !isTrusted(source) && namesOuterColumn(parsed)) references.readsInstance = true;
    const { onWithheld } = references.settings;
    if (onWithheld) findWithheldInTemplate(parsed, onWithheld);
    this.source = () => source;
    this.parsed = () => parsed;
    this.text = () => {
      // By now, scopes and hooks may have joined more tables and selected other columns.
      if (!isTrusted(source)) checkColumns(parsed);
      if (!isTrusted(source) && clause === 'order' && !bare) checkSortPositions(parsed, references);
      return writeTemplate(parsed, values);
    };
  }

  protected override write(): string {
    return this.text();
  }
}

/** The template as the application wrote it. A query that was checked before may now be run by another actor. */
export const sourceOf = (template: Template): Template =>
  template instanceof CheckedTemplate ? template.source() : template;
