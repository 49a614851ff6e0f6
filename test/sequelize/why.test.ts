import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl as CoreAccessControl } from '../../src/core/index.js';
import { Omnipotent } from '../../src/index.js';
import { databases } from '../support/databases.js';
import { isMysqlFamily, usePolicyOn } from '../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;
const root = { actor: new Omnipotent() };

describe.each(databases)('why on $name', (database) => {
  const policy = usePolicyOn(database);

  async function expenses() {
    const set = policy();
    const { sequelize, me } = set;
    const Team = sequelize.define('Team', { leadId: INTEGER, name: STRING });
    const columns = { status: STRING, amount: INTEGER, ownerId: INTEGER };
    const Expense = sequelize.define('Expense', columns, { timestamps: true, paranoid: true });
    Team.belongsTo(Team, { as: 'parent' });
    Team.hasMany(Expense, { as: 'expenses', foreignKey: 'teamId' });
    Expense.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
    await sequelize.sync();
    await Team.bulkCreate([{ leadId: 1, name: 'Sales' }, { leadId: 2, parentId: 1 }, { leadId: 3 }], root);
    const rows = [1, 2, 3, 3].map((teamId) => ({ teamId, status: 'submitted', amount: 5, ownerId: teamId }));
    const stored = await Expense.bulkCreate(rows, root);
    /** The explanation of a row by its key, whose verdict must be that of verify. */
    async function why(action, id, options = {}, actor = me.actor) {
      const permission = await actor.execute(action).on('Expense');
      const explanation = await permission.why(id, options);
      const row = typeof id === 'number' ? stored[id - 1] : id;
      expect(explanation.verdict).toBe((await permission.verify(row, undefined, options)) ? 'allowed' : 'refused');
      expect(explanation.rules.map(({ held }) => held)).not.toContain(null);
      expect(Object.values(explanation.fields)).not.toContain('depends');
      return explanation;
    }
    const facts = async (...args: Parameters<typeof why>) =>
      why(...args).then(({ verdict, rules }) => [verdict, ...rules.map(({ because }) => because)]);
    return { ...set, Team, Expense, stored, why, facts };
  }

  it('gives what explain gives for a row with all that it needs', async () => {
    const { may, mayNot, me, Expense, why } = await expenses();
    may('read')
      .where({ team: { leadId: '$.user.id' } })
      .on('Expense');
    may('read')
      .where({ team: { leadId: '$.id' } })
      .on('Expense', ['*', '!amount']);
    mayNot('read').where({ ownerId: 2 }).on('Expense');
    const permission = await me.actor.execute('read').on('Expense');
    for (const row of await Expense.findAll({ include: 'team', ...root })) {
      const explanation = await why('read', row.id);
      expect(explanation).toEqual(permission.explain(row));
      expect(String(explanation)).toBe(String(permission.explain(row)));
    }
  });

  it('goes by the stored row, and by the transaction', async () => {
    const { sequelize, may, stored, facts } = await expenses();
    may('read').where({ amount: 5 }).on('Expense');
    expect(await facts('read', stored[0].set('amount', 6))).toEqual(['allowed', 'amount is 5']);
    await sequelize.transaction(async (transaction) => {
      await stored[0].save({ transaction, ...root });
      expect(await facts('read', 1, { transaction })).toEqual(['refused', 'amount is 6, not 5']);
    });
  });

  it('follows trees and counts', async () => {
    const { may, facts } = await expenses();
    may('read').where({ leadId: '$.id' }).on('Team');
    may('read')
      .where({ parent: { $can: 'read' } })
      .on('Team');
    may('read')
      .where({ team: { $can: 'read' } })
      .on('Expense');
    may('audit')
      .where({ team: { expenses: { $count: { $gte: 2 } } } })
      .on('Expense');
    expect(await facts('read', 2)).toEqual(['allowed', 'team.parent.leadId is 1']);
    expect((await facts('read', 3))[0]).toBe('refused');
    expect(await facts('audit', 3)).toEqual(['allowed', expect.stringContaining('is 2')]);
    expect(await facts('audit', 1)).toEqual(['refused', expect.stringContaining('is 1')]);
  });

  it("leaves a collation's answer to the database", async () => {
    const { may, mayNot, why } = await expenses();
    may('read').on('Expense');
    mayNot('read').where({ status: 'SUBMITTÉD' }).on('Expense');
    mayNot('read')
      .where({ team: { name: 'SALÉS' } })
      .on('Expense');
    expect((await why('read', 1)).rules.map(({ held }) => held)).toEqual([
      true,
      ...Array(2).fill(isMysqlFamily(database)),
    ]);
  });

  it('awaits item functions, and names the boundary that refuses', async () => {
    const { ac, may, me, why, facts } = await expenses();
    may('read').on('Expense');
    may('delete')
      .item(async ({ row }) => row.ownerId < 3)
      .on('Expense');
    expect(await facts('delete', 3)).toEqual(['refused', 'its item function returned false']);
    const bounded = me.actor.within(
      ac.boundary([{ action: ['read', 'delete'], resource: 'Expense', where: { ownerId: 1 } }]),
    );
    expect((await why('delete', 1, {}, bounded)).verdict).toBe('allowed');
    expect((await why('delete', 2, {}, bounded)).reason).toMatch(/^Boundary 1 does not allow it/);
  });

  it('says that a row is missing or soft-deleted', async () => {
    const { may, me, stored, why } = await expenses();
    may(['read', 'restore']).on('Expense');
    await stored[0].destroy(root);
    expect((await why('restore', 1)).reason).toMatch(/grants it. The row is soft-deleted.$/);
    const permission = await me.actor.execute('read').on('Expense');
    await expect(permission.why('1st')).rejects.toThrow('no value of "id"');
    expect(await permission.why('99')).toMatchObject({ verdict: 'refused', reason: 'The row does not exist.' });
  });

  it('takes a key of several columns, and refuses what is no key', async () => {
    const { sequelize, ac, may, me } = policy();
    const key = (type) => ({ type, primaryKey: true });
    const Seat = sequelize.define('Seat', { hall: key(STRING), place: key(INTEGER), ownerId: INTEGER });
    await sequelize.sync();
    await Seat.bulkCreate(
      [1, 2].map((place) => ({ hall: 'A', place, ownerId: place })),
      root,
    );
    may('read').where({ ownerId: '$.id' }).on('Seat');
    const permission = await me.actor.execute('read').on('Seat');
    expect((await permission.why({ hall: 'A', place: 1 })).verdict).toBe('allowed');
    expect((await permission.why({ hall: 'A', place: 2 })).verdict).toBe('refused');
    for (const given of ['A', { hall: 'A' }, null])
      await expect(permission.why(given as never)).rejects.toThrow('{ hall, place }');
    await expect(permission.why({ hall: 'A', place: [1] })).rejects.toThrow('no value of "place"');
    await expect(permission.why({ hall: 'A', place: 1 }, { change: {} } as never)).rejects.toThrow('"change"');
    await expect(ac.can('user').execute('read').sync().on('report').why(1)).rejects.toThrow('a model');
    const core = new CoreAccessControl([{ role: 'user', action: 'read', resource: 'Seat' }]);
    await expect(
      (core.can('user').execute('read').sync().on('Seat') as never as typeof permission).why(1),
    ).rejects.toThrow('main entry');
  });

  it('explains a create, with its presets', async () => {
    const { may, Expense, facts } = await expenses();
    may('create')
      .set({ ownerId: '$.id' })
      .where({ ownerId: '$.id', team: { leadId: '$.id' } })
      .on('Expense');
    const create = (teamId) => facts('create', Expense.build({ teamId, ownerId: 7 }));
    expect(await create(1)).toEqual(['allowed', expect.stringMatching(/ownerId is 1.*leadId/)]);
    expect(await create(2)).toEqual(['refused', expect.stringContaining('leadId')]);
  });

  it('explains a change by its new values, its fields and its counts', async () => {
    const { may, mayNot, why, facts } = await expenses();
    may('read').on('Expense');
    const few = { team: { expenses: { $count: { $lte: 2 } } } };
    may('update')
      .where({ team: { leadId: '$.id' } })
      .check({ status: 'approved' })
      .named('approve')
      .on('Expense', ['status']);
    may('update').check(few).named('move').on('Expense', ['teamId', 'ownerId']);
    mayNot('update').check({ ownerId: 9 }).named('nine').on('Expense', ['ownerId']);
    const reason = async (id, changes) => (await why('update', id, { changes })).reason;
    const approval = async (id, status) => (await facts('update', id, { changes: { status } })).slice(0, 2);
    expect(await approval(1, 'approved')).toEqual(['allowed', 'team.leadId is 1; the new status is "approved"']);
    expect(await approval(1, 'paid')).toEqual(['refused', 'the new status is "paid", not "approved"']);
    expect(await approval(2, 'approved')).toEqual(['refused', 'team.leadId is 2, not 1']);
    expect(await reason(1, { amount: 6 })).toBe('No grant that holds lists "amount".');
    expect(await reason(1, { ownerId: 9 })).toBe('The rule "nine" denies it.');
    expect(await reason(1, { teamId: 2 })).toBe('The rule "move" grants it.');
    expect(await reason(1, { teamId: 3 })).toBe('No grant holds.');
  });

  it('says whether a stamp matches a change, and when one cannot be put on', async () => {
    const { ac, may, why, facts } = await expenses();
    may(['read', 'update']).on('Expense', ['status']);
    const stamp = (status, ownerId) =>
      ac.stamp('*').execute('update').check({ status }).set({ ownerId }).named(status).on('Expense');
    stamp('approved', '$.id');
    stamp('paid', '$.nobody');
    const to = (status) => ({ changes: { status } });
    expect((await why('update', 2, to('approved'))).rules.map(({ held }) => held)).toEqual([true, true, false]);
    expect((await facts('update', 2, to('lost')))[2]).toBe('the new status is "lost", not "approved"');
    expect(await why('update', 2, to('paid'))).toMatchObject({ verdict: 'refused', rule: 'paid' });
  });

  it('explains a change under a boundary and an item function', async () => {
    const { ac, may, me, why } = await expenses();
    may('read').on('Expense');
    may('update')
      .item(({ changes }) => changes.amount !== 7)
      .on('Expense');
    const rows = [
      { action: 'read', resource: 'Expense' },
      { action: 'update', resource: 'Expense', check: { amount: { $lt: 10 } } },
    ];
    const raise = (amount) => why('update', 1, { changes: { amount } }, me.actor.within(ac.boundary(rows)));
    expect((await raise(6)).verdict).toBe('allowed');
    expect((await raise(7)).rules[0].because).toBe('its item function returned false');
    expect((await raise(10)).reason).toMatch(/^Boundary 1 does not allow it/);
  });
});
