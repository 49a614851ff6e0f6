import { DataTypes, Sequelize } from 'sequelize';

export const sequelize = new Sequelize({
  dialect: 'sqlite',
  storage: ':memory:',
  logging: false,
  define: { timestamps: false },
});

const { BOOLEAN, DATE, INTEGER, STRING } = DataTypes;
const required = (type: DataTypes.DataType) => ({ type, allowNull: false });
const indexed = (...fields: string[]) => ({ indexes: fields.map((field) => ({ fields: [field] })) });

export const User = sequelize.define('User', { name: required(STRING), role: required(STRING) }, indexed('role'));
export const Folder = sequelize.define(
  'Folder',
  { name: required(STRING), ownerId: required(INTEGER), archived: { ...required(BOOLEAN), defaultValue: false } },
  indexed('ownerId', 'parentId'),
);
export const File = sequelize.define('File', { name: required(STRING) }, indexed('folderId'));
export const Group = sequelize.define('Group', { name: required(STRING) }, indexed('parentId'));
export const Member = sequelize.define('Member', { userId: required(INTEGER) }, indexed('userId', 'groupId'));
export const Share = sequelize.define('Share', {}, indexed('groupId', 'folderId'));
export const Link = sequelize.define(
  'Link',
  { token: required(STRING), expiresAt: required(DATE) },
  indexed('token', 'folderId'),
);

Folder.belongsTo(Folder, { as: 'parent', foreignKey: 'parentId' });
Folder.hasMany(Share, { as: 'shares', foreignKey: 'folderId' });
Folder.hasMany(Link, { as: 'links', foreignKey: 'folderId' });
File.belongsTo(Folder, { as: 'folder', foreignKey: 'folderId' });
Share.belongsTo(Group, { as: 'group', foreignKey: 'groupId' });
Group.hasMany(Group, { as: 'subgroups', foreignKey: 'parentId' });
Group.hasMany(Member, { as: 'members', foreignKey: 'groupId' });
