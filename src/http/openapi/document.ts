import type { ModelColumn, ModelSchema } from '../../sequelize/models/model-schema.js';
import { remember, type Dictionary } from '../../core/support.js';
import type { Action, ApiRequest } from '../actions/request.js';
import { writableColumns, writableLinkColumns } from '../input.js';
import { shownName } from '../names.js';
import { hasPaths, operatorsOf } from '../query/filters.js';
import { LIST_PARAMETERS, refuseOthers } from '../query/parsed-query.js';
import { canParameter } from '../askable.js';
import { abilitiesParameter } from '../query/selection.js';
import { pathOf, type Route } from '../router.js';
import type { RouteName } from '../routes.js';
import type { ExposedModel } from '../exposed-model.js';
import { ERROR_SCHEMA, inputSchema, listOf, objectOf, rowSchema, typeSchema } from './schemas.js';

const FILTERED: readonly RouteName[] = ['count', 'countRelated', 'destroyAll', 'destroyScope', 'unlinkAll'];
const TEXT = { type: 'string' };
const COUNT = { type: 'integer', minimum: 0 };

const inQuery = (name: string, schema: unknown, description: string, more: Dictionary = {}): Dictionary => ({
  name,
  in: 'query',
  description,
  schema,
  ...more,
});

const keySchema = ({ primaryKey }: ModelSchema): Dictionary =>
  primaryKey.length === 1 ? typeSchema(primaryKey[0]!) : { ...TEXT, description: 'Its parts, between commas' };

/** Whether some grant could let the actor through. The rest of the routes are left out of their document. */
function isPossible({ name, relation }: Route, root: ExposedModel, exposed: ExposedModel): boolean {
  const may = (action: string): boolean => root.access.may(action, exposed.schema);
  if (name === 'create') return may('create');
  if (!root.readable) return false;
  if (name === 'createRelated') return may('create') && (exposed.readable || root.view!.lists(relation!));
  if (!exposed.readable) return false;
  if (name === 'update' || name === 'updateRelated') return may('update');
  if (name.startsWith('destroy')) return may('delete');
  if (!/link/i.test(name)) return true;
  return root.access.mayLink(relation!) || (name.startsWith('unlink') && may('delete'));
}

/** The OpenAPI document of one actor. Schemas that several routes use are written once. */
class Writer {
  readonly schemas: Dictionary = { Error: ERROR_SCHEMA };
  readonly #names = new Map<ExposedModel, Map<string, string>>();
  readonly #roots = new Map<ModelSchema, ExposedModel>();

  constructor(private readonly request: ApiRequest) {}

  #shared(exposed: ExposedModel, kind: string, make: () => unknown): Dictionary {
    const name = remember(
      remember(this.#names, exposed, () => new Map<string, string>()),
      kind,
      () => {
        const { via, schema } = exposed;
        const stem = `${via ? `${via.source.name}.${via.name}` : schema.name}${kind}`.replace(/[^\w.-]/g, '_');
        let free = stem;
        for (let number = 2; Object.hasOwn(this.schemas, free); number++) free = stem + number;
        this.schemas[free] = make();
        return free;
      },
    );
    return { $ref: `#/components/schemas/${name}` };
  }

  #filters(exposed: ExposedModel): Dictionary[] {
    const columns = exposed.columns.filter((column) => exposed.filters(column));
    const testsOf = (column: ModelColumn): unknown => {
      if (hasPaths(column)) return { type: 'object' };
      const value = typeSchema(column);
      const operand = (name: string): unknown =>
        name === 'null' ? { type: 'boolean' } : ['in', 'notIn', 'between'].includes(name) ? TEXT : value;
      const operators = Object.keys(operatorsOf(column)).map((name) => [name, operand(name)] as const);
      return { anyOf: [value, objectOf(Object.fromEntries(operators))] };
    };
    const nameOf = ({ name }: ModelColumn): string => shownName(exposed.model, name);
    const all = (): unknown => objectOf(Object.fromEntries(columns.map((column) => [nameOf(column), testsOf(column)])));
    const taken = [...LIST_PARAMETERS, 'filter', 'destroy'];
    return [
      inQuery('filter', this.#shared(exposed, '.filter', all), 'filter[field]=value or filter[field][operator]=value', {
        style: 'deepObject',
        explode: true,
      }),
      ...columns
        .filter((column) => 'eq' in operatorsOf(column) && !taken.includes(nameOf(column)))
        .map((column) => inQuery(nameOf(column), typeSchema(column), 'Equals')),
    ];
  }

  #parameters(route: Route, exposed: ExposedModel): Dictionary[] {
    const { resources, paging } = this.request.api;
    const { name, gives, method, schema } = route;
    const inPath = route.segments.flatMap(({ parameter }) => {
      if (!parameter) return [];
      const owner =
        parameter === 'aid' || (parameter === 'scope' && name === 'scopeRelated') ? exposed.schema : schema!;
      const values = parameter === 'scope' ? { ...TEXT, enum: resources.scopes(owner) } : keySchema(owner);
      return [{ name: parameter, in: 'path', required: true, schema: values }];
    });
    const lists = gives === 'list' && method === 'GET';
    const children = exposed.children.map(({ via }) => shownName(exposed.model, via!.name));
    const when = (holds: boolean, ...parameters: Dictionary[]): Dictionary[] => (holds ? parameters : []);
    const askable = [...resources.askable(exposed.schema).keys()];
    const shows = gives === 'row' || gives === 'list';
    return [
      ...inPath,
      ...(lists || FILTERED.includes(name) ? this.#filters(exposed) : []),
      ...when(shows, inQuery('fields', TEXT, 'Fields to show, between commas')),
      ...when(shows && children.length > 0, inQuery('include', TEXT, `Between commas: ${children.join(', ')}`)),
      ...when(
        shows,
        inQuery(
          abilitiesParameter(exposed),
          TEXT,
          `Actions to answer for each row, between commas, such as ${askable.join(', ')}`,
        ),
      ),
      ...when(
        lists || name === 'count' || name === 'countRelated',
        inQuery(canParameter(exposed), { ...TEXT, enum: askable }, 'Only the rows on which this is allowed'),
      ),
      ...when(
        lists,
        inQuery('sort', TEXT, 'Fields between commas, each with a - to descend'),
        inQuery('limit', { ...COUNT, maximum: paging.maxLimit, default: paging.defaultLimit }, 'Rows on the page'),
        inQuery('offset', COUNT, 'Rows to skip'),
      ),
      ...when(
        name === 'setLinks' || name === 'unlinkAll',
        inQuery('id[]', listOf(keySchema(exposed.schema)), 'Keys of related rows', { required: name === 'setLinks' }),
      ),
      ...when(name.startsWith('unlink'), inQuery('destroy', { type: 'boolean' }, 'Delete the rows')),
    ];
  }

  #body({ name, relation }: Route, exposed: ExposedModel): Dictionary | undefined {
    const { link } = exposed;
    if (link && (name === 'link' || name === 'setLinks')) {
      const { foreignKey, otherKey } = relation!.association;
      const columns = writableLinkColumns(link, relation!).filter((one) => ![foreignKey, otherKey].includes(one.name));
      return this.#shared(exposed, '.link', () => inputSchema(link, columns, false));
    }
    const action = name.startsWith('create') ? 'create' : name.startsWith('update') ? 'update' : undefined;
    if (!action) return undefined;
    const pointer = action === 'create' && relation && !relation.isBelongsTo && !relation.link && relation.targetKey;
    const columns = writableColumns(exposed, action).filter((column) => column !== pointer);
    return this.#shared(exposed, `.${action}`, () => inputSchema(exposed, columns, action === 'create'));
  }

  #answer({ gives, method, relation }: Route, exposed: ExposedModel): Dictionary {
    if (gives === 'nothing') return { description: 'Success', headers: { 'Sequelize-Admin': { schema: TEXT } } };
    const row = (): Dictionary => this.#shared(exposed, '', () => rowSchema(exposed));
    let data = gives === 'count' ? objectOf({ count: COUNT }, ['count']) : gives === 'list' ? listOf(row()) : row();
    if (method === 'POST' && relation?.many !== false) data = { anyOf: [data, listOf(data)] };
    const parts = { status: { const: 'success' }, data, ...(gives === 'list' && { count: COUNT }) };
    const schema = this.request.api.envelope ? objectOf(parts, Object.keys(parts)) : data;
    return { description: 'Success', content: { 'application/json': { schema } } };
  }

  operation(route: Route): Dictionary | undefined {
    const { schema, relation, name, method, summary } = route;
    if (!schema) return undefined;
    const root = remember(this.#roots, schema, () => this.request.access.exposed(schema.model));
    const exposed = relation ? root.below(relation) : root;
    if (!isPossible(route, root, exposed)) return undefined;
    const body = this.#body(route, exposed);
    const json = method === 'POST' && relation?.many !== false ? { anyOf: [body, listOf(body)] } : body;
    const content = { 'application/json': { schema: json }, 'application/x-www-form-urlencoded': { schema: body } };
    return {
      operationId: [schema.name, relation?.name, name, name === 'update' && method].filter(Boolean).join('.'),
      summary,
      tags: [schema.name],
      parameters: this.#parameters(route, exposed),
      ...(body && { requestBody: { content } }),
      responses: {
        [method === 'POST' ? 201 : 200]: this.#answer(route, exposed),
        default: { $ref: '#/components/responses/Error' },
      },
    };
  }
}

export const openapi: Action = (request) =>
  request.access.settle(() => {
    const { api, base, call } = request;
    refuseOthers(call.query, []);
    const writer = new Writer(request);
    const paths: Record<string, Dictionary> = {};
    for (const route of api.router.routes) {
      const operation = writer.operation(route);
      if (!operation) continue;
      const path = pathOf(route, (name) => `{${name}}`, true);
      paths[path] = { ...paths[path], [route.method.toLowerCase()]: operation };
    }
    const content = { 'application/json': { schema: { $ref: '#/components/schemas/Error' } } };
    return {
      openapi: '3.1.0',
      info: { title: 'REST API', version: '1' },
      servers: [{ url: base + api.router.prefix || '/' }],
      paths,
      components: { schemas: writer.schemas, responses: { Error: { description: 'An error', content } } },
    };
  });
