import { AsyncResource } from 'node:async_hooks';
import { readFileSync } from 'node:fs';
import { DataTypes, Op } from 'sequelize';
import { slugifyModel } from 'sequelize-slugify';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { sql, ssacl } from '../../../src/index.js';
import { connect, databases, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;
const UNTRUSTED = { code: 'UNTRUSTED_HOOK' };

/** Replies are their owner's, notes are open but for a few fields, tags are open, and no grant names a secret. */
async function forum(open, guardOptions = {}, validate = {}) {
  const setup = open({}, guardOptions);
  const { sequelize, may } = setup;
  const Post = sequelize.define('Post', { title: STRING }, { validate });
  const Reply = sequelize.define('Reply', { ownerId: INTEGER, likes: INTEGER });
  const Note = sequelize.define('Note', {
    ownerId: INTEGER,
    text: STRING,
    score: INTEGER,
    card: STRING,
    meta: DataTypes.JSON,
  });
  const Tag = sequelize.define('Tag', { name: STRING });
  const Secret = sequelize.define('Secret', { name: STRING });
  const loose = { foreignKey: 'postId', constraints: false };
  Post.hasMany(Reply, { as: 'replies', ...loose });
  Post.hasMany(Note, { as: 'notes', ...loose });
  Post.hasMany(Secret, { as: 'secrets', ...loose });
  Post.belongsToMany(Tag, { as: 'tags', through: 'PostTag' });
  Post.belongsToMany(Reply, { as: 'pinned', through: 'Pin' });
  Post.addScope('withReplies', { include: [{ association: 'replies' }] });
  await sequelize.sync();
  const post = await Post.create({ title: 'first' }, root);
  const both = [1, 2].map((ownerId) => ({ ownerId, postId: post.id, score: 5, likes: 0, card: '4111222233334444' }));
  await Reply.bulkCreate(both, root);
  await Note.bulkCreate(both, root);
  await post.createTag({ name: 'old' }, root);
  may('*').on('Post', ['*', 'tags', 'pinned']);
  may('*').on('Tag');
  may('*').where({ ownerId: '$.id' }).on('Reply');
  may('read').mask({ card: 'last4' }).on('Note', ['*', '!score', '!id', '!meta.risk']);
  may('read').where({ ownerId: '$.id' }).on('Note', ['score']);
  may('update').on('Note', ['text', 'meta']);
  may('delete').where({ ownerId: '$.id' }).on('Note');
  const title = async () => (await Post.findByPk(1, root)).title;
  const rename = async (options = setup.me) => (await Post.findByPk(1, setup.me)).update({ title: 'second' }, options);
  return { ...setup, Post, Reply, Note, Tag, Secret, title, rename };
}

const all = { where: {} };

/** Each gets the models, the hook's row and the options to add. */
const NARROWED = {
  findAll: ({ Reply }, _, more) => Reply.findAll(more),
  findByPk: ({ Reply }, _, more) => Reply.findByPk(2, more),
  count: ({ Reply }, _, more) => Reply.count(more),
  sum: ({ Reply }, _, more) => Reply.sum('likes', more),
  findOrCreate: async ({ Reply }, _, more) => await Reply.findOrCreate({ where: { ownerId: 1 }, ...more }),
  reload: ({ Reply }, _, more) => Reply.build({ id: 1 }, { isNewRecord: false }).reload(more),
  'a getter': (_, post, more) => post.getReplies(more),
  countX: (_, post, more) => post.countReplies(more),
  hasX: (_, post, more) => post.hasReply(2, more),
  'an include': ({ Post }, _, more) => Post.findAll({ include: 'replies', ...more }),
  'a separate include': ({ Post }, _, more) =>
    Post.findAll({ where: { id: 0 }, include: { association: 'replies', separate: true }, ...more }),
  "a scope's include": ({ Post }, _, more) => Post.scope('withReplies').findAll(more),
  'a dropped include': ({ Post }, _, more) => Post.findAll({ include: 'secrets', ...more }),
  'the key of a raw row': ({ Note }, _, more) => Note.findAll({ attributes: ['id'], raw: true, ...more }),
  'all fields': ({ Note }, _, more) => Note.findAll(more),
  'a masked field': ({ Note }, _, more) => Note.findAll({ attributes: ['card'], raw: true, ...more }),
  'a field of an include': ({ Post }, _, more) => Post.findAll({ include: 'notes', ...more }),
  'a filter on a partly readable field': ({ Note }, _, more) => Note.count({ where: { score: 5 }, ...more }),
  'an aggregate of a partly readable field': ({ Note }, _, more) => Note.max('score', more),
  'a template': ({ sequelize, Reply }, _, more) => sequelize.query(sql`SELECT count(*) FROM ${Reply} r`, more),
  "a template's column": ({ sequelize, Note }, _, more) => sequelize.query(sql`SELECT max(score) FROM ${Note} n`, more),
  "a template's star": ({ sequelize, Note }, _, more) => sequelize.query(sql`SELECT * FROM ${Note} n`, more),
  'a template among the options': ({ Tag, Reply }, _, more) =>
    Tag.findAll({ where: { id: { [Op.in]: sql`(SELECT r.id FROM ${Reply} r)` } }, ...more }),
  'a bulk delete': ({ Reply }, _, more) => Reply.destroy({ ...all, ...more }),
  'a bulk delete of readable rows': ({ Note }, _, more) => Note.destroy({ ...all, ...more }),
  'a bulk update': ({ Reply }, _, more) => Reply.update({ likes: 1 }, { ...all, ...more }),
  'a bulk update by a partly readable field': ({ Note }, _, more) =>
    Note.update({ text: 'x' }, { where: { score: { [Op.gt]: 1 } }, ...more }),
  'a bulk update that returns rows': ({ Note, sequelize }, _, more) =>
    Note.update({ text: 'x' }, { ...all, returning: sequelize.getDialect() === 'postgres' || ['card'], ...more }),
  increment: ({ Reply }, _, more) => Reply.increment('likes', { ...all, ...more }),
  "a hasMany's setX": (_, post, more) => post.setReplies([1], more),
  "a belongsToMany's setX": (_, post, more) => post.setPinned([], more),
  "a hasMany's removeX": (_, post, more) => post.removeReply(2, more),
  "a belongsToMany's removeX": (_, post, more) => post.removePinned(2, more),
  'a bulk update of JSON with hidden parts': ({ Note }, _, more) => Note.update({ meta: {} }, { ...all, ...more }),
};

const WHOLE = {
  'an unreadable key, which stays on the instance': ({ Note }) => Note.findAll({ attributes: ['id'] }),
  'a read of an open model': ({ Tag }) => Tag.findAll(),
  'a count, although fields are hidden': ({ Note }) => Note.count(),
  'readable fields': ({ Note }) => Note.findAll({ attributes: ['id', 'text'], where: { ownerId: 2 } }),
  'an include of readable fields': ({ Post }) =>
    Post.findAll({ include: { association: 'notes', attributes: ['text'] } }),
  'a count through an include': ({ Post }) => Post.count({ include: 'notes' }),
  'open links': async (_, post) => [await post.getTags(), await post.hasTag(1), await post.setTags([])],
  'a reload of an open row': (_, post) => post.reload(),
  'a bulk update of all rows': ({ Note }) => Note.update({ text: 'x' }, all),
  'a template of readable columns': ({ sequelize, Note, Tag }) =>
    sequelize.query(sql`SELECT count(*), max(n.text) FROM ${Note} n WHERE EXISTS (SELECT * FROM ${Tag} t)`),
  'a create': ({ Reply }) => Reply.create({ ownerId: 1 }),
  bulkCreate: ({ Reply }) => Reply.bulkCreate([{ ownerId: 1 }]),
  upsert: ({ Reply }) => Reply.upsert({ id: 1, ownerId: 1 }),
  'a write of one row': ({ Reply }) => Reply.build({ id: 1 }, { isNewRecord: false }).increment('likes'),
  'addX and removeX': async (_, post) => [await post.addPinned(1), await post.removeTag(1)],
};

describe.each(databases)('a hook without trustHooks on $name', (database) => {
  const open = usePolicyOn(database);

  it('fails and undoes its call for each query that could be narrowed, until that names an actor', async () => {
    const setup = await forum(open);
    const { Post, title, rename, sequelize } = setup;
    let query;
    Post.afterUpdate((post, options) => query(post, options));
    for (const [name, send] of Object.entries(NARROWED)) {
      query = (post, { transaction }) => send(setup, post, { transaction });
      await expect(rename(), name).rejects.toMatchObject(UNTRUSTED);
      expect(await title(), name).toBe('first');
      for (const actorIn of [() => root.actor, (options) => options.actor]) {
        query = (post, options) => send(setup, post, { actor: actorIn(options), transaction: options.transaction });
        const transaction = await sequelize.transaction();
        await rename({ transaction, ...setup.me }).finally(() => transaction.rollback());
      }
    }
  });

  it('runs each query from which nothing can be withheld', async () => {
    const setup = await forum(open);
    let query;
    setup.Post.afterUpdate((post) => query(setup, post));
    for (const [name, send] of Object.entries(WHOLE)) {
      query = vi.fn(send);
      await (await setup.Post.findByPk(1, setup.me)).update({ title: name }, setup.me);
      expect([query.mock.calls.length, await setup.title()]).toEqual([1, name]);
    }
  });

  it('names the hook, its line and both remedies', async () => {
    const { Post, Reply, rename } = await forum(open);
    Post.beforeUpdate(async (post) => {
      await Promise.resolve();
      await Reply.destroy({ where: { postId: post.id } }); // The line to name.
    });
    const { message } = await rename().catch((error) => error);
    const line = readFileSync(__filename, 'utf8')
      .split('\n')
      .findIndex((text) => text.endsWith('The line to name.'));
    expect(message).toContain(`The beforeUpdate hook of Post, at ${__filename}:${line + 1},`);
    expect(message).toMatch(/rows of Reply.*List Post in the guard's trustHooks.*actor: new Omnipotent\(\)/);
  });

  it('names the line of a hook that returns a findOrCreate, and not that of its caller', async () => {
    const { Post, Reply, rename } = await forum(open);
    Post.afterUpdate(() => Reply.findOrCreate({ where: { ownerId: 1 } })); // The returning line.
    const { message } = await rename().catch((error) => error);
    const lines = readFileSync(__filename, 'utf8').split('\n');
    expect(message).toContain(`${__filename}:${lines.findIndex((text) => text.endsWith('The returning line.')) + 1},`);
  });

  it("names the line of a plugin's hook, and not that of its caller", async () => {
    const { Reply, me } = await forum(open);
    slugifyModel(Reply, { source: ['likes'], column: 'ownerId' });
    const create = async () => await Reply.create({ likes: 1 }, me);
    await expect(create()).rejects.toThrow(/hook of Reply, at \S+sequelize-slugify/);
  });

  it.each([
    ['passes its options on', (Reply, options) => Reply.count(options)],
    ['spreads its options', (Reply, options) => Reply.count({ ...options, where: {} })],
    ['catches the error', (Reply) => Reply.count().catch(() => undefined)],
    ['throws another error', (Reply) => Reply.count().catch(() => Promise.reject(new Error('mine')))],
    ['does not await its query', (Reply) => void Reply.count().catch(() => undefined)],
    ['opens a transaction', (Reply) => Reply.sequelize.transaction((transaction) => Reply.count({ transaction }))],
  ])('fails if it %s, however the call got its actor', async (_, work) => {
    const { Post, Reply, me, title, rename } = await forum(open);
    Post.afterUpdate((post, options) => work(Reply, options));
    await expect(rename()).rejects.toMatchObject(UNTRUSTED);
    await expect(me.actor.run(() => rename({}))).rejects.toMatchObject(UNTRUSTED);
    expect(await title()).toBe('first');
    await rename(root);
    expect(await title()).toBe('second');
  });

  it.each([undefined, true])('acts as the actor that it names (trustHooks: %s)', async (trustHooks) => {
    const { Post, Reply, me, rename } = await forum(open, { trustHooks });
    const counts = [];
    Post.afterUpdate(async (post, options) => {
      const system = await root.actor.run(() => Reply.count({ ...options, where: {} }));
      counts.push([await Reply.count({ actor: options.actor }), await me.actor.bind(() => Reply.count())(), system]);
    });
    await rename();
    await me.actor.run(async () => (await Post.findByPk(1)).update({ title: 'third' }));
    expect(counts).toEqual(Array(2).fill([1, 1, 2]));
  });

  // SQLite in memory has one connection, for which a query outside the write's scope would wait.
  it.skipIf(!database.url)("keeps the caller in options that reach a callback of another actor's", async () => {
    const { Post, Reply, rename } = await forum(open);
    const shared = root.actor.run(() => new AsyncResource('shared'));
    let count;
    Post.afterUpdate(async (post, options) => {
      count = await shared.runInAsyncScope(() => Reply.count({ ...options, where: {} }));
    });
    await rename();
    expect(count).toBe(1);
  });

  it('gets the same error where the policy withholds everything, and a refusal for one row', async () => {
    const { Post, Reply, Secret, Note, rename } = await forum(open);
    let query;
    Post.afterUpdate(() => query());
    for (query of [() => Secret.count(), () => Secret.destroy(all), () => Note.increment('score', all)])
      await expect(rename()).rejects.toMatchObject(UNTRUSTED);
    for (query of [() => Secret.create({}), () => Reply.build({ id: 2 }, { isNewRecord: false }).increment('likes')])
      await expect(rename()).rejects.toMatchObject(FORBIDDEN);
  });

  it.each([
    'beforeFind',
    'afterFind',
    'beforeCount',
    'beforeValidate',
    'afterCreate',
    'afterBulkUpdate',
    'afterUpsert',
  ])('is held to that in %s', async (type) => {
    const { Tag, Reply, me } = await forum(open);
    Tag.addHook(type, () => Reply.count());
    const call = {
      beforeCount: () => Tag.count(me),
      beforeValidate: () => Tag.create({ name: 'new' }, me),
      afterCreate: () => Tag.bulkCreate([{ name: 'new' }], { individualHooks: true, ...me }),
      afterBulkUpdate: () => Tag.update({ name: 'new' }, { ...all, ...me }),
      afterUpsert: () => Tag.upsert({ id: 1, name: 'new' }, me),
    }[type];
    await expect(call?.() ?? Tag.findAll(me)).rejects.toMatchObject(UNTRUSTED);
    expect(await Tag.findAll({ attributes: ['name'], raw: true, ...root })).toEqual([{ name: 'old' }]);
  });

  it('fails the call with that error from a validator too, which is no error of validation', async () => {
    let query;
    const { Post, Reply, me, rename } = await forum(open, {}, { hasFewReplies: async () => query?.() });
    const calls = [
      rename,
      () => Post.create({}, me),
      () => Post.bulkCreate([{}], { validate: true, ...me }),
      () => Post.update({ title: 'third' }, { ...all, ...me }),
      () => me.actor.run(() => Post.build().validate()),
    ];
    for (const call of calls) {
      query = () => Reply.count();
      await expect(call()).rejects.toMatchObject({
        ...UNTRUSTED,
        message: expect.stringContaining('validator of Post'),
      });
      query = () => Reply.count(root);
      await call();
    }
  });

  it('undoes the write of an unguarded model too', async () => {
    const { Post, Reply, title, rename } = await forum(open, { except: ['Post'] });
    Post.afterUpdate(() => Reply.count());
    await expect(rename()).rejects.toMatchObject(UNTRUSTED);
    expect(await title()).toBe('first');
  });

  it('fails only its own call among several in one transaction', async () => {
    const { sequelize, Post, Reply, Tag, me, title, rename } = await forum(open);
    Post.afterUpdate(() => Reply.count());
    const outcomes = await sequelize.transaction((transaction) =>
      Promise.allSettled([rename({ transaction, ...me }), Tag.create({ name: 'new' }, { transaction, ...me })]),
    );
    expect(outcomes.map(({ status }) => status)).toEqual(['rejected', 'fulfilled']);
    expect([await title(), await Tag.count(root)]).toEqual(['first', 2]);
  });

  it.each([
    [false, 1],
    [true, 2],
    [['Post'], 2],
    [['Reply'], 'UNTRUSTED_HOOK'],
  ])('follows trustHooks: %o', async (trustHooks, expected) => {
    const { Post, Reply, rename } = await forum(open, { trustHooks });
    let count;
    Post.afterUpdate(async () => void (count = await Reply.count()));
    expect(
      await rename().then(
        () => count,
        ({ code }) => code,
      ),
    ).toBe(expected);
  });

  it('is reported, and left to run, in report mode', async () => {
    const findings = [];
    const setup = await forum(open, { report: true, onReport: (finding) => findings.push(finding) });
    const { Post, sequelize, me } = setup;
    let query;
    Post.afterUpdate((post, options) => query(post, options));
    const reportedFor = async (send, transaction?) => {
      query = (post) => send(setup, post, { transaction });
      findings.length = 0;
      await (await Post.findByPk(1, me)).update({ title: String(Math.random()) }, { transaction, ...me });
      await transaction?.rollback();
      return findings.filter((finding) => /trustHooks/.test(String(finding))).map(({ kind }) => kind);
    };
    for (const [name, send] of Object.entries(NARROWED))
      expect(await reportedFor(send, await sequelize.transaction()), name).toEqual(['refused']);
    for (const [name, send] of Object.entries(WHOLE)) expect(await reportedFor(send), name).toEqual([]);
  });
});

describe('ssacl', () => {
  it.each([
    [{}, 'UNTRUSTED_HOOK'],
    [{ trustHooks: false }, 1],
    [{ trustHooks: ['Doc'] }, 2],
  ])('takes %o', async (options, expected) => {
    const { sequelize, close } = connect(sqlite);
    onTestFinished(close);
    const Doc = sequelize.define('Doc', { userId: INTEGER });
    await sequelize.sync();
    await Doc.create({ userId: 2 });
    ssacl(sequelize, { read: { attribute: 'userId' }, ...options });
    let count;
    Doc.afterCreate(async () => void (count = await Doc.count()));
    expect(
      await Doc.create({ userId: 1 }, { actor: 1 }).then(
        () => count,
        ({ code }) => code,
      ),
    ).toBe(expected);
  });
});
