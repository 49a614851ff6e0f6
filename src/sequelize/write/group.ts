import type { Condition } from '../../core/conditions/condition.js';
import type { Proposal } from '../../core/conditions/proposal.js';
import type { Decider } from '../../core/policy/decider.js';
import type { Applied, Decision } from '../../core/policy/decision.js';
import { commonDecision, layersOf } from '../../core/policy/layers.js';
import { openDecision, View } from '../../core/policy/view.js';
import type { Instance, ModelClass, Options } from '../internals/index.js';
import { schemaOf, type ModelRelation, type ModelSchema } from '../models/model-schema.js';
import type { Key } from '../stored-rows/keys.js';
import type { Values } from '../stored-rows/values.js';
import { remember, type Dictionary } from '../../core/support.js';
import type { Change } from './collect/changes.js';
import { deferCounts, undeferred } from './counts/deferred.js';
import { NewRowAnswers } from '../stored-rows/new-row-answers.js';
import { Table } from '../stored-rows/table.js';
import type { UnitOfWork } from '../transactions/unit-of-work.js';

/** What is known of a written row without asking the database. */
export interface Evidence {
  /** The values that were written. */
  readonly known?: Proposal | undefined;
  /** What the statement's own WHERE proved of the row just before the write. */
  readonly held?: Condition | undefined;
  /** What the database answered just before the write. */
  readonly answerTo?: ((question: Condition) => boolean | undefined) | undefined;
  /** The instance holds nothing but what it was loaded with and what was written. */
  readonly isAsLoaded?: boolean;
}

/** A row that goes back to the caller, and must be redacted first. */
export interface WrittenRow {
  readonly model: ModelClass;
  readonly row: Instance | Dictionary;
  /** How a raw row names its columns. */
  readonly by?: 'name' | 'field';
  /** What the row can be found by. Without one, what cannot be told in memory is hidden. */
  readonly key: Key | undefined;
  readonly evidence?: Evidence;
  /** How many statements the application's own code had sent by then. A later one may have changed the row. */
  borrowedStatements?: number;
  /** What is stored in place of the instance's own values. */
  readonly stored?: Values | undefined;
  /** Sequelize leaves the values of this instance marked as unsaved, and unsaved ones would not be redacted. */
  readonly looksUnsaved?: boolean;
}

/** An instance that holds its whole stored row for hooks and validators. */
export interface ShownRow {
  readonly instance: Instance;
  /** Takes the row's values out of an error. */
  scrub(error: unknown): void;
  /** Takes them off the instance, and returns what hooks have saved in their place. */
  end(): Values;
}

/** An INSERT or an UPDATE of one table. */
export interface OwnWrite {
  readonly schema: ModelSchema;
  /** The columns that an UPDATE sets, by their names in the table. An INSERT has none. */
  readonly fields?: readonly string[];
  /** The values that its rows get, where they are known. */
  readonly proposals?: readonly Proposal[];
}

type Permit = (action: string) => Applied | undefined;

/** One call of the application, with all the writes that Sequelize makes of it. */
export class WriteGroup {
  /** The application's hooks have run between or after the statements. */
  hooked = false;
  /** All of its hooks have run. */
  isRedacting = false;
  ended = false;
  /** The error for a query of one of its hooks or validators, from which the policy could have withheld something. */
  hookRefusal: Error | undefined;
  /** How many writes were sent. */
  statements = 0;
  /** Set where the call takes several statements, each checked in its turn. Gives the decisions that are yet to come. */
  laterDecisions: (() => Decision[]) | undefined;
  /** What the call is going to write, besides the instances in `changes`. */
  readonly expected: OwnWrite[] = [];
  /** Tests of stored rows that wait for the call's last statement. */
  readonly verifications: (() => Promise<void>)[] = [];
  /** The after-hooks of inner writes wait here until all checks have passed. */
  readonly hooks: (() => Promise<unknown>)[] = [];
  readonly written: WrittenRow[] = [];
  readonly shown: ShownRow[] = [];
  /** Puts the instances back as they were, once their writes have been undone. */
  readonly undo: (() => void)[] = [];
  /** The values that the caller gave, which an error may repeat. */
  readonly input: unknown[] = [];
  /** What the caller changed on instances that Sequelize will save later, noted before any hook touched them. */
  readonly changes = new Map<Instance, readonly Change[]>();
  /** The last new row that was collected. Most rows of a batch set the same fields, and then share its changes. */
  readonly lastNewRow = new Map<ModelSchema, { fields: readonly string[]; changes: readonly Change[] }>();
  readonly parents = new Map<Instance, { readonly parent: Instance; readonly relation: ModelRelation }>();
  /** For each layer, the grants that follow from the rules of another model, for those that the policy does not name. */
  readonly #permits = new Map<ModelSchema, Permit[]>();
  readonly #decisions = new Map<ModelSchema, Map<string, Decision>>();
  readonly #views = new Map<ModelSchema, View>();

  #answers: { readonly asOf: number; readonly known: NewRowAnswers } | undefined;

  constructor(
    readonly decider: Decider,
    readonly unit: UnitOfWork,
    /** Report mode decides the call, and so takes no locks for it. */
    readonly isDry: boolean,
  ) {}

  /** A table whose statements are sent in the unit's transaction, if that has begun. */
  table(model: ModelClass, options: Options): Table {
    return new Table(model, this.unit.optionsFor(options));
  }

  /** What the database has said of new rows since anything was last written. */
  get answers(): NewRowAnswers {
    const asOf = this.statements + this.unit.borrowedStatements;
    if (this.#answers?.asOf !== asOf) this.#answers = { asOf, known: new NewRowAnswers() };
    return this.#answers.known;
  }

  noteWritten(written: WrittenRow): void {
    written.borrowedStatements = this.unit.borrowedStatements;
    this.written.push(written);
  }

  permit(schema: ModelSchema, layer: number, permit: Permit): void {
    const permits = remember(this.#permits, schema, () => []);
    if (permits[layer]) return;
    permits[layer] = permit;
    this.#decisions.delete(schema);
    this.#views.delete(schema);
    this.lastNewRow.delete(schema);
  }

  /** Like all that makes decisions, this belongs inside `decider.settle`, at least the first time. */
  decide(action: string, schema: ModelSchema): Decision {
    const decisions = remember(this.#decisions, schema, () => new Map<string, Decision>());
    return remember(decisions, action, () => {
      const layers = this.decider.layers.map((layer) => {
        if (schema.exempt) return openDecision(action, schema);
        const own = this.decider.decideLayer(layer, { action, resource: schema.name, schema });
        const permit = this.#permits.get(schema)?.[layer]?.(action);
        return permit ? { ...own, grants: [...own.grants, permit] } : own;
      });
      const decision = commonDecision(layers);
      return action === 'read' ? decision : deferCounts(decision, schema);
    });
  }

  /** The decision of one of the actor's layers, with no count deferred. */
  decideLayer(layer: number, action: string, schema: ModelSchema): Decision {
    const decision = undeferred(this.decide(action, schema));
    return layersOf(decision)?.[layer] ?? decision;
  }

  /** All that were made so far. */
  decisions(): Decision[] {
    return [...this.#decisions.values()].flatMap((decisions) => [...decisions.values()]);
  }

  view(schema: ModelSchema): View {
    return remember(this.#views, schema, () => View.of(this.decider, this.decide('read', schema)));
  }

  /** A nested row is seen through its parent, like an include. */
  viewOf(row: unknown, schema: ModelSchema): View {
    const nested = this.parents.get(row as Instance);
    if (!nested) return this.view(schema);
    return this.viewOf(nested.parent, schemaOf(nested.parent.constructor)).child(nested.relation);
  }

  get hasWaitingWork(): boolean {
    return this.verifications.length + this.hooks.length > 0;
  }

  /** All checks end before the first after-hook runs. */
  async runWaitingWork(): Promise<void> {
    while (this.hasWaitingWork) await (this.verifications.shift() ?? this.hooks.shift())!();
  }
}
