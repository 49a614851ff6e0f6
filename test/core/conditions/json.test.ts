import { DataTypes, fn, literal } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, trusted } from '../../../src/index.js';
import { databases, mysqlFamily, postgres, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { isAllowed, selectedBy } from '../../support/rule-on.js';
import { ids } from '../../support/shop.js';

const { ARRAY, INTEGER, JSON: JSON_TYPE, JSONB, STRING, TEXT, UUID } = DataTypes;

const SETTINGS = [
  { visibility: 'public', open: true, limits: { seats: 5 }, groups: ['a', 'b'] },
  { visibility: 'Public', open: 'true', limits: { seats: '5' }, groups: ['b', 1] },
  { visibility: ['public'], open: 1, limits: { seats: 10.5 }, groups: [['a'], '1'] },
  { visibility: null, limits: 5, groups: 'a' },
  {},
  null,
];

const typesOn = ({ dialect }) => (['postgres', 'sqlite'].includes(dialect) ? [JSON_TYPE, JSONB] : [JSON_TYPE]);
const setups = databases.flatMap((database) => typesOn(database).map((type) => ({ ...database, type, key: type.key })));

describe.each(setups)('$key on $name', ({ type, ...database }) => {
  const policyOn = usePolicyOn(database);

  async function pages(stored: unknown[] = SETTINGS, column = {}) {
    const setup = policyOn();
    const settings = { type, field: 'settings_json', ...column };
    const Page = setup.sequelize.define('Page', { settings, used: INTEGER, title: STRING });
    await setup.sequelize.sync();
    await Page.bulkCreate(
      stored.map((value) => ({ settings: value, used: 6, title: 'old' })),
      root,
    );
    return { ...setup, Page };
  }

  it('compares paths and lists by strict types, and takes a missing key for null', async () => {
    const { ac, Page } = await pages();
    const context = { groups: ['a', 1], some: ['a', {}], none: [], text: '5', day: new Date() };
    const all = [1, 2, 3, 4, 5, 6];
    for (const [where, expected] of [
      [{ 'settings.visibility': 'public' }, [1]],
      [{ 'settings.visibility': { $ne: 'public' } }, [2, 3, 4, 5, 6]],
      [{ 'settings.visibility': { $eq: 'PUBLIC', $ignoreCase: true } }, [1, 2]],
      [{ 'settings.visibility': { $endsWith: 'ublic' } }, [1, 2]],
      [{ 'settings.visibility': null }, [4, 5, 6]],
      [{ 'settings.open': true }, [1]],
      [{ 'settings.open': ['true', 1] }, [2, 3]],
      [{ 'settings.limits.seats': { $between: [5, 11] } }, [1, 3]],
      [{ 'settings.limits.seats': { $gte: '$.text' } }, { granted: [2], denied: [1, 2, 3] }],
      [{ 'settings.limits.seats': { $gt: '$.day' } }, { granted: [], denied: all }],
      [{ 'settings.limits.seats': '$.missing' }, { granted: [], denied: all }],
      [{ used: { $lte: { $col: 'settings.limits.seats' } } }, [3]],
      [{ 'settings.groups.0': 'a' }, []],
      [{ 'settings.groups': { $contains: 'a' } }, [1]],
      [{ 'settings.groups': { $contains: 1 } }, [2]],
      [{ 'settings.groups': { $contains: ['a', 'b'] } }, [1]],
      [{ 'settings.groups': { $contains: 'B', $ignoreCase: true } }, [1, 2]],
      [{ 'settings.groups': { $overlap: '$.groups' } }, { granted: [1, 2], denied: [1, 2, 3] }],
      [{ 'settings.groups': { $overlap: '$.none' } }, []],
      [{ 'settings.groups': { $overlap: '$.some' } }, { granted: [1], denied: all }],
      [{ 'settings.groups': { $contains: '$.some' } }, { granted: [], denied: [1, 2] }],
      [{ 'settings.groups': { $contains: '$.none' } }, { granted: [], denied: all }],
    ])
      expect(await selectedBy(ac, Page, where, { context }), JSON.stringify(where)).toEqual(expected);
  });

  it('takes a context value of the wrong type for unknown, and one that only differs for false', async () => {
    const values = [7, 8, '7', 'x', true, null, { id: 7 }];
    const { ac, Page } = await pages([...values.map((id) => ({ id, ids: [id, null] })), { ids: [] }]);
    const context = { number: 7, text: '7', yes: true, numbers: [7, 9], texts: ['7', '9'], mixed: [7, 'x'] };
    const byNumber = { granted: [1], denied: [1, 3, 4, 5] };
    const byText = { granted: [3], denied: [1, 2, 3, 5] };
    for (const [where, expected] of [
      [{ 'settings.id': '$.number' }, byNumber],
      [{ 'settings.id': '$.text' }, byText],
      [{ 'settings.id': { $eq: '$.text', $ignoreCase: true } }, byText],
      [{ 'settings.id': '$.yes' }, { granted: [5], denied: [1, 2, 3, 4, 5] }],
      [{ 'settings.id': { $in: '$.texts' } }, byText],
      [{ 'settings.id': { $in: '$.mixed' } }, { granted: [1, 4], denied: [1, 2, 3, 4, 5] }],
      [{ 'settings.id': { $lte: '$.number' } }, byNumber],
      [{ 'settings.id': { $startsWith: '$.text' } }, byText],
      [{ 'settings.id': { $ne: '$.text' } }, { granted: [4, 6, 7, 8], denied: [1, 2, 4, 5, 6, 7, 8] }],
      [({ text }) => ({ 'settings.id': text }), byText],
      [{ 'settings.id': 7 }, [1]],
      [{ 'settings.ids': { $contains: '$.number' } }, byNumber],
      [{ 'settings.ids': { $contains: '$.text' } }, byText],
      [{ 'settings.ids': { $overlap: '$.numbers' } }, byNumber],
      [{ 'settings.ids': { $overlap: '$.texts' } }, byText],
      [{ 'settings.ids': { $not: { $contains: '$.text' } } }, { granted: [4, 6, 7, 8], denied: [1, 2, 4, 5, 6, 7, 8] }],
      [{ 'settings.ids': { $contains: '7' } }, [3]],
    ])
      expect(await selectedBy(ac, Page, where, { context }), JSON.stringify(where)).toEqual(expected);
  });

  it('lets no context value of the wrong type lift the deny of a write', async () => {
    const { ac, Page, may, mayNot } = await pages([{ blocked: [7] }, { blocked: [8] }]);
    may('*').on('Page');
    mayNot(['create', 'update'])
      .where({ 'settings.blocked': { $contains: '$.id' } })
      .on('Page');
    const outcomes = async (id) => {
      const actor = ac.can('user').context({ id });
      const [updated] = await Page.update({ title: `by ${id}` }, { where: { id: [1, 2] }, actor });
      return [updated, await isAllowed(Page.create({ settings: { blocked: [7] } }, { actor }))];
    };
    expect([await outcomes(7), await outcomes('7'), await outcomes(9)]).toEqual([
      [1, false],
      [0, false],
      [2, true],
    ]);
    const permission = ac.can('user').context({ id: '7' }).execute('update').sync().on(Page);
    expect(String(permission.explain({ settings: { blocked: [7] } }))).toContain(
      "the context's string cannot be compared",
    );
  });

  it('shows a field by a path in a column that the actor cannot read', async () => {
    const { Page, may, me } = await pages();
    may('read').on('Page', ['id']);
    may('read')
      .where({ 'settings.groups': { $contains: 'b' } })
      .on('Page', ['id', 'title']);
    const rows = await Page.findAll({ order: ['id'], limit: 3, ...me });
    expect(rows.map((row) => row.toJSON())).toEqual([{ id: 1, title: 'old' }, { id: 2, title: 'old' }, { id: 3 }]);
    expect(await Page.count({ where: { title: 'old' }, ...me })).toBe(2);
  });

  it('checks the document that a write stores', async () => {
    const { Page, may, mayNot, me, sql } = await pages([SETTINGS[0]]);
    may('read').on('Page');
    may(['create', 'update']).where({ 'settings.open': true }).on('Page');
    mayNot(['create', 'update'])
      .check({ 'settings.groups': { $contains: 'admin' } })
      .on('Page');
    const writes = {
      create: (settings) => Page.create({ settings }, me),
      bulkCreate: (settings) => Page.bulkCreate([{ settings: { open: true } }, { settings }], me),
      save: async (settings) => (await Page.findByPk(1, me)).update({ settings }, me),
      update: (settings) => Page.update({ settings }, { where: { id: 1 }, ...me }),
      upsert: (settings) => Page.upsert({ id: 1, settings }, me),
    };
    const refused = [
      { open: 'true' },
      {},
      null,
      '{"open":true}',
      { open: true, groups: [[], { toJSON: () => 'admin' }] },
    ];
    for (const [name, write] of Object.entries(writes)) {
      for (const settings of refused) expect(await isAllowed(write(settings)), name).toBe(false);
      expect(await isAllowed(write({ open: true, groups: [name, ['admin']], long: 0.1 + 0.2 })), name).toBe(true);
    }
    sql.length = 0;
    await Page.create({ settings: { open: true } }, me);
    expect(sql).toHaveLength(1);
  });

  it('checks a document that the database computes', async () => {
    const { Page, may, me, sequelize } = await pages([SETTINGS[0]]);
    may(['read', 'update']).where({ 'settings.open': true }).on('Page');
    const computed = (settings) => {
      const text = sequelize.escape(JSON.stringify(settings));
      const sql = database.dialect === 'postgres' ? `CAST(${text} AS ${type.key})` : text;
      return Page.update({ settings: trusted(literal(sql)) }, { where: {}, ...me });
    };
    expect(await isAllowed(computed({ open: false }))).toBe(false);
    expect(await computed({ open: true })).toEqual([1]);
  });

  it('checks the parts that the writer cannot see as they will be stored', async () => {
    const { Page, may, me } = await pages([SETTINGS[0]]);
    may('read').on('Page', ['id', 'settings.visibility']);
    may('update').where({ 'settings.open': true }).on('Page', ['settings']);
    const page = await Page.findByPk(1, me);
    await page.update({ settings: { visibility: 'private' } }, me);
    expect(await isAllowed(page.update({ settings: { open: false } }, me))).toBe(false);
    expect(await Page.count({ where: {}, ...root })).toBe(1);
  });

  it("keeps a path as it is stored, and reckons with the column's default", async () => {
    const { Page, may, me } = await pages(
      [SETTINGS[0], {}],
      database.dialect === 'mysql' ? {} : { defaultValue: { open: true } },
    );
    may('read').on('Page');
    may('update')
      .check({ 'settings.open': { $old: 'settings.open' } })
      .on('Page');
    may('create').where({ 'settings.open': true }).on('Page');
    const update = (id, settings) => isAllowed(Page.update({ settings }, { where: { id }, ...me }));
    for (const long of [1, 0.1 + 0.2]) {
      expect([await update(1, { open: 'true', long }), await update(1, { long })]).toEqual([false, false]);
      expect([await update(2, { open: false, long }), await update(2, { long })]).toEqual([false, true]);
      expect(await update(1, { open: true, long })).toBe(true);
    }
    expect(me.actor.execute('create').sync().on(Page).allows({})).toBe(database.dialect !== 'mysql');
  });

  it('reads documents as other programs spell them', async () => {
    const { ac, Page, sequelize, quote } = await pages([]);
    const text = String.raw`{ "caf\u00e9": "\ud83d\ude00", "n": 1.0e1, "list": ["\u0061\/b", 2.0] }`;
    await sequelize.query(`INSERT INTO ${quote(Page.tableName)} (settings_json) VALUES (?)`, {
      replacements: [text],
      ...root,
    });
    for (const where of [
      { 'settings.café': '😀' },
      { 'settings.n': 10 },
      { 'settings.list': { $contains: ['a/b', 2] } },
    ])
      expect(await selectedBy(ac, Page, where)).toEqual([1]);
  });

  it.skipIf(type === JSONB && database.dialect === 'postgres')('is not stopped by a NUL in one row', async () => {
    const { ac, Page } = await pages([{ name: 'a\0' }, { name: 'a' }, { name: '\\\0', other: '\\u0000' }]);
    expect(await selectedBy(ac, Page, { 'settings.name': 'a' })).toEqual([2]);
    expect(await selectedBy(ac, Page, { 'settings.other': '\\u0000' })).toEqual([3]);
  });
});

describe.each(mysqlFamily)('a list too long to search item by item on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it('never lifts a deny', async () => {
    const { sequelize, may, mayNot, me } = policyOn();
    const Page = sequelize.define('Page', { tags: JSON_TYPE });
    await sequelize.sync();
    const filler = Array(10_000).fill(0);
    await Page.bulkCreate(
      [{ tags: [[], ...filler, 'secret'] }, { tags: [...filler, 'secret'] }, { tags: [...filler, 'open'] }],
      root,
    );
    may('read').on('Page');
    mayNot('read')
      .where({ tags: { $contains: 'secret' } })
      .on('Page');
    expect(ids(await Page.findAll({ attributes: ['id'], ...me }))).toEqual([3]);
  });
});

describe.each(postgres)('arrays on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it.each([ARRAY(STRING(5)), 'varchar(5)[]', 'TEXT ARRAY'])('are searched and checked as %s', async (tags) => {
    const { sequelize, ac, may, mayNot, me } = policyOn();
    const Post = sequelize.define('Post', { tags });
    await sequelize.sync();
    for (const value of [['a', 'b'], ['A'], [], null]) await Post.create({ tags: value }, root);
    expect(await selectedBy(ac, Post, { tags: { $contains: 'a' } })).toEqual([1]);
    expect(await selectedBy(ac, Post, { tags: { $contains: ['a', 'c'] } })).toEqual([]);
    expect(await selectedBy(ac, Post, { tags: { $overlap: ['a', 'c'], $ignoreCase: true } })).toEqual([1, 2]);
    expect(await selectedBy(ac, Post, { tags: null })).toEqual([4]);

    ac.setGrants([]);
    may('*').on('Post');
    mayNot('create')
      .where({ tags: { $contains: 'admin' } })
      .on('Post');
    const create = (value) => isAllowed(Post.bulkCreate([{ tags: value }], me));
    expect([await create(['user']), await create(['user', 'admin'])]).toEqual([true, false]);
    // The column cuts the spaces off.
    if (tags !== 'TEXT ARRAY') expect(await create(['admin  '])).toBe(false);
  });

  it('and JSONB are searched through a GIN index', async () => {
    const { sequelize, ac, me, sql, quote } = policyOn();
    const indexes = [
      ...['tags', 'readers', 'meta'].map((name) => ({ fields: [name], using: 'gin' })),
      { fields: ['flags'], using: 'gin', operator: 'jsonb_path_ops' },
      { fields: [fn('lower', literal('email COLLATE "C"'))], name: `lower_${Math.random().toString(36).slice(2)}` },
    ];
    const attributes = {
      tags: ARRAY(STRING),
      readers: ARRAY(UUID),
      meta: JSONB,
      flags: JSONB,
      email: STRING,
      body: TEXT,
    };
    const Post = sequelize.define('Post', attributes, { indexes });
    await sequelize.sync();
    await sequelize.query(
      `INSERT INTO ${quote(Post.tableName)} (tags, readers, meta, flags, email)
       SELECT ARRAY['t' || n], ARRAY[gen_random_uuid()], jsonb_build_object('team', jsonb_build_object('id', n), 'groups', ARRAY['g' || n]), to_jsonb(ARRAY[n]), n
       FROM generate_series(1, 5000) n`,
      root,
    );
    await sequelize.query(`VACUUM ANALYZE ${quote(Post.tableName)}`, root);
    const planOf = async (where) => {
      ac.setGrants([{ role: 'user', action: 'read', resource: 'Post', where }]);
      await Post.findAll(me);
      const [rows] = await sequelize.query(`EXPLAIN ${sql.at(-1)!.replace(/^.*?: /, '')}`, root);
      return JSON.stringify(rows);
    };
    for (const where of [
      { tags: { $contains: 't1' } },
      { tags: { $overlap: ['t1', 't2'] } },
      { readers: { $contains: '0a000000-0000-4000-8000-00000000000b' } },
      { 'meta.team.id': '$.id' },
      { 'meta.team.id': [1, 2, 'three'] },
      { 'meta.groups': { $overlap: ['g1', 'g2'] } },
      { flags: { $contains: [1, 2] } },
      { email: { $eq: 'A', $ignoreCase: true } },
    ])
      expect(await planOf(where), JSON.stringify(where)).not.toContain('Seq Scan');
    expect(await planOf({ 'meta.team.id': { $gt: 4999 } })).toContain('Seq Scan');
  });
});

describe('a condition on JSON', () => {
  const policyOn = usePolicyOn(sqlite);

  it.each([
    [{ 'title.a': 1 }, '"title" is STRING, not JSON or JSONB'],
    [{ 'setings.a': 1 }, 'Did you mean "settings"'],
    [{ 'settings.a"b': 1 }, 'has the key "a"b"'],
    [{ 'settings.list[0]': 1 }, 'has the key "list[0]"'],
    [{ 'settings..a': 1 }, 'has the key ""'],
    [{ settings: { a: 1 } }, 'write "settings.key"'],
    [{ settings: 'a' }, 'Name a path'],
    [{ 'settings.a': new Date() }, 'is not a value of that type'],
    [{ 'settings.a': { $gt: true } }, 'do not agree for $gt'],
    [{ 'settings.a': { $startsWith: 1 } }, 'do not agree for $startsWith'],
    [{ 'settings.a': { $gt: { $now: 0 } } }, '$now is an instant'],
    [{ 'settings.a': { $col: 'settings.a' } }, 'compared with itself'],
    [{ 'settings.a': { $contains: [] } }, 'needs a value'],
    [{ 'settings.a': { $contains: { b: 1 } } }, 'cannot be compared with an object'],
    [{ 'settings.a': { $contains: { $col: 'title' } } }, '$col on "settings.a" works with $eq'],
    [{ title: { $contains: 'a' } }, 'use $substring'],
  ])('refuses %j', async (where, message) => {
    const { sequelize, may, me } = policyOn();
    const Page = sequelize.define('Page', { settings: JSON_TYPE, title: STRING });
    await expect(async () => may('read').where(where).on('Page') && Page.findAll(me)).rejects.toThrow(message);
  });

  const allows = (where, row, resource: unknown = 'Page') =>
    new AccessControl([{ role: 'user', action: 'read', resource: 'Page', where }])
      .can('user')
      .execute('read')
      .sync()
      .on(resource as string)
      .allows(row);

  it('asks for a column that is not loaded, or that may not have been parsed', () => {
    const Page = policyOn().sequelize.define('Page', { settings: JSON_TYPE });
    for (const resource of [Page, 'Page']) {
      for (const row of [{}, { settings: '{"locked":true}' }])
        expect(() => allows({ 'settings.locked': { $ne: true } }, row, resource)).toThrow('need "settings.locked"');
      expect(allows({ 'settings.locked': { $ne: true } }, { settings: {} }, resource)).toBe(true);
    }
  });

  it('needs no model, and then also finds a key with dots in the row', () => {
    expect([1, '1', true].map((a) => allows({ 'settings.a': 1 }, { settings: { a } }))).toEqual([true, false, false]);
    expect([['a'], ['A'], 'a'].map((tags) => allows({ tags: { $contains: 'a' } }, { tags }))).toEqual([
      true,
      false,
      false,
    ]);
    expect(['1', 2].map((id) => allows({ 'owner.id': 1 }, { 'owner.id': id }))).toEqual([true, false]);
    expect(allows({ 'settings.constructor': null }, { settings: {} })).toBe(true);
  });
});
