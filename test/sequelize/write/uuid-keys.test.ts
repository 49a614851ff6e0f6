import { randomUUID } from 'node:crypto';
import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, mysqlFamily, sqlite, sqliteFile } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';
import { OVER_QUOTA } from '../../support/quotas.js';

const { BOOLEAN, INTEGER, STRING, UUID, UUIDV4 } = DataTypes;

const LOWER = '3f2a9c1e-5b7d-4e8f-9a0b-c1d2e3f4a5b6';
const UPPER = LOWER.toUpperCase();
const MIXED = `${LOWER.slice(0, 18)}${UPPER.slice(18)}`;
const MISSPELLED = { ...FORBIDDEN, advice: expect.stringContaining('Give it as it is stored') };

/** One org with room for two tasks. Its id is stored as `id`, and its member's wall is in lower case. */
async function office(setup, { id = LOWER, constraints = false, belongsTo = true, paranoid = false } = {}) {
  const { sequelize, may } = setup;
  const key = () => ({ type: UUID, primaryKey: true, defaultValue: UUIDV4 });
  const soft = { paranoid, timestamps: paranoid };
  const Org = sequelize.define('Org', { id: key(), maxTasks: INTEGER, frozen: BOOLEAN }, soft);
  const Task = sequelize.define('Task', { id: key(), title: STRING, orgId: { type: UUID, field: 'org_id' } });
  const Tag = sequelize.define('Tag', { id: key() });
  const Label = sequelize.define('Label', {});
  Org.hasMany(Task, { as: 'tasks', foreignKey: 'orgId', constraints });
  if (belongsTo) Task.belongsTo(Org, { as: 'org', foreignKey: 'orgId', constraints });
  Org.belongsToMany(Tag, { as: 'tags', through: Label, foreignKey: 'orgId', otherKey: 'tagId', constraints });
  await sequelize.sync();
  const org = await Org.create({ id, maxTasks: 2, frozen: false }, root);
  may('read').on('*');
  may('create').where({ orgId: LOWER }).on('Task');
  may('update').on('Task');
  return { ...setup, Org, Task, Tag, Label, org };
}

describe.each(databases)('a quota over UUID keys on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it.each([LOWER, UPPER])('holds in any case of the key, for a parent stored as %s', async (id) => {
    const { Task, mayNot, me } = await office(policyOn(), { id });
    mayNot('create').where(OVER_QUOTA).on('Task');
    await Task.bulkCreate([{ orgId: id }, { orgId: id }], me);
    for (const orgId of [LOWER, UPPER, MIXED])
      await expect(Task.create({ orgId }, me)).rejects.toMatchObject(FORBIDDEN);
    expect(await Task.count(root)).toBe(2);
  });

  it('keeps a deny on the parent, and the id of a tenant its own', async () => {
    const { Org, Task, org, may, mayNot, me } = await office(policyOn());
    may('create').on('Org');
    mayNot('create')
      .where({ org: { frozen: true } })
      .on('Task');
    await Task.create({ orgId: LOWER }, me);
    await org.update({ frozen: true }, root);
    await expect(Task.create({ orgId: UPPER }, me)).rejects.toMatchObject(FORBIDDEN);
    await expect(Org.create({ id: UPPER }, me)).rejects.toThrow();
    expect([await Task.count(root), await Org.count(root)]).toEqual([1, 1]);
  });
});

describe.each([sqlite, ...mysqlFamily])('UUIDs that are text on $name', (database) => {
  const policyOn = usePolicyOn(database);

  const WRITES = {
    create: ({ Task, me }, orgId) => Task.create({ orgId }, me),
    'create without hooks': ({ Task, me }, orgId) => Task.create({ orgId }, { ...me, hooks: false }),
    bulkCreate: ({ Task, org, me }, orgId) => Task.bulkCreate([{ orgId: org.id }, { orgId }], me),
    'bulkCreate with hooks': ({ Task, org, me }, orgId) =>
      Task.bulkCreate([{ orgId: org.id }, { orgId }], { ...me, individualHooks: true }),
    'upsert of a new row': ({ Task, me }, orgId) => Task.upsert({ orgId }, me),
    'upsert of a stored row': ({ Task, task, me }, orgId) => Task.upsert({ id: task.id, orgId }, me),
    findOrCreate: ({ Task, me }, orgId) => Task.findOrCreate({ where: { title: 'a' }, defaults: { orgId }, ...me }),
    save: ({ task, me }, orgId) => task.update({ orgId }, me),
    update: ({ Task, me }, orgId) => Task.update({ orgId }, { where: {}, ...me }),
    setOrg: ({ task, me }, orgId) => task.setOrg(orgId, me),
    'a stamp'({ ac, task, me }, orgId) {
      ac.stamp('user').execute('update').set({ orgId }).on('Task');
      return task.update({ title: 'a' }, me);
    },
    'a hook'({ Task, task, me }, orgId) {
      Task.beforeUpdate((row) => void row.set({ orgId }));
      return task.update({ title: 'a' }, me);
    },
    "the caller's transaction": ({ sequelize, Task, me }, orgId) =>
      sequelize.transaction((transaction) => Task.create({ orgId }, { ...me, transaction })),
  };

  describe.each([
    [LOWER, UPPER],
    [UPPER, LOWER],
  ])('with a parent stored as %s', (id, other) => {
    it.each(Object.keys(WRITES))('%s stores that spelling alone', async (name) => {
      const keysAfter = async (orgId, expectOutcome) => {
        const setup = await office(policyOn(), { id });
        const task = await setup.Task.create({}, root);
        await expectOutcome(WRITES[name]({ ...setup, task }, orgId));
        return [...new Set((await setup.Task.findAll(root)).flatMap((row) => row.orgId ?? []))];
      };
      const isRefused = (write) => expect(write).rejects.toMatchObject({ ...MISSPELLED, fields: ['orgId'] });
      expect(await keysAfter(other, isRefused)).toEqual([]);
      expect(await keysAfter(id, (write) => write)).toEqual([id]);
    });

    it('refuses a second row with the same id, however it is given', async () => {
      const { ac, Org, may, me } = await office(policyOn(), { id, constraints: true });
      may(['create', 'update']).on('Org');
      ac.grant('founder').execute('create').set({ id: other }).on('Org');
      const founder = { actor: ac.can('founder') };
      const own = await Org.create({}, me);
      const writes = [
        () => Org.create({ id: other }, me),
        () => Org.create({ id: MIXED }, me),
        () => Org.create({ id: `${other} ` }, me),
        () => Org.build({ id: other }, { raw: true }).save(me),
        () => Org.build({}).set('id', MIXED, { raw: true }).save(me),
        () => Org.bulkCreate([{}, { id: other }], { ...me, ignoreDuplicates: true }),
        () => Org.upsert({ id: other }, me),
        () => Org.update({ id: other }, { where: { id: own.id }, ...me }),
        () => Org.update({ id: other }, { where: { id }, ...me }),
        () => Org.create({}, founder),
        () => Org.bulkCreate([{}], founder),
      ];
      for (const write of writes) await expect(write()).rejects.toMatchObject({ ...MISSPELLED, fields: ['id'] });
      await Org.bulkCreate([{ id: randomUUID() }, { id: randomUUID().toUpperCase() }], me);
      await Org.upsert({ id, maxTasks: 3 }, me);
      expect(await Org.count(root)).toBe(4);
    });

    it('answers a question about the change as the write would', async () => {
      const { Task, me } = await office(policyOn(), { id });
      const task = await Task.create({}, root);
      const move = (name, orgId) => ({ name, action: 'update', changes: { orgId } });
      const abilities = [move('same', id), move('other', other), move('mixed', MIXED), move('out', null)];
      expect((await Task.findOne({ abilities, ...me })).$can).toEqual({
        same: true,
        other: false,
        mixed: false,
        out: true,
      });
      const permission = me.actor.execute('update').sync().on('Task');
      expect(await permission.verify(task, undefined, { changes: { orgId: id } })).toBe(true);
      expect(await permission.verify(task, undefined, { changes: { orgId: other } })).toBe(false);
      expect(await permission.why(task, { changes: { orgId: other } })).toMatchObject({
        verdict: 'refused',
        reason: expect.stringContaining('another case'),
      });
    });
  });

  it('finds the parent by a hasMany alone, and when it is soft-deleted', async () => {
    const { Task, org, me } = await office(policyOn(), { belongsTo: false, paranoid: true });
    await org.destroy(root);
    await expect(Task.create({ orgId: UPPER }, me)).rejects.toMatchObject(MISSPELLED);
    await expect(Task.create({ orgId: LOWER }, me)).resolves.toMatchObject({ orgId: LOWER });
  });

  it('tests both keys of a link', async () => {
    const { Tag, Label, may, me } = await office(policyOn());
    may('create').on('Label');
    const tagId = 'aaaaaaaa-5b7d-4e8f-9a0b-c1d2e3f4a5b6';
    await Tag.create({ id: tagId }, root);
    await expect(Label.create({ orgId: UPPER, tagId }, me)).rejects.toMatchObject({ fields: ['orgId'] });
    await expect(Label.create({ orgId: LOWER, tagId: tagId.toUpperCase() }, me)).rejects.toMatchObject({
      fields: ['tagId'],
    });
    await Label.create({ orgId: LOWER, tagId }, me);
    expect(await Label.count(root)).toBe(1);
  });

  it('takes a column that an association points to for a key, though the model does not call it unique', async () => {
    const { sequelize, may, me } = policyOn();
    const Org = sequelize.define('Org', { code: UUID });
    Org.hasMany(sequelize.define('Task', {}), { foreignKey: 'orgCode', sourceKey: 'code', constraints: false });
    await sequelize.sync();
    may('create').on('Org');
    await Org.create({ code: LOWER }, me);
    await expect(Org.create({ code: UPPER }, me)).rejects.toMatchObject(MISSPELLED);
    await Org.create({ code: randomUUID().toUpperCase() }, me);
    expect(await Org.count(root)).toBe(2);
  });

  it('goes by the column, whichever attribute writes it', async () => {
    const { Org, Task, me } = await office(policyOn());
    Org.hasMany(Task, { as: 'chores', foreignKey: 'org_id', constraints: false });
    const task = await Task.create({}, root);
    const permission = me.actor.execute('update').sync().on('Task');
    for (const name of ['orgId', 'org_id']) {
      expect(await permission.verify(task, undefined, { changes: { [name]: UPPER } })).toBe(false);
      expect(await permission.verify(task, undefined, { changes: { [name]: LOWER } })).toBe(true);
    }
    await expect(Task.update({ orgId: UPPER }, { where: {}, ...me })).rejects.toMatchObject(MISSPELLED);
  });

  it('passes over a parent that has no table, and still asks the others', async () => {
    const { sequelize, Task, me } = await office(policyOn());
    const Archive = sequelize.define('Archive', { id: { type: UUID, primaryKey: true } });
    Archive.hasMany(Task, { foreignKey: 'orgId', constraints: false });
    await expect(Task.create({ orgId: UPPER }, me)).rejects.toMatchObject(MISSPELLED);
    await Task.create({ orgId: LOWER }, me);
    await sequelize.transaction((transaction) => Task.create({ orgId: LOWER }, { ...me, transaction }));
    expect(await Task.count(root)).toBe(2);
  });

  it.skipIf(database.dialect === 'mariadb')('asks and writes in a schema whose tenants share the parent', async () => {
    const { sequelize, Task, me } = await office(policyOn());
    const Own = Task.schema('acme');
    const columns = { id: { type: UUID, primaryKey: true }, title: STRING, org_id: UUID };
    await sequelize.getQueryInterface().createTable(Own.getTableName(), columns, root);
    try {
      await Own.create({}, root);
      const changes = { orgId: LOWER };
      const task = await Own.findOne({ abilities: [{ name: 'move', action: 'update', changes }], ...me });
      expect(task.$can.move).toBe(true);
      await task.update(changes, me);
      expect(await Own.count({ where: changes, ...root })).toBe(1);
    } finally {
      await Own.drop(root);
    }
  });

  it('lets be a key that names no row, and a nested row of a new parent', async () => {
    const { Org, Task, may, me } = await office(policyOn());
    may('create').on(['Org', 'Task'], ['*', 'tasks']);
    await Task.create({ orgId: randomUUID().toUpperCase() }, me);
    await Org.create({ id: randomUUID().toUpperCase(), tasks: [{}, {}] }, { include: 'tasks', ...me });
    expect(await Task.count(root)).toBe(3);
  });

  it('is reported in report mode', async () => {
    const found = [];
    const { Task, me } = await office(policyOn({}, { report: true, onReport: (finding) => found.push(finding) }));
    await Task.create({ orgId: LOWER }, me);
    expect(found).toEqual([]);
    await Task.create({ orgId: UPPER }, me);
    expect(found).toMatchObject([{ kind: 'refused', fields: ['orgId'] }]);
  });

  it('looks nothing up for a key that Sequelize has made, nor for a write of other columns', async () => {
    const { Org, may, me, sql } = await office(policyOn());
    may(['create', 'update']).on('Org');
    sql.length = 0;
    await Org.bulkCreate([{}, {}], me);
    await (await Org.create({}, me)).update({ maxTasks: 1 }, me);
    expect(sql.filter((text) => text.includes('_other'))).toEqual([]);
    await Org.create({ id: randomUUID() }, me);
    expect(sql.filter((text) => text.includes('_other'))).toHaveLength(1);
  });
});

describe.each([sqliteFile, ...mysqlFamily])('the look-up of a spelling on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it('lets transactions that have not read yet write side by side', async () => {
    const { sequelize, Task, me } = await office(policyOn({ retry: { max: 0 } }));
    const create = () =>
      sequelize.transaction((transaction) => Task.create({ id: randomUUID(), orgId: LOWER }, { ...me, transaction }));
    await Promise.all([create(), create(), create()]);
    expect(await Task.count(root)).toBe(3);
  });
});

describe.each(mysqlFamily)('what the table itself has on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it('leaves the key to a foreign key, but not to one that only the model declares', async () => {
    const { sequelize, Task, me, sql } = await office(policyOn(), { constraints: true });
    await Task.create({ orgId: LOWER }, me);
    await expect(Task.create({ orgId: UPPER }, me)).rejects.toMatchObject({
      name: 'SequelizeForeignKeyConstraintError',
    });
    expect(sql.filter((text) => text.includes('_other'))).toEqual([]);
    await sequelize.query(`ALTER TABLE ${Task.tableName} DROP FOREIGN KEY ${Task.tableName}_ibfk_1`, root);
    await expect(Task.create({ orgId: UPPER }, me)).rejects.toMatchObject(MISSPELLED);
  });

  it('takes either case where the collation does, and counts it', async () => {
    const { sequelize, Org, Task, mayNot, me } = await office(policyOn());
    mayNot('create').where(OVER_QUOTA).on('Task');
    await sequelize.query(`ALTER TABLE ${Org.tableName} MODIFY id CHAR(36) COLLATE utf8mb4_general_ci`, root);
    await sequelize.query(`ALTER TABLE ${Task.tableName} MODIFY org_id CHAR(36) COLLATE utf8mb4_general_ci`, root);
    await Task.create({ orgId: LOWER }, me);
    await Task.create({ orgId: UPPER }, me);
    await expect(Task.create({ orgId: UPPER }, me)).rejects.toMatchObject(FORBIDDEN);
  });
});
