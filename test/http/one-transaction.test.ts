import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { databases } from '../support/databases.js';
import { root, useModels } from '../support/models.js';
import { serve, type Served } from './support/servers.js';

describe.each(databases)('a request that writes on $name', (database) => {
  const sequelize = useModels(database);
  const attributes = () => ({ title: DataTypes.STRING, ownerId: DataTypes.INTEGER });
  const [Post, Draft] = ['Post', 'Draft'].map((name) => sequelize.define(name, attributes()));
  const Log = sequelize.define('Log', { title: { type: DataTypes.STRING, unique: true } });
  Post.afterSave(({ title }) => {
    if (title === 'fails') throw new Error('The hook has failed.');
  });
  Draft.afterSave(async ({ title }, { transaction }) => {
    await Log.create({ title }, { transaction }).catch(() => undefined);
  });
  Draft.beforeSave(async ({ title }, { transaction }) => {
    if (title === 'early') await Log.create({ title: 'before' }, { transaction });
  });
  const ac = new AccessControl();
  const own = { ownerId: '$.id' };
  ac.grant('user').execute(['read', 'update']).where(own).on([Post, Draft]);
  ac.grant('user').execute('create').set(own).on([Post, Draft]);
  ac.grant('user').execute('create').on(Log);
  ac.grant('reader').execute('read').on(Post);
  guard(sequelize, ac);

  let served: Served;
  let roles = ['user'];
  beforeAll(async () => {
    const api = restApi(sequelize, { actor: () => ac.can(roles).context({ id: 1 }), onError() {} });
    served = await serve('Express', { use: [api] });
  });
  afterAll(() => served.stop());

  const titlesOf = async (model) => (await model.findAll({ ...root, order: ['id'] })).map(({ title }) => title);
  async function verbsOf(request: string, body: object) {
    const verbs: string[] = [];
    sequelize.options.logging = (text) => verbs.push(/: (\w+)/.exec(text)[1]);
    const { status } = await served.send(request, body).finally(() => (sequelize.options.logging = false));
    expect(status).toBeLessThan(300);
    return verbs;
  }

  it('stores no row of a list if the hook of a later one fails', async () => {
    expect((await served.send('POST /api/posts', [{ title: 'a' }, { title: 'fails' }])).status).toBe(500);
    expect(await titlesOf(Post)).toEqual([]);
    expect((await served.send('POST /api/posts', [{ title: 'a' }, { title: 'b' }])).status).toBe(201);
    expect(await titlesOf(Post)).toEqual(['a', 'b']);
  });

  it('goes on after a hook has caught the error of its own write', async () => {
    expect((await served.send('POST /api/drafts', [{ title: 'twice' }, { title: 'twice' }])).status).toBe(201);
    expect([await titlesOf(Draft), await titlesOf(Log)]).toEqual([['twice', 'twice'], ['twice']]);
  });

  // SQLite in memory has one connection, on which the transaction itself is a savepoint.
  it.skipIf(!database.url)('sends no savepoint for its own writes', async () => {
    expect(await verbsOf('POST /api/posts', [{ title: 'c' }, { title: 'd' }])).not.toContain('SAVEPOINT');
  });

  describe.runIf(sequelize.getDialect() === 'postgres')("the savepoint of a hook's query", () => {
    it('is left to the commit after the write', async () => {
      const sent = await verbsOf('POST /api/drafts', { title: 'late' });
      expect(sent).toEqual(['START', 'INSERT', 'SAVEPOINT', 'INSERT', 'SELECT', 'SELECT', 'COMMIT']);
      expect(await titlesOf(Log)).toEqual(['late']);
    });

    it('is released before the write', async () => {
      const sent = await verbsOf('POST /api/drafts', { title: 'early' });
      expect(sent.slice(1, 5)).toEqual(['SAVEPOINT', 'INSERT', 'RELEASE', 'INSERT']);
    });

    it('is released once eight are open', async () => {
      const drafts = Array.from({ length: 10 }, (_, at) => ({ title: `draft ${at}` }));
      expect((await verbsOf('POST /api/drafts', drafts)).filter((verb) => verb === 'RELEASE')).toHaveLength(2);
      expect(await titlesOf(Log)).toHaveLength(10);
    });
  });

  it('asks whether a row may be updated only if reading it has not shown that', async () => {
    const [mine, theirs] = await Promise.all([1, 2].map((ownerId) => Post.create({ ownerId }, root)));
    const selects = async () => (await verbsOf(`PATCH /api/posts/${mine.id}`, {})).filter((verb) => verb === 'SELECT');
    expect(await selects()).toHaveLength(2);
    roles = ['user', 'reader'];
    expect(await selects()).toHaveLength(3);
    expect((await served.send(`PATCH /api/posts/${theirs.id}`, {})).status).toBe(403);
  });
});
