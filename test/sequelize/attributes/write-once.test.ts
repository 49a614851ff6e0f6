import { DataTypes, ValidationError } from 'sequelize';
import { beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, attributeRules, guard } from '../../../src/index.js';
import { databases, servers } from '../../support/databases.js';
import { root, useModels } from '../../support/models.js';

const { STRING, INTEGER } = DataTypes;

async function expectBreach(write, ...paths) {
  const error = await write.then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(ValidationError);
  expect(error.errors.map(({ path, validatorKey }) => [path, validatorKey])).toEqual(
    paths.map((path) => [path, 'noUpdateAttribute']),
  );
}

const modes = (list) =>
  list.flatMap((database) => ['none', 'everything', 'a row condition'].map((policy) => ({ ...database, policy })));

function install(sequelize, policy, model, where) {
  const ac = new AccessControl();
  ac.grant('user').execute('*').on('*');
  if (policy === 'a row condition') ac.deny('user').execute('*').where(where).on(model);
  if (policy === 'none') attributeRules(sequelize);
  else guard(sequelize, ac);
  return policy === 'none' ? {} : { actor: ac.can('user') };
}

describe.each(modes(databases))('write-once attributes on $name, with a policy of $policy', (database) => {
  const sequelize = useModels(database);
  const as = install(sequelize, database.policy, 'Doc', { title: 'barred' });
  const Team = sequelize.define('Team', {});
  const Doc = sequelize.define('Doc', {
    title: STRING,
    once: { type: INTEGER, noUpdate: true, field: 'only_once' },
    fixed: { type: STRING, readOnly: true, noUpdate: true },
    sealed: { type: STRING, noUpdate: { readOnly: true } },
  });
  Team.hasMany(Doc, { as: 'docs', foreignKey: { name: 'teamId', noUpdate: true } });
  beforeEach(async () => {
    await Team.bulkCreate([{ id: 1 }, { id: 2 }], as);
    await Doc.bulkCreate([{ id: 1, once: 5, fixed: 'f', teamId: 1 }, { id: 2 }], as);
  });
  const stored = (id) => Doc.findByPk(id, { raw: true, ...root });

  const WRITES = {
    save: async (id, values) => (await Doc.findByPk(id, as)).update(values, as),
    'save of a row loaded without the column': async (id, values) =>
      (await Doc.findByPk(id, { attributes: ['id'], ...as })).update(values, { hooks: false, validate: false, ...as }),
    'bulk update': (id, values) => Doc.update(values, { where: { id }, ...as }),
    'bulk update with individual hooks': (id, values) =>
      Doc.update(values, { where: { id }, individualHooks: true, ...as }),
    upsert: (id, values) => Doc.upsert({ id, ...values }, as),
    updateOnDuplicate: (id, values) =>
      Doc.bulkCreate([{ id, ...values }], { updateOnDuplicate: Object.keys(values), ...as }),
  };

  describe.each(Object.entries(WRITES))('%s', (_, write) => {
    it('fills a noUpdate attribute, and does not change it', async () => {
      await write(2, { once: 7, title: 'new' });
      expect(await stored(2)).toMatchObject({ once: 7, title: 'new' });
      await expectBreach(write(2, { once: 8, title: 'newer' }), 'once');
      await expectBreach(write(2, { once: null }), 'once');
      expect(await stored(2)).toMatchObject({ once: 7, title: 'new' });
    });

    it('does not even fill a readOnly one', async () => {
      await expectBreach(write(2, { fixed: 'x', sealed: 'y' }), 'fixed', 'sealed');
      expect(await stored(2)).toMatchObject({ fixed: null, sealed: null });
    });

    it('may repeat the stored values', async () => {
      await write(1, { once: '5', fixed: 'f' });
      await write(1, { once: 5, fixed: 'f', title: 'new' });
      expect(await stored(1)).toMatchObject({ once: 5, fixed: 'f', title: 'new' });
    });
  });

  it('lets an upsert set them on a new row', async () => {
    await WRITES.upsert(3, { fixed: 'a', once: 1 });
    await WRITES.updateOnDuplicate(4, { fixed: 'b', title: 't' });
    expect([await stored(3), await stored(4)]).toMatchObject([{ fixed: 'a', once: 1 }, { fixed: 'b' }]);
  });

  it('undoes a whole bulk write for one row', async () => {
    await expectBreach(Doc.update({ once: 9 }, { where: {}, ...as }), 'once');
    await expectBreach(
      Doc.bulkCreate([{ id: 3 }, { id: 2, once: 1 }, { id: 1, once: 1 }], { updateOnDuplicate: ['once'], ...as }),
      'once',
    );
    expect([(await stored(2)).once, await stored(3)]).toEqual([null, null]);
  });

  it('holds between two records of one batch', async () => {
    const batch = (id, values) =>
      Doc.bulkCreate(
        values.map((once) => ({ id, once })),
        { updateOnDuplicate: ['once'], ...as },
      );
    await expectBreach(batch(3, [1, 2]), 'once');
    await expectBreach(batch(2, [1, 2]), 'once');
    await batch(3, [1, 1]);
    expect([(await stored(2)).once, (await stored(3)).once]).toEqual([null, 1]);
  });

  it.runIf(database.url).each(['upsert', 'updateOnDuplicate'])(
    'holds when %s meets a row that was not there yet',
    async (name) => {
      const race = async (id, values) => {
        const transaction = await sequelize.transaction();
        await Doc.create({ id, fixed: 'first' }, { transaction, ...as });
        const second = WRITES[name](id, values);
        second.catch(() => undefined);
        await new Promise((resolve) => setTimeout(resolve, 100));
        await transaction.commit();
        return second;
      };
      await expectBreach(race(3, { fixed: 'second' }), 'fixed');
      await race(4, { once: 4 });
      expect([await stored(3), await stored(4)]).toMatchObject([{ fixed: 'first' }, { fixed: 'first', once: 4 }]);
    },
  );

  it('holds for increments', async () => {
    await expectBreach(Doc.increment('once', { where: { id: 1 }, ...as }), 'once');
    await expectBreach((await Doc.findByPk(1, as)).decrement('once', as), 'once');
    await expect(Doc.increment('ONLY_ONCE', { where: { id: 1 }, ...as })).rejects.toThrow(
      /cannot be changed|has no column/,
    );
    await Doc.increment('once', { where: { id: 2 }, ...as });
    expect((await stored(1)).once).toBe(5);
  });

  it('holds for a foreign key, through association methods', async () => {
    const [first, second] = await Team.findAll({ order: ['id'], ...as });
    await expectBreach(second.addDoc(1, as), 'teamId');
    await expectBreach(first.setDocs([2], as), 'teamId');
    expect([(await stored(1)).teamId, (await stored(2)).teamId]).toEqual([1, null]);
    await second.addDoc(2, as);
    expect((await stored(2)).teamId).toBe(2);
  });

  it("leaves the caller's transaction usable", async () => {
    await sequelize.transaction(async (transaction) => {
      await expectBreach(Doc.update({ once: 9 }, { where: {}, transaction, ...as }), 'once');
      await Doc.update({ once: 9 }, { where: { id: 2 }, transaction, ...as });
    });
    expect((await stored(2)).once).toBe(9);
  });

  it('lets one of many who race fill the attribute', async () => {
    const results = await Promise.allSettled([1, 2, 3, 4].map((once) => WRITES['bulk update'](2, { once })));
    expect(results.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
    expect((await stored(2)).once).toBe(results.findIndex(({ status }) => status === 'fulfilled') + 1);
  });
});

describe.each(databases)('a value that the database stores in another form on $name', (database) => {
  const sequelize = useModels(database);
  attributeRules(sequelize);
  const { DATE, TIME, CHAR, BIGINT, DECIMAL } = DataTypes;
  const types = { at: DATE, clock: TIME, code: CHAR(5), big: BIGINT, price: DECIMAL(6, 2) };
  const Row = sequelize.define(
    'Row',
    Object.fromEntries(Object.entries(types).map(([name, type]) => [name, { type, readOnly: true }])),
  );

  it('may be repeated, and not changed', async () => {
    const values = {
      at: new Date(1_700_000_000_123),
      clock: '10:00',
      code: 'ab',
      big: '9007199254740993',
      price: '1.5',
    };
    await Row.upsert({ id: 1, ...values });
    await Row.upsert({ id: 1, ...values });
    const others = {
      at: new Date(1_700_000_001_123),
      clock: '10:01',
      code: 'AB',
      big: '9007199254740995',
      price: '1.51',
    };
    await expectBreach(Row.upsert({ id: 1, ...others }), ...Object.keys(others));
  });
});

describe.each(databases)('a large write on a composite key on $name', (database) => {
  const sequelize = useModels(database);
  attributeRules(sequelize);
  const key = () => ({ type: INTEGER, primaryKey: true });
  const Seat = sequelize.define(
    'Seat',
    { a: key(), b: key(), guest: { type: INTEGER, noUpdate: true } },
    { timestamps: false },
  );

  it('is checked like a small one', async () => {
    await Seat.bulkCreate(Array.from({ length: 9000 }, (_, a) => ({ a, b: 1 })));
    expect(await Seat.update({ guest: 1 }, { where: {} })).toEqual([9000]);
  });
});

describe.each(databases)('a readOnly attribute that the actor may not read on $name', (database) => {
  const sequelize = useModels(database);
  const Card = sequelize.define('Card', { pin: { type: STRING, readOnly: true, hidden: true } });
  const ac = new AccessControl();
  ac.grant('blind').execute(['read', 'update']).on('Card');
  ac.grant('seeing').execute(['read', 'update']).on('Card', ['*', 'pin']);
  guard(sequelize, ac);

  it('does not tell whether a guess is right', async () => {
    await Card.create({ pin: '1234' }, root);
    const guess = (pin, role) => Card.update({ pin }, { where: {}, actor: ac.can(role) });
    await expectBreach(guess('0000', 'blind'), 'pin');
    await expectBreach(guess('1234', 'blind'), 'pin');
    await guess('1234', 'seeing');
  });
});

describe.each(servers.filter(({ dialect }) => dialect !== 'postgres'))(
  'a key that ignores case on $name',
  (database) => {
    const sequelize = useModels(database);
    attributeRules(sequelize);
    const Tag = sequelize.define('Tag', {
      name: { type: STRING, unique: true },
      kind: { type: STRING, readOnly: true },
    });

    it('leads an upsert to the row that it would really hit', async () => {
      await Tag.create({ name: 'red', kind: 'colour' });
      await expectBreach(Tag.upsert({ name: 'RED', kind: 'mood' }), 'kind');
      await Tag.upsert({ name: 'RED', kind: 'colour' });
      expect(await Tag.findAll({ raw: true })).toMatchObject([{ name: 'RED', kind: 'colour' }]);
    });
  },
);

describe.each(modes(databases))('a generated attribute on $name, with a policy of $policy', (database) => {
  const sequelize = useModels(database);
  const as = install(sequelize, database.policy, 'Line', { twice: { $gt: 100 } });
  const Line = sequelize.define('Line', {
    price: INTEGER,
    twice: { type: INTEGER, allowNull: false, generated: true },
  });
  beforeAll(async () => {
    await sequelize.query(`ALTER TABLE ${Line.tableName} DROP COLUMN twice`);
    const kind = database.dialect === 'postgres' ? 'STORED' : 'VIRTUAL';
    await sequelize.query(
      `ALTER TABLE ${Line.tableName} ADD COLUMN twice INTEGER GENERATED ALWAYS AS (price * 2) ${kind}`,
    );
  });
  const twice = async () => (await Line.findAll({ order: ['id'], ...root })).map((line) => line.twice);

  it('is read and never written', async () => {
    const line = await Line.create({ id: 1, price: 1, twice: 99 }, as);
    await Line.bulkCreate(
      [
        { id: 2, price: 2, twice: 99 },
        { id: 3, price: 3 },
      ],
      as,
    );
    await Line.upsert({ id: 4, price: 4, twice: 99 }, as);
    expect(await twice()).toEqual([2, 4, 6, 8]);
    await line.update({ price: 5, twice: 99 }, as);
    await Line.update({ price: 6, twice: 99 }, { where: { id: 2 }, ...as });
    await Line.bulkCreate([{ id: 3, price: 7 }], { updateOnDuplicate: ['price', 'twice'], ...as });
    await Line.upsert({ id: 4, price: 8, twice: 99 }, as);
    expect(await twice()).toEqual([10, 12, 14, 16]);
    await expectBreach(line.increment('twice', as), 'twice');
  });

  it.runIf(database.policy === 'a row condition')('is checked as the database computes it', async () => {
    const line = await Line.create({ price: 50 }, as);
    const writes = [
      () => Line.create({ price: 51 }, as),
      () => line.update({ price: 51 }, as),
      () => Line.update({ price: 51 }, { where: {}, ...as }),
    ];
    for (const write of writes) await expect(write()).rejects.toMatchObject({ code: 'FORBIDDEN' });
    expect(await twice()).toEqual([100]);
  });
});
