import { setTimeout as sleep } from 'node:timers/promises';
import { AsyncResource } from 'node:async_hooks';
import { DataTypes, literal } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, JSON: DOCUMENT, STRING } = DataTypes;

describe.each(databases)('an instance that is changed during its own write, on $name', (database) => {
  const open = usePolicyOn(database);

  async function setUp(hook = () => undefined) {
    const { sequelize, ac, may, me } = open();
    const User = sequelize.define('User', {
      visits: INTEGER,
      name: STRING,
      role: STRING,
      pin: STRING,
      prefs: DOCUMENT,
    });
    await sequelize.sync();
    await User.create({ id: 1, visits: 0, role: 'user', pin: '1', prefs: { theme: 'a', key: 'kept' } }, root);
    may('read').on('User', ['*', '!prefs.key', '!pin']);
    may(['create', 'update']).on('User', ['visits', 'name', 'prefs']);
    User.beforeUpdate(hook);
    const stored = async () => (await User.findAll(root)).map((row) => row.toJSON());
    return { User, ac, me, user: await User.findByPk(1, me), stored, before: await stored() };
  }

  it.each([
    ['a field that is not writable', { role: 'admin' }],
    ['JSON with a hidden part', { prefs: { theme: 'b' } }],
    ['SQL', { name: literal('role') }],
  ])('does not get %s past the check', async (_, values) => {
    const { user, me, stored, before } = await setUp();
    const saving = user.set('visits', 1).save(me);
    user.set(values);
    await expect(saving).rejects.toMatchObject({ ...FORBIDDEN, fields: Object.keys(values) });
    expect(await stored()).toEqual(before);
  });

  it('writes a field that is writable', async () => {
    const { user, me, stored } = await setUp();
    const saving = user.set('visits', 1).save(me);
    user.name = 'Ann';
    await saving;
    expect(await stored()).toMatchObject([{ visits: 1, name: 'Ann' }]);
  });

  it('is checked when it is new, too', async () => {
    const { User, me, stored } = await setUp();
    const create = (values) => {
      const user = User.build({ visits: 1 });
      const saving = user.save(me);
      user.set(values);
      return saving;
    };
    await User.destroy({ where: {}, ...root });
    await expect(create({ role: 'admin' })).rejects.toMatchObject(FORBIDDEN);
    await create({ name: 'Ann' });
    expect(await stored()).toMatchObject([{ name: 'Ann', role: null }]);
  });

  /** A hook that waits, and a promise for when it has begun to. */
  function slowHook(seen = []) {
    let begin;
    const begun = new Promise((resolve) => (begin = resolve));
    const hook = async (user) => {
      begin();
      await sleep(40);
      seen.push(user.prefs.key);
    };
    return { hook, begun };
  }

  it.each([
    ['at once', false],
    ['while the hook of the first waits', true],
  ])('keeps hidden parts stored and off the instance, if Omnipotent saves again %s', async (_, waits) => {
    const seen = [];
    const { hook, begun } = slowHook(seen);
    const { user, stored } = await setUp(hook);
    const first = user.update({ prefs: { theme: 'b' } }, root);
    if (waits) await begun.then(() => sleep(15));
    await Promise.all([first, user.set('visits', 1).save(root)]);
    expect(seen).toEqual(['kept', 'kept']);
    expect([user.prefs, user.previous('prefs')]).toEqual([{ theme: 'b' }, { theme: 'b' }]);
    expect(await stored()).toMatchObject([{ visits: 1, prefs: { theme: 'b', key: 'kept' } }]);
  });

  it('does not get the whole row back from a second write that fails after the first has ended', async () => {
    const { hook, begun } = slowHook();
    const { User, user, me, stored } = await setUp(hook);
    let updates = 0;
    User.beforeUpdate(() => {
      if (++updates === 2) throw new Error('undo');
    });
    const first = user.update({ visits: 1 }, me);
    await begun;
    await expect(Promise.all([first, user.update({ name: 'Ann' }, me)])).rejects.toThrow('undo');
    expect([user.prefs, user.previous('prefs')]).toEqual([{ theme: 'a' }, { theme: 'a' }]);
    expect(await stored()).toMatchObject([{ visits: 1, prefs: { key: 'kept' } }]);
  });

  it('keeps the hidden parts for a write whose hook waits while a second write is refused', async () => {
    const { hook, begun } = slowHook();
    const { user, me, stored } = await setUp(hook);
    const first = user.update({ prefs: { theme: 'b' } }, me);
    await begun;
    await expect(user.destroy(me)).rejects.toMatchObject(FORBIDDEN);
    await first;
    expect(user.prefs).toEqual({ theme: 'b' });
    expect(await stored()).toMatchObject([{ prefs: { theme: 'b', key: 'kept' } }]);
  });

  /** A hook that holds up the first write until it is released, and then does `work`. */
  function heldHook(work?) {
    let begin, release;
    const begun = new Promise((resolve) => (begin = resolve));
    const released = new Promise((resolve) => (release = resolve));
    let calls = 0;
    const hook = async (user) => {
      if (calls++ > 0) return;
      begin();
      await released;
      work?.(user);
    };
    return { hook, begun, release };
  }

  it('does not keep a hidden value that changed between two writes', async () => {
    const { hook, begun, release } = heldHook();
    const { User, user } = await setUp(hook);
    const first = user.update({ visits: 1 }, root);
    await begun;
    await User.update({ pin: '2' }, { where: {}, ...root });
    await user.update({ name: 'Ann' }, root);
    release();
    await first;
    expect(user.get()).toEqual({ id: 1, visits: 1, name: 'Ann', role: 'user', prefs: { theme: 'a' } });
  });

  it('stays whole for a hook while a second write is redacted', async () => {
    const { hook, begun, release } = heldHook((user) => void (user.pin += '0'));
    const { user, me, stored } = await setUp(hook);
    const first = user.update({ visits: 1 }, root);
    await begun;
    await user.update({ name: 'Ann' }, me);
    release();
    await first;
    expect(await stored()).toMatchObject([{ visits: 1, name: 'Ann', pin: '10' }]);
    expect([user.pin, user.prefs]).toEqual([undefined, { theme: 'a' }]);
  });

  it('keeps the changes of a second write when the first fails', async () => {
    const { hook, begun, release } = heldHook(() => {
      throw new Error('undo');
    });
    const { user, me, stored } = await setUp(hook);
    const first = user.update({ visits: 1 }, me);
    await begun;
    const second = user.update({ name: 'Ann' }, me);
    release();
    await expect(first).rejects.toThrow('undo');
    await second;
    expect(await stored()).toMatchObject([{ visits: 0, name: 'Ann' }]);
  });

  it.each(['user', 'admin'])('still holds its JSON in part after a write of other fields by the %s', async (role) => {
    const { User, ac, me, stored } = await setUp();
    ac.grant('admin').execute('*').on('User');
    const admin = { actor: ac.can('admin') };
    let visits = 0;
    for (const isSetFirst of [true, false]) {
      for (const last of [root, admin]) {
        const user = await User.findByPk(1, me);
        const prefs = { theme: `theme ${++visits}` };
        if (isSetFirst) user.prefs = prefs;
        await user.set('visits', visits).save({ fields: ['visits'], ...(role === 'user' ? me : admin) });
        await user.set('prefs', prefs).save(last);
        expect(await stored()).toMatchObject([{ prefs: { ...prefs, key: 'kept' } }]);
      }
    }
    await (await User.findByPk(1, admin)).update({ prefs: { theme: 'whole' } }, admin);
    expect((await stored())[0].prefs).toEqual({ theme: 'whole' });
  });

  it('still holds its JSON in part after an admin has reloaded other fields', async () => {
    const { ac, user, stored } = await setUp();
    ac.grant('admin').execute('*').on('User');
    const admin = { actor: ac.can('admin') };
    await user.reload({ attributes: ['id', 'visits'], ...admin });
    await user.update({ prefs: { ...user.prefs, theme: 'b' } }, admin);
    expect(await stored()).toMatchObject([{ prefs: { theme: 'b', key: 'kept' } }]);
  });

  it('does not take a second, refused write for the work of a hook that is still running', async () => {
    const outside = new AsyncResource('outside');
    let second;
    const { user, me, stored, before } = await setUp(async () => {
      second = outside.runInAsyncScope(() => user.update({ role: 'admin' }, me)).catch((error) => error);
      await second;
    });
    await expect(user.update({ visits: 1 }, me)).rejects.toMatchObject(FORBIDDEN);
    expect(await second).toMatchObject(FORBIDDEN);
    expect(await stored()).toEqual(before);
  });

  it('lets a hook write any field, also from a callback that has lost its scope', async () => {
    const outside = new AsyncResource('outside');
    const { user, me, stored } = await setUp(async (row) => {
      await sleep(1);
      outside.runInAsyncScope(() => row.set('role', 'regular'));
    });
    await user.update({ visits: 1 }, me);
    expect(await stored()).toMatchObject([{ visits: 1, role: 'regular' }]);
  });
});

describe.each(databases)('arguments that the caller reuses, on $name', (database) => {
  const open = usePolicyOn(database);

  it.each(['a rule', 'the actor'])('count as they were given, although the guard waits for %s', async (what) => {
    const { sequelize, ac, may, me } = open({}, { actor: async () => ac.can('user').context({}) });
    const Note = sequelize.define('Note', { text: STRING });
    await sequelize.sync();
    may(['read', 'create', 'update'])
      .condition(what === 'a rule' ? async () => true : () => true)
      .on('Note');
    const as = what === 'a rule' ? me : { actor: 'me' };

    const batch = [{ id: 1 }, { id: 2 }];
    const creating = Note.bulkCreate(batch, as);
    batch.length = 0;
    await creating;
    const where = { id: 0 };
    const values = { text: '' };
    const each = (call) =>
      Promise.all([1, 2].map((id) => call(Object.assign(where, { id }), Object.assign(values, { text: `n${id}` }))));
    await each(() => Note.update(values, { where, ...as }));
    const found = await each(() => Note.findAll({ where, ...as }));
    expect(found.flat().map(({ text }) => text)).toEqual(['n1', 'n2']);
  });
});
