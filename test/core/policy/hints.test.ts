import { describe, expect, it } from 'vitest';
import { AccessControl, lint } from '../../../src/index.js';
import { deny, grant, sequelize } from '../../inspect/lint-setup.js';

function complaint(rest): string {
  try {
    const findings = lint(new AccessControl([grant('read', 'Task', rest)]), sequelize);
    return findings.find(({ severity }) => severity === 'error')?.message ?? 'none';
  } catch (error) {
    return (error as Error).message;
  }
}

describe('a hint', () => {
  it.each([
    { where: { level: { $nin: [1] } } },
    { where: { level: { $notBetween: [1, 2] } } },
    { where: { $nor: [{ level: 1 }] } },
    { where: { state: 'unopen' } },
    { where: { unlocked: true } },
    { where: { 'project.ownerId': 1 } },
    { where: { project: { ownerId: { $col: 'Task.ownerId' } } } },
    { where: { ownerId: { $col: 'ownerID' } } },
    { where: { ownerID: { $col: 'ownerId' } } },
    { condition: { Fn: 'NOT_STARTS_WITH', args: { a: 'b' } } },
    { condition: { Fn: 'NAND', args: [] } },
    { attributes: ['author.passportHash'] },
  ])('proposes no other meaning for %j', (rest) => {
    expect(complaint(rest)).not.toMatch(/^none$|Did you mean/);
  });

  it.each([
    [{ where: { level: { $notin: [1] } } }, '"$notIn"'],
    [{ where: { level: { $neq: 1 } } }, 'Did you mean "$ne"'],
    [{ where: { state: 'opne' } }, '"open"'],
    [{ where: { ownerId: { $col: 'authorID' } } }, '"authorId"'],
    [{ where: { title: { $notLike: 'a%' } } }, 'under $not'],
  ])('mends %j', (rest, hint) => {
    expect(complaint(rest)).toContain(hint);
  });

  it('proposes no other role than a misspelt one', () => {
    const ac = new AccessControl(['admin', 'tier2'].map((role) => grant('read', 'Task', { role })));
    for (const role of ['nonadmin', 'tier1']) expect(() => ac.extendRole('guest', role)).toThrow(/Known: /);
    expect(() => ac.extendRole('guest', 'admni')).toThrow('Did you mean "admin"');
  });
});

describe('a column that is compared with itself', () => {
  it.each(['$eq', '$ne', '$lte'])('is an error under %s, with or without a model', (operator) => {
    const where = { level: { [operator]: { $col: 'level' } } };
    expect(complaint({ where })).toMatch(/"level" is compared with itself/);
    for (const written of [where, () => where]) {
      const ac = new AccessControl([grant('read', 'Task', { where: written })]);
      expect(() => ac.can('user').execute('read').sync().on('Task')).toThrow(/compared with itself/);
    }
    expect(complaint({ where: { level: { [operator]: { $col: 'ownerId' } } } })).toBe('none');
  });
});

describe.each([
  ['admin', 'Admin'],
  ['caf\u00e9', 'cafe\u0301'],
  ['admin', '\uff41dmin'],
  ['straße', 'STRASSE'],
])('a deny that misses the role %s as %s', (known, written) => {
  const rows = [grant('read', 'Task', { role: known }), deny('read', 'Task', { role: written })];
  const other = grant('read', 'Task', { role: 'other' });
  const may = (ac, role) => ac.can(role).execute('read').sync().on('Task').granted;
  const mistake = expect.objectContaining({ code: 'INVALID_RULE', message: expect.stringContaining('letter case') });

  it('is an error in either order, and for heirs', () => {
    for (const ordered of [rows, rows.toReversed()]) {
      const ac = new AccessControl().setGrants(ordered).extendRole('heir', known);
      for (const role of [known, 'heir']) expect(() => may(ac, role)).toThrow(mistake);
    }
    const ac = new AccessControl([other, rows[1]]).extendRole(known, 'other');
    expect(() => may(ac, known)).toThrow(mistake);
  });

  it('lets the stored policy open, be linted and serve other roles', () => {
    const ac = AccessControl.fromJSON(new AccessControl([...rows, other]).toJSON());
    expect(may(ac, 'other')).toBe(true);
    expect(lint(ac, sequelize)).toContainEqual(expect.objectContaining({ code: 'unknown-role', severity: 'error' }));
    expect(may(ac.removeRoles(written), known)).toBe(true);
  });

  it('is none where both roles have grants', () => {
    const ac = new AccessControl([...rows, grant('read', 'Task', { role: written })]);
    expect([may(ac, known), may(ac, written)]).toEqual([true, false]);
  });
});
