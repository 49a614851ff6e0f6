import { col, DataTypes, fn } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, mysqlFamily, postgres, servers } from '../../support/databases.js';
import { json, root } from '../../support/models.js';
import { FORBIDDEN, isMysqlFamily, UNSUPPORTED, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING, DECIMAL, DATE, CHAR, BOOLEAN, UUID, BLOB, BIGINT } = DataTypes;
const column = async (model, name) =>
  (await model.findAll({ order: model.primaryKeyAttributes, ...root })).map((row) => row.get(name));

describe.each(servers)('a value that $name alters', (database) => {
  const open = usePolicyOn(database);

  it('is tested as stored in the key of a relation', async () => {
    const { sequelize, may, mayNot, me } = open();
    const Account = sequelize.define('Account', { code: { type: STRING(3), primaryKey: true }, frozen: BOOLEAN });
    const Payment = sequelize.define('Payment', {});
    Payment.belongsTo(Account, { as: 'account', foreignKey: 'code' });
    await sequelize.sync();
    await Account.bulkCreate([{ code: 'ABC', frozen: true }, { code: 'XYZ' }], root);
    may(['read', 'create']).on('Payment');
    mayNot('create')
      .where({ account: { frozen: true } })
      .on('Payment');
    await expect(Payment.create({ code: 'ABC ' }, me)).rejects.toMatchObject(FORBIDDEN);
    await Payment.create({ code: 'XYZ ' }, me);
    expect(await column(Payment, 'code')).toEqual(['XYZ']);
  });

  it('is tested as stored where the database reads a time for a type that is given as text', async () => {
    const { sequelize, may, mayNot, me } = open();
    const Event = sequelize.define('Event', { at: isMysqlFamily(database) ? 'DATETIME' : 'TIMESTAMPTZ', day: 'DATE' });
    await sequelize.sync();
    may(['read', 'create', 'update'])
      .where({ at: { $gt: new Date('2020-01-01') } })
      .on('Event');
    mayNot(['create', 'update']).where({ day: '2025-12-25' }).on('Event');
    const event = await Event.create({ at: '2025-01-01 10:00:00', day: '2025-12-24 10:00:00' }, me);
    await expect(Event.create({ at: '2019-01-01 10:00:00' }, me)).rejects.toMatchObject(FORBIDDEN);
    await expect(event.update({ day: '2025-12-25 10:00:00' }, me)).rejects.toMatchObject(FORBIDDEN);
    await expect(Event.update({ at: '2019-01-01 10:00:00' }, { where: {}, ...me })).rejects.toMatchObject(FORBIDDEN);
    expect([await column(Event, 'day'), await Event.count(me)]).toEqual([['2025-12-24'], 1]);
  });

  it('cannot make a row vouch for itself', async () => {
    const { sequelize, may, me } = open();
    const Team = sequelize.define('Team', {});
    const Member = sequelize.define('Member', { userId: INTEGER, rank: INTEGER });
    Team.hasMany(Member, { as: 'members', foreignKey: 'teamId' });
    Member.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
    await sequelize.sync();
    await Team.bulkCreate([{ id: 1 }, { id: 2 }], root);
    await Member.create({ teamId: 1, userId: 1, rank: 1 }, root);
    may(['read', 'create', 'update'])
      .where({ team: { members: { $some: { userId: '$.id' } } } })
      .on('Member');
    const coin = fn('floor', fn('exp', fn(database.dialect === 'postgres' ? 'random' : 'rand')));
    for (let round = 0; round < 25; round++) await Member.create({ teamId: coin, userId: 1 }, me).catch(() => {});
    await Member.update({ rank: 2, teamId: col('rank') }, { where: {}, ...me }).catch(() => {});
    await Member.create({ teamId: 1, userId: 2 }, me);
    expect(await Member.count({ where: { teamId: 2 }, ...root })).toBe(0);
    expect(await Member.count({ where: { teamId: 1, userId: 2 }, ...root })).toBe(1);
  });

  it('is written to the row that was checked, although JavaScript drops the microseconds of its key', async () => {
    const { sequelize, may, me } = open();
    const Reading = sequelize.define('Reading', {
      at: { type: DATE(6), primaryKey: true },
      owner: INTEGER,
      level: INTEGER,
    });
    await sequelize.sync();
    await sequelize.query(
      `INSERT INTO ${Reading.tableName} VALUES ('2024-01-01 00:00:00.123000', 2, 0), ('2024-01-01 00:00:00.123456', 1, 0)`,
    );
    may(['update', 'delete'])
      .where({ owner: '$.id' })
      .item(() => true)
      .on('Reading');
    may('read').on('Reading');
    await Reading.update({ level: 5 }, { where: {}, ...me });
    expect(await column(Reading, 'level')).toEqual([0, 5]);
    await Reading.destroy({ where: {}, ...me });
    expect(await column(Reading, 'owner')).toEqual([2]);
  });
});

describe.each(databases)('finding a written row again on $name', (database) => {
  const open = usePolicyOn(database);
  const keys = [
    ['CHAR', CHAR(5), ['ab', 'cd']],
    ['DATE', DATE, [new Date(1700000000123), new Date(1700000005999)]],
    ['DECIMAL', DECIMAL(10, 2), ['1.50', 2.5]],
    ['BIGINT', BIGINT, ['9007199254740993', '9007199254740992']],
    ['text that holds $1 and ?', STRING(20), ["it's $1", 'a?\\']],
    isMysqlFamily(database)
      ? ['ZEROFILL', INTEGER(6).ZEROFILL, [7, 0]]
      : ['BLOB', BLOB, [Buffer.from([0, 255]), Buffer.from('a')]],
  ];

  it.each(keys)('works by a key of %s', async (_, type, values) => {
    const { sequelize, may, me } = open();
    const Doc = sequelize.define('Doc', {
      k: { type, primaryKey: true },
      ownerId: INTEGER,
      archivedAt: DATE,
      n: INTEGER,
    });
    await sequelize.sync();
    may(['read', 'create']).where({ ownerId: '$.id', archivedAt: null }).on('Doc');
    may('update')
      .item(() => true)
      .on('Doc');
    const docs = await Doc.bulkCreate(
      values.map((k) => ({ k, ownerId: 1 })),
      me,
    );
    expect(json(docs).map(({ ownerId }) => ownerId)).toEqual([1, 1]);
    expect(await Doc.update({ n: 1 }, { where: {}, ...me })).toEqual([2]);
  });

  it('is refused before anything is sent where the table has no key, unless the values are certain', async () => {
    const { sequelize, may, me, sql } = open();
    const Log = sequelize.define('Log', { ownerId: INTEGER, hiddenAt: DATE });
    Log.removeAttribute('id');
    await sequelize.sync();
    may('create').where({ ownerId: '$.id', hiddenAt: null }).on('Log');
    await expect(Log.create({ ownerId: 1 }, me)).rejects.toMatchObject({ ...UNSUPPORTED, message: /no primary key/ });
    expect(sql.join()).not.toContain('INSERT');
    await Log.create({ ownerId: 1, hiddenAt: null }, me);
    expect(await Log.count(root)).toBe(1);
  });

  it('takes no number for many keys of text', async () => {
    const { sequelize, may, me } = open();
    const Doc = sequelize.define('Doc', { code: { type: STRING(9), primaryKey: true }, ownerId: INTEGER, n: INTEGER });
    await sequelize.sync();
    await Doc.bulkCreate(
      [
        { code: '0', ownerId: 1 },
        { code: 'a', ownerId: 2 },
        { code: 'b', ownerId: 1 },
      ],
      root,
    );
    may(['read', 'update']).where({ ownerId: '$.id' }).on('Doc');
    await Doc.build({ code: 0 }, { isNewRecord: false, raw: true }).update({ n: 1 }, me);
    expect(await column(Doc, 'n')).toEqual([1, null, null]);
  });

  it('undoes a write whose key turns out to name rows that were not checked', async () => {
    const { sequelize, may, me, quote } = open();
    const Doc = sequelize.define('Doc', { ownerId: INTEGER, n: INTEGER });
    await sequelize.query(`CREATE TABLE ${Doc.tableName} (id INTEGER, ${quote('ownerId')} INTEGER, n INTEGER)`);
    await sequelize.query(`INSERT INTO ${Doc.tableName} VALUES (1, 1, 0), (1, 2, 0), (2, 1, 0)`);
    may('read').on('Doc');
    may('update')
      .where({ ownerId: '$.id' })
      .item(() => true)
      .on('Doc');
    await expect(Doc.update({ n: 1 }, { where: { id: 1 }, ...me })).rejects.toMatchObject({ message: /not unique/ });
    await Doc.update({ n: 1 }, { where: { id: 2 }, ...me });
    expect(await column(Doc, 'n')).toEqual([0, 0, 1]);
  });

  it('refuses a write that must check a row whose key is NULL, and does not pass that row by', async () => {
    const { sequelize, may, me, quote } = open();
    const Doc = sequelize.define('Doc', { ownerId: INTEGER, n: INTEGER });
    await sequelize.query(`CREATE TABLE ${Doc.tableName} (id INTEGER, ${quote('ownerId')} INTEGER, n INTEGER)`);
    await sequelize.query(`INSERT INTO ${Doc.tableName} VALUES (1, 1, 0), (NULL, 1, 5), (NULL, 2, 0)`);
    may('read').on('Doc');
    may('update')
      .where({ ownerId: '$.id' })
      .item(() => true)
      .on('Doc');
    await expect(Doc.update({ n: 1 }, { where: {}, ...me })).rejects.toThrow(/NULL for its primary key/);
    expect(await Doc.count({ where: { n: 1 }, ...root })).toBe(0);
    expect(await Doc.update({ n: 1 }, { where: { n: 0 }, ...me })).toEqual([1]);
  });

  it('shows a parent that was created with its first member', async () => {
    const { sequelize, may, me } = open();
    const Club = sequelize.define('Club', { name: STRING });
    const Card = sequelize.define('Card', { userId: INTEGER });
    Club.hasMany(Card, { as: 'cards', foreignKey: 'clubId' });
    await sequelize.sync();
    may('read')
      .where({ cards: { $some: { userId: '$.id' } } })
      .on('Club');
    may(['read', 'create']).on('Card');
    may('create').on('Club', ['name', 'cards']);
    const withCard = (userId) => ({ name: 'chess', cards: [{ userId }] });
    const options = { ...me, include: 'cards' };
    expect(json(await Club.create(withCard(1), options))).toMatchObject(withCard(1));
    expect(json(await Club.bulkCreate([withCard(2), withCard(1)], options))).toEqual([
      {},
      expect.objectContaining({ name: 'chess' }),
    ]);
  });
});

describe.each(databases)('omitNull on $name', (database) => {
  const open = usePolicyOn(database);

  it('drops no preset, and no NULL that a bulk upsert would write', async () => {
    const { sequelize, may, me } = open({ omitNull: true });
    const Claim = sequelize.define('Claim', {
      amount: INTEGER,
      note: STRING,
      approvedBy: { type: STRING, defaultValue: 'auto' },
    });
    await sequelize.sync();
    may('read').on('Claim');
    may(['create', 'update']).set({ approvedBy: null }).on('Claim', ['id', 'amount', 'note']);
    await Claim.bulkCreate(
      [1, 2, 3].map((id) => ({ id, amount: 1, note: 'old' })),
      root,
    );
    await Claim.increment('amount', { where: { id: 1 }, ...me });
    await Claim.upsert({ id: 2, amount: 9, note: null }, me);
    await Claim.bulkCreate([{ id: 3, note: null }], { updateOnDuplicate: ['note'], ...me });
    await Claim.create({ id: 4 }, me);
    expect(await column(Claim, 'approvedBy')).toEqual([null, null, null, null]);
    expect(await column(Claim, 'note')).toEqual(['old', 'old', null, null]);
  });
});

describe.each(postgres)('what $name returns', (database) => {
  const open = usePolicyOn(database);

  it('has the key that a default made, to the microsecond', async () => {
    const { sequelize, may, me } = open();
    const id = { type: UUID, primaryKey: true, defaultValue: fn('gen_random_uuid') };
    const at = { type: DATE, primaryKey: true, defaultValue: fn('clock_timestamp') };
    const Doc = sequelize.define('Doc', { id, at, ownerId: INTEGER, archivedAt: DATE });
    await sequelize.sync();
    may(['read', 'create']).where({ ownerId: '$.id', archivedAt: null }).on('Doc');
    const docs = [
      await Doc.create({ ownerId: 1 }, me),
      ...(await Doc.bulkCreate([{ ownerId: 1 }, { ownerId: 1 }], me)),
    ];
    const [found] = await Doc.findOrCreate({
      where: { ownerId: 1, id: '00000000-0000-4000-8000-000000000000' },
      ...me,
    });
    for (const doc of [...docs, found])
      expect(Object.keys(doc.get()).sort()).toEqual(['archivedAt', 'at', 'id', 'ownerId']);
  });

  it.each([
    ['undeclared', {}, 'secret'],
    ['folded to lower case', { quoteIdentifiers: false }, 'resetToken'],
    ['cut to 63 bytes', {}, 'x'.repeat(70)],
    ['named like another attribute', {}, 'name'],
  ])('holds no hidden column that is %s', async (kind, options, field) => {
    const { sequelize, may, me, quote } = open(options);
    const hidden = kind === 'undeclared' ? {} : { token: { type: STRING, field } };
    const User = sequelize.define('User', { name: { type: STRING, field: 'shownAs' }, logins: INTEGER, ...hidden });
    await sequelize.sync();
    await sequelize.query(
      `ALTER TABLE ${User.tableName} ADD COLUMN IF NOT EXISTS ${quote(field)} text, ALTER ${quote(field)} SET DEFAULT 'HUNTER2'`,
    );
    may(['read', 'create', 'update']).on('User', ['id', 'name', 'logins']);
    const user = await User.create({ name: 'Ann', logins: 1 }, me);
    const all = { where: {}, ...me };
    const results = [
      user.get(),
      (await user.increment('logins', me)).get(),
      (await user.update({ logins: 9 }, { returning: [field, '*'], ...me })).get(),
      (await User.update({ logins: 5 }, { returning: true, ...all }))[1][0].get(),
      (await User.update({ logins: 6 }, { returning: ['*'], raw: true, ...all }))[1][0],
      (await User.increment('logins', all))[0][0][0],
      (await User.bulkCreate([{ name: 'Ann' }], me))[0].get(),
      (await User.upsert({ id: user.id, name: 'Ann' }, me))[0].get(),
      (await User.findOrCreate({ where: { logins: 77 }, defaults: { name: 'Ann' }, ...me }))[0].get(),
    ];
    expect(JSON.stringify(results)).not.toContain('HUNTER2');
    // Sequelize itself loses a value whose attribute is named like another's column.
    const whole = field === 'name' ? results.slice(0, 3) : results;
    expect(whole.map((row) => row.name ?? row.shownAs)).toEqual(whole.map(() => 'Ann'));
  });
});

describe.each(mysqlFamily)('on $name', (database) => {
  const open = usePolicyOn(database);

  it('INSERT IGNORE is tested as stored, even where the column is narrower than the model says', async () => {
    const { sequelize, may, mayNot, me } = open();
    const Member = sequelize.define('Member', { level: INTEGER });
    await sequelize.sync();
    await sequelize.query(`ALTER TABLE ${Member.tableName} MODIFY level TINYINT UNSIGNED NOT NULL`);
    may('create').on('Member');
    mayNot('create').where({ level: 0 }).on('Member');
    const insert = (...rows) => Member.bulkCreate(rows, { ignoreDuplicates: true, ...me });
    for (const level of [-1, null]) await expect(insert({ level: 1 }, { level })).rejects.toMatchObject(FORBIDDEN);
    await insert({ id: 1, level: 1 }, { id: 1, level: 2 }, { level: 3 });
    expect(await column(Member, 'level')).toEqual([1, 3]);
  });

  it('generated keys are not counted off', async () => {
    const { sequelize, may, me } = open({ pool: { max: 1 } });
    const Wallet = sequelize.define('Wallet', { credit: DECIMAL(10, 2) });
    await sequelize.sync();
    await sequelize.query('SET SESSION auto_increment_increment = 5');
    may(['read', 'create'])
      .where({ credit: { $lt: 100 } })
      .on('Wallet');
    const create = (...credits) =>
      Wallet.bulkCreate(
        credits.map((credit) => ({ credit })),
        me,
      );
    await expect(create('1.001', '99.999')).rejects.toMatchObject(FORBIDDEN);
    const made = await create('1.001', '2.001');
    expect(made.map(({ id }) => id)).toEqual(await column(Wallet, 'id'));
  });

  it('rows that others insert meanwhile are not taken for ours', async () => {
    const { sequelize, may, me } = open();
    const Wallet = sequelize.define('Wallet', { credit: DECIMAL(10, 2) });
    await sequelize.sync();
    may(['read', 'create'])
      .where({ credit: { $lt: 100 } })
      .on('Wallet');
    const other = await sequelize.transaction();
    let rival;
    sequelize.addHook('afterQuery', async (options) => {
      if (options.type !== 'INSERT' || options.transaction === other || rival) return;
      rival = Wallet.create({ credit: 500 }, { ...root, transaction: other });
      await rival;
      await other.commit();
    });
    const ours = await Wallet.bulkCreate([{ credit: '1.001' }, { credit: '2.001' }], me);
    const stored = await Promise.all(ours.map(({ id }) => Wallet.findByPk(id, root)));
    expect(stored.map(({ credit }) => Number(credit))).toEqual([1, 2]);
    expect((await column(Wallet, 'credit')).map(Number).toSorted((a, b) => a - b)).toEqual([1, 2, 500]);
  });

  it('a key that the database makes and does not report is refused before it is sent', async () => {
    const { sequelize, may, me, sql } = open();
    const Doc = sequelize.define('Doc', { id: { type: STRING(36), primaryKey: true }, archivedAt: DATE });
    await sequelize.sync();
    may('create').where({ archivedAt: null }).on('Doc');
    await expect(Doc.create({ id: fn('lower', 'A') }, me)).rejects.toMatchObject(UNSUPPORTED);
    expect(sql.join()).not.toContain('INSERT');
    await Doc.create({ id: 'a' }, me);
    expect(await column(Doc, 'id')).toEqual(['a']);
  });

  it.each(['the model', 'only the table'])(
    'what could not be undone is not sent, where %s names MyISAM',
    async (who) => {
      const { sequelize, may, me } = open();
      const Wallet = sequelize.define(
        'Wallet',
        { credit: DECIMAL(10, 2) },
        who === 'the model' ? { engine: 'MyISAM' } : {},
      );
      const Coin = sequelize.define('Coin', { worth: INTEGER });
      Wallet.hasMany(Coin, { as: 'coins', constraints: false });
      await sequelize.sync();
      await sequelize.query(`ALTER TABLE ${Wallet.tableName} ENGINE = MyISAM`);
      may('read').on('*');
      may(['create', 'update'])
        .check({ credit: { $lt: 100 } })
        .on('Wallet', ['credit', 'coins']);
      may('create').where({ worth: 1 }).on('Coin');
      const refusal = { ...UNSUPPORTED, message: /cannot roll back/ };
      const wallet = await Wallet.create({ credit: 1 }, me);
      await expect(wallet.update({ credit: '99.999' }, me)).rejects.toMatchObject(refusal);
      await expect(
        Wallet.create({ credit: 2, coins: [{ worth: 2 }] }, { include: 'coins', ...me }),
      ).rejects.toMatchObject(refusal);
      await wallet.update({ credit: 99 }, me);
      expect((await column(Wallet, 'credit')).map(Number)).toEqual([99]);
    },
  );
});
