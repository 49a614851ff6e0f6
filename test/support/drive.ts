import { DataTypes } from 'sequelize';
import { root } from './models.js';
import { ids } from './shop.js';

export const OWNED = { ownerId: '$.id' };
export const inherited = (action: string) => ({ parent: { $can: action } });
export const BELOW_ARCHIVED = { parent: { $anyDepth: { archived: true } } };

/**
 * The actor is user 1.
 *
 *     1 (user 2) ─ 2 (user 1) ─ 3 ─ 4 (archived) ─ 5 ─ 6
 *                └ 7
 *     8 ⇄ 9 (user 1)        10 ⇄ 11
 */
const FOLDERS = [
  { ownerId: 2 },
  { parentId: 1, ownerId: 1 },
  { parentId: 2 },
  { parentId: 3, archived: true },
  { parentId: 4 },
  { parentId: 5 },
  { parentId: 1 },
  { parentId: 9 },
  { parentId: 8, ownerId: 1 },
  { parentId: 11 },
  { parentId: 10 },
];

/** Folders with files, and groups in groups that they can be shared with, on a connection from `usePolicyOn`. */
export function defineDrive(sequelize, folderOptions = {}) {
  const { BOOLEAN, INTEGER, STRING } = DataTypes;
  const archived = { type: BOOLEAN, allowNull: false, defaultValue: false };
  const Folder = sequelize.define('Folder', { name: STRING, ownerId: INTEGER, archived }, folderOptions);
  const File = sequelize.define('File', {});
  const Group = sequelize.define('Group', { leadId: INTEGER });
  const Nesting = sequelize.define('Nesting', {});
  const by = (as, foreignKey) => ({ as, foreignKey, constraints: false });
  Folder.belongsTo(Folder, by('parent', 'parentId'));
  Folder.hasMany(Folder, by('children', 'parentId'));
  Folder.hasMany(File, by('files', 'folderId'));
  Folder.belongsTo(Group, by('group', 'groupId'));
  File.belongsTo(Folder, by('folder', 'folderId'));
  Group.belongsToMany(Group, { ...by('subgroups', 'outerId'), through: Nesting, otherKey: 'innerId' });
  return { Folder, File, Group, Nesting };
}

export async function drive(setup, folderOptions = {}) {
  const models = defineDrive(setup.sequelize, folderOptions);
  await setup.sequelize.sync();
  await models.Folder.bulkCreate(FOLDERS, root);
  const readable = async (options = {}) => ids(await models.Folder.findAll({ ...setup.me, ...options }));
  return { ...setup, ...models, readable };
}
