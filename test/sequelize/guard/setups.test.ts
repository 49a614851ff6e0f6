import 'reflect-metadata';
import { createNamespace } from 'cls-hooked';
import { DataTypes, Model, Op, QueryInterface, Sequelize } from 'sequelize';
import * as decorated from 'sequelize-typescript';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases, isSequelizeFrom, servers } from '../../support/databases.js';
import { withNotes } from '../../support/notes.js';
import { defineShop, fill, FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

const { INTEGER, STRING } = DataTypes;

describe.each(databases)('set-ups on $name', (database) => {
  it.each([false, true])('sequelize-typescript, with repositoryMode: %s', (repositoryMode) =>
    withNotes(
      database,
      { repositoryMode },
      async ({ sequelize, ac, own, actor }) => {
        class Page extends decorated.Model {}
        class Note extends decorated.Model {}
        for (const [model, name] of [
          [Note, 'ownerId'],
          [Note, 'secret'],
          [Page, 'noteId'],
        ] as const)
          decorated.Column(INTEGER)(model.prototype, name);
        decorated.HasMany(() => Page, { foreignKey: 'noteId', constraints: false })(Note.prototype, 'pages');
        for (const model of [Note, Page]) decorated.Table({})(model);
        sequelize.addModels([Note, Page]);
        await sequelize.sync();
        const [notes, pages] = [sequelize.getRepository(Note), sequelize.getRepository(Page)];
        own(undefined, ['*', '!secret']);
        ac.grant('user').execute('*').where({ noteId: 1 }).on('Page');
        await notes.bulkCreate(
          [
            { id: 1, ownerId: 1, secret: 5 },
            { id: 2, ownerId: 2 },
          ],
          { actor: root },
        );
        await expect(notes.findAll()).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
        await actor.run(async () => {
          const [note] = await notes.findAll({ include: [pages] });
          await note.$create('page', {});
          expect(json(await note.reload())).toEqual({ id: 1, ownerId: 1, pages: [{ id: 1, noteId: 1 }] });
          expect([await notes.count(), await note.$count('pages')]).toEqual([1, 1]);
          await expect(notes.create({ ownerId: 2 })).rejects.toMatchObject(FORBIDDEN);
        });
      },
      decorated.Sequelize,
    ),
  );

  it('models defined before the guard, and overrides that call super', async () => {
    const { sequelize, close } = connect(database);
    class Note extends Model {
      static override findAll(options) {
        return super.findAll({ ...options, order: [['id', 'DESC']] });
      }
    }
    Note.init({ ownerId: INTEGER }, { sequelize });
    const ac = new AccessControl([{ role: 'user', action: '*', resource: 'Note', where: { ownerId: 1 } }]);
    guard(sequelize, ac);
    await sequelize.sync();
    await Note.bulkCreate([{ ownerId: 1 }, { ownerId: 2 }, { ownerId: 1 }], { actor: root });
    const found = await Note.findAll({ actor: ac.can('user') }).finally(close);
    expect(found.map(({ id }) => id)).toEqual([3, 1]);
  });

  it('composite keys with column names of their own, and a UUID key', () =>
    withNotes(database, {}, async ({ sequelize, ac, own, actor }) => {
      const key = (type, field) => ({ type, field, primaryKey: true });
      const Note = sequelize.define('Note', {
        book: key(STRING(20), 'book_key'),
        page: key(DataTypes.BIGINT, 'page_no'),
        ownerId: INTEGER,
        size: INTEGER,
      });
      const Pin = sequelize.define('Pin', {
        id: { ...key(DataTypes.UUID, 'pin_id'), defaultValue: DataTypes.UUIDV4 },
        size: INTEGER,
      });
      await sequelize.sync();
      own()
        .grant('user')
        .execute('*')
        .where({ size: { $lt: 3 } })
        .on('Pin');
      ac.deny('user')
        .execute('update')
        .item(({ changes }) => changes.size === 13)
        .on(['Note', 'Pin']);
      const [near, far] = ['9007199254740992', '9007199254740993'];
      await Note.bulkCreate(
        [
          { book: "a$'", page: near, ownerId: 2 },
          { book: "a$'", page: far, ownerId: 1 },
        ],
        { actor: root },
      );
      await actor.run(async () => {
        expect(await Note.update({ size: 1 }, { where: {} })).toEqual([1]);
        await expect(
          Note.build({ book: "a$'", page: near }, { isNewRecord: false, raw: true }).update({ size: 2 }),
        ).rejects.toMatchObject(FORBIDDEN);
        const pin = await Pin.create({ size: 1 });
        await pin.update({ size: 2 });
        await expect(pin.increment('size')).rejects.toMatchObject(FORBIDDEN);
        expect(await Pin.sum('size')).toBe(2);
      });
      expect((await Note.findAll({ order: ['page'], actor: root })).map(({ size }) => size)).toEqual([null, 1]);
    }));

  it("a column's default that only the database knows", () =>
    withNotes(database, {}, async ({ sequelize, ac, own, actor }) => {
      const Note = sequelize.define('Note', { ownerId: INTEGER, level: { type: INTEGER, defaultValue: 9 } });
      await sequelize.sync();
      delete Note.rawAttributes.level.defaultValue;
      Note.refreshAttributes();
      own();
      ac.deny('user').execute('create').where({ level: 9 }).on('Note');
      await expect(Note.create({ ownerId: 1 }, { actor })).rejects.toMatchObject(FORBIDDEN);
      await expect(Note.bulkCreate([{ ownerId: 1 }], { actor })).rejects.toMatchObject(FORBIDDEN);
      await Note.create({ ownerId: 1, level: 1 }, { actor });
      expect(await Note.count({ actor: root })).toBe(1);
    }));

  it('omitNull, which drops a null that a check counted on', () =>
    withNotes(database, { omitNull: true }, async ({ sequelize, ac, actor }) => {
      const Note = sequelize.define('Note', { state: STRING, size: INTEGER });
      await sequelize.sync();
      ac.grant('user').execute('update').check({ state: null }).on('Note');
      const [open, blank] = await Note.bulkCreate([{ state: 'open' }, {}], { actor: root });
      await expect(open.update({ state: null, size: 1 }, { actor })).rejects.toMatchObject(FORBIDDEN);
      await blank.update({ size: 1 }, { actor });
    }));

  it('a default scope with excluded attributes and an include', () =>
    withNotes(database, {}, async ({ sequelize, ac, own, actor }) => {
      const Book = sequelize.define(
        'Book',
        { title: STRING, pin: STRING, open: DataTypes.BOOLEAN },
        { defaultScope: { attributes: { exclude: ['pin'] } } },
      );
      const Note = sequelize.define('Note', { ownerId: INTEGER });
      Note.belongsTo(Book, { constraints: false });
      Note.addScope('defaultScope', { include: [{ model: Book, where: { open: true } }] });
      await sequelize.sync();
      await Book.bulkCreate(
        [
          { id: 1, title: 't', pin: 'p', open: true },
          { id: 2, open: false },
        ],
        { actor: root },
      );
      await Note.bulkCreate(
        [
          { id: 1, ownerId: 1, BookId: 1 },
          { id: 2, ownerId: 1, BookId: 2 },
        ],
        { actor: root },
      );
      own(undefined, ['id', 'ownerId', '!BookId']);
      expect(json(await Note.findAll({ actor }))).toEqual([{ id: 1, ownerId: 1 }]);
      ac.grant('user').execute('read').on('Note', ['Book.title', 'Book.pin']);
      expect(json(await Note.findAll({ actor }))).toEqual([{ id: 1, ownerId: 1, Book: { title: 't' } }]);
    }));

  it('cascades with hooks, which delete the children under their own rules', () =>
    withNotes(database, {}, async ({ sequelize, ac, own, actor }) => {
      const [Note, Page] = [
        sequelize.define('Note', { ownerId: INTEGER }),
        sequelize.define('Page', { locked: DataTypes.BOOLEAN }),
      ];
      Note.hasMany(Page, { onDelete: 'CASCADE', hooks: true, constraints: false });
      await sequelize.sync();
      own();
      ac.grant('user').execute('read').on('Page').grant('user').execute('delete').where({ locked: false }).on('Page');
      const create = (ownerId, ...locks) =>
        Note.create({ ownerId, Pages: locks.map((locked) => ({ locked })) }, { include: Page, actor: root });
      for (const note of [await create(2, false), await create(1, false, true)])
        await expect(note.destroy({ actor })).rejects.toMatchObject(FORBIDDEN);
      await (await create(1, false)).destroy({ actor });
      expect([await Note.count({ actor: root }), await Page.count({ actor: root })]).toEqual([2, 3]);
    }));

  it('operator aliases', () =>
    withNotes(database, { operatorsAliases: { $or: Op.or, $col: Op.col } }, async ({ sequelize, own, actor }) => {
      const Note = sequelize.define('Note', { ownerId: INTEGER, secret: INTEGER });
      await sequelize.sync();
      own(undefined, ['*', '!secret']);
      await expect(Note.count({ where: { $or: [{ id: { $col: 'secret' } }] }, actor })).rejects.toMatchObject(
        FORBIDDEN,
      );
      expect(await Note.count({ where: { $or: [{ id: { $col: 'ownerId' } }] }, actor })).toBe(0);
    }));

  it('sync and migrations, which need no actor', () =>
    withNotes(database, {}, async ({ sequelize }) => {
      const Note = sequelize.define('Note', { ownerId: INTEGER });
      await sequelize.sync({ force: true });
      const queryInterface: QueryInterface = sequelize.getQueryInterface();
      await queryInterface.addColumn(Note.tableName, 'extra', INTEGER);
      await queryInterface.bulkInsert(Note.tableName, [{ ownerId: 1 }]);
      await queryInterface.bulkUpdate(Note.tableName, { ownerId: 2 }, {});
      await sequelize.sync({ alter: true });
      expect(json(await Note.findAll({ actor: root }))).toEqual([{ id: 1, ownerId: 2 }]);
    }));

  it('a schema, in which related tables are looked for too', () =>
    withNotes(database, {}, async ({ sequelize, own, actor, prefix }) => {
      const [Book, Note] = [
        sequelize.define('Book', { ownerId: INTEGER }),
        sequelize.define('Note', { size: INTEGER }),
      ];
      Note.belongsTo(Book, { constraints: false });
      const tenant = `${prefix}tenant`;
      const real = ['postgres', 'mariadb'].includes(database.dialect);
      if (real) await sequelize.createSchema(tenant);
      const [books, notes] = [Book.schema(tenant), Note.schema(tenant)];
      try {
        for (const model of [books, notes, Book]) await model.sync();
        await Book.bulkCreate(
          [
            { id: 1, ownerId: 2 },
            { id: 2, ownerId: 1 },
          ],
          { actor: root },
        );
        await books.bulkCreate(
          [
            { id: 1, ownerId: 1 },
            { id: 2, ownerId: 2 },
          ],
          { actor: root },
        );
        await notes.create({ id: 9, BookId: 2 }, { actor: root });
        own({ Book: { ownerId: '$.id' } });
        await actor.run(async () => {
          const note = await notes.create({ id: 1, BookId: 1 });
          await expect(notes.create({ id: 2, BookId: 2 })).rejects.toMatchObject(FORBIDDEN);
          await expect(note.update({ BookId: 2 })).rejects.toMatchObject(FORBIDDEN);
          expect([
            ids(await notes.findAll()),
            await notes.update({ size: 1 }, { where: {} }),
            await notes.destroy({ where: {} }),
          ]).toEqual([[1], [1], 1]);
        });
      } finally {
        for (const model of [books, notes]) await model.drop();
        if (real) await sequelize.dropSchema(tenant);
      }
    }));
});

describe.each(databases)('useCLS on $name', (database) => {
  const { Order, Line, sequelize, may, stored, ann } = useShop(database);
  beforeAll(() => void Sequelize.useCLS(createNamespace(database.name)));
  afterAll(() => void delete (Sequelize as never as { _cls })._cls);

  it('checks and writes in the ambient transaction', async () => {
    may('create').where({ order: OWN }).on('Line');
    may(['read', 'update']).where(OWN).on('Order');
    Line.addHook('afterCreate', ({ orderId }, { actor }) =>
      Order.update({ note: 'touched' }, { where: { id: orderId }, actor }),
    );
    const work = (fails) =>
      sequelize.transaction(async () => {
        const { id } = await Order.create({ customerId: 1 }, { actor: root });
        await expect(Line.create({ orderId: 3 }, { actor: ann })).rejects.toMatchObject(FORBIDDEN);
        await Line.create({ orderId: id }, { actor: ann });
        if (fails) throw new Error('undo');
      });
    await expect(work(true)).rejects.toThrow('undo');
    expect(await stored(Order, 'note', { note: 'touched' })).toEqual([]);
    await work(false);
    expect(await stored(Order, 'note', { note: 'touched' })).toEqual(['touched']);
  });
});

describe.each(servers)('replication on $name', (database) => {
  it.runIf(isSequelizeFrom(32))('sends reads to the reader, and the checks of a write to the writer', async () => {
    const { hostname: host, port, username, password, pathname } = new URL(database.url!);
    const server = { host, port: Number(port) || undefined, username, password, database: pathname.slice(1) };
    const { sequelize, close } = connect(database, { replication: { read: [{ ...server }], write: { ...server } } });
    const models = defineShop(sequelize);
    const ac = new AccessControl([
      { role: 'user', action: '*', resource: 'Line', where: { order: { customerId: 1 } } },
    ]);
    guard(sequelize, ac);
    await sequelize.sync();
    await fill(models);
    const pools = [];
    sequelize.addHook('afterPoolAcquire' as never, ((connection) => void pools.push(connection.queryType)) as never);
    await models.Line.create({ orderId: 1 }, { actor: ac.can('user') });
    const ofWrite = new Set(pools.splice(0));
    await models.Line.count({ actor: ac.can('user') });
    const ofRead = [...pools];
    await close();
    expect([...ofWrite]).toEqual(['write']);
    expect(ofRead).toEqual(['read']);
  });
});
