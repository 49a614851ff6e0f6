import type { Sequelize } from 'sequelize';
import { AccessControl } from '../permissions/access-control.js';
import { checkOptionNames } from '../../core/options.js';
import type { Actor } from '../../runtime/actor.js';
import { isolateRequests } from '../../runtime/scope.js';
import { setUp } from '../attributes/attribute-rules.js';
import { AccessControlError } from '../../core/errors.js';
import type { Policy } from '../../core/policy/policy.js';
import { enableFragments } from '../rewrite/fragments.js';
import { keepDecimalDigits } from '../models/decimal-digits.js';
import { databaseOf, type Database } from '../internals/index.js';
import { forEachModel, layer } from '../internals/patch.js';
import { nestJoinedRowsDirectly } from '../internals/shortcuts/joined-rows.js';
import { shortenStatements } from '../internals/shortcuts/statements.js';
import { Sql } from '../../sql/sql.js';
import type { Listener } from './audit.js';
import { guardDatabase } from './query-interface.js';
import { callerOfHook, guardHooks } from '../hooks/run-hooks.js';
import { Installation, type GuardSetup, type Reporting } from './installation.js';
import { isModelList, ModelList, type Models } from './model-list.js';
import { guardModel } from './models.js';
import { refuseOldServers } from './old-servers.js';
import type { ReportFinding } from '../report/finding.js';
import type * as Report from '../report/install.js';
import type { ReportOptions } from '../report/options.js';
import { refuseUnsafeModes } from './server-modes.js';

/** The options of `guard`. */
export interface GuardOptions {
  /** Turns any `actor` option that is not an actor, such as a user or an id, into one. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the application decides what it passes
  actor?: (value: any) => Actor | Promise<Actor>;
  /** A call without an actor throws. With `false` it runs unchecked. Default: `true`. */
  paranoia?: boolean;
  /** Models that are left unguarded. Guarded models that are included from them stay guarded. */
  except?: Models;
  /** The only models that are guarded. All others are as if `except` listed them. */
  only?: Models;
  /**
   * Models whose hooks and validators run as `Omnipotent`, or `true` for all. The call itself is still checked. Other hooks
   * run as their caller, and a query of theirs throws if the policy could withhold something from it. With `false` it
   * gets what the caller may see.
   */
  trustHooks?: boolean | Models;
  /** Selecting a field or an include that is never readable throws, where it would be dropped. Default: `false`. */
  strict?: boolean;
  /** What becomes of `literal()` and `sequelize.query()` under an actor. Default: `'refuse'`. */
  rawSql?: 'refuse' | 'trust';
  /** Is told of each call that the policy has allowed or refused, once that call has ended. */
  onDecision?: Listener;
  /** Models whose calls run as without a policy, or `true` for all. What enforcing would change is reported. */
  report?: boolean | Models;
  /** Gets each finding of `report`. By default each distinct one is printed once. */
  onReport?: (finding: ReportFinding) => unknown;
  /** The share of calls that `report` looks at, from 0 to 1. Default: 1. */
  reportSample?: number;
}

const patch = layer();

const EXPECTED: Record<keyof GuardOptions, [description: string, test: (value: unknown) => boolean]> = {
  actor: ['a function', (value) => typeof value === 'function'],
  paranoia: ['true or false', (value) => typeof value === 'boolean'],
  except: ['a list of models or names', isModelList],
  only: ['a list of at least one model or name', (value) => isModelList(value) && (value as Models).length > 0],
  trustHooks: ['true, false or a list of models or names', (value) => typeof value === 'boolean' || isModelList(value)],
  strict: ['true or false', (value) => typeof value === 'boolean'],
  rawSql: ["'refuse' or 'trust'", (value) => value === 'refuse' || value === 'trust'],
  onDecision: ['a function', (value) => typeof value === 'function'],
  report: ['true, false or a list of models or names', (value) => typeof value === 'boolean' || isModelList(value)],
  onReport: ['a function', (value) => typeof value === 'function'],
  reportSample: ['a number from 0 to 1', (value) => typeof value === 'number' && value >= 0 && value <= 1],
};

/**
 * Puts every model of a Sequelize instance under a policy, whether it is defined before or after this call.
 *
 * @example
 * guard(sequelize, ac);
 * await Order.findAll({ actor: ac.can('client').context(req) });
 */
export function guard(sequelize: Sequelize, ac: AccessControl, options: GuardOptions = {}): void {
  const database = databaseOf(sequelize, 'guard()');
  checkOptionNames(options, Object.keys(EXPECTED), 'guard()');
  for (const [name, [description, test]] of Object.entries(EXPECTED)) {
    const value = options[name as keyof GuardOptions];
    if (value !== undefined && !test(value))
      throw new AccessControlError(`The guard's "${name}" must be ${description}.`);
  }
  if (options.only && options.except)
    throw new AccessControlError(
      'The guard takes "only" or "except", not both. Leave out of "only" what is to stay unguarded.',
    );
  const except = new ModelList('except', options.except);
  const only = new ModelList('only', options.only ?? true);
  const trustHooks = new ModelList('trustHooks', options.trustHooks);
  const report = new ModelList('report', options.report);
  const { actor, onReport, reportSample: sample } = options;
  const setup: GuardSetup = {
    settings: { strict: options.strict ?? false, trustsSql: options.rawSql === 'trust' },
    paranoia: options.paranoia ?? true,
    lists: [except, only, trustHooks, report],
    trustHooks,
    onDecision: options.onDecision,
    exempts: (model) => except.has(model) || !only.has(model),
    parseActor: actor && ((value) => actor(value)),
  };
  const isReporting = report.isAll || report.names.length > 0;
  install(database, AccessControl.policyOf(ac), setup, isReporting ? { models: report, onReport, sample } : undefined);
}

function startReporting(installation: Installation, options: ReportOptions): Reporting {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded on first use, since few servers report
  const loaded = require('../report/install.js') as typeof Report;
  return loaded.reportingFor(installation, options);
}

export function install(database: Database, policy: Policy, setup: GuardSetup, report?: ReportOptions): Installation {
  const { generator } = Sql.of(database);
  const rules = setUp(database);
  const installation = new Installation(database, policy, setup);
  rules.actorFor = (given, row) =>
    installation.actorFor(given === undefined ? callerOfHook(row) : given, row.constructor.name);
  const reporting = report && startReporting(installation, report);
  installation.reporting = reporting;
  rules.isReported = reporting?.json.bind(reporting);
  isolateRequests();
  enableFragments(generator);
  guardDatabase(installation);
  refuseUnsafeModes(database);
  refuseOldServers(installation);
  keepDecimalDigits(database);
  shortenStatements(database);
  nestJoinedRowsDirectly(database);
  forEachModel(patch, database, (model) => {
    guardHooks(model, setup.trustHooks);
    guardModel(model);
    reporting?.adopt(model);
  });
  return installation;
}
