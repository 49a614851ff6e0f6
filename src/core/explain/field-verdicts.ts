import { isSameCondition } from '../conditions/implies.js';
import { FALSE } from '../conditions/condition.js';
import { evaluate } from '../conditions/evaluate.js';
import type { Column } from '../conditions/schema.js';
import type { Decider } from '../policy/decider.js';
import type { Decision } from '../policy/decision.js';
import { isWriteAction } from '../policy/rule.js';
import { View } from '../policy/view.js';
import { visibleFieldsOf } from '../policy/visible-fields.js';
import type { FieldVerdict } from './explanation.js';
import type { Tests } from './tests.js';

/** Without a model, any field may hold others. */
const unknownColumn = (name: string): Column => ({ name, type: { kind: 'json', label: 'untyped' } });

function columnsOf({ schema, grants, denies }: Decision): Column[] {
  if (schema) return schema.members().flatMap((name) => schema.column(name) ?? []);
  const names = [...grants, ...denies].flatMap(({ fields, rule }) => [
    ...fields.spelled(),
    ...(rule?.masks?.keys() ?? []),
  ]);
  return [...new Set([...names, '*'])].map(unknownColumn);
}

function onRow(tests: Tests, column: Column, view: View | undefined): FieldVerdict {
  const unmasked = evaluate(tests.allowed(column.name, true), tests.row!);
  if (unmasked !== false) return unmasked === true ? 'allowed' : 'depends';
  const showing = view && visibleFieldsOf(view, tests.row!)?.show(column.name);
  return !showing?.fields.any ? 'refused' : showing.mask ? 'masked' : showing.fields.all ? 'refused' : 'partial';
}

function onAllowedRows(tests: Tests, column: Column, view: View | undefined): FieldVerdict {
  if (tests.allowed(column.name, true) !== FALSE) {
    const always = [true, false].every((lenient) =>
      isSameCondition(tests.allowed(column.name, lenient), tests.allowed(undefined, lenient)),
    );
    return always ? 'allowed' : 'depends';
  }
  if (!view || view.rows === FALSE || (view.shownWhen(column) ?? FALSE) === FALSE) return 'refused';
  return view.masks(column.name) ? 'masked' : 'partial';
}

export const hasFields = (action: string): boolean => action !== 'delete' && action !== 'restore';

/** What becomes of each attribute. */
export function fieldVerdicts(decider: Decider, tests: Tests): Record<string, FieldVerdict> {
  const { decision, row } = tests;
  if (!hasFields(decision.action)) return {};
  const view = isWriteAction(decision.action) ? undefined : View.of(decider, decision);
  const judge = row ? onRow : onAllowedRows;
  return Object.fromEntries(columnsOf(decision).map((column) => [column.name, judge(tests, column, view)]));
}
