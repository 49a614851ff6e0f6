import isEqual from 'lodash/isEqual.js';
import type { Model, ModelStatic, Sequelize } from 'sequelize';
import { AccessControl } from '../permissions/access-control.js';
import { checkOptionNames } from '../../core/options.js';
import { Actor, Omnipotent } from '../../runtime/actor.js';
import type { Grant } from '../../core/policy/public-types.js';
import { convert } from '../../core/conditions/values.js';
import { AccessControlError, invalidRule } from '../../core/errors.js';
import type { RuleSet } from '../../core/policy/rule-set.js';
import { databaseOf, isInstance, isModel, type Database, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import { suggest } from '../../core/suggest.js';
import { isThenable, type Dictionary } from '../../core/support.js';
import { install } from './guard.js';
import type { Installation, Preset } from './installation.js';
import { checkOptionValues, type Models } from './options.js';

/** The options of `ssacl`. */
export interface SsaclOptions {
  /** A row is readable when this attribute is the actor or the `public` value (null by default). */
  read?: {
    /** The attribute that names the actor. */
    attribute: string;
    /** The value that lets everyone read the row. Default: null. */
    public?: unknown;
    /** The value that matches nobody. Default: 0. */
    none?: unknown;
  };
  /** A row may be updated, destroyed and restored when this attribute is the actor. */
  write?: {
    /** The attribute that names the actor. */
    attribute: string;
    /** The value that matches nobody. Default: 0. */
    none?: unknown;
  };
  /** Turns an `actor` option into the value that rows hold. By default an instance gives its primary key. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the application decides what it passes
  actor?: (value: any) => unknown;
  /** A call without an actor throws. Default: `true`. */
  paranoia?: boolean;
  /** As for `guard`: the models whose hooks and validators run as `Omnipotent`, `true` for all, or `false`. */
  trustHooks?: boolean | Models;
  /** A namespace whose `actor` is that of the calls that name none. */
  cls?: {
    /** Gives the current actor. */
    get(key: 'actor'): unknown;
  };
}

const ROLE = 'ssacl';

function idOf(value: unknown): unknown {
  if (!isInstance(value)) return typeof value === 'object' && value !== null && 'id' in value ? value.id : value;
  const [name, ...more] = value.constructor.primaryKeyAttributes;
  if (name !== undefined && more.length === 0) return value.dataValues[name];
  throw new AccessControlError(`A ${value.constructor.name} has no single primary key. Give ssacl() an actor().`);
}

const literal = (value: unknown): unknown => (typeof value === 'string' ? { $value: value } : value);

/** The condition that the option `read` or `write` puts on a model's rows. Undefined where it allows them all. */
function rowsOf(
  schema: ModelSchema,
  side: SsaclOptions['read'],
  reads: boolean,
  optional: boolean,
): Dictionary | undefined {
  const column = side && schema.find(side.attribute);
  if (!side || (!column && optional)) return undefined;
  if (!column) {
    throw invalidRule(
      `ssacl needs "${side.attribute}", which ${schema.name} lacks.${suggest(side.attribute, schema.members())} ` +
        `To give this model other options, or none, call ssacl(${schema.name}, options).`,
    );
  }
  const { none = 0, public: everyone = null } = side;
  const { name, type } = column;
  // No row holds a value that does not fit its column, as 0 does not fit a UUID.
  const nobody =
    convert(none, type) === undefined
      ? []
      : [{ [name]: { $ne: literal(type.kind === 'text' ? convert(none, type) : none) } }];
  const own = { $and: [{ [name]: '$.user.id' }, ...nobody] };
  return reads && everyone !== none ? { $or: [own, { [name]: literal(everyone) }] } : own;
}

/** The ssacl settings of one Sequelize instance, as grants to a single role. */
class SsaclPreset implements Preset {
  readonly byModel = new Map<ModelSchema | undefined, SsaclOptions>();
  readonly installation: Installation;
  readonly #ac = new AccessControl();
  #written: RuleSet | undefined;

  constructor(
    database: Database,
    readonly shared: Pick<SsaclOptions, 'paranoia' | 'cls' | 'trustHooks'>,
  ) {
    const policy = AccessControl.policyOf(this.#ac);
    policy.hasRoles = false;
    this.installation = install(database, policy, { paranoia: shared.paranoia, trustHooks: shared.trustHooks }, this);
  }

  #optionsOf(schema: ModelSchema | undefined): SsaclOptions | undefined {
    return this.byModel.get(schema) ?? this.byModel.get(undefined);
  }

  exempts(model: ModelClass): boolean {
    return !this.#optionsOf(schemaOf(model));
  }

  ambientActor(options: Options | undefined): unknown {
    const actor = this.shared.cls?.get('actor');
    return actor === undefined && options?.paranoia === false ? new Omnipotent() : actor;
  }

  #grantsOn(schema: ModelSchema, isLink: boolean): Grant[] {
    const options = this.#optionsOf(schema);
    if (!options) return [];
    const optional = isLink && !this.byModel.has(schema);
    const readable = rowsOf(schema, options.read, true, optional);
    const writable = rowsOf(schema, options.write, false, optional);
    const named = [...schema.columns().filter(({ hidden }) => hidden), ...schema.relations()];
    const common = { role: ROLE, resource: schema.name, attributes: ['*', ...named.map(({ name }) => name)] };
    return [
      { ...common, action: 'read', ...(readable && { where: readable }) },
      { ...common, action: 'create' },
      { ...common, action: ['update', 'delete', 'restore'], ...(writable && { where: writable, check: true }) },
    ] as Grant[];
  }

  /** Associations add attributes long after a model is defined, so the grants are written when they are needed. */
  #writeGrants(): void {
    const { installation } = this;
    if (this.#written === installation.policy.current()) return;
    const schemas = installation.schemas();
    const links = schemas.flatMap((schema) => schema.relations().map(({ link }) => link?.target));
    this.#ac.setGrants(schemas.flatMap((schema) => this.#grantsOn(schema, links.includes(schema))));
    this.#ac.grant(ROLE);
    this.#written = installation.policy.current();
  }

  parseActor(value: unknown, resource: string): unknown {
    this.#writeGrants();
    const given = [
      this.byModel.get(this.installation.find(resource)),
      this.byModel.get(undefined),
      ...this.byModel.values(),
    ];
    const parsed = (given.find((options) => options?.actor)?.actor ?? idOf)(value);
    // A list would match the rows of all who are in it.
    const wrap = (id: unknown): Actor =>
      id instanceof Actor ? id : this.#ac.can(ROLE).context({ user: { id: Array.isArray(id) ? undefined : id } });
    return isThenable(parsed) ? parsed.then(wrap) : wrap(parsed);
  }
}

const presets = new WeakMap<Database, SsaclPreset>();

function checkOptions(options: SsaclOptions): void {
  checkOptionNames(options, ['read', 'write', 'actor', 'paranoia', 'trustHooks', 'cls'], 'ssacl()');
  for (const name of ['read', 'write'] as const) {
    const side = options[name];
    const known = name === 'read' ? ['attribute', 'none', 'public'] : ['attribute', 'none'];
    if (side !== undefined) checkOptionNames(side, known, `ssacl's ${name}`);
    if (side && typeof side.attribute !== 'string') throw new AccessControlError(`ssacl's ${name} needs an attribute.`);
  }
  const { actor, paranoia, trustHooks, cls } = options;
  checkOptionValues({ actor, paranoia, trustHooks }, (name) => `ssacl's ${name}`);
  if (cls !== undefined && typeof cls?.get !== 'function')
    throw new AccessControlError("ssacl's cls must be a namespace.");
}

/**
 * Guards one model, or all, by an attribute that names a row's reader and one that names its writer.
 *
 * @example
 * ssacl(Post, { read: { attribute: 'readerId' }, write: { attribute: 'userId' } });
 * await Post.findAll({ actor: user });
 */
export function ssacl(target: Sequelize | ModelStatic<Model>, options: SsaclOptions = {}): void {
  const model = isModel(target) ? target : undefined;
  const database = databaseOf(model ? model.sequelize : target, 'ssacl()');
  checkOptions(options);
  const preset = presets.get(database) ?? new SsaclPreset(database, { ...options, paranoia: options.paranoia ?? true });
  presets.set(database, preset);
  const { shared, installation } = preset;
  if (
    (options.paranoia ?? shared.paranoia) !== shared.paranoia ||
    (options.cls ?? shared.cls ?? null) !== (shared.cls ?? null) ||
    !isEqual(options.trustHooks ?? shared.trustHooks, shared.trustHooks)
  )
    throw new AccessControlError(
      'paranoia, trustHooks and cls hold for all models of a Sequelize instance. Give them to the first ssacl() call.',
    );
  preset.byModel.set(model && schemaOf(model), options);
  for (const schema of installation.schemas()) installation.noteChange(schema.model);
}

const SystemActor = Omnipotent;

// eslint-disable-next-line @typescript-eslint/no-namespace -- an assignment would lose its doc comment in the built types
export namespace ssacl {
  /** The actor for system work, under the name that ssacl gives it. */
  export const Omnipotent = SystemActor;
}
