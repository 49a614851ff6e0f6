import type { Sequelize } from 'sequelize';
import { AccessControl } from '../../sequelize/permissions/access-control.js';
import { AccessControlError } from '../../core/errors.js';
import { mistakesIn } from '../../core/policy/validate.js';
import type { Database } from '../../sequelize/internals/index.js';
import { describeType } from '../../core/support.js';
import { schemasOf, PolicyAnalysis } from '../policy-analysis.js';
import { cancelledPaths } from './cancelled-paths.js';
import { deadGrants } from './dead-grants.js';
import { exposedSecrets } from './exposed-secrets.js';
import type { Finding } from './finding.js';
import { liftedDenies } from './lifted-denies.js';
import { missingIndexes } from './missing-indexes.js';
import { sharedTables } from './shared-tables.js';
import { startUpFindings } from './start-up.js';
import { ungrantedModels } from './ungranted-models.js';
import { unknownAttributeRoles, unknownNames, unknownRoles } from './unknown-names.js';
import { unreadableParents } from './unreadable-parents.js';
import { writableConditions } from './writable-conditions.js';

/** Each takes the rules that fit the models, since more about a broken rule would be noise. */
const CHECKS = [
  unknownNames,
  sharedTables,
  liftedDenies,
  deadGrants,
  cancelledPaths,
  writableConditions,
  unreadableParents,
  exposedSecrets,
  missingIndexes,
];

export function lint(ac: AccessControl, sequelize: Sequelize): Finding[] {
  const policy = AccessControl.policyOf(ac);
  if (typeof sequelize?.getQueryInterface !== 'function')
    throw new AccessControlError(`lint() takes a Sequelize instance second, not ${describeType(sequelize)}.`);
  const database = sequelize as unknown as Database;
  const analysis = new PolicyAnalysis(policy, schemasOf(database));
  const mistakes = mistakesIn(analysis.rules, analysis.schemas);
  const broken = new Set(mistakes.map(({ rule }) => rule));
  const sound = analysis.rules.rules.filter((rule) => !broken.has(rule));
  const findings = [
    ...startUpFindings(policy, database, mistakes),
    ...unknownRoles(analysis),
    ...unknownAttributeRoles(analysis),
    ...CHECKS.flatMap((check) => check(analysis, sound)),
    ...ungrantedModels(analysis),
  ];
  // A named rule for several roles is several rules, which a reader cannot tell apart.
  const distinct = [...new Map(findings.map((finding) => [JSON.stringify(finding), finding])).values()];
  return distinct.sort((a, b) => Number(b.severity === 'error') - Number(a.severity === 'error'));
}
