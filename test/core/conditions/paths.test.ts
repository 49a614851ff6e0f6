import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, getValueByPath } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { selectedBy } from '../../support/rule-on.js';

const teams = [
  { id: 1, mail: 'ops@rootly.com', name: 'Sales (old)', on: true, size: '10', tags: ['a'], lead: { id: 7 } },
  { id: 2, mail: 'hr@path.org', name: `HR; "it's" [new]`, on: 1, size: '9', tags: [], 'x-y': 0, until: new Date(5e12) },
  { id: 3, mail: null, name: 'prototype', on: false, size: '', tags: ['a', 'b'], big: '9007199254740993' },
];
const idsAt = (selector: string) => [getValueByPath({ teams }, `$.teams${selector}.id`) ?? []].flat();

describe('a filter', () => {
  it.each([
    ["@.mail != 'ops@rootly.com'", [2, 3]],
    ["@.mail == 'hr@path.org'", [2]],
    ["@.mail != '@parent @property @root @.id'", [1, 2, 3]],
    ["@.name != 'Sales (old)' && @.on", [2]],
    [String.raw`@.name == 'HR; "it\'s" [new]'`, [2]],
    ["@.name == 'prototype'", [3]],
    ["@.name == ')]' || @.id>2", [3]],
    ['@.id == 1 || @.id == 2 && @.id == 3', [1]],
    ['(@.id == 1 || @.id == 2) && @.id != 1', [2]],
    ['!(@.id == 1) && !@.on', [3]],
    ['@.on == true', [1, 2]],
    ['@.on === true', [1]],
    ['@.on !== true', [2, 3]],
    ['@.size > 9', [1]],
    ['@.size == 0', []],
    ['@.size < 1', []],
    ["@.size < '9'", [1, 3]],
    ["@.tags == 'a'", []],
    ['@.mail < 1', []],
    ['@.mail == null', [3]],
    ['@.lead == null', [2, 3]],
    ['@.tags.length >= 1', [1, 3]],
    ["@.tags[1] == 'b'", [3]],
    ["@['x-y'] == 0", [2]],
    ['@.big == 9007199254740993', [3]],
    ['@.big == 9007199254740992', []],
    ["@.until > '2030-01-01T00:00:00Z'", [2]],
    ['@.lead.id != 8', [1]],
    ['!(@.lead.id == 8)', [1]],
    ['@.lead.id == 7 || @.id == 3', [1, 3]],
    ['@.ownerId == @.userId', []],
    ['@.id == @.tags.length', [1]],
  ])('%s selects %j', (filter, ids) => expect(idsAt(`[?(${filter})]`)).toEqual(ids));

  it('tests the item itself, and the values of an object', () => {
    expect(getValueByPath({ ids: [1, 2, 3] }, '$.ids[?(@>1)]')).toEqual([2, 3]);
    expect(getValueByPath({ byName: { a: { id: 1 }, b: { id: 2 } } }, '$.byName[?(@.id > 1)].id')).toBe(2);
  });

  it.each([
    '!@.id == 1',
    '1 < @.id < 3',
    "@.name == 'a' || 'b'",
    '(@.id && @.on) == true',
    '@.id-1 == 0',
    '@.id == 010',
    '@.id == 1e3',
    '@root.id',
    "@.name == 'a",
    String.raw`@.name == 'a\n'`,
    "@['constructor']",
    ')@.id(',
    '@.id & 1',
    '',
  ])('%s is refused when the rule is defined', (filter) => {
    const rule = new AccessControl().grant('user').execute('read');
    expect(() => rule.where({ id: `$.teams[?(${filter})].id` }).on('Doc')).toThrow(/the path|not a supported path/);
  });
});

describe('a selector', () => {
  it.each([
    ['[:0]', []],
    ['[0:0]', []],
    ['[1:0]', []],
    ['[:2]', [1, 2]],
    ['[-1:]', [3]],
    ['[:-1]', [1, 2]],
    ['[:]', [1, 2, 3]],
    ['[2,0,9]', [3, 1]],
    ['.*', [1, 2, 3]],
    ["[*]['*']", []],
    ['.', [1, 7, 2, 3]],
  ])('%s selects %j', (selector, ids) => expect(idsAt(selector)).toEqual(ids));

  it('takes a name in quotes as it stands', () => {
    const context = { list: [{ 'a,b': 1, a: 2, b: 3, '^': 4, 'x.y': 5 }] };
    const values = ['a,b', '^', 'x.y'].map((key) => getValueByPath(context, `$.list[*]['${key}']`));
    expect(values).toEqual([[1], [4], [5]]);
  });

  it('lists a Set, and descends through a cycle', () => {
    const user = { id: 1, groups: new Set([{ id: 2 }]), self: {} };
    user.self = user;
    expect(getValueByPath({ user }, '$.user.groups[*].id')).toEqual([2]);
    expect(getValueByPath({ user }, '$..id')).toEqual([1, 2]);
  });
});

describe.each(databases)('a path with a filter, on $name', (database) => {
  const setUp = usePolicyOn(database);

  it('selects the rows that it says, in a grant and in a deny', async () => {
    const { sequelize, ac } = setUp();
    const Doc = sequelize.define('Doc', { teamId: DataTypes.INTEGER });
    await Doc.sync();
    await Doc.bulkCreate([{ teamId: 1 }, { teamId: 2 }, { teamId: 3 }], root);
    const by = (selector) => selectedBy(ac, Doc, { teamId: `$.teams${selector}.id` }, { context: { teams } });

    expect(await by("[?(@.mail != 'ops@rootly.com')]")).toEqual([2, 3]);
    expect(await by("[?(@.name != 'Sales (old)' && @.on)]")).toEqual([2]);
    expect(await by('[:1]')).toEqual([1]);
    expect(await by('[:0]')).toEqual({ granted: [], denied: [1, 2, 3] });
  });
});
