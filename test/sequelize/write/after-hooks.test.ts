import { inspect } from 'node:util';
import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { json, root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, JSON: DOCUMENT, STRING, VIRTUAL } = DataTypes;
const IBAN = 'XX001234567890';
const META = { color: 'red', risk: 'SECRET' };
const WHOLE = { iban: IBAN, orgId: 77077, meta: META };
const everything = (value) => inspect(value, { depth: 4 });
/** Through mysql2, MariaDB's JSON is text. */
const parsed = (value) => (typeof value === 'string' ? JSON.parse(value) : value);
const truthOf = ({ iban, orgId, meta }) => ({ iban, orgId, meta: structuredClone(parsed(meta)) });
const expectRedacted = (value) => expect(everything(value)).not.toMatch(/XX00|YY00|77077|SECRET/);

describe.each(databases.flatMap((database) => [undefined, true].map((trustHooks) => ({ ...database, trustHooks }))))(
  'after-hooks on $name (trustHooks: $trustHooks)',
  ({ trustHooks, ...database }) => {
    const open = usePolicyOn(database);

    async function expenses() {
      const setup = open({}, { trustHooks });
      const { sequelize, may, me } = setup;
      const attributes = {
        status: STRING,
        note: STRING,
        iban: STRING,
        orgId: INTEGER,
        changedBy: INTEGER,
        meta: DOCUMENT,
        reference: {
          type: new VIRTUAL(STRING, ['orgId']),
          get() {
            return `org-${this.orgId}`;
          },
        },
      };
      const Expense = sequelize.define('Expense', attributes, { timestamps: true, paranoid: true });
      const Trip = sequelize.define('Trip', { name: STRING });
      Trip.hasMany(Expense, { as: 'expenses', foreignKey: 'tripId', onDelete: 'CASCADE', hooks: true });
      Trip.hasOne(Expense, { as: 'deposit', foreignKey: 'depositOf', constraints: false });
      Expense.belongsTo(Trip, { as: 'trip', foreignKey: 'tripId' });
      await sequelize.sync();
      const trip = await Trip.create({ name: 'Oslo' }, root);
      await Expense.create({ status: 'new', tripId: trip.id, ...WHOLE }, root);
      may('*').on('Trip', ['*', 'expenses']);
      may('read').mask({ iban: 'last4' }).on('Expense', ['*', '!orgId', '!meta.risk']);
      may('update').on('Expense', ['id', 'status', 'note', 'iban', 'tripId', 'depositOf', 'meta.color']);
      may(['create', 'delete', 'restore']).on('Expense');
      const stored = async () => truthOf(await Expense.findByPk(1, { ...root, paranoid: false }));
      return { ...setup, Expense, Trip, trip, stored, expense: await Expense.findByPk(1, me) };
    }

    const each = { where: { id: 1 }, individualHooks: true };
    const approved = { status: 'approved' };

    it.each([
      ['afterUpdate', 'update', ({ expense, me }) => expense.update(approved, me)],
      ['afterSave', 'save', ({ expense, me }) => expense.set(approved).save(me)],
      ['afterUpdate', 'an update by the system', ({ expense }) => expense.update(approved, root)],
      ['afterDestroy', 'a soft delete', ({ expense, me }) => expense.destroy(me)],
      ['afterDestroy', 'a hard delete', ({ expense, me }) => expense.destroy({ force: true, ...me })],
      ['afterRestore', 'restore', ({ expense, me }) => expense.destroy(me).then(() => expense.restore(me))],
      ['afterUpdate', 'a bulk update', ({ Expense, me }) => Expense.update(approved, { ...each, ...me })],
      [
        'afterUpdate',
        'a bulk update that returns rows',
        ({ Expense, me }) => Expense.update(approved, { ...each, returning: database.dialect === 'postgres', ...me }),
      ],
      ['afterDestroy', 'a bulk delete', ({ Expense, me }) => Expense.destroy({ ...each, force: true, ...me })],
      [
        'afterRestore',
        'a bulk restore',
        ({ Expense, expense, me }) => expense.destroy(me).then(() => Expense.restore({ ...each, ...me })),
      ],
      ['afterUpdate', "a belongsTo's createX", ({ expense, me }) => expense.createTrip({ name: 'Rome' }, me)],
      ['afterUpdate', "a hasOne's setX", ({ trip, expense, me }) => trip.setDeposit(expense, me)],
      ['afterUpdate', "a hasMany's removeX", ({ trip, me }) => trip.removeExpense(1, { individualHooks: true, ...me })],
      ['afterDestroy', 'a cascade', ({ trip, me }) => trip.destroy(me)],
      ['afterCreate', 'create', ({ Expense, me }) => Expense.create(WHOLE, me)],
      [
        'afterCreate',
        'a nested create',
        ({ Trip, me }) => Trip.create({ expenses: [WHOLE] }, { include: 'expenses', ...me }),
      ],
    ])('%s sees the whole row in %s, and the caller does not', async (type, _, write) => {
      const setup = await expenses();
      const seen = [];
      setup.Expense.addHook(type, (row) => void seen.push({ ...truthOf(row), reference: row.get().reference }));
      const result = await write(setup);
      expect(seen).toEqual([{ ...WHOLE, reference: 'org-77077' }]);
      const rows = [result, setup.expense].flat(2).flatMap((row) => [row, ...(row?.expenses ?? [])]);
      expectRedacted(rows.map((row) => [row?.dataValues && row.get(), row?._previousDataValues]));
    });

    it.each(['an instance', 'a bulk update'])(
      'see the new values of %s, and the stored ones as previous',
      async (how) => {
        const { Expense, ac, expense } = await expenses();
        ac.extendRole('clerk', 'user');
        ac.grant('clerk').execute('update').set({ changedBy: '$.id' }).on('Expense', ['changedBy']);
        const clerk = { actor: ac.can('clerk').context({ id: 5 }) };
        const seen = [];
        Expense.afterUpdate((row) => {
          seen.push(truthOf(row), row.changedBy, row.previous('iban'), parsed(row.previous('meta')));
        });
        const values = { iban: 'YY009999991111', changedBy: 6, meta: { color: 'blue' } };
        const saved =
          how === 'an instance'
            ? await expense.update(values, clerk)
            : (await Expense.update(values, { ...each, ...clerk }))[1][0];
        expect(seen).toEqual([{ ...WHOLE, iban: values.iban, meta: { ...META, color: 'blue' } }, 5, IBAN, META]);
        expect([saved.iban, saved.meta]).toEqual(['****1111', { color: 'blue' }]);
        expectRedacted([saved.dataValues, saved._previousDataValues]);
      },
    );

    it.each(['beforeUpdate', 'afterUpdate', 'afterCreate'])('toJSON still redacts in %s', async (type) => {
      const { Expense, expense, me } = await expenses();
      const seen = [];
      Expense.addHook(type, (row) => void seen.push(row.toJSON(), json({ row }).row, row.toJSON(root)));
      await (type === 'afterCreate' ? Expense.create(WHOLE, me) : expense.update(approved, me));
      expectRedacted(seen.slice(0, 2));
      expect(seen.map(({ iban }) => iban)).toEqual(['****7890', '****7890', IBAN]);
    });

    it.each(['afterUpdate', 'afterCreate'])('%s goes on with the whole row after saving it again', async (type) => {
      const { Expense, expense, me } = await expenses();
      const seen = [];
      Expense.addHook(type, async (row, options) => {
        if (row.note) return;
        await row.update(
          { note: 'seen', meta: { ...parsed(row.meta), color: 'blue' } },
          { transaction: options.transaction },
        );
        if (type === 'afterUpdate') await row.save({ transaction: options.transaction, hooks: false });
        seen.push(truthOf(row));
      });
      const values = { ...approved, meta: { color: 'green' } };
      const saved = await (type === 'afterCreate' ? Expense.create(WHOLE, me) : expense.update(values, me));
      const expected = { ...WHOLE, meta: { ...META, color: 'blue' } };
      expect(seen).toEqual([expected]);
      expect(truthOf(await Expense.findByPk(saved.id, root))).toEqual(expected);
      expect([saved.note, saved.iban, saved.meta]).toEqual(['seen', '****7890', { color: 'blue' }]);
      expectRedacted([saved.dataValues, saved._previousDataValues]);
    });

    it("take a hidden part out of JSON only with the system's rights", async () => {
      const { Expense, expense, me, stored } = await expenses();
      Expense.afterUpdate((row) => row.update({ meta: { color: 'red' } }, { hooks: false }));
      const saving = expense.update(approved, me);
      if (trustHooks) await saving;
      else await expect(saving).rejects.toMatchObject(FORBIDDEN);
      expect((await stored()).meta).toEqual(trustHooks ? { color: 'red' } : META);
    });

    it.each([
      ['afterUpdate', (row, me) => row.update(approved, me)],
      ['afterDestroy', (row, me) => row.destroy({ force: true, ...me })],
      ['afterFind', (row, me) => row.constructor.findByPk(1, me)],
    ])('what %s writes or reloads as the system stays off the instance', async (type, call) => {
      const { Expense, expense, me } = await expenses();
      const system = { ...root, hooks: false };
      const refill = async (row) => {
        await Expense.update({ orgId: 770771, iban: 'YY009999991111' }, { where: {}, ...system });
        await row.reload({ include: 'trip', ...system });
      };
      Expense.addHook(type === 'afterDestroy' ? 'beforeDestroy' : type, refill);
      const result = await call(expense, me);
      const row = type === 'afterFind' ? result : expense;
      expectRedacted([row.dataValues, row._previousDataValues, json(row)]);
      expect([row.trip, row.iban]).toEqual([undefined, type === 'afterUpdate' ? '****1111' : '****7890']);
    });

    it.each(['afterUpdate', 'afterDestroy'])(
      'a failure in %s leaves the instance redacted, and as it was',
      async (type) => {
        const { Expense, trip, expense, me, stored } = await expenses();
        Expense.addHook(type, (row) => {
          row.note = row.iban;
          throw new Error('undo');
        });
        const writes =
          type === 'afterUpdate'
            ? [() => expense.update(approved, me), () => trip.setDeposit(expense, me)]
            : [() => expense.destroy(me)];
        for (const write of writes) {
          await expect(write()).rejects.toThrow('undo');
          expectRedacted([expense.dataValues, expense._previousDataValues]);
          expect(expense.iban).toBe('****7890');
        }
        expect(await stored()).toEqual(WHOLE);
      },
    );

    it('what a hook derives for the rows of a bulk update is stored, and not handed back', async () => {
      const { Expense, me, stored } = await expenses();
      Expense.beforeUpdate((row) => void (row.orgId += 1e6));
      const [, rows] = await Expense.update(approved, { ...each, ...me });
      expectRedacted(rows.map((row) => [row.dataValues, row._previousDataValues]));
      expect((await stored()).orgId).toBe(1077077);
    });

    it('see what an upsert has stored in place of a mask or a part of JSON', async () => {
      const { Expense, me } = await expenses();
      const seen = [];
      const note = ([{ iban, meta }]) => void seen.push([iban, parsed(meta)]);
      Expense.afterUpsert(note);
      Expense.afterBulkCreate(note);
      const values = { id: 1, iban: '****7890', meta: { color: 'blue' } };
      const [[one], [other]] = [
        await Expense.upsert(values, me),
        await Expense.bulkCreate([values], { updateOnDuplicate: ['iban', 'meta'], ...me }),
      ];
      expect(seen).toEqual(Array(2).fill([IBAN, { ...META, color: 'blue' }]));
      expectRedacted([one.dataValues, other.dataValues, one._previousDataValues, other._previousDataValues]);
    });

    it('a create that fails keeps nothing that a hook has set', async () => {
      const { Expense, me } = await expenses();
      Expense.beforeCreate((row) => {
        row.orgId = 77077;
        throw new Error('undo');
      });
      const expense = Expense.build(approved);
      await expect(expense.save(me)).rejects.toThrow('undo');
      expectRedacted(expense.dataValues);
    });

    it.each([
      ['afterUpsert', (Expense, me) => Expense.upsert({ id: 1, ...approved }, me)],
      [
        'afterBulkCreate',
        (Expense, me) => Expense.bulkCreate([{ id: 1, ...approved }], { updateOnDuplicate: ['status'], ...me }),
      ],
      [
        'afterUpdate',
        (Expense, me) => Expense.update(approved, { ...each, returning: database.dialect === 'postgres', ...me }),
      ],
    ])('the row in an error of %s keeps no stored value', async (type, write) => {
      const { Expense, me } = await expenses();
      Expense.addHook(type, (given) => {
        throw Object.assign(new Error('undo'), { row: [given].flat(2)[0] });
      });
      const { row } = await write(Expense, me).catch((error) => error);
      expect(row).toBeInstanceOf(Expense);
      expectRedacted(row);
    });

    it('afterCommit sees the redacted row, and the values that the hook took', async () => {
      const { sequelize, Expense, expense, me } = await expenses();
      const seen = [];
      Expense.afterUpdate((row, { transaction }) => {
        const { iban } = row;
        transaction.afterCommit(() => void seen.push([iban, row.iban]));
      });
      await expense.update(approved, me);
      await sequelize.transaction((transaction) => expense.update({ status: 'paid' }, { transaction, ...me }));
      expect(seen).toEqual(Array(2).fill([IBAN, '****7890']));
    });

    it('two writes in one transaction each show their own row', async () => {
      const { sequelize, Expense, expense, me } = await expenses();
      await Expense.create({ ...WHOLE, iban: 'YY009999991111' }, root);
      const other = await Expense.findByPk(2, me);
      const seen = {};
      Expense.afterUpdate((row) => void (seen[row.id] = row.iban));
      await sequelize.transaction((transaction) =>
        Promise.all([expense, other].map((row) => row.update(approved, { transaction, ...me }))),
      );
      expect(seen).toEqual({ 1: IBAN, 2: 'YY009999991111' });
      expectRedacted([expense.dataValues, other.dataValues]);
    });
  },
);
