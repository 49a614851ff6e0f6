import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { trackHistory } from '../../../src/history/index.js';
import { sql as tag } from '../../../src/index.js';
import { mysqlFamily, sendOn } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;

const OWN = { ownerId: '$.id' };
const RULES = {
  'a column': OWN,
  'a relation': { team: { leadId: '$.id' } },
  'a negated relation': { $not: { team: { leadId: 7 } } },
  'a tree': { $or: [OWN, { parent: { $can: 'read' } }] },
  'an item function': OWN,
};
const ROW = { ownerId: 1, teamId: 1, parentId: 1 };

async function withAccounts(setup, rule, options = {}) {
  const { sequelize, may } = setup;
  const Team = sequelize.define('Team', { leadId: INTEGER, n: INTEGER });
  const Account = sequelize.define(
    'Account',
    { ownerId: INTEGER, n: INTEGER, code: { type: STRING, unique: true } },
    options,
  );
  Account.belongsTo(Team, { as: 'team', foreignKey: 'teamId', constraints: false });
  Account.belongsTo(Account, { as: 'parent', foreignKey: 'parentId', constraints: false });
  const Entry = sequelize.define('Entry', {});
  await sequelize.sync();
  await Team.bulkCreate([{ leadId: 1 }, { leadId: 2, n: 0 }], root);
  await Account.bulkCreate(
    [
      { ...ROW, parentId: null, n: 0 },
      { ...ROW, n: 0, code: 'two' },
    ],
    root,
  );
  may('read').where(RULES[rule]).on('Account');
  const writing = may(['create', 'update', 'delete']).where(RULES[rule]);
  (rule === 'an item function' ? writing.item(() => true) : writing).on('Account');
  return { ...setup, Team, Account, Entry };
}

const CALLS = {
  create: ({ Account }, options) => Account.create(ROW, options),
  bulkCreate: ({ Account }, options) => Account.bulkCreate([ROW, ROW], options),
  save: ({ account }, options) => account.update({ n: account.n + 1 }, options),
  increment: ({ Account }, options) => Account.increment('n', { where: { id: 2 }, ...options }),
  'an upsert that inserts': ({ Account }, options) => Account.upsert({ ...ROW, code: 'new' }, options),
  'an upsert that updates': ({ Account }, options) => Account.upsert({ ...ROW, code: 'two', n: 9 }, options),
  destroy: ({ Account }, options) => Account.destroy({ where: { id: 2 }, ...options }),
  'a locking read': ({ Account }, options) => Account.findByPk(2, { lock: true, ...options }),
  'a locking template': ({ sequelize, Account }, options) =>
    sequelize.query(tag`SELECT a.n FROM ${Account} a WHERE a.id = ${2} FOR UPDATE`, { type: 'SELECT', ...options }),
};

describe.skipIf(mysqlFamily.length > 0)("the snapshot of the caller's transaction", () =>
  it.skip('needs MARIADB_URL or MYSQL_URL'),
);

describe.each(mysqlFamily)("the snapshot of the caller's transaction on $name", (database) => {
  const open = usePolicyOn(database);

  /** Whether the transaction, after the call, sees what another has committed since. */
  async function seesLatest(setup, call) {
    const { sequelize, Account, Entry, me } = setup;
    const account = await Account.findByPk(2, root);
    const transaction = await sequelize.transaction();
    try {
      await call({ ...setup, account }, { transaction, ...me });
      const { id } = await Entry.create({}, root);
      return (await Entry.count({ where: { id }, transaction, ...root })) === 1;
    } finally {
      await transaction.rollback();
    }
  }

  describe.each([
    ['enforced', {}, {}],
    ['reported', { report: true, onReport() {} }, {}],
    ['with a history', {}, { history: true }],
  ])('%s', (_, guardOptions, modelOptions) => {
    it.each(Object.keys(RULES))('is not taken by a check of %s', async (rule) => {
      const setup = await withAccounts(open({}, guardOptions), rule, modelOptions);
      trackHistory(setup.sequelize, { log() {} });
      const early = [];
      for (const [name, call] of Object.entries(CALLS)) if (!(await seesLatest(setup, call))) early.push(name);
      expect(early).toEqual([]);
      expect(await seesLatest(setup, ({ Account }, options) => Account.count(options))).toBe(false);
    });
  });

  it('is not needed for upserts of new keys at the same moment', async () => {
    const { sequelize, Account, me } = await withAccounts(open(), 'a relation');
    const upsert = (code) =>
      sequelize.transaction((transaction) => Account.upsert({ ...ROW, code }, { transaction, ...me }));
    const results = await Promise.all(['x1', 'x2', 'x2', 'x3'].map(upsert));
    expect(results.filter(([, isCreated]) => isCreated)).toHaveLength(3);
  });

  it('leaves no lock of a first create to deadlock on', async () => {
    const { sequelize, Account, Team, me } = await withAccounts(open(), 'a relation');
    const transactions = [await sequelize.transaction(), await sequelize.transaction()];
    for (const transaction of transactions) await Account.create(ROW, { transaction, ...me });
    const lead = (transaction) =>
      Team.update({ n: 1 }, { where: { id: 1 }, transaction, ...root }).then(() => transaction.commit());
    await Promise.all(transactions.map(lead));
    expect(await Account.count(root)).toBe(4);
  });

  it('is taken by raw SQL too, after which a check needs no lock', async () => {
    const { sequelize, Account, me, sql, quote } = await withAccounts(open(), 'a relation');
    await sequelize.transaction(async (transaction) => {
      await sequelize.query(`SELECT id FROM ${quote(Account.tableName)}`, { transaction, ...root });
      await Account.create(ROW, { transaction, ...me });
    });
    expect(sql.join()).not.toContain('SHARE MODE');
  });

  it.each([false, true])('makes no write fail that would have waited (in a transaction: %s)', async (isInOwn) => {
    const afterConnect = (connection) =>
      sendOn(connection, 'SET @unused = 0 /*M!101108 , innodb_snapshot_isolation = ON */');
    const { sequelize, Account, Team, me } = await withAccounts(open({ hooks: { afterConnect } }), 'a relation');
    Account.afterUpdate(() => Team.increment('n', { where: { id: 2 }, ...root }));
    const accounts = await Promise.all([1, 2, 3, 4].map(() => Account.findByPk(2, me)));
    const save = (account, n, transaction?) => account.update({ n: n + 1 }, { transaction, ...me });
    await Promise.all(
      accounts.map((account, n) =>
        isInOwn ? sequelize.transaction((own) => save(account, n, own)) : save(account, n),
      ),
    );
    expect((await Team.findByPk(2, root)).n).toBe(4);
  });
});
