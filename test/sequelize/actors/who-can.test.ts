import { DataTypes, Op } from 'sequelize';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases, postgres, sqlite, type Database } from '../../support/databases.js';
import { UNSUPPORTED } from '../../support/policy-on.js';
import { root } from '../../support/shop.js';

const { INTEGER, STRING, UUID } = DataTypes;
const col = (name: string) => ({ $col: name });
const DESCRIPTION = { roles: col('role'), context: { user: { id: col('id'), orgId: col('orgId') } } };
const namesOf = (rows) => rows.map(({ name }) => name).sort();

/** Ann owns the plan, Bob is a member of it, and Cat is an admin. Dan has no right to it, and Eve is in another org. */
async function openOffice(database: Database, options = {}, guardOptions: object | false = {}) {
  const statements: string[] = [];
  const logging = (sql) => statements.push(sql);
  const { sequelize, close } = connect(database, { logging, define: { timestamps: false }, ...options });
  onTestFinished(close);
  const Org = sequelize.define('Org', { name: STRING });
  const User = sequelize.define('User', { name: STRING, role: STRING }, { underscored: true });
  const Task = sequelize.define(
    'Task',
    { name: STRING, orgId: INTEGER, ownerId: INTEGER },
    { timestamps: true, paranoid: true },
  );
  const key = { type: INTEGER, primaryKey: true };
  const Member = sequelize.define('Member', { taskId: { ...key }, userId: { ...key }, role: STRING });
  User.belongsTo(Org, { as: 'org', foreignKey: 'orgId', constraints: false });
  Org.hasMany(User, { as: 'users', foreignKey: 'orgId', constraints: false });
  User.hasMany(Member, { as: 'seats', foreignKey: 'userId', constraints: false });
  Task.hasMany(Member, { as: 'members', foreignKey: 'taskId', constraints: false });
  await sequelize.sync();
  await Org.bulkCreate([{ name: 'One' }, { name: 'Two' }]);
  await User.bulkCreate([
    { name: 'Ann', role: 'user', orgId: 1 },
    { name: 'Bob', role: 'user', orgId: 1 },
    { name: 'Cat', role: 'admin', orgId: 1 },
    { name: 'Dan', role: 'user', orgId: 1 },
    { name: 'Eve', role: 'admin', orgId: 2 },
  ]);
  const plan = await Task.create({ name: 'Plan', orgId: 1, ownerId: 1 });
  const other = await Task.create({ name: 'Other', orgId: 1, ownerId: 4 });
  await Member.bulkCreate([
    { taskId: 1, userId: 2, role: 'user' },
    { taskId: 2, userId: 2, role: 'admin' },
    { taskId: 2, userId: 1, role: 'retired' },
  ]);
  const ac = new AccessControl();
  const isInvolved = { $or: [{ ownerId: '$.user.id' }, { members: { $some: { userId: '$.user.id' } } }] };
  ac.grant('user').execute('read').where(isInvolved).on('Task');
  ac.grant('user').execute('read').on('User', ['*', '!role']);
  ac.grant('user').execute('read').on(['Org', 'Member']);
  ac.grant('admin').extend('user').execute(['read', 'update']).where({ orgId: '$.user.orgId' }).on(['Task', 'User']);
  if (guardOptions) guard(sequelize, ac, guardOptions);
  const users = ac.actors(User, DESCRIPTION);
  const as = (id: number, role = 'user') => ac.can(role).context({ user: { id, orgId: 1 } });
  const find = async (where, actor = as(1)) => namesOf(await User.findAll({ where, actor }));
  return {
    sequelize,
    ac,
    Org,
    User,
    Task,
    Member,
    plan,
    other,
    users,
    as,
    find,
    statements,
    readers: users.whoCan('read', plan),
  };
}

const READERS = ['Ann', 'Bob', 'Cat'];

describe.each(databases)('whoCan on $name', (database) => {
  // Elsewhere, Sequelize's own count fails under minifyAliases.
  const settings = database.dialect === 'postgres' ? [{}, { minifyAliases: true }] : [{}];

  it.each(settings)('stands in any where, with %o', async (options) => {
    const { Org, User, users, other, readers, find, as, statements } = await openOffice(database, options);
    const actor = as(1);
    expect(await find(readers)).toEqual(READERS);
    statements.length = 0;
    expect(await find({ ...readers, name: { [Op.ne]: 'Ann' } })).toEqual(['Bob', 'Cat']);
    expect(statements).toHaveLength(1);
    expect(await find({ ...readers, ...users.whoCan('update', other) })).toEqual(['Cat']);
    expect(await find({ [Op.and]: [readers, { name: 'Bob' }] })).toEqual(['Bob']);
    expect(await find({ [Op.or]: [readers, { name: 'Eve' }] })).toEqual([...READERS, 'Eve']);
    expect(await find({ [Op.not]: readers })).toEqual(['Dan', 'Eve']);
    expect(await User.count({ where: readers, actor })).toBe(3);

    const paging = { order: [['name', 'DESC']], limit: 2, distinct: true, actor };
    const page = await User.findAndCountAll({ where: readers, include: ['org', 'seats'], ...paging });
    expect([page.count, namesOf(page.rows)]).toEqual([3, ['Bob', 'Cat']]);
    for (const more of [{}, { separate: true }, { separate: true, limit: 5 }]) {
      const orgs = await Org.findAll({
        include: { association: 'users', where: readers, ...more },
        order: ['id'],
        limit: 5,
        actor,
      });
      expect(orgs.map((org) => namesOf(org.users))).toEqual(more.separate ? [READERS, []] : [READERS]);
    }
    const org = await Org.findByPk(1, { actor });
    expect(namesOf(await org.getUsers({ where: readers, actor }))).toEqual(READERS);
    User.addScope('readers', { where: readers });
    for (const scope of ['readers', { where: readers }])
      expect(namesOf(await User.scope(scope).findAll({ where: { [Op.and]: [{ id: [2, 4] }] }, actor }))).toEqual([
        'Bob',
      ]);
  });

  it('chooses the rows of a write', async () => {
    const { User, users, readers, as, find } = await openOffice(database);
    const ann = await User.findByPk(1, { actor: root });
    await User.update({ name: 'Boss' }, { where: users.whoCan('update', ann), actor: as(3, 'admin') });
    expect(await find({})).toEqual(['Ann', 'Bob', 'Boss', 'Dan', 'Eve']);
    await User.update({ name: 'Reader' }, { where: readers, actor: as(3, 'admin') });
    expect(await find({})).toEqual(['Dan', 'Eve', 'Reader', 'Reader', 'Reader']);
    await User.destroy({ where: { [Op.not]: readers }, actor: root });
    expect(await find({})).toEqual(['Reader', 'Reader', 'Reader']);
  });

  it('finds nobody for a row that is missing or unreadable, also under a negation and in a scope', async () => {
    const { User, Task, users, plan, readers, as, find } = await openOffice(database);
    const missing = [Task.build({ id: 9 }, { isNewRecord: false }), Task.build({ id: 1 })];
    const cases = [[readers, as(4)], ...missing.map((row) => [users.whoCan('read', row), root])];
    for (const [where, actor] of cases) {
      for (const test of [where, { [Op.not]: where }, { [Op.not]: { [Op.or]: [where, { id: 0 }] } }]) {
        expect(await find(test, actor)).toEqual([]);
        User.addScope('test', { where: test }, { override: true });
        expect(await User.scope('test').count({ actor })).toBe(0);
      }
    }
    expect(await find({ [Op.not]: users.whoCan('share', plan) }, as(4))).toEqual([]);
    expect(await find({ [Op.not]: users.whoCan('share', plan) })).toHaveLength(5);
    expect(await User.scope({ where: readers }).count({ actor: root })).toBe(3);
  });

  it('takes a membership with a key of two columns for the actor, and for the row', async () => {
    const { ac, Member, plan, users, find } = await openOffice(database);
    const seats = ac.actors(Member, { roles: col('role'), context: { user: { id: col('userId'), orgId: 1 } } });
    const found = await Member.findAll({ where: seats.whoCan('read', plan), order: ['taskId'], actor: root });
    expect(found.map(({ taskId, userId }) => [taskId, userId])).toEqual([
      [1, 2],
      [2, 2],
    ]);
    ac.grant('user').execute('leave').where({ userId: '$.user.id' }).on('Member');
    const seat = await Member.findOne({ where: { taskId: 2, userId: 1 }, actor: root });
    expect(await find(users.whoCan('leave', seat))).toEqual(['Ann']);
  });

  it('goes by keys of text and UUIDs as a grant compares them', async () => {
    const { sequelize, ac } = await openOffice(database);
    const Person = sequelize.define('Person', { id: { type: UUID, primaryKey: true }, name: STRING });
    const Note = sequelize.define('Note', {
      id: { type: STRING(20), primaryKey: true },
      ownerId: UUID,
      reader: STRING,
      guest: STRING,
    });
    await root.run(() => sequelize.sync());
    const ids = ['a', 'b', 'c', 'd'].map((digit) => `${digit.repeat(8)}-0000-4000-8000-000000000000`);
    await Person.bulkCreate(
      ['Ann', 'Bob', 'bob', 'Dan'].map((name, index) => ({ id: ids[index], name })),
      { actor: root },
    );
    const values = { id: "$a ? :b '$&", ownerId: ids[0].toUpperCase(), reader: 'Bob', guest: ids[3] };
    const note = await Note.create(values, { actor: root });
    ac.grant('user')
      .execute('read')
      .where({ $or: { ownerId: '$.id', reader: '$.name', guest: '$.id' } })
      .on('Note');
    const people = ac.actors(Person, { roles: 'user', context: { id: col('id'), name: col('name') } });
    expect(namesOf(await Person.findAll({ where: people.whoCan('read', note), actor: root }))).toEqual([
      'Ann',
      'Bob',
      'Dan',
    ]);
  });

  it('looks in the schemas of the row and of the query', async () => {
    const { sequelize, User, Task, Member, users } = await openOffice(database);
    const hasSchemas = ['postgres', 'mariadb'].includes(database.dialect);
    const schema = `${User.tableName}_tenant`;
    const models = [User, Task, Member].map((model) => model.schema(schema));
    await root.run(async () => {
      if (hasSchemas) await sequelize.createSchema(schema, {});
      for (const model of models) await model.sync({ force: true });
      try {
        await models[0].bulkCreate(['Fay', 'Gus', 'Hal'].map((name) => ({ name, role: 'user' })));
        await models[2].create({ taskId: 1, userId: 3 });
        const task = await models[1].create({ ownerId: 2 });
        expect(namesOf(await models[0].findAll({ where: users.whoCan('read', task) }))).toEqual(['Gus', 'Hal']);
      } finally {
        for (const model of models) await model.drop();
        if (hasSchemas) await sequelize.dropSchema(schema, {});
      }
    });
  });
});

describe.each(postgres)('whoCan with arrays on $name', (database) => {
  it('reads roles from one, and finds a value of the actor in one', async () => {
    const { sequelize, ac } = await openOffice(database);
    const Person = sequelize.define('Person', { name: STRING, roles: DataTypes.ARRAY(STRING) });
    const Note = sequelize.define('Note', { readers: DataTypes.ARRAY(INTEGER) });
    await root.run(async () => {
      await sequelize.sync();
      await Person.bulkCreate([
        { name: 'Ann', roles: ['x', 'admin'] },
        { name: 'Bob', roles: ['x'] },
        { name: 'Cat', roles: ['user'] },
      ]);
      ac.grant('user')
        .execute('read')
        .where({ readers: { $contains: '$.id' } })
        .on('Note');
      const people = ac.actors(Person, { roles: col('roles'), context: { id: col('id') } });
      const where = people.whoCan('read', await Note.create({ readers: [1, 2] }));
      expect(namesOf(await Person.findAll({ where }))).toEqual(['Ann']);
    });
  });
});

describe('whoCan', () => {
  it("keeps to the caller's rows, fields and boundaries", async () => {
    const { ac, User, readers, as, find } = await openOffice(sqlite);
    ac.deny('user').execute('read').where({ name: 'Bob' }).on('User');
    const found = await User.findAll({ where: readers, order: ['id'], actor: as(1) });
    expect(found.map((user) => user.toJSON())).toEqual([
      { id: 1, name: 'Ann', orgId: 1 },
      { id: 3, name: 'Cat', orgId: 1 },
    ]);
    const within = (...resource: string[]) => as(1).within(ac.boundary([{ action: 'read', resource }]));
    expect(await find(readers, within('User'))).toEqual([]);
    expect(await find(readers, within('User', 'Task'))).toEqual(['Ann', 'Cat']);
  });

  it('waits for a function in the rules of the caller', async () => {
    const { ac, users, plan, other, find } = await openOffice(sqlite);
    ac.grant('auditor').execute('read').on('User');
    ac.grant('auditor')
      .execute('read')
      .where(async () => ({ name: 'Plan' }))
      .on('Task');
    expect(await find(users.whoCan('update', plan), ac.can('auditor'))).toEqual(['Cat']);
    expect(await find(users.whoCan('update', other), ac.can('auditor'))).toEqual([]);
  });

  it('goes by the stored row, in the trash too, and by the rules, the time and the scopes of the query', async () => {
    const { ac, Task, plan, users, readers, find } = await openOffice(sqlite);
    plan.ownerId = 4;
    await Task.destroy({ where: { id: 1 }, actor: root });
    expect(await find(users.whoCan('read', plan))).toEqual(READERS);
    ac.deny('admin')
      .execute('read')
      .where({ createdAt: { $lt: { $now: '-1h' } } })
      .on('Task');
    expect(await find(readers)).toEqual(READERS);
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 2 * 3_600_000);
    expect(await find(readers).finally(() => clock.mockRestore())).toEqual(['Ann', 'Bob']);

    const scope = { role: 'user' };
    Task.hasMany(Task.associations.members.target, { as: 'chosen', foreignKey: 'taskId', scope, constraints: false });
    ac.grant('user')
      .execute('sign')
      .where({ chosen: { $some: { userId: '$.user.id' } } })
      .on('Task');
    expect(await find(users.whoCan('sign', plan))).toEqual(['Bob']);
    scope.role = 'admin';
    expect(await find(users.whoCan('sign', plan))).toEqual([]);
  });

  it('works without a guard, and needs an actor under one', async () => {
    const open = await openOffice(sqlite, {}, false);
    expect(namesOf(await open.User.findAll({ where: open.readers }))).toEqual(READERS);
    const { User, readers } = await openOffice(sqlite, {}, { except: ['User'] });
    await expect(User.findAll({ where: readers })).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    expect(namesOf(await User.findAll({ where: readers, actor: root }))).toEqual(READERS);
  });

  it('holds nothing back in report mode, which reports what it would', async () => {
    const findings: object[] = [];
    const { readers, as, find } = await openOffice(
      sqlite,
      {},
      { report: true, onReport: (finding) => findings.push(finding) },
    );
    const where = { ...readers };
    expect(await find(where, as(3, 'admin'))).toEqual(READERS);
    expect(findings).toEqual([]);
    expect(await find(where, as(4))).toEqual(READERS);
    expect(findings).toContainEqual(expect.objectContaining({ kind: 'rows-withheld', resource: 'Task' }));
  });

  const yes = () => true;
  const refusing = {
    where: (ac) => ac.grant('user').execute('sign').named('odd').where(yes).on('Task'),
    condition: (ac) => ac.deny('*').execute('sign').named('odd').condition(yes).on('Task'),
    item: (ac) => ac.grant('user').execute('sign').named('odd').item(yes).on('Task'),
    extension: (ac) =>
      ac.grant('signer').execute('sign').named('odd').on('Task').grant('user').condition(yes).extend('signer'),
    $can(ac) {
      ac.grant('user').execute('sign').where({ $can: 'seal' }).on('Task');
      ac.grant('user').execute('seal').named('odd').where(yes).on('Task');
    },
    'path into a column': (ac) =>
      ac.grant('user').execute('sign').named('odd').where({ id: '$.user.id.length' }).on('Task'),
    type: (ac) => ac.grant('user').execute('sign').named('odd').where({ createdAt: '$.user.id' }).on('Task'),
  };

  it.each(Object.keys(refusing))('names the rule whose %s it cannot write, where that matters', async (name) => {
    const { ac, users, plan, find } = await openOffice(sqlite);
    ac.grant('admin').execute('sign').on('Task');
    refusing[name](ac);
    expect(() => users.whoCan('sign', plan)).toThrow(
      expect.objectContaining({ ...UNSUPPORTED, message: expect.stringContaining('"odd"') }),
    );
    expect(await find(users.whoCan('update', plan))).toEqual(['Cat']);
  });

  it('passes over functions in checks, in denies of fields and in the rules of other roles', async () => {
    const { ac, User, users, plan, find } = await openOffice(sqlite);
    ac.grant('user').execute('update').where({ ownerId: '$.user.id' }).check(yes).on('Task');
    ac.deny('user').execute('update').where(yes).on('Task', ['name']);
    expect(await find(users.whoCan('update', plan))).toEqual(['Ann', 'Cat']);
    ac.grant('admin').execute('update').where(yes).on('Task');
    expect(await find(ac.actors(User, { ...DESCRIPTION, roles: 'user' }).whoCan('update', plan))).toEqual(['Ann']);
  });

  it('refuses a bad description', async () => {
    const { ac, User } = await openOffice(sqlite);
    const mistakes = [
      [undefined, /takes \{ roles, context \}/],
      [{ context: {} }, /needs roles/],
      [{ roles: [] }, /needs roles/],
      [{ roles: [7] }, /a role is a name/],
      [{ roles: col('rol') }, /User has no column or association "rol".*role/],
      [{ roles: col('org') }, /"org" is an association/],
      [{ roles: 'user', context: { id: col('orgs.id') } }, /no column or association "orgs"/],
      [{ roles: 'user', context: { id: col('org.size') } }, /Org has no column or association "size"/],
      [{ roles: 'user', context: { id: { $col: 'id', $ne: 1 } } }, /\$col takes/],
      [{ roles: 'user', context: () => ({}) }, /the context is an object/],
      [{ roles: 'user', contxt: {} }, /no option "contxt"/],
    ] as const;
    for (const [description, message] of mistakes) expect(() => ac.actors(User, description)).toThrow(message);
    expect(() => ac.actors('User', DESCRIPTION)).toThrow(/takes a model/);
  });

  it('refuses a bad question, and the where of another model', async () => {
    const { Task, users, plan, readers } = await openOffice(sqlite);
    for (const action of ['read, update', '*', undefined])
      expect(() => users.whoCan(action, plan)).toThrow(/one action/);
    expect(() => users.whoCan('create', plan)).toThrow(expect.objectContaining(UNSUPPORTED));
    expect(() => users.whoCan('read', { id: 1 })).toThrow(/takes an instance/);
    const keyless = await Task.findOne({ attributes: ['name'], actor: root });
    expect(() => users.whoCan('read', keyless)).toThrow(/no primary key/);
    await expect(Task.findAll({ where: readers, actor: root })).rejects.toThrow(/finds rows of User/);
  });
});
