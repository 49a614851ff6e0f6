import { DataTypes } from 'sequelize';
import { root } from './models.js';

const { BOOLEAN, INTEGER, STRING } = DataTypes;

export const OVER_QUOTA = { org: { tasks: { $count: { $gt: { $col: 'maxTasks' } } } } };
export const WITHIN_QUOTA = { org: { tasks: { $count: { $lte: { $col: 'maxTasks' } } } } };
const admins = ($count) => ({ users: { $count, $where: { role: 'admin' } } });
export const LAST_ADMIN = { role: 'admin', org: admins({ $lt: 1 }) };
export const ADMIN_STAYS = { $or: [{ role: { $ne: 'admin' } }, { org: admins({ $gte: 1 }) }] };

/** Three orgs with room for `maxTasks` tasks each. Users 1 and 2 are the admins of org 1, and user 4 is that of org 2. */
export async function quotas(sequelize, maxTasks = 2, { paranoid = false } = {}) {
  const soft = { paranoid, timestamps: paranoid };
  const indexed = () => ({ indexes: [{ fields: ['orgId'] }] });
  const Org = sequelize.define('Org', { maxTasks: INTEGER, plan: STRING }, soft);
  const Task = sequelize.define(
    'Task',
    { code: { type: STRING(20), unique: true }, done: { type: BOOLEAN, defaultValue: false }, size: INTEGER },
    { ...soft, ...indexed() },
  );
  const User = sequelize.define('User', { name: STRING, role: STRING }, { ...soft, ...indexed() });
  const Team = sequelize.define('Team', { seats: INTEGER });
  const Seat = sequelize.define('Seat', {});
  for (const [as, model] of Object.entries({ tasks: Task, users: User, teams: Team })) {
    Org.hasMany(model, { as, foreignKey: 'orgId' });
    model.belongsTo(Org, { as: 'org', foreignKey: 'orgId' });
  }
  Team.hasMany(Task, { as: 'tasks', foreignKey: 'teamId' });
  Task.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
  Team.belongsToMany(User, { as: 'members', through: Seat, foreignKey: 'teamId', otherKey: 'userId' });
  User.belongsToMany(Team, { as: 'teams', through: Seat, foreignKey: 'userId', otherKey: 'teamId' });
  Seat.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
  await sequelize.sync();
  await Org.bulkCreate([{ maxTasks }, { maxTasks }, { maxTasks }], root);
  const users = ['admin 1', 'admin 1', 'member 1', 'admin 2'].map((user) => user.split(' '));
  await User.bulkCreate(
    users.map(([role, orgId]) => ({ role, orgId })),
    root,
  );
  const tasksOf = (...orgs) => Promise.all(orgs.map((orgId) => Task.count({ where: { orgId }, ...root })));
  return { Org, Task, User, Team, Seat, tasksOf };
}
