import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { exactCollation } from '../../support/collations.js';
import { databases, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { isMysqlFamily, usePolicyOn } from '../../support/policy-on.js';
import { isAllowed, selectedBy } from '../../support/rule-on.js';

const { INTEGER, STRING } = DataTypes;
const $ignoreCase = true;

describe.each(databases)('$ignoreCase on $name', (database) => {
  const policyOn = usePolicyOn(database);

  async function users() {
    const setup = policyOn();
    // A deny follows a looser collation too, which `collations.test.ts` is about.
    const text = isMysqlFamily(database) ? `VARCHAR(40) COLLATE ${exactCollation(database)}` : STRING;
    const User = setup.sequelize.define('User', { email: text, login: text });
    await setup.sequelize.sync();
    // The last one starts with the Kelvin sign, which Unicode lowers to k.
    const emails = ['kim@é.org', 'KIM@é.ORG', 'kim@É.org', 'kim@e.org', 'kim@é.org ', '_', null, '\u212Aim@é.org'];
    await User.bulkCreate(
      emails.map((email) => ({ email, login: 'Kim@é.org' })),
      root,
    );
    return { ...setup, User };
  }

  it('ignores the case of ASCII letters, and nothing else', async () => {
    const { ac, User } = await users();
    for (const [email, expected] of [
      [{ $eq: '$.email', $ignoreCase }, [1, 2]],
      [{ $eq: '$.email', $ignoreCase: false }, []],
      [{ $notIn: ['KIM@é.org', 'KIM@E.ORG'], $ignoreCase }, [3, 5, 6, 7, 8]],
      [{ $or: [{ $endsWith: 'É.ORG' }, { $substring: '@E' }], $ignoreCase }, [3, 4]],
      [{ $startsWith: 'KIM', $not: { $startsWith: 'kim', $ignoreCase: false }, $ignoreCase }, [2]],
      [{ $lt: 'A', $ignoreCase }, [6]],
      [{ $col: 'login', $ignoreCase }, [1, 2]],
    ])
      expect(await selectedBy(ac, User, { email }, { context: { email: 'Kim@é.Org' } }), JSON.stringify(email)).toEqual(
        expected,
      );
  });

  it('checks writes', async () => {
    const { User, may, mayNot, me } = await users();
    may('*').on('User');
    mayNot(['create', 'update'])
      .check({ email: { $startsWith: 'admin@', $ignoreCase } })
      .on('User');
    mayNot('update')
      .check({ login: { $ne: { $old: 'login' }, $ignoreCase } })
      .on('User');
    const create = (email) => isAllowed(User.create({ email }, me));
    const update = (values) => isAllowed(User.update(values, { where: { id: 1 }, ...me }));
    expect([await create('ADMIN@x'), await create('ADMIN2@x')]).toEqual([false, true]);
    expect([await update({ email: 'Admin@é' }), await update({ email: 'Ádmin@é' })]).toEqual([false, true]);
    expect([await update({ login: 'KIM@É.org' }), await update({ login: 'KIM@é.org' })]).toEqual([false, true]);
  });
});

describe('$ignoreCase', () => {
  const policyOn = usePolicyOn(sqlite);

  it.each([
    [{ email: { $ignoreCase } }, 'needs a comparison beside it'],
    [{ email: { $eq: 'a', $ignoreCase: 'true' } }, 'takes true or false'],
    [{ email: 'a', $ignoreCase }, 'belongs under a column'],
    [{ email: { $eq: 'a', $ignorecase: true } }, 'Did you mean "$ignoreCase"'],
    [{ age: { $eq: 1, $ignoreCase } }, '$ignoreCase applies to text, and "age" is INTEGER'],
    [{ friends: { $some: { email: 'a' }, $ignoreCase } }, 'not beside a relation condition'],
  ])('is refused in %j', async (where, message) => {
    const { sequelize, may, me } = policyOn();
    const User = sequelize.define('User', { email: STRING, age: INTEGER });
    await expect(async () => may('read').where(where).on('User') && User.findAll(me)).rejects.toThrow(message);
  });

  it('holds without a model, however often it is asked', () => {
    const where = { email: { $eq: '$.email', $ignoreCase } };
    const ac = new AccessControl([{ role: 'user', action: 'read', resource: 'User', where }]);
    for (let round = 0; round < 5; round++) {
      const permission = ac.can('user').context({ email: 'aB' }).execute('read').sync().on('User');
      expect(['Ab', 'Ac'].map((email) => permission.allows({ email }))).toEqual([true, false]);
    }
  });
});
