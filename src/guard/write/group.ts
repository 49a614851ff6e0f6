import type { Condition } from '../../conditions/condition.js';
import type { Proposal } from '../../conditions/proposal.js';
import type { Decider } from '../../policy/decider.js';
import type { Applied, Decision } from '../../policy/decision.js';
import { openDecision, View } from '../../policy/view.js';
import type { Instance, ModelClass } from '../../sequelize/internals.js';
import type { ModelRelation, ModelSchema } from '../../sequelize/model-schema.js';
import { remember, type Dictionary } from '../../support.js';
import type { Change } from './collect/changes.js';

/** A row that goes back to the caller, and must be redacted first. */
export interface Written {
  readonly model: ModelClass;
  readonly row: Instance | Dictionary;
  /** The values that were written, where nothing else can have changed the row. */
  readonly known?: Proposal | undefined;
  /** What the statement's own WHERE proved of the row just before the write. */
  readonly held?: Condition | undefined;
}

/** One call of the application, with all the writes that Sequelize makes of it. */
export class Group {
  /** A refusal anywhere in the group undoes all of it. */
  atomic = false;
  /** The application's hooks have run between or after the statements. */
  hooked = false;
  /** The after-hooks of inner writes wait here until all checks have passed. */
  readonly hooks: (() => Promise<unknown>)[] = [];
  readonly written: Written[] = [];
  /** What the caller changed on instances that Sequelize will save later, noted before any hook touched them. */
  readonly changes = new Map<Instance, readonly Change[]>();
  /** The last new row that was admitted. Most rows of a batch set the same fields, and then share its changes. */
  readonly admitted = new Map<ModelSchema, { fields: readonly string[]; changes: readonly Change[] }>();
  readonly parents = new Map<Instance, { readonly parent: Instance; readonly relation: ModelRelation }>();
  /** Grants that follow from the rules of another model, for those that the policy does not name. */
  readonly #permits = new Map<ModelSchema, (action: string) => Applied | undefined>();
  readonly #decisions = new Map<ModelSchema, Map<string, Decision>>();
  readonly #views = new Map<ModelSchema, View>();

  constructor(readonly decider: Decider) {}

  permit(schema: ModelSchema, grant: (action: string) => Applied | undefined): void {
    if (this.#permits.has(schema)) return;
    this.#permits.set(schema, grant);
    this.#decisions.delete(schema);
    this.#views.delete(schema);
    this.admitted.delete(schema);
  }

  /** Like all that makes decisions, this belongs inside `decider.settle`, at least the first time. */
  decide(action: string, schema: ModelSchema): Decision {
    return remember(
      remember(this.#decisions, schema, () => new Map<string, Decision>()),
      action,
      () => {
        if (schema.exempt) return openDecision(action, schema);
        const own = this.decider.decide(action, schema.name, schema);
        const permit = this.#permits.get(schema)?.(action);
        return permit ? { ...own, grants: [...own.grants, permit] } : own;
      },
    );
  }

  view(schema: ModelSchema): View {
    return remember(this.#views, schema, () => View.of(this.decider, this.decide('read', schema)));
  }

  async runHooks(): Promise<void> {
    for (let hook; (hook = this.hooks.shift());) await hook();
  }
}
