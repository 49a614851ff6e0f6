import type { Actor } from '../runtime/actor.js';
import { rulesOf } from '../sequelize/attributes/rules.js';
import { FALSE, or, TRUE } from '../core/conditions/condition.js';
import { implies } from '../core/conditions/implies.js';
import { isComparable } from '../core/conditions/values.js';
import { Decider } from '../core/policy/decider.js';
import { hasGrant, type Decision } from '../core/policy/decision.js';
import { descend } from '../core/policy/fields.js';
import { View, type FieldGrant } from '../core/policy/view.js';
import type { ModelClass } from '../sequelize/internals/index.js';
import { schemaOf, type ModelColumn, type ModelRelation, type ModelSchema } from '../sequelize/models/model-schema.js';
import type { Asked } from '../sequelize/permissions/asked.js';
import { remember } from '../core/support.js';
import { isSelected, queryable, type Queryable } from './models.js';
import { findNamed, isSameName } from './names.js';

/** Actions and changes, by their names. */
export type Askable = ReadonlyMap<string, Asked>;

/** How far the application lets a client go from one model to others, whatever the policy allows. */
export interface Exposure {
  follows(relation: ModelRelation): boolean;
  showsLink(through: ModelSchema): boolean;
  /** What clients may name in `can`. */
  askable(schema: ModelSchema): Askable;
  /** The most rows that one request may load, those of its includes counted. */
  readonly maxRows: number;
}

/** A model's `hidden` list may name an association, which no JSON of the model then shows. */
export const isHidden = ({ source, name }: ModelRelation): boolean => rulesOf(source.model)?.hidden.has(name) === true;

/** The decisions of one request. `Omnipotent` has no decider, and sees all that the application exposes. */
export class RequestAccess {
  readonly decider: Decider | undefined;

  constructor(
    readonly actor: Actor,
    readonly exposure: Exposure,
  ) {
    const { subject } = actor;
    this.decider = subject && new Decider(subject);
  }

  /** All that consults the policy belongs in here, as a condition may be asynchronous. The work may run again. */
  async settle<T>(work: () => T): Promise<T> {
    return this.decider ? this.decider.settle(work) : work();
  }

  decide(action: string, schema: ModelSchema): Decision | undefined {
    return this.decider?.decide(action, schema.name, schema);
  }

  /** Whether the action may be allowed on some row. */
  may(action: string, schema: ModelSchema): boolean {
    const decision = this.decide(action, schema);
    return !decision || hasGrant(decision);
  }

  /** Whether each of the actor's layers passes a test of its own decisions. They may each pass in another way. */
  inEachLayer(test: (decide: (action: string, schema: ModelSchema) => Decision) => boolean): boolean {
    const passes = (layer: number): boolean =>
      test((action, schema) => this.decider!.decideLayer(layer, { action, resource: schema.name, schema }));
    return this.decider?.layers.every(passes) ?? true;
  }

  /** Whether some link of the association may be made or removed. The guard decides on each. */
  mayLink({ link, isBelongsTo, source, target }: ModelRelation): boolean {
    return this.inEachLayer((decide) => {
      const byThrough = link && ['create', 'update', 'delete'].some((action) => hasGrant(decide(action, link.target)));
      return byThrough === true || hasGrant(decide('update', link || isBelongsTo ? source : target));
    });
  }

  exposed(model: ModelClass): ExposedModel {
    return new ExposedModel(this, queryable(model), this.decider && View.reading(this.decider, schemaOf(model)));
  }
}

/**
 * The names that a client may use on one model, reached by one path. Every name from a request is looked up here and
 * nowhere else, so what is unreadable is unknown in just the way that a misspelling is.
 */
export class ExposedModel {
  readonly schema: ModelSchema;
  #columns: readonly ModelColumn[] | undefined;
  readonly #below = new Map<ModelRelation, ExposedModel>();

  constructor(
    readonly access: RequestAccess,
    /** With the scope that applies here. */
    readonly model: Queryable,
    readonly view: View | undefined,
    readonly via?: ModelRelation,
  ) {
    this.schema = schemaOf(model);
  }

  get readable(): boolean {
    return this.view?.possible ?? true;
  }

  /** Those that some row may show, if only masked or in part. */
  get columns(): readonly ModelColumn[] {
    const { view, model } = this;
    this.#columns ??= this.schema
      .columns()
      .filter((column) => !column.hidden && isSelected(model, column.name) && (!view || view.shownWhen(column)));
    return this.#columns;
  }

  column(name: string): ModelColumn | undefined {
    return findNamed(this.columns, name, (column) => column.name);
  }

  /** Whether the client may know the stored value, so that comparing it tells nothing new. */
  filters(column: ModelColumn, inside: readonly string[] = []): boolean {
    if (column.type.kind === 'virtual' || this.disguises(column, inside)) return false;
    return !this.view || this.view.unmaskedCondition(column, inside) !== undefined;
  }

  sorts(column: ModelColumn): boolean {
    return (isComparable(column.type) || column.type.label === 'TIME') && this.filters(column);
  }

  /** Whether a serializer or a getter shows something else than the stored value, which no grant has opened by name. */
  disguises(column: ModelColumn, inside: readonly string[] = []): boolean {
    return column.serialized || (column.hasGetter && !this.#isGrantedByName(column, inside));
  }

  /** A filter reaches the rows of every grant that shows the column, so a name must cover those of each wildcard. */
  #isGrantedByName({ name, type }: ModelColumn, inside: readonly string[]): boolean {
    const extent = type.kind === 'json' ? 'all' : 'self';
    const shows = ({ fields, masks }: FieldGrant): boolean =>
      descend(fields, [name, ...inside])[extent] && !masks?.has(name);
    const names = ({ own, limits }: FieldGrant): boolean =>
      [own, ...limits].some((list) => descend(list.explicit(name), inside)[extent]);
    // Only the roles can grant it. A boundary that names it must not.
    const showing = (this.view?.layers?.[0] ?? this.view)?.fieldGrants.filter(shows) ?? [];
    const naming = showing.filter(names);
    const named = or(naming.map(({ when }) => when));
    const isCovered = ({ when }: FieldGrant): boolean => when === FALSE || implies(when, named);
    return naming.length > 0 && showing.every(isCovered);
  }

  /**
   * Whether rows may be put in the order of their key, which needs all of them to show it. The order of a counter tells
   * only which row is older, whatever its getter makes of it.
   */
  get showsKey(): boolean {
    const { view, schema } = this;
    const isShown = (key: ModelColumn): boolean =>
      (!view || view.unmaskedCondition(key) === TRUE) && (key.attribute.autoIncrement === true || !this.disguises(key));
    return schema.primaryKey.length > 0 && schema.primaryKey.every(isShown);
  }

  below(relation: ModelRelation): ExposedModel {
    return remember(
      this.#below,
      relation,
      () => new ExposedModel(this.access, queryable(relation.association.target), this.view?.child(relation), relation),
    );
  }

  under(model: Queryable): ExposedModel {
    return new ExposedModel(this.access, model, this.view, this.via);
  }

  get children(): ExposedModel[] {
    return this.schema
      .relations()
      .filter((relation) => this.access.exposure.follows(relation))
      .map((relation) => this.below(relation))
      .filter(({ readable }) => readable);
  }

  /** By the association's name, else by its target's, where only one leads there. */
  child(name: string): ExposedModel | undefined {
    const { children } = this;
    const byTarget = children.filter(({ schema }) => isSameName(schema.name, name));
    return findNamed(children, name, ({ via }) => via!.name) ?? (byTarget.length === 1 ? byTarget[0] : undefined);
  }

  /** The joining rows by which this model was reached, unless the application keeps them private. */
  get link(): ExposedModel | undefined {
    const link = this.via?.link;
    return link && !isHidden(link) && this.access.exposure.showsLink(link.target) ? this.below(link) : undefined;
  }
}
