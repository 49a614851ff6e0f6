import { DataTypes } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { postgres } from '../support/databases.js';
import { root } from '../support/models.js';
import { usePolicyOn } from '../support/policy-on.js';
import { serve } from './support/servers.js';

const CONFLICT = "DO $$ BEGIN RAISE EXCEPTION 'conflict' USING ERRCODE = '40001'; END $$";

describe.skipIf(postgres.length > 0)('a request that writes', () => it.skip('needs POSTGRES_URL'));

describe.each(postgres)('a request that writes on $name', (database) => {
  const open = usePolicyOn(database);

  /** Posts a note. The first attempt meets a conflict once it has stored the row. */
  async function post(options, afterWrite = (send) => send()) {
    const { sequelize, may, me } = open(options);
    const Note = sequelize.define('Note', { text: DataTypes.STRING });
    await sequelize.sync();
    may('*').on('Note');
    let [attempts, announced] = [0, 0];
    Note.afterCreate((_, { transaction }) => transaction.afterCommit(() => announced++));
    const create = async (_, next) => {
      const note = await next();
      if (++attempts === 1) await afterWrite(() => sequelize.query(CONFLICT, root), sequelize);
      return note;
    };
    const api = restApi(sequelize, { actor: () => me.actor, controllers: { Note: { create } }, onError() {} });
    const { send, stop } = await serve('Express', { use: [api] });
    onTestFinished(stop);
    const { status } = await send('POST /api/notes', { text: 'a' });
    return { isCreated: status === 201, stored: await Note.count(root), attempts, announced };
  }

  it('is repeated whole under the retry option', async () => {
    const outcome = await post({ retry: { max: 3, match: [/conflict/], backoffBase: 1 } });
    expect(outcome).toEqual({ isCreated: true, stored: 1, attempts: 2, announced: 1 });
  });

  it('lets a handler query beside an unmanaged transaction of its own', async () => {
    const outcome = await post({ pool: { acquire: 2000 } }, async (_, sequelize) => {
      const own = await sequelize.transaction();
      await sequelize.models.Note.update({ text: 'b' }, { where: {} });
      await own.commit();
    });
    expect(outcome).toEqual({ isCreated: true, stored: 1, attempts: 1, announced: 1 });
  });

  it.each([
    ['passes the error on', undefined],
    ['catches an error that has ended the transaction', (send) => send().catch(() => {})],
  ])('fails whole without it, if its handler %s', async (_, afterWrite) => {
    expect(await post({}, afterWrite)).toEqual({ isCreated: false, stored: 0, attempts: 1, announced: 0 });
  });
});
