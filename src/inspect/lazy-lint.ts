import type { Sequelize } from 'sequelize';
import type { AccessControl } from '../sequelize/permissions/access-control.js';
import type { Finding } from './lint/finding.js';
import type * as Lint from './lint/lint.js';

/**
 * Mistakes and risks in a policy, errors first. It needs no database and no guard, and calls none of the policy's
 * functions.
 *
 * @example expect(lint(ac, sequelize)).toEqual([])
 */
export function lint(ac: AccessControl, sequelize: Sequelize): Finding[] {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded on first use, since servers seldom lint
  const loaded = require('./lint/lint.js') as typeof Lint;
  return loaded.lint(ac, sequelize);
}
