import { DataTypes, Model } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, attributeRules, guard, JsonField } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { serve, type Served } from './support/servers.js';

const { STRING, INTEGER } = DataTypes;

describe.each(databases)('the API and attribute rules on $name', (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const Member = sequelize.define('Member', {
    firstName: { type: STRING, trim: true },
    nickName: STRING,
    joinCode: { type: STRING, noUpdate: true },
    passWord: { type: STRING, hidden: true },
    bonus: { type: INTEGER, roles: { boss: true } },
    total: { type: INTEGER, generated: true },
  });
  Member.belongsTo(Member, { as: 'bestFriend' });
  class Card extends Model {}
  JsonField({ serializer: (digits) => digits.slice(-2) })(Card.prototype, 'digits');
  Card.init({ digits: STRING }, { sequelize, hidden: ['holder'] });
  Card.belongsTo(Member, { as: 'holder' });
  const ac = new AccessControl();
  ac.grant(['boss', 'manager']).execute('*').on('Member', ['*', 'passWord']);
  ac.grant('manager').execute('*').on('Card', ['*', 'holder']);
  attributeRules(sequelize, { case: 'snake', keepNulls: false });
  guard(sequelize, ac);
  let served: Served;
  const send: Served['send'] = (...request) => served.send(...request);
  beforeAll(async () => {
    await sequelize.sync();
    served = await serve('Koa', {
      use: [restApi(sequelize, { prefix: '', actor: ({ headers }) => ac.can(headers['x-role']) })],
    });
    await send('POST /members', { first_name: ' Ada ', join_code: 'a', pass_word: 'pw', bonus: 5 }, { role: 'boss' });
    await send('POST /members', { firstName: 'Ben', bestFriendId: 1 });
  });
  afterAll(async () => (await served.stop(), close()));

  it("takes and describes names in the case of the models' JSON", async () => {
    const { data } = await send('GET /members/1');
    expect(data).toEqual({ id: 1, first_name: 'Ada', join_code: 'a' });
    expect((await send('PUT /members/1', { ...data, total: null })).data).toEqual(data);
    expect(
      (await send('GET /members?first_name_like=b&sort=-first_name&fields=first_name,best_friend.join_code')).data,
    ).toEqual([{ first_name: 'Ben', best_friend: { join_code: 'a' } }]);
    const { schemas } = (await send('GET /openapi.json')).body.components;
    expect(Object.keys(schemas.Member.properties)).toEqual(
      expect.arrayContaining([...Object.keys(data), 'best_friend']),
    );
  });

  it('spells the names in headers, errors and parameters in that case too', async () => {
    const { headers } = await send('HEAD /members');
    const { attributes, associations } = JSON.parse(headers['sequelize-admin']).data;
    const names = ['id', 'first_name', 'nick_name', 'join_code', 'total', 'best_friend_id'];
    expect([Object.keys(attributes), Object.keys(associations)]).toEqual([names, ['best_friend']]);
    expect(headers['allowing-fields'].split(',')).toEqual([...names, ...names.map((name) => `best_friend.${name}`)]);
    expect((await send('PATCH /members/1', { first_name: {} })).body.fields).toHaveProperty('first_name');
    const { parameters } = (await send('GET /openapi.json')).body.paths['/members'].get;
    expect(parameters.map(({ name }) => name)).toEqual(expect.arrayContaining(names));
  });

  it('knows a hidden attribute only in a body, even where a grant names it', async () => {
    for (const query of ['passWord=pw', 'sort=passWord', 'fields=passWord'])
      expect((await send(`GET /members?${query}`)).status).toBe(400);
    expect(await send('PATCH /members/2', { passWord: 'new' })).toMatchObject({
      status: 200,
      text: expect.not.stringContaining('new'),
    });
  });

  it('knows an attribute with roles only for those roles', async () => {
    expect((await send('GET /members?bonus=5', undefined, { role: 'boss' })).body.count).toBe(1);
    const refused = await send('GET /members?bonus=5');
    expect([refused.status, (await send('PATCH /members/1', { bonus: 6 })).status]).toEqual([400, 400]);
    expect((await send('GET /members')).headers['allowing-fields']).not.toContain('bonus');
  });

  it('neither compares what a decorator serializes, nor follows a hidden association', async () => {
    expect((await send('POST /cards', { digits: '1234', holderId: 1 })).data).toEqual({
      id: 1,
      digits: '34',
      holder_id: 1,
    });
    for (const query of ['digits_like=12', 'sort=digits', 'include=holder', 'sort=holder.firstName'])
      expect((await send(`GET /cards?${query}`)).status).toBe(400);
    expect((await send('GET /cards/1/holder')).status).toBe(404);
  });

  it('answers 422 for a write-once or a generated attribute', async () => {
    expect((await send('PATCH /members/1', { joinCode: 'b' })).body).toMatchObject({
      code: 'VALIDATION_FAILED',
      fields: { join_code: expect.any(String) },
    });
    expect((await send('PATCH /members/2', { joinCode: 'b' })).status).toBe(200);
    expect((await send('PATCH /members/2', { total: 3 })).body.fields).toHaveProperty('total');
  });
});
