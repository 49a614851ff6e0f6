import { setTimeout as sleep } from 'node:timers/promises';
import { DataTypes, fn, Transaction } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { createTable, textColumns } from '../../support/collations.js';
import { databases, mysqlFamily, postgres, servers, sqliteFile } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { isMysqlFamily, usePolicyOn } from '../../support/policy-on.js';
import { isAllowed } from '../../support/rule-on.js';
import { ids } from '../../support/shop.js';

const { INTEGER, STRING } = DataTypes;
const ROLES = ['admin', 'Admin', 'admin ', 'ádmin', 'viewer', 'réviseur', 'admins', null];

/** What `allows` says, or undefined where it leaves the answer to the database. */
function allowsIfSure(permission, row) {
  try {
    return permission.allows(row);
  } catch (error) {
    if (error.code === 'MISSING_DATA') return undefined;
    throw error;
  }
}

const setups = databases.flatMap((database) =>
  textColumns(database).map((column) => ({
    ...column,
    database,
    title: `${column.type} on ${database.name}${column.declared === column.type ? '' : ', unknown to the model'}`,
  })),
);

describe.each(setups)('a restriction on $title', ({ database, type, declared, takes }) => {
  const policyOn = usePolicyOn(database);
  const isAdmin = (role) => role === 'admin' || takes.includes(role);
  const idsWhere = (test) => ROLES.flatMap((role, index) => (test(role) ? index + 1 : []));
  /** A CHAR column keeps no trailing space. */
  const isPadded = type.startsWith('CHAR');

  async function members(roles = ROLES) {
    const setup = policyOn();
    const Team = setup.sequelize.define('Team', { size: INTEGER });
    const text = () => ({ type: declared as string });
    const Member = setup.sequelize.define('Member', { role: { ...text(), field: 'role_name' }, other: text() });
    Team.hasMany(Member, { as: 'members', constraints: false });
    await createTable(Member, { role: type, other: type });
    await Team.sync();
    await Member.bulkCreate(
      roles.map((role) => ({ role, other: 'admin' })),
      root,
    );
    return { ...setup, Team, Member };
  }

  it('catches what the application finds, in SQL, in verify and in memory', async () => {
    const { ac, Member } = await members();
    expect(ids(await Member.findAll({ where: { role: 'admin' }, ...root }))).toEqual(idsWhere(isAdmin));
    const rows = await Member.findAll(root);
    const rule = { role: 'user', action: 'read', resource: 'Member' };
    const denying = (where) => [rule, { ...rule, effect: 'deny', where }];
    const others = idsWhere((role) => !isAdmin(role));
    for (const [grants, expected] of [
      [denying({ role: 'admin' }), others],
      [denying({ role: '$.role' }), others],
      [denying({ role: ['owner', 'admin', 'ówner'] }), others],
      [denying({ role: { $col: 'other' } }), others],
      [[{ ...rule, where: { role: { $ne: 'admin' } } }], others],
      [[{ ...rule, where: { role: { $notIn: '$.roles' } } }], others],
      [denying({ role: { $eq: 'admin', $ignoreCase: true } }), others.filter((id) => id !== 2)],
    ]) {
      const actor = ac
        .setGrants(grants as never)
        .can('user')
        .context({ role: 'admin', roles: ['admin', 'owner'] });
      const permission = actor.execute('read').sync().on(Member);
      const about = JSON.stringify(grants.at(-1));
      expect(ids(await Member.findAll({ actor })), about).toEqual(expected);
      for (const row of rows) {
        const isReadable = expected.includes(row.id);
        expect(await permission.verify(row), about).toBe(isReadable);
        for (const data of [row, row.get({ plain: true })]) {
          // Only the database knows what some collations make of an accent.
          const answer = allowsIfSure(permission, data) ?? (row.id === 4 ? isReadable : 'unknown');
          expect(answer, `${row.role} under ${about}`).toBe(isReadable);
        }
        if (!isReadable || row.id !== 4) expect('id' in row.toJSON({ actor }), about).toBe(isReadable);
      }
    }
  });

  it('matches text in any case where the model says that the column does', async () => {
    const { ac, Member } = await members(['admin', 'Admin', 'viewer']);
    const isCaseless = isMysqlFamily(database) ? !/_bin|_cs/.test(declared) : /CITEXT|NOCASE/i.test(declared);
    const rows = await Member.findAll({ order: ['id'], ...root });
    const rule = { role: 'user', action: ['read', 'create'], resource: 'Member' };
    for (const [grants, expected] of [
      [[rule, { ...rule, effect: 'deny', where: { role: { $startsWith: 'adm' } } }], isCaseless ? [3] : [2, 3]],
      [[{ ...rule, where: { role: { $not: { $substring: 'adm' } } } }], isCaseless ? [3] : [2, 3]],
      [
        [rule, { ...rule, effect: 'deny', where: { role: { $startsWith: 'adm', $ignoreCase: false } } }],
        [2, 3],
      ],
      [[{ ...rule, where: { role: { $startsWith: 'adm' } } }], [1]],
    ]) {
      const actor = ac.setGrants(grants as never).can('user');
      const permission = actor.execute('read').sync().on(Member);
      expect(ids(await Member.findAll({ where: { id: [1, 2, 3] }, actor }))).toEqual(expected);
      expect(ids(rows.filter((row) => permission.allows(row)))).toEqual(expected);
      expect(await isAllowed(Member.create({ role: 'Admin' }, { actor }))).toBe(expected.includes(2));
    }
  });

  it('stays exact in a grant, in a tenant wall, and under $ignoreCase: false', async () => {
    const { ac, Member } = await members();
    const rule = { role: 'user', action: 'read', resource: 'Member' };
    const exact = isPadded ? [1, 3] : [1];
    for (const [grants, expected] of [
      [[{ ...rule, where: { role: 'admin' } }], exact],
      [[rule, { ...rule, effect: 'deny', where: { role: { $ne: '$.role' } } }], exact],
      [
        [rule, { ...rule, effect: 'deny', where: { role: { $eq: 'admin', $ignoreCase: false } } }],
        idsWhere(() => true).filter((id) => !exact.includes(id)),
      ],
    ]) {
      const actor = ac
        .setGrants(grants as never)
        .can('user')
        .context({ role: 'admin' });
      expect(ids(await Member.findAll({ actor }))).toEqual(expected);
      const permission = actor.execute('read').sync().on(Member);
      expect(ids(permission.filter(await Member.findAll(root)))).toEqual(expected);
    }
  });

  it('refuses each write of such a value, and no other', async () => {
    const { Team, Member, may, mayNot, me } = await members(['guest']);
    may('*').on(['Team', 'Member'], ['*', 'members']);
    mayNot(['create', 'update']).where({ role: 'admin' }).on('Member');
    const writes = {
      create: (role) => Member.create({ role }, me),
      bulkCreate: (role) => Member.bulkCreate([{ role: 'guest' }, { role }], me),
      save: async (role) => (await Member.findByPk(1, me)).update({ role }, me),
      update: (role) => Member.update({ role }, { where: { id: 1 }, ...me }),
      computed: (role) => Member.update({ role: fn('coalesce', role, 'x') }, { where: { id: 1 }, ...me }),
      upsert: (role) => Member.upsert({ id: 1, role }, me),
      updateOnDuplicate: (role) => Member.bulkCreate([{ id: 1, role }], { updateOnDuplicate: ['role'], ...me }),
      nested: (role) => Team.create({ members: [{ role }] }, { include: ['members'], ...me }),
    };
    for (const [name, write] of Object.entries(writes)) {
      for (const role of ROLES.slice(0, -1)) {
        await Member.update({ role: 'guest' }, { where: { id: 1 }, ...root });
        expect(await isAllowed(write(role)), `${name} of "${role}"`).toBe(!isAdmin(role));
        expect(await Member.count({ where: { role: 'admin' }, ...root }), `${name} of "${role}"`).toBe(0);
      }
    }
  });

  it('compares a written value with another column, and with the stored one', async () => {
    const { ac, Member, me } = await members(['admin']);
    const rule = { role: 'user', action: '*', resource: 'Member' };
    for (const role of [{ $col: 'other' }, { $old: 'role' }]) {
      ac.setGrants([rule, { ...rule, action: 'update', effect: 'deny', check: { role } }]);
      for (const value of ROLES.slice(0, -1)) {
        await Member.update({ role: 'admin' }, { where: {}, ...root });
        const write = Member.update({ role: value }, { where: { id: 1 }, ...me });
        expect(await isAllowed(write), `"${value}" beside ${JSON.stringify(role)}`).toBe(!isAdmin(value));
      }
    }
    ac.setGrants([rule, { ...rule, action: 'create', effect: 'deny', where: { role: { $col: 'other' } } }]);
    for (const role of ROLES)
      expect(await isAllowed(Member.create({ role, other: 'admin' }, me)), `"${role}"`).toBe(!isAdmin(role));
  });
});

describe.each(databases)('a deny of text on $name', (database) => {
  const policyOn = usePolicyOn(database);

  async function orders() {
    const setup = policyOn();
    const Order = setup.sequelize.define('Order', { status: STRING });
    await setup.sequelize.sync();
    setup.may('*').on('Order');
    setup.mayNot('*').where({ status: 'paid' }).on('Order');
    return { ...setup, Order };
  }

  it('asks the database nothing about a value that is plainly another', async () => {
    const { Order, me, sql } = await orders();
    sql.length = 0;
    await Order.create({ status: 'draft' }, me);
    await Order.update({ status: 'sent' }, { where: {}, ...me });
    expect(sql).toHaveLength(2);
  });

  it('is answered in memory for everyday values, even before the first statement', async () => {
    const { Order, me } = await orders();
    const permission = me.actor.execute('update').sync().on(Order);
    const values = ['draft', 'unpaid', 'pai d', 'payé', 'оплачен', '未払い', '🙂', '', 'paid'];
    expect(values.filter((status) => !permission.allows({ status }))).toEqual(['paid']);
  });

  it('follows a table that is made anew', async () => {
    const { Order, me } = await orders();
    const allows = () => me.actor.execute('read').sync().on(Order).allows({ status: 'Paid' });
    for (const ignoresCase of [true, false]) {
      await Order.drop();
      const { type } = textColumns(database).find(({ takes }) => takes.includes('Admin') === ignoresCase)!;
      await createTable(Order, { status: type });
      await Order.create({ status: 'Paid' }, root);
      expect([allows(), await Order.count(me)]).toEqual(ignoresCase ? [false, 0] : [true, 1]);
    }
  });

  it('is explained by the collation', async () => {
    const { Order, me } = await orders();
    await Order.drop();
    await createTable(Order, { status: textColumns(database).find(({ takes }) => takes.includes('Admin'))!.type });
    const order = await Order.create({ status: 'Paid' }, root);
    expect(String(me.actor.execute('read').sync().on(Order).explain(order))).toContain(
      'status is "Paid", which the database takes for "paid"',
    );
  });
});

describe.each(mysqlFamily)('a deny of text on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it('takes values that the character set lacks, and columns of two collations', async () => {
    const { sequelize, may, mayNot, me } = policyOn();
    const Member = sequelize.define('Member', {
      role: 'VARCHAR(9) CHARACTER SET latin1',
      a: 'VARCHAR(9) COLLATE utf8mb4_general_ci',
      b: 'VARCHAR(9) COLLATE utf8mb4_unicode_ci',
    });
    await sequelize.sync();
    await Member.bulkCreate([{ role: 'Chéf' }, { role: '?' }, { a: 'x', b: 'X' }, { a: 'x', b: 'y' }], root);
    may('read').on('Member');
    mayNot('read')
      .where({ $or: [{ role: ['chéf', '😀', 'ж'] }, { a: { $col: 'b' } }] })
      .on('Member');
    expect(ids(await Member.findAll(me))).toEqual([2, 4]);
  });
});

describe.each(postgres)('a deny of text on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it('is answered in memory beside a table of the same name in another schema', async () => {
    const { sequelize, may, mayNot, me } = policyOn();
    const Member = await sequelize.define('Member', { role: STRING }).sync();
    const name = Member.tableName;
    await sequelize.query(`CREATE SCHEMA ${name}; CREATE TABLE ${name}.${name} (role text)`);
    may('read').on('Member');
    mayNot('read').where({ role: 'admin' }).on('Member');
    await Member.findAll(me);
    await sequelize.query(`DROP SCHEMA ${name} CASCADE`);
    const permission = me.actor.execute('read').sync().on(Member);
    expect(['Admin', 'admin'].map((role) => permission.allows({ role }))).toEqual([true, false]);
  });

  it('takes columns of two collations', async () => {
    const { sequelize, may, mayNot, me } = policyOn();
    const Member = sequelize.define('Member', { a: STRING, b: STRING });
    await createTable(Member, { a: 'TEXT COLLATE "C"', b: 'TEXT COLLATE any_case' });
    await Member.bulkCreate(
      [
        { a: 'x', b: 'X' },
        { a: 'x', b: 'y' },
      ],
      root,
    );
    may('read').on('Member');
    mayNot('read')
      .where({ a: { $col: 'b' } })
      .on('Member');
    expect(ids(await Member.findAll(me))).toEqual([2]);
  });
});

describe.each(databases)('a deny of text in JSON, on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it.each([undefined, true, false])('catches what the application finds, with $ignoreCase: %s', async ($ignoreCase) => {
    const { sequelize, ac, may, mayNot, me } = policyOn();
    const Member = sequelize.define('Member', { meta: DataTypes.JSON });
    await sequelize.sync();
    const values = ['admin', 'admin  ', ' admin', 'admin\t', 'viewer '].map((role) => ({ meta: { role } }));
    const rows = await Member.bulkCreate(values, root);
    const found = ids(await Member.findAll({ where: { 'meta.role': 'admin' }, ...root }));
    expect(found).toEqual(isMysqlFamily(database) ? [1, 2] : [1]);
    const denied = $ignoreCase === false ? [1] : found;
    const where = { 'meta.role': $ignoreCase === undefined ? 'admin' : { $eq: 'admin', $ignoreCase } };
    may(['read', 'create']).on('Member');
    mayNot(['read', 'create']).where(where).on('Member');
    ac.grant('exact').execute('read').where(where).on('Member');

    const allowed = ids(rows).filter((id) => !denied.includes(id));
    const permission = me.actor.execute('read').sync().on(Member);
    expect(ids(await Member.findAll(me))).toEqual(allowed);
    expect(ids(rows.filter((row) => permission.allows(row)))).toEqual(allowed);
    expect(ids(await Member.findAll({ actor: ac.can('exact') }))).toEqual([1]);
    for (const { id, meta } of rows) expect(await isAllowed(Member.create({ meta }, me))).toBe(allowed.includes(id));
  });
});

describe.each([sqliteFile, ...servers])('the reading of collations, on $name', (database) => {
  const policyOn = usePolicyOn(database);

  /** The model that is defined last makes the guard read the catalog again. */
  async function accounts() {
    const setup = policyOn();
    const Account = setup.sequelize.define('Account', { total: INTEGER });
    await Account.sync();
    await Account.bulkCreate([{ total: 0 }, { total: 0 }], root);
    setup.may('*').on('Account');
    return { ...setup, Account, forget: () => setup.sequelize.define('Other', {}) };
  }

  it.skipIf(database.file)('lets a transaction see what was committed while it waited for a lock', async () => {
    const { sequelize, Account, me, forget } = await accounts();
    const other = await sequelize.transaction();
    await Account.update({ total: 5 }, { where: {}, transaction: other, ...root });
    forget();
    const seen = sequelize.transaction(async (transaction) => {
      await Account.findByPk(1, { lock: true, transaction, ...me });
      return Account.findByPk(2, { transaction, ...me });
    });
    await sleep(500);
    await other.commit();
    expect((await seen).total).toBe(5);
  });

  it.skipIf(database.file)("keeps a transaction's isolation level", async () => {
    const { sequelize, Account, me, forget } = await accounts();
    forget();
    await sequelize.transaction(
      { isolationLevel: Transaction.ISOLATION_LEVELS.READ_COMMITTED },
      async (transaction) => {
        expect(await Account.sum('total', { transaction, ...me })).toBe(0);
        await Account.update({ total: 5 }, { where: {}, ...root });
        expect(await Account.sum('total', { transaction, ...me })).toBe(10);
      },
    );
  });

  it('lets transactions write side by side', async () => {
    const { sequelize, Account, forget } = await accounts();
    if (database.file) await sequelize.query('PRAGMA journal_mode = WAL');
    forget();
    const create = (total) =>
      sequelize.transaction((transaction) => Account.create({ total }, { transaction, ...root }));
    await Promise.all([1, 2, 3].map(create));
    expect(await Account.sum('total', root)).toBe(6);
  });

  it.each(['in a transaction', 'a count'])('is in time for a first statement that is %s', async (kind) => {
    const { sequelize, may, mayNot, me } = policyOn();
    const { type } = textColumns(database).findLast(
      ({ takes }) => takes.includes('Admin') !== isMysqlFamily(database),
    )!;
    const Member = sequelize.define('Member', { role: STRING });
    await createTable(Member, { role: type });
    may('read').on('Member');
    mayNot('read').where({ role: 'admin' }).on('Member');
    if (kind === 'a count') await Member.count(me);
    else await sequelize.transaction((transaction) => Member.findAll({ transaction, ...me }));
    expect(me.actor.execute('read').sync().on(Member).allows({ role: 'Admin' })).toBe(isMysqlFamily(database));
  });
});
