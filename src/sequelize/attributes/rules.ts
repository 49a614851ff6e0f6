import { AccessControlError } from '../../core/errors.js';
import { badOption, jsonOptionsOf } from '../models/attribute-options.js';
import type { Database, ModelClass } from '../internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../models/model-schema.js';
import { suggestSpelling } from '../../core/suggest.js';
import { isPlainObject, toArray } from '../../core/support.js';
import type { Format } from '../redact/format.js';
import { BUILT_IN, transformOf, type Transform, type Transformation } from './transformations.js';

/** The options of `attributeRules` that hold for one Sequelize instance. */
export interface Setup {
  readonly format: Format;
  readonly transformations: Readonly<Record<string, Transformation>>;
}

export const setups = new WeakMap<Database, Setup>();

type Serializer = (value: unknown, info: { row: unknown; actor: unknown }) => unknown;

export type Lock = 'readOnly' | 'noUpdate';

function lockOf({ name, attribute }: ModelColumn, model: ModelClass): Lock | undefined {
  const { noUpdate = false, readOnly = false, generated = false } = attribute;
  const detailed = isPlainObject(noUpdate) && Object.keys(noUpdate).every((key) => key === 'readOnly');
  const inner = detailed ? (noUpdate.readOnly ?? false) : noUpdate;
  if (typeof inner !== 'boolean') throw badOption(model, name, 'noUpdate', 'true, false or { readOnly: true }');
  for (const [option, value] of Object.entries({ readOnly, generated }))
    if (typeof value !== 'boolean') throw badOption(model, name, option, 'true or false');
  if (readOnly || (detailed && inner)) return 'readOnly';
  return noUpdate ? 'noUpdate' : undefined;
}

/** What the attributes of one model ask for. */
export class Rules {
  readonly schema: ModelSchema;
  /** The names of the hidden attributes, associations and getters. */
  readonly hidden = new Set<string>();
  readonly serializers = new Map<string, Serializer>();
  readonly transforms = new Map<string, Transform>();
  readonly locks = new Map<ModelColumn, Lock>();
  readonly generated: readonly ModelColumn[];
  readonly withRoles: readonly ModelColumn[];
  #checked = false;

  constructor(model: ModelClass, transformations = BUILT_IN) {
    this.schema = schemaOf(model);
    for (const [name, { hidden, serialize }] of jsonOptionsOf(model)) {
      if (hidden) this.hidden.add(name);
      if (serialize) this.serializers.set(name, serialize as Serializer);
    }
    const columns = this.schema.columns();
    for (const column of columns) {
      const [transform, lock] = [transformOf(column.attribute, transformations), lockOf(column, model)];
      if (transform) this.transforms.set(column.name, transform);
      if (lock && column.type.kind === 'virtual') throw badOption(model, column.name, lock, 'on a stored attribute');
      if (lock) this.locks.set(column, lock);
    }
    this.generated = columns.filter(({ generated }) => generated);
    this.withRoles = columns.filter(({ roles }) => roles);
  }

  /** Whether the values of a bulk update must be gone through before Sequelize has them. */
  get altersBulkValues(): boolean {
    return this.transforms.size + this.hidden.size + this.withRoles.length + this.generated.length > 0;
  }

  /** A misspelt name would show what it was meant to hide. Associations add names late, so this waits for the first use. */
  checked(): this {
    if (this.#checked) return this;
    const { schema } = this;
    const members = schema.members();
    // A name in the defaults of all models need not be in each.
    const known = [...members, ...toArray(schema.model.sequelize.options.define?.hidden)];
    const unknown = [...this.hidden].find((name) => !known.includes(name) && !(name in schema.model.prototype));
    if (unknown !== undefined)
      throw new AccessControlError(
        `${schema.name} hides "${unknown}", which it lacks.${suggestSpelling(unknown, members)}`,
      );
    this.#checked = true;
    return this;
  }
}

/** The rules of each model, which are read again whenever the model changes. */
export const rulesBySchema = new WeakMap<ModelSchema, Rules>();

export const rulesOf = (model: ModelClass): Rules | undefined => rulesBySchema.get(schemaOf(model));
