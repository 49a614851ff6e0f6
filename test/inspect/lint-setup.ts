import { DataTypes, Sequelize } from 'sequelize';
import { AccessControl } from '../../src/index.js';
import { lint } from '../../src/inspect/lint/lint.js';

export function models(dialect: 'sqlite' | 'mariadb' = 'sqlite') {
  const { STRING, INTEGER, BOOLEAN, DATE, ENUM } = DataTypes;
  const sequelize = new Sequelize({ dialect, logging: false, define: { timestamps: false } });
  const required = (type) => ({ type, allowNull: false });
  const User = sequelize.define('User', {
    name: STRING,
    email: { type: STRING, unique: true },
    shopId: INTEGER,
    passwordHash: STRING,
  });
  const Key = sequelize.define('Key', {
    apiToken: { type: STRING, hidden: true },
    tokenCount: INTEGER,
    tokenType: STRING,
    passwordChangedAt: DATE,
  } as never);
  const Project = sequelize.define(
    'Project',
    { ownerId: required(INTEGER), shopId: required(INTEGER), title: STRING },
    { paranoid: true, timestamps: true, indexes: [{ fields: ['ownerId', 'shopId'] }] },
  );
  const Member = sequelize.define('Member', { isAdmin: BOOLEAN });
  const Task = sequelize.define('Task', {
    ownerId: INTEGER,
    level: INTEGER,
    locked: required(BOOLEAN),
    state: required(ENUM('open', 'shut')),
    title: STRING,
  });
  const Note = sequelize.define('Note', { text: DataTypes.CITEXT });
  Task.belongsTo(Project, { as: 'project', foreignKey: 'projectId' });
  Task.belongsTo(User, { as: 'author', foreignKey: { name: 'authorId', allowNull: false } });
  Task.hasMany(Note, { as: 'notes', foreignKey: 'taskId' });
  Project.belongsToMany(User, { as: 'users', through: Member, foreignKey: 'projectId', otherKey: 'userId' });
  Project.hasMany(Member, { as: 'members', foreignKey: 'projectId' });
  Member.belongsTo(Project, { as: 'project', foreignKey: 'projectId' });
  Key.belongsTo(User, { as: 'user', foreignKey: 'userId' });
  return sequelize;
}

export const sequelize = models();
export const ME = '$.user.id';
export const grant = (action, resource, rest = {}) => ({ role: 'user', action, resource, ...rest });
export const deny = (action, resource, rest = {}) => grant(action, resource, { effect: 'deny', ...rest });
export const equals = (args) => ({ Fn: 'EQUALS', args });
export const readTasks = grant('read', 'Task');
export const readOwn = (resource) => grant('read', resource, { where: { ownerId: ME } });
export const readJoined = grant('read', 'Project', { where: { users: { $some: { id: ME } } } });
export const found = (grants, code, database = sequelize) =>
  lint(new AccessControl(grants), database).filter((finding) => finding.code === code);
