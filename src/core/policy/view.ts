import { and, FALSE, isConstant, not, or, TRUE, type Condition } from '../conditions/condition.js';
import type { Column, Relation, Schema } from '../conditions/schema.js';
import { checkLimit } from '../limits.js';
import { remember } from '../support.js';
import { rowsToQuery } from './can.js';
import type { Decider } from './decider.js';
import { hasGrant, type Decision } from './decision.js';
import {
  anyGrantHolds,
  commonFieldGrants,
  fieldDeniesOf,
  fieldGrant,
  type FieldDeny,
  type FieldGrant,
  type FieldRules,
  type Visible,
} from './field-rules.js';
import { ALL_FIELDS, descend } from './fields.js';
import { commonDecision, layersOf } from './layers.js';
import { isWriteAction } from './rule.js';

export type { FieldDeny, FieldGrant };

interface Parts extends Visible {
  readonly isForWriting?: boolean;
  readonly parent?: View | undefined;
  readonly relation?: Relation | undefined;
  readonly layer?: number | undefined;
  readonly layers?: readonly View[] | undefined;
}

const allOf = (parts: readonly (Condition | undefined)[]): Condition | undefined =>
  parts.every((part) => part !== undefined) ? and(parts) : undefined;

export function openDecision(action: string, schema: Schema): Decision {
  const grants = [{ where: TRUE, check: TRUE, fields: ALL_FIELDS }];
  return { action, resource: schema.name, schema, grants, denies: [] };
}

/** Each of the actor's layers may read all of this model, so that each goes its own way to what it includes. */
export const openReading = ({ layers }: Decider, schema: Schema): Decision =>
  commonDecision(layers.map(() => openDecision('read', schema)));

/** With a `layer`, it is the decision of that layer alone. */
export function readDecision(decider: Decider, schema: Schema, layer?: number): Decision {
  if (schema.exempt) return layer === undefined ? openReading(decider, schema) : openDecision('read', schema);
  if (layer === undefined) return decider.decide('read', schema.name, schema);
  return decider.decideLayer(layer, { action: 'read', resource: schema.name, schema });
}

/**
 * What an actor may see of one model, reached by one path of includes. SQL, loaded rows and JSON all ask this class,
 * so there is one place that says whether a field is readable.
 */
export class View {
  readonly schema: Schema | undefined;
  /** Some rule could let a row be seen here. */
  readonly possible: boolean;
  readonly rows: Condition;
  readonly fieldGrants: readonly FieldGrant[];
  readonly fieldDenies: readonly FieldDeny[];
  readonly parent: View | undefined;
  readonly relation: Relation | undefined;
  /** The conditions that tell visible rows apart. Empty when all of them show the same fields. */
  readonly questions: readonly Condition[];
  /** Every field of every visible row is shown as it is stored. */
  readonly showsAllFields: boolean;
  /** The answers that show least, for rows of which nothing is known. */
  readonly leastVisibleFlags: string;
  /** Rows are shown here because of the association that leads to them, not by a rule of their own. */
  readonly byPath: boolean;
  /** The fields are those that a write may set. */
  readonly isForWriting: boolean;
  /** Set where the view is that of one of the actor's layers. */
  readonly layer: number | undefined;
  /** For an actor with boundaries, the views of its layers. This one shows what all of them do. */
  readonly layers: readonly View[] | undefined;
  /** The cache of `VisibleFields.of`, which is asked for each row. */
  byAnswers: Map<string, object> | undefined;
  readonly #depth: number;
  #children: Map<Relation, View> | undefined;

  private constructor(
    readonly decider: Decider,
    parts: Parts,
  ) {
    ({ schema: this.schema, possible: this.possible, parent: this.parent, relation: this.relation } = parts);
    this.layer = parts.layer ?? parts.parent?.layer;
    this.layers = parts.layers;
    this.#depth = parts.parent ? parts.parent.#depth + 1 : 0;
    checkLimit('include depth', this.#depth);
    this.rows = parts.possible ? parts.rows : FALSE;
    this.isForWriting = parts.isForWriting === true;
    ({ fieldGrants: this.fieldGrants, fieldDenies: this.fieldDenies } =
      // Loaded rows know the answers to the questions of a view that is continued, so those stay the same objects.
      parts instanceof View || parts.layers ? parts : this.#fewestRules(parts));
    const varying =
      this.layers?.flatMap(({ questions }) => questions) ??
      [...this.fieldGrants, ...this.fieldDenies].map(({ when }) => when);
    this.questions = [...new Set(varying)].filter((when) => !isConstant(when));
    const denying = new Set(this.fieldDenies.map(({ when }) => when));
    this.leastVisibleFlags = this.questions.map((when) => (denying.has(when) ? '1' : '0')).join('');
    this.byPath = parts.byPath === true;
    const showsAll = ({ fields, masks }: FieldGrant): boolean => fields.all && !masks;
    this.showsAllFields =
      this.layers?.every(({ showsAllFields }) => showsAllFields) ??
      (this.fieldDenies.length === 0 && anyGrantHolds(this.fieldGrants, this.fieldGrants.filter(showsAll)) === TRUE);
  }

  #fewestRules({ schema, possible, fieldGrants, fieldDenies }: Parts): FieldRules {
    const rules = { fieldGrants: possible ? fieldGrants : [], fieldDenies };
    const opensByName = (relation: Relation): boolean => this.#opensByName(relation);
    return schema ? this.decider.adapter.modelEngine().fewestRules(rules, { schema, opensByName }) : rules;
  }

  static of(decider: Decider, decision: Decision, layer?: number): View {
    const layers = layersOf(decision);
    if (layers) return View.ofLayers(decider, layers);
    return new View(decider, {
      layer,
      schema: decision.schema,
      possible: hasGrant(decision),
      isForWriting: isWriteAction(decision.action),
      rows: rowsToQuery(decision),
      fieldGrants: decision.grants.map(({ where, fields, rule }) =>
        fieldGrant(where, fields, [], isWriteAction(decision.action) ? undefined : rule?.masks),
      ),
      fieldDenies: fieldDeniesOf(decision),
    });
  }

  /** What the actor's first layers all show, given the decision of each. */
  static ofLayers(decider: Decider, decisions: readonly Decision[]): View {
    const layers = decisions.map((decision, layer) => View.of(decider, decision, layer));
    return layers.length === 1 ? layers[0]! : View.#common(decider, layers);
  }

  static #common(decider: Decider, layers: readonly View[], parent?: View): View {
    const { schema, relation, isForWriting } = layers[0]!;
    return new View(decider, {
      schema,
      relation,
      isForWriting,
      parent,
      layers,
      possible: layers.every(({ possible }) => possible),
      byPath: layers.some(({ byPath }) => byPath),
      rows: and(layers.map(({ rows }) => rows)),
      fieldGrants: layers.map(({ fieldGrants }) => fieldGrants).reduce(commonFieldGrants),
      fieldDenies: layers.flatMap(({ fieldDenies }) => fieldDenies),
    });
  }

  static reading(decider: Decider, schema: Schema): View {
    return View.of(decider, readDecision(decider, schema));
  }

  /** The same rows and fields, for a later call. That call decides anew on all that they include. */
  continuedBy(decider: Decider): View {
    const layers = this.layers?.map((layer) => layer.continuedBy(decider));
    return layers ? View.#common(decider, layers, this.parent) : new View(decider, this);
  }

  #when(granting: readonly FieldGrant[], denying: readonly FieldDeny[]): Condition | undefined {
    if (granting.length === 0 || denying.some(({ when }) => when === TRUE)) return undefined;
    return and([anyGrantHolds(this.fieldGrants, granting), not(or(denying.map(({ when }) => when)))]);
  }

  /** The visible rows on which a column, or a path inside it, is shown as stored. Undefined when no rule shows it so. */
  unmaskedCondition(column: Column, inside: readonly string[] = []): Condition | undefined {
    if (this.showsAllFields) return TRUE;
    if (this.layers) return allOf(this.layers.map((layer) => layer.unmaskedCondition(column, inside)));
    const path = [column.name, ...inside];
    const nested = column.type.kind === 'json';
    return this.#when(
      this.fieldGrants.filter(
        ({ fields, masks }) => descend(fields, path)[nested ? 'all' : 'self'] && !masks?.has(column.name),
      ),
      this.fieldDenies.filter(({ fields }) => descend(fields, path)[nested ? 'any' : 'self']),
    );
  }

  /** Like `unmaskedCondition`, counting a masked or partial value too. */
  shownWhen(column: Column): Condition | undefined {
    if (this.showsAllFields) return TRUE;
    if (this.layers) return allOf(this.layers.map((layer) => layer.shownWhen(column)));
    const nested = column.type.kind === 'json';
    const when = this.#when(
      this.fieldGrants.filter(({ fields }) => fields.child(column.name)[nested ? 'any' : 'self']),
      this.fieldDenies.filter(({ fields }) => fields.child(column.name)[nested ? 'all' : 'self']),
    );
    if (!when || !column.needs?.length) return when;
    const needs = column.needs.flatMap((name) => this.schema?.column(name) ?? []);
    return allOf([when, ...needs.map((need) => this.shownWhen({ ...need, needs: [] }))]);
  }

  /** Whether some row may show this field through a mask. */
  masks(name: string): boolean {
    return this.fieldGrants.some(({ masks }) => masks?.has(name));
  }

  /** Whether some list of this model matches the association. The target's rules are not consulted. */
  lists(relation: Relation): boolean {
    return this.fieldGrants.some(({ fields }) => fields.child(relation).any);
  }

  child(relation: Relation): View {
    this.#children ??= new Map();
    return remember(this.#children, relation, () => {
      const layers = this.layers?.map((layer) => layer.child(relation));
      if (layers) return View.#common(this.decider, layers, this);
      const { decider, layer } = this;
      const included = decider.adapter.modelEngine().include(this, relation, {
        decisionOn: (schema) => readDecision(decider, schema, layer),
        isNamed: (schema) => !decider.rules.isUnnamed(schema),
      });
      return new View(decider, { ...included, parent: this, relation });
    });
  }

  #opensByName({ target, link }: Relation): boolean {
    return this.isForWriting || this.decider.rules.isUnnamed(target!) || link !== undefined;
  }
}
