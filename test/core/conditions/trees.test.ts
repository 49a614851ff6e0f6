import { DataTypes, Op } from 'sequelize';
import { describe, expect, it, vi } from 'vitest';
import { AccessControl, guard, sql as rawSql } from '../../../src/index.js';
import { Table } from '../../../src/sequelize/stored-rows/table.js';
import { connect, databases, mysqlFamily, sqlite } from '../../support/databases.js';
import { BELOW_ARCHIVED, defineDrive, drive, inherited, OWNED } from '../../support/drive.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';
import { withRecursiveQueries } from '../../support/recursion.js';
import { ids, json } from '../../support/shop.js';

const tree = (action: string) => ({ $or: [OWNED, inherited(action)] });
const MINE = [2, 3, 4, 5, 6, 8, 9];
const ALL = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];

const able = await withRecursiveQueries(databases);

describe.each(able)('trees on $name', (database) => {
  const policyOn = usePolicyOn(database);

  describe('reading', () => {
    it('lets rights flow through any depth, ends loops, and takes one statement', async () => {
      const { Folder, may, me, sql, readable } = await drive(policyOn());
      may('read').where(tree('read')).on('Folder');
      sql.length = 0;
      expect(await readable()).toEqual(MINE);
      expect(await Folder.count(me)).toBe(MINE.length);
      const found = await Promise.all([6, 8, 7, 10].map((id) => Folder.findByPk(id, me)));
      expect(found.map(Boolean)).toEqual([true, true, false, false]);
      expect(sql).toHaveLength(6);
    });

    it('joins several grants, and lets a deny cut the branch but not what is granted below it', async () => {
      const { Folder, may, mayNot, readable } = await drive(policyOn());
      may('read').where(OWNED).on('Folder');
      may('read').where(inherited('read')).on('Folder');
      mayNot('read').where({ archived: true }).on('Folder');
      expect(await readable()).toEqual([2, 3, 8, 9]);
      await Folder.update({ ownerId: 1 }, { where: { id: 5 }, ...root });
      expect(await readable()).toEqual([2, 3, 5, 6, 8, 9]);
    });

    it('gives nothing where no rule starts the flow, and all where one grants all', async () => {
      const { may, readable } = await drive(policyOn());
      may('read').where(inherited('read')).on('Folder');
      expect(await readable()).toEqual([]);
      may('read').on('Folder');
      expect(await readable()).toEqual(ALL);
    });

    it('builds on other recursive rules, through groups in groups', async () => {
      const { Folder, File, Group, Nesting, may, me } = await drive(policyOn());
      await Group.bulkCreate([{ leadId: 1 }, {}, {}, {}], root);
      const nestings = [[2, 1], [3, 2], [2, 3], [1, 4]]; // prettier-ignore
      await Nesting.bulkCreate(
        nestings.map(([outerId, innerId]) => ({ outerId, innerId })),
        root,
      );
      await Folder.update({ groupId: 3 }, { where: { id: 10 }, ...root });
      await Folder.update({ groupId: 4 }, { where: { id: 7 }, ...root });
      await File.bulkCreate(
        [6, 7, 11, null].map((folderId) => ({ folderId })),
        root,
      );
      may('join')
        .where({ $or: [{ leadId: '$.id' }, { subgroups: { $some: { $can: 'join' } } }] })
        .on('Group');
      may('edit').where(tree('edit')).on('Folder');
      may('read')
        .where({ $or: [{ $can: 'edit' }, { group: { $can: 'join' } }, inherited('read')] })
        .on('Folder');
      may('read')
        .where({ folder: { $can: 'read' } })
        .on('File');
      expect(ids(await File.findAll(me))).toEqual([1, 3]);
      expect(ids(await File.findAll({ where: { id: [1, 2, 3, 4] }, ...me }))).toEqual([1, 3]);
    });

    it('follows a cycle through another model', async () => {
      const { File, may, me, readable } = await drive(policyOn());
      await File.bulkCreate(
        [2, 7].map((folderId) => ({ folderId })),
        root,
      );
      may('read')
        .where({ $or: [OWNED, { files: { $some: { $can: 'read' } } }] })
        .on('Folder');
      may('read')
        .where({ folder: { $or: [{ $can: 'read' }, { children: { $some: { $can: 'read' } } }] } })
        .on('File');
      expect([await readable(), ids(await File.findAll(me))]).toEqual([[2, 9], [1]]);
      await File.create({ folderId: 1 }, root);
      expect([await readable(), ids(await File.findAll(me))]).toEqual([
        [1, 2, 9],
        [1, 3],
      ]);
    });

    it.each([
      ['up', BELOW_ARCHIVED, [5, 6]],
      ['down', { children: { $anyDepth: { archived: true } } }, [1, 2, 3]],
      ['round a loop', { parent: { $anyDepth: { id: 10 } } }, [10, 11]],
      ['under $not', { $not: { parent: { $anyDepth: { ownerId: { $ne: null } } } } }, [1, 10, 11]],
    ])('finds rows with $anyDepth %s', async (_, where, expected) => {
      const { may, readable } = await drive(policyOn());
      may('read').where(where).on('Folder');
      expect([await readable(), await readable({ where: { id: ALL } })]).toEqual([expected, expected]);
    });

    it('takes a missing value as unknown at every depth', async () => {
      const { ac, may, mayNot, readable } = await drive(policyOn());
      may('read').on('Folder');
      may('hide')
        .where({ $or: [{ ownerId: '$.other' }, inherited('hide')] })
        .on('Folder');
      mayNot('read').where({ $can: 'hide' }).on('Folder');
      expect(await readable({ actor: ac.can('user').context({ other: 1 }) })).toEqual([1, 7, 10, 11]);
      expect(await readable()).toEqual([]);
    });

    it('stops at a soft-deleted row', async () => {
      const { Folder, may, readable } = await drive(policyOn(), { timestamps: true, paranoid: true });
      may('read').where(tree('read')).on('Folder');
      await Folder.destroy({ where: { id: 4 }, ...root });
      expect(await readable()).toEqual([2, 3, 8, 9]);
      expect(await readable({ paranoid: false, where: { id: ALL } })).toEqual([2, 3, 4, 8, 9]);
    });

    it('shows fields by the place in the tree', async () => {
      const { Folder, may, mayNot, me } = await drive(policyOn());
      may('read').where(tree('read')).on('Folder', ['id', 'name', 'ownerId']);
      mayNot('read').where(BELOW_ARCHIVED).on('Folder', ['name']);
      mayNot('read').where(inherited('read')).on('Folder', ['ownerId']);
      const found = await Folder.findAll({ where: { id: [2, 3, 6] }, order: ['id'], ...me });
      expect(json(found)).toEqual([{ id: 2, name: null, ownerId: 1 }, { id: 3, name: null }, { id: 6 }]);
    });

    it('climbs for a key, for the children of a row, and for what is included from them', async () => {
      const { Folder, File, may, mayNot, me, sql, readable } = await drive(policyOn());
      await File.bulkCreate(
        [3, 5].map((folderId) => ({ folderId })),
        root,
      );
      may('read').where(tree('read')).on('Folder');
      mayNot('read').where(BELOW_ARCHIVED).on('Folder');
      may('read')
        .where({ folder: { $can: 'read' } })
        .on('File');
      const unfolds = (text: string) => /_tree[\d_]+\W \(c0/.test(text);
      sql.length = 0;
      const folder = await Folder.findByPk(3, { include: ['parent', 'children', 'files'], ...me });
      expect([folder.parent.id, ids(folder.children), ids(folder.files)]).toEqual([2, [4], [1]]);
      expect(await readable({ where: { parentId: 1 } })).toEqual([2]);
      expect(await readable({ where: { parentId: null } })).toEqual([]);
      expect(await readable({ where: { id: { [Op.in]: [4, 5] } } })).toEqual([4]);
      expect(ids(await folder.getChildren(me))).toEqual([4]);
      expect((await folder.getParent(me)).id).toBe(2);
      expect([
        await File.count({ where: { folderId: 5 }, ...me }),
        await File.count({ where: { id: 1 }, ...me }),
      ]).toEqual([0, 1]);
      expect(sql.filter(unfolds)).toEqual([]);
      expect(await readable({ where: { [Op.or]: [{ id: 2 }, { id: { [Op.gt]: 3 } }] } })).toEqual([2, 4, 8, 9]);
      expect(sql.filter(unfolds)).toHaveLength(1);
    });

    it('counts by the recursion alone only where nothing else narrows the rows', async () => {
      const { Folder, may, me, sql } = await drive(policyOn(), { scopes: { archived: { where: { archived: true } } } });
      may('read').where(tree('read')).on('Folder');
      expect([await Folder.count(me), sql.at(-1)]).toEqual([7, expect.stringMatching(/AS \W_rows/)]);
      expect(await Folder.count({ where: { ownerId: 1 }, ...me })).toBe(2);
      expect(await Folder.count({ col: 'ownerId', ...me })).toBe(2);
      expect(await Folder.count({ include: { association: 'children', required: true }, ...me })).toBe(6);
      expect(await Folder.count({ group: 'archived', ...me })).toHaveLength(2);
      expect(await Folder.scope('archived').count(me)).toBe(1);
      await Folder.destroy({ where: {}, ...root });
      expect(await Folder.count(me)).toBe(0);
    });

    it('answers abilities', async () => {
      const { Folder, may, me } = await drive(policyOn());
      may('read').on('Folder');
      may('update').where(tree('update')).on('Folder');
      const options = { abilities: ['update'], order: ['id'], ...me };
      const updatable = (rows) => ids(json(rows).filter(({ $can }) => $can.update));
      expect(updatable(await Folder.findAll(options))).toEqual(MINE);
      expect(updatable(await Folder.findAll({ where: { parentId: [1, 5] }, ...options }))).toEqual([2, 6]);
    });

    it('pages beside includes', async () => {
      const { Folder, may, me } = await drive(policyOn());
      may('read').where(tree('read')).on('Folder');
      const include = [{ association: 'children', required: true }, 'parent'];
      const { rows, count } = await Folder.findAndCountAll({ include, order: ['id'], limit: 2, distinct: true, ...me });
      expect([count, rows.map(({ id, parent }) => [id, parent?.id])]).toEqual([
        6,
        [
          [2, undefined],
          [3, 2],
        ],
      ]);
    });

    it('loads separate includes, with and without a limit', async () => {
      const { Folder, may, mayNot, me } = await drive(policyOn());
      may('read').where(tree('read')).on('Folder');
      mayNot('read').where(BELOW_ARCHIVED).on('Folder');
      for (const rest of [{}, { limit: 5 }]) {
        const include = { association: 'children', separate: true, ...rest };
        const found = await Folder.findAll({ where: { id: [2, 4] }, include, order: ['id'], ...me });
        expect(found.map(({ children }) => ids(children))).toEqual([[3], []]);
      }
    });

    it('follows UUIDs, within the scope of the association', async () => {
      const { sequelize, may, me } = policyOn();
      const { UUID, INTEGER, BOOLEAN } = DataTypes;
      const Unit = sequelize.define('Unit', { id: { type: UUID, primaryKey: true }, ownerId: INTEGER, open: BOOLEAN });
      Unit.belongsTo(Unit, { as: 'parent', foreignKey: 'parentId', constraints: false });
      Unit.hasMany(Unit, { as: 'openChildren', foreignKey: 'parentId', scope: { open: true }, constraints: false });
      await sequelize.sync();
      const keys = [...'abcd'].map((digit) => `${digit}0000000-0000-4000-8000-000000000000`);
      const unit = (id, index) => ({ id, parentId: keys[index - 1], open: index !== 1, ownerId: index === 2 ? 1 : 2 });
      await Unit.bulkCreate(keys.map(unit), root);
      const found = async (where) =>
        (await Unit.findAll({ where, order: ['id'], ...me })).map(({ id }) => id[0]).join('');
      may('read').where(tree('read')).on('Unit');
      expect([await found({}), await found({ id: keys })]).toEqual(['cd', 'cd']);
      may('read')
        .where({ openChildren: { $anyDepth: OWNED } })
        .on('Unit');
      expect([await found({}), await found({ id: keys })]).toEqual(['bcd', 'bcd']);
    });

    it.runIf(database.dialect === 'postgres')('stays in the schema that is queried', async () => {
      const { sequelize, Folder, may, me } = await drive(policyOn());
      const name = `${Folder.tableName}_tenant`;
      const Tenant = Folder.schema(name);
      await sequelize.createSchema(name);
      await Tenant.sync();
      await Tenant.bulkCreate([{ ownerId: 1 }, {}, { parentId: 2 }, { parentId: 1 }], root);
      may('read').where(tree('read')).on('Folder');
      const found = [await Tenant.findAll(me), await Tenant.findAll({ where: { id: [3, 4] }, ...me })];
      const count = await Tenant.count(me);
      await sequelize.dropSchema(name);
      expect([...found.map(ids), count]).toEqual([[1, 4], [4], 2]);
    });

    it('follows keys of text that are not primary, in a table with a composite key', async () => {
      const { sequelize, may, me } = policyOn();
      const part = () => ({ type: DataTypes.INTEGER, primaryKey: true });
      const columns = {
        a: part(),
        b: part(),
        code: DataTypes.STRING(20),
        above: DataTypes.STRING(40),
        ownerId: DataTypes.INTEGER,
      };
      const Unit = sequelize.define('Unit', columns);
      Unit.belongsTo(Unit, { as: 'parent', foreignKey: 'above', targetKey: 'code', constraints: false });
      await sequelize.sync();
      await Unit.bulkCreate(
        [
          { a: 1, b: 1, code: 'x', ownerId: 1 },
          { a: 1, b: 2, code: 'y' },
          { a: 2, b: 2, code: 'z', above: 'x' },
        ],
        root,
      );
      may('read').where(tree('read')).on('Unit');
      const codes = async (where) => (await Unit.findAll({ where, order: ['code'], ...me })).map(({ code }) => code);
      expect([await codes({}), await codes({ a: 1 }), await codes({ b: 2 })]).toEqual([['x', 'z'], ['x'], ['z']]);
    });
  });

  describe('writing', () => {
    async function writable() {
      const setup = await drive(policyOn());
      setup.may('read').on('Folder');
      setup.may(['update', 'delete']).where(tree('update')).on('Folder');
      const move = async (id, parentId) => (await setup.Folder.findByPk(id, root)).update({ parentId }, setup.me);
      const parentOf = async (id) => (await setup.Folder.findByPk(id, root)).parentId;
      return { ...setup, move, parentOf };
    }

    it('keeps folders within reach by the check that the manual gives', async () => {
      const { ac, Folder, may } = await drive(policyOn());
      const staysOrGoesToTop = { $or: [{ parentId: { $eq: { $old: 'parentId' } } }, { parentId: null }] };
      may('read').on('Folder');
      may('update')
        .where(tree('update'))
        .check({ $or: [{ ...OWNED, ...staysOrGoesToTop }, inherited('update')] })
        .on('Folder');
      const outcome = async (user, id, values) => {
        const actor = ac.can('user').context({ id: user });
        const folder = await Folder.findByPk(id, { actor });
        return folder.update(values, { actor }).then(
          () => 'done',
          ({ code }) => code,
        );
      };
      const refused = [
        await outcome(1, 2, { parentId: 7 }),
        await outcome(2, 2, { parentId: null }),
        await outcome(2, 1, { ownerId: 3 }),
      ];
      expect(refused).toEqual(Array(3).fill('FORBIDDEN'));
      const allowed = [
        await outcome(1, 2, { name: 'mine' }),
        await outcome(2, 2, { parentId: 7 }),
        await outcome(1, 2, { parentId: null }),
      ];
      expect(allowed).toEqual(Array(3).fill('done'));
    });

    it('checks a move against the new place', async () => {
      const { move, parentOf } = await writable();
      await expect(move(5, 7)).rejects.toMatchObject(FORBIDDEN);
      await expect(move(5, null)).rejects.toMatchObject(FORBIDDEN);
      await expect(move(7, 3)).rejects.toMatchObject(FORBIDDEN);
      await move(5, 8);
      expect([await parentOf(5), await parentOf(7)]).toEqual([8, 1]);
    });

    it('lets no row inherit from below itself', async () => {
      const { Folder, me, move, parentOf } = await writable();
      await expect(move(3, 6)).rejects.toMatchObject(FORBIDDEN);
      await expect(move(3, 3)).rejects.toMatchObject(FORBIDDEN);
      await expect(Folder.update({ parentId: 5 }, { where: { id: [4, 6] }, ...me })).rejects.toMatchObject(FORBIDDEN);
      await Folder.update({ parentId: 3 }, { where: { id: [5, 6] }, ...me });
      expect([await parentOf(3), await parentOf(6)]).toEqual([2, 3]);
      expect(await Folder.update({ parentId: 9, name: 'in a loop already' }, { where: { id: 8 }, ...me })).toEqual([1]);
    });

    it('keeps rows from entering or leaving a denied branch', async () => {
      const { mayNot, move } = await writable();
      mayNot('update').where(BELOW_ARCHIVED).on('Folder');
      await expect(move(9, 5)).rejects.toMatchObject(FORBIDDEN);
      await expect(move(6, 2)).rejects.toMatchObject(FORBIDDEN);
      await move(9, 3);
    });

    it('checks the new values under a $can on the row itself', async () => {
      const { Folder, may, me } = await drive(policyOn());
      may('edit').where(tree('edit')).on('Folder');
      may(['read', 'create', 'update']).where({ $can: 'edit' }).on('Folder');
      await expect(Folder.create({ parentId: 7 }, me)).rejects.toMatchObject(FORBIDDEN);
      expect(json(await Folder.create({ parentId: 6 }, me))).toMatchObject({ parentId: 6 });
      expect(await Folder.bulkCreate([{ parentId: 3 }, { ownerId: 1 }], me)).toHaveLength(2);
      const folder = await Folder.findByPk(2, me);
      await expect(folder.update({ ownerId: 3 }, me)).rejects.toMatchObject(FORBIDDEN);
      await folder.update({ ownerId: 3, parentId: 9 }, me);
      expect(json(folder)).toMatchObject({ ownerId: 3 });
    });

    it('updates and deletes in bulk what was in reach when it began', async () => {
      const { Folder, me, readable } = await writable();
      expect(await Folder.update({ name: 'mine' }, { where: {}, ...me })).toEqual([MINE.length]);
      expect(await Folder.destroy({ where: { archived: false }, ...me })).toBe(MINE.length - 1);
      expect(await readable()).toEqual([1, 4, 7, 10, 11]);
    });

    it('filters a bulk write by a field that is readable in some branches only', async () => {
      const { Folder, may, mayNot, me } = await drive(policyOn());
      await Folder.update({ name: 'old' }, { where: { id: [3, 6] }, ...root });
      may(['read', 'update', 'delete']).on('Folder');
      mayNot('read').where(BELOW_ARCHIVED).on('Folder', ['name']);
      expect(await Folder.update({ ownerId: 5 }, { where: { name: 'old' }, ...me })).toEqual([1]);
      expect(await Folder.destroy({ where: { name: 'old' }, ...me })).toBe(1);
    });

    it('checks nested rows and association setters', async () => {
      const { Folder, may, me, parentOf } = await writable();
      may('create').where(inherited('update')).on('Folder', ['*', 'children']);
      const nested = (parentId) => Folder.create({ parentId, children: [{}] }, { include: 'children', ...me });
      await expect(nested(7)).rejects.toMatchObject(FORBIDDEN);
      expect((await nested(6)).children).toHaveLength(1);
      const [mine, foreign] = await Folder.findAll({ where: { id: [3, 7] }, order: ['id'], ...me });
      await expect(foreign.addChild(6, me)).rejects.toMatchObject(FORBIDDEN);
      await mine.addChild(6, me);
      expect(await parentOf(6)).toBe(3);
    });

    it('checks an upsert, and a write with individual hooks', async () => {
      const { Folder, may, me, parentOf } = await writable();
      may('create').where(inherited('update')).on('Folder');
      await expect(Folder.upsert({ id: 5, parentId: 7 }, me)).rejects.toMatchObject(FORBIDDEN);
      await Folder.upsert({ id: 5, parentId: 2 }, me);
      expect(await parentOf(5)).toBe(2);
      const [count] = await Folder.update({ name: 'a' }, { where: { parentId: [1, 2] }, individualHooks: true, ...me });
      expect(count).toBe(3);
      expect(await Folder.destroy({ where: { id: [6, 7] }, individualHooks: true, ...me })).toBe(1);
    });

    it('takes a row that it did not climb from as denied', async () => {
      const { Folder, may, mayNot, me } = await writable();
      mayNot('delete').where(BELOW_ARCHIVED).on('Folder');
      const { sqlContextOf } = Table.prototype;
      const wrong = vi.spyOn(Table.prototype, 'sqlContextOf').mockImplementation(function (this: Table) {
        return sqlContextOf.call(this, [[3]], undefined);
      });
      may('delete').on('Folder');
      expect(await Folder.destroy({ where: { id: [3, 6] }, ...me }).finally(() => wrong.mockRestore())).toBe(1);
    });
  });

  describe('1,500 levels deep', () => {
    async function chain(setup) {
      const { Folder } = defineDrive(setup.sequelize, { indexes: [{ fields: ['parentId'] }] });
      await setup.sequelize.sync();
      const below = Array.from({ length: 1499 }, (_, index) => ({ parentId: index + 1 }));
      await Folder.bulkCreate([{ ownerId: 1, archived: true }, ...below], root);
      return Folder;
    }

    it('loses no row from a grant or a deny', async () => {
      const setup = policyOn();
      const { may, mayNot, me } = setup;
      const Folder = await chain(setup);
      may(['read', 'update', 'delete']).where(tree('read')).on('Folder');
      mayNot('delete').where(BELOW_ARCHIVED).on('Folder');
      expect(await Folder.count(me)).toBe(1500);
      const last = await Folder.findByPk(1500, me);
      await last.update({ name: 'deep' }, me);
      await expect(last.destroy(me)).rejects.toMatchObject(FORBIDDEN);
      expect(await Folder.destroy({ where: {}, ...me })).toBe(1);
    });

    it('climbs through rules that ask another recursive one on each level', async () => {
      const setup = policyOn();
      const { ac, may, mayNot, me } = setup;
      const Folder = await chain(setup);
      may('edit').where(tree('edit')).on('Folder');
      may('read')
        .where({ $or: [{ $can: 'edit' }, inherited('read')] })
        .on('Folder');
      mayNot('read')
        .where({ parent: { $anyDepth: { name: 'locked' } } })
        .on('Folder');
      const found = async (id, options = me) => (await Folder.findByPk(id, options))?.id;
      const stranger = { actor: ac.can('user').context({ id: 2 }) };
      expect([await found(1100), await found(1100, stranger)]).toEqual([1100, undefined]);
      await Folder.update({ name: 'locked' }, { where: { id: 20 }, ...root });
      expect([await found(20), await found(1100)]).toEqual([20, undefined]);
    });

    it('loses none under a plugin that puts a comment before each statement', async () => {
      const setup = policyOn();
      const { sequelize, may, me } = setup;
      const Folder = await chain(setup);
      may('read').where(tree('read')).on('Folder');
      sequelize.dialect.Query = class extends sequelize.dialect.Query {
        run(sql, parameters) {
          return super.run(`/* app */ /* a*b */ -- job\n${sql}`, parameters);
        }
      };
      const read = async () => [await Folder.count(me), (await Folder.findByPk(1500, me)).id];
      expect([...(await read()), ...(await read())]).toEqual([1500, 1500, 1500, 1500]);
    });

    it('loses none in raw SQL, or says that it cannot', async () => {
      const setup = policyOn();
      const Folder = await chain(setup);
      setup.may('read').where({ $not: BELOW_ARCHIVED }).on('Folder');
      const found = (query) =>
        setup.sequelize.query(query, { type: 'SELECT', ...setup.me }).then(ids, ({ code }) => code);
      expect(await found(rawSql`SELECT id FROM ${Folder} f`)).toEqual([1]);
      const named = await found(rawSql`WITH mine AS (SELECT id FROM ${Folder} f) SELECT id FROM mine`);
      expect(named).toEqual(database.name === 'MySQL' ? 'LIMIT_EXCEEDED' : [1]);
    });

    it('loses none without the guard', async () => {
      const { sequelize, close } = connect(database);
      try {
        const Folder = await chain({ sequelize });
        const ac = new AccessControl();
        ac.grant('user').execute('read').where({ $not: BELOW_ARCHIVED }).on('Folder');
        const permission = ac.can('user').execute('read').sync().on(Folder);
        expect(ids(await Folder.findAll(permission.filter({}, { query: true })))).toEqual([1]);
      } finally {
        await close();
      }
    });
  });
});

describe('a tree in memory', () => {
  const policyOn = usePolicyOn(sqlite);

  async function reading() {
    const setup = await drive(policyOn());
    setup.may('read').where(tree('read')).on('Folder');
    const permission = setup.me.actor.execute('read').sync().on(setup.Folder);
    const parents = (depth) => (depth === 0 ? [] : [{ association: 'parent', include: parents(depth - 1) }]);
    const load = (id, depth) => setup.Folder.findByPk(id, { include: parents(depth), ...root });
    return { ...setup, permission, load };
  }

  it('names the level that is not loaded, which verify does not need', async () => {
    const { permission, load } = await reading();
    const shallow = await load(5, 2);
    expect(() => permission.allows(shallow)).toThrow('need "parent.parent.parent"');
    expect([await permission.verify(shallow), await permission.verify(await load(7, 0))]).toEqual([true, false]);
    expect([permission.allows(await load(5, 3)), permission.allows(await load(7, 1))]).toEqual([true, false]);
  });

  it('ends at a row that it has seen, by its key or as an object', async () => {
    const { permission, load } = await reading();
    expect(permission.allows(await load(10, 3))).toBe(false);
    const loop: Record<string, unknown> = { ownerId: 2 };
    loop.parent = { ownerId: 3, parent: loop };
    expect(permission.allows(loop)).toBe(false);
  });

  it('goes 50,000 levels deep, without models', () => {
    const ac = new AccessControl();
    ac.grant('user').execute('read').where(BELOW_ARCHIVED).on('folder');
    const below = (archived) => {
      let row: object = { archived, parent: null };
      for (let level = 0; level < 50_000; level++) row = { archived: false, parent: row };
      return row;
    };
    const permission = ac.can('user').execute('read').sync().on('folder');
    expect([permission.allows(below(true)), permission.allows(below(false))]).toEqual([true, false]);
  });

  it('explains from where a right is inherited', async () => {
    const { permission, load, may, mayNot, me, Folder } = await reading();
    expect(String(permission.explain(await load(5, 3)))).toContain('parent.parent.parent.ownerId is 1');
    expect(String(permission.explain(await load(7, 1)))).toContain('the actor may not read its parent');
    may('read').where({ name: '$.name' }).on('Folder');
    mayNot('read').where(BELOW_ARCHIVED).on('Folder');
    const explanation = me.actor.execute('read').sync().on(Folder).explain();
    expect(String(explanation)).toContain('it has parent at any depth where archived is true');
    expect(explanation.sql).toContain('WITH RECURSIVE');
  });

  it('is the same after a trip through JSON', async () => {
    const { ac, mayNot, readable } = await reading();
    mayNot('read').where(BELOW_ARCHIVED).on('Folder');
    ac.setGrants(AccessControl.fromJSON(ac.toJSON()).getGrants());
    expect(await readable()).toEqual([2, 3, 4, 8, 9]);
  });
});

describe('a rule that no recursive query can follow', () => {
  const policyOn = usePolicyOn(sqlite);
  const both = { ...inherited('read'), children: { $some: { $can: 'read' } } };

  it.each([
    ['grant', { $not: inherited('read') }, 'read Folder → read Folder. It passes through a deny, $not'],
    ['grant', { children: { $every: { $can: 'read' } } }, 'It passes through a deny, $not, $none or $every'],
    ['deny', inherited('read'), 'It passes through a deny'],
    ['grant', both, 'needs it to hold twice at once'],
    ['grant', () => both, 'needs it to hold twice at once'],
    ['grant', () => ({ children: { $every: { $can: 'read' } } }), 'It passes through a deny'],
    ['deny', () => inherited('read'), 'It passes through a deny'],
    ['grant', { group: { $anyDepth: {} } }, 'needs an association of Folder with itself, and "group" leads to Group'],
    ['grant', { name: { $anyDepth: {} } }, '"name" is a column of Folder'],
    ['grant', { parent: { $anyDepth: { archivd: true } } }, 'Did you mean "archived"?'],
  ])('is refused: %s %j', async (effect, where, message) => {
    const { ac, may, readable } = await drive(policyOn());
    may('read').where(OWNED).on('Folder');
    ac[effect]('user').execute('read').where(where).on('Folder');
    await expect(readable()).rejects.toMatchObject({ code: 'INVALID_RULE', message: expect.stringContaining(message) });
  });
});

it.each([tree('read'), BELOW_ARCHIVED])('refuses %j on a model without a primary key', async (where) => {
  const { sequelize, close } = connect(sqlite);
  const Unit = sequelize.define('Unit', {
    code: DataTypes.STRING,
    ownerId: DataTypes.INTEGER,
    archived: DataTypes.BOOLEAN,
  });
  Unit.belongsTo(Unit, { as: 'parent', foreignKey: 'above', targetKey: 'code', constraints: false });
  Unit.removeAttribute('id');
  const ac = new AccessControl([{ role: 'user', action: 'read', resource: 'Unit', where }]);
  guard(sequelize, ac);
  await expect(Unit.count({ actor: ac.can('user') })).rejects.toThrow('primary key to tell');
  await close();
});

const REFUSED = { code: 'UNSUPPORTED', message: expect.stringContaining('has no recursive queries') };

// The mariadb driver replaces the version that it is given.
describe.each(mysqlFamily.filter(({ dialect }) => dialect === 'mysql'))('$name, said to be 5.7', (database) => {
  const policyOn = usePolicyOn(database);

  it.each([tree('read'), BELOW_ARCHIVED])('refuses the whole policy for %j', async (where) => {
    const { Group, may, me } = await drive(policyOn({ databaseVersion: '5.7.44' }));
    may('read').on('Group');
    expect(await Group.count(me)).toBe(0);
    may('read').where(where).on('Folder');
    await expect(Group.count(me)).rejects.toMatchObject(REFUSED);
  });
});

describe.each(databases.filter((database) => !able.includes(database)))(
  '$name without recursive queries',
  (database) => {
    const policyOn = usePolicyOn(database);

    it('refuses the policy on the call that first connects', async () => {
      const { sequelize, may, me } = policyOn();
      const { Group } = defineDrive(sequelize);
      may('read').on('Group');
      may('read').where(tree('read')).on('Folder');
      await expect(Group.count(me)).rejects.toMatchObject(REFUSED);
    });
  },
);
