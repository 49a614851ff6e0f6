import { currentScope } from '../../runtime/scope.js';
import { evaluate, type Row } from '../../core/conditions/evaluate.js';
import type { Relation } from '../../core/conditions/schema.js';
import { AccessControlError } from '../../core/errors.js';
import { readingView } from '../../core/policy/cached-views.js';
import { isSameSubject, type Subject } from '../../core/policy/policy.js';
import { VisibleFields } from '../../core/policy/visible-fields.js';
import type { View } from '../../core/policy/view.js';
import { isInstance, type Instance } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { rowOf } from './evidence.js';
import type { Facts } from './loaded.js';

export function missingData(resource: string, name: string): AccessControlError {
  return new AccessControlError(
    `The rules for ${resource} need "${name}", which this row lacks or holds only in part. Load it, a soft-deleted row with paranoid: false, or use verify().`,
    'MISSING_DATA',
  );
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

/** An instance as it is stored, since an unsaved change may be a client's. In its own hooks, the change is being stored. */
function withoutUnsaved(data: unknown): unknown {
  if (!isInstance(data) || data._changed.size === 0 || data.isNewRecord) return data;
  if (currentScope().hook?.rows.has(data)) return data;
  const stored = { ...data.dataValues };
  for (const name of data._changed) if (name in data._previousDataValues) stored[name] = data._previousDataValues[name];
  return Object.create(data, { dataValues: { value: stored } });
}

/** Whom data is being redacted for, and how they reached it. No rule is consulted until one is needed. */
export class Viewer {
  #view: View | undefined;

  constructor(
    readonly subject: Subject,
    private readonly makeView: () => View,
    readonly options: {
      /** The including row. */
      readonly parent?: unknown;
      readonly above?: Viewer;
      readonly requiresData?: boolean;
      readonly action?: string;
      /** The row to test, where the data is the input of a write. */
      readonly stored?: (data: object) => Row;
      /** Whether what the database once said still answers the question being asked. */
      readonly accepts?: ((facts: Facts) => boolean) | undefined;
    } = {},
  ) {}

  static of(subject: Subject, instance: Instance): Viewer {
    return new Viewer(subject, () => readingView(subject, schemaOf(instance.constructor)));
  }

  get view(): View {
    this.#view ??= this.makeView();
    return this.#view;
  }

  trusts(facts: Facts | undefined): facts is Facts {
    return facts !== undefined && isSameSubject(facts.subject, this.subject) && (this.options.accepts?.(facts) ?? true);
  }

  rowOf(data: unknown): Row {
    const { above, parent } = this.options;
    return rowOf(withoutUnsaved(data), above?.rowOf(parent));
  }

  below(relation: Relation, parent: unknown): Viewer {
    return new Viewer(this.subject, () => this.view.child(relation), {
      parent,
      above: this,
      accepts: this.options.accepts,
    });
  }
}
