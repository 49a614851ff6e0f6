import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, sqlite } from '../support/databases.js';
import { ALL_VERSIONS, serve } from './support/servers.js';

const { sequelize, close } = connect(sqlite);
const required = (type) => ({ type, allowNull: false });
const { STRING, INTEGER } = DataTypes;
sequelize.define('Note', { text: required(STRING), createdBy: required(INTEGER), updatedBy: INTEGER });
const ac = new AccessControl();
ac.grant('user').execute(['read', 'create', 'update']).on('Note');
ac.stamp('*').execute('create').set({ createdBy: '$.id' }).on('Note');
ac.stamp('*').execute('update').set({ updatedBy: '$.id' }).on('Note');
guard(sequelize, ac);

beforeAll(() => sequelize.sync());
afterAll(close);

describe('stamps in the REST API', () => {
  const open = (context) =>
    serve(ALL_VERSIONS[0]!, {
      use: [restApi(sequelize, { actor: () => ac.can('user').context(context) })],
    });

  it('need not be sent, and cannot be forged', async () => {
    const { send, stop } = await open({ id: 7 });
    const created = await send('POST /api/notes', { text: 'a' });
    const forged = await send('POST /api/notes', { text: 'a', createdBy: 8 });
    const updated = await send(`PATCH /api/notes/${created.body.data.id}`, { text: 'b', updatedBy: 8 });
    const document = await send('GET /api/openapi.json');
    await stop();
    expect([created.body.data.createdBy, forged.body.data.createdBy, updated.body.data.updatedBy]).toEqual([7, 7, 7]);
    const lists = Object.values<{ required?: string[] }>(document.body.components.schemas).map(
      ({ required }) => required,
    );
    expect(lists).toContainEqual(['text']);
  });

  it('refuse a write that lacks their value', async () => {
    const { send, stop } = await open({});
    const { status } = await send('POST /api/notes', { text: 'a', createdBy: 8 });
    await stop();
    expect(status).toBe(403);
  });
});
