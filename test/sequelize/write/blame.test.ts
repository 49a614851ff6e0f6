import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { Omnipotent } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;
const root = { actor: new Omnipotent() };

/** The labels in the message of a refusal. Its `rule` must be the only one of them, if there is only one. */
async function blamed(write: Promise<unknown>) {
  const error = await write.then(
    () => expect.unreachable(),
    (thrown) => thrown,
  );
  expect(error.code).toBe('FORBIDDEN');
  const labels = /the rules? "(.*)"/.exec(error.message)![1]!.split('", "');
  expect(error.rule).toBe(labels.length === 1 ? labels[0] : undefined);
  return labels;
}

describe.each(databases)('the rule that a refused write names on $name', (database) => {
  const policy = usePolicyOn(database);

  async function expenses() {
    const set = policy();
    const Team = set.sequelize.define('Team', { leadId: INTEGER });
    const Expense = set.sequelize.define('Expense', {
      note: STRING,
      status: STRING,
      amount: INTEGER,
      ownerId: INTEGER,
    });
    Expense.belongsTo(Team, { as: 'team' });
    await set.sequelize.sync();
    await Team.bulkCreate([{ leadId: 1 }, { leadId: 2 }], root);
    const stored = (values = {}) =>
      Expense.create({ status: 'open', amount: 5, ownerId: 1, teamId: 1, ...values }, root);
    set.may('read').on('Expense');
    return { ...set, Expense, stored };
  }

  const WRITES = {
    save: (_, row, me) => row.update({ amount: 6 }, me),
    increment: (_, row, me) => row.increment('amount', me),
    upsert: (Expense, { id }, me) => Expense.upsert({ id, amount: 6 }, me),
    updateOnDuplicate: (Expense, { id }, me) =>
      Expense.bulkCreate([{ id, amount: 6 }], { updateOnDuplicate: ['amount'], ...me }),
  };

  it.each(Object.keys(WRITES))('is the one that lists the field, in %s', async (method) => {
    const { Expense, stored, may, me } = await expenses();
    may('create').on('Expense');
    may('update')
      .where({ ownerId: { $ne: '$.id' } })
      .named('four eyes')
      .on('Expense', ['amount']);
    may('update').where({ status: 'open' }).named('notes').on('Expense', ['note']);
    for (const status of ['open', 'closed'])
      expect(await blamed(WRITES[method](Expense, await stored({ status }), me))).toEqual(['four eyes']);
    await WRITES[method](Expense, await stored({ ownerId: 2 }), me);
  });

  it('is the same for a missing row as for one out of reach', async () => {
    const { Expense, stored, may, me } = await expenses();
    Expense.beforeUpdate(() => undefined);
    may('update').where({ ownerId: '$.id' }).named('own').on('Expense', ['amount']);
    may('update').where({ ownerId: '$.id' }).named('notes').on('Expense', ['note']);
    const [foreign, gone] = [await stored({ ownerId: 2 }), await stored()];
    await Expense.destroy({ where: { id: gone.id }, ...root });
    const messageOf = (row) => row.update({ amount: 6 }, me).catch(({ message }) => message);
    expect(await messageOf(foreign)).toBe(await messageOf(gone));
    expect(await blamed(gone.update({ amount: 7 }, me))).toEqual(['own']);
  });

  it('is each that could allow a new row', async () => {
    const { Expense, may, me } = await expenses();
    may('create').where({ ownerId: '$.id' }).named('own').on('Expense');
    may('create')
      .where({ team: { leadId: '$.id' } })
      .named('lead')
      .on('Expense');
    may('create').where({ status: 'draft' }).named('drafts').on('Expense', ['note', 'status']);
    const values = { note: 'a', amount: 1, teamId: 2 };
    expect(await blamed(Expense.create(values, me))).toEqual(['own', 'lead']);
    expect(await blamed(Expense.bulkCreate([{ ...values, teamId: 1 }, values], me))).toEqual(['own', 'lead']);
    expect(await blamed(Expense.create({ note: 'a' }, me))).toEqual(['own', 'lead', 'drafts']);
    await Expense.create({ ...values, teamId: 1 }, me);
  });

  it('is the one whose check fails, among those that reach the row', async () => {
    const { Expense, stored, may, me } = await expenses();
    may('update')
      .where({ ownerId: '$.id' })
      .check({ amount: { $lt: 10 } })
      .named('own')
      .on('Expense');
    may('update')
      .where({ team: { leadId: '$.id' } })
      .check({ amount: { $lt: 20 } })
      .named('lead')
      .on('Expense');
    const [own, led] = [await stored({ teamId: 2 }), await stored({ ownerId: 2 })];
    expect(await blamed(own.update({ amount: 30 }, me))).toEqual(['own']);
    expect(await blamed(own.update({ amount: 15 }, me))).toEqual(['own']);
    expect(await blamed(Expense.update({ amount: 30 }, { where: { id: led.id }, ...me }))).toEqual(['lead']);
    expect(await Expense.update({ amount: 15 }, { where: { id: led.id }, ...me })).toEqual([1]);
  });

  it('is the deny that holds', async () => {
    const { Expense, stored, may, mayNot, me } = await expenses();
    const actions = ['create', 'update', 'delete'];
    may(actions).on('Expense');
    mayNot(actions).where({ status: 'paid' }).named('paid').on('Expense');
    mayNot(actions)
      .where({ team: { leadId: 2 } })
      .named('other team')
      .on('Expense');
    for (const [values, rule] of [
      [{ status: 'paid' }, 'paid'],
      [{ teamId: 2 }, 'other team'],
    ] as const) {
      expect(await blamed(Expense.create(values, me))).toEqual([rule]);
      expect(await blamed((await stored()).update(values, me))).toEqual([rule]);
      expect(await blamed((await stored(values)).update({ note: 'a' }, me))).toEqual([rule]);
      expect(await blamed((await stored(values)).destroy(me))).toEqual([rule]);
    }
    await (await stored()).destroy(me);
  });

  it('is the one that the stored row breaks', async () => {
    const { sequelize, Expense, may, mayNot, me } = await expenses();
    await sequelize.getQueryInterface().changeColumn(Expense.tableName, 'amount', { type: INTEGER, defaultValue: 100 });
    may('create').named('any').on('Expense');
    mayNot('create').where({ status: 'paid' }).named('paid').on('Expense');
    mayNot('create')
      .where({ amount: { $gt: 50 } })
      .named('large')
      .on('Expense');
    expect(await blamed(Expense.create({ status: 'open' }, me))).toEqual(['large']);
    await Expense.create({ status: 'open', amount: 1 }, me);
  });

  it('is the one that lists the field, if the context does not meet it', async () => {
    const { stored, ac, may, me } = await expenses();
    may('update')
      .condition({ Fn: 'EQUALS', args: { id: 2 } })
      .named('boss')
      .on('Expense', ['amount']);
    may('update').named('notes').on('Expense', ['note']);
    expect(await blamed((await stored()).update({ amount: 6 }, me))).toEqual(['boss']);
    await (await stored()).update({ amount: 6 }, { actor: ac.can('user').context({ id: 2 }) });
  });
});
