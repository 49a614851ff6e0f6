/** The models of the suite `growth`. Teams have projects, which have tasks, which have notes. Folders form a tree. */
import { DataTypes, Sequelize } from 'sequelize';

const { BOOLEAN, INTEGER, JSON: JSON_TYPE, STRING } = DataTypes;

export const ROWS = 10_000;
export const TENANT = 1;
export const NOTE_TEXTS = Array.from({ length: 12 }, (_, index) => `text${index}`);

/** The numbers from 1 to `length`. */
export const upTo = (length) => Array.from({ length }, (_, index) => index + 1);

/** Each model has a tenant, soft delete, a default scope, a hook and a hidden field. */
export function defineOffice({ url, prefix }) {
  const sequelize = new Sequelize(url, {
    logging: false,
    pool: { max: 1, idle: 3_600_000 },
    // Twenty includes make longer names than PostgreSQL takes.
    minifyAliases: url.startsWith('postgres'),
  });
  const define = (name, attributes, indexed = []) =>
    sequelize.define(
      name,
      {
        ...attributes,
        tenantId: { type: INTEGER, allowNull: false, defaultValue: TENANT },
        archived: { type: BOOLEAN, allowNull: false, defaultValue: false },
        secret: { type: INTEGER, hidden: true },
      },
      {
        tableName: prefix + name.toLowerCase(),
        paranoid: true,
        defaultScope: { where: { archived: false } },
        hooks: { beforeSave: (row) => void row.changed() },
        indexes: indexed.map((field) => ({ fields: [field] })),
      },
    );
  const key = () => ({ type: INTEGER, primaryKey: true });
  const texts = Object.fromEntries(NOTE_TEXTS.map((name) => [name, STRING(20)]));
  const Team = define('Team', { ownerId: INTEGER });
  const Project = define('Project', {}, ['teamId']);
  const Task = define('Task', { lines: JSON_TYPE }, ['projectId']);
  const Note = define('Note', { kind: INTEGER, ...texts }, ['taskId']);
  const Folder = define('Folder', { ownerId: INTEGER }, ['parentId', 'ownerId']);
  const Seat = define('Seat', { teamId: key(), userId: key(), level: INTEGER });
  const belongsTo = (model, target, as) => model.belongsTo(target, { as, foreignKey: `${as}Id`, constraints: false });
  belongsTo(Project, Team, 'team');
  belongsTo(Task, Project, 'project');
  belongsTo(Task, Folder, 'folder');
  belongsTo(Note, Task, 'task');
  belongsTo(Folder, Folder, 'parent');
  Folder.belongsTo(Folder, { as: 'p', foreignKey: 'previousId', constraints: false });
  return { sequelize, Team, Project, Task, Note, Folder, Seat };
}

/** Row n of each table belongs to row n of the table above. User 1 owns every tenth team, and the root of the tree. */
export async function fillOffice({ sequelize, Team, Project, Task, Note, Folder, Seat }) {
  const texts = Object.fromEntries(NOTE_TEXTS.map((name) => [name, 'Some words']));
  const tables = new Map([
    [Team, (n) => ({ ownerId: n % 10 })],
    [Project, (n) => ({ teamId: n })],
    [Task, (n) => ({ projectId: n })],
    [Note, (n) => ({ taskId: n, kind: n % 3, ...texts })],
    [Folder, (n) => ({ ownerId: n === 1 ? 1 : 2, parentId: (n + 2) >> 2 || null, previousId: n + 1 })],
    [Seat, (n) => ({ teamId: n, userId: n, level: 0 })],
  ]);
  await sequelize.sync();
  for (const [model, rowAt] of tables) {
    await model.bulkCreate(upTo(ROWS).map(rowAt), { returning: false });
    await sequelize.query(
      `${sequelize.getDialect() === 'postgres' ? 'VACUUM ANALYZE' : 'ANALYZE TABLE'} ${model.tableName}`,
    );
  }
}
