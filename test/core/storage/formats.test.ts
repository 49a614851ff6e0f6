import { readFileSync } from 'node:fs';
import { AccessControl as RoleAcl } from 'role-acl';
import { DataTypes, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';

const conditions = {
  isStaff: ({ staff }) => staff === true,
  mine: ({ id }) => ({ ownerId: id }),
  small: ({ row }) => row.total < 10,
};
const masks = { initial: (name) => name[0] };

function everything() {
  const ac = new AccessControl({}, conditions, { masks });
  const when = { Fn: 'EQUALS', args: { '$.query.where': undefined } };
  ac.grant('user')
    .execute('read')
    .when(when)
    .where({ [Op.or]: [{ at: { [Op.lt]: new Date(5) } }, { big: 2n ** 60n }] })
    .mask({ name: masks.initial })
    .on('post', ['*', '!pin']);
  ac.grant('user')
    .execute('update')
    .where(conditions.mine)
    .where({ tag: { $value: '$.x' } })
    .check(true)
    .item('custom:small')
    .set({ by: '$.id', meta: { $date: 'x' } })
    .named('edit')
    .on('post');
  ac.deny('*').execute('*').where({ locked: true }).check(false).on('post');
  ac.grant('gone').execute('read').on('post');
  ac.extendRole('idle', 'gone').removeRoles('gone');
  ac.extendRole('staff', 'user', 'custom:isStaff');
  return ac;
}

describe('policy JSON', () => {
  const stored = readFileSync(new URL('../../fixtures/policy-v1.json', import.meta.url));

  it('round-trips without loss, through text and through getGrants', () => {
    const ac = everything();
    expect(AccessControl.fromJSON(ac.toJSON(), { conditions, masks }).toJSON()).toBe(ac.toJSON());
    expect(AccessControl.fromJSON(JSON.stringify(ac), { conditions, masks }).toJSON()).toBe(ac.toJSON());
    expect(new AccessControl(ac.getGrants(), conditions, { masks }).getGrants()).toEqual(ac.getGrants());
  });

  it('reads format version 1 whole', () => {
    const ac = AccessControl.fromJSON(stored, { conditions, masks });
    expect(JSON.parse(ac.toJSON())).toEqual(JSON.parse(everything().toJSON()));
    const row = { name: 'Ann', pin: 1, at: new Date(9), big: String(2n ** 60n), locked: false };
    const read = (context) => ac.can('staff').context(context).execute('read').sync().on('post');
    expect(read({ staff: true, query: {} }).filter(row)).toEqual({
      name: 'A',
      at: row.at,
      big: row.big,
      locked: false,
    });
    expect([
      read({ staff: true, query: { where: 1 } }).possible,
      read({ query: {} }).possible,
      ac.hasRole('idle'),
    ]).toEqual([false, false, true]);
  });

  it.each([
    ['a byte-order mark and CRLF', (text) => `\uFEFF${text.replaceAll('\n', '\r\n')}`],
    ['UTF-16', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le')],
    ['big-endian UTF-16', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16()],
    ['parsed already', JSON.parse],
  ])('reads a file with %s', (_, vary) => {
    expect(AccessControl.fromJSON(vary(String(stored)), { conditions, masks }).toJSON()).toBe(everything().toJSON());
  });

  it.each([
    [/not valid JSON/, '{"version":1,'],
    [/format version 2/, '{"version":2,"grants":[]}'],
    [/unknown key "grant"/, '{"version":1,"grant":[]}'],
    [/the key "where" twice/, '[{"role":"a","action":"b","resource":"c","where":{"x":1},"where":null}]'],
    [/the key "where" twice/, '[{"role":"a","action":"b","resource":"c","where":{"x":1},"wh\\u0065re":null}]'],
    [/neither UTF-8 nor UTF-16/, Buffer.from('[{"role":"é"}]', 'latin1')],
    [/UTF-16 with a byte-order mark/, Buffer.from('[]', 'utf16le')],
    [/"custom:mine" was not found/, String(stored).replace('initial', 'email')],
  ])('names what is wrong: %s', (message, text) => expect(() => AccessControl.fromJSON(text)).toThrow(message));

  it('refuses to store an inline function', () => {
    const ac = new AccessControl();
    ac.grant('user')
      .execute('read')
      .where(() => true)
      .named('inline')
      .on('post');
    expect(() => ac.toJSON()).toThrow(/Rule "inline": its where holds an inline function/);
  });

  it("reads role-acl's JSON, and runs its stored code only when trusted", () => {
    const old = new RoleAcl();
    old.registerConditionFunction('even', (context) => context.n % 2 === 0);
    old.grant('user').condition('custom:even').execute('read').on('post');
    old.extendRole('admin', 'user');
    const granted = (ac) => [2, 3].map((n) => ac.can('admin').context({ n }).execute('read').sync().on('post').granted);
    expect(() => AccessControl.fromJSON(old.toJSON())).toThrow(/trustFunctions/);
    expect(granted(AccessControl.fromJSON(old.toJSON(), { trustFunctions: true }))).toEqual([true, false]);
    expect(granted(AccessControl.fromJSON(old.toJSON(), { conditions: { even: ({ n }) => n === 3 } }))).toEqual([
      false,
      true,
    ]);
  });
});

describe('grant rows', () => {
  const condition = { Fn: 'EQUALS', args: { a: 1 } };
  const clean = [
    {
      role: 'user',
      resource: ['post', 'page'],
      action: ['read'],
      attributes: ['*', '!pin'],
      condition,
      where: { ownerId: '$.id' },
    },
    { role: 'user', effect: 'deny', resource: ['post'], action: ['delete'], attributes: ['*'] },
    { role: 'admin', extend: ['user'], condition },
  ];
  const empty = {
    extend: null,
    effect: null,
    resource: null,
    action: null,
    attributes: null,
    condition: null,
    where: null,
  };
  const kept = [
    { ...empty, role: 'admin', extend: 'user', condition: JSON.stringify(condition) },
    {
      ...empty,
      role: ' user ',
      resource: 'post, page\r\n',
      action: '["read"]',
      attributes: '*; ! pin',
      condition: ` ${JSON.stringify(condition)}\r\n`,
      where: '{"ownerId":"$.id"}',
    },
    { ...empty, role: 'user', effect: 'Deny ', resource: 'post', action: 'delete', attributes: '*' },
  ];
  const rulesOf = (...args) => JSON.parse(new AccessControl(...args).toJSON()).grants;

  it('load as people keep them', () => {
    const stamped = kept.map(({ role, ...row }, id) => ({
      '\uFEFFrole': role,
      ...row,
      id,
      created_at: new Date(),
      updatedAt: 'x',
      deletedAt: null,
    }));
    expect(rulesOf(stamped)).toEqual(rulesOf(clean));
  });

  it.each(databases)('load from a table on $name, as instances and as raw rows', async (database) => {
    const { sequelize, close } = connect(database);
    try {
      const Grant = sequelize.define(
        'Grant',
        Object.fromEntries(['role', ...Object.keys(empty)].map((key) => [key, DataTypes.TEXT])),
      );
      await Grant.sync();
      await Grant.bulkCreate(kept);
      expect(rulesOf(await Grant.findAll({ order: ['id'] }))).toEqual(rulesOf(clean));
      expect(rulesOf(await Grant.findAll({ order: ['id'], raw: true }))).toEqual(rulesOf(clean));
      const partial = await Grant.findAll({ attributes: { exclude: ['where'] } });
      expect(() => rulesOf(partial)).toThrow(/"where" column was not loaded/);
    } finally {
      await close();
    }
  });

  it.each([
    [/Grant 2: unknown key "Condition"\. Did you mean "condition"/, { Condition: condition }],
    [/unknown key "enabled"/, { enabled: false }],
    [/attributes are null/, { attributes: null }],
    [/empty text/, { where: '' }],
    [/"where" is not valid JSON/, { where: '{ownerId: 1}' }],
    [/effect must be/, { effect: 'forbid' }],
    [/marked as deleted/, { deletedAt: new Date() }],
    [/both "extend" and/, { extend: 'admin' }],
  ])('refuse to guess, and keep the old rules: %s', (message, change) => {
    const ac = new AccessControl(clean);
    expect(() => ac.setGrants([clean[1], { ...clean[0], ...change }])).toThrow(message);
    expect(JSON.parse(ac.toJSON()).grants).toEqual(rulesOf(clean));
  });

  it('skip the keys that the caller lists as ignored', () => {
    expect(
      rulesOf(
        clean.map((row) => ({ ...row, comment: 'x' })),
        {},
        { ignore: ['comment'] },
      ),
    ).toEqual(rulesOf(clean));
  });
});
