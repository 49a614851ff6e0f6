/**
 * What may grow in an application. Each entry has its usual size, its grants beside the tenant wall, the actor's roles and
 * context, and the same call with the guard and by hand.
 */
import { literal, Op } from 'sequelize';
import { NOTE_TEXTS, ROWS, TENANT, upTo } from './office.mjs';

const PAGE = { order: ['id'], limit: 50 };
const VISIBLE = { exclude: ['secret'] };
const WALL = { tenantId: TENANT };

const idsOf = (rows) => rows.map(({ id }) => id);
const rolesUpTo = (count) => upTo(count).map((n) => `role${n}`);
const grant = (action, resource, more) => ({ role: 'user', action, resource, ...more });
const through = (association) => ({ [association]: { $can: 'read' } });

/** A subquery for the keys of a model's rows, with the tenant wall and soft delete. */
function keysOf(model, where) {
  const { queryGenerator } = model.sequelize.getQueryInterface();
  const options = { attributes: ['id'], where: { ...WALL, deletedAt: null, ...where } };
  return { [Op.in]: literal(`(${queryGenerator.selectQuery(model.tableName, options).slice(0, -1)})`) };
}

const findByHand = (model, where, options) =>
  model.findAll({ attributes: VISIBLE, ...options, where: { ...WALL, ...where } });

/** Past the models, so that it is the same statement for each contender, and needs no actor. */
const removeNewTasks = ({ sequelize, Task }) =>
  sequelize.getQueryInterface().bulkDelete(Task.tableName, { id: { [Op.gt]: ROWS } });

function requireAll(found, wanted) {
  if (found < wanted) throw new Error('A row is not allowed.');
}

const nested = (levels, options) =>
  levels === 0 ? [] : [{ association: 'p', ...options, include: nested(levels - 1, options) }];
const lastOf = (folder) => (folder.p ? lastOf(folder.p) : folder);

let level = process.pid;

export const DIMENSIONS = {
  'roles, with three levels of $can': {
    usual: 5,
    roles: rolesUpTo,
    grants: (size) =>
      rolesUpTo(size).flatMap((role) => [
        grant('read', 'Team', { role, where: { ownerId: '$.id' } }),
        grant('read', 'Project', { role, where: through('team') }),
        grant('read', 'Task', { role, where: through('project') }),
        grant('read', 'Note', { role, where: through('task') }),
      ]),
    guarded: ({ Note }, _, actor) => Note.findAll({ ...PAGE, actor }),
    byHand({ Team, Project, Task, Note }) {
      const teamId = keysOf(Team, { ownerId: 1 });
      const projectId = keysOf(Project, { teamId });
      return findByHand(Note, { taskId: keysOf(Task, { projectId }) }, PAGE);
    },
    show: idsOf,
  },

  'grants, with two lists of fields': {
    usual: 200,
    grants: (size) =>
      upTo(size).map((taskId) => grant('read', 'Note', { where: { taskId }, attributes: taskId % 2 ? ['*'] : ['id'] })),
    guarded: ({ Note }, _, actor) => Note.findAll({ ...PAGE, actor }),
    byHand: ({ Note }, size) => findByHand(Note, { taskId: upTo(size) }, PAGE),
    show: idsOf,
  },

  'include levels, under a list of 1,000': {
    usual: 2,
    context: () => ({ ids: upTo(1000) }),
    grants: () => [grant('read', 'Folder', { where: { id: '$.ids' } })],
    guarded: ({ Folder }, size, actor) =>
      Folder.findAll({ ...PAGE, include: nested(size, { required: false }), actor }),
    byHand({ Folder }, size) {
      const where = { ...WALL, id: upTo(1000) };
      const include = nested(size, { attributes: VISIBLE, where, required: false });
      return findByHand(Folder, where, { ...PAGE, include });
    },
    show: (folders) => idsOf(folders.map(lastOf)),
  },

  'a context list, in three grants': {
    usual: 2000,
    context: (size) => ({ ids: upTo(size) }),
    grants: () =>
      [0, 1, 2].map((kind) => {
        const attributes = ['id', ...NOTE_TEXTS.slice(kind * 4, kind * 4 + 4)];
        return grant('read', 'Note', { where: { taskId: '$.ids', kind }, attributes });
      }),
    guarded: ({ Note }, _, actor) => Note.findAll({ ...PAGE, actor }),
    byHand: ({ Note }, size) => findByHand(Note, { taskId: upTo(size), kind: [0, 1, 2] }, PAGE),
    show: idsOf,
  },

  'rows read as JSON, and their list': {
    usual: 1000,
    context: (size) => ({ ids: upTo(size) }),
    grants: () => [grant('read', 'Project', { where: { teamId: '$.ids' } })],
    guarded: async ({ Project }, _, actor) => JSON.stringify(await Project.findAll({ order: ['id'], actor })),
    byHand: async ({ Project }, size) =>
      JSON.stringify(await findByHand(Project, { teamId: upTo(size) }, { order: ['id'] })),
    show: (text) => JSON.parse(text),
  },

  'rows created, their parents and their list': {
    usual: 500,
    context: (size) => ({ ids: upTo(size) }),
    grants: () => [grant(['read', 'create'], 'Task', { where: { project: { teamId: '$.ids' } } })],
    guarded: ({ Task }, size, actor) =>
      Task.bulkCreate(
        upTo(size).map((projectId) => ({ projectId })),
        { actor },
      ),
    async byHand({ Project, Task }, size) {
      requireAll(await Project.count({ where: { id: upTo(size), teamId: upTo(size) } }), size);
      return Task.bulkCreate(upTo(size).map((projectId) => ({ projectId })));
    },
    show: (tasks) => tasks.map(({ projectId }) => projectId),
    after: removeNewTasks,
  },

  'rows created in a tree': {
    usual: 300,
    grants: () => [
      grant('read', 'Folder', { where: { $or: [{ ownerId: '$.id' }, through('parent')] } }),
      grant(['read', 'create'], 'Task', { where: through('folder') }),
    ],
    guarded: ({ Task }, size, actor) =>
      Task.bulkCreate(
        upTo(size).map((folderId) => ({ folderId })),
        { actor },
      ),
    async byHand({ sequelize, Folder, Task }, size) {
      const quote = (name) => sequelize.getQueryInterface().quoteIdentifier(name);
      const isLive = `f.${quote('tenantId')} = ${TENANT} AND f.${quote('deletedAt')} IS NULL`;
      const below = `(WITH RECURSIVE mine AS (
        SELECT f.id FROM ${Folder.tableName} f WHERE f.${quote('ownerId')} = 1 AND ${isLive}
        UNION SELECT f.id FROM ${Folder.tableName} f JOIN mine ON f.${quote('parentId')} = mine.id WHERE ${isLive}
      ) SELECT id FROM mine)`;
      requireAll(
        await Folder.count({ where: { id: { [Op.and]: [{ [Op.in]: upTo(size) }, { [Op.in]: literal(below) }] } } }),
        size,
      );
      return Task.bulkCreate(upTo(size).map((folderId) => ({ folderId })));
    },
    show: (tasks) => tasks.map(({ folderId }) => folderId),
    after: removeNewTasks,
  },

  'rows updated with hooks, by a key of two columns': {
    usual: 500,
    grants: () => [grant(['read', 'update'], 'Seat', { where: { level: { $gte: 0 } } })],
    guarded: ({ Seat }, size, actor) =>
      Seat.update({ level: level++ }, { where: { teamId: { [Op.lte]: size } }, individualHooks: true, actor }),
    byHand({ Seat }, size) {
      const where = { ...WALL, teamId: { [Op.lte]: size }, level: { [Op.gte]: 0 } };
      return Seat.update({ level: level++ }, { where, individualHooks: true });
    },
    show: ([count]) => count,
  },

  'items of a JSON list with a hidden part': {
    usual: 400,
    grants: () => [grant(['read', 'update'], 'Task', { attributes: ['*', '!lines.cost'] })],
    before({ sequelize, Task }, size) {
      const lines = JSON.stringify(upTo(size).map((sku) => ({ sku, quantity: 1, cost: 5 })));
      return sequelize.getQueryInterface().bulkUpdate(Task.tableName, { lines }, { id: 1 });
    },
    async guarded({ Task }, _, actor) {
      const task = await Task.findByPk(1, { actor });
      return task.update({ lines: task.lines.map((line) => ({ ...line, quantity: 2 })) }, { actor });
    },
    async byHand({ Task }) {
      const [task] = await findByHand(Task, { id: 1 });
      return task.update({ lines: task.lines.map((line) => ({ ...line, quantity: 2 })) });
    },
    show: ({ lines }) => lines.map(({ sku, quantity }) => [sku, quantity]),
  },
};
