import { createRequire } from 'node:module';
import { extname, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Sequelize } from 'sequelize';
import { AccessControl } from '../../sequelize/permissions/access-control.js';
import { AccessControlError } from '../../core/errors.js';
import { Validator } from '../../core/policy/validate.js';
import type { Database } from '../../sequelize/internals/index.js';
import { describeType, readKey } from '../../core/support.js';
import { schemasOf, PolicyAnalysis } from '../policy-analysis.js';
import { TIMEOUT, UsageError, type Input } from './command.js';
import { readInput } from './files.js';

export const MODULE_NOTE = 'The module exports "ac" and "sequelize". It is run, and no database is queried.';

const hasCode = (error: unknown, ...codes: unknown[]): boolean => codes.includes(readKey(error, 'code'));

const isUnloadable = (error: unknown): boolean =>
  hasCode(error, 'ERR_UNKNOWN_FILE_EXTENSION', 'ERR_UNSUPPORTED_TYPESCRIPT_SYNTAX');

function failure(path: string, error: unknown): Error {
  if (/\.[cm]?tsx?$/.test(path) && isUnloadable(error))
    return new UsageError(
      process.execArgv.some((flag) => flag.startsWith('--import'))
        ? `The loader cannot load ${path}. ts-node/register takes only CommonJS: for an ES module, use --import tsx.`
        : `Node cannot load ${path} by itself. Name your TypeScript loader, as in --import tsx.`,
    );
  if (path.endsWith('.json') && hasCode(error, 'ERR_IMPORT_ASSERTION_TYPE_MISSING', 'ERR_IMPORT_ATTRIBUTE_MISSING'))
    return new UsageError(`${path} is JSON. This takes a module that exports "ac" and "sequelize".`);
  return new UsageError(`Loading ${path} failed.`, { cause: error });
}

/** ts-node and its like teach only `require` to read TypeScript. Node would either refuse the file, or read it without them. */
async function load(file: string): Promise<unknown> {
  const require = createRequire(file);
  const required = (): unknown => ({ default: require(file) as unknown });
  const imported = (): Promise<unknown> => import(pathToFileURL(file).href);
  const isTaught = /^\.c?tsx?$/.test(extname(file)) && extname(file) in require.extensions;
  const isTsNode = isTaught && Symbol.for('ts-node.register.instance') in process;
  try {
    return await (isTsNode ? required() : imported());
  } catch (error) {
    if (isTsNode && hasCode(error, 'ERR_REQUIRE_ESM')) return imported();
    if (isTaught && !isTsNode && isUnloadable(error)) return required();
    throw error;
  }
}

async function exportsOf(path: string): Promise<(name: string) => Promise<unknown>> {
  if (path === '-') throw new UsageError('A module is a file. It cannot come from standard input.');
  readInput(path);
  const failed = (error: unknown): never => {
    throw failure(path, error);
  };
  const namespace = (await load(resolve(path)).catch(failed)) as Record<string, unknown>;
  // CommonJS arrives as the default export, and a compiled default export as the default of that.
  const fallback: unknown = await Promise.resolve(namespace.default).catch(failed);
  const holders = [namespace, fallback, readKey(fallback, 'default')];
  return async (name) => {
    const value = holders.map((holder) => readKey(holder, name)).find((found) => found !== undefined);
    if (value !== undefined) return Promise.resolve(value).catch(failed);
    const keys = holders.flatMap((holder) => Object.keys(holder ?? {}));
    const names = [...new Set(keys)].filter((key) => !/^(default|__esModule|module\.exports)$/.test(key));
    throw new UsageError(
      `${path} does not export "${name}". It exports ${names.slice(0, 12).join(', ') || 'nothing'}.`,
    );
  };
}

function asSequelize(value: unknown, path: string): Sequelize {
  if (typeof (value as Partial<Sequelize> | null)?.getQueryInterface !== 'function')
    throw new UsageError(`The "sequelize" of ${path} is ${describeType(value)}, not a Sequelize instance.`);
  if (Object.keys((value as Sequelize).models).length > 0) return value as Sequelize;
  throw new UsageError(`The "sequelize" of ${path} has no models. Import the files that define them there.`);
}

/** A module that waits for its database, with a retry or a socket open, would otherwise hold the command for ever. */
function inTime<T>(path: string, input: Input, load: (path: string) => Promise<T>): Promise<T> {
  const seconds = Number(input.text('timeout') ?? TIMEOUT);
  if (!(seconds > 0 && seconds <= 86_400))
    throw new UsageError('--timeout takes a number of seconds, above 0 and up to 86400.');
  const message = `${path} is still loading after ${seconds} s. If it waits for a database, export the policy from a module that does not. If it is only slow, raise --timeout.`;
  const late = new Promise<never>((_, reject) =>
    setTimeout(() => reject(new UsageError(message)), seconds * 1000).unref(),
  );
  return Promise.race([load(path), late]);
}

export const loadModels = (path: string, input: Input): Promise<Sequelize> =>
  inTime(path, input, async () => asSequelize(await (await exportsOf(path))('sequelize'), path));

export const loadModule = (path: string, input: Input): ReturnType<typeof policyIn> => inTime(path, input, policyIn);

async function policyIn(path: string): Promise<{ ac: AccessControl; sequelize: Sequelize }> {
  const exported = await exportsOf(path);
  const ac = await exported('ac');
  if (ac instanceof AccessControl) return { ac, sequelize: asSequelize(await exported('sequelize'), path) };
  throw new UsageError(
    typeof (ac as Partial<AccessControl> | null)?.deny === 'function'
      ? `The "ac" of ${path} comes from another package, or another copy of this one. Run the project's own, with npx.`
      : `The "ac" of ${path} is ${describeType(ac)}, not an AccessControl.`,
  );
}

/** The guard would run no query under a policy that does not fit its models, so there is nothing true to show of one. */
export function analysisOf(ac: AccessControl, sequelize: Sequelize): PolicyAnalysis {
  const policy = AccessControl.policyOf(ac);
  const schemas = schemasOf(sequelize as unknown as Database);
  try {
    new Validator(schemas).validate(policy.current().index);
  } catch (error) {
    if (!(error instanceof AccessControlError)) throw error;
    throw new UsageError(`${error.message} For all such mistakes, run sequelize-grants lint.`);
  }
  return new PolicyAnalysis(policy, schemas);
}
