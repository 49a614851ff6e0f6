import type { Model, ModelStatic, Sequelize } from 'sequelize';
import { AccessControl, checkOptionNames } from '../access/access-control.js';
import type { Actor } from '../access/actor.js';
import { AccessControlError } from '../errors.js';
import { teach } from '../rewrite/fragments.js';
import { isModel, type Database } from '../sequelize/internals.js';
import { Sql } from '../sql/sql.js';
import { describeType, isArray } from '../support.js';
import { guardDatabase } from './database.js';
import { Installation } from './installation.js';
import { guardModel } from './models.js';

export interface GuardOptions {
  /** Turns any `actor` option that is not an actor, such as a user or an id, into one. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the application decides what it passes
  actor?: (value: any) => Actor | Promise<Actor>;
  /** A call without an actor throws. With `false` it runs unchecked. Default: `true`. */
  paranoia?: boolean;
  /** Models that are left unguarded. Guarded models that are included from them stay guarded. */
  except?: readonly (string | ModelStatic<Model>)[];
  /** Selecting a field or an include that is never readable throws, where it would be dropped. Default: `false`. */
  strict?: boolean;
  /** What becomes of `literal()` and `sequelize.query()` under an actor. Default: `'refuse'`. */
  rawSql?: 'refuse' | 'trust';
}

const EXPECTED: Record<keyof GuardOptions, [description: string, test: (value: unknown) => boolean]> = {
  actor: ['a function', (value) => typeof value === 'function'],
  paranoia: ['true or false', (value) => typeof value === 'boolean'],
  except: [
    'a list of models or names',
    (value) => isArray(value) && value.every((item) => typeof item === 'string' || isModel(item)),
  ],
  strict: ['true or false', (value) => typeof value === 'boolean'],
  rawSql: ["'refuse' or 'trust'", (value) => value === 'refuse' || value === 'trust'],
};

/**
 * Puts every model of a Sequelize instance under a policy, whether it is defined before or after this call.
 *
 * @example
 * guard(sequelize, ac);
 * await Order.findAll({ actor: ac.can('client').context(req) });
 */
export function guard(sequelize: Sequelize, ac: AccessControl, options: GuardOptions = {}): void {
  const database = sequelize as unknown as Database;
  if (typeof sequelize?.getQueryInterface !== 'function') {
    throw new AccessControlError(`guard() takes a Sequelize instance first, not ${describeType(sequelize)}.`);
  }
  checkOptionNames(options, Object.keys(EXPECTED), 'guard()');
  for (const [name, [description, test]] of Object.entries(EXPECTED)) {
    const value = options[name as keyof GuardOptions];
    if (value !== undefined && !test(value))
      throw new AccessControlError(`The guard's "${name}" must be ${description}.`);
  }
  const { generator } = Sql.of(database);
  const installation = new Installation(database, AccessControl.policyOf(ac), {
    settings: { strict: options.strict ?? false, trustsSql: options.rawSql === 'trust' },
    paranoia: options.paranoia ?? true,
    except: (options.except ?? []).map((item) => (typeof item === 'string' ? item : item.name)),
    parseActor: options.actor,
  });
  teach(generator);
  guardDatabase(installation);
  Object.values(database.models).forEach(guardModel);
  database.addHook('afterDefine', guardModel);
}
