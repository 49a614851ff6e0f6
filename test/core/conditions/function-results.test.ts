import { DataTypes, Op } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { ALL_VERSIONS, serve } from '../../http/support/servers.js';
import { connect, databases, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { isAllowed, selectedBy } from '../../support/rule-on.js';

const ANY = '{"$ne":""}';
const UNKNOWN = { granted: [], denied: [1, 2, 3] };
const sent = (json: string) => ({ body: JSON.parse(json) });

function useLinks(database) {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const { INTEGER, STRING, JSON: DOCUMENT } = DataTypes;
  const Link = sequelize.define('Link', { token: STRING, size: INTEGER, prefs: DOCUMENT });
  const Folder = sequelize.define('Folder', { name: STRING });
  Link.belongsTo(Folder, { as: 'folder' });
  Link.hasMany(Link, { as: 'copies', foreignKey: 'originalId' });
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(async () => {
    await sequelize.sync();
    await Folder.create({ name: 'x' }, root);
    const rows = [{ token: 'a', size: 1, folderId: 1 }, { token: 'b', size: 2, originalId: 1 }, { size: 3 }];
    await Link.bulkCreate(rows, root);
  });
  afterAll(close);
  const by = (where, context) => selectedBy(ac, Link, where, { context, include: ['folder', 'copies'] });
  const actorUnder = (where, context) =>
    ac
      .setGrants([{ role: 'user', action: 'read', resource: 'Link', where }])
      .can('user')
      .context(context);
  return { Link, Folder, ac, by, actorUnder };
}

class Session {
  readonly #json: string;
  constructor(json: string) {
    this.#json = json;
  }
  get input() {
    return JSON.parse(this.#json);
  }
  read(key: string) {
    return JSON.parse(this.#json)[key];
  }
}

const tokenOf = (context) => context.session.input.token;
const atLeast = (size) => ({ size: { $gte: size } });
const sized = ({ size }) => atLeast(size);

function withoutToken() {
  const where: { token?: null } = {};
  where.token = null;
  return where;
}

function ofTeam({ user }) {
  const wanted = user.teamId ? String(user.teamId) : null;
  return { token: wanted };
}

const inFolder = (id) => ({ folder: { id } });
const inAnyFolder = () => ({ folder: {} });
const everything = () => ({});

describe.each(databases)("the result of a rule's function, on $name", (database) => {
  const { Link, Folder, ac, by, actorUnder } = useLinks(database);

  const inBody = (json) => sent(`{"token":${json}}`);
  const inSession = (json) => ({ session: new Session(`{"token":${json}}`) });
  const inRow = (json) => ({ user: Link.build({ prefs: { token: JSON.parse(json) } }) });
  const copy = (value) => (typeof value === 'object' ? { ...value, $ignoreCase: true } : value);
  it.each([
    ['a property', (req) => ({ token: req.body.token }), inBody],
    ['destructuring', ({ body: { token } }) => ({ token }), inBody],
    ['a spread', (req) => ({ ...req.body }), inBody],
    ['a copy', (req) => ({ token: structuredClone(req.body.token) }), inBody],
    ['a copy with one more key', (req) => ({ token: copy(req.body.token) }), inBody],
    ['a copy beside the same operator', (req) => ({ token: structuredClone(req.body).token, id: { $ne: 0 } }), inBody],
    ['a spread over the same operator', ({ session }) => ({ token: { $ne: 'b' }, ...session.input }), inSession],
    ['the whole result', (req) => req.body, inBody],
    ['a branch beside the same operator', (req) => ({ token: req.body.token ?? { $ne: '' } }), inBody],
    ['a frozen list', (req) => ({ token: req.list[0] }), (json) => ({ list: Object.freeze([JSON.parse(json)]) })],
    ['a Map', (req) => ({ token: [...req.map.values()][0] }), (json) => ({ map: new Map([[1, JSON.parse(json)]]) })],
    ['a getter that makes it anew', ({ session }) => ({ token: session.input.token }), inSession],
    ['a getter that a helper reads', (req) => ({ token: tokenOf(req) }), inSession],
    ['a method with a private field', ({ session }) => ({ token: session.read('token') }), inSession],
    ["an instance's JSON column", ({ user }) => ({ token: user.prefs.token }), inRow],
    ["an instance's get()", ({ user }) => ({ ...user.get('prefs') }), inRow],
    ["an instance's plain copy", ({ user }) => user.get({ plain: true, clone: true }).prefs, inRow],
  ])('holds no operator that came through %s', async (_, where, contextOf) => {
    expect(await by(where, contextOf('"a"'))).toEqual([1]);
    expect(await by(where, contextOf(ANY))).toEqual(UNKNOWN);
  });

  it.each(['{}', '{"$col":"token"}', '{"$value":"a"}', '{"$now":0}', '{"$nope":1}', '{"name":"x"}', 'null', '[{}]'])(
    'takes %s as a path does',
    async (json) => {
      const context = sent(`{"token":${json}}`);
      for (const [where, byPath] of [
        [(req) => ({ token: req.body.token }), { token: '$.body.token' }],
        [(req) => ({ token: { $ne: req.body.token } }), { token: { $ne: '$.body.token' } }],
        [(req) => ({ token: { [Op.ne]: req.body.token } }), { token: { $ne: '$.body.token' } }],
        [(req) => ({ token: { $in: ['b', req.body.token] } }), { token: { $in: ['b', '$.body.token'] } }],
        [(req) => ({ token: { $gt: req.body.token } }), { token: { $gt: '$.body.token' } }],
        [
          (req) => ({ $or: [{ size: 3 }, { token: req.body.token }] }),
          { $or: [{ size: 3 }, { token: '$.body.token' }] },
        ],
        [(req) => ({ folder: { name: req.body.token } }), { folder: { name: '$.body.token' } }],
      ])
        expect(await by(where, context), String(where)).toEqual(await by(byPath, context));
    },
  );

  it.each([
    ['an association', (req) => ({ folder: req.body }), '{"name":"x"}'],
    ['an association', (req) => ({ folder: req.body }), '{}'],
    ['$or', (req) => ({ $or: req.body }), '[true]'],
    ['$or', (req) => ({ $or: [req.body] }), '{"size":1}'],
    ['$and', (req) => ({ $and: req.body }), '[]'],
    ['$not', (req) => ({ $not: req.body }), '{"size":9}'],
    ['$or of a column', (req) => ({ token: { $or: req.body } }), '[null]'],
    ['$between', (req) => ({ size: { $between: req.body } }), ANY],
    ['nothing', (req) => req.body, '{}'],
    ['nothing', (req) => req.body, '{"$not":false}'],
  ])('is unknown where %s holds what a client sent', async (_, where, json) => {
    expect(await by(where, sent(json))).toEqual(UNKNOWN);
  });

  it('is unknown for the related rows under $some', async () => {
    expect(await by((req) => ({ copies: { $some: req.body } }), sent('{}'))).toEqual({ granted: [], denied: [1] });
  });

  it('is data in an async function, and in a registered one', async () => {
    ac.registerConditionFunction('matches', (req) => ({ token: req.body.token }));
    const later = async (req) => ({ token: (await req.pending).token });
    for (const [json, count] of [
      ['"a"', 1],
      [ANY, 0],
    ] as const) {
      expect(await Link.count({ actor: actorUnder('custom:matches', inBody(json)) })).toBe(count);
      expect(await Link.count({ actor: actorUnder(async (req) => ({ ...req.body }), inBody(json)) })).toBe(count);
      expect(await Link.count({ actor: actorUnder(later, { pending: Promise.resolve(inBody(json).body) }) })).toBe(
        count,
      );
    }
  });

  it.each([
    ['text', (req) => ({ size: { $gte: req.min } }), [2, 3]],
    ['symbols', (req) => ({ [Op.or]: [{ size: { [Op.gt]: req.min } }, { token: 'a' }] }), [1, 3]],
    ['a helper', (req) => atLeast(req.min), [2, 3]],
    ['a helper that looks like the context', (req) => inFolder(req.params.id), [1]],
    ['a rebuilt filter', (req) => ({ size: { $gte: req.body.size.$gte } }), [2, 3]],
    ['empty tests', () => ({ $or: [{ folder: {} }, { copies: { $some: {} } }] }), [1]],
    ['no test', () => ({}), [1, 2, 3]],
    ['null', (req) => ({ token: null, size: { $ne: req.user.teamId ?? 0 } }), [3]],
    ['a null that is assigned', withoutToken, [3]],
    ['null in a variable', ofTeam, [3]],
    ['null after a list', ({ user }) => ({ token: ['a', 'b'].includes(user.token) ? user.token : null }), [3]],
    ["a helper's empty test", () => everything(), [1, 2, 3]],
    ["a helper's empty test of a relation", () => inAnyFolder(), [1]],
    ['a helper with options', (req) => sized({ size: req.user.least() }), [2, 3]],
    ['null by choice', (req) => ({ token: req.user.teamId ?? null }), [3]],
    ['lists and Sets', (req) => ({ size: { $between: req.range }, token: { $in: req.tokens } }), [2]],
    ['a list under $or', (req) => ({ size: { $or: req.range } }), [2, 3]],
    ['a method', (req) => req.user.scope(), [2, 3]],
  ])('keeps its own operators: %s', async (kind, where, ids) => {
    const user = {
      teamId: null,
      token: null,
      least: () => 2,
      scope: () => atLeast(2),
      get prefs() {
        return {};
      },
    };
    const context = { min: 2, params: { id: 1 }, query: {}, range: [2, 3], tokens: new Set(['b']), user };
    const body = kind === 'a rebuilt filter' ? { size: { $gte: 2 } } : {};
    expect(await by(where, { ...context, body })).toEqual(ids);
  });

  it('gives the function the context itself, once, and runs no getter that it does not need', async () => {
    const unread = vi.fn();
    const context = Object.defineProperty({ user: Link.build({ size: 2 }), self: {} }, 'lazy', { get: unread });
    context.self = context;
    const seen: unknown[] = [];
    const where = async (req) => {
      seen.push(req);
      const folders = await Folder.count({ where: { id: { [Op.lt]: req.user.size } }, ...root });
      return { size: { $gt: folders } };
    };
    expect(await Link.count({ actor: actorUnder(where, context) })).toBe(2);
    expect(seen).toHaveLength(1);
    expect(seen[0]).toBe(context);
    expect(unread).not.toHaveBeenCalled();
  });

  it('is data in a check, a preset and a condition', async () => {
    const create = { role: 'user', action: 'create', resource: 'Link' };
    for (const rule of [
      { check: (req) => ({ token: req.body.token }) },
      { set: { token: '$.body.token' } },
      { condition: { Fn: 'EQUALS', args: { '$.body.token': 'c' } } },
    ]) {
      const actor = ac.setGrants([{ ...create, ...rule }]).can('user');
      const creates = (json) => isAllowed(Link.create({ token: 'c' }, { actor: actor.context(inBody(json)) }));
      expect([await creates(ANY), await creates('null'), await creates('"c"')]).toEqual([false, false, true]);
      await Link.destroy({ where: { token: 'c' }, ...root });
    }
  });
});

describe('the search of a context', () => {
  const { Link, actorUnder } = useLinks(sqlite);

  it('is not made for a result without nested objects', async () => {
    const ownKeys = vi.fn(Reflect.ownKeys);
    const context = new Proxy({ min: 2 }, { ownKeys });
    expect(await Link.count({ actor: actorUnder((req) => ({ size: [req.min], folderId: null }), context) })).toBe(1);
    expect(ownKeys).not.toHaveBeenCalled();
    expect(await Link.count({ actor: actorUnder((req) => atLeast(req.min), context) })).toBe(2);
    expect(ownKeys).toHaveBeenCalled();
  });

  it('ends, whatever the getters do', async () => {
    let queries = 0;
    class Context {
      get broken() {
        throw new Error('Not loaded.');
      }
      get next() {
        return new Context();
      }
      get links() {
        queries++;
        return Link.count({ actor }).then(() => Promise.reject(new Error('Nobody waits for this.')));
      }
    }
    const actor = actorUnder(() => atLeast(2), new Context());
    expect([await Link.count({ actor }), await Link.count({ actor }), queries]).toEqual([2, 2, 1]);
  });

  it('takes an object of any depth for data', async () => {
    const context = sent(`{"token":${'{"$not":'.repeat(5000)}1${'}'.repeat(5000)}}`);
    expect(await Link.count({ actor: actorUnder((req) => ({ token: req.body.token }), context) })).toBe(0);
  });

  it.each(ALL_VERSIONS)('finds the body of a request, on %s', async (framework) => {
    const bodyOf = (req) => req.payload ?? req.request?.body ?? req.body;
    const where = ({ req }) => ({ token: bodyOf(req).token, size: { $ne: 0 } });
    const routes = { '/': (req) => Link.count({ actor: actorUnder(where, { req }) }) };
    const { send, stop } = await serve(framework, { use: [], parser: true, routes });
    const answers = [await send('POST /', { token: 'a' }), await send('POST /', { token: { $ne: '' } })];
    await stop();
    expect(answers.map(({ text }) => text)).toEqual(['1', '0']);
  });

  it.each(ALL_VERSIONS)("keeps a helper's empty tests, on %s", async (framework) => {
    const count = (where, req) => Link.count({ actor: actorUnder(where, req) });
    const routes = {
      '/': async (req) => [await count(() => everything(), req), await count(() => inAnyFolder(), req)],
    };
    const { send, stop } = await serve(framework, { use: [], routes });
    const { text } = await send('GET /');
    await stop();
    expect(text).toBe('[3,1]');
  });

  it("finds Express's query, which is parsed anew at each reading", async () => {
    const wheres = {
      '/token': (req) => ({ token: req.query.token, size: { $ne: 0 } }),
      '/folder': (req) => ({ folder: req.query.folder }),
      '/own': (req) => inFolder(req.query.id),
      '/same': () => ({ token: { $ne: 'a' } }),
      '/nested': (req) => ({ folder: req.query.folder, id: { $ne: 0 } }),
    };
    const count = (req) => Link.count({ actor: actorUnder(wheres[req.path], req) });
    const routes = Object.fromEntries(Object.keys(wheres).map((path) => [path, count]));
    const { send, stop } = await serve('Express', {
      use: [],
      routes,
      before: (app) => app.set('query parser', 'extended'),
    });
    const answers = [];
    for (const path of ['/token?token=a', '/token?token[$ne]=', '/folder?folder[name]=x', '/own?id=1'])
      answers.push((await send(`GET ${path}`)).text);
    for (const path of ['/same?token[$ne]=a', '/nested?folder[id][$ne]=9'])
      answers.push((await send(`GET ${path}`)).text);
    await stop();
    expect(answers).toEqual(['1', '0', '0', '1', '2', '0']);
  });
});
