import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl as CoreAccessControl } from '../../../src/core/index.js';
import { AccessControl, guard } from '../../../src/index.js';
import { databases, sqlite } from '../../support/databases.js';
import { useModels } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

describe.each(databases)('a deny beside a preset on $name', (database) => {
  const sequelize = useModels(database);
  const Doc = sequelize.define('Doc', { shopId: DataTypes.INTEGER, title: DataTypes.STRING });
  const ac = new AccessControl();
  ac.grant(['forced', 'barred', 'free']).execute('create').set({ shopId: '$.shop' }).on('Doc', ['title']);
  ac.grant('free').execute('create').where({ title: 'free' }).on('Doc');
  ac.deny(['forced', 'free'])
    .execute('create')
    .where({ shopId: { $ne: '$.shop' } })
    .on('Doc');
  ac.deny('barred').execute('create').where({ shopId: '$.shop' }).on('Doc');
  guard(sequelize, ac);

  it.each([
    ['forced', 'a', true],
    ['barred', 'a', false],
    ['free', 'a', true],
    ['free', 'free', false],
  ])('gives %s, creating "%s", the answer that the guard gives: %s', async (role, title, expected) => {
    const actor = ac.can(role).context({ shop: 1 });
    const permission = await actor.execute('create').on('Doc');
    const created = await Doc.create({ title }, { actor }).then(Boolean, ({ code }) => code !== 'FORBIDDEN');
    const answers = [permission.allows({ title }), await permission.verify(Doc.build({ title })), created];
    expect(answers).toEqual([expected, expected, expected]);
  });
});

const TENANT = { shopId: '$.shop' };
const ELSEWHERE = { shopId: { $ne: '$.shop' } };

/** Policies on `Doc`, each with the input of a create, whether that is allowed, and what `attributes` then lists. */
const POLICIES: Record<string, [define: (may, mayNot) => void, input: object, allowed: boolean, always: string[]]> = {
  'a preset that lifts a deny': [
    (may, mayNot) => {
      may().set(TENANT).on('Doc', ['title']);
      mayNot().where(ELSEWHERE).on('Doc');
    },
    { title: 'a' },
    true,
    ['title'],
  ],
  'a preset that sets off a deny': [
    (may, mayNot) => {
      may().set(TENANT).on('Doc', ['title']);
      mayNot().where(TENANT).on('Doc');
    },
    { title: 'a' },
    false,
    [],
  ],
  'a preset that meets its own grant': [
    (may) => may().where(TENANT).set(TENANT).on('Doc', ['title']),
    { title: 'a' },
    true,
    ['title'],
  ],
  'presets of two grants that lift a deny together': [
    (may, mayNot) => {
      may().set(TENANT).on('Doc', ['title']);
      may().set({ note: 'new' }).on('Doc', ['title']);
      mayNot()
        .where({ $or: [ELSEWHERE, { note: { $ne: 'new' } }] })
        .on('Doc');
    },
    { title: 'a' },
    true,
    ['title'],
  ],
  'a field that only a grant with presets lists': [
    (may, mayNot) => {
      may().on('Doc', ['title']);
      may().set(TENANT).on('Doc', ['note']);
      mayNot().where(ELSEWHERE).on('Doc');
    },
    { title: 'a', note: 'b' },
    true,
    [],
  ],
  'a preset that meets an item function': [
    (may, mayNot) => {
      may()
        .set(TENANT)
        .item(({ row }) => row.shopId === 1)
        .on('Doc', ['title']);
      mayNot()
        .item(({ row }) => row.shopId !== 1)
        .on('Doc');
    },
    { title: 'a' },
    true,
    [],
  ],
};

describe.each(Object.entries(POLICIES))('each question of a permission, under %s', (_, policy) => {
  const [define, input, allowed, always] = policy;
  const policyOn = usePolicyOn(sqlite);

  function expectAnswers(permission) {
    expect({
      allows: [permission.allows(input), permission.allows(input, 'title')],
      filtered: permission.filter({ ...input, secret: 1 }),
      verdict: permission.explain(input).verdict,
      attributes: permission.attributes,
      possible: permission.possible,
    }).toEqual({
      allows: [allowed, allowed],
      filtered: allowed ? input : {},
      verdict: allowed ? 'allowed' : 'refused',
      attributes: always,
      possible: allowed,
    });
  }

  it('gets the answer of the guard', async () => {
    const { sequelize, ac, may, mayNot } = policyOn();
    const Doc = sequelize.define('Doc', { shopId: DataTypes.INTEGER, title: DataTypes.STRING, note: DataTypes.STRING });
    await sequelize.sync();
    define(
      () => may('create'),
      () => mayNot('create'),
    );
    const actor = ac.can('user').context({ shop: 1 });
    const permission = await actor.execute('create').on('Doc');
    expectAnswers(permission);
    const created = await Doc.create(input, { actor }).then(Boolean, ({ code }) => code !== 'FORBIDDEN');
    expect([created, await permission.verify(Doc.build(input))]).toEqual([allowed, allowed]);
  });

  it('gets that answer in the core entry too', () => {
    const ac = new CoreAccessControl();
    define(
      () => ac.grant('user').execute('create'),
      () => ac.deny('user').execute('create'),
    );
    expectAnswers(ac.can('user').context({ shop: 1 }).execute('create').sync().on('Doc'));
  });
});

describe('presets of two grants that differ', () => {
  const policyOn = usePolicyOn(sqlite);
  const outcomeOf = async (ask) => {
    try {
      return Boolean(await ask());
    } catch ({ code, message }) {
      return code === 'FORBIDDEN' ? false : `${code}: ${message}`;
    }
  };
  const CONFLICT = expect.stringMatching(/^INVALID_RULE: .* set "shopId" to different values/);

  it.each([
    ['both apply', { title: 'both' }, 2, CONFLICT],
    ['the context makes them agree', { title: 'both' }, 1, true],
    ['only one applies', { title: 'one' }, 2, true],
    ['a grant without presets allows the row', { title: 'free' }, 2, true],
    ['that grant does not list a field', { title: 'free', note: 'a' }, 2, CONFLICT],
  ])('give each question the outcome of the write where %s', async (_, input, shop, expected) => {
    const { sequelize, ac, may } = policyOn();
    const Doc = sequelize.define('Doc', { shopId: DataTypes.INTEGER, title: DataTypes.STRING, note: DataTypes.STRING });
    await sequelize.sync();
    may('create').set({ shopId: 1 }).on('Doc', ['title', 'note']);
    may('create')
      .where({ title: ['both', 'free'] })
      .set(TENANT)
      .on('Doc', ['title', 'note']);
    may('create').where({ title: 'free' }).on('Doc', ['title']);
    const actor = ac.can('user').context({ shop });
    const permission = await actor.execute('create').on('Doc');
    const written = await outcomeOf(() => Doc.create(input, { actor }));
    expect(written).toEqual(expected);
    const questions = [
      () => permission.allows(input),
      () => permission.allows(input, 'title'),
      () => permission.filter(input).title,
      () => permission.verify(Doc.build(input)),
      () => permission.explain(input).verdict === 'allowed',
    ];
    expect(await Promise.all(questions.map(outcomeOf))).toEqual(questions.map(() => written));
  });

  it('compares bytes by their content', async () => {
    const { sequelize, ac, may } = policyOn();
    const Doc = sequelize.define('Doc', { seal: DataTypes.BLOB });
    await sequelize.sync();
    for (const seal of ['$.first', '$.second']) may('create').set({ seal }).on('Doc');
    const create = (second) =>
      Doc.create({}, { actor: ac.can('user').context({ first: Buffer.from('a'), second: Buffer.from(second) }) });
    await create('a');
    await expect(create('b')).rejects.toMatchObject({ code: 'INVALID_RULE' });
  });
});

describe('a preset of an update', () => {
  function permissionFor(check: object, actions = ['update']) {
    const ac = new AccessControl();
    ac.grant('user').execute(actions).set(TENANT).check(check).on('Doc', ['title']);
    ac.grant('user').execute('read').where(TENANT).on('Doc');
    return (asked) => ac.can('user').context({ shop: 1 }).execute(asked).sync().on('Doc');
  }

  it.each([
    [TENANT, true, 'allowed'],
    [ELSEWHERE, false, 'refused'],
  ])('answers the check %j for every row', (check, expected, verdict) => {
    const permission = permissionFor(check)('update');
    expect([permission.granted, permission.possible, permission.explain().verdict]).toEqual([
      expected,
      expected,
      verdict,
    ]);
  });

  it('says nothing of another action that is asked with its own', () => {
    const ask = permissionFor(TENANT, ['create']);
    expect([ask('create').granted, ask(['create', 'read']).granted]).toEqual([true, false]);
  });

  it('is among the changes that an item function gets', () => {
    const ac = new AccessControl();
    const isMoved = ({ row, changes }) => row.shopId === 2 && changes.shopId === 1;
    ac.grant('user').execute('update').set(TENANT).item(isMoved).on('Doc', ['title']);
    const permission = ac.can('user').context({ shop: 1 }).execute('update').sync().on('Doc');
    const filtered = [2, 3].map((shopId) => permission.filter({ title: 'a' }, { row: { shopId } }));
    expect(filtered).toEqual([{ title: 'a' }, {}]);
  });
});
