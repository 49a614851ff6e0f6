export type Method = 'GET' | 'HEAD' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';

export interface RouteShape {
  readonly methods: readonly Method[];
  /** Below the model's own segment. `s` is the scope prefix, and `@` the association. */
  readonly path: string;
  /** The kind of association that the route is for. */
  readonly on?: 'one' | 'many' | 'any';
  readonly gives: 'nothing' | 'row' | 'list' | 'count';
  readonly summary: string;
}

const shape = (
  methods: string,
  path: string,
  gives: RouteShape['gives'],
  summary: string,
  on?: RouteShape['on'],
): RouteShape => ({ methods: methods.split(' ') as Method[], path, gives, summary, on });

/** Every route of a model, by the name that options know it by. Where two paths fit a request, the earlier one wins. */
export const SHAPES = {
  describe: [shape('HEAD', '', 'nothing', 'Describe the model in the Sequelize-Admin header')],
  list: [shape('GET', '', 'list', 'List rows')],
  create: [shape('POST', '', 'row', 'Create a row, or a list of rows')],
  destroyAll: [shape('DELETE', '', 'count', 'Delete the rows that match a filter')],
  count: [shape('GET', 'count', 'count', 'Count rows')],
  scope: [shape('GET', 's/:scope', 'list', 'List the rows of a scope')],
  destroyScope: [shape('DELETE', 's/:scope', 'count', 'Delete the rows of a scope')],
  listAcross: [shape('GET', 's/:scope/@', 'list', 'List what is related to any row of a scope', 'many')],
  get: [shape('GET', ':id', 'row', 'Get a row')],
  update: [shape('PUT PATCH', ':id', 'row', 'Change the given fields of a row')],
  destroy: [shape('DELETE', ':id', 'row', 'Delete a row')],
  listRelated: [shape('GET', ':id/@', 'list', 'List related rows', 'many')],
  countRelated: [shape('GET', ':id/@/count', 'count', 'Count related rows', 'many')],
  scopeRelated: [shape('GET', ':id/@/s/:scope', 'list', 'List the related rows of a scope', 'many')],
  getRelated: [
    shape('GET', ':id/@', 'row', 'Get the related row', 'one'),
    shape('GET', ':id/@/:aid', 'row', 'Get a related row', 'many'),
  ],
  createRelated: [shape('POST', ':id/@', 'row', 'Create a row and link it', 'any')],
  updateRelated: [shape('PATCH', ':id/@/:aid', 'row', 'Change the given fields of a related row', 'many')],
  link: [shape('PUT', ':id/@/:aid', 'row', 'Link a row', 'any')],
  setLinks: [shape('PUT', ':id/@', 'list', 'Link exactly the given rows', 'many')],
  unlink: [
    shape('DELETE', ':id/@', 'count', 'Unlink or delete the related row', 'one'),
    shape('DELETE', ':id/@/:aid', 'count', 'Unlink or delete a related row', 'many'),
  ],
  unlinkAll: [shape('DELETE', ':id/@', 'count', 'Unlink or delete the given, the matching or all rows', 'many')],
  index: [],
  openapi: [],
} satisfies Record<string, readonly RouteShape[]>;

/** The name by which options know a route, such as `'list'` or `'destroyAll'`. */
export type RouteName = keyof typeof SHAPES;

export const ROUTE_NAMES = Object.keys(SHAPES) as RouteName[];
