import { readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { checkOptionNames } from '../core/options.js';
import { AccessControlError } from '../core/errors.js';
import type { Installation } from '../sequelize/guard/installation.js';
import { isModel } from '../sequelize/internals/index.js';
import { schemaOf, type ModelSchema } from '../sequelize/models/model-schema.js';
import { suggest } from '../core/suggest.js';
import { describeType, isArray, isPlainObject, type Dictionary } from '../core/support.js';
import { namesOf } from './models.js';
import { isSameName } from './names.js';
import type { Paging } from './query/parsed-query.js';
import { ROUTE_NAMES } from './routes.js';
import type { Controller, ModelOptions, RestApiOptions } from './types.js';

type Expectation = readonly [description: string, test: (value: unknown) => boolean];

const FUNCTION: Expectation = ['a function', (value) => typeof value === 'function'];
const BOOLEAN: Expectation = ['true or false', (value) => typeof value === 'boolean'];
const COUNT: Expectation = ['a whole number above 0', (value) => Number.isSafeInteger(value) && (value as number) > 0];
const OBJECT: Expectation = ['an object', isPlainObject];
const LIST: Expectation = ['a list', isArray];
const NAMES: Expectation = ['a list of names', (value) => isArray(value) && value.every((v) => typeof v === 'string')];
const SETTING: Expectation = [
  'true, false, a handler or { handler, config }',
  (value) => typeof value === 'boolean' || typeof value === 'function' || isPlainObject(value),
];
const matching = (description: string, pattern: RegExp): Expectation => [
  description,
  (value) => typeof value === 'string' && pattern.test(value),
];

const API: Record<keyof RestApiOptions, Expectation> = {
  actor: FUNCTION,
  prefix: matching('a path without parameters, such as /api', /^\/?([\w.~-]+(\/|$))*$/),
  models: LIST,
  private: LIST,
  controllers: ['an object or the path of a folder', (value) => typeof value === 'string' || isPlainObject(value)],
  prepare: FUNCTION,
  config: OBJECT,
  snakeCase: BOOLEAN,
  scopePrefix: matching('one path segment', /^[\w~-]+$/),
  envelope: BOOLEAN,
  expire: BOOLEAN,
  defaultLimit: COUNT,
  maxLimit: COUNT,
  maxRows: COUNT,
  bodyLimit: COUNT,
  onError: FUNCTION,
};
const OWN_ROUTE: Expectation = [
  'true, false or { config }',
  (value) => typeof value === 'boolean' || (isPlainObject(value) && Object.keys(value).join() === 'config'),
];
const ROUTES = Object.fromEntries(
  [...ROUTE_NAMES, '*'].filter((name) => name !== 'index' && name !== 'openapi').map((name) => [name, SETTING]),
);
const CONTROLLER = { ...ROUTES, scopes: NAMES, can: LIST, associations: OBJECT, prepare: FUNCTION };
const MODEL = { ...CONTROLLER, model: ['a model or its name', () => true] as const, methods: NAMES, config: OBJECT };

function check(given: unknown, expectations: Record<string, Expectation>, what: string): asserts given is Dictionary {
  if (!isPlainObject(given)) throw new AccessControlError(`${what} takes an object, not ${describeType(given)}.`);
  checkOptionNames(given, Object.keys(expectations), what);
  for (const [name, value] of Object.entries(given)) {
    const expectation = expectations[name]!;
    if (value !== undefined && !expectation[1](value))
      throw new AccessControlError(`In ${what}, "${name}" must be ${expectation[0]}.`);
    if (expectation === SETTING && isPlainObject(value))
      check(value, { handler: FUNCTION, config: OBJECT }, `${what}, "${name}"`);
  }
}

function checkController(given: unknown, expectations: Record<string, Expectation>, what: string): void {
  check(given, expectations, what);
  for (const [name, setting] of Object.entries(given.associations ?? {}))
    if (typeof setting !== 'boolean') check(setting, ROUTES, `${what}, association "${name}"`);
}

export const checkApiOptions = (options: unknown): void => check(options, API, 'restApi()');

export function pagingOf(options: Partial<Paging>): Paging {
  const { maxLimit = Math.max(1000, options.defaultLimit ?? 0), defaultLimit = Math.min(100, maxLimit) } = options;
  if (!COUNT[1](maxLimit) || !COUNT[1](defaultLimit) || defaultLimit > maxLimit)
    throw new AccessControlError('defaultLimit and maxLimit are whole numbers above 0, and the first is no greater.');
  return { defaultLimit, maxLimit };
}

export function maxRowsOf(options: Partial<Paging> & { maxRows?: number }): number {
  const { maxRows = Math.max(100_000, 10 * pagingOf(options).maxLimit) } = options;
  if (options.maxRows !== undefined && !COUNT[1](maxRows))
    throw new AccessControlError('maxRows is a whole number above 0.');
  return maxRows;
}

/** A misspelt name must not leave a model exposed, so each has to mean one. */
export function schemasNamed(installation: Installation, names: readonly unknown[], option: string): ModelSchema[] {
  const all = installation.schemas();
  return names.map((name) => {
    if (isModel(name) && all.includes(schemaOf(name))) return schemaOf(name);
    if (typeof name !== 'string')
      throw new AccessControlError(`"${option}" lists ${describeType(name)} that is no model of this Sequelize.`);
    const answers = ({ name: own, model }: ModelSchema): boolean =>
      isSameName(own, name) || isSameName(namesOf(model).plural, name);
    const found = installation.find(name) ?? all.find(answers);
    if (found) return found;
    const known = all.map((schema) => schema.name);
    throw new AccessControlError(`"${option}" names "${name}", which is no model.${suggest(name, known)}`);
  });
}

export function modelEntries(installation: Installation, options: RestApiOptions): Map<ModelSchema, ModelOptions> {
  const entries = new Map<ModelSchema, ModelOptions>();
  for (const item of options.models ?? []) {
    const entry = (isPlainObject(item) ? item : { model: item }) as ModelOptions;
    const [schema] = schemasNamed(installation, [entry.model], 'models');
    checkController(entry, MODEL, `the options of ${schema!.name}`);
    const known = [...ROUTE_NAMES, 'GET', 'POST', 'PUT', 'PATCH', 'DELETE'];
    const stray = entry.methods?.find((name) => !known.includes(name));
    if (stray) throw new AccessControlError(`"methods" lists "${stray}", which is no route.${suggest(stray, known)}`);
    if (entries.has(schema!)) throw new AccessControlError(`"models" lists ${schema!.name} twice.`);
    entries.set(schema!, entry);
  }
  return entries;
}

function loadFolder(path: string): [string, unknown][] {
  const folder = resolve(path);
  const load = createRequire(join(folder, 'index.js'));
  return readdirSync(folder).flatMap((file) => {
    const [, name] = /^([^.]+)\.(?:[cm]?[jt]s|json)$/.exec(file) ?? [];
    if (name === undefined) return [];
    const exported = load(join(folder, file)) as Dictionary;
    const { __esModule, default: main, ...named } = exported;
    return [[name, main ?? (typeof exported === 'object' ? named : exported)]];
  });
}

/** The controller of each model, and under `'*'` that of all. */
export function controllersOf(
  installation: Installation,
  { controllers = {} }: RestApiOptions,
): Map<ModelSchema | '*', Controller> {
  const found = new Map<ModelSchema | '*', Controller>();
  for (const [name, given] of typeof controllers === 'string' ? loadFolder(controllers) : Object.entries(controllers)) {
    const key = name === '*' || name === '_default' ? '*' : schemasNamed(installation, [name], 'controllers')[0]!;
    const expectations = key === '*' ? { ...CONTROLLER, index: OWN_ROUTE, openapi: OWN_ROUTE } : CONTROLLER;
    checkController(given, expectations, `the controller "${name}"`);
    if (found.has(key)) throw new AccessControlError(`There are two controllers for "${name}".`);
    found.set(key, given as Controller);
  }
  return found;
}
