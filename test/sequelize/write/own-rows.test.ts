import { DataTypes, literal } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { trusted } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { UNSUPPORTED, usePolicyOn } from '../../support/policy-on.js';
import { withRecursiveQueries } from '../../support/recursion.js';
import { isAllowed } from '../../support/rule-on.js';

const { BOOLEAN, INTEGER, STRING } = DataTypes;
const LOCKED = { locked: true };
const IN_LOCKED = { parent: LOCKED };
const BELOW_LOCKED = { parent: { $anyDepth: LOCKED } };

describe.each(await withRecursiveQueries(databases))("a write's own rows on $name", (database) => {
  const policyOn = usePolicyOn(database);

  /** Folders 1 ─ 2 ─ 3 and 4 are stored, all in team 1. */
  async function folders(options = {}) {
    const setup = policyOn();
    const { sequelize, may } = setup;
    const locked = { type: BOOLEAN, defaultValue: false, field: 'is_locked' };
    const Folder = sequelize.define('Folder', { name: STRING, ownerId: INTEGER, size: INTEGER, locked }, options);
    const Team = sequelize.define('Team', { name: STRING });
    const Tag = sequelize.define('Tag', { name: STRING });
    const Tagging = sequelize.define('Tagging', {});
    const by = (as, foreignKey) => ({ as, foreignKey, constraints: false });
    Folder.belongsTo(Folder, by('parent', 'parentId'));
    Folder.hasMany(Folder, by('children', 'parentId'));
    Folder.belongsTo(Team, by('team', 'teamId'));
    Team.hasMany(Folder, by('folders', 'teamId'));
    Folder.belongsToMany(Tag, { ...by('tags', 'folderId'), through: Tagging, otherKey: 'tagId' });
    Tag.belongsToMany(Folder, { ...by('folders', 'tagId'), through: Tagging, otherKey: 'folderId' });
    await sequelize.sync();
    await Team.bulkCreate([{}, {}], root);
    await Folder.bulkCreate(
      [null, 1, 2, null].map((parentId) => ({ parentId, teamId: 1, size: 5 })),
      root,
    );
    may('read').on('*');
    const table = () => Folder.findAll({ order: ['id'], raw: true, paranoid: false, ...root });
    /** Whether it was allowed. A refusal must leave nothing behind. */
    const passes = async (write: () => Promise<unknown>) => {
      const before = await table();
      const wasAllowed = await isAllowed(write());
      if (!wasAllowed) expect(await table()).toEqual(before);
      return wasAllowed;
    };
    const load = (id) => Folder.findByPk(id, root);
    return { ...setup, Folder, Team, Tag, Tagging, passes, load };
  }

  describe('a row that is written alone', () => {
    const TRIAL = { name: 'trial' };
    const denying = async (action, model, check, options?) => {
      const setup = await folders(options);
      const { Folder, Tagging, may, mayNot } = setup;
      Tagging.belongsTo(Folder, { as: 'folder', foreignKey: 'folderId', constraints: false });
      may('*').on('*');
      mayNot(action).check(check).on(model);
      return setup;
    };

    it.each([
      ['another key', { parent: { team: { folders: { $some: TRIAL } } } }],
      ['a tree', { parent: { $anyDepth: { children: { $some: TRIAL } } } }],
    ])('is not its own sibling by way of %s', async (_, check) => {
      const { Folder, passes, me } = await denying('create', 'Folder', check);
      const create = () => Folder.create({ ...TRIAL, parentId: 3, teamId: 1 }, me);
      expect([await passes(create), await passes(create)]).toEqual([true, false]);
    });

    it('is not its own sibling as a link that a rule reaches by another key', async () => {
      const check = { folder: { team: { folders: { $some: { tags: { $some: TRIAL } } } } } };
      const { Tag, Tagging, me } = await denying('create', 'Tagging', check);
      await Tag.bulkCreate([TRIAL, { name: 'other' }], root);
      const link = (...pairs) =>
        isAllowed(
          Tagging.bulkCreate(
            pairs.map(([folderId, tagId]) => ({ folderId, tagId })),
            me,
          ),
        );
      expect(await link([1, 1], [2, 1])).toBe(false);
      expect([await link([1, 1]), await link([2, 1])]).toEqual([true, false]);
    });

    it('is not its own sibling when it is restored, but another restored row is', async () => {
      const check = { team: { folders: { $some: TRIAL } } };
      const { Folder, passes, me } = await denying('restore', 'Folder', check, { timestamps: true, paranoid: true });
      await Folder.update(TRIAL, { where: { id: [3, 4] }, ...root });
      await Folder.destroy({ where: TRIAL, ...root });
      const restore = (id) => passes(() => Folder.restore({ where: { id }, ...me }));
      expect([await restore([3, 4]), await restore(3), await restore(4)]).toEqual([false, true, false]);
    });

    it('sees the links that the same association method takes away', async () => {
      const check = { folder: { tags: { $none: { name: 'a' } } } };
      const { Tag, Tagging, load, me } = await denying('create', 'Tagging', check);
      await Tag.bulkCreate([{ name: 'a' }, { name: 'b' }], root);
      await Tagging.create({ folderId: 1, tagId: 1 }, root);
      const folder = await load(1);
      expect(await isAllowed(folder.setTags([2], me))).toBe(false);
      expect(await Tagging.count({ where: { tagId: 1 }, ...root })).toBe(1);
      expect(await isAllowed(folder.setTags([1, 2], me))).toBe(true);
    });

    it('is not its own sibling where it is the only link that a setter makes', async () => {
      const check = { folder: { team: { folders: { $some: { tags: { $some: TRIAL } } } } } };
      const { Tag, load, me } = await denying('create', 'Tagging', check);
      await Tag.create(TRIAL, root);
      const tag = async (id) => isAllowed((await load(id)).setTags([1], me));
      expect([await tag(1), await tag(2)]).toEqual([true, false]);
    });
  });

  const forbidding = {
    'a deny': ({ may, mayNot }, action, check) => {
      may(action).on('Folder', ['*', 'children', 'tags']);
      mayNot(action).check(check).on('Folder');
    },
    'a negated grant': ({ may }, action, check) =>
      may(action).check({ $not: check }).on('Folder', ['*', 'children', 'tags']),
  };

  describe.each(Object.entries(forbidding))('under %s', (_, forbid) => {
    it.each([
      ['the parent', IN_LOCKED],
      ['any depth', BELOW_LOCKED],
      ['a column of the parent', { size: { $gt: { $col: 'parent.size' } } }],
      ['the children', { children: { $some: { size: 9 } } }],
      ['the other folders of the team', { team: { folders: { $some: LOCKED } } }],
    ])('count in a bulkCreate, by %s', async (_, check) => {
      const setup = await folders();
      const { Folder, passes, me } = setup;
      forbid(setup, 'create', check);
      const create = (locked, size) => () =>
        Folder.bulkCreate(
          [
            { id: 11, parentId: 10, teamId: 2, size },
            { id: 10, parentId: null, teamId: 2, size: 5, locked },
          ],
          me,
        );
      expect([await passes(create(true, 9)), await passes(create(false, 5))]).toEqual([false, true]);
    });

    it.each([
      ['in one statement', {}],
      ['with individual hooks', { individualHooks: true }],
      ['with ignoreDuplicates', { ignoreDuplicates: true }],
      ['with updateOnDuplicate', { updateOnDuplicate: ['locked'] }],
    ])('count %s, in either order', async (_, options) => {
      const setup = await folders();
      const { Folder, passes, me } = setup;
      forbid(setup, 'create', BELOW_LOCKED);
      const rows = (locked) => [
        { id: 11, parentId: 10 },
        { id: 10, locked },
      ];
      const create = (records) => passes(() => Folder.bulkCreate(records, { ...options, ...me }));
      expect([await create(rows(true)), await create(rows(true).reverse())]).toEqual([false, false]);
      expect(await create(rows(false))).toBe(true);
    });

    it('count where the database numbers them', async () => {
      const setup = await folders();
      const { Folder, passes, me } = setup;
      forbid(setup, 'create', IN_LOCKED);
      const create = (parentId) => passes(() => Folder.bulkCreate([LOCKED, { parentId }], me));
      expect([await create(5), await create(1)]).toEqual([false, true]);
    });

    it('count as a bridge to a stored row', async () => {
      const setup = await folders();
      const { Folder, passes, me } = setup;
      await Folder.update(LOCKED, { where: { id: 1 }, ...root });
      forbid(setup, 'create', { name: 'file', ...BELOW_LOCKED });
      const rows = (parentId) => [
        { id: 10, parentId, name: 'folder' },
        { id: 11, parentId: 10, name: 'file' },
      ];
      const create = (parentId) => passes(() => Folder.bulkCreate(rows(parentId), me));
      expect([await create(3), await create(4)]).toEqual([false, true]);
    });

    it.each([IN_LOCKED, BELOW_LOCKED])('count where a row is its own parent, under %j', async (check) => {
      const setup = await folders();
      const { Folder, passes, load, me } = setup;
      forbid(setup, ['create', 'update'], check);
      const writes = [
        async (locked) => (await load(4)).update({ parentId: 4, locked }, me),
        (locked) => Folder.update({ parentId: 3, locked }, { where: { id: 3 }, ...me }),
        (locked) => Folder.upsert({ id: 2, parentId: 2, locked }, me),
        (locked) => Folder.upsert({ id: 10, parentId: 10, locked }, me),
        (locked) => Folder.create({ id: 11, parentId: 11, locked }, me),
      ];
      for (const write of writes)
        expect([await passes(() => write(true)), await passes(() => write(false))]).toEqual([false, true]);
      expect(await passes(async () => (await load(1)).update(LOCKED, me))).toBe(true);
    });

    it('count in a bulk update of a parent and its child', async () => {
      const setup = await folders();
      const { Folder, passes, me } = setup;
      forbid(setup, 'update', { parent: { $or: [LOCKED, { size: { $gt: 5 } }] } });
      const writes = [
        (id) => Folder.update(LOCKED, { where: { id }, ...me }),
        (id) => Folder.update(LOCKED, { where: { id }, individualHooks: true, ...me }),
        (id) => Folder.update({ size: trusted(literal('6')) }, { where: { id }, ...me }),
        (id) => Folder.increment('size', { where: { id }, ...me }),
        (id) =>
          Folder.bulkCreate(
            id.map((key) => ({ id: key, locked: true })),
            { updateOnDuplicate: ['locked'], ...me },
          ),
      ];
      for (const write of writes) {
        await Folder.update({ locked: false, size: 5 }, { where: {}, ...root });
        expect([await passes(() => write([3, 2])), await passes(() => write([3, 4]))]).toEqual([false, true]);
      }
    });

    it('count where hooks give each row values of its own', async () => {
      const setup = await folders();
      const { Folder, passes, me } = setup;
      forbid(setup, 'update', IN_LOCKED);
      Folder.beforeUpdate((folder) => void (folder.locked = folder.id !== 3));
      const rename = (id) =>
        passes(() => Folder.update({ name: 'a', locked: false }, { where: { id }, individualHooks: true, ...me }));
      expect([await rename([2, 3]), await rename([3, 4])]).toEqual([false, true]);
    });

    it('count when they are nested, before any after-hook runs', async () => {
      const setup = await folders();
      const { Folder, passes, load, me } = setup;
      forbid(setup, 'create', { children: { $some: LOCKED } });
      const options = { include: 'children', ...me };
      const writes = [
        (children) => Folder.create({ children }, options),
        (children) => Folder.bulkCreate([{ children }], options),
        async (children) => (await load(4)).createChild({ children }, options),
      ];
      const run = async () => {
        for (const write of writes)
          expect([await passes(() => write([{}, LOCKED])), await passes(() => write([{}, {}]))]).toEqual([false, true]);
      };
      await run();
      const seen: boolean[] = [];
      Folder.afterCreate((folder) => void seen.push(folder.locked));
      await run();
      expect(new Set(seen)).toEqual(new Set([false]));
    });

    it('count when they are nested side by side', async () => {
      const setup = await folders();
      const { Folder, passes, me } = setup;
      forbid(setup, 'create', { parent: { children: { $some: LOCKED } } });
      const create = (children) => passes(() => Folder.create({ children }, { include: 'children', ...me }));
      expect([await create([{}, LOCKED]), await create([LOCKED, {}]), await create([LOCKED])]).toEqual([
        false,
        false,
        true,
      ]);
    });

    it('count when they are linked', async () => {
      const setup = await folders();
      const { Folder, may, passes, me } = setup;
      may('create').on(['Tag', 'Tagging']);
      forbid(setup, 'create', { tags: { $some: { name: 'secret' } } });
      const create = (name) => passes(() => Folder.create({ tags: [{ name }] }, { include: 'tags', ...me }));
      expect([await create('secret'), await create('open')]).toEqual([false, true]);
    });

    it("count when an association's create links them", async () => {
      const setup = await folders();
      const { Tag, may, passes, load, me } = setup;
      const [secret, open] = await Tag.bulkCreate([{ name: 'secret' }, { name: 'open' }], root);
      may('create').on('Tagging');
      may('update').on('Folder');
      forbid(setup, 'create', { $or: [{ tags: { $some: { name: 'secret' } } }, { children: { $some: { id: 4 } } }] });
      const tagged = (tag) => passes(() => tag.createFolder({}, me));
      const above = (id) => passes(async () => (await load(id)).createParent({}, me));
      expect([await tagged(secret), await tagged(open), await above(4), await above(1)]).toEqual([
        false,
        true,
        false,
        true,
      ]);
    });

    it('leave a new row out of its own siblings', async () => {
      const setup = await folders();
      const { Folder, passes, me } = setup;
      forbid(setup, 'create', { team: { folders: { $some: { ownerId: '$.id' } } } });
      const mine = (teamId) => ({ teamId, ownerId: 1 });
      expect(await passes(() => Folder.bulkCreate([mine(1), mine(1)], me))).toBe(false);
      expect(await passes(() => Folder.bulkCreate([mine(1), mine(2)], me))).toBe(true);
      await Folder.destroy({ where: { ownerId: 1 }, ...root });
      const create = () => passes(() => Folder.create(mine(1), me));
      expect([await create(), await create()]).toEqual([true, false]);
    });

    it('are read back only where they can matter', async () => {
      const setup = await folders();
      const { Folder, Team, may, sql, load, me } = setup;
      may('create').on('Team', ['*', 'folders']);
      forbid(setup, ['create', 'update'], { $or: [BELOW_LOCKED, { team: { name: 'closed' } }] });
      const [folder, other] = [await load(3), await load(4)];
      const readsBack = async (write) => {
        sql.length = 0;
        await write();
        const last = sql.findLastIndex((text) => /\b(INSERT INTO|UPDATE \S+ SET)/.test(text));
        return sql.slice(last + 1).some((text) => text.includes('_grant0'));
      };
      const place = { parentId: 3, teamId: 1 };
      const harmless = [
        () => Folder.create(place, me),
        () => Folder.update({ name: 'a', locked: false }, { where: {}, ...me }),
        () => Folder.update({ name: 'b' }, { where: {}, individualHooks: true, ...me }),
        () => folder.update({ size: 1 }, me),
        () => other.update({ parentId: 1 }, me),
        () => Team.create({ folders: [place] }, { include: 'folders', ...me }),
      ];
      for (const write of harmless) expect(await readsBack(write), String(write)).toBe(false);
      expect(await readsBack(() => Folder.create({ ...place, ...LOCKED }, me))).toBe(true);
    });
  });

  it('count as joining rows, but a new one not against itself', async () => {
    const { Folder, Tag, Tagging, may, mayNot, load, me } = await folders();
    Tagging.belongsTo(Folder, { as: 'folder', foreignKey: 'folderId', constraints: false });
    await Tag.bulkCreate([{ name: 'final' }, {}, {}], root);
    may('create').on('Tagging');
    mayNot('create')
      .where({ folder: { tags: { $some: { name: 'final' } } } })
      .on('Tagging');
    const tag = async (id, tags) => isAllowed((await load(id)).addTags(tags, me));
    expect([await tag(1, [1, 2]), await tag(1, [2, 3]), await tag(1, [1])]).toEqual([false, true, true]);
    const oneEach = [2, 3].map((folderId) => ({ folderId, tagId: 1 }));
    expect(await isAllowed(Tagging.bulkCreate(oneEach, me))).toBe(true);
  });

  it('fail an $every, also on a longer route', async () => {
    const { Folder, may, passes, me } = await folders();
    may('update')
      .where({ team: { folders: { $every: { size: { $lt: 9 } } } } })
      .on('Folder');
    const resize = (size) => passes(() => Folder.update({ size }, { where: { id: 1 }, ...me }));
    expect([await resize(9), await resize(8)]).toEqual([false, true]);
  });

  it('set off a deny that waits for the last row to go', async () => {
    const { Folder, may, mayNot, passes, me } = await folders({ timestamps: true, paranoid: true });
    may(['update', 'delete']).on('Folder');
    mayNot('update')
      .check({ team: { folders: { $none: { size: 5 } } } })
      .on('Folder');
    const change = (values, id) => passes(() => Folder.update(values, { where: { id }, ...me }));
    for (const values of [{ size: 1 }, { deletedAt: new Date() }])
      expect(await change(values, [1, 2, 3, 4])).toBe(false);
    expect([await change({ size: 1 }, [1, 2]), await change({ deletedAt: new Date() }, [3])]).toEqual([true, true]);
  });

  it('set off a deny behind a $can', async () => {
    const { Folder, may, mayNot, passes, me } = await folders();
    may('edit')
      .where({ $or: [{ id: 1 }, { parent: { $can: 'edit' } }] })
      .on('Folder');
    mayNot('edit').where(LOCKED).on('Folder');
    may('update')
      .where({ parent: { $can: 'edit' } })
      .on('Folder');
    const lock = (id) => passes(() => Folder.update(LOCKED, { where: { id }, ...me }));
    expect([await lock([2, 3]), await lock([2])]).toEqual([false, true]);
  });

  it('take away no right that related rows gave before the write, and give none', async () => {
    const { Folder, may, passes, me } = await folders();
    await Folder.update({ ownerId: 1 }, { where: { id: 1 }, ...root });
    const wanted = { $some: { ownerId: '$.id', name: { $ne: 'left' } }, $none: { size: { $gt: 5 } } };
    may(['create', 'update'])
      .where({ team: { folders: wanted } })
      .on('Folder');
    const mine = { teamId: 2, ownerId: 1, size: 1 };
    expect(await passes(() => Folder.bulkCreate([mine, mine], me))).toBe(false);
    const leave = (size) => Folder.update({ name: 'left', size: trusted(literal(size)) }, { where: {}, ...me });
    expect([await passes(() => leave('6')), await passes(() => leave('4'))]).toEqual([false, true]);
  });

  it('refuse a write that could not be read back', async () => {
    const { sequelize, may, mayNot, me } = policyOn();
    const Poll = sequelize.define('Poll', {});
    const Vote = sequelize.define('Vote', { userId: INTEGER });
    Vote.removeAttribute('id');
    Vote.belongsTo(Poll, { as: 'poll', foreignKey: 'pollId', constraints: false });
    Poll.hasMany(Vote, { as: 'votes', foreignKey: 'pollId', constraints: false });
    await sequelize.sync();
    await Poll.create({}, root);
    may('create').on('Vote');
    mayNot('create')
      .where({ poll: { votes: { $some: { userId: '$.id' } } } })
      .on('Vote');
    const vote = { pollId: 1, userId: 1 };
    await expect(Vote.bulkCreate([vote, vote], me)).rejects.toMatchObject(UNSUPPORTED);
    await Vote.create(vote, me);
  });
});
