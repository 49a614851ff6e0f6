import type { Sequelize } from 'sequelize';
import { AccessControl } from '../permissions/access-control.js';
import { isolateRequests } from '../../runtime/scope.js';
import { setUp } from '../attributes/attribute-rules.js';
import type { Policy } from '../../core/policy/policy.js';
import { enableFragments } from '../rewrite/fragments.js';
import { keepDecimalDigits } from '../models/decimal-digits.js';
import { databaseOf, type Database } from '../internals/index.js';
import { forEachModel, layer } from '../internals/patch.js';
import { nestJoinedRowsDirectly } from '../internals/shortcuts/joined-rows.js';
import { shortenStatements } from '../internals/shortcuts/statements.js';
import { Sql } from '../../sql/sql.js';
import { guardHooks } from '../hooks/run-hooks.js';
import type * as Report from '../report/reporter.js';
import { joinTransactions } from '../transactions/joining.js';
import { Installation, type Preset } from './installation.js';
import { guardModel } from './models.js';
import { checkGuardOptions, type GuardOptions } from './options.js';
import { guardRawSql } from './raw-sql.js';
import { readCollations } from './read-collations.js';
import { guardSelects } from './select-statements.js';
import { refuseOldServers, refuseUnsafeModes } from './server-modes.js';
import { guardWrites } from './write-statements.js';

const patch = layer();

/**
 * Puts every model of a Sequelize instance under a policy, whether it is defined before or after this call.
 *
 * @example
 * guard(sequelize, ac);
 * await Order.findAll({ actor: ac.can('client').context(req) });
 */
export function guard(sequelize: Sequelize, ac: AccessControl, options: GuardOptions = {}): void {
  const database = databaseOf(sequelize, 'guard()');
  checkGuardOptions(options);
  install(database, AccessControl.policyOf(ac), options);
}

function startReporting(installation: Installation, options: GuardOptions): void {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded on first use, since few servers report
  const { Reporter } = require('../report/reporter.js') as typeof Report;
  installation.reporter = new Reporter(installation, options);
}

/** A policy may outlive an instance, as on a server with a database for each tenant. */
function releaseOnClose(installation: Installation): void {
  patch(
    installation.database.connectionManager,
    'close',
    (original: () => unknown) =>
      function close(this: unknown) {
        installation.policy.closeCatalog(installation);
        return original.call(this);
      },
  );
}

export function install(database: Database, policy: Policy, options: GuardOptions, preset?: Preset): Installation {
  const { generator } = Sql.of(database);
  setUp(database);
  const installation = new Installation(database, policy, options, preset);
  const { report, trustHooks } = installation.lists;
  if (report.isAll || report.names.length > 0) startReporting(installation, options);
  releaseOnClose(installation);
  isolateRequests();
  enableFragments(generator);
  guardSelects(installation);
  guardWrites(installation);
  joinTransactions(database);
  guardRawSql(installation);
  readCollations(database);
  refuseUnsafeModes(database);
  refuseOldServers(installation);
  keepDecimalDigits(database);
  shortenStatements(database);
  nestJoinedRowsDirectly(database);
  forEachModel(patch, database, (model) => {
    guardHooks(model, trustHooks);
    guardModel(model);
  });
  return installation;
}
