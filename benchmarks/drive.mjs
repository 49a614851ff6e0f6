import { DataTypes, Sequelize } from 'sequelize';

const DEPTH = 12;
export const FEW = 100;

/** The first owns the top folder. One folder is shared with the second. */
export const USERS = { most: 1, few: 2 };

/** The other users own folders and shares in turn. */
export const OWNERS = 5000;
export const FIRST_OWNER = 3;

export function defineDrive(url, prefix) {
  const sequelize = new Sequelize(url, { logging: false, define: { timestamps: false, underscored: true } });
  const { INTEGER, STRING } = DataTypes;
  const table = (name, ...indexed) => ({
    tableName: prefix + name,
    indexes: indexed.map((field) => ({ fields: [field] })),
  });
  const Folder = sequelize.define(
    'Folder',
    { name: STRING(40), ownerId: INTEGER },
    table('folders', 'parent_id', 'owner_id'),
  );
  const Share = sequelize.define('Share', { userId: INTEGER }, table('shares', 'user_id', 'folder_id'));
  Folder.belongsTo(Folder, { as: 'parent', foreignKey: 'parentId', constraints: false });
  Folder.hasMany(Share, { as: 'shares', foreignKey: 'folderId', constraints: false });
  return { sequelize, Folder, Share };
}

/** How many children a folder has on average, so that this many folders fill all levels. */
function branching(folders) {
  let children = 1.001;
  while ((children ** DEPTH - 1) / (children - 1) < folders) children += 0.001;
  return children.toFixed(3);
}

/**
 * One tree, numbered level by level. Its last 100 folders are a branch of three levels that ends on the lowest one. The
 * 1,000 before those are in nobody's tree.
 */
export async function fillDrive({ sequelize, Folder, Share }, folders) {
  const isPostgres = sequelize.getDialect() === 'postgres';
  const numbers = (count) => (isPostgres ? `generate_series(1, ${count}) AS seq` : `seq_1_to_${count}`);
  const children = branching(folders - FEW - 1000);
  const parentOf = (id) => Math.floor((id - 2) / children) + 1;
  const branch = folders - FEW + 1;
  const parent = `CASE
    WHEN seq > ${branch} THEN ${branch} + FLOOR((seq - ${branch} - 1) / 10)
    WHEN seq = ${branch} THEN ${parentOf(parentOf(parentOf(branch - 1001)))}
    WHEN seq > 1 AND seq < ${branch - 1000} THEN FLOOR((seq - 2) / ${children}) + 1 END`;
  const owner = `CASE WHEN seq = 1 THEN ${USERS.most} ELSE seq % ${OWNERS} + ${FIRST_OWNER} END`;
  await sequelize.sync();
  await sequelize.query(
    `INSERT INTO ${Folder.tableName} (id, name, owner_id, parent_id)
     SELECT seq, MD5(CONCAT(seq)), ${owner}, ${parent} FROM ${numbers(folders)}`,
  );
  await sequelize.query(
    `INSERT INTO ${Share.tableName} (folder_id, user_id) SELECT seq * 10, seq % ${OWNERS} + ${FIRST_OWNER} FROM ${numbers(folders / 10)}`,
  );
  await Share.create({ folderId: branch, userId: USERS.few });
  for (const { tableName } of [Folder, Share])
    await sequelize.query(`${isPostgres ? 'VACUUM ANALYZE' : 'ANALYZE TABLE'} ${tableName}`);
}
