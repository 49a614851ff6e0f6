import { createNamespace } from 'cls-hooked';
import { DataTypes, Sequelize } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { ssacl } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { useModels } from '../../support/models.js';

const { STRING, INTEGER, UUID } = DataTypes;
const SIDES = { read: { attribute: 'reader' }, write: { attribute: 'userId' } };
const god = { actor: new ssacl.Omnipotent() };
const forbidden = { code: 'FORBIDDEN' };

describe.each(databases)('ssacl on $name', (database) => {
  const sequelize = useModels(database);
  const cls = createNamespace(`ssacl ${database.name}`);
  const User = sequelize.define('User', {});
  const Post = sequelize.define('Post', {
    title: STRING,
    reader: INTEGER,
    note: { type: STRING, roles: { admin: true } },
    secret: { type: STRING, hidden: true },
  });
  ssacl(Post, { ...SIDES, cls });
  User.hasMany(Post, { as: 'posts', foreignKey: 'userId' });
  beforeEach(async () => {
    await User.bulkCreate([{ id: 1 }, { id: 2 }]);
    const rows = [
      [null, 1],
      [1, 1],
      [2, 2],
      [0, null],
    ];
    await Post.bulkCreate(
      rows.map(([reader, userId], index) => ({ id: index + 1, reader, userId, note: 'n', secret: 's' })),
      god,
    );
  });
  const seen = async (options) => (await Post.findAll({ order: ['id'], ...options })).map(({ id }) => id);

  it("shows the actor's rows and the public ones, however the actor is given", async () => {
    for (const actor of [
      1,
      '1',
      { id: 1 },
      new (class {
        id = 1;
      })(),
      await User.findByPk(1),
    ])
      expect(await seen({ actor })).toEqual([1, 2]);
    expect(await seen({ actor: null })).toEqual([1]);
    expect(await seen(god)).toEqual([1, 2, 3, 4]);
    expect(await Post.count({ actor: 2 })).toBe(2);
    expect((await User.findByPk(1, { include: 'posts', actor: 2 })).posts.map(({ id }) => id)).toEqual([1]);
  });

  it('matches nobody with the none value, and nobody with a list', async () => {
    for (const actor of [0, '0', [1, 2]]) expect(await seen({ actor })).toEqual([1]);
  });

  it('lets only the writer update and destroy, and anyone create', async () => {
    const post = await Post.findByPk(1, { actor: 2 });
    await expect(post.update({ title: 'x' }, { actor: 2 })).rejects.toMatchObject(forbidden);
    await expect(post.destroy({ actor: null })).rejects.toMatchObject(forbidden);
    expect(await Post.update({ title: 'y' }, { where: {}, actor: 2 })).toEqual([1]);
    await post.update({ userId: 2 }, { actor: 1 });
    expect(await Post.destroy({ where: {}, actor: 2 })).toBe(2);
    await Post.create({ id: 5, reader: 2, userId: 2 }, { actor: null });
    expect(await seen(god)).toEqual([2, 4, 5]);
  });

  it('needs an actor, unless the call turns paranoia off', async () => {
    await expect(Post.findAll()).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    await expect(User.findAll({ include: 'posts' })).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    expect(await seen({ paranoia: false })).toEqual([1, 2, 3, 4]);
    expect(await seen({ paranoia: false, actor: 2 })).toEqual([1, 3]);
    await (await Post.findByPk(3, god)).update({ title: 'x' }, { paranoia: false });
    expect(await User.count()).toBe(2);
  });

  it('takes the actor from the namespace', async () => {
    const inside = (actor, options?) => cls.runPromise(() => (cls.set('actor', actor), seen(options)));
    expect(await Promise.all([inside(1), inside(2), inside(null)])).toEqual([[1, 2], [1, 3], [1]]);
    expect([await inside(1, { actor: 2 }), await inside(1, { paranoia: false })]).toEqual([
      [1, 3],
      [1, 2],
    ]);
  });

  it('leaves attribute roles and hidden attributes to get()', async () => {
    const post = await Post.findByPk(1, { actor: 1 });
    expect([post.toJSON().note, post.get({ role: 'admin' }).note]).toEqual([undefined, 'n']);
    expect([post.toJSON().secret, post.secret]).toEqual([undefined, 's']);
  });
});

describe('ssacl on a whole Sequelize instance', () => {
  async function setUp(options, attributes = {}) {
    const sequelize = new Sequelize({ dialect: 'sqlite', logging: false });
    ssacl(sequelize, options);
    const Post = sequelize.define('Post', { reader: STRING, userId: UUID, ...attributes });
    await sequelize.sync();
    return { sequelize, Post };
  }

  it('follows its own public value, none value and actor function', async () => {
    const read = { attribute: 'reader', public: '$.all', none: 'nobody' };
    const { Post } = await setUp({ read, actor: async (session) => session.name });
    await Post.bulkCreate(
      [null, '$.all', 'ann', 'nobody'].map((reader) => ({ reader })),
      god,
    );
    const readers = async (name) => (await Post.findAll({ actor: { name } })).map(({ reader }) => reader);
    expect([await readers('ann'), await readers('nobody')]).toEqual([['$.all', 'ann'], ['$.all']]);
    expect(await Post.destroy({ where: { reader: '$.all' }, actor: { name: 'bob' } })).toBe(1);
  });

  it('works with UUIDs, with reading left open, and with paranoia off', async () => {
    const id = '6f1c1f0e-8a57-4c0b-9d3e-2b7a5f1c9e10';
    const { Post } = await setUp({ write: SIDES.write, paranoia: false });
    await Post.bulkCreate([{ userId: id }, { userId: null }]);
    expect([await Post.count({ actor: null }), await Post.destroy({ where: {}, actor: id })]).toEqual([2, 1]);
  });

  it('refuses a model that lacks the attribute, until it has options of its own', async () => {
    const { sequelize, Post } = await setUp(SIDES);
    const Tag = sequelize.define('Tag', {});
    Post.belongsToMany(Tag, { through: 'PostTag' });
    await sequelize.sync();
    await expect(Post.count({ actor: 'a' })).rejects.toThrow(/needs "reader", which Tag lacks/);
    ssacl(Tag, {});
    const post = await Post.create({}, { actor: 'a' });
    await post.createTag({}, { actor: 'a' });
    expect(await post.countTags({ actor: 'a' })).toBe(1);
  });

  it('refuses options that it does not know', async () => {
    await expect(setUp({ reads: {} })).rejects.toThrow(/Did you mean "read"/);
    await expect(setUp({ read: {} })).rejects.toThrow(/needs an attribute/);
    const { Post } = await setUp(SIDES);
    expect(() => ssacl(Post, { paranoia: false })).toThrow(/all models/);
  });
});
