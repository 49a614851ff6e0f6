import { and, FALSE, isConstant, not, or, withParentTests, constant, type Condition } from '../conditions/condition.js';
import type { Column, Relation, Schema } from '../conditions/schema.js';
import { AccessControlError } from '../errors.js';
import type { Visible } from './field-rules.js';
import { descend } from './fields.js';
import { suggest } from '../suggest.js';

/** What is asked here of a `View`. */
export interface FieldView extends Visible {
  readonly relation: Relation | undefined;
  child(relation: Relation): FieldView;
  shownWhen(column: Column): Condition | undefined;
  unmaskedCondition(column: Column, inside: readonly string[]): Condition | undefined;
}

export const unknownField = (schema: Schema, name: string): Error =>
  new AccessControlError(`${schema.name} has no field "${name}".${suggest(name, schema.members())}`);

/** A condition on included rows as one on the including row: it holds for the one row, or for each of many. */
const lift = (included: Condition, relation: Relation): Condition =>
  withParentTests(included, (condition) => {
    if (isConstant(condition)) return condition;
    return relation.many
      ? not({ kind: 'related', relation, condition: not(condition), fallback: true })
      : { kind: 'related', relation, condition, fallback: false };
  });

function shownAsStored(view: FieldView, [name, ...rest]: readonly string[]): Condition {
  const schema = view.schema!;
  const steps = [...schema.relations(), ...(view.relation?.link ? [view.relation.link] : [])];
  const relation = schema.relation(name!) ?? steps.find((step) => step.answersTo(name!));
  if (relation) return lift(readableWhen(view.child(relation), rest), relation);
  const column = schema.column(name!);
  if (column) {
    const inputs = column.needs?.length ? (view.shownWhen(column) ?? FALSE) : constant(true);
    return and([view.unmaskedCondition(column, rest) ?? FALSE, inputs]);
  }
  if (!schema.members().includes(name!)) throw unknownField(schema, name!);
  const path = [name!, ...rest];
  const offered = view.fieldGrants.filter(({ fields }) => descend(fields, path).all);
  const covered = view.fieldDenies.filter(({ fields }) => descend(fields, path).any);
  return and([or(offered.map(({ when }) => when)), not(or(covered.map(({ when }) => when)))]);
}

/** The rows of a model on which a field, or a path through includes, would be read as it is stored. */
export const readableWhen = (view: FieldView, path: readonly string[]): Condition =>
  path.length === 0 ? view.rows : and([view.rows, shownAsStored(view, path)]);
