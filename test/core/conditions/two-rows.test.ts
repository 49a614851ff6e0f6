import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { databases, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { isMysqlFamily, usePolicyOn } from '../../support/policy-on.js';
import { withRecursiveQueries } from '../../support/recursion.js';
import { isAllowed, selectedBy } from '../../support/rule-on.js';
import { ids } from '../../support/shop.js';

const { DECIMAL, INTEGER, STRING } = DataTypes;

function define(sequelize) {
  const Client = sequelize.define('Client', { credit: INTEGER });
  const Project = sequelize.define(
    'Project',
    { budget: DECIMAL(6, 2), siteId: INTEGER },
    { paranoid: true, timestamps: true },
  );
  const Expense = sequelize.define('Expense', {
    amount: { type: DECIMAL(6, 2), field: 'amount_due' },
    siteId: INTEGER,
    note: STRING,
  });
  Project.belongsTo(Client, { as: 'client', constraints: false });
  Expense.belongsTo(Project, { as: 'project', foreignKey: 'projectId', constraints: false });
  Project.hasMany(Expense, { as: 'expenses', foreignKey: 'projectId', constraints: false });
  Expense.belongsTo(Expense, { as: 'parent', constraints: false });
  return { Client, Project, Expense };
}

const WITHIN_BUDGET = { amount: { $lte: { $col: 'project.budget' } } };

describe.each(databases)('$name', (database) => {
  const policyOn = usePolicyOn(database);

  it('tells rows apart whose text differs only in case or accents, however the database remembers a subquery', async () => {
    const { sequelize, ac } = policyOn();
    const { Expense } = define(sequelize);
    await sequelize.sync();
    const children = ['alice', 'ALICE', 'álice', 'alice'].map((note) => ({ note, parentId: 2 }));
    await Expense.bulkCreate([{ note: 'alice', parentId: 1 }, { note: 'alice', parentId: 1 }, ...children], root);
    const include = [{ association: 'parent', include: ['parent'] }];
    const likeParent = { note: { $col: 'parent.note' } };
    for (const where of [{ $or: [likeParent, { siteId: 9 }] }, { note: { $col: 'parent.parent.note' } }])
      expect(await selectedBy(ac, Expense, where, { include })).toEqual(
        isMysqlFamily(database) ? { granted: [1, 2, 3, 6], denied: [1, 2, 3, 4, 5, 6] } : [1, 2, 3, 6],
      );
  });

  async function expenses() {
    const setup = policyOn();
    const { Client, Project, Expense } = define(setup.sequelize);
    await setup.sequelize.sync();
    await Client.create({ credit: 60 }, root);
    const projects = [
      { budget: 100, siteId: 1, clientId: 1 },
      { budget: 10, siteId: 2 },
      { budget: 100, siteId: 1, deletedAt: new Date() },
    ];
    await Project.bulkCreate(projects, root);
    const rows = [
      [50, 1, 1],
      [100, 1, 2],
      [50, 2, 2],
      [50, 3, 1],
      [50, null, 1],
      [null, 1, null],
    ];
    await Expense.bulkCreate(
      rows.map(([amount, projectId, siteId]) => ({ amount, projectId, siteId, note: 'old' })),
      root,
    );
    const update = (id, values) => isAllowed(Expense.update(values, { where: { id }, ...setup.me }));
    const save = async (id, values) => isAllowed((await Expense.findByPk(id, root)).update(values, setup.me));
    const add = async (id, by) =>
      isAllowed((await Expense.findByPk(id, root)).increment('amount', { by, ...setup.me }));
    return { ...setup, Project, Expense, update, save, add };
  }

  describe('$col across a relation, and $outer', () => {
    it('select rows', async () => {
      const { ac, Project, Expense } = await expenses();
      const include = [{ association: 'project', paranoid: false, include: ['client'] }];
      for (const [where, expected] of [
        [WITHIN_BUDGET, { granted: [1, 2], denied: [1, 2, 4] }],
        [{ $not: WITHIN_BUDGET }, { granted: [3, 5, 6], denied: [3, 4, 5, 6] }],
        [{ amount: { $lt: { $col: 'project.client.credit' } } }, [1]],
        [{ siteId: { $ne: { $col: 'project.siteId' } } }, { granted: [2, 5, 6], denied: [2, 4, 5, 6] }],
        [{ project: { siteId: { $outer: 'siteId' } } }, { granted: [1, 3], denied: [1, 3, 4] }],
        [{ project: { siteId: { $ne: { $outer: 'siteId' } } } }, [2, 6]],
        [{ project: { client: { credit: { $lt: { $outer: 'budget' } } } } }, [1, 2, 6]],
      ])
        expect(await selectedBy(ac, Expense, where, { include }), JSON.stringify(where)).toEqual(expected);
      const over = { expenses: { $some: { amount: { $gt: { $outer: 'budget' } } } } };
      expect(await selectedBy(ac, Project, over, { include: ['expenses'] })).toEqual([2]);
    });

    it('filter includes, and decide on fields that a paged query filters and sorts by', async () => {
      const { Project, Expense, may, me } = await expenses();
      may('read').on('Project', ['id', 'expenses']);
      may('read')
        .where({ project: { siteId: { $outer: 'siteId' } } })
        .on('Expense', ['id', 'project']);
      may('read').where(WITHIN_BUDGET).on('Expense', ['id', 'note', 'project']);
      for (const separate of [false, true]) {
        const projects = await Project.findAll({
          include: { association: 'expenses', separate },
          order: ['id'],
          limit: 2,
          ...me,
        });
        const shown = projects.map((project) => project.expenses.map(({ id, note }) => `${id} ${note}`).sort());
        expect(shown).toEqual([['1 old', '2 old'], ['3 undefined']]);
      }
      const include = { association: 'project', include: ['expenses'] };
      expect(ids(await Expense.findAll({ where: { note: 'old' }, order: ['note'], include, limit: 5, ...me }))).toEqual(
        [1, 2],
      );
    });

    it('check a write to either side of the comparison, and to the key', async () => {
      const { Expense, may, me, update, save, add } = await expenses();
      may('read').on('Expense');
      may(['create', 'update']).where(WITHIN_BUDGET).on('Expense');
      for (const write of [update, save]) {
        for (const values of [{ amount: 101 }, { amount: null }, { projectId: 2 }, { amount: 11, projectId: 2 }])
          expect(await write(1, values), JSON.stringify(values)).toBe(false);
        for (const values of [{ amount: 10, projectId: 2 }, { projectId: 1 }, { amount: 99 }])
          expect(await write(1, values)).toBe(true);
      }
      expect([await add(1, 2), await add(1, 1)]).toEqual([false, true]);
      const create = (amount) =>
        isAllowed(
          Expense.bulkCreate(
            [
              { amount: 1, projectId: 1 },
              { amount, projectId: 2 },
            ],
            me,
          ),
        );
      expect([await create(11), await create(undefined), await create(10)]).toEqual([false, false, true]);
    });

    it.skipIf(database === sqlite)('check a value as the column rounds it', async () => {
      const { Expense, may, me, save } = await expenses();
      await Expense.update({ parentId: 2 }, { where: { id: 1 }, ...root });
      may('read').on('Expense');
      may('update')
        .where({ amount: { $lt: { $col: 'parent.amount' } } })
        .on('Expense');
      may('create')
        .where({ amount: { $lt: { $col: 'project.budget' } } })
        .on('Expense');
      expect([await save(1, { amount: 99.999 }), await save(1, { amount: 99.991 })]).toEqual([false, true]);
      const create = (amount) => isAllowed(Expense.create({ amount, projectId: 1 }, me));
      expect([await create(99.999), await create(99.991)]).toEqual([false, true]);
    });

    it('let no new rows vouch for each other through a key that the database makes', async () => {
      const { Expense, may, me } = await expenses();
      may('read').on('Expense');
      may('create')
        .where({ parent: { note: 'old', id: { $ne: { $outer: 'id' } } } })
        .on('Expense');
      const create = (...parents) =>
        isAllowed(
          Expense.bulkCreate(
            parents.map((parentId) => ({ parentId, note: 'old' })),
            me,
          ),
        );
      expect([await create(8, 7), await create(1, 2)]).toEqual([false, true]);
    });

    it('limit a bulk delete', async () => {
      const { Expense, may, me } = await expenses();
      may('read').on('Expense');
      may('delete').where(WITHIN_BUDGET).on('Expense');
      expect(await Expense.destroy({ where: {}, ...me })).toBe(2);
    });
  });

  describe('$old', () => {
    const NOT_RAISED = { amount: { $lte: { $old: 'amount' } } };

    it('is the stored value, for each way to write and whatever the instance holds', async () => {
      const { Expense, may, me, update, save, add } = await expenses();
      may(['read', 'create']).on('Expense');
      may('update').check(NOT_RAISED).on('Expense');
      const stale = await Expense.findByPk(1, me);
      const upsert = (id, values) => isAllowed(Expense.upsert({ id, ...values }, me));
      let amount = 50;
      for (const write of [update, save, upsert]) {
        expect([await write(1, { amount: amount + 1 }), await write(1, { amount: --amount })]).toEqual([false, true]);
        expect(await write(1, { note: String(amount) })).toBe(true);
      }
      expect([await add(1, 1), await add(1, -1)]).toEqual([false, true]);
      expect(await isAllowed(stale.update({ amount: 49 }, me))).toBe(false);
      expect([await update([1, 2], { amount: 60 }), await update([1, 2], { amount: 40 })]).toEqual([false, true]);
    });

    it.skipIf(database === sqlite)('is compared with the value as the column rounds it', async () => {
      const { may, save } = await expenses();
      may('read').on('Expense');
      may('update')
        .check({ amount: { $lt: { $old: 'amount' } } })
        .on('Expense');
      expect([await save(1, { amount: 49.999 }), await save(1, { amount: 49.991 })]).toEqual([false, true]);
    });

    it('takes a NULL that stays NULL for unchanged', async () => {
      const { may, mayNot, update, save } = await expenses();
      may(['read', 'update']).on('Expense');
      mayNot('update')
        .check({ siteId: { $ne: { $old: 'siteId' } } })
        .on('Expense');
      for (const write of [update, save]) {
        expect([await write(6, { siteId: 1 }), await write(1, { siteId: null })]).toEqual([false, false]);
        expect([await write(6, { siteId: null, note: 'a' }), await write(1, { note: 'a' })]).toEqual([true, true]);
      }
    });

    it('means the written row inside a relation condition too', async () => {
      const { Expense, may, me, save } = await expenses();
      may('read').on('Expense');
      may('update')
        .check({ project: { siteId: { $old: 'siteId' } }, amount: { $gt: 0 } })
        .on('Expense');
      expect([
        await save(1, { projectId: 2, siteId: 2 }),
        await save(2, { projectId: 2, siteId: 1, amount: 1.001 }),
      ]).toEqual([false, true]);
      expect(await Expense.count({ where: { projectId: 2 }, ...me })).toBe(2);
    });

    it('is unknown in a create', async () => {
      const { Expense, may, mayNot, me } = await expenses();
      const create = (amount) => isAllowed(Expense.create({ amount }, me));
      may('*')
        .check({ $or: [{ $not: NOT_RAISED }, { amount: 0 }] })
        .on('Expense');
      expect([await create(1), await create(0)]).toEqual([false, true]);
      mayNot(['create', 'update']).check(NOT_RAISED).on('Expense');
      expect(await create(0)).toBe(false);
    });

    it('checks more rows with different values than a statement has columns', async () => {
      const { Expense, may, me } = await expenses();
      await Expense.bulkCreate(
        Array.from({ length: 2100 }, (_, amount) => ({ amount, note: 'many' })),
        root,
      );
      may('read').on('Expense');
      may('update').check(NOT_RAISED).on('Expense');
      await Expense.decrement('amount', { where: { note: 'many' }, ...me });
      expect(Number(await Expense.max('amount', me))).toBe(2098);
    });
  });
});

describe.each(await withRecursiveQueries(databases))('$outer beside a recursive $can on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it('lets rights flow within a site, and checks a write to the site', async () => {
    const { sequelize, may, me } = policyOn();
    const { Expense } = define(sequelize);
    await sequelize.sync();
    const sites = [1, 1, 1, 2, 2];
    await Expense.bulkCreate(
      sites.map((siteId, index) => ({ siteId, parentId: index || null })),
      root,
    );
    const inherited = { parent: { $can: 'read', siteId: { $outer: 'siteId' } } };
    may('read')
      .where({ $or: [{ id: '$.id' }, inherited] })
      .on('Expense');
    may('update').check(inherited).on('Expense');
    expect(ids(await Expense.findAll(me))).toEqual([1, 2, 3]);
    expect(ids(await Expense.findAll({ where: { id: [3, 4, 5] }, ...me }))).toEqual([3]);
    const save = async (id, values) => isAllowed((await Expense.findByPk(id, root)).update(values, me));
    expect([await save(3, { siteId: 2 }), await save(5, { parentId: 1 })]).toEqual([false, false]);
    expect([await save(4, { siteId: 1 }), await save(5, { parentId: 1, siteId: 1 })]).toEqual([true, true]);
    expect(await Expense.count(me)).toBe(5);
  });
});

describe('a comparison with another row', () => {
  const policyOn = usePolicyOn(sqlite);

  it.each([
    ['Expense', { where: { amount: { $col: 'project.budgt' } } }, 'Did you mean "budget"'],
    ['Expense', { where: { note: { $col: 'project.budget' } } }, 'do not agree'],
    ['Project', { where: { budget: { $col: 'expenses.amount' } } }, 'leads to many rows'],
    ['Expense', { where: { project: { siteId: { $col: 'Expense.siteId' } } } }, 'use $outer'],
    ['Expense', { where: { siteId: { $outer: 'siteId' } } }, '$outer belongs inside a relation condition'],
    [
      'Expense',
      { where: { parent: { $anyDepth: { siteId: { $outer: 'siteId' } } } } },
      '$outer cannot reach out of $anyDepth',
    ],
    ['Expense', { where: { project: { siteId: { $outer: 'budget' } } } }, 'Expense has no column "budget"'],
    ['Expense', { where: { project: { siteId: { $outer: 'parent.siteId' } } } }, 'leads to another row'],
    ['Expense', { where: { project: { siteId: { $outer: 1 } } } }, '$outer takes the name of a column'],
    ['Expense', { where: { amount: { $old: 'amount' } } }, 'belongs in the .check() of an update'],
    ['Expense', { action: 'create', check: { amount: { $old: 'amount' } } }, 'belongs in the .check() of an update'],
    ['Expense', { check: { amount: { $old: 'project.budget' } } }, 'leads to another row'],
    ['Expense', { check: { amount: [1, { $old: 'amount' }] } }, '$old on "amount" works with'],
  ])('is refused on %s as %j', async (resource, rule, message) => {
    const { sequelize, ac, me } = policyOn();
    const { Expense } = define(sequelize);
    const start = async () =>
      ac.setGrants([{ role: 'user', action: 'update', resource, ...rule }]) && Expense.findAll(me);
    await expect(start).rejects.toThrow(message);
  });

  it('asks for what is not loaded, with or without a model', () => {
    const { Expense } = define(policyOn().sequelize);
    const ac = new AccessControl([{ role: 'user', action: 'read', resource: 'Expense', where: WITHIN_BUDGET }]);
    for (const resource of [Expense, 'Expense']) {
      const permission = ac.can('user').execute('read').sync().on(resource);
      expect(() => permission.allows({ amount: 1 })).toThrow('need "project"');
      expect(() => permission.allows({ amount: 1, project: {} })).toThrow('need "project.budget"');
      expect(() => permission.allows({ project: { budget: 1 } })).toThrow('need "amount"');
      expect([1, 2].map((amount) => permission.allows({ amount, project: { budget: '1.50' } }))).toEqual([true, false]);
    }
  });
});
