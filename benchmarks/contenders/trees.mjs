import { literal, Op } from 'sequelize';
import { defineDrive, FEW, FIRST_OWNER, OWNERS, USERS } from '../drive.mjs';

const RULE = {
  $or: [{ ownerId: '$.user.id' }, { shares: { $some: { userId: '$.user.id' } } }, { parent: { $can: 'read' } }],
};

const NO_LIMIT = 'LIMIT (SELECT CAST(NULL AS bigint))';

async function guarded({ sequelize, Folder }) {
  const { AccessControl, guard } = await import('sequelize-grants');
  const ac = new AccessControl();
  ac.grant('user').execute('read').where(RULE).on('Folder');
  guard(sequelize, ac);
  const as = (id) => ({ actor: ac.can('user').context({ user: { id } }) });
  return {
    list: (user) => Folder.findAll({ order: ['name'], limit: 50, ...as(user) }),
    count: (user) => Folder.count(as(user)),
    findByPk: (user, id) => Folder.findByPk(id, as(user)),
  };
}

/** The fastest recursive queries that we found for each database. They end loops, as ours do, but keep MariaDB's limit on depth. */
function recursions({ sequelize, Folder, Share }) {
  const [folders, shares] = [Folder.tableName, Share.tableName];
  const isPostgres = sequelize.getDialect() === 'postgres';
  const owned = (user, carried) => `SELECT ${carried} FROM ${folders} f WHERE owner_id = ${user}`;
  const shared = (user, carried) =>
    `SELECT ${carried} FROM ${shares} s JOIN ${folders} f ON f.id = s.folder_id WHERE s.user_id = ${user}`;
  // As in ours, the limits keep PostgreSQL from planning and compiling for a huge result.
  const starts = isPostgres
    ? (...args) => `(SELECT * FROM (${owned(...args)} UNION ALL ${shared(...args)} ${NO_LIMIT}) f ${NO_LIMIT})`
    : (...args) => `${owned(...args)} UNION ${shared(...args)}`;
  const meetsStart = (user) =>
    isPostgres
      ? `SELECT 1 FROM up WHERE owner_id = ${user} OR id IN (SELECT folder_id FROM ${shares} WHERE user_id = ${user})`
      : `SELECT 1 FROM up LEFT JOIN ${shares} s ON s.folder_id = up.id AND s.user_id = ${user}
         WHERE owner_id = ${user} OR s.id IS NOT NULL`;
  return {
    down: (user, carried) => `WITH RECURSIVE tree AS (${starts(user, carried)}
      UNION SELECT ${carried} FROM tree JOIN ${folders} f ON f.parent_id = tree.id)`,
    reaches: (user, id) => `EXISTS (WITH RECURSIVE up AS (
      SELECT id, parent_id, owner_id FROM ${folders} WHERE id = ${id}
      UNION SELECT p.id, p.parent_id, p.owner_id FROM up JOIN ${folders} p ON p.id = up.parent_id
    ) ${meetsStart(user)})`,
  };
}

/** The same calls without the guard, and with the recursion in their `where`. */
function where(drive) {
  const { sequelize, Folder } = drive;
  const { down, reaches } = recursions(drive);
  const among = (keys) => (sequelize.getDialect() === 'postgres' ? `id = ANY (ARRAY(${keys}))` : `id IN (${keys})`);
  const readable = (user) => literal(among(`${down(user, 'f.id')} SELECT id FROM tree`));
  return {
    list: (user) => Folder.findAll({ where: readable(user), order: ['name'], limit: 50 }),
    count: (user) => Folder.count({ where: readable(user) }),
    findByPk: (user, id) => Folder.findOne({ where: { id, [Op.and]: literal(reaches(user, id)) } }),
  };
}

/** Whole statements, which Sequelize need not generate. A list and a count read the recursion alone. */
function statements(drive) {
  const { sequelize, Folder } = drive;
  const { down, reaches } = recursions(drive);
  const quote = (name) => sequelize.getQueryInterface().quoteIdentifier(name);
  const columns = `f.id, f.name, f.owner_id AS ${quote('ownerId')}, f.parent_id AS ${quote('parentId')}`;
  const select = (sql, options) => sequelize.query(sql, { type: 'SELECT', ...options });
  return {
    list: (user) => select(`${down(user, columns)} SELECT * FROM tree ORDER BY name LIMIT 50`, { model: Folder }),
    count: async (user) => Number((await select(`${down(user, 'f.id')} SELECT COUNT(*) AS n FROM tree`))[0].n),
    findByPk: (user, id) =>
      select(`SELECT ${columns} FROM ${Folder.tableName} f WHERE id = ${id} AND ${reaches(user, id)}`, {
        model: Folder,
        plain: true,
      }),
  };
}

const WAYS = { guarded, where, statements };

export async function setUp({ url, prefix, folders, way }) {
  const drive = defineDrive(url, prefix);
  const queries = await WAYS[way](drive);
  // On the lowest level. Every fourth is in nobody's tree.
  const keyFor = (turn) => (turn % 4 === 3 ? folders - FEW - (turn % 1000) : folders - (turn % 80));
  const works = Object.entries(USERS).flatMap(([reach, user]) =>
    Object.entries(queries).map(([name, query]) => [`${name} ${reach}`, { run: (turn) => query(user, keyFor(turn)) }]),
  );
  // The guard keeps the decisions of fewer actors than there are owners. Every fourth asks for a folder of their own.
  const asNewActor = (turn) => {
    const owner = turn % OWNERS;
    return queries.findByPk(FIRST_OWNER + owner, turn % 4 === 3 ? folders - 2 * OWNERS + owner : keyFor(turn));
  };
  return {
    works: { ...Object.fromEntries(works), 'findByPk new': { run: asNewActor } },
    async inspect({ run }) {
      const statements = [];
      drive.sequelize.options.logging = (sql) => statements.push(sql);
      await run(0);
      drive.sequelize.options.logging = false;
      return statements;
    },
    close: () => drive.sequelize.close(),
  };
}
