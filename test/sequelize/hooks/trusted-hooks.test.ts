import { DataTypes } from 'sequelize';
import slugify from 'sequelize-slugify';
import { describe, expect, it, onTestFinished } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases, sqlite } from '../../support/databases.js';
import { FORBIDDEN, json, root } from '../../support/shop.js';

const { STRING, INTEGER } = DataTypes;

async function blog(database, options, validate = {}) {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  onTestFinished(close);
  const ac = new AccessControl();
  guard(sequelize, ac, options);
  const Post = sequelize.define(
    'Post',
    { title: STRING, slug: STRING, ownerId: INTEGER, score: INTEGER },
    { validate },
  );
  const Reply = sequelize.define('Reply', { ownerId: INTEGER });
  Post.hasMany(Reply, { as: 'replies', foreignKey: 'postId', constraints: false });
  ac.grant('user').execute('*').where({ ownerId: '$.id' }).on('Post', ['*', '!score']);
  ac.grant('user').execute('*').where({ ownerId: '$.id' }).on('Reply');
  await sequelize.sync();
  await Post.bulkCreate(
    [1, 2].map((ownerId) => ({ ownerId, title: `by ${ownerId}`, slug: `by-${ownerId}`, score: 7 })),
    { actor: root },
  );
  await Reply.bulkCreate(
    [1, 2].map((ownerId) => ({ ownerId, postId: 1 })),
    { actor: root },
  );
  return { sequelize, Post, Reply, actor: ac.can('user').context({ id: 1 }) };
}

describe.each(databases)('trustHooks on $name', (database) => {
  describe.each([
    [['Post'], true],
    [false, false],
  ])('for %o', (trustHooks, isTrusted) => {
    it('decides whether a clean-up hook reaches all rows, however it passes its options on', async () => {
      const { Post, Reply, actor } = await blog(database, { trustHooks });
      const seen: unknown[] = [];
      Post.beforeDestroy(async (post, options) => {
        seen.push((await Reply.findAll(options)).length, await Reply.count({ actor: options.actor }));
        await Reply.destroy({ ...options, where: { postId: post.id } });
      });
      Post.afterDestroy((_, options) => void seen.push(options.actor === actor));
      await (await Post.findByPk(1, { actor })).destroy({ actor });
      expect(seen).toEqual([isTrusted ? 2 : 1, 1, true]);
      expect(await Reply.count({ actor: root })).toBe(isTrusted ? 0 : 1);
    });

    it('decides whether a validator sees all rows', async () => {
      async function isUnique(this: { title: string }) {
        if (await Post.count({ where: { title: this.title } })) throw new Error('The title is taken.');
      }
      const { Post, actor } = await blog(database, { trustHooks }, { isUnique });
      const outcome = (work) => actor.run(work).then(() => 'passed', String);
      const taken = isTrusted ? expect.stringContaining('The title is taken.') : 'passed';
      expect(await outcome(() => Post.build({ title: 'by 2' }).validate())).toEqual(taken);
      expect(await outcome(() => Post.create({ title: 'by 2', ownerId: 1 }))).toEqual(taken);
      expect(await outcome(() => Post.create({ title: 'new', ownerId: 1 }))).toBe('passed');
    });

    it('decides whether sequelize-slugify sees the slugs of others', async () => {
      const { Post, actor } = await blog(database, { trustHooks });
      slugify.slugifyModel(Post, { source: ['title'] });
      expect((await Post.create({ title: 'by 2', ownerId: 1 }, { actor })).slug).toBe(isTrusted ? 'by-2-1' : 'by-2');
    });
  });

  it('still checks the call, and undoes what its hooks did', async () => {
    const { Post, Reply, actor } = await blog(database, { trustHooks: true });
    Post.beforeCreate(() => Reply.destroy({ where: {} }) as never);
    await expect(Post.create({ ownerId: 2 }, { actor })).rejects.toMatchObject(FORBIDDEN);
    expect(await Reply.count({ actor: root })).toBe(2);
    await Post.create({ ownerId: 1 }, { actor });
    expect(await Reply.count({ actor: root })).toBe(0);
  });

  it('still redacts the result, whatever the hook has loaded into it', async () => {
    const { Post, actor } = await blog(database, { trustHooks: true });
    const scores: number[] = [];
    const refill = async (post) => {
      await post.increment('score');
      await post.reload({ hooks: false });
      scores.push(post.score);
    };
    for (const type of ['afterFind', 'afterUpdate', 'afterCreate', 'beforeDestroy'])
      Post.addHook(type as never, refill);
    const post = await Post.findByPk(1, { include: 'replies', actor });
    expect([post.score, post.replies.length, json(post).score]).toEqual([undefined, 1, undefined]);
    expect((await post.update({ title: 'b' }, { actor })).get()).not.toHaveProperty('score');
    expect((await Post.create({ ownerId: 1 }, { actor })).get()).not.toHaveProperty('score');
    await post.destroy({ actor });
    expect([post.score, post.title]).toEqual([undefined, 'b']);
    expect(scores).toEqual([8, 9, null, 10]);
  });

  it.each([false, true])('drops what the reload of a hook has added (report: %s)', async (report) => {
    const { Post, actor } = await blog(database, { trustHooks: true, ...(report && { report, onReport() {} }) });
    const seen: number[] = [];
    Post.afterSave(async (post, { transaction }) => {
      await post.reload({ include: 'replies', attributes: { include: [['score', 'points']] }, transaction });
      seen.push(post.replies.length);
    });
    const updated = await (await Post.findByPk(1, { actor })).update({ title: 'b' }, { actor });
    const created = await Post.create({ ownerId: 1, title: 'c' }, { actor });
    expect(seen).toEqual([2, 0]);
    expect([json(updated).title, json(created).title]).toEqual(['b', 'c']);
    for (const post of [updated, created]) {
      const has = ['replies' in post, 'replies' in post.get(), 'points' in json(post), 'score' in post.get()];
      expect(has).toEqual([report, report, report, report]);
    }
  });

  it('redacts an included row that a hook has reloaded', async () => {
    const { Post, Reply, actor } = await blog(database, { trustHooks: ['Reply'] });
    Reply.belongsTo(Post, { as: 'post', foreignKey: 'postId', constraints: false });
    let score;
    Reply.afterFind(async (reply) => void ({ score } = await reply.post.reload()));
    const { post } = await Reply.findByPk(1, { include: 'post', actor });
    expect([score, post.score, post.title]).toEqual([7, undefined, 'by 1']);
  });
});

describe('the options that list models', () => {
  it('guards only those in "only", also where they are included', async () => {
    const { Post, Reply, actor } = await blog(sqlite, { only: ['reply'] });
    expect(await Post.count()).toBe(2);
    await expect(Reply.count()).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    await expect(Post.findAll({ include: 'replies' })).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    const posts = await Post.findAll({ include: 'replies', order: ['id'], actor });
    expect(posts.map(({ score, replies }) => [score, replies.length])).toEqual([
      [7, 1],
      [7, 0],
    ]);
  });

  it.each(['only', 'trustHooks'])('refuses a name in "%s" that is no model', async (option) => {
    const { Post, actor } = await blog(sqlite, { [option]: ['Posst'] });
    const message = `The guard's ${option} lists "Posst", which is no model. Did you mean "Post"?`;
    await expect(Post.count({ actor })).rejects.toThrow(message);
    if (option === 'only') await expect(Post.count()).rejects.toThrow(message);
  });

  it.each([
    [{ only: [] }, 'at least one model'],
    [{ only: ['Post'], except: ['Reply'] }, 'not both'],
    [{ trustHooks: 'Post' }, 'true, false or a list'],
  ])('refuses %o', (options, message) => expect(blog(sqlite, options)).rejects.toThrow(message));
});
