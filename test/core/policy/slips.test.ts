import { Op } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';

describe('slips that would lose a restriction', () => {
  let ac: AccessControl;
  beforeEach(() => void (ac = new AccessControl()));
  const read = () => ac.grant('user').execute('read');
  const ask = () => ac.can('user').execute('read').sync().on('post');
  const row = { role: 'user', action: 'read', resource: 'post' };

  it.each([
    ['a whole row', () => ac.grant(row).where({ a: 1 }).on('post')],
    ['.on()', () => read().on('post', ['a']).where({ a: 1 }).commit()],
  ])('a where after %s stops all decisions', (_, define) => {
    expect(define).toThrow('cannot narrow');
    expect(ask).toThrow('never committed');
  });

  it('a chain may still give more under a condition', () => {
    read().on('post', ['a']).where({ a: 1 }).on('post', ['b']);
    expect(
      ask().filter([
        { a: 1, b: 1 },
        { a: 2, b: 2 },
      ]),
    ).toEqual([{ a: 1, b: 1 }, { a: 2 }]);
  });

  it.each([
    ['two arguments', () => ac.deny('user').execute('update', 'delete'), 'one list'],
    [
      'two lists of denied actions',
      () => ac.deny('user').execute('update').execute('delete'),
      '"update" would be lost',
    ],
    ['two lists of attributes', () => read().attributes(['*', '!a']).on('post', ['*', '!b']), 'would be lost'],
    ['a path without its dot', () => read().where({ name: '$user.name' }).on('post'), 'is not a path'],
    ['a minus for an exclusion', () => read().on('post', '*,-secret'), 'starts with "!"'],
    [
      'Op.like',
      () =>
        read()
          .where({ name: { [Op.like]: 'a%' } })
          .on('post'),
      '$startsWith',
    ],
    ['text to ignore', () => ac.setGrants([{ ...row, where: { a: 1 } }], { ignore: 'somewhere' }), 'a list of keys'],
    ['an empty cell', () => ac.setGrants([{ ...row, where: '' }]), 'store null'],
    ['a stored policy as grants', () => ac.setGrants(JSON.parse(ac.toJSON())), 'fromJSON'],
    [
      'an asynchronous mask',
      () => (
        read()
          .mask({ a: async () => 1 })
          .on('post'),
        ask().filter({ a: 1 })
      ),
      'synchronous',
    ],
  ])('%s is an error', (_, slip, message) => expect(slip).toThrow(message));

  it('one extension cannot replace another', () => {
    const extension = { role: 'heir', extend: 'user' };
    expect(() => ac.setGrants([row, extension, { ...extension, condition: { Fn: 'EQUALS', args: { a: 1 } } }])).toThrow(
      'another condition',
    );
    expect(ac.setGrants([row, extension, extension]).can('heir').execute('read').sync().on('post').granted).toBe(true);
  });

  it('stores any text, and takes null for no grants', () => {
    read()
      .where({ a: ['\uFFFD', { $value: '$user.name' }] })
      .on('post');
    ac = AccessControl.fromJSON(ac.toJSON());
    expect(['\uFFFD', '$user.name', 'x'].map((a) => ask().allows({ a }))).toEqual([true, true, false]);
    expect(new AccessControl(null, null).getRoles()).toEqual([]);
  });
});
