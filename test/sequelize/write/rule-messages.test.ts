import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { Omnipotent } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { usePolicyOn } from '../../support/policy-on.js';

const { DECIMAL, INTEGER, STRING } = DataTypes;
const root = { actor: new Omnipotent() };

async function refusal(write: Promise<unknown>) {
  const error = await write.then(
    () => expect.unreachable(),
    (thrown) => thrown,
  );
  expect(error.code).toBe('FORBIDDEN');
  return error;
}

/** The rule's message that a refusal has, if any. */
async function told(write: Promise<unknown>) {
  const { expose, message } = await refusal(write);
  if (!expose) expect(message).toMatch(/^Cannot /);
  return expose && message;
}

describe.each(databases)("a rule's message on $name", (database) => {
  const policy = usePolicyOn(database);

  async function expenses() {
    const { sequelize, ac } = policy();
    const Team = sequelize.define('Team', { name: STRING });
    const columns = { status: STRING, note: STRING, amount: DECIMAL(8, 2), ownerId: INTEGER };
    const Expense = sequelize.define('Expense', columns);
    Expense.belongsTo(Team, { as: 'team' });
    Team.hasMany(Expense, { as: 'expenses', foreignKey: 'teamId' });
    await sequelize.sync();
    const may = (action) => ac.grant('clerk').execute(action);
    const never = (action) => ac.deny('clerk').execute(action);
    may('read').where({ ownerId: 1 }).on('Expense');
    const stored = (values = {}) => Expense.create({ status: 'draft', amount: 5, ownerId: 1, ...values }, root);
    const missing = () => Expense.build({ id: 999, status: 'draft', amount: 5 }, { isNewRecord: false, raw: true });
    return { ac, may, never, Team, Expense, stored, missing, me: { actor: ac.can('clerk').context({}) } };
  }

  it("is the error's, which keeps the developer's words as its cause", async () => {
    const { may, never, stored, me } = await expenses();
    may('update').on('Expense');
    never('update').where({ status: 'paid' }).named('paid').message(' It is $& "paid". ').on('Expense');
    const error = await refusal((await stored({ status: 'paid' })).update({ note: 'x' }, me));
    expect(error).toMatchObject({ message: ' It is $& "paid". ', rule: 'paid', action: 'update', status: 403 });
    expect(error.cause.message).toBe('Cannot update Expense: the rule "paid" denies it.');
    expect(error.stack).toContain(error.message);
    await (await stored()).update({ note: 'x' }, me);
  });

  const RULES = {
    'a deny that holds': ({ may, never }) => [
      may(['update', 'delete']),
      never(['update', 'delete']).where({ amount: 5 }),
    ],
    'a grant that does not reach': ({ may }) => [may(['update', 'delete']).where({ amount: 6 })],
    'a deny of all rows': ({ may, never }) => [may(['update', 'delete']), never(['update', 'delete'])],
    'a grant for another context': ({ may }) => [may(['update', 'delete']).condition(() => false)],
    'an item function': ({ may }) => [may(['update', 'delete']).item(() => false)],
  };

  describe.each([false, true])('with hooks: %s', (hooked) => {
    it.each(Object.keys(RULES))('comes from %s, for a readable row alone', async (name) => {
      const set = await expenses();
      const { Expense, stored, missing, me } = set;
      const rules = RULES[name](set);
      rules.at(-1).message('No.');
      for (const rule of rules) rule.on('Expense');
      if (hooked) for (const hook of ['beforeUpdate', 'beforeDestroy'] as const) Expense.addHook(hook, () => undefined);
      const [own, hidden] = [await stored(), await stored({ ownerId: 2 })];
      for (const write of [
        (row) => row.update({ note: 'x' }, me),
        (row) => row.increment('amount', me),
        (row) => row.destroy(me),
      ]) {
        expect(await told(write(own))).toBe('No.');
        const [forbidden, absent] = [await refusal(write(hidden)), await refusal(write(missing()))];
        expect([forbidden.expose, absent.expose]).toEqual([undefined, undefined]);
        // An item function runs only for a row that a grant reaches, and its refusal says so.
        if (name !== 'an item function') expect(forbidden.message).toBe(absent.message);
      }
    });

    it('comes from the grant that the written values are meant for', async () => {
      const { may, Expense, stored, me } = await expenses();
      const step = (from, to) => may('update').where({ status: from }).check({ status: to });
      step('submitted', 'approved').message('Submit it first.').on('Expense', ['status']);
      step('approved', 'paid').message('Approve it first.').on('Expense', ['status']);
      may('update').where({ status: 'draft' }).message('Only drafts change.').on('Expense', ['note']);
      if (hooked) Expense.addHook('beforeUpdate', () => undefined);
      const [draft, submitted] = [await stored(), await stored({ status: 'submitted' })];
      expect(await told(draft.update({ status: 'approved' }, me))).toBe('Submit it first.');
      expect(await told(draft.update({ status: 'paid' }, me))).toBe('Approve it first.');
      expect(await told(submitted.update({ status: 'paid' }, me))).toBe('Approve it first.');
      expect(await told(submitted.update({ note: 'x' }, me))).toBe('Only drafts change.');
      expect(await told(draft.update({ status: 'lost' }, me))).toBeUndefined();
      expect(await told(draft.update({ amount: 1 }, me))).toBeUndefined();
      await submitted.update({ status: 'approved' }, me);
    });
  });

  it.each([
    ['A', 'A', 'A'],
    ['A', 'B', undefined],
    ['A', null, undefined],
  ])('of two grants with %s and %s is %s', async (first, second, expected) => {
    const { ac, stored, me } = await expenses();
    const rule = { role: 'clerk', action: 'update', resource: 'Expense' };
    ac.grant({ ...rule, where: { amount: 1 }, message: first });
    ac.grant({ ...rule, where: { amount: 2 }, message: second });
    expect(await told((await stored()).update({ note: 'x' }, me))).toBe(expected);
  });

  it('comes from the deny that holds, among several of one label', async () => {
    const { may, never, stored, me } = await expenses();
    may('update').on('Expense');
    never('update').where({ amount: 9 }).on('Expense');
    for (const status of ['paid', 'lost']) never('update').where({ status }).message(status).on('Expense');
    const edit = async (values, changes: object = { note: 'x' }) => told((await stored(values)).update(changes, me));
    expect(await edit({ status: 'lost' })).toBe('lost');
    expect(await edit({}, { status: 'paid' })).toBe('paid');
    expect(await edit({ amount: 9 })).toBeUndefined();
    expect(await edit({ amount: 9, status: 'paid' })).toBe('paid');
  });

  it.each(['no grant', 'a grant of other fields'])('comes from a deny that holds, with %s', async (grants) => {
    const { may, never, stored, missing, me } = await expenses();
    if (grants !== 'no grant') may('update').on('Expense', ['status']);
    never('update').where({ amount: 5 }).message('Of another field.').on('Expense', ['teamId']);
    never(['update', 'delete']).where({ status: 'paid' }).message('It is paid.').on('Expense');
    const [paid, draft] = [await stored({ status: 'paid' }), await stored()];
    const hidden = await stored({ status: 'paid', ownerId: 2 });
    for (const write of [(row) => row.update({ note: 'x' }, me), (row) => row.destroy(me)]) {
      expect(await told(write(paid))).toBe('It is paid.');
      expect(await told(write(draft))).toBeUndefined();
      expect((await refusal(write(hidden))).message).toBe((await refusal(write(missing()))).message);
    }
    may('delete').on('Expense');
    await draft.destroy(me);
  });

  it('is given for a create, to an actor who cannot read the row', async () => {
    const { may, never, Expense, me } = await expenses();
    may('create')
      .check({ amount: { $lte: 100 } })
      .message('At most 100.')
      .on('Expense');
    never('create').message('No notes.').on('Expense', ['note']);
    expect(await told(Expense.create({ amount: 101 }, me))).toBe('At most 100.');
    expect(await told(Expense.bulkCreate([{ amount: 1 }, { amount: 101 }], me))).toBe('At most 100.');
    expect(await told(Expense.upsert({ id: 5, amount: 101 }, me))).toBe('At most 100.');
    expect(await told(Expense.create({ amount: 1, note: 'x' }, me))).toBe('No notes.');
    await Expense.create({ amount: 100 }, me);
  });

  it('is given for a bulk write that throws, and for an upsert that meets a readable row', async () => {
    const { may, never, Expense, stored, me } = await expenses();
    may('create').on('Expense');
    may('update')
      .check({ amount: { $lte: 100 } })
      .message('At most 100.')
      .on('Expense');
    never('delete').message('Nothing is deleted.').on('Expense');
    const [own, hidden] = [await stored(), await stored({ ownerId: 2 })];
    expect(await told(Expense.update({ amount: 101 }, { where: {}, ...me }))).toBe('At most 100.');
    expect(await Expense.update({ amount: 101 }, { where: { id: hidden.id }, ...me })).toEqual([0]);
    expect(await told(Expense.destroy({ where: {}, ...me }))).toBe('Nothing is deleted.');
    const upsert = ({ id }) => told(Expense.upsert({ id, amount: 101 }, me));
    expect([await upsert(own), await upsert(hidden)]).toEqual(['At most 100.', undefined]);
    never('update').message('Closed.').on('Expense');
    expect([await upsert(own), await upsert(hidden)]).toEqual(['Closed.', undefined]);
  });

  it('is given for a count, which is taken after the write', async () => {
    const { may, Team, Expense, stored, me } = await expenses();
    const few = { team: { expenses: { $count: { $lte: 1 } } } };
    may(['create', 'update']).check(few).message('The team is full.').on('Expense');
    const { id: teamId } = await Team.create({}, root);
    await Expense.create({ teamId }, me);
    expect(await told(Expense.create({ teamId }, me))).toBe('The team is full.');
    expect(await told((await stored()).update({ teamId }, me))).toBe('The team is full.');
    expect(await told((await stored({ ownerId: 2 })).update({ teamId }, me))).toBeUndefined();
  });

  it('comes from the layer that refuses', async () => {
    const { ac, may, stored, me } = await expenses();
    may('update').where({ status: 'draft' }).message('Only drafts.').on('Expense');
    const within = (rest, more) => ({
      actor: me.actor.within(
        ac.boundary([
          { action: 'read', resource: 'Expense' },
          { action: 'update', resource: 'Expense', where: { amount: { $lt: 10 } }, ...rest },
          ...more,
        ]),
      ),
    });
    const frozen = { effect: 'deny', action: 'update', resource: 'Expense', where: { amount: 5 }, message: 'Frozen.' };
    const edit = async (values, rest = {}, ...more: object[]) =>
      (await stored(values)).update({ note: 'x' }, within(rest, more));
    expect(await told(edit({ status: 'paid' }, { message: 'Small ones.' }))).toBe('Only drafts.');
    expect(await told(edit({ amount: 50 }, { message: 'Small ones.' }))).toBe('Small ones.');
    expect(await told(edit({ amount: 50 }))).toBeUndefined();
    expect(await told(edit({}, { action: 'delete' }))).toBeUndefined();
    expect(await told(edit({}, {}, frozen))).toBe('Frozen.');
    await edit({});
  });

  it('comes from a grant whose asynchronous condition fails, which runs once', async () => {
    const { may, Expense, stored, me } = await expenses();
    let calls = 0;
    may('create').on('Expense');
    may('update')
      .condition(async () => ++calls < 0)
      .message('Not now.')
      .on('Expense');
    const row = await stored();
    expect(await told(row.update({ note: 'x' }, me))).toBe('Not now.');
    expect(await told(Expense.upsert({ id: row.id, note: 'x' }, me))).toBe('Not now.');
    expect(calls).toBe(2);
  });

  it("is given for a link, inside the caller's transaction", async () => {
    const { may, never, Team, Expense, stored, me } = await expenses();
    Expense.belongsToMany(Team, { as: 'watchers', through: 'Watch' });
    await Team.sequelize.sync();
    may('read').on('Team');
    may('update').on('Expense', ['watchers']);
    never('update').message('Closed.').on('Expense');
    const [team, hidden] = [await Team.create({}, root), await stored({ ownerId: 2 })];
    await Team.sequelize.transaction(async (transaction) => {
      const own = await Expense.create({ ownerId: 1 }, { transaction, ...root });
      expect(await told(own.addWatcher(team, { transaction, ...me }))).toBe('Closed.');
      expect(await told(hidden.addWatcher(team, { transaction, ...me }))).toBeUndefined();
    });
  });
});
