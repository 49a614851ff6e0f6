import { DataTypes } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, attributeRules, guard } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { json, root, useModels } from '../../support/models.js';

const { STRING, INTEGER } = DataTypes;
const ROW = { id: 1, name: 'n', email: 'e', password: 'p', level: 1 };

function defineUsers(sequelize) {
  const User = sequelize.define(
    'User',
    {
      name: STRING,
      email: { type: STRING, roles: { admin: { get: true }, self: true } },
      password: { type: STRING, roles: false },
      level: { type: INTEGER, roles: { admin: true, self: { get: true, set: false } } },
    },
    { timestamps: false },
  );
  const Team = sequelize.define('Team', {}, { timestamps: false });
  Team.hasMany(User, { as: 'users', foreignKey: 'teamId' });
  beforeEach(() => Team.create({ id: 1, users: [ROW] }, { include: 'users', ...root }));
  const stored = (id = 1) => User.findByPk(id, { raw: true, ...root });
  return { User, Team, stored };
}

describe.each(databases)('attribute roles without a policy on $name', (database) => {
  const sequelize = useModels(database);
  attributeRules(sequelize);
  const { User, Team, stored } = defineUsers(sequelize);
  const Club = sequelize.define(
    'Club',
    {
      size: INTEGER,
      least: { type: INTEGER, roles: { admin: true } },
      twice: {
        type: DataTypes.VIRTUAL,
        get() {
          return this.least * 2;
        },
      },
    },
    {
      validate: {
        large() {
          if (this.size < this.least) throw new Error('too small');
        },
      },
    },
  );
  const Seat = sequelize.define('Seat', { chairs: { type: DataTypes.BOOLEAN, roles: { admin: true } } });
  Club.belongsToMany(User, { as: 'members', through: Seat });
  Club.belongsTo(User, { as: 'contact', targetKey: 'level', foreignKey: 'contactLevel', constraints: false });

  it('gives each role what it may get, at every depth', async () => {
    const team = await Team.findOne({ include: 'users' });
    const [user] = team.users;
    const open = { id: 1, name: 'n', teamId: 1 };
    expect([user.get(), json(team).users[0], user.get({ role: 'other' })]).toEqual([open, open, open]);
    const admin = { ...open, email: 'e', level: 1 };
    expect([team.get({ plain: true, role: 'admin' }).users[0], team.toJSON({ role: 'admin' }).users[0]]).toEqual([
      admin,
      admin,
    ]);
    expect(user.get({ raw: true })).toEqual({ ...ROW, teamId: 1 });
    expect([user.email, user.get('email', { role: 'self' }), user.get('password', { raw: true })]).toEqual([
      undefined,
      'e',
      'p',
    ]);
  });

  it('lets hooks and validators see a value that is about to be saved', () => {
    expect(User.build({ password: 'p' }).password).toBe('p');
  });

  it.each(
    Object.entries({
      set: async (values, options) => (await User.findOne()).set(values, options).save(),
      'instance update': async (values, options) => (await User.findOne()).update(values, options),
      'bulk update': (values, options) => User.update(values, { where: {}, ...options }),
      upsert: (values, options) => User.upsert({ id: 1, ...values }, options),
    }),
  )('leaves out of %s what the role may not set', async (_, write) => {
    await write({ email: 'e2', level: 2, password: 'p2' }, { role: 'self' });
    expect(await stored()).toMatchObject({ email: 'e2', level: 1, password: 'p' });
    await write({ name: 'n2', email: 'e3' }, { role: undefined });
    await write({ email: 'e3', level: 3 }, { role: 'admin' });
    expect(await stored()).toMatchObject({ name: 'n2', email: 'e2', level: 3 });
    await write({ password: 'p4' }, {});
    expect((await stored()).password).toBe('p4');
  });

  it('does so for the instance of a class, and for a column under another spelling', async () => {
    class Input {
      email = 'e2';
      level = 9;
    }
    await User.update(new Input(), { where: {}, role: 'self' });
    await (await User.findOne()).update(new Input(), { role: 'self' });
    await User.increment('LEVEL', { where: {}, role: 'self' });
    expect(await stored()).toMatchObject({ email: 'e2', level: 1 });
  });

  it('does so for a nested joining row', async () => {
    const create = (id, role) =>
      Club.create({ id, members: [{ id, Seat: { chairs: true } }] }, { include: 'members', role });
    await create(2, 'self').then(() => create(3, 'admin'));
    expect((await Seat.findAll({ order: ['ClubId'], raw: true })).map(({ chairs }) => Boolean(chairs))).toEqual([
      false,
      true,
    ]);
  });

  it('lets validators, getters, associations and system work get an attribute by name', async () => {
    const user = await User.findOne();
    await expect(
      Club.create({ id: 1, least: 5, size: 5 })
        .then((club) => club.reload())
        .then((club) => club.update({ size: 1 })),
    ).rejects.toThrow('too small');
    const club = await Club.findOne();
    expect([club.get().twice, club.get({ role: 'admin' }).twice]).toEqual([NaN, 10]);
    await club.setContact(user);
    expect((await club.reload()).contactLevel).toBe(1);
    const loaded = await root.actor.run(() => User.findOne());
    expect([user.password, loaded.password, json(loaded).password]).toEqual([undefined, 'p', undefined]);
  });

  it('does so for new rows, nested rows and increments', async () => {
    const self = { role: 'self' };
    await User.create({ id: 2, email: 'e', level: 9 }, self);
    await User.bulkCreate([{ id: 3, email: 'e', level: 9 }], self);
    await Team.create({ id: 2, users: [{ id: 4, email: 'e', level: 9 }] }, { include: 'users', ...self });
    await Team.build({ id: 3, users: [{ id: 5, email: 'e', level: 9 }] }, { include: 'users', ...self }).save();
    for (const id of [2, 3, 4, 5]) expect(await stored(id)).toMatchObject({ email: 'e', level: null });
    await User.increment('level', { where: {}, ...self });
    await User.increment('level', { where: {}, by: 5, role: 'admin' });
    expect((await stored()).level).toBe(6);
  });
});

describe.each(databases)('attribute roles under a policy on $name', (database) => {
  const sequelize = useModels(database);
  const { User, Team, stored } = defineUsers(sequelize);
  const ac = new AccessControl();
  ac.grant(['self', 'other']).execute(['read', 'create', 'update']).on(['User', 'Team']);
  ac.grant('admin').execute(['read', 'update']).on('User', ['*', '!email']);
  ac.grant('heir').extend('self');
  ac.grant('stand-in').extend('other');
  ac.extendRole('stand-in', 'self', { Fn: 'EQUALS', args: { onDuty: true } });
  guard(sequelize, ac);
  const as = (role, context = {}) => ({ actor: ac.can(role).context(context) });
  const keys = async (options) => Object.keys(json(await User.findOne(options))).filter((key) => !/id$/i.test(key));
  const forbidden = { code: 'FORBIDDEN' };

  it("narrows the grants by the actor's roles, and never widens them", async () => {
    expect(await keys(as('other'))).toEqual(['name']);
    expect(await keys(as('self'))).toEqual(['name', 'email', 'level']);
    expect(await keys(as('admin'))).toEqual(['name', 'level']);
    expect((await User.findOne(as('self'))).email).toBe('e');
  });

  it('counts inherited roles, under the conditions of their extensions', async () => {
    expect(await keys(as('heir'))).toContain('email');
    expect(await keys(as('stand-in', { onDuty: true }))).toContain('email');
    expect(await keys(as('stand-in', { onDuty: false }))).not.toContain('email');
    expect(await keys(as('stand-in'))).not.toContain('email');
  });

  it('holds in includes, raw rows and filters, whatever role get() names', async () => {
    const { users } = await Team.findOne({ include: 'users', ...as('other') });
    expect([users[0].get({ raw: true }).email, users[0].get({ role: 'admin' }).email]).toEqual([undefined, undefined]);
    expect(await User.findOne({ raw: true, ...as('self') })).not.toHaveProperty('password');
    await expect(User.count({ where: { email: 'e' }, ...as('other') })).rejects.toMatchObject(forbidden);
    expect(await User.count({ where: { email: 'e' }, ...as('self') })).toBe(1);
  });

  it('refuses a write that the roles do not allow', async () => {
    const refusal = { ...forbidden, fields: ['level'], rule: 'roles of User.level' };
    await expect(User.update({ level: 2 }, { where: {}, ...as('self') })).rejects.toMatchObject(refusal);
    await expect(User.create({ id: 2, level: 2 }, as('self'))).rejects.toMatchObject(refusal);
    await expect(User.upsert({ id: 1, level: 2 }, as('self'))).rejects.toMatchObject(refusal);
    await User.update({ email: 'e2' }, { where: {}, ...as('self') });
    await User.increment('level', { where: {}, ...as('admin') });
    expect(await stored()).toMatchObject({ email: 'e2', level: 2 });
  });
});
