import { DataTypes } from 'sequelize';
import { beforeEach } from 'vitest';
import { redactHistory, trackHistory } from '../../src/history/index.js';
import { AccessControl, guard } from '../../src/index.js';
import type { Database } from './databases.js';
import { json, root, useModels } from './models.js';

const { STRING, INTEGER, BOOLEAN, DATE, JSON: JSON_TYPE } = DataTypes;

/** Projects with tasks and members, whose history is stored in `Log`. Each test starts without rows or rules. */
export function useHistory(database: Database, guardOptions = {}) {
  const statements: string[] = [];
  const sequelize = useModels(database, { logging: (sql) => statements.push(sql) });
  const Project = sequelize.define(
    'project',
    { name: STRING, ownerId: INTEGER, budget: { type: INTEGER, field: 'the_budget' }, due: DATE, meta: JSON_TYPE },
    { history: true, paranoid: true },
  );
  const Task = sequelize.define('task', { name: STRING, cost: INTEGER }, { paranoid: true });
  const User = sequelize.define('user', { name: STRING, email: STRING });
  const Member = sequelize.define('member', { isAdmin: BOOLEAN, rate: INTEGER });
  const Log = sequelize.define('log', {
    type: STRING,
    reference: STRING,
    action: STRING,
    data: JSON_TYPE,
    actor: JSON_TYPE,
  });
  Project.hasMany(Task, { extendHistory: true });
  Project.belongsToMany(User, { through: Member, extendHistory: true });
  Project.belongsTo(User, { as: 'lead', extendHistory: true });

  const logged = [];
  trackHistory(sequelize, {
    log(entries, { transaction }) {
      logged.push(...entries);
      return Log.bulkCreate(entries, { transaction });
    },
  });
  const ac = new AccessControl();
  guard(sequelize, ac, guardOptions);
  const actor = ac.can('staff').context({ user: { id: 7 } });
  const clearRules = () => ac.setGrants([]).grant('staff').execute('create').on('log');
  beforeEach(() => {
    logged.length = 0;
    clearRules();
  });

  const stored = (options = {}) => Log.findAll({ order: ['id'], ...options, ...root });
  const redact = async (entries?, options = {}) =>
    redactHistory(sequelize, entries ?? (await stored()), { actor, ...options });
  return {
    ...{ sequelize, Project, Task, User, Member, Log, ac, actor, logged, clearRules, stored, redact },
    read: () => ac.grant('staff').execute('read'),
    /** The `before` and `after` of each entry that is shown. */
    changes: async (entries?, options?) =>
      json(await redact(entries, options)).map(({ data }) => [data.before, data.after]),
    async statementsOf(work: () => Promise<unknown>) {
      statements.length = 0;
      await work();
      return statements.length;
    },
  };
}
