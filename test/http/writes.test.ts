import { expect, it } from 'vitest';
import { UNSEEN } from './support/league.js';
import { onEveryFramework } from './support/suite.js';

const FORM = { 'content-type': 'application/x-www-form-urlencoded' };

onEveryFramework('writing', ({ league, send, ids, refusal }) => {
  const names = () => league.stored('Team', 'name', { ownerId: [1, 2] });
  const NAMES = ['Ants', 'Bees 100%', 'Cats'];

  it('creates a row with its presets, and shows it as a GET would', async () => {
    const { status, data } = await send('POST /teams?include=city', { name: 'Eels', cityId: 2, token: 't' });
    expect([status, data]).toMatchObject([201, { name: 'Eels', ownerId: 1, active: true, city: { name: 'Bern' } }]);
    expect(await league.stored('Team', 'token', { id: data.id })).toEqual(['t']);
    expect((await send('POST /players', { name: 'Ed', pin: '1234', scouted: false })).text).not.toContain('1234');
  });

  it('answers {} for a row that the actor may create and not read', async () => {
    expect(await send('POST /matchReports', { text: 'a', teamId: 1 })).toMatchObject({
      status: 201,
      text: '{"status":"success","data":{}}',
    });
    expect((await send('POST /teams/1/matchReports', { text: 'b' })).status).toBe(201);
    expect(await league.stored('MatchReport', 'text', { teamId: 1 })).toEqual(['a', 'b']);
    expect(await refusal('POST /cities', { name: 'Rome' })).toEqual([403]);
    expect(await refusal('POST /cities', { name: 'Rome' }, { role: 'fan' })).toEqual([404]);
  });

  it('creates all rows of a list, or none', async () => {
    expect(await refusal('POST /teams', [{ name: 'Eels' }, { name: 'Ants' }])).toEqual([409, 'name']);
    expect(await names()).toEqual(NAMES);
    expect((await send('POST /teams?fields=name', [{ name: 'Eels' }, { name: 'Fish' }])).data).toEqual([
      { name: 'Eels' },
      { name: 'Fish' },
    ]);
  });

  it.each(['PUT', 'PATCH'])('changes only the given fields with %s', async (method) => {
    expect((await send(`${method} /teams/1`, { rating: 1 })).data).toMatchObject({ name: 'Ants', rating: 1 });
  });

  it('takes back the row that it gave, with its key, timestamps and masked values', async () => {
    const { data } = await send('GET /teams/1');
    expect((await send('PUT /teams/1', { ...data, name: 'Asps' })).data.name).toBe('Asps');
    expect(await league.stored('Team', 'contact', { id: 1 })).toEqual([`a${UNSEEN}@example.com`]);
    expect(await league.stored('Team', 'motto', { id: 1 })).toEqual(['go']);
  });

  it('answers 403 for a readable row or field that may not be written, and 404 for an unreadable row', async () => {
    const refused = await send('PATCH /teams/3', { name: 'X' });
    expect(refused.body).toEqual({ status: 'error', code: 'FORBIDDEN', message: 'You may not update this.' });
    expect(await refusal('PATCH /teams/3', {})).toEqual([403]);
    expect(await refusal('PATCH /teams/1', { name: 'X', ownerId: 2 })).toEqual([403, 'ownerId']);
    expect(await refusal('DELETE /teams/3')).toEqual([403]);
    for (const line of ['PATCH /teams/4', 'PATCH /teams/99']) expect(await refusal(line, { name: 'X' })).toEqual([404]);
    expect(await refusal('DELETE /teams/4')).toEqual([404]);
    expect(await names()).toEqual(NAMES);
    expect((await send('PATCH /teams/1', {})).status).toBe(200);
  });

  it('answers for an unreadable field of a body as for an unknown one', async () => {
    const ask = async (name) =>
      (await send('PATCH /teams/1', { [name]: UNSEEN })).text.replaceAll(name, '#').replace(/ Known: .*…/, '');
    expect(await ask('secret')).toBe(await ask('zzzzzz'));
    expect(await refusal('PATCH /teams/1', { secret: 'x' })).toEqual([400, 'secret']);
    expect((await send('PATCH /teams/1', { secret: 'x' }, { role: 'admin' })).data.secret).toBe('x');
  });

  it('does not tell whether a guess at the value behind a serializer is right', async () => {
    for (const motto of ['go', 'stop']) expect(await refusal('PATCH /teams/1', { motto })).toEqual([403, 'motto']);
  });

  it.each([
    [{ name: '' }, [422, 'name']],
    [{ name: null }, [422, 'name']],
    [{ name: { $ne: null }, rating: [1] }, [422, 'name', 'rating']],
    [{ kind: 'firm', founded: 'soon', active: 'maybe' }, [422, 'kind', 'founded', 'active']],
    [{ cityId: 1e30 }, [422, 'cityId']],
    [{ id: 9 }, [422, 'id']],
    [{ createdAt: '2020-01-01' }, [422, 'createdAt']],
    [{ name: 'Cats' }, [409, 'name']],
    [{ cityId: 99 }, [409]],
    [{ players: [] }, [400, 'players']],
    [{ 'address.city': 'x' }, [400, 'address.city']],
    [{ address: { a: '\0' } }, [400, 'body']],
    [JSON.parse('{"__proto__":{"ownerId":2}}'), [400, 'body']],
    [[{ name: 'X' }], [400, 'body']],
  ])('refuses the body %j, and writes nothing', async (body, expected) => {
    const before = (await send('GET /teams/1')).text;
    expect(await refusal('PATCH /teams/1', body)).toEqual(expected);
    expect((await send('GET /teams/1')).text).toBe(before);
  });

  it('reads JSON and forms, with or without a byte-order mark', async () => {
    const patch = async (raw, headers = {}) => (await send('PATCH /teams/1', undefined, { raw, headers })).data;
    expect(await patch('\uFEFF{"name":"Ä"}')).toMatchObject({ name: 'Ä' });
    expect(await patch(Buffer.from('\uFEFF{"name":"Ö"}', 'utf16le'))).toMatchObject({ name: 'Ö' });
    expect(await patch('\uFEFFname=A+b&active=FALSE&rating=&address[city]=Rome', FORM)).toMatchObject({
      ...{ name: 'A b', active: false, rating: null },
      address: { city: 'Rome' },
    });
  });

  it('says what is wrong with a body that it cannot read', async () => {
    const post = async (raw, headers = {}) => {
      const { status, body } = await send('POST /teams', undefined, { raw, headers });
      return `${status} ${body.message}`;
    };
    expect(await post('{"name":')).toMatch(/^400 .*not valid JSON/);
    expect(await post('{"name":"X"}', FORM)).toMatch(/^400 .*Content-Type: application\/json/);
    expect(await post('<a/>', { 'content-type': 'text/xml' })).toMatch(/^415 /);
    expect(await post(Buffer.from([0x22, 0xc3, 0x22]))).toMatch(/^400 .*utf-8/);
    expect(await post(`{"address":${'['.repeat(2000)}${']'.repeat(2000)}}`)).toMatch(/^400 .*nested/);
    const large = JSON.stringify({ name: 'X', address: { a: 'a'.repeat(5000) } });
    expect(await post(large)).toMatch(/^413 /);
    expect(await post(large, { 'transfer-encoding': 'chunked' })).toMatch(/^413 /);
    expect(await names()).toEqual(NAMES);
  });

  it('deletes a row, and answers with it', async () => {
    expect((await send('DELETE /teams/2?fields=name')).data).toEqual({ name: 'Bees 100%' });
    expect(await names()).toEqual(['Ants', 'Cats']);
  });

  it('deletes in bulk only by a filter, and only what the actor may delete', async () => {
    for (const query of ['', '?', '?filter=', '?name_like=', '?__proto__=1', '?limit=1', '?nam=Ants', '?address={}'])
      expect([query, (await send(`DELETE /teams${query}`)).status]).toEqual([query, 400]);
    expect(await names()).toEqual(NAMES);
    expect((await send('DELETE /teams?rating[gte]=3')).data).toEqual({ count: 1 });
    expect(await league.stored('Team', 'id')).toEqual([1, 3, 4]);
    expect(await refusal('DELETE /cities?id=1')).toEqual([403]);
  });

  it('deletes the rows of a scope, and no more than it lists', async () => {
    expect((await send('DELETE /teams/s/active?active=false')).data).toEqual({ count: 0 });
    expect((await send('DELETE /teams/s/staffed')).data).toEqual({ count: 1 });
    expect(await league.stored('Team', 'id')).toEqual([2, 3, 4]);
  });

  it('links, creates, unlinks and deletes through a belongsTo', async () => {
    const captain = async () => (await league.stored('Team', 'captainId', { id: 1 }))[0];
    expect([(await send('PUT /teams/1/captain/2')).data.name, await captain()]).toEqual(['Ben', 2]);
    expect(await refusal('PUT /teams/1/captain/5')).toEqual([404]);
    expect(await refusal('PUT /teams/3/captain/3')).toEqual([403]);
    expect(await refusal('PUT /teams/3/city/1')).toEqual([403]);
    expect([(await send('DELETE /teams/1/captain')).data, await captain()]).toEqual([{ count: 1 }, null]);
    const { data } = await send('POST /teams/1/captain', { name: 'Ed', scouted: false });
    expect(await captain()).toBe(data.id);
    expect([(await send('DELETE /teams/1/captain?destroy=true')).status, await captain()]).toEqual([200, null]);
    expect(await league.stored('Player', 'id')).toEqual([1, 2, 3, 4, 5]);
  });

  it('undoes the first write of a request whose second is refused', async () => {
    expect(await refusal('POST /teams/3/captain', { name: 'Ed' })).toEqual([403]);
    expect(await league.stored('Player', 'id')).toEqual([1, 2, 3, 4, 5]);
    expect(await refusal('DELETE /teams/1/city?destroy=true')).toEqual([403]);
    expect(await league.stored('Team', 'cityId', { id: 1 })).toEqual([1]);
    expect(await refusal('PUT /teams/1/players?id[]=3')).toEqual([403]);
    expect(await ids('/teams/1/players')).toEqual([1, 2]);
  });

  it('keeps the transactions of simultaneous requests apart', async () => {
    const requests = Array.from({ length: 16 }, (_, at) =>
      send('POST /roles', [{ name: `r${at}` }, at % 2 ? { id: 1 } : {}]),
    );
    const statuses = (await Promise.all(requests)).map(({ status }) => status);
    expect(statuses).toEqual(statuses.map((_, at) => (at % 2 ? 409 : 201)));
    const created = (await league.stored('Role', 'name')).filter((name) => /^r\d/.test(name));
    expect(created.sort()).toEqual([0, 2, 4, 6, 8, 10, 12, 14].map((at) => `r${at}`).sort());
  });

  it('keeps one row linked by a hasOne', async () => {
    await send('PUT /teams/1/stadium/2');
    expect(await league.stored('Stadium', 'teamId')).toEqual([null, 1]);
    await send('POST /teams/1/stadium', { name: 'Park' });
    expect(await league.stored('Stadium', 'teamId')).toEqual([null, null, 1]);
    await send('DELETE /teams/1/stadium');
    expect(await league.stored('Stadium', 'teamId')).toEqual([null, null, null]);
  });

  it('changes the rows of a hasMany, and leaves the unreadable ones linked', async () => {
    const teamIds = () => league.stored('Player', 'teamId');
    expect((await send('PUT /teams/1/players/4')).data.teamId).toBe(1);
    expect((await send('PATCH /teams/1/players/4', { age: 9 })).data.age).toBe(9);
    expect(await refusal('PATCH /teams/2/players/4', { age: 8 })).toEqual([404]);
    expect((await send('PUT /teams/1/players?id[]=2&id[]=4')).body.count).toBe(2);
    expect(await teamIds()).toEqual([null, 1, 3, 1, 1]);
    expect((await send('DELETE /teams/1/players?age[lt]=10')).data).toEqual({ count: 1 });
    expect((await send('DELETE /teams/1/players')).data).toEqual({ count: 1 });
    expect(await teamIds()).toEqual([null, null, 3, null, 1]);
    expect((await send('POST /teams/2/players', { name: 'Ed', scouted: false })).data.teamId).toBe(2);
    expect(await refusal('POST /teams/2/players', { name: 'Ed', teamId: 1 })).toEqual([422, 'teamId']);
  });

  it('says so when a link is required, and deletes with destroy=true', async () => {
    const admin = { role: 'admin' };
    expect((await send('DELETE /teams/2/matchReports/1', undefined, admin)).body.message).toContain('destroy=true');
    expect((await send('DELETE /teams/2/matchReports/1?destroy=TRUE', undefined, admin)).data).toEqual({ count: 1 });
    expect(await league.stored('MatchReport', 'id')).toEqual([]);
  });

  it('changes the links of a belongsToMany, with their columns', async () => {
    const links = () => league.stored('TeamRole', 'roleId', { teamId: 1 });
    expect((await send('PUT /teams/1/roles/3', { level: 7 })).data.TeamRole.level).toBe(7);
    expect((await send('PUT /teams/1/roles/3', { level: 8 })).data.TeamRole.level).toBe(8);
    expect(await refusal('PUT /teams/1/roles/3', { remark: 'x' })).toEqual([400, 'remark']);
    expect(await refusal('PUT /teams/1/roles/3', { teamId: 2 })).toEqual([422, 'teamId']);
    expect(await refusal('PUT /teams/3/roles/3')).toEqual([403]);
    expect(await refusal('DELETE /teams/3/roles/1')).toEqual([403]);
    await send('PUT /teams/1/roles?id=2,3');
    expect(await links()).toEqual([2, 3, 4]);
    await send('DELETE /teams/1/roles/2');
    expect([await links(), await league.stored('Role', 'id')]).toEqual([
      [3, 4],
      [1, 2, 3, 4],
    ]);
    await send('DELETE /teams/1/roles?id[]=3&destroy=true');
    expect(await league.stored('Role', 'id')).toEqual([1, 2, 4]);
    expect((await send('POST /teams/1/roles', { name: 'new', TeamRole: { level: 5 } })).data.TeamRole.level).toBe(5);
  });

  it('refuses a reader even a link that is already there', async () => {
    for (const line of ['PUT /teams/1/roles/1', 'DELETE /teams/2/roles']) {
      expect(await refusal(line, undefined, { role: 'fan' })).toEqual([403]);
      expect((await send(line)).status).toBe(200);
    }
  });

  it('unlinks nothing on a request that is unclear about which rows it means', async () => {
    expect(await refusal('DELETE /teams/1/roles', { id: [1] })).toEqual([400, 'body']);
    expect(await refusal('DELETE /teams/1/roles?id[]=')).toEqual([400, 'id']);
    expect(await refusal('DELETE /teams/1/roles?ids[]=1')).toEqual([400, 'ids']);
    expect(await refusal('DELETE /teams/1/roles?destroy=perhaps')).toEqual([400, 'destroy']);
    expect(await refusal('PUT /teams/1/roles')).toEqual([400, 'id']);
    expect(await refusal('PUT /teams/1/roles?id[0][$gt]=0')).toEqual([400, 'id']);
    for (const id of [4, 99]) {
      expect(await refusal(`DELETE /teams/1/roles?id[]=1&id[]=${id}`)).toEqual([404]);
      expect(await refusal(`PUT /teams/1/roles?id[]=1&id[]=${id}`)).toEqual([404]);
    }
    expect(await refusal('GET /teams/1/roles/3/associate')).toEqual([404]);
    expect(await league.stored('TeamRole', 'roleId', { teamId: 1 })).toEqual([1, 2, 4]);
  });
});
