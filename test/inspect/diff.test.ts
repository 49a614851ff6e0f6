import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { diffOf } from '../../src/inspect/diff/diff.js';
import { diffAsMarkdown, diffAsText } from '../../src/inspect/diff/report.js';
import { readStored } from '../../src/inspect/diff/stored-policy.js';
import { schemasOf } from '../../src/inspect/policy-analysis.js';
import { connect, sqlite } from '../support/databases.js';
import { defineShop, OWN } from '../support/shop.js';

const { sequelize } = connect(sqlite);
defineShop(sequelize);
const MODELS = schemasOf(sequelize as never);

const read = (rest = {}) => ({ role: 'user', action: 'read', resource: 'Order', ...rest });
const write = (rest = {}) => read({ action: 'update', ...rest });
const deny = (rest = {}) => read({ effect: 'deny', ...rest });
const stored = (policy) => readStored(Buffer.from(JSON.stringify(policy)), undefined);
const diff = (before, after, models = []) => diffOf(stored(before), stored(after), models);
const headlines = (...args: Parameters<typeof diff>) =>
  diffAsText(diff(...args), { width: 200, colours: false })
    .split('\n')
    .filter((line) => /^\S/.test(line));

describe.each([
  ['without', []],
  ['with', MODELS],
])('a diff %s models', (_, models) => {
  const directions = (before, after) => diff(before, after, models).changes.map(({ direction }) => direction);

  it.each([
    ['a condition that is dropped', [read({ where: OWN })], [read()]],
    ['a limit that is raised', [read({ where: { margin: { $lt: 5 } } })], [read({ where: { margin: { $lt: 10 } } })]],
    ['a longer list', [read({ where: { status: 'a' } })], [read({ where: { status: ['a', 'b'] } })]],
    ['an exclusion that is dropped', [read({ attributes: ['*', '!margin'] })], [read()]],
    ['a mask that is dropped', [read({ mask: { note: 'initials' } })], [read()]],
    ['a deny that is dropped', [read(), deny({ where: { status: 'a' } })], [read()]],
    ['a check that is turned off', [write({ where: OWN })], [write({ where: OWN, check: true })]],
    ['a preset that is dropped', [write({ set: OWN })], [write()]],
    ['a function that is dropped', [read({ condition: 'custom:isOpen' })], [read()]],
    [
      'an exclusion that only overlaps a path',
      [read({ resource: 'doc', attributes: ['author', '!*.email'] })],
      [read({ resource: 'doc', attributes: ['author'] })],
    ],
    [
      'an exclusion that only overlaps a wildcard',
      [read({ resource: 'doc', attributes: ['a*', '!*Secret'] })],
      [read({ resource: 'doc', attributes: ['a*'] })],
    ],
    [
      'a deny that only overlaps a wildcard resource',
      [read({ resource: 'report*' }), deny({ role: '*', resource: '*secret' })],
      [read({ resource: 'report*' })],
    ],
    [
      'a deny that only overlaps a wildcard action',
      [read({ action: 'export*' }), deny({ role: '*', action: '*all' })],
      [read({ action: 'export*' })],
    ],
    ['a test that now passes a missing value', [read({ where: { $or: [OWN, { $not: OWN }] } })], [read()]],
  ])('sees a gain in %s, and the other way round a loss', (_, before, after) => {
    expect([directions(before, after), directions(after, before)]).toEqual([['gains'], ['loses']]);
  });

  it.each([
    ['new names and a new order', [read({ name: 'a' }), write()], [write(), read({ resource: 'order', name: 'b' })]],
    [
      'a rule that is split',
      [read({ where: { status: ['a', 'b'] } })],
      [read({ where: { status: 'a' } }), read({ where: { status: 'b' } })],
    ],
    ['a grant that another covers', [read()], [read(), read({ where: OWN })]],
    [
      'a negation that is moved',
      [read({ where: { $not: { ...OWN, note: 'a' } } })],
      [read({ where: { $or: [{ note: { $ne: 'a' } }, { $not: OWN }] } })],
    ],
  ])('sees no change in %s', (_, before, after) => {
    expect(directions(before, after)).toEqual([]);
  });

  it.each([
    ['another value', [read({ where: { status: 'a' } })], [read({ where: { status: 'b' } })], 'gains and loses'],
    ['another mask', [read({ mask: { note: 'email' } })], [read({ mask: { note: 'last4' } })], 'gains and loses'],
    [
      'a preset on a field that was not writable',
      [write({ attributes: ['note'] })],
      [write({ attributes: ['note'], set: { status: 'paid' } })],
      'gains and loses',
    ],
    ['a preset that becomes a check', [write({ set: OWN })], [write({ check: OWN })], 'changes'],
    [
      'two masks that swap places',
      ...[
        ['email', 'last4'],
        ['last4', 'email'],
      ].map((masks) => masks.map((note) => read({ mask: { note } }))),
      'changes',
    ],
  ])('reports %s', (_, before, after, direction) => {
    expect(directions(before, after)).toEqual([direction]);
  });

  it.each(['*', 'user'])('sees a deny for %s go from a model that only a path reaches', (role) => {
    const path = read({ attributes: ['lines'] });
    const hidden = deny({ role, resource: 'Line', where: { product: 'x' } });
    expect(diff([path, hidden], [path], models).changes).toMatchObject([
      { roles: ['user'], resources: ['Line'], direction: 'gains', alone: true },
    ]);
  });

  it('does not let a loss hide a deny that is gone', () => {
    const before = [read({ where: { status: ['a', 'b'] } }), deny({ where: { status: 'c' } })];
    expect(diff(before, [read({ where: { status: 'a' } })], models).changes).toMatchObject([
      { direction: 'loses', alone: true },
      { direction: 'gains', alone: false },
    ]);
  });
});

describe('a diff', () => {
  it('names each role that inherits a change, and no role that had it already', () => {
    const roles = [read({ role: 'boss', action: '*' }), { role: 'boss, lead', extend: 'user' }];
    expect(headlines([read(), ...roles], [read({ action: 'read,create,update' }), ...roles])).toEqual([
      'user, lead gains: create and update on Order',
    ]);
  });

  it('sees a wildcard reach names that no rule spells', () => {
    expect(headlines([read()], [read({ resource: '*,!Secret' })])).toEqual(['user gains: read on any other resource']);
  });

  it('sees a deny go from a role that has no grants, and a role go', () => {
    expect(headlines([read(), deny({ role: 'banned' })], [read()])).toEqual([
      'banned gains (with another role): read on Order',
      'Removed roles: banned.',
    ]);
  });

  it('follows $can with the models, and says that it cannot without', () => {
    const lines = read({ resource: 'Line', where: { order: { $can: 'read' } } });
    const sides = [
      [read({ where: OWN }), lines],
      [read(), lines],
    ] as const;
    expect(headlines(...sides, MODELS)).toEqual(['user gains: read on Order', 'user gains: read on Line']);
    expect(headlines(...sides)).toEqual(['user gains: read on Order', expect.stringContaining('Pass --models')]);
  });

  it('takes an association that a write spells for a gain, and asks for the models to tell', () => {
    const sides = [[write()], [write({ attributes: ['*', '!note', 'lines'] })]] as const;
    expect(headlines(...sides, MODELS)).toEqual(['user gains and loses: update on Order']);
    expect(headlines(...sides)).toEqual(['user loses: update on Order', expect.stringContaining('Pass --models')]);
    expect(diff(...sides).changes[0].added).toEqual(['all rows: all fields, lines, but not note']);
  });

  it('tells a wider path from a narrower one', () => {
    const [narrow, wide] = [[read({ attributes: ['lines.product'] })], [read({ attributes: ['lines'] })]];
    expect(headlines(narrow, wide, MODELS)).toContain('user gains: read on Line');
    expect(headlines(wide, narrow, MODELS)).toContain('user loses: read on Line');
  });

  it('sees a deny go from the links between two readable models', () => {
    const both = read({ resource: 'Order,Tag' });
    const heavy = deny({ role: '*', resource: 'OrderTag', where: { weight: 9 } });
    expect(headlines([both, heavy], [both], MODELS)).toEqual(['user gains: read on OrderTag']);
  });

  it('asks for the models when a model stops being named', () => {
    const rest = [read({ attributes: ['lines'] }), read({ role: 'boss', resource: '*' })];
    const sides = [[...rest, read({ role: 'boss', resource: 'Line' })], rest] as const;
    expect(headlines(...sides, MODELS)).toEqual(['user gains: read on Line']);
    expect(diff(...sides).needsModels).toBe(true);
  });

  it('does not order numbers as text where no model gives their type', () => {
    const sides = ['900.00', '1000.00'].map((limit) => [read({ where: { total: { $lt: limit } } })]);
    expect(headlines(sides[0], sides[1])).toEqual(['user gains and loses: read on Order']);
    expect(headlines(sides[0], sides[1], MODELS)).toEqual(['user gains: read on Order']);
  });

  it('mentions nobody in Markdown', () => {
    const changed = diff([], [read({ where: { note: { $endsWith: '@acme' } } })]);
    expect(diffAsMarkdown(changed)).toContain('"@<!-- -->acme"');
  });

  it("sees that one role's new grant closes another's path", () => {
    const path = read({ attributes: ['lines.product'] });
    expect(headlines([path], [path, read({ role: 'clerk', resource: 'Line' })], MODELS)).toContain(
      'user loses: read on Line',
    );
  });

  it('compares the code that role-acl stored, and never runs it', () => {
    const code = (body: string) => `/Function((() => { throw new Error('ran ${body}') })())/`;
    const policy = (named: string, inline: string) => ({
      grants: {
        user: {
          grants: [
            { resource: 'a', action: 'read', condition: code(inline) },
            { resource: 'b', action: 'read', condition: 'custom:f' },
          ],
        },
      },
      customConditionFunctions: { 'custom:f': code(named) },
    });
    expect(headlines(policy('1', '1'), policy('1', '1'))).toEqual(['Nobody gains or loses anything.']);
    expect(headlines(policy('1', '1'), policy('2', '2'))).toEqual([
      'user gains and loses: read on a',
      'Stored functions whose code has changed: f.',
    ]);
  });

  it("keeps users' text as text in Markdown and in the terminal", () => {
    const changed = diff([], [read({ role: '<i>|\u001b', where: { note: '`*' } })]);
    expect(diffAsMarkdown(changed).split('\n')[2]).toBe(
      '| \\<i\\>\\|\\\\u001b | **gains** | read | Order |  | where note is "\\`\\*": all fields |',
    );
    expect(diffAsText(changed, { width: 80, colours: false })).not.toContain('\u001b');
  });
});

describe('a diff under recursive rules', () => {
  const { sequelize: trees } = connect(sqlite);
  const Project = trees.define('Project', { open: DataTypes.BOOLEAN, ownerId: DataTypes.INTEGER });
  const Task = trees.define('Task', {});
  Task.belongsTo(Project, { as: 'project' });
  Task.belongsTo(Task, { as: 'parent' });
  Project.belongsTo(Task, { as: 'origin' });
  const on = (resource, where) => read({ resource, where });
  const rules = [
    on('Project', { ownerId: '$.id' }),
    on('Project', { open: true }),
    on('Project', { origin: { $can: 'read' } }),
    on('Task', { project: { $can: 'read' } }),
    on('Task', { parent: { $can: 'read' } }),
  ];
  const changes = (after) => diff(rules, after, schemasOf(trees as never)).changes;

  it('sees no change in another order, or in a rule that stands twice', () => {
    expect(changes(rules.toReversed())).toEqual([]);
    expect(changes([...rules.slice(1), rules[0], rules[1]])).toEqual([]);
  });

  it('sees a rule that is gone', () => {
    expect(changes(rules.slice(1).toReversed()).flatMap(({ resources }) => resources)).toContain('Task');
  });
});
