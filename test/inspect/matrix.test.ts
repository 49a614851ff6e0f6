import { describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { asMarkdown } from '../../src/inspect/matrix/as-markdown.js';
import { asTable } from '../../src/inspect/matrix/as-table.js';
import { matrixOf } from '../../src/inspect/matrix/matrix.js';
import { schemasOf, PolicyAnalysis } from '../../src/inspect/policy-analysis.js';
import { connect, sqlite } from '../support/databases.js';
import { defineShop, OWN } from '../support/shop.js';

const grant = (action, resource, rest = {}) => ({ role: 'user', action, resource, ...rest });
const deny = (action, resource, rest = {}) => grant(action, resource, { effect: 'deny', ...rest });

function matrix(grants, selection = {}) {
  const { sequelize } = connect(sqlite);
  defineShop(sequelize);
  const ac = new AccessControl(grants, { isOpen: () => expect.unreachable() });
  guard(sequelize, ac, { except: ['Tag'] });
  return matrixOf(new PolicyAnalysis(AccessControl.policyOf(ac), schemasOf(sequelize as never)), selection);
}

function cell(grants, action, resource, role = 'user') {
  const { rows, actions } = matrix(grants);
  const { level, lines } = rows.find((row) => row.role === role && row.resource === resource)!.cells[
    actions.indexOf(action)
  ];
  return [level, ...lines.map(({ rows, fields }) => (fields ? `${rows}: ${fields}` : rows))];
}

describe('the matrix', () => {
  it('shows the links between two readable models', () => {
    expect(cell([grant('read', 'Team,User')], 'read', 'Membership')).toEqual([
      'some',
      'as teams of any User: no field',
      'as members of any Team: no field',
    ]);
  });

  it('does not call all else refused where a wildcard grants more', () => {
    const table = (action) => asTable(matrix([grant(action, 'Order')]), { width: 200, colours: false });
    expect(table('read')).toMatch(/is refused\.$/);
    expect(table('*')).toMatch(/But \* also grants what the policy never names\.$/);
  });

  it.each([
    [{ where: { margin: { $between: [1, '$.max'] } } }, 'margin is at least 1 and margin is at most $.max'],
    [{ where: { note: '$.note', code: { $value: '$.note' } } }, 'note is $.note and code is "$.note"'],
    [
      { where: { $or: [OWN, { status: ['a', 'b'], note: null }] } },
      'customerId is $.user.id or (status is one of "a", "b" and note is null)',
    ],
    [{ where: { $not: { status: 'a', note: { $endsWith: 'x' } } } }, 'status is not "a" or note does not end with "x"'],
    [{ where: { customer: { manager: { id: '$.user.id' } } } }, 'customer.manager.id is $.user.id'],
    [{ where: { $not: { customer: { name: 'x' } } } }, 'it has no customer where name is "x"'],
    [
      { where: { lines: { $every: { cost: { $lt: 5 } } }, status: 'a' } },
      '(it has only lines where cost is below 5) and status is "a"',
    ],
    [{ where: { lines: { $none: {} } } }, 'it has no lines'],
    [{ where: 'custom:isOpen' }, 'isOpen() selects it'],
    [{ item: 'custom:isOpen' }, 'isOpen() accepts it'],
    [
      { condition: { Fn: 'NOT', args: ['custom:isOpen', { Fn: 'NOT_EQUALS', args: { plan: ['a', 'b'] } }] } },
      'isOpen() does not hold and $.plan is one of "a", "b"',
    ],
    [{ where: { status: 'a' }, check: { status: 'b' } }, 'status is "a" and afterwards status is "b"'],
    [{ where: { status: 'a' }, check: true }, 'status is "a", whatever it becomes'],
  ])('puts %j in plain words', (rest, words) => {
    expect(cell([grant('update', 'Order', { attributes: ['note'], ...rest })], 'update', 'Order')).toEqual([
      'some',
      `where ${words}: only note`,
    ]);
  });

  it('gives the fields that a read would show, with masks, virtuals and includes', () => {
    const grants = [
      grant('read', 'User', {
        attributes: ['*', '!ssn', '!profile.pin', '!reports', '!teams'],
        mask: { email: 'email' },
      }),
      deny('read', 'User', { attributes: ['salary'] }),
    ];
    expect(cell(grants, 'read', 'User')).toEqual([
      'all',
      'all rows: all fields but ssn, salary and badge; email masked; profile in part; includes manager; paths !profile.pin',
      'on any row: never salary',
    ]);
  });

  it('shows what a role inherits, under the condition of the extension', () => {
    const grants = [
      grant('delete', 'Order'),
      { role: 'trainee', extend: 'user', condition: { Fn: 'EQUALS', args: { watched: true } } },
    ];
    expect(cell(grants, 'delete', 'Order', 'trainee')).toEqual(['some', 'where $.watched is true']);
  });

  it("shows a deny for everyone only where it takes something, and a role's own always", () => {
    const grants = [
      grant('delete', 'Order'),
      deny('*', 'Order', { role: '*', where: { status: 'paid' } }),
      deny('update', 'Order', { role: 'banned' }),
    ];
    expect(cell(grants, 'delete', 'Order')).toEqual(['some', 'all rows', 'never where status is "paid"']);
    expect(cell(grants, 'read', 'Order')).toEqual(['none']);
    expect(cell(grants, 'update', 'Order', 'banned')).toEqual(['none', 'never']);
  });

  it('puts a grant on all rows before those that add fields to some, and a deny last', () => {
    const grants = [
      deny('update', 'Order', { where: { status: 'paid' }, attributes: ['note'] }),
      grant('update', 'Order', { where: OWN, attributes: ['total'] }),
      grant('update', 'Order', { attributes: ['note'] }),
    ];
    expect(cell(grants, 'update', 'Order')).toEqual([
      'all',
      'all rows: only note',
      'where customerId is $.user.id: only total',
      'but where status is "paid": never note',
    ]);
  });

  it('does not show a grant that is wholly denied', () => {
    expect(
      cell([grant('delete', 'Order', { where: OWN }), deny('delete', 'Order', { role: '*' })], 'delete', 'Order'),
    ).toEqual(['none', 'never']);
  });

  it('shows a model that is read only through a path', () => {
    const grants = [
      grant('read', 'Order', { where: OWN, attributes: ['lines.product', 'customer.teams.Membership.isAdmin'] }),
    ];
    expect(cell(grants, 'read', 'Line')).toEqual([
      'some',
      'as lines of each Order where customerId is $.user.id: only product',
    ]);
    expect(cell(grants, 'read', 'Membership')).toContainEqual(
      expect.stringMatching(/^as customer.teams.Membership of each Order .*: only isAdmin$/),
    );
    expect(cell([...grants, grant('read', 'Line', { role: 'clerk' })], 'read', 'Line')).toEqual(['none']);
  });

  it('shows rows and links that are written only through a path, unless a condition reads those links', () => {
    const grants = [
      grant('create', 'Order', { attributes: ['lines.product'] }),
      grant('update', 'Team', { attributes: ['members'] }),
    ];
    expect(cell(grants, 'create', 'Line')).toEqual(['some', 'as lines of any new Order: only product']);
    expect(cell(grants, 'delete', 'Membership')).toEqual(['some', 'as members of any updated Team']);
    expect(cell(grants, 'update', 'Line')).toEqual(['none']);
    expect(
      cell([...grants, grant('read', 'Team', { where: { members: { $some: { id: 1 } } } })], 'delete', 'Membership'),
    ).toEqual(['none']);
  });

  it('marks unguarded models, and a restore where nothing is soft-deleted', () => {
    const grants = [grant('*', '*')];
    expect([cell(grants, 'read', 'Tag'), cell(grants, 'restore', 'Line'), cell(grants, 'restore', 'Order')]).toEqual([
      ['unguarded'],
      ['inapplicable'],
      ['all', 'all rows'],
    ]);
  });

  it('as a table refers back to an action with the same long lines', () => {
    const grants = [grant('create,update', 'Order', { where: { ...OWN, status: 'draft' } })];
    const table = asTable(matrix(grants, { resources: ['Order'] }), { width: 120, colours: false });
    expect(table).toMatch(/create +where customerId .* all fields\n +update +same as create\n/);
  });

  it('has a place for actions and resources of your own', () => {
    const grants = [
      grant('export', 'report', { attributes: ['*', '!cost'] }),
      grant('read', 'page-*'),
      grant('read', 'Ord*'),
    ];
    expect(cell(grants, 'export', 'report')).toEqual(['all', 'all rows: all fields but cost']);
    expect(matrix(grants).resources.slice(-3)).toEqual(['Comment', 'report', 'any other page-*']);
  });
});

describe("users' text", () => {
  const odd = '<b>*a*|[b](c)`$x$`\n\u001b[2J&amp;';
  const grants = [grant('delete', 'Order', { role: 'a|b<i>', where: { note: odd } })];

  it('stays text in Markdown', () => {
    const [, , , , row] = asMarkdown(matrix(grants, { resources: ['Order'] })).split('\n');
    expect(row).toBe(
      '| a\\|b\\<i\\> | no | no | no | **where note is "\\<b\\>\\*a\\*\\|\\[b\\](c)\\`\\$x\\$\\`\\\\n\\\\u001b\\[2J\\&amp;"** | no |',
    );
  });

  it('cannot command the terminal', () => {
    const table = asTable(matrix([grant('read', 'Order', { role: 'a\u001b[2J\u202eb\nc' })]), {
      width: 120,
      colours: false,
    });
    expect(table).toContain('a\\u001b[2J\\u202eb\\u000ac');
  });

  it('is wrapped to the width of the terminal, wide characters included, and none of it is lost', () => {
    const note = `${'漢'.repeat(30)} ${'x'.repeat(70)}`;
    const table = asTable(matrix([grant('delete', 'Order', { where: { note } })], { resources: ['Order'] }), {
      width: 60,
      colours: false,
    });
    expect(Math.max(...table.split('\n').map((line) => line.replaceAll('漢', '..').length))).toBe(60);
    expect(table.replace(/\s/g, '')).toContain(note.replace(' ', ''));
  });
});
