import { DataTypes, fn } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, attributeRules, guard } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root, useModels } from '../../support/models.js';

const { STRING, VIRTUAL } = DataTypes;

describe.each(databases.flatMap((database) => [false, true].map((guarded) => ({ ...database, guarded }))))(
  'transformations on $name (guarded: $guarded)',
  (database) => {
    const sequelize = useModels(database);
    const Team = sequelize.define('Team', {});
    const User = sequelize.define('User', {
      email: { type: STRING, trim: true, lowercase: true },
      code: { type: STRING, trim: true, uppercase: true, append: '-x', field: 'the_code' },
      tag: {
        type: STRING,
        trim: true,
        set(value) {
          this.setDataValue('tag', `[${value}]`);
        },
      },
      password: {
        type: VIRTUAL,
        trim: true,
        set(value) {
          this.setDataValue('hash', `#${value}`);
        },
      },
      hash: { type: STRING, hidden: true },
    });
    Team.hasMany(User, { as: 'users' });
    const ac = new AccessControl();
    ac.grant('user').execute('*').on('*');
    ac.deny('user').execute(['create', 'update']).check({ email: 'root@x.io' }).on('User');
    if (database.guarded) guard(sequelize, ac);
    attributeRules(sequelize, { transformations: { append: (value, definition) => value + definition.append } });
    const as = database.guarded ? { actor: ac.can('user') } : {};
    const given = { email: ' A@X.io ', code: ' c ' };
    const all = { where: {}, ...as };
    const stored = async (write) => write(await User.create({ id: 1 }, as));

    it.each(
      Object.entries({
        create: () => User.create(given, as),
        assignment: () => Object.assign(User.build(), given).save(as),
        bulkCreate: () => User.bulkCreate([given], as),
        upsert: () => stored(() => User.upsert({ id: 1, ...given }, as)),
        'instance update': () => stored((user) => user.update(given, as)),
        'bulk update': () => stored(() => User.update(given, all)),
        'bulk update without validation': () => stored(() => User.update(given, { ...all, validate: false })),
        'bulk update without hooks': () =>
          stored(() => User.update(given, { ...all, hooks: false, sideEffects: false })),
        'bulk update with individual hooks': () => stored(() => User.update(given, { ...all, individualHooks: true })),
        'nested create': () => Team.create({ users: [given] }, { include: 'users', ...as }),
        'association method': async () => (await Team.create({}, as)).createUser({ ...given }, as),
      }),
    )('run once, in order, on %s', async (_, write) => {
      await write();
      expect(await User.findAll({ raw: true, ...root })).toMatchObject([{ email: 'a@x.io', code: 'C-x' }]);
    });

    it("run before the attribute's own setter", async () => {
      expect(User.build({ tag: ' t ' }).tag).toBe('[t]');
      await stored(() => User.update({ tag: ' u ', password: ' p ' }, all));
      expect(await User.findOne({ raw: true, ...root })).toMatchObject({ tag: '[u]', hash: '#p' });
    });

    it('leave alone null, SQL, raw values and loaded rows', async () => {
      expect(User.build({ code: null }).code).toBeNull();
      await User.build({ id: 1 }).set(given, { raw: true }).set('code', fn('lower', 'Q')).save(root);
      const user = await User.findOne(as);
      expect([user.email, user.code]).toEqual([' A@X.io ', 'q']);
      expect(user.set({ email: user.email }).changed()).toBe(false);
      await User.update({ code: fn('lower', 'R') }, all);
      expect((await user.reload(as)).code).toBe('r');
    });

    it.runIf(database.guarded)('run before the policy is checked', async () => {
      const forbidden = { code: 'FORBIDDEN' };
      await expect(User.create({ email: ' ROOT@x.io' }, as)).rejects.toMatchObject(forbidden);
      await expect(
        stored(() => User.update({ email: ' ROOT@x.io' }, { ...all, validate: false })),
      ).rejects.toMatchObject(forbidden);
      expect(await User.update({ email: ' ROOTS@x.io' }, all)).toEqual([1]);
    });
  },
);

describe('a transformation with the name of a built-in one', () => {
  const sequelize = useModels(databases[0]);
  attributeRules(sequelize, { transformations: { trim: (value) => value.replace(/^-+|-+$/g, '') } });
  const Row = sequelize.define('Row', { on: { type: STRING, trim: true }, off: { type: STRING, trim: false } });

  it('replaces it', () => {
    expect(Row.build({ on: '- a-', off: '-a' }).get()).toMatchObject({ on: ' a', off: '-a' });
  });
});
