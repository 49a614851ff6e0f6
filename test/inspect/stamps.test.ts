import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../src/index.js';
import { diffOf } from '../../src/inspect/diff/diff.js';
import { readStored } from '../../src/inspect/diff/stored-policy.js';
import { lint } from '../../src/inspect/lint/lint.js';
import { cellOf } from '../../src/inspect/matrix/cell.js';
import { PolicyAnalysis, schemasOf } from '../../src/inspect/policy-analysis.js';
import { grant, ME, sequelize } from './lint-setup.js';

const writing = grant('update', 'Task');
const stamp = (rest = {}) => ({ ...writing, role: '*', effect: 'stamp', set: { ownerId: ME }, ...rest });
const closing = stamp({ where: { state: 'open' }, check: { state: 'shut' }, name: 'who closed it' });
const WORDS = 'stamped where state is "open" and afterwards state is "shut", with ownerId set to $.user.id';

describe('a stamp', () => {
  it('is stored and loaded again', () => {
    const ac = new AccessControl([writing]);
    ac.stamp('*')
      .execute('update')
      .where(closing.where)
      .check(closing.check)
      .set(closing.set)
      .named(closing.name)
      .on('Task');
    const json = ac.toJSON();
    expect(json).toContain('"effect":"stamp"');
    expect(new AccessControl([writing, closing]).toJSON()).toBe(json);
    expect(AccessControl.fromJSON(json).toJSON()).toBe(json);
    expect(new AccessControl().setGrants(ac.getGrants()).toJSON()).toBe(json);
  });

  it.each([
    [{ set: undefined }, /needs \.set\(\)/],
    [{ attributes: ['title'] }, /takes no attributes/],
    [{ item: () => true }, /takes no attributes, item/],
    [{ action: 'publish' }, /is for create, update/],
  ])('is refused with %o', (rest, message) => {
    expect(() => new AccessControl([stamp(rest)])).toThrow(message);
  });

  it('must be committed, and must name what exists', () => {
    const ac = new AccessControl([writing]);
    ac.stamp('*').execute('update');
    expect(() => ac.can('user').execute('update').sync().on('Task')).toThrow(/A stamp/);
    const errors = (rest) =>
      lint(new AccessControl([writing, stamp(rest)]), sequelize).flatMap(({ severity, message }) =>
        severity === 'error' ? message : [],
      );
    expect(errors({})).toEqual([]);
    expect(errors({ resource: 'Tsak' }).join()).toMatch(/It stamps "Tsak"/);
    expect(errors({ set: { onwerId: ME } }).join()).toMatch(/Did you mean "ownerId"/);
  });

  it('is explained', () => {
    const explain = (rule, context, row) =>
      new AccessControl([writing, rule]).can('user').context(context).execute('update').sync().on('Task').explain(row);
    const user = { user: { id: 1 } };
    expect(explain(stamp(), user, {}).rules[1]).toMatchObject({ effect: 'stamp', held: true });
    expect(explain(closing, user, { state: 'shut' }).rules[1]!.held).toBe(false);
    expect(String(explain(closing, user, { state: 'open' }))).toMatch(
      /Stamp "who closed it" may hold[^]*ownerId set to/,
    );
    expect(explain(stamp({ name: 'marks' }), {}, {})).toMatchObject({
      verdict: 'refused',
      rule: 'marks',
      missing: [ME],
    });
  });

  it('shows in the matrix where the role may write', () => {
    const lines = (rules) => {
      const analysis = new PolicyAnalysis(
        AccessControl.policyOf(new AccessControl(rules)),
        schemasOf(sequelize as never),
      );
      const cell = cellOf(analysis, 'user', 'update', 'Task');
      return [cell.level, ...cell.lines.map(({ rows }) => rows)];
    };
    expect(lines([writing, closing])).toEqual(['all', 'all rows', WORDS]);
    expect(lines([grant('read', 'Task'), closing])).toEqual(['none']);
  });

  it('shows in the diff', () => {
    const stored = (rules) => readStored(Buffer.from(JSON.stringify(rules)), undefined);
    const changes = (before, after) => diffOf(stored(before), stored(after), []).changes;
    expect(changes([writing, closing], [writing])).toMatchObject([{ direction: 'changes', removed: [WORDS] }]);
    expect(changes([writing], [writing, closing])).toMatchObject([{ roles: ['user'], added: [WORDS] }]);
    expect(changes([writing, closing], [closing, writing])).toEqual([]);
  });
});
