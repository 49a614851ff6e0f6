import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { system } from './support/league.js';
import { serve, type Served } from './support/servers.js';

const { STRING, INTEGER, BIGINT, BOOLEAN, DECIMAL, TIME, BLOB, UUID, UUIDV4, ARRAY, RANGE, VIRTUAL } = DataTypes;

describe.each(databases)('unusual models on $name', (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const postgres = database.dialect === 'postgres';
  const Doc = sequelize.define(
    'Doc',
    { id: { type: UUID, primaryKey: true, defaultValue: UUIDV4 }, title: STRING(5) },
    { timestamps: true, paranoid: true, version: true },
  );
  sequelize.define('Sample', {
    ...{ big: BIGINT, small: INTEGER, price: DECIMAL(6, 2), at: TIME, bytes: BLOB, order: INTEGER, hash: STRING },
    password: {
      type: VIRTUAL,
      set(value) {
        this.setDataValue('hash', `#${value.length}`);
      },
    },
    ...(postgres && { tags: ARRAY(INTEGER), span: RANGE(INTEGER) }),
  });
  const Post = sequelize.define(
    'Post',
    { title: STRING, live: BOOLEAN },
    { defaultScope: { where: { live: true }, order: [['title', 'DESC']] } },
  );
  const Blog = sequelize.define('Blog', { name: STRING });
  const Tag = sequelize.define('Tag', { code: { type: STRING, primaryKey: true } });
  const key = (type) => ({ type, primaryKey: true });
  const Tagging = sequelize.define('Tagging', {
    ownerId: key(INTEGER),
    kind: key(STRING(9)),
    code: key(STRING(9)),
    weight: INTEGER,
  });
  const Log = sequelize.define('Log', { text: STRING });
  Log.removeAttribute('id');
  Blog.hasMany(Post, { as: 'posts', foreignKey: 'blogId' });
  Blog.belongsTo(Blog, { as: 'parent' });
  Blog.belongsToMany(Blog, { as: 'friends', through: sequelize.define('Friend', {}) });
  for (const model of [Blog, Post]) {
    const through = { model: Tagging, unique: false, scope: { kind: model.name } };
    model.belongsToMany(Tag, { as: 'tags', through, foreignKey: 'ownerId', otherKey: 'code', constraints: false });
  }
  const deleted: string[] = [];
  Doc.afterDestroy(({ title }) => void deleted.push(title));

  const ac = new AccessControl();
  ac.grant('user').execute('*').on(['Doc', 'Sample', 'Post', 'Tag', 'Tagging', 'Log']);
  ac.grant('user').execute(['read', 'update']).on('Blog', ['*', 'friends']);
  guard(sequelize, ac);
  let served: Served;
  const send: Served['send'] = (...request) => served.send(...request);
  beforeAll(async () => {
    await sequelize.sync();
    await system.run(async () => {
      await Blog.bulkCreate([{ name: 'a' }, { name: 'b', parentId: 1 }]);
      await Post.bulkCreate(['x', 'y', 'z'].map((title) => ({ title, live: title !== 'z', blogId: 1 })));
      await Tag.bulkCreate([{ code: 'a/b ü' }]);
    });
    served = await serve('Fastify', {
      use: [restApi(sequelize, { prefix: '', actor: () => ac.can('user'), onError() {} })],
    });
  });
  afterAll(async () => (await served.stop(), close()));

  it('serves a paranoid model with a UUID and a version', async () => {
    const { data } = await send('POST /docs', { title: 'a' });
    expect((await send(`PUT /docs/${data.id}`, { ...data, title: 'b$1' })).data).toMatchObject({
      title: 'b$1',
      version: 1,
    });
    expect((await send(`PUT /docs/${data.id}`, { version: 0, title: 'c' })).status).toBe(409);
    expect((await send(`PUT /docs/${data.id}`, { deletedAt: '2020-01-01' })).status).toBe(422);
    expect((await send('GET /docs/1')).status).toBe(400);
    expect([(await send('DELETE /docs?title=b$1')).data, deleted]).toEqual([{ count: 1 }, ['b$1']]);
    expect((await send(`GET /docs/${data.id}`)).status).toBe(404);
    expect(await Doc.count({ paranoid: false, actor: system })).toBe(1);
  });

  it('reads each value by its type', async () => {
    const body = { big: '9007199254740991', price: '12.50', at: '09:30', bytes: 'ab', order: 3, password: 'abc' };
    const { data } = await send('POST /samples', { ...body, ...(postgres && { tags: ['1', 2], span: [1, 5] }) });
    expect(data).toMatchObject({
      at: '09:30:00',
      bytes: { data: [97, 98] },
      hash: '#3',
      ...(postgres && { tags: [1, 2] }),
    });
    expect((await send('GET /samples?big=9007199254740991&price=12.5&at[gt]=09:00&filter[order]=3')).body.count).toBe(
      1,
    );
    expect((await send('GET /samples?small=9007199254740993')).body).toMatchObject({ count: 0 });
    expect((await send('GET /samples/9007199254740993')).status).toBe(404);
    expect((await send(`PUT /samples/${data.id}`, { ...data, order: 4 })).data).toEqual({ ...data, order: 4 });
    const bad = {
      big: '1'.repeat(30),
      at: '25:00',
      password: { $ne: 1 },
      ...(postgres && { tags: [{}], span: ["'", 1] }),
    };
    expect(Object.keys((await send('POST /samples', bad)).body.fields)).toEqual(Object.keys(bad));
  });

  it.skipIf(database.dialect === 'sqlite')('answers 422 for a value that is too large for its column', async () => {
    expect((await send('POST /docs', { title: 'longer' })).body.fields).toHaveProperty('title');
    expect((await send('POST /samples', { small: 2 ** 31 })).body.fields).toHaveProperty('small');
    expect(await send('POST /samples', { price: 123456 })).toMatchObject({
      status: 422,
      text: expect.not.stringMatching(/INSERT/),
    });
  });

  it("keeps a default scope's rows and order, and lets a client sort", async () => {
    const titles = async (path) => (await send(`GET ${path}`)).data.map(({ title }) => title);
    expect([await titles('/posts'), await titles('/posts?sort=title'), await titles('/posts?live=false')]).toEqual([
      ['y', 'x'],
      ['x', 'y'],
      [],
    ]);
    expect((await send('GET /blogs/1/posts?sort=title')).body).toMatchObject({
      count: 2,
      data: [{ title: 'x' }, { title: 'y' }],
    });
    expect((await send('GET /blogs?include=posts')).data.map(({ posts }) => posts.length)).toEqual([2, 0]);
    expect((await send('POST /posts', { title: 'w', live: false })).data.title).toBe('w');
    expect((await send('DELETE /posts?live=false')).data).toEqual({ count: 0 });
  });

  it('follows associations of a model with itself', async () => {
    expect((await send('PUT /blogs/1/friends/2')).data.name).toBe('b');
    expect((await send('GET /blogs?fields=parent.name,friends.name&sort=name')).data).toEqual([
      { parent: null, friends: [{ name: 'b' }] },
      { parent: { name: 'a' }, friends: [] },
    ]);
    expect((await send('GET /blogs/1/friends?sort=parent.name&include=posts')).body.count).toBe(1);
    expect((await send('DELETE /blogs/1/friends')).data).toEqual({ count: 1 });
  });

  it('changes only its own links in a through model that several share', async () => {
    const tag = `tags/${encodeURIComponent('a/b ü')}`;
    for (const [owner, weight] of [
      ['blogs', 1],
      ['posts', 2],
      ['blogs', 3],
    ])
      await send(`PUT /${owner}/1/${tag}`, { weight });
    expect((await send(`DELETE /blogs/1/${tag}`)).data).toEqual({ count: 1 });
    expect((await send('GET /taggings')).data).toEqual([{ ownerId: 1, kind: 'Post', code: 'a/b ü', weight: 2 }]);
  });

  it.runIf(database.dialect === 'sqlite')('creates and deletes 1,000 rows whose key has several columns', async () => {
    const rows = Array.from({ length: 1000 }, (_, ownerId) => ({ ownerId, kind: 'many', code: 'a/b ü', weight: 0 }));
    expect((await send('POST /taggings', rows)).data).toEqual(rows);
    expect((await send('DELETE /taggings?kind=many')).data).toEqual({ count: 1000 });
    expect((await send('POST /taggings', [...rows, {}])).status).toBe(400);
  });

  it('follows a default scope that changes between requests', async () => {
    const { defaultScope } = Post.options;
    const titles = async () => (await send('GET /posts?title[in]=x,y,z')).data.map(({ title }) => title);
    const before = await titles();
    Post.addScope('defaultScope', { ...defaultScope, where: { live: false } }, { override: true });
    const changed = await titles().finally(() => Post.addScope('defaultScope', defaultScope, { override: true }));
    expect([before, changed, await titles()]).toEqual([['y', 'x'], ['z'], ['y', 'x']]);
  });

  it('lists and creates the rows of a model without a key', async () => {
    expect((await send('POST /logs', { text: 'a' })).data).toEqual({ text: 'a' });
    expect((await send('GET /logs')).body).toMatchObject({ count: 1, data: [{ text: 'a' }] });
    expect((await send('GET /logs/1')).status).toBe(404);
  });
});
