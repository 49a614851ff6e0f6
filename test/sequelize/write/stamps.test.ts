import { DataTypes, fn } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;
const ME = '$.id';

describe.each(databases)('stamps on $name', (database) => {
  const policyOn = usePolicyOn(database);

  async function notes(columns = {}, guardOptions = {}) {
    const setup = policyOn({}, guardOptions);
    const { sequelize, ac, may } = setup;
    const Folder = sequelize.define('Folder', { name: STRING });
    const marks = { createdBy: INTEGER, updatedBy: { type: INTEGER, field: 'updated_by' }, deletedBy: INTEGER };
    const Note = sequelize.define(
      'Note',
      { text: STRING, status: STRING, amount: INTEGER, approvedBy: INTEGER, ...marks, ...columns },
      { timestamps: true, paranoid: true },
    );
    Folder.hasMany(Note, { as: 'notes', foreignKey: 'folderId' });
    await sequelize.sync();
    const seeds = ['pending', 'draft'].map((status) => ({ status, amount: 5, createdBy: 9 }));
    await Note.bulkCreate(seeds, root);
    may('read').on('Note');
    may('*').on(Folder, ['*', 'notes']);
    const all = () => Note.findAll({ order: ['id'], paranoid: false, ...root });
    return {
      ...setup,
      Folder,
      Note,
      load: (id = 1) => Note.findByPk(id, { paranoid: false, ...root }),
      stored: async (name) => (await all()).map((note) => note[name]),
      stamp: (action) => ac.stamp('*').execute(action),
      as: (context) => ({ actor: ac.can('user').context(context) }),
    };
  }

  const approval = (stamp) =>
    stamp('update').where({ status: 'pending' }).check({ status: 'approved' }).set({ approvedBy: ME }).on('Note');

  it('stamps each kind of create, over the caller and over presets, and before validation', async () => {
    const { Note, Folder, may, stamp, me, stored } = await notes({ createdBy: { type: INTEGER, allowNull: false } });
    may('create').where({ createdBy: ME }).set({ createdBy: 5 }).on(Note, ['text', 'folderId']);
    stamp('create').set({ createdBy: ME }).on(Note);
    expect((await Note.create({ text: 'a', createdBy: 7 }, me)).createdBy).toBe(1);
    await Note.create({ text: 'b' }, { fields: ['text'], ...me });
    await Note.bulkCreate([{ text: 'c' }, { createdBy: 7 }], { validate: true, ...me });
    const folder = await Folder.create({ notes: [{ text: 'd' }] }, { include: 'notes', ...me });
    await folder.createNote({ text: 'e' }, me);
    await Note.upsert({ text: 'f' }, me);
    expect(await stored('createdBy')).toEqual([9, 9, 1, 1, 1, 1, 1, 1, 1]);
  });

  it.each([['*'], ['text,amount,folderId']])('stamps each kind of update under a grant of %s', async (list) => {
    const { Note, Folder, may, stamp, as, load, stored } = await notes();
    may(['create', 'update', 'delete', 'restore']).on(Note, list);
    stamp('update').set({ updatedBy: ME }).on(Note);
    const folder = await Folder.create({}, root);
    const where = { id: 1 };
    const writes = [
      async (by) => (await load()).update({ text: 'a', updatedBy: 99 }, by),
      async (by) => (await load()).update({ text: 'b' }, { fields: ['text'], silent: true, ...by }),
      async (by) => (await load()).increment('amount', by),
      (by) => Note.update({ text: 'c', updatedBy: 99 }, { where, ...by }),
      (by) => Note.update({ text: 'd' }, { where, individualHooks: true, ...by }),
      (by) => Note.decrement('amount', { where, ...by }),
      (by) => Note.upsert({ id: 1, text: 'e' }, by),
      (by) => Note.bulkCreate([{ id: 1, text: 'f' }], { updateOnDuplicate: ['text'], ...by }),
      (by) => folder.addNote(1, by),
      (by) => folder.setNotes([], by),
    ];
    for (const [id, write] of writes.entries()) {
      await write(as({ id }));
      expect(await stored('updatedBy'), String(write)).toEqual([id, null]);
    }
    await (await load()).save(as({ id: 50 }));
    await (await load()).update({ text: 'g' }, root);
    expect(await stored('updatedBy')).toEqual([writes.length - 1, null]);
  });

  it('keeps an update that every row gets to one statement', async () => {
    const { Note, may, stamp, me, sql } = await notes();
    may('update').on(Note, ['text']);
    stamp('update').set({ updatedBy: ME }).on(Note);
    await Note.count(me);
    sql.length = 0;
    await Note.update({ text: 'a' }, { where: {}, ...me });
    expect(sql).toHaveLength(1);
  });

  it('stamps a soft delete and a restore, and lets a hard delete be', async () => {
    const { Note, may, stamp, me, load, stored } = await notes();
    may(['delete', 'restore']).on(Note);
    stamp('delete').set({ deletedBy: ME }).on(Note);
    stamp('restore').set({ deletedBy: null }).on(Note);
    await (await load()).destroy(me);
    expect(await stored('deletedBy')).toEqual([1, null]);
    await Note.destroy({ where: {}, ...me });
    await (await load()).restore(me);
    expect(await stored('deletedBy')).toEqual([null, 1]);
    await Note.restore({ where: {}, ...me });
    await (await load()).destroy({ force: true, ...me });
    expect(await stored('deletedBy')).toEqual([null]);
  });

  it('grants nothing, and leaves an unguarded model alone', async () => {
    const { ac, Note, Folder, stamp, me, load } = await notes({}, { except: ['Folder'] });
    stamp('update').set({ updatedBy: ME }).on(Note);
    stamp('create').set({ name: 'stamped' }).on(Folder);
    await expect((await load()).update({ updatedBy: 1 }, me)).rejects.toMatchObject(FORBIDDEN);
    expect(ac.allowedActionsSync({ role: 'user', resource: 'Note' })).toEqual(['read']);
    expect((await Folder.create({ name: 'own' }, me)).name).toBe('own');
  });

  it('stamps the rows of a bulk write that match, and no others', async () => {
    const { Note, may, stamp, me, stored } = await notes();
    may(['create', 'update']).on(Note, ['status']);
    approval(stamp);
    stamp('create').check({ status: 'approved' }).set({ approvedBy: ME }).on(Note);
    await Note.update({ status: 'approved' }, { where: {}, ...me });
    await Note.bulkCreate([{ status: 'draft' }, { status: 'approved' }], me);
    expect(await stored('approvedBy')).toEqual([1, null, null, 1]);
  });

  it("stores the caller's value only where no stamp matches and a grant lists the field", async () => {
    const { Note, may, stamp, me, load, stored } = await notes();
    may('update').on(Note, ['status']);
    approval(stamp);
    const forged = { status: 'approved', approvedBy: 7 };
    const refused = { ...FORBIDDEN, fields: ['approvedBy'] };
    await expect((await load(2)).update(forged, me)).rejects.toMatchObject(refused);
    await expect(Note.update(forged, { where: {}, ...me })).rejects.toMatchObject(refused);
    await expect(Note.update({ status: 'x', approvedBy: 7 }, { where: {}, ...me })).rejects.toMatchObject(refused);
    await (await load()).update(forged, me);
    expect(await stored('approvedBy')).toEqual([1, null]);
    may('update').on(Note, ['approvedBy']);
    await (await load(2)).update(forged, me);
    expect(await stored('approvedBy')).toEqual([1, 7]);
  });

  it('shows the stamped row to denies and to those who ask', async () => {
    const { Note, may, mayNot, stamp, as, load, stored } = await notes();
    may('update').on(Note, ['status']);
    approval(stamp);
    const isOwn = { approvedBy: { $col: 'createdBy' } };
    mayNot('update').check(isOwn).named('four eyes').on(Note);
    const changes = { status: 'approved' };
    const inbox = async (by) =>
      (await Note.findAll({ can: { action: 'update', changes }, order: ['id'], ...by })).map(({ id }) => id);
    expect([await inbox(as({ id: 9 })), await inbox(as({ id: 1 })), await inbox(as({}))]).toEqual([[2], [1, 2], [2]]);
    await expect((await load()).update(changes, as({ id: 9 }))).rejects.toMatchObject({ rule: 'four eyes' });
    await (await load()).update(changes, as({ id: 1 }));
    expect(await stored('approvedBy')).toEqual([1, null]);
  });

  it('goes by what presets and hooks have written', async () => {
    const { Note, may, stamp, me, load, stored } = await notes();
    may('create').on(Note, ['status']);
    may('update').set({ status: 'approved' }).on(Note, ['text']);
    stamp(['create', 'update']).check({ status: 'approved' }).set({ approvedBy: ME }).on(Note);
    Note.beforeCreate((note) => void note.set('status', note.status === 'approved' ? 'draft' : 'approved'));
    Note.beforeUpdate((note) => void note.set('approvedBy', 7));
    await (await load()).update({ text: 'a' }, me);
    for (const status of ['approved', 'draft']) await Note.create({ status }, me);
    expect(await stored('approvedBy')).toEqual([1, null, null, 1]);
  });

  it('goes by the presets that several grants have joined', async () => {
    const { Note, may, stamp, me, load, stored } = await notes();
    may('update').set({ status: 'approved' }).on(Note, ['text']);
    may('update').where({ id: 1 }).set({ amount: 0 }).on(Note, ['deletedBy']);
    stamp('update').check({ status: 'approved', amount: 0, createdBy: 9 }).set({ approvedBy: ME }).on(Note);
    await (await load(1)).update({ text: 'a', deletedBy: 3 }, me);
    await (await load(2)).update({ text: 'a' }, me);
    expect(await stored('approvedBy')).toEqual([1, null]);
  });

  it('goes by values that the database computes', async () => {
    const { Note, may, stamp, me, stored } = await notes();
    may('update').on(Note, ['amount', 'status']);
    const isLarge = { amount: { $gt: 10 } };
    stamp('update').check(isLarge).set({ updatedBy: ME }).on(Note);
    approval(stamp);
    await Note.increment('amount', { by: 1, where: { id: 1 }, ...me });
    await Note.increment('amount', { by: 9, where: { id: 2 }, ...me });
    await Note.update({ status: fn('lower', 'APPROVED') }, { where: { id: 1 }, ...me });
    expect([...(await stored('updatedBy')), ...(await stored('approvedBy'))]).toEqual([null, 1, 1, null]);
  });

  it.each([
    ['a value', (stamp) => stamp.set({ updatedBy: '$.other' })],
    ['a test of the row', (stamp) => stamp.where({ amount: '$.other' }).set({ updatedBy: 5 })],
    ['a part of a test', (stamp) => stamp.check({ amount: [0, '$.other'] }).set({ updatedBy: 5 })],
    ['a test of the context', (stamp) => stamp.when({ Fn: 'EQUALS', args: { other: 5 } }).set({ updatedBy: 5 })],
  ])('refuses the write where %s is missing', async (_, finish) => {
    const { Note, may, stamp, as, load, stored } = await notes();
    may('update').on(Note);
    finish(stamp('update').named('marks')).on(Note);
    const refusal = { ...FORBIDDEN, rule: 'marks', message: expect.stringContaining('cannot stamp') };
    await expect((await load()).update({ text: 'a' }, as({}))).rejects.toMatchObject(refusal);
    await Note.update({ text: 'a' }, { where: {}, ...as({}) }).catch((error) => expect(error).toMatchObject(refusal));
    expect(await stored('text')).toEqual([null, null]);
    await (await load()).update({ text: 'a' }, as({ other: 5 }));
    expect(await stored('updatedBy')).toEqual([5, null]);
  });

  it('needs no value for a write that it does not match', async () => {
    const { Note, may, stamp, as, load, stored } = await notes();
    may('update').on(Note);
    approval(stamp);
    await (await load()).update({ text: 'a' }, as({}));
    await expect((await load()).update({ status: 'approved' }, as({}))).rejects.toMatchObject(FORBIDDEN);
    expect(await stored('status')).toEqual(['pending', 'draft']);
  });

  it('throws where two stamps disagree, and refuses where one would set off another', async () => {
    const { Note, may, stamp, me, load, stored } = await notes();
    may('update').on(Note);
    stamp('update').set({ updatedBy: ME }).on(Note);
    stamp('update').check({ text: 'same' }).set({ updatedBy: 1 }).on(Note);
    stamp('update').check({ text: 'other' }).set({ updatedBy: 2 }).on(Note);
    stamp('update').check({ text: 'chain' }).set({ status: 'approved' }).on(Note);
    approval(stamp);
    await expect((await load()).update({ text: 'other' }, me)).rejects.toMatchObject({ code: 'INVALID_RULE' });
    const permission = await me.actor.execute('update').on(Note);
    expect(await permission.why(await load(), { changes: { text: 'other' } })).toMatchObject({
      verdict: 'refused',
      reason: expect.stringContaining('set "updatedBy" to different values'),
    });
    await expect((await load()).update({ text: 'chain' }, me)).rejects.toMatchObject(FORBIDDEN);
    await (await load()).update({ text: 'same' }, me);
    expect(await stored('text')).toEqual(['same', null]);
  });

  it('does not overwrite a write-once attribute', async () => {
    const { Note, may, stamp, as, load, stored } = await notes({ approvedBy: { type: INTEGER, noUpdate: true } });
    may('update').on(Note);
    stamp('update').set({ approvedBy: ME }).on(Note);
    await (await load()).update({ text: 'a' }, as({ id: 1 }));
    await expect((await load()).update({ text: 'b' }, as({ id: 2 }))).rejects.toThrow(/approvedBy/);
    expect(await stored('approvedBy')).toEqual([1, null]);
  });

  it('is known to allows, filter and verify', async () => {
    const { Note, may, stamp, as, load } = await notes();
    may('create').where({ createdBy: ME }).on(Note, ['text']);
    may('update').on(Note);
    stamp(['create', 'update']).set({ createdBy: ME }).on(Note);
    const permission = (action, context) => as(context).actor.execute(action).sync().on(Note);
    const creating = permission('create', { id: 1 });
    expect([creating.allows({ text: 'a' }), await creating.verify(Note.build({ text: 'a' }))]).toEqual([true, true]);
    expect(creating.filter({ text: 'a', createdBy: 7 })).toEqual({ text: 'a' });
    expect(await permission('update', { id: 1 }).verify(await load())).toBe(true);
    expect(await permission('update', {}).verify(await load())).toBe(false);
    expect(permission('update', {}).granted).toBe(false);
  });

  it('leaves out of whoCan the actors who lack a value', async () => {
    const { sequelize, ac, may, stamp, load, Note } = await notes();
    const User = sequelize.define('User', { badge: INTEGER });
    await User.sync();
    await User.bulkCreate([{ badge: 4 }, { badge: null }], root);
    may('update').on(Note);
    stamp('update').where({ status: 'pending' }).set({ updatedBy: '$.user.badge' }).on(Note);
    const users = ac.actors(User, { roles: 'user', context: { user: { badge: { $col: 'badge' } } } });
    const count = async (id) => User.count({ where: users.whoCan('update', await load(id)), ...root });
    expect([await count(1), await count(2)]).toEqual([1, 2]);
  });

  it('is reported, and not written, in report mode', async () => {
    const found: object[] = [];
    const { Note, may, stamp, me, load, stored } = await notes(
      {},
      { report: true, onReport: (one) => found.push(one) },
    );
    may('update').on(Note);
    stamp('update').set({ updatedBy: ME }).named('marks').on(Note);
    await (await load()).update({ text: 'a' }, me);
    expect(await stored('updatedBy')).toEqual([null, null]);
    expect(found).toMatchObject([{ kind: 'fields-withheld', fields: ['updatedBy'], rule: 'marks' }]);
  });

  it("keeps the roles' stamps under a boundary, and lends an extended role's only for writable fields", async () => {
    const { ac, Note, may, stamp, me, load, stored } = await notes();
    may('update').on(Note, ['text', 'amount']);
    stamp('update').set({ updatedBy: ME }).on(Note);
    ac.grant(['counter', 'approver']).execute(['read', 'update']).on(Note);
    ac.stamp('counter').execute('update').set({ amount: 0 }).on(Note);
    ac.stamp('approver').execute('update').set({ approvedBy: ME }).on(Note);
    const within = (row) => ({ actor: me.actor.within(ac.boundary([row])) });
    const row = { action: 'update', resource: 'Note', attributes: ['text'] };
    await (await load(1)).update({ text: 'a' }, within(row));
    await expect((await load(2)).update({ text: 'a' }, within({ extend: 'approver' }))).rejects.toMatchObject(
      FORBIDDEN,
    );
    await (await load(2)).update({ text: 'a' }, within({ extend: 'counter' }));
    expect([...(await stored('updatedBy')), ...(await stored('amount'))]).toEqual([1, 1, 5, 0]);
    expect(() => within({ ...row, attributes: '*', effect: 'stamp', set: { amount: 1 } })).toThrow(/can hold no "set"/);
  });
});
