import { isModel, type ModelClass } from '../../sequelize/internals.js';
import { schemaOf } from '../../sequelize/model-schema.js';
import { isTrusted } from '../fragments.js';
import type { QueryNode } from '../query-node.js';
import { checkText } from './check-text.js';
import { readableTable } from './readable-table.js';
import { Template } from './template.js';
import { writeTemplate } from './write-template.js';

/** A template among the options of a call, as the call's actor may run it. */
export class CheckedTemplate extends Template {
  // Functions, and not private fields, since Sequelize makes deep copies of some options.
  private readonly source: () => Template;
  private readonly text: () => string;

  /** `check` gives what to put in place of a value. */
  constructor(given: Template, { sql, view }: QueryNode, check: (value: unknown) => unknown) {
    // A query that was checked before may now be run by another actor.
    const source = given instanceof CheckedTemplate ? given.source() : given;
    const values = source.values.map((value) => (isModel(value) ? value : check(value)));
    super(source.texts, values);
    if (!isTrusted(source)) checkText(source, sql.database, false);
    const guarded = values
      .filter(isModel)
      .filter((model) => model.sequelize === sql.database && !schemaOf(model).exempt);
    const tables = new Map<ModelClass, string>(guarded.map((model) => [model, readableTable(model, view.decider)]));
    this.source = () => source;
    this.text = () => writeTemplate(this, sql, (model) => tables.get(model));
  }

  protected override write(): string {
    return this.text();
  }
}
