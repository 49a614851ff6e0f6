import { currentScope } from '../../runtime/scope.js';
import type { Row } from '../../core/conditions/row.js';
import type { Relation } from '../../core/conditions/schema.js';
import { readingView } from '../../core/policy/cached-views.js';
import { isSameSubject, type Subject } from '../../core/policy/policy.js';
import type { View } from '../../core/policy/view.js';
import { isInstance, type Instance } from '../internals/index.js';
import { changedNamesOf, previousValuesOf } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import { rowOf } from './evidence.js';
import type { Facts } from './loaded.js';

/** An instance as it is stored, since an unsaved change may be a client's. In its own hooks, the change is being stored. */
function withoutUnsaved(data: unknown): unknown {
  if (!isInstance(data) || changedNamesOf(data).size === 0 || data.isNewRecord) return data;
  if (currentScope().hook?.rows.has(data)) return data;
  const stored = { ...data.dataValues };
  for (const name of changedNamesOf(data))
    if (name in previousValuesOf(data)) stored[name] = previousValuesOf(data)[name];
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
