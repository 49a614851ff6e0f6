import { DataTypes, Model } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../../src/index.js';
import { connect, databases, servers } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { withRecursiveQueries } from '../../support/recursion.js';

const { INTEGER, STRING, VIRTUAL } = DataTypes;
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);

const OWN = { ownerId: '$.id' };
const SHARED = { shares: { $some: { userId: '$.id' } } };

function defineDocs(sequelize) {
  class Doc extends Model {
    toJSON() {
      this.words ??= this.title?.split(' ');
      return { ...super.toJSON(), words: this.words };
    }
  }
  const loud = {
    type: new VIRTUAL(STRING, ['title']),
    get() {
      return this.title.toUpperCase();
    },
  };
  const columns = {
    ...{ title: STRING, ownerId: INTEGER, archived: { type: INTEGER, defaultValue: 0 }, draft: STRING, loud },
    ...{ meta: DataTypes.JSON, bytes: DataTypes.BLOB, pin: { type: STRING, hidden: true } },
    price: { type: INTEGER, roles: { owner: true } },
    code: {
      type: STRING,
      serialize: (code, { actor }) => `${code} for ${actor instanceof Omnipotent ? 'all' : 'one'}`,
    },
  };
  const defaultScope = { where: { archived: 0 }, attributes: { exclude: ['draft'] } };
  Doc.init(columns, { sequelize, paranoid: true, defaultScope });
  const Share = sequelize.define(
    'Share',
    { userId: INTEGER, level: DataTypes.DOUBLE },
    { indexes: [{ fields: ['docId'] }] },
  );
  const Notice = sequelize.define('Notice', { text: STRING, cost: { type: INTEGER, roles: { owner: true } } });
  Doc.hasMany(Share, { as: 'shares', foreignKey: 'docId', constraints: false });
  Doc.belongsTo(Doc, { as: 'parent', foreignKey: 'parentId', constraints: false });
  Share.belongsTo(Doc, { as: 'doc', foreignKey: 'docId', constraints: false });
  return { Doc, Share, Notice };
}

describe.each(await withRecursiveQueries(databases))('audience() on $name', (database) => {
  const statements: string[] = [];
  const { sequelize, close } = connect(database, { logging: (sql) => statements.push(sql) });
  const { Doc, Share, Notice } = defineDocs(sequelize);
  const ac = new AccessControl();
  const read = (role: string) => ac.grant(role).execute('read');
  read('owner').where(OWN).on('Doc');
  read('member')
    .where(SHARED)
    .mask({ title: (title, { context }) => `${title[0]} ${context.id}` })
    .on('Doc', ['*', '!meta.y']);
  read('member').on('Share');
  read('count')
    .where({ shares: { $count: { $gte: 2 }, $where: { userId: { $in: '$.friends' } } } })
    .on('Doc');
  read('tree')
    .where({ $or: [OWN, SHARED, { parent: { $can: 'read' } }] })
    .on('Doc');
  read('level')
    .where({ shares: { $some: { level: { $gte: '$.id' } } } })
    .on('Doc');
  read('levelTree')
    .where({ $or: [{ shares: { $some: { level: { $gte: '$.id' } } } }, { parent: { $can: 'read' } }] })
    .on('Doc');
  read('apart')
    .where({ shares: { $none: { userId: { $gte: '$.id' } } } })
    .on('Doc');
  read('asking')
    .where(async ({ id }) => (await Share.count({ where: { docId: 2, userId: id }, ...root })) > 0)
    .on('Doc');
  read('calling')
    .where(({ call }) => call())
    .on('Doc');
  read('guest').on('Share');
  guard(sequelize, ac, { except: [Notice] });

  const as = (role: string, id = 0, more = {}) => ac.can(role).context({ id, friends: [id, id + 2], ...more });
  const idsOf = (readers) => readers.map(({ actor }) => actor.subject.context.id);
  let doc;

  beforeAll(async () => {
    await sequelize.sync();
    const values = { title: 'Big plan', ownerId: 1, draft: 'd', meta: { x: [1], y: 2 }, pin: '1', price: 5, code: 'c' };
    await Doc.create({ id: 1, ...values }, root);
    await Doc.create({ id: 2, ...values, parentId: 1, bytes: Buffer.from('ab') }, root);
    const shares = upTo(300).map((n) => ({ docId: n > 200 ? 1 : 2, userId: 2 * n, level: n }));
    await Share.bulkCreate(shares, root);
    doc = await Doc.findByPk(2, root);
  });
  afterAll(close);

  async function singly(model, id, actors) {
    const refusal = (error) => (error.code === 'FORBIDDEN' ? null : Promise.reject(error));
    const rows = await Promise.all(actors.map((actor) => model.findByPk(id, { actor }).catch(refusal)));
    return rows.flatMap((row, index) =>
      row ? [{ actor: actors[index], json: row.toJSON({ actor: actors[index] }) }] : [],
    );
  }

  async function counting(work) {
    statements.length = 0;
    const result = await work();
    return { result, count: statements.length };
  }

  const MIXED = () => [as('member', 4), as('owner', 2), as('guest'), new Omnipotent(), as('owner', 1), as('member', 2)];

  it('gives the readers in order, each with what it would find', async () => {
    const actors = MIXED();
    const readers = await ac.audience(doc, actors);
    expect(readers.map(({ actor }) => actors.indexOf(actor))).toEqual([0, 3, 4, 5]);
    expect(readers).toStrictEqual(await singly(Doc, 2, actors));
    expect(readers[0].json).toMatchObject({ title: 'B 4', loud: 'B 4', words: ['B', '4'], code: 'c for one' });
    expect(readers[0].json.meta).toEqual({ x: [1] });
    expect(['draft', 'pin', 'price'].filter((key) => key in readers[0].json)).toEqual([]);
    expect(readers[2].json).toMatchObject({ title: 'Big plan', price: 5 });
  });

  it('goes by the stored row, whatever the instance holds', async () => {
    const actors = MIXED();
    const expected = await singly(Doc, 2, actors);
    const rows = [
      await Doc.findByPk(2, { actor: as('member', 2) }),
      await Doc.findByPk(2, { attributes: ['id'], ...root }),
      await Doc.unscoped().findByPk(2, { include: 'shares', ...root }),
      (await Doc.findByPk(2, root)).set({ ownerId: 2, title: 'Forged' }),
    ];
    for (const row of rows) expect(await ac.audience(row, new Set(actors))).toEqual(expected);
  });

  it('finds nobody for a row that is out of the default scope, in the trash or gone', async () => {
    const row = await Doc.create({ id: 3, title: 'Old', ownerId: 1 }, root);
    const count = async () => (await ac.audience(row, [as('owner', 1), new Omnipotent()])).length;
    const counts = [await count()];
    for (const change of [
      () => row.update({ archived: 1 }, root),
      () => row.update({ archived: 0 }, root),
      () => row.destroy(root),
      () => row.destroy({ force: true, ...root }),
    ])
      counts.push(await change().then(count));
    expect(counts).toEqual([2, 0, 2, 0, 0]);
  });

  it('shares no objects between the results', async () => {
    const [a, b] = (await ac.audience(doc, [as('owner', 1), as('owner', 1)])).map(({ json }) => json);
    expect(a).toEqual(b);
    for (const part of [(json) => json.meta.x, (json) => json.createdAt, (json) => json.words])
      expect(part(a)).not.toBe(part(b));
    a.bytes.fill(0);
    expect(String(b.bytes)).toBe('ab');
  });

  it('shows a model that the guard leaves out to all, by the roles of its attributes', async () => {
    const notice = await Notice.create({ text: 'Hello', cost: 3 }, root);
    const actors = [as('guest'), as('owner')];
    const readers = await ac.audience(notice, actors);
    expect(readers.map(({ json }) => json.cost)).toEqual([undefined, 3]);
    expect(readers).toEqual(await singly(Notice, notice.id, actors));
  });

  it('runs find hooks for each actor', async () => {
    Doc.addHook('beforeFind', 'blocking', (options) => {
      if (options.actor.subject?.context.id === 4) options.where = { id: 0 };
    });
    onTestFinished(() => void Doc.removeHook('beforeFind', 'blocking'));
    expect(idsOf(await ac.audience(doc, [as('member', 2), as('guest'), as('member', 4), as('member', 6)]))).toEqual([
      2, 6,
    ]);
  });

  it('skips find hooks, and the look-ups for each actor, under hooks: false', async () => {
    Doc.addHook('afterFind', 'marking', (row) => void row?.setDataValue('title', 'Hooked'));
    onTestFinished(() => void Doc.removeHook('afterFind', 'marking'));
    const actors = upTo(20).map(() => as('owner', 1));
    const titled = async (options) => {
      const { result, count } = await counting(() => ac.audience(doc, actors, options));
      return [result[19].json.title, count];
    };
    expect(await titled({})).toEqual(['Hooked', 20]);
    expect(await titled({ hooks: false })).toEqual(['Big plan', 1]);
    await expect(titled({ hooks: 'no' })).rejects.toThrow('true or false');
  });

  it.each(['findByPk', 'findOne', 'findAll'])("runs the model's own %s for each actor", async (name) => {
    const original = Doc[name];
    Doc[name] = async function (...args) {
      return args.at(-1).actor.subject?.context.id === 4 ? null : original.apply(this, args);
    };
    onTestFinished(() => void (Doc[name] = original));
    expect(idsOf(await ac.audience(doc, [as('member', 2), as('member', 4)], { hooks: false }))).toEqual([2]);
  });

  it("shows a default scope's includes as each actor may read them", async () => {
    Share.addScope('defaultScope', { include: [{ association: 'doc', required: false }] }, { override: true });
    onTestFinished(() => Share.addScope('defaultScope', {}, { override: true }));
    const readers = await ac.audience(Share.build({ id: 1 }), [as('member', 2), as('member', 3)]);
    expect(readers.map(({ json }) => json.doc?.title)).toEqual(['B 2', undefined]);
  });

  const isShared = (id, most = 400) => id % 2 === 0 && id <= most;
  it.each([
    ['owner', 1, (id) => id === 1],
    ['member', 3, (id) => isShared(id)],
    ['count', 3, (id) => isShared(id, 398)],
    ['tree', 3, (id) => id === 1 || isShared(id, 600)],
    // Only the database compares the floats of related rows.
    ['level', 4, (id) => id <= 200],
    ['levelTree', 4, (id) => id <= 300],
  ])('decides 500 actors under the %s rule in %i statements', async (role, expected, reads) => {
    const actors = upTo(500).map((id) => as(role, id));
    const { result, count } = await counting(() => ac.audience(doc, actors));
    expect([idsOf(result), count]).toEqual([upTo(500).filter(reads), expected]);
  });

  it.each([500, 5000])(
    'decides %i actors of all roles, each with a boundary of its own, in three statements',
    async (size) => {
      const roles = ['owner', 'member', 'count', 'tree'];
      const limit = (id) => [{ action: 'read', resource: 'Doc', where: { ownerId: { $lte: id % 7 } } }];
      const actors = upTo(size).map((id) => as(roles[(id >> 1) % 4], id).within(ac.boundary(limit(id))));
      const { result, count } = await counting(() => ac.audience(doc, actors));
      const sample = actors.slice(0, 40);
      expect(result.filter(({ actor }) => sample.includes(actor))).toEqual(await singly(Doc, 2, sample));
      expect([result.length > 100, count]).toEqual([true, 3]);
    },
  );

  it.runIf(database.dialect === 'sqlite')(
    'puts the tests to the database where the related rows are too many',
    async () => {
      const row = await Doc.create({ id: 5, title: 'Popular' }, root);
      // Only the last of them keeps anyone out.
      await Share.bulkCreate(
        upTo(20_001).map((n) => ({ docId: 5, userId: n > 20_000 ? 15 : 0 })),
        root,
      );
      expect(
        idsOf(
          await ac.audience(
            row,
            upTo(17).map((id) => as('apart', id)),
          ),
        ),
      ).toEqual([16, 17]);
    },
  );

  it('reads the row anew if it changes between two statements', async () => {
    const row = await Doc.create({ id: 4, title: 'Secret' }, root);
    let moved;
    const call = () => (moved ??= row.update({ title: 'Public', parentId: 1 }, root).then(() => false));
    await row.update({ parentId: 99 }, root);
    const readers = await ac.audience(row, [as('calling', 0, { call }), as('tree', 402)]);
    expect(readers.map(({ json }) => json.title)).toEqual(['Public']);
  });

  it.runIf(servers.includes(database))('reads in the transaction, and so do functions', async () => {
    const actors = [as('asking', 1), as('member', 1), as('asking', 3)];
    const transaction = await sequelize.transaction();
    onTestFinished(() => transaction.rollback());
    await Share.create({ docId: 2, userId: 1 }, { transaction, ...root });
    expect(idsOf(await ac.audience(doc, actors, { transaction }))).toEqual([1, 1]);
    expect(await ac.audience(doc, actors)).toEqual([]);
  });

  it.each([
    ['an unknown role', () => as('ownr', 1), /ownr/],
    ['a function that throws', () => as('calling', 0, { call: () => JSON.parse('{') }), /JSON/],
    ['a function that rejects', () => as('calling', 0, { call: () => Promise.reject(new Error('down')) }), /down/],
  ])('rejects for %s, or tells onError and serves the others', async (_, make, message) => {
    const actors = [as('member', 2), make(), as('member', 4)];
    await expect(ac.audience(doc, actors)).rejects.toThrow(message);
    const faults = [];
    const onError = (error, actor) => faults.push([error.message, actors.indexOf(actor)]);
    expect(idsOf(await ac.audience(doc, actors, { onError }))).toEqual([2, 4]);
    expect(faults).toEqual([[expect.stringMatching(message), 1]]);
  });

  it('names what is wrong with its input', async () => {
    const other = new AccessControl();
    const actors = [as('owner', 1)];
    await expect(ac.audience({ id: 2 }, actors)).rejects.toThrow('takes an instance');
    await expect(ac.audience(doc, actors[0])).rejects.toThrow('takes a list of actors');
    await expect(ac.audience(doc, [...actors, { id: 1 }])).rejects.toThrow('Item 1');
    await expect(ac.audience(doc, [other.can('owner')])).rejects.toThrow('another AccessControl');
    await expect(other.audience(doc, actors)).rejects.toThrow('under this policy');
    await expect(ac.audience(doc, actors, { transacton: null })).rejects.toThrow('transacton');
    await expect(ac.audience(await Doc.findByPk(2, { attributes: ['ownerId'], ...root }), actors)).rejects.toThrow(
      'no primary key',
    );
    expect(await ac.audience(doc, actors)).toHaveLength(1);
  });
});
