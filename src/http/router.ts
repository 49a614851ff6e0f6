import { AccessControlError } from '../core/errors.js';
import type { ModelRelation, ModelSchema } from '../sequelize/models/model-schema.js';
import { namesOf } from './models.js';
import { pathName, spellings } from './names.js';
import type { Resources, Setting } from './resources.js';
import { ROUTE_NAMES, SHAPES, type Method, type RouteName, type RouteShape } from './routes.js';
import type { RestApiOptions } from './types.js';

export type Parameter = 'id' | 'aid' | 'scope';

/** Either a parameter, or the `text` that the API lists and the `spellings` that it answers to. */
export type Segment =
  | { readonly parameter: Parameter }
  | { readonly parameter?: undefined; readonly text: string; readonly spellings: readonly string[] };

export interface Route extends Setting, Pick<RouteShape, 'gives' | 'summary'> {
  readonly name: RouteName;
  readonly method: Method;
  readonly segments: readonly Segment[];
  readonly schema?: ModelSchema | undefined;
  readonly relation?: ModelRelation | undefined;
}

/** A request that is the API's to answer. Without a route, the answer is a 404 or a 405. */
export interface Match {
  readonly route?: Route;
  /** Below the prefix, and still percent-encoded. */
  readonly parts: readonly string[];
  /** The model's segment as the API lists it. */
  readonly head?: string | undefined;
  /** The routes at this path, for any method. */
  readonly others: readonly Route[];
}

type Naming = Required<Pick<RestApiOptions, 'prefix' | 'snakeCase' | 'scopePrefix'>>;

const word = (text: string): Segment => ({ text, spellings: [text.toLowerCase()] });

function decoded(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}

/** The path below the prefix, with each parameter as `spell` writes it. */
export const pathOf = (route: Route, spell: (parameter: Parameter, index: number) => string, encode = false): string =>
  route.segments
    .map((segment, index) => {
      if (segment.parameter) return `/${spell(segment.parameter, index)}`;
      return `/${encode ? encodeURIComponent(segment.text) : segment.text}`;
    })
    .join('');

/** The table of routes, and the only place that reads a path. */
export class Router {
  readonly routes: Route[] = [];
  readonly prefix: string;
  /** The first segment of each model's paths. */
  readonly heads = new Map<ModelSchema, Extract<Segment, { text: string }>>();
  readonly #byHead = new Map<string, Route[]>();

  constructor(
    private readonly resources: Resources,
    private readonly naming: Naming,
  ) {
    this.prefix = naming.prefix.replace(/^\/?/, '/').replace(/\/$/, '');
    this.#addOwn('index', [], 'List the models');
    this.#addOwn('openapi', ['openapi.json'], 'This document');
    for (const schema of resources.exposed) this.#addModel(schema);
  }

  #addOwn(name: RouteName, path: readonly string[], summary: string): void {
    const setting = this.resources.setting(name, 'GET');
    if (!setting) return;
    const route: Route = { ...setting, name, method: 'GET', segments: path.map(word), gives: 'row', summary };
    this.routes.push(route);
    this.#byHead.set(path[0] ?? '', [route]);
  }

  #addModel(schema: ModelSchema): void {
    const { snakeCase } = this.naming;
    const { plural, singular } = namesOf(schema.model);
    const head = {
      text: pathName(plural, snakeCase),
      spellings: spellings([plural, singular, schema.name], snakeCase),
    };
    const relations = schema.relations().filter((relation) => this.resources.follows(relation));
    const routes = ROUTE_NAMES.flatMap((name) =>
      SHAPES[name].flatMap((shape) => {
        const fitting = relations.filter(({ many }) => shape.on === 'any' || shape.on === (many ? 'many' : 'one'));
        return (shape.on ? fitting : [undefined]).flatMap((relation) =>
          this.#routesOf(name, shape, head, schema, relation),
        );
      }),
    );
    for (const spelling of head.spellings) {
      if (this.#byHead.has(spelling))
        throw new AccessControlError(`Two models answer to /${spelling}. Give ${schema.name} another name option.`);
      this.#byHead.set(spelling, routes);
    }
    this.heads.set(schema, head);
    this.routes.push(...routes);
  }

  #routesOf(name: RouteName, shape: RouteShape, head: Segment, schema: ModelSchema, relation?: ModelRelation): Route[] {
    const { resources, naming } = this;
    const steps = shape.path.split('/').filter(Boolean);
    const scoped = name === 'scopeRelated' ? relation!.target : schema;
    const keyless = ({ primaryKey }: ModelSchema): boolean => primaryKey.length === 0;
    if (steps.includes(':scope') && resources.scopes(scoped).length === 0) return [];
    if (keyless(schema) && (relation ?? !['describe', 'list', 'count', 'create', 'scope'].includes(name))) return [];
    if (relation && keyless(relation.target) && (steps.includes(':aid') || !/^(list|count|scope|get)R/.test(name)))
      return [];
    if (name === 'createRelated' && !resources.allows('create', relation!.target)) return [];
    if (name === 'updateRelated' && !resources.allows('update', relation!.target)) return [];
    if ((name === 'link' || name === 'setLinks') && !resources.allowsLinking(name, relation!)) return [];
    const segments = steps.map((step): Segment => {
      if (step.startsWith(':')) return { parameter: step.slice(1) as Parameter };
      if (step !== '@') return word(step === 's' ? naming.scopePrefix : step);
      const { name: own } = relation!;
      return { text: pathName(own, naming.snakeCase), spellings: spellings([own], naming.snakeCase) };
    });
    const { gives, summary } = shape;
    return shape.methods.flatMap((method) => {
      const setting = resources.setting(name, method, schema, relation);
      return setting
        ? [{ ...setting, name, method, segments: [head, ...segments], gives, summary, schema, relation }]
        : [];
    });
  }

  /** Undefined for a request that is the application's: one outside the API's paths, or a CORS preflight. */
  match(method: string, path: string): Match | undefined {
    const { prefix } = this;
    if (method === 'OPTIONS' || (path !== prefix && !path.startsWith(`${prefix}/`))) return undefined;
    const below = path.slice(prefix.length + 1).replace(/\/$/, '');
    const parts = below === '' ? [] : below.split('/');
    const words = parts.map((part) => decoded(part).toLowerCase());
    const candidates = this.#byHead.get(words[0] ?? '');
    if (!candidates || parts[0] === '') return undefined;
    const fitting = candidates.filter(
      ({ segments }) =>
        segments.length === parts.length &&
        segments.every((segment, at) =>
          segment.parameter ? parts[at] !== '' : segment.spellings.includes(words[at]!),
        ),
    );
    // DELETE /teams/count must not be taken for the team whose key is "count".
    const others = fitting.filter(({ segments }) =>
      segments.every(({ parameter }, at) => parameter === fitting[0]!.segments[at]!.parameter),
    );
    const by = (wanted: string): Route | undefined => others.find((route) => route.method === wanted);
    const route = by(method) ?? (method === 'HEAD' ? by('GET') : undefined);
    const schema = candidates[0]?.schema;
    return { parts, others, head: schema && this.heads.get(schema)!.text, ...(route && { route }) };
  }

  /** The path of a request as the API lists it, which is the one that a framework's own router knows. */
  canonical({ route, parts }: Match): string | undefined {
    return route && this.prefix + pathOf(route, (_, index) => parts[index]!, true);
  }
}
