import mergeWith from 'lodash/mergeWith.js';
import { AccessControlError } from '../core/errors.js';
import type { Installation } from '../sequelize/guard/installation.js';
import type { ModelRelation, ModelSchema } from '../sequelize/models/model-schema.js';
import { suggest } from '../core/suggest.js';
import { isArray, remember } from '../core/support.js';
import { askableOf } from './askable.js';
import { queryable } from './models.js';
import { controllersOf, maxRowsOf, modelEntries, schemasNamed } from './options.js';
import { SHAPES, type Method, type RouteName } from './routes.js';
import { isHidden, type Askable, type Exposure } from './exposed-model.js';
import type { Controller, Handler, ModelOptions, Prepare, RestApiOptions, RouteSettings } from './types.js';

export interface Setting {
  readonly handler: Handler | undefined;
  readonly config: object | undefined;
}

/** Later layers win, and within one a route's own name wins over `'*'`. Undefined for a route that is switched off. */
function settle(name: RouteName, layers: readonly RouteSettings[], defaults: number): Setting | undefined {
  let on = true;
  let handler: Handler | undefined;
  let config: object | undefined;
  layers.forEach((layer, index) => {
    for (const key of ['*', name] as const) {
      const setting = layer[key];
      if (typeof setting === 'boolean') on = setting;
      if (setting === undefined || typeof setting === 'boolean') continue;
      // What is said of all routes, or of all models, does not bring back a route that was switched off.
      if (key === name && index >= defaults) on = true;
      const parts = typeof setting === 'function' ? { handler: setting } : setting;
      handler = parts.handler ?? handler;
      if (parts.config)
        config = mergeWith({}, config, parts.config, (_, value: unknown) => (isArray(value) ? value : undefined));
    }
  });
  return on ? { handler, config } : undefined;
}

const unguarded = ({ name, exempt }: ModelSchema): AccessControlError =>
  new AccessControlError(
    `restApi() will not expose ${name}, which is in the guard's ${exempt ? 'except, or missing from its only' : 'report'}. List it in "private", or guard it.`,
  );

/** Which models, associations and routes the options expose. */
export class Resources implements Exposure {
  readonly exposed: readonly ModelSchema[];
  readonly maxRows: number;
  readonly #private: readonly ModelSchema[];
  readonly #entries: Map<ModelSchema, ModelOptions>;
  readonly #controllers: Map<ModelSchema | '*', Controller>;
  readonly #followed = new Set<ModelRelation>();
  readonly #askable = new Map<ModelSchema, Askable>();

  constructor(
    private readonly installation: Installation,
    private readonly options: RestApiOptions,
  ) {
    const all = installation.schemas();
    this.maxRows = maxRowsOf(options);
    this.#private = schemasNamed(installation, options.private ?? [], 'private');
    this.#entries = modelEntries(installation, options);
    this.#controllers = controllersOf(installation, options);
    this.exposed = (options.models ? [...this.#entries.keys()] : all).filter((one) => !this.#private.includes(one));
    for (const schema of this.exposed) {
      if (this.installation.leavesOpen(schema)) throw unguarded(schema);
      this.#checkNames(this.#layers(schema).slice(2), [schema], schema.name);
      this.askable(schema);
    }
    this.#checkNames(this.#layers(undefined), all, 'any model');
    for (const relation of all.flatMap((schema) => schema.relations()))
      if (this.#opens(relation)) this.#followed.add(relation);
  }

  /** From the most general to the most particular. The first two are about all models. */
  #layers(schema: ModelSchema | undefined): Controller[] {
    const entry = schema && this.#entries.get(schema);
    const { config, prepare } = this.options;
    return [
      { '*': { config }, prepare },
      this.#controllers.get('*') ?? {},
      (schema && this.#controllers.get(schema)) ?? {},
      { '*': { config: entry?.config } },
      entry ?? {},
    ];
  }

  #checkNames(layers: readonly Controller[], schemas: readonly ModelSchema[], owner: string): void {
    const scopes = schemas.flatMap(({ model }) => Object.keys(queryable(model).options.scopes ?? {}));
    const associations = schemas.flatMap((schema) => schema.relations().map(({ name }) => name));
    const demand = (names: readonly string[], known: readonly string[], kind: string): void => {
      const stray = names.find((name) => !known.includes(name));
      if (stray) throw new AccessControlError(`"${stray}" is no ${kind} of ${owner}.${suggest(stray, known)}`);
    };
    for (const layer of layers) {
      demand(layer.scopes ?? [], scopes, 'scope');
      demand(Object.keys(layer.associations ?? {}), [...associations, '*'], 'association');
    }
  }

  #associationSettings({ source, name }: ModelRelation): (boolean | RouteSettings)[] {
    return this.#layers(source)
      .flatMap(({ associations = {} }) => [
        associations['*'],
        Object.hasOwn(associations, name) ? associations[name] : undefined,
      ])
      .filter((setting) => setting !== undefined);
  }

  /** An association leads to a model that `models` leaves out only where the options name it. */
  #opens(relation: ModelRelation): boolean {
    const { source, target, link, name } = relation;
    const named = this.#layers(source)
      .map(({ associations = {} }) => (Object.hasOwn(associations, name) ? associations[name] : undefined))
      .findLast((setting) => setting !== undefined);
    const on = named ?? this.#associationSettings(relation).findLast((setting) => typeof setting === 'boolean') ?? true;
    if (!on || isHidden(relation) || this.#private.includes(target) || (!named && !this.exposed.includes(target)))
      return false;
    const open = [target, link?.target].find((schema) => schema && this.installation.leavesOpen(schema));
    if (open && this.exposed.includes(source) && !this.#private.includes(open)) throw unguarded(open);
    return !open;
  }

  follows(relation: ModelRelation): boolean {
    return this.#followed.has(relation);
  }

  showsLink(through: ModelSchema): boolean {
    return !this.#private.includes(through);
  }

  scopes(schema: ModelSchema): string[] {
    const defined = queryable(schema.model).options.scopes ?? {};
    const listed = this.#layers(schema).findLast(({ scopes }) => scopes)?.scopes ?? [];
    return listed.filter((name) => Object.hasOwn(defined, name));
  }

  askable(schema: ModelSchema): Askable {
    // What is said of all models may not fit one that only an association leads to.
    const layers = (): Controller[] => this.#layers(schema).slice(this.exposed.includes(schema) ? 0 : 2);
    return remember(this.#askable, schema, () => askableOf(schema, layers().findLast(({ can }) => can)?.can));
  }

  prepare(schema: ModelSchema): Prepare | undefined {
    return this.#layers(schema).findLast(({ prepare }) => prepare)?.prepare;
  }

  setting(name: RouteName, method: Method, schema?: ModelSchema, relation?: ModelRelation): Setting | undefined {
    const methods: readonly string[] | undefined = schema && this.#entries.get(schema)?.methods;
    if (methods && !methods.includes(name) && !methods.includes(method === 'HEAD' ? 'GET' : method)) return undefined;
    const own = relation ? this.#associationSettings(relation).filter((setting) => typeof setting !== 'boolean') : [];
    return settle(name, [...this.#layers(schema), ...own], 2);
  }

  /** What a model's own routes may not do to its rows, the routes of an association may not either. */
  allows(name: 'create' | 'update' | 'destroy' | 'destroyAll', schema: ModelSchema): boolean {
    const methods = SHAPES[name].flatMap((shape) => shape.methods);
    return !this.exposed.includes(schema) || methods.some((method) => this.setting(name, method, schema));
  }

  /** A link of a hasOne or a hasMany is an update of its target. Where that is off, the association must name the route. */
  allowsLinking(name: RouteName, relation: ModelRelation): boolean {
    if (relation.isBelongsTo || relation.link || this.allows('update', relation.target)) return true;
    return this.#associationSettings(relation).some((setting) => typeof setting !== 'boolean' && setting[name]);
  }
}
