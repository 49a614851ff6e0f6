import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, servers } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;
const USER = { type: INTEGER, allowNull: false, field: 'user_id' };

/** Ways to declare a unique key that holds `userId`, and what the caller gives of that key. */
const KEYS = {
  'a unique column': { columns: { userId: { ...USER, unique: true } } },
  'a unique index': { columns: { userId: USER }, indexes: [{ unique: true, fields: ['user_id'] }] },
  'the primary key': { columns: { userId: { ...USER, primaryKey: true } } },
  'a composite key': {
    columns: { userId: { ...USER, unique: 'own' }, slot: { type: INTEGER, unique: 'own' } },
    given: { slot: 1 },
  },
  'a composite index whose other part is a default': {
    columns: { userId: USER, slot: { type: INTEGER, defaultValue: 1 } },
    indexes: [{ unique: true, fields: ['user_id', 'slot'] }],
  },
  'a composite primary key': {
    columns: { userId: { ...USER, primaryKey: true }, slot: { type: INTEGER, primaryKey: true } },
    given: { slot: 1 },
  },
};

async function profiles(setup, { columns, indexes = [] }: { columns: object; indexes?: object[] }) {
  const { sequelize, ac, may } = setup;
  const own = Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, { ...column }]));
  const options = { indexes: structuredClone(indexes) };
  const Profile = sequelize.define('Profile', { ...own, bio: STRING, theme: STRING }, options);
  await sequelize.sync();
  may(['read', 'update']).where({ userId: '$.id' }).on(Profile);
  may('create').set({ userId: '$.id' }).on(Profile, ['*', '!theme', '!userId']);
  const as = (id: number) => ({ actor: ac.can('user').context({ id }) });
  const stored = async () =>
    (await Profile.findAll({ order: ['userId'], ...root })).map(({ userId, bio }) => `${userId} ${bio}`);
  return { Profile, as, stored };
}

describe.each(databases)('a key that a preset fills on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it.each(Object.keys(KEYS))("leads each kind of write to the actor's own row, for %s", async (name) => {
    const { given = {} } = KEYS[name];
    const { Profile, as, stored } = await profiles(policyOn(), KEYS[name]);
    for (const id of [1, 2]) await Profile.upsert({ ...given, bio: 'first' }, as(id));
    const [profile] = await Profile.upsert({ ...given, bio: 'second' }, as(2));
    expect([profile.userId, await stored()]).toEqual([2, ['1 first', '2 second']]);

    const [forged] = await Profile.upsert({ ...given, userId: 1, bio: 'forged' }, as(2));
    expect([forged.userId, await stored()]).toEqual([2, ['1 first', '2 forged']]);

    for (const options of [{}, { fields: ['bio', ...Object.keys(given)] }, { validate: true }]) {
      const bio = Object.keys(options).join() || 'plain';
      await Profile.bulkCreate([{ ...given, bio }], { updateOnDuplicate: ['bio'], ...options, ...as(2) });
      await Profile.bulkCreate([{ ...given, bio: 'ignored' }], { ignoreDuplicates: true, ...options, ...as(2) });
      expect(await stored()).toEqual(['1 first', `2 ${bio}`]);
    }
  });

  it('finds the row for values that only an update may write', async () => {
    const { Profile, as } = await profiles(policyOn(), KEYS['a unique column']);
    await Profile.upsert({ bio: 'first' }, as(1));
    await Profile.upsert({ theme: 'dark' }, as(1));
    await expect(Profile.upsert({ theme: 'light' }, as(2))).rejects.toMatchObject(FORBIDDEN);
    expect(await Profile.findAll({ raw: true, ...root })).toMatchObject([{ userId: 1, theme: 'dark' }]);
  });

  it('gives way to a primary key that the caller names', async () => {
    const { Profile, as, stored } = await profiles(policyOn(), KEYS['a unique column']);
    for (const id of [1, 2]) await Profile.upsert({ id, bio: 'first' }, as(id));
    await expect(Profile.upsert({ id: 1, bio: 'stolen' }, as(2))).rejects.toMatchObject(FORBIDDEN);
    expect(await stored()).toEqual(['1 first', '2 first']);
  });

  it('is shown to the item function of a deny', async () => {
    const setup = policyOn();
    const { Profile, as, stored } = await profiles(setup, KEYS['a unique column']);
    setup
      .mayNot('create')
      .item(({ row }) => row.userId !== 1)
      .on(Profile);
    await Profile.upsert({ bio: 'first' }, as(1));
    await expect(Profile.upsert({ bio: 'first' }, as(2))).rejects.toMatchObject(FORBIDDEN);
    expect(await stored()).toEqual(['1 first']);
  });

  describe.runIf(servers.includes(database)).each(['findOrCreate', 'findCreateFind'])('%s', (method) => {
    it.each(['a unique column', 'a composite key'])('finds the row of whoever wins a race for %s', async (name) => {
      const { given = {} } = KEYS[name];
      const { Profile, as, stored } = await profiles(policyOn(), KEYS[name]);
      await Profile.create({ ...given, bio: 'other' }, as(1));
      Profile.afterFind('race', async () => {
        Profile.removeHook('afterFind', 'race');
        await Profile.create({ ...given, userId: 2, bio: 'winner' }, { transaction: null, ...root });
      });
      const [profile, isCreated] = await Profile[method]({ where: given, defaults: { bio: 'loser' }, ...as(2) });
      expect([profile.bio, isCreated, await stored()]).toEqual(['winner', false, ['1 other', '2 winner']]);
    });
  });
});
