import { Validator } from '@seriousme/openapi-schema-validator';
import { expect, it } from 'vitest';
import { UNSEEN } from './support/league.js';
import { onEveryFramework } from './support/suite.js';

onEveryFramework('reading', ({ league, send, ids, refusal }) => {
  it('lists the readable rows and fields, and counts all matches', async () => {
    const { status, body, text, headers } = await send('GET /teams?limit=2');
    expect([status, body.status, body.count, headers['x-total-count']]).toEqual([200, 'success', 3, '3']);
    expect(body.data).toMatchObject([{ id: 1, name: 'Ants', contact: 'a***@example.com' }, { id: 2 }]);
    expect(text).not.toContain('secret');
    expect((await send('GET /teams?name=none')).body).toEqual({ status: 'success', count: 0, data: [] });
    expect((await send('GET /teams/count?active=true')).data).toEqual({ count: 2 });
  });

  it('answers to the plural or singular name in any case, with or without a trailing slash', async () => {
    for (const path of ['/teams/', '/Team', '/TEAMS', '/team/']) expect(await ids(path)).toEqual([1, 2, 3]);
    expect(await ids('/Team/1/PLAYERS/')).toEqual([1, 2]);
    expect((await send('GET /')).status).toBe(200);
  });

  it('answers 401 without an actor', async () => {
    for (const line of ['GET ', 'GET /teams', 'GET /openapi.json', 'DELETE /teams/1'])
      expect((await send(line, undefined, { role: null })).body).toMatchObject({ code: 'UNAUTHENTICATED' });
    expect(await league.stored('Team', 'id')).toEqual([1, 2, 3, 4]);
  });

  it('gives one 404 for what is missing and what is unreadable', async () => {
    const missing = await send('GET /teams/99');
    expect([missing.status, missing.body]).toEqual([
      404,
      { status: 'error', code: 'NOT_FOUND', message: 'Not found.' },
    ]);
    const paths = ['/teams/4', '/teams/4/players', '/teams/4/city', '/teams/1/players/5', '/teams/1/players/3'];
    paths.push('/teams/3/captain', '/teams/2/captain', '/teams/1/matchReports', '/teams/1/audits', '/Team/1/nothing');
    for (const path of [...paths, '/matchReports', '/matchReports/1'])
      expect([path, (await send(`GET ${path}`)).text]).toEqual([path, missing.text]);
    expect((await send('GET /teams/4', undefined, { role: 'admin' })).status).toBe(200);
    expect((await send('GET /audits', undefined, { role: 'admin' })).status).toBe(404);
  });

  it('answers 405 with the methods of a path', async () => {
    const { status, headers } = await send('DELETE /teams/count');
    expect([status, headers.allow]).toEqual([405, 'GET, HEAD']);
    expect((await send('PATCH /teams/1/matchReports')).status).toBe(404);
  });

  it('lists and describes models only as far as the actor may read', async () => {
    const fan = { role: 'fan' };
    expect((await send('GET ', undefined, fan)).data.map(({ path }) => path)).toEqual(
      ['teams', 'players', 'roles', 'teamRoles'].map((name) => `/api/${name}`),
    );
    const { data } = JSON.parse((await send('HEAD /team', undefined, fan)).headers['sequelize-admin']);
    expect(data.attributes).toEqual({ name: { type: 'STRING', allowNull: false }, rating: { type: 'FLOAT' } });
    expect(Object.keys(data.associations)).toEqual(['players', 'roles']);
    expect((await send('HEAD /cities', undefined, fan)).status).toBe(404);
    expect(JSON.parse((await send('HEAD /cities')).headers['sequelize-admin']).data.attributes).toHaveProperty('größe');
    expect(await send('HEAD /teams/1')).toMatchObject({ status: 200, text: '' });
  });

  it('writes a valid OpenAPI 3.1 document for each actor', async () => {
    const documents = {};
    for (const role of ['manager', 'fan', 'admin']) {
      const { body } = await send('GET /openapi.json', undefined, { role });
      const validator = new Validator();
      expect(await validator.validate(structuredClone(body))).toEqual({ valid: true });
      expect(validator.version).toBe('3.1');
      documents[role] = body;
    }
    const { fan, manager, admin } = documents;
    expect(Object.keys(fan.paths['/teams/{id}'])).toEqual(['get']);
    expect(Object.keys(manager.paths['/teams/{id}'])).toEqual(['get', 'put', 'patch', 'delete']);
    expect(Object.keys(manager.paths['/matchReports'])).toEqual(['post']);
    expect(manager.components.schemas['Team.create']).toMatchObject({ required: ['name'], properties: { token: {} } });
    expect(JSON.stringify(manager)).not.toMatch(/secret|remark|audit/i);
    expect(JSON.stringify(admin)).toContain('secret');
  });

  it.each([
    ['name=Ants', [1]],
    ['filter[name]=Ants', [1]],
    ['name=Ants&name=Cats', [1, 3]],
    ['filter[rating][gte]=3', [2, 3]],
    ['rating[gt]=2.5&rating[LT]=4', [3]],
    ['rating[between]=2.5, 3', [1, 3]],
    ['id[in]=1, 3,4', [1, 3]],
    ['id[notIn]=1,2', [3]],
    ['kind[ne]=club', [2, 3]],
    ['kind=null', [3]],
    ['kind[null]=false', [1, 2]],
    ['kind=CLUB', [1]],
    ['active=TRUE', [1, 3]],
    ['active=0', [2]],
    ['owner_id=2', [3]],
    ['name_like=TS', [1, 3]],
    ['name_like=%25', [2]],
    ['name_like=_', []],
    ["name_like='$1?\\", []],
    ['name[startsWith]=b', [2]],
    ['founded=1990-05-01', [1]],
    ['createdAt_start=2025-01-02', [2, 3]],
    ['createdAt_end=2025-01-02', [1, 2]],
    ['createdAt_end=2025-01-03T00:00:00Z', [1, 2, 3]],
    ['createdAt=2025-01-02', [2]],
    ['createdAt[ne]=2025-01-02', [1, 3]],
    ['createdAt_start=2025-01-03T01:30:00+02:00', [2, 3]],
    ['createdAt_start=2025-01-03T01:30:01%2B0200', [3]],
    ['address[city]=Oslo', [1]],
    ['address[zip]=150&address[geo][north]=true', [1]],
    ['address={"city":"Bern"}', [2]],
    ['address={"zip":150,"geo":{"north":false}}', []],
  ])('filters by %s', async (query, expected) => {
    expect(await ids(`/teams?${query}`)).toEqual(expected);
  });

  it('treats a field that only some rows show as null on the others', async () => {
    expect(await ids('/players?salary[gte]=15')).toEqual([2]);
    expect((await send('GET /players?salary[gte]=15', undefined, { role: 'admin' })).body.count).toBe(3);
  });

  it.each([
    ['sort=-rating', [2, 3, 1]],
    ['sort=ownerId, -name', [2, 1, 3]],
    ['sort=+rating', [1, 3, 2]],
    ['order[]=ownerId&order[]=name desc', [2, 1, 3]],
    ['order=name DESC', [3, 2, 1]],
    ['order[0]=name&order[0]=DESC', [3, 2, 1]],
    ['sort=city.name', [2, 1, 3]],
    ['order[0]=City&order[0]=name&order[0]=DESC&include=city', [1, 3, 2]],
    ['order[0]={"model":"City"}&order[0]=name', [2, 1, 3]],
    ['sort=city.name,-id&include=players,roles&limit=2', [2, 3]],
    ['sort=-rating&include=players&fields=id&limit=1&offset=1', [3]],
    ['limit=0', []],
  ])('sorts and pages by %s', async (query, expected) => {
    expect(await ids(`/teams?${query}`)).toEqual(expected);
  });

  it('shows nothing of a model that is only sorted by, and sorts an included list within its row', async () => {
    expect((await send('GET /teams?sort=city.name')).data[0]).not.toHaveProperty('city');
    const { data } = await send('GET /teams?include=players&sort=-players.name&limit=2');
    expect(data.map(({ players }) => players.map(({ id }) => id))).toEqual([[2, 1], []]);
  });

  it('pages rows whose key is unreadable in an order that does not show it', async () => {
    const { data } = await send('GET /roles', undefined, { role: 'fan' });
    expect(data).toEqual(['away', 'guest', 'home', UNSEEN].map((name) => ({ name })));
  });

  it('includes associations at any depth, each under its own rules', async () => {
    const { data, text } = await send('GET /teams/1?include[]=players.team&include[]=roles&include[]=City');
    expect(data.players.map(({ team }) => team.id)).toEqual([1, 1]);
    expect(data.roles.map(({ TeamRole }) => TeamRole.level).sort()).toEqual([1, 2]);
    expect(data.city.name).toBe('Oslo');
    expect(text).not.toContain(UNSEEN);
    expect((await send('GET /teams/3?include=captain')).data.captain).toBeNull();
  });

  it('narrows the answer and the SELECT to the fields of a parameter or a header', async () => {
    expect((await send('GET /teams/1?fields=name, City.name')).data).toEqual({ name: 'Ants', city: { name: 'Oslo' } });
    expect(league.statements.join()).not.toMatch(/rating|größe/);
    expect((await send('GET /teams?limit=1', undefined, { headers: { fields: 'label' } })).data).toEqual([
      { label: 'Team Ants' },
    ]);
    expect((await send('GET /teams/1?fields=id&include=stadium')).data).toEqual({
      id: 1,
      stadium: { id: 1, name: 'Hill', teamId: 1 },
    });
    for (const fields of ['gr%C3%B6%C3%9Fe', Buffer.from('größe').toString('latin1'), 'größe'])
      expect((await send('GET /cities/1', undefined, { headers: { fields } })).data).toEqual({ größe: 7 });
  });

  it('lists in allowing-fields what the actor may ask for', async () => {
    const { headers } = await send('GET /teams', undefined, { role: 'fan' });
    expect(headers['allowing-fields']).toBe('name,rating,players.name,roles.name,roles.TeamRole');
    expect(headers.vary).toContain('fields');
    const fields = (await send('GET /teams')).headers['allowing-fields'];
    expect(await send('GET /teams', undefined, { headers: { fields } })).toMatchObject({ status: 200 });
    const refused = await send('GET /teams?fields=secret');
    expect([refused.body.code, refused.headers['allowing-fields']]).toEqual(['ATTRIBUTES_INVALID', fields]);
  });

  it.each(['#=x', 'filter[#][gte]=x', '#_like=x', 'sort=#', 'order[0]=#&order[0]=DESC', 'fields=#', 'include=#'])(
    'answers %s for an unreadable name as for an unknown one',
    async (pattern) => {
      const ask = async (path: string, name: string) =>
        (await send(`GET ${path}?${pattern.replace('#', name)}`)).text
          .replaceAll(name, '#')
          .replace(/ (Did|Known).*?"[,}]/, '');
      const unknown = await ask('/teams', 'nothing');
      expect(unknown).toContain('"error"');
      for (const name of ['secret', 'token', 'matchReports', 'audits']) expect(await ask('/teams', name)).toBe(unknown);
      expect(await ask('/players', 'pin')).toBe(unknown);
      expect((await send(`GET /teams?${pattern.replace('#', 'secre')}`)).text).not.toContain('secret');
    },
  );

  it.each([
    ['contact=x', 'contact'],
    ['contact_like=zz', 'contact_like'],
    ['sort=contact', 'sort'],
    ['motto=go', 'motto'],
    ['sort=motto', 'sort'],
    ['label=x', 'label'],
    ['sort=address', 'sort'],
    ['sort=players.name', 'sort'],
    ['sort=name sideways', 'sort'],
    ['limit=-1', 'limit'],
    ['limit=1001', 'limit'],
    ['limit=1&limit=2', 'limit'],
    ['offset=1e99', 'offset'],
    ['rating=high', 'rating'],
    ['id=1abc', 'id'],
    ['name=%00', 'name'],
    ['name=100%', 'name'],
    ['createdAt=2025-02-30', 'createdAt'],
    ['filter[id][$gt]=0', 'filter[id][$gt]'],
    ['filter=1', 'filter'],
    ['address={"a":', 'address'],
    ['address={}', 'address'],
    ['address[zip][gte]=1', 'address[zip][gte]'],
    ["address[a')--]=1", "address[a')--]"],
    ['__proto__[x]=1', '__proto__[x]'],
    ['filter[__proto__]=1', 'filter[__proto__]'],
    ['constructor=1', 'constructor'],
    ['=1', ''],
    ['a[b][c][d][e][f][g][h][i]=1', 'a[b][c][d][e][f][g][h][i]'],
    ['id[5000]=1', 'id[5000]'],
    ['include=players.team.players.team', 'include'],
    ['paranoid=false', 'paranoid'],
  ])('refuses %s, and names the parameter', async (query, parameter) => {
    expect(await refusal(`GET /teams?${query}`)).toEqual([400, parameter]);
  });

  it('shows a hidden field to nobody, and a serialized one only as serialized', async () => {
    const { data } = await send('GET /teams/1', undefined, { role: 'admin' });
    expect([data.secret, 'token' in data, data.motto]).toEqual([UNSEEN, false, 'GO']);
    expect((await send('GET /teams/1?fields=motto')).data).toEqual({ motto: 'GO' });
  });

  it('lets one who sees a masked field plainly filter by it', async () => {
    expect((await send('GET /teams?contact_like=zz', undefined, { role: 'admin' })).body.count).toBe(4);
  });

  it('refuses a malformed key, and a parameter that the route does not take', async () => {
    expect(await refusal('GET /teams/{"$gt":0}'.replace(/[{}"]/g, encodeURIComponent))).toEqual([400, 'id']);
    expect(await refusal('GET /teams/1?limit=1')).toEqual([400, 'limit']);
    expect(await refusal('GET /teams/count?sort=id')).toEqual([400, 'sort']);
    expect(await refusal('GET /teamRoles/1')).toEqual([400, 'id']);
    expect((await send('GET /teamRoles/1,2')).data).toEqual({ teamId: 1, roleId: 2, level: 2 });
  });

  it('serves only the listed scopes, and no filter undoes one', async () => {
    expect(await ids('/teams/s/active')).toEqual([1, 3]);
    expect(await ids('/teams/s/active?active=false')).toEqual([]);
    expect((await send('GET /teams/s/unlisted')).status).toBe(404);
    expect((await send('GET /teams/s/staffed?sort=-id&limit=1')).body).toMatchObject({ count: 2, data: [{ id: 3 }] });
    expect((await send('GET /teams/s/best?offset=1')).body).toMatchObject({ count: 2, data: [{ id: 3 }] });
    expect(await ids('/teams/s/best?fields=id,roles.name')).toEqual([2, 3]);
    expect((await send('GET /players/s/adult')).text).not.toContain('pin');
  });

  it('reads related rows, their count and their scopes', async () => {
    expect((await send('GET /teams/1/captain?fields=name')).data).toEqual({ name: 'Ada' });
    expect((await send('GET /teams/1/stadium')).data.name).toBe('Hill');
    expect((await send('GET /teams/1/players?sort=age&limit=1')).body).toMatchObject({ count: 2, data: [{ id: 2 }] });
    expect((await send('GET /teams/1/roles?sort=name&limit=1&include=teams')).body).toMatchObject({
      count: 2,
      data: [{ id: 2, TeamRole: { level: 2 }, teams: [{ id: 1 }] }],
    });
    expect((await send('GET /teams/1/roles/count?name=home')).data).toEqual({ count: 1 });
    expect((await send('GET /teams/1/roles/2')).data.name).toBe('away');
    expect(await ids('/teams/1/players/s/adult')).toEqual([1]);
    expect(await ids('/teams/1/roles/s/first?id=2')).toEqual([]);
    expect((await send('GET /teams/1/players', undefined, { role: 'fan' })).body.count).toBe(3);
  });

  it('lists each related row once across a scope', async () => {
    expect((await send('GET /teams/s/active/roles')).body).toMatchObject({ count: 2, data: [{ id: 1 }, { id: 2 }] });
    expect(await ids('/teams/s/active/players?sort=-age')).toEqual([1, 3, 2]);
    expect(await ids('/teams/s/active/players?sort=-team.name&age[gte]=18&include=team')).toEqual([3, 1]);
    expect(await ids('/teams/s/best/players')).toEqual([3]);
    expect((await send('GET /teams/s/active/players?offset=2&fields=name')).body).toMatchObject({
      count: 3,
      data: [{ name: 'Cy' }],
    });
    expect((await send('GET /teams/s/active/roles', undefined, { role: 'fan' })).body.count).toBe(4);
  });
});
