import { TRUE, type Condition } from '../conditions/condition.js';
import { evaluate } from '../conditions/evaluate.js';
import type { Row } from '../conditions/row.js';
import { AccessControlError, missingData } from '../errors.js';
import { isThenable } from '../support.js';
import { ALL_FIELDS, difference, NO_FIELDS, union, type Fields } from './fields.js';
import type { FieldDeny, FieldGrant, View } from './view.js';

/** How one field of one row is shown. */
export interface FieldVisibility {
  /** What is shown of the value, and of whatever it holds. */
  readonly fields: Fields;
  readonly mask?: (value: unknown) => unknown;
  /** The application's function behind `mask`. */
  readonly maskedBy?: unknown;
}

export const HIDDEN: FieldVisibility = { fields: NO_FIELDS };

export const isShownAsStored = ({ fields, mask }: FieldVisibility): boolean => fields.all && !mask;

function settledMask(output: unknown, name: string): unknown {
  if (!isThenable(output)) return output;
  output.then(undefined, () => undefined);
  throw new AccessControlError(
    `The mask of "${name}" returned a promise. A mask is synchronous. Put what it fetches into the context.`,
    'CONDITION_RESULT',
  );
}

/** What one row shows: a view with its questions answered. Rows with the same answers share one. */
export class VisibleFields {
  readonly #grants: readonly FieldGrant[];
  readonly #denies: readonly FieldDeny[];
  readonly #attributes = new Map<string, FieldVisibility>();
  #restricted: readonly string[] | undefined;
  #unrestricted: ReadonlySet<string> | undefined;

  constructor(
    readonly view: View,
    readonly holds: (question: Condition) => boolean,
  ) {
    this.#grants = view.fieldGrants.filter(({ when }) => holds(when));
    this.#denies = view.fieldDenies.filter(({ when }) => holds(when));
  }

  /** `answers` has a one or a zero for each of the view's questions. */
  static of(view: View, answers: string): VisibleFields {
    view.byAnswers ??= new Map();
    return (view.byAnswers.get(answers) as VisibleFields | undefined) ?? VisibleFields.#create(view, answers);
  }

  static #create(view: View, answers: string): VisibleFields {
    const known = new Map(view.questions.map((question, index) => [question, answers[index] === '1']));
    // Under boundaries, a grant holds where one question of each layer does.
    const holds = (when: Condition): boolean =>
      known.get(when) ?? (when.kind === 'and' && view.layers ? when.parts.every(holds) : when === TRUE);
    const created = new VisibleFields(view, holds);
    view.byAnswers!.set(answers, created);
    return created;
  }

  /** The columns that are hidden, masked or shown in part. */
  get restricted(): readonly string[] {
    const { showsAllFields, schema } = this.view;
    this.#restricted ??= showsAllFields
      ? []
      : schema!.members().filter((name) => schema!.column(name) && !isShownAsStored(this.show(name)));
    return this.#restricted;
  }

  /** The columns that are shown as they are stored. */
  get unrestricted(): ReadonlySet<string> {
    const schema = this.view.schema!;
    this.#unrestricted ??= new Set(
      schema.members().filter((name) => schema.column(name) && !this.restricted.includes(name)),
    );
    return this.#unrestricted;
  }

  show(name: string): FieldVisibility {
    const known = this.#attributes.get(name);
    if (known) return known;
    const column = this.view.schema?.column(name);
    if (!column) return this.#decide(name, true);
    const lacksInput = column.needs?.some(
      (need) => this.view.schema?.column(need) && this.#decide(need, true) === HIDDEN,
    );
    const nested = column.type.kind === 'json' || column.type.kind === 'virtual';
    const visibility = lacksInput ? HIDDEN : this.#decide(name, nested);
    this.#attributes.set(name, visibility);
    return visibility;
  }

  #decide(name: string, nested: boolean): FieldVisibility {
    const denied = this.#denies.map(({ fields }) => fields.child(name));
    const given = (granting: readonly FieldGrant[]): Fields => {
      const fields = difference(union(granting.map((grant) => grant.fields.child(name))), denied);
      return nested || fields.all ? fields : fields.self ? ALL_FIELDS : NO_FIELDS;
    };
    const unmasked = given(this.#grants.filter(({ masks }) => !masks?.has(name)));
    if (unmasked.self) return { fields: unmasked };
    for (const grant of this.#grants) {
      const target = grant.masks?.get(name);
      const fields = target ? given([grant]) : NO_FIELDS;
      if (!target || !fields.any) continue;
      const { context, rules } = this.view.decider;
      const mask = rules.functions.mask(target) as (value: unknown, info: { context: unknown }) => unknown;
      return { fields, mask: (value) => settledMask(mask(value, { context }), name), maskedBy: mask };
    }
    return unmasked.any ? { fields: unmasked } : HIDDEN;
  }
}

/** The in-memory test of one row. What it cannot decide counts against the row, or with `requiresData` throws. */
export function visibleFieldsOf(view: View, row: Row, requiresData = false): VisibleFields | undefined {
  const visible = evaluate(view.rows, row);
  if (typeof visible === 'string' && requiresData) throw missingData(view.schema?.name ?? 'this resource', visible);
  if (visible !== true) return undefined;
  if (view.questions.length === 0) return VisibleFields.of(view, '');
  const answers = view.questions.map((question, index) => {
    const answer = evaluate(question, row);
    return typeof answer === 'string' ? view.leastVisibleFlags[index] : answer ? '1' : '0';
  });
  return VisibleFields.of(view, answers.join(''));
}
