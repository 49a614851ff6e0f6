import { literal } from 'sequelize';
import { defineCompany, ROWS_PER_USER, TENANT } from '../company.mjs';

const PAGE = { order: ['name'], limit: 20 };

async function guarded({ sequelize, User, Task, Folder }) {
  const { AccessControl, guard, Omnipotent } = await import('sequelize-grants');
  const ac = new AccessControl();
  const may = (action) => ac.grant('user').execute(action);
  const [isOwner, isListed] = [{ ownerId: '$.user.id' }, { $some: { userId: '$.user.id' } }];
  may(['own', 'work']).where(isOwner).on('Task');
  may('work')
    .where({ project: { members: isListed } })
    .on('Task');
  may('open')
    .where({ $or: [isOwner, { shares: isListed }, { parent: { $can: 'open' } }] })
    .on('Folder');
  ac.grant('admin').extend('user').execute(['work', 'open']).on(['Task', 'Folder']);
  ac.deny('*')
    .execute('*')
    .where({ orgId: { $ne: '$.user.orgId' } })
    .on(['Task', 'Folder']);
  ac.grant('admin').execute('read').where({ orgId: '$.user.orgId' }).on(['Task', 'Folder', 'User']);
  guard(sequelize, ac);
  const user = { id: { $col: 'id' }, orgId: { $col: 'orgId' } };
  const users = ac.actors(User, { roles: { $col: 'role' }, context: { user } });
  const root = new Omnipotent();
  const page = (action, model) => {
    const row = model.build({ id: 0 }, { isNewRecord: false });
    return (id, orgId) => {
      row.dataValues.id = id;
      const actor = orgId === undefined ? root : ac.can('admin').context({ user: { orgId } });
      return User.findAll({ where: users.whoCan(action, row), ...PAGE, actor });
    };
  };
  return { owner: page('own', Task), membership: page('work', Task), tree: page('open', Folder) };
}

/** Queries for the same actors. Each gives the keys of some candidates, and what is left to test of those. */
function handWritten({ User, Member, Task, Folder, Share }) {
  const [users, members, tasks, folders, shares] = [User, Member, Task, Folder, Share].map(
    ({ tableName }) => tableName,
  );
  const admins = (table, id) =>
    `SELECT u.id FROM ${table} r JOIN ${users} u ON u.org_id = r.org_id AND u.role = 'admin' WHERE r.id = ${id}`;
  // The caller sees the users and the rows of one tenant, if it has one.
  const rest = (table, id, orgId) =>
    orgId === undefined
      ? `role IN ('user', 'admin') AND org_id = (SELECT org_id FROM ${table} WHERE id = ${id})`
      : `role IN ('user', 'admin') AND org_id = (SELECT org_id FROM ${table} WHERE id = ${id} AND org_id = ${orgId})`;
  return {
    owner: (id, orgId) => [`SELECT owner_id AS found FROM ${tasks} WHERE id = ${id}`, rest(tasks, id, orgId)],
    membership: (id, orgId) => [
      `SELECT owner_id AS found FROM ${tasks} WHERE id = ${id}
       UNION SELECT m.user_id FROM ${tasks} t JOIN ${members} m ON m.project_id = t.project_id WHERE t.id = ${id}
       UNION ${admins(tasks, id)}`,
      rest(tasks, id, orgId),
    ],
    tree: (id, orgId) => [
      `WITH RECURSIVE up AS (
         SELECT id, parent_id, owner_id, org_id FROM ${folders} WHERE id = ${id}
         UNION SELECT f.id, f.parent_id, f.owner_id, f.org_id FROM up JOIN ${folders} f ON f.id = up.parent_id AND f.org_id = up.org_id
       ) SELECT owner_id AS found FROM up UNION SELECT s.user_id FROM up JOIN ${shares} s ON s.folder_id = up.id
       UNION ${admins(folders, id)}`,
      rest(folders, id, orgId),
    ],
  };
}

const mapQueries = (company, run) =>
  Object.fromEntries(
    Object.entries(handWritten(company)).map(([name, query]) => [name, (...args) => run(...query(...args))]),
  );

/** The same call without the guard. */
const where = (company) =>
  mapQueries(company, (keys, rest) =>
    company.User.findAll({ where: literal(`id IN (SELECT found FROM (${keys}) k) AND ${rest}`), ...PAGE }),
  );

/** Whole statements, which Sequelize need not generate. They join the keys. */
function statements(company) {
  const { sequelize, User } = company;
  const columns = `id, name, role, org_id AS ${sequelize.getQueryInterface().quoteIdentifier('orgId')}`;
  return mapQueries(company, (keys, rest) =>
    sequelize.query(
      `SELECT ${columns} FROM (${keys}) k JOIN ${User.tableName} ON id = k.found WHERE ${rest} ORDER BY name LIMIT 20`,
      { type: 'SELECT', model: User },
    ),
  );
}

const WAYS = { guarded, where, statements };

export async function setUp({ url, prefix, users, way }) {
  const company = defineCompany(url, prefix);
  const queries = await WAYS[way](company);
  const keyFor = (turn) => (((turn + 1) * 7919) % (users * ROWS_PER_USER)) + 1;
  const tenantOf = (id) => Math.floor((id - 1) / (TENANT * ROWS_PER_USER));
  const works = Object.entries(queries).flatMap(([name, query]) => [
    [name, { run: (turn) => query(keyFor(turn)) }],
    [`${name} for an admin`, { run: (turn) => query(keyFor(turn), tenantOf(keyFor(turn))) }],
  ]);
  return {
    works: Object.fromEntries(works),
    async inspect({ run }) {
      const sent = [];
      company.sequelize.options.logging = (sql) => sent.push(sql.replace(/^Executing \(.*?\): /, ''));
      await run(0);
      company.sequelize.options.logging = false;
      return sent;
    },
    close: () => company.sequelize.close(),
  };
}
