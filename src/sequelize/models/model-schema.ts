import { ANY_COLLATION, isAmong } from '../../core/conditions/collation.js';
import { ModelResolver } from '../../core/conditions/model-resolver.js';
import type { Collation, Column, Relation, Resolver, Schema } from '../../core/conditions/schema.js';
import { remember } from '../../core/support.js';
import { jsonOptionsOf, rolesOf } from './attribute-options.js';
import { storedCollation } from './collations.js';
import { attributeType } from './column-type.js';
import { readDeclared } from './declared-type.js';
import {
  baseOf,
  catchUpWithSubclass,
  isModel,
  tableIdentity,
  type Association,
  type Attribute,
  type ModelClass,
} from '../internals/index.js';
import { gettersOf, settersOf, timestampsOf } from '../internals/private-members.js';

export interface ModelColumn extends Column {
  /** The name in the table. */
  readonly field: string;
  readonly attribute: Attribute;
  /** Whether JSON shows the value through a `serialize` function. */
  readonly serialized: boolean;
  /** Whether the model gives the attribute a getter of its own. */
  readonly hasGetter: boolean;
}

const schemas = new WeakMap<ModelClass, ModelSchema>();
const relations = new WeakMap<Association, ModelRelation>();

export const schemaOf = (model: ModelClass): ModelSchema =>
  schemas.get(model) ?? remember(schemas, baseOf(model), () => new ModelSchema(baseOf(model)));

export const relationOf = (association: Association): ModelRelation =>
  remember(relations, association, () => new ModelRelation(association));

/** What a virtual attribute is computed from, through other virtual ones too. */
function needsOf(attribute: Attribute, { rawAttributes }: ModelClass): string[] | undefined {
  const direct = (of: Attribute | undefined): readonly string[] | undefined =>
    typeof of?.type === 'object' ? of.type.fields : undefined;
  const needs = new Set(direct(attribute));
  for (const name of needs) for (const further of direct(rawAttributes[name]) ?? []) needs.add(further);
  return needs.size > 0 ? [...needs] : undefined;
}

/** A model as the policy sees it. Associations add columns long after a model is defined, so it is read lazily. */
export class ModelSchema implements Schema {
  readonly name: string;
  readonly resolver: Resolver = new ModelResolver(this);
  exempt = false;
  #readFrom: unknown;
  #byName = new Map<string, ModelColumn>();
  #byField = new Map<string, ModelColumn>();

  constructor(readonly model: ModelClass) {
    this.name = model.name;
    catchUpWithSubclass(model);
  }

  get #columns(): Map<string, ModelColumn> {
    // Sequelize makes this map anew whenever the attributes change.
    if (this.#readFrom === this.model.fieldRawAttributesMap) return this.#byName;
    const json = jsonOptionsOf(this.model);
    const dialect = this.model.sequelize.getDialect();
    const columns = Object.entries(this.model.rawAttributes).map(([name, attribute]): ModelColumn => {
      const type = attributeType(attribute, this.model);
      const needs = needsOf(attribute, this.model);
      const collation = (): Collation => storedCollation(this.model, attribute.field) ?? type.collation!;
      return {
        name,
        type,
        field: attribute.field,
        attribute,
        primary: attribute.primaryKey === true,
        isAmong: (text, texts, inAnyCollation) => isAmong(text, texts, inAnyCollation ? ANY_COLLATION : collation()),
        hidden: json.get(name)?.hidden === true,
        hasGetter: Object.hasOwn(gettersOf(this.model.prototype), name),
        serialized: json.get(name)?.serialize !== undefined,
        generated: attribute.generated === true || readDeclared(attribute.type, dialect).generated === true,
        roles: rolesOf(attribute, name, this.model),
        ...(needs && { needs }),
      };
    });
    this.#readFrom = this.model.fieldRawAttributesMap;
    this.#byField = new Map(columns.map((column) => [column.field, column]));
    this.#byName = new Map(columns.map((column) => [column.name, column]));
    return this.#byName;
  }

  sharesTableWith(other: Schema): boolean {
    return other === this || (other instanceof ModelSchema && tableIdentity(other.model) === tableIdentity(this.model));
  }

  superclasses(): ModelSchema[] {
    const found: ModelSchema[] = [];
    for (let above: unknown = Object.getPrototypeOf(this.model); isModel(above); above = Object.getPrototypeOf(above)) {
      const isDefined = Object.hasOwn(above, 'rawAttributes');
      if (isDefined && this.sharesTableWith(schemaOf(above))) found.push(schemaOf(above));
    }
    return found;
  }

  column(name: string): ModelColumn | undefined {
    const column = this.#columns.get(name);
    if (column || !Object.hasOwn(this.model.rawAttributes, name)) return column;
    // An association with a scoped target adds its key without refreshing the model below the scope.
    this.#readFrom = undefined;
    return this.#columns.get(name);
  }

  byField(field: string): ModelColumn | undefined {
    const named = this.#columns.get(field);
    return this.#byField.get(field) ?? (named?.field === field ? named : undefined);
  }

  /** Finds a column by attribute name, else by column name, as Sequelize resolves a name in most options. */
  find(name: string): ModelColumn | undefined {
    return this.column(name) ?? this.byField(name);
  }

  /** The column that a database may take a name for, once Sequelize has dropped its quotes. */
  loosely(name: string): ModelColumn | undefined {
    const exact = this.find(name);
    const bare = exact ? '' : name.replace(/["'`]/g, '').split('.').at(-1)!.trim().toLowerCase();
    return exact ?? this.stored().find(({ field }) => field.toLowerCase() === bare);
  }

  columns(): ModelColumn[] {
    return Object.keys(this.model.rawAttributes).map((name) => this.column(name)!);
  }

  stored(): ModelColumn[] {
    return this.columns().filter(({ type }) => type.kind !== 'virtual');
  }

  get primaryKey(): ModelColumn[] {
    return this.model.primaryKeyAttributes.map((name) => this.column(name)!);
  }

  relation(name: string): ModelRelation | undefined {
    const { associations } = this.model;
    return Object.hasOwn(associations, name) ? relationOf(associations[name]!) : undefined;
  }

  relations(): ModelRelation[] {
    return Object.values(this.model.associations).map(relationOf);
  }

  members(): string[] {
    const { rawAttributes, associations, prototype } = this.model;
    return Object.keys({ ...rawAttributes, ...associations, ...gettersOf(prototype), ...settersOf(prototype) });
  }
}

export class ModelRelation implements Relation {
  readonly name: string;
  readonly many: boolean;
  readonly source: ModelSchema;
  readonly target: ModelSchema;

  #withDeleted: ModelRelation | undefined;

  constructor(
    readonly association: Association,
    readonly findsDeleted = false,
  ) {
    this.name = association.as;
    this.many = association.associationType.endsWith('Many');
    this.source = schemaOf(association.source);
    this.target = schemaOf(association.target);
  }

  get isBelongsTo(): boolean {
    return this.association.associationType === 'BelongsTo';
  }

  get leadsToParents(): boolean {
    return this.isBelongsTo || this.link !== undefined;
  }

  get withDeleted(): ModelRelation {
    if (!this.skipsDeleted) return this;
    this.#withDeleted ??= new ModelRelation(this.association, true);
    return this.#withDeleted;
  }

  /** Whether its target has soft-deleted rows, and it does not find them. */
  get skipsDeleted(): boolean {
    return !this.findsDeleted && timestampsOf(this.association.target).deletedAt !== undefined;
  }

  get key(): ModelColumn {
    const { foreignKey, sourceKey } = this.association;
    return this.source.column(this.isBelongsTo ? foreignKey : sourceKey!)!;
  }

  /** The model whose rows hold the foreign key. */
  get keyHolder(): ModelSchema {
    return this.isBelongsTo ? this.source : (this.link?.target ?? this.target);
  }

  /** The target's side of the join. */
  get targetKey(): ModelColumn {
    const { foreignKey, targetKey } = this.association;
    return this.target.column(this.isBelongsTo || this.link ? targetKey! : foreignKey)!;
  }

  get link(): ModelRelation | undefined {
    const { oneFromTarget } = this.association;
    return oneFromTarget && relationOf(oneFromTarget);
  }

  get linkKey(): ModelColumn | undefined {
    return this.link?.target.column(this.association.foreignKey);
  }

  leadsBackFrom(other: Relation): boolean {
    const { isBelongsTo, source, key, targetKey } = other as ModelRelation;
    const { scope, through } = this.association;
    if (!isBelongsTo || scope || through?.scope || !this.keyHolder.sharesTableWith(source)) return false;
    return (this.linkKey ?? this.targetKey).field === key.field && this.key.field === targetKey.field;
  }

  /** Whether a step of a path means this relation. Its own name always does. The target model's name does too, unless the source has a member of that name. */
  answersTo(segment: string): boolean {
    if (segment === this.name) return true;
    if (segment.toLowerCase() !== this.target.name.toLowerCase()) return false;
    return !this.source.column(segment) && !this.source.relation(segment);
  }
}
