import { DataTypes, Sequelize } from 'sequelize';

/** Each tenant has this many users, and ten rows of each large table for each of them. */
export const TENANT = 1000;
export const ROWS_PER_USER = 10;
const MEMBERS = 50;

export function defineCompany(url, prefix) {
  const sequelize = new Sequelize(url, { logging: false, define: { timestamps: false, underscored: true } });
  const { INTEGER, STRING } = DataTypes;
  const define = (name, columns, ...indexed) =>
    sequelize.define(name, columns, {
      tableName: `${prefix}${name.toLowerCase()}s`,
      indexes: indexed.map((fields) => ({ fields: fields.split(' ') })),
    });
  const User = define('User', { name: STRING(40), role: STRING(20), orgId: INTEGER }, 'name', 'org_id role');
  const Project = define('Project', {});
  const Member = define('Member', { userId: INTEGER }, 'project_id', 'user_id');
  const Task = define('Task', { orgId: INTEGER, ownerId: INTEGER }, 'project_id', 'owner_id');
  const Folder = define('Folder', { orgId: INTEGER, ownerId: INTEGER }, 'parent_id', 'owner_id');
  const Share = define('Share', { userId: INTEGER }, 'folder_id', 'user_id');
  const by = (as, foreignKey) => ({ as, foreignKey, constraints: false });
  Task.belongsTo(Project, by('project', 'projectId'));
  Project.hasMany(Member, by('members', 'projectId'));
  Folder.belongsTo(Folder, by('parent', 'parentId'));
  Folder.hasMany(Share, by('shares', 'folderId'));
  return { sequelize, User, Project, Member, Task, Folder, Share };
}

/**
 * Every table is numbered tenant by tenant. A tenant has 5 admins, projects of 50 members, and one tree of folders, 9 levels
 * deep. Each folder is shared with one user, and the top ones with many. Some owners and members belong to another tenant.
 */
export async function fillCompany({ sequelize, ...models }, users) {
  const isPostgres = sequelize.getDialect() === 'postgres';
  const [rows, perTenant] = [users * ROWS_PER_USER, TENANT * ROWS_PER_USER];
  const groupOf = (size) => `((seq - 1) ${isPostgres ? '/' : 'DIV'} ${size})`;
  const userOf = (tenant, step) => `(${tenant} * ${TENANT} + (seq * ${step}) % ${TENANT + 10}) % ${users} + 1`;
  const owned = { org_id: groupOf(perTenant), owner_id: userOf(groupOf(perTenant), 7) };
  const [first, place] = [`${groupOf(perTenant)} * ${perTenant}`, `(seq - 1) % ${perTenant}`];
  const fill = (model, count, columns) =>
    sequelize.query(
      `INSERT INTO ${model.tableName} (${['id', ...Object.keys(columns)].join(', ')})
       SELECT ${['seq', ...Object.values(columns)].join(', ')}
       FROM ${isPostgres ? `generate_series(1, ${count}) AS seq` : `seq_1_to_${count}`}`,
    );
  const { User, Project, Member, Task, Folder, Share } = models;
  await sequelize.sync();
  const role = "CASE WHEN seq % 200 = 0 THEN 'admin' WHEN seq % 20 = 1 THEN 'retired' ELSE 'user' END";
  await fill(User, users, { name: 'MD5(CONCAT(seq))', role, org_id: groupOf(TENANT) });
  await fill(Project, rows / MEMBERS, {});
  const projectId = `${groupOf(MEMBERS)} + 1`;
  await fill(Member, rows, { project_id: projectId, user_id: userOf(groupOf(perTenant), 13) });
  await fill(Task, rows, { ...owned, project_id: projectId });
  await fill(Folder, rows, {
    ...owned,
    parent_id: `CASE WHEN ${place} > 0 THEN ${first} + FLOOR((${place} - 1) / 3) + 1 END`,
  });
  const folderId = `CASE WHEN ${place} < 200 THEN ${first} + seq % 4 + 1 ELSE seq END`;
  await fill(Share, rows, { folder_id: folderId, user_id: userOf(groupOf(perTenant), 17) });
  for (const { tableName } of Object.values(models))
    await sequelize.query(`${isPostgres ? 'VACUUM ANALYZE' : 'ANALYZE TABLE'} ${tableName}`);
}
