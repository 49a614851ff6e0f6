import partition from 'lodash/partition.js';
import uniqBy from 'lodash/uniqBy.js';
import type { Sequelize } from 'sequelize';
import { AccessControl } from '../../sequelize/permissions/access-control.js';
import { AccessControlError } from '../../core/errors.js';
import { isStamp } from '../../core/policy/rule.js';
import { Validator } from '../../core/policy/validate.js';
import type { Database } from '../../sequelize/internals/index.js';
import { describeType } from '../../core/support.js';
import { schemasOf, PolicyAnalysis } from '../policy-analysis.js';
import { cancelledPaths } from './cancelled-paths.js';
import { deadGrant } from './dead-grants.js';
import { exposedSecrets, hasSecrets } from './exposed-secrets.js';
import type { Finding } from './finding.js';
import { liftedDeny } from './lifted-denies.js';
import { missingIndexes } from './missing-indexes.js';
import { partialPresets } from './partial-presets.js';
import { sharedTables } from './shared-tables.js';
import { startUpFindings } from './start-up.js';
import { ungrantedModels } from './ungranted-models.js';
import { unknownAttributeRoles, unknownNames, unknownRoles } from './unknown-names.js';
import { unreadableParents } from './unreadable-parents.js';
import { wallHoles } from './wall-holes.js';
import { writableConditions } from './writable-conditions.js';

export function lint(ac: AccessControl, sequelize: Sequelize): Finding[] {
  const policy = AccessControl.policyOf(ac);
  if (typeof sequelize?.getQueryInterface !== 'function')
    throw new AccessControlError(`lint() takes a Sequelize instance second, not ${describeType(sequelize)}.`);
  const database = sequelize as unknown as Database;
  const analysis = new PolicyAnalysis(policy, schemasOf(database));
  const { mistakes } = new Validator(analysis.schemas).survey(analysis.rules.index);
  const broken = new Set(mistakes.map(({ rule }) => rule));
  // More about a rule that does not fit the models would be noise.
  const sound = analysis.rules.rules.filter((rule) => !broken.has(rule));
  const [denies, grants] = partition(sound, (rule) => rule.denies);
  const reads = grants.filter(({ actions, fields }) => actions.matches('read') && fields.any);
  const findings = [
    ...startUpFindings(policy, database, mistakes),
    ...unknownRoles(analysis),
    ...unknownAttributeRoles(analysis),
    ...unknownNames(analysis, grants),
    ...sharedTables(analysis, sound),
    ...denies.flatMap((rule) => (isStamp(rule) ? [] : liftedDeny(analysis, rule))),
    ...partialPresets(analysis, sound),
    ...wallHoles(analysis, new Set(sound)),
    ...grants.flatMap((rule) => deadGrant(analysis, rule)),
    ...reads.flatMap((rule) => cancelledPaths(analysis, rule)),
    ...writableConditions(analysis, new Set(sound)),
    ...unreadableParents(analysis, new Set(sound)),
    ...(analysis.schemas.some(hasSecrets) ? reads.flatMap((rule) => exposedSecrets(analysis, rule)) : []),
    ...missingIndexes(analysis, sound),
    ...ungrantedModels(analysis),
  ];
  // A named rule for several roles is several rules, which a reader cannot tell apart.
  const distinct = uniqBy(findings, (finding) => JSON.stringify(finding));
  return distinct.sort((a, b) => Number(b.severity === 'error') - Number(a.severity === 'error'));
}
