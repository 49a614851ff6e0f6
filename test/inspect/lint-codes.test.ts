import { describe, expect, it } from 'vitest';
import { CODES } from '../../src/inspect/lint/finding.js';
import { deny, equals, found, grant, ME, readJoined, readOwn, readTasks } from './lint-setup.js';

const closing = { where: { state: 'open' }, check: true, attributes: ['state'] };
const closes = { ...grant('update', 'Task', closing), set: { ownerId: ME } };
const closesUnrecorded = grant('update', 'Task', { ...closing, role: 'boss' });
const notByCloser = deny('delete', 'Task', { where: { ownerId: ME } });

/** For each code: what is wrong, a policy with that fault, what the finding says, and twins that are clean. */
const CASES: Record<string, [what: string, faulty: object[], says: RegExp, ...clean: object[][]][]> = {
  'invalid-rule': [
    [
      'a misspelt column',
      [grant('read', 'Task', { where: { onwerId: 1 } })],
      /^error .*no column "onwerId". Did you mean "ownerId"/,
      [readOwn('Task')],
    ],
  ],
  'unknown-resource': [
    ['a plural', [grant('read', 'Tasks')], /^error .*Did you mean "Task"/, [grant('read', 'task')]],
    ['a name of another kind', [grant('view', 'dashboard')], /^warning "dashboard" is no model/, [grant('view', '*')]],
    [
      'a wildcard that matches nothing',
      [grant('read', 'Ts*')],
      /^warning "Ts\*" matches no model/,
      [grant('read', 'Ta*')],
    ],
  ],
  'unknown-field': [
    [
      'a misspelt attribute',
      [grant('read', 'Task', { attributes: ['titel'] })],
      /^error .*Did you mean "title"/,
      [grant('read', 'Task,Note', { attributes: ['title', 'text'] })],
    ],
    [
      'a misspelt path',
      [grant('read', 'Task', { attributes: ['author.nam'] })],
      /User has no field "nam"/,
      [grant('read', 'Task', { attributes: ['User.name'] })],
    ],
  ],
  'unknown-action': [
    [
      "Sequelize's word for delete",
      [grant('destroy', 'Task')],
      /Did you mean "delete"/,
      [grant('publish', 'Task')],
      [grant('destroy,delete', 'Task')],
    ],
  ],
  'unknown-role': [
    [
      'a misspelt role',
      [readTasks, deny('read', 'Task', { role: 'usre' })],
      /^error .*Did you mean "user"/,
      [readTasks, deny('read', 'Task')],
      [readTasks, deny('read', 'Task', { role: '*' })],
    ],
    [
      'a role that only denies',
      [readTasks, deny('read', 'Task', { role: 'banned' })],
      /^warning .*"banned"/,
      [deny('read', 'Task', { role: 'banned' }), { role: 'troll', extend: 'banned' }],
    ],
  ],
  'null-lifts-deny': [
    [
      'a comparison with a nullable column',
      [deny('read', 'Task', { where: { level: { $gt: 3 } } })],
      /where Task.level is NULL/,
      [deny('read', 'Task', { where: { locked: true } })],
      [deny('read', 'Task', { where: { level: { $ne: 3 } } })],
      [deny('read', 'Task', { where: { $or: [{ level: { $gt: 3 } }, { level: null }] } })],
      [deny('read', 'Task', { where: { level: { $gt: 3, $ne: null } } })],
    ],
    [
      'a parent that may be absent',
      [deny('read', 'Task', { where: { project: { shopId: { $ne: '$.shop' } } } })],
      /where Task.projectId is NULL/,
      [deny('read', 'Task', { where: { $not: { project: { shopId: '$.shop' } } } })],
      [deny('read', 'Task', { where: { author: { shopId: { $ne: '$.shop' } } } })],
    ],
  ],
  'partial-preset': [
    [
      'a second role that closes a task unrecorded',
      [closes, notByCloser, closesUnrecorded],
      /^warning It tests Task.ownerId, which "grant user update on Task" presets on update and "grant boss/,
      [closes, notByCloser],
      [closes, notByCloser, { ...closesUnrecorded, attributes: ['title'] }],
      [closes, notByCloser, { ...closesUnrecorded, where: { state: 'shut' } }],
      [closes, notByCloser, closesUnrecorded, grant('update', 'Task', { role: '*', effect: 'stamp', set: closes.set })],
    ],
  ],
  'never-holds': [
    [
      'two values at once',
      [grant('read', 'Task', { where: [{ level: 1 }, { level: 2 }] })],
      /level is 1 and level is 2/,
      [grant('read', 'Task', { where: [{ level: [1, 2] }, { level: 2 }] })],
    ],
    [
      'an empty range',
      [grant('read', 'Task', { where: { level: { $between: [5, 1] } } })],
      /at least 5 and level is at most 1/,
      [grant('read', 'Task', { where: { level: { $between: [5, 5] } } })],
    ],
    [
      'no value of an enum',
      [grant('read', 'Task', { where: { state: { $notIn: ['open', 'shut'] } } })],
      /none of/,
      [grant('read', 'Task', { where: { title: { $notIn: ['open', 'shut'] } } })],
    ],
    [
      'NULL in a required column',
      [grant('read', 'Task', { where: { locked: null } })],
      /locked is null/,
      [grant('read', 'Task', { where: { level: null } })],
      [grant('read', 'Task', { where: { projectId: { $ne: null }, project: null } })],
    ],
    [
      'a preset against its own test',
      [grant('create', 'Task', { where: { level: 1 }, set: { level: 2 } })],
      /with level set to 2/,
      [grant('update', 'Task', { where: { level: 1 }, check: true, set: { level: 2 } })],
    ],
    [
      'two contexts at once',
      [grant('read', 'Task', { condition: { Fn: 'AND', args: [equals({ a: 1 }), equals({ a: 2 })] } })],
      /\$.a is 1 and \$.a is 2/,
      [grant('read', 'Task', { condition: { Fn: 'OR', args: [equals({ a: 1 }), equals({ a: 2 })] } })],
    ],
    ['no fields', [grant('read', 'Task', { attributes: [] })], /leaves no field/, [readTasks]],
    [
      'a $can that nothing answers',
      [grant('read', 'Task', { where: { project: { $can: 'read' } } })],
      /only for an actor with a further role/,
      [grant('read', 'Task', { where: { project: { $can: 'read' } } }), readOwn('Project')],
      [
        grant('read', 'Task', { where: { project: { $can: 'read' } } }),
        grant('read', 'Project', { role: 'lead' }),
        { role: 'lead', extend: 'user' },
      ],
    ],
  ],
  'wholly-denied': [
    [
      'a deny without conditions',
      [readOwn('Task'), deny('*', 'Task', { role: '*', name: 'closed' })],
      /taken away by "closed"/,
      [grant('read,update', 'Task'), deny('update', 'Task')],
      [readTasks, deny('read', 'Task', { condition: equals({ a: 1 }) })],
    ],
    [
      'a deny of a wider range',
      [
        grant('read', 'Task', { where: { level: { $gt: 5 } } }),
        deny('read', 'Task', { where: { level: { $gt: 3 } }, name: 'high' }),
        deny('read', 'Task', { where: { level: 0 } }),
      ],
      /taken away by "high"\.$/,
      [grant('read', 'Task', { where: { level: { $gt: 3 } } }), deny('read', 'Task', { where: { level: { $gt: 5 } } })],
    ],
    [
      'a deny of all its fields',
      [grant('update', 'Task', { attributes: ['level'] }), deny('update', 'Task', { attributes: ['level'] })],
      /taken away/,
      [grant('update', 'Task', { attributes: ['level', 'title'] }), deny('update', 'Task', { attributes: ['level'] })],
    ],
  ],
  'cancelled-path': [
    [
      "a model that another role's grant names",
      [grant('read', 'Task', { attributes: ['author.name'] }), grant('read', 'User', { role: 'boss' })],
      /"author.name" shows nothing: User has rules of its own/,
      [grant('read', 'Task', { attributes: ['author.name'] })],
      [
        grant('read', 'Task', { attributes: ['author.name'] }),
        grant('read', 'User', { role: 'boss' }),
        { role: 'boss', extend: 'user' },
      ],
      [readTasks, grant('read', 'User', { role: 'boss' })],
    ],
    [
      'a field that the included model withholds',
      [grant('read', 'Task', { attributes: ['author.email'] }), grant('read', 'User', { attributes: ['name'] })],
      /never let the role user read "email"/,
      [
        grant('read', 'Task', { attributes: ['author.email'] }),
        grant('read', 'User', { where: { id: ME }, mask: { email: 'email' } }),
      ],
    ],
    [
      'a deny on the included model',
      [grant('read', 'Task', { attributes: ['notes'] }), deny('read', 'Note', { name: 'no notes' })],
      /"no notes" denies it/,
      [grant('read', 'Task', { attributes: ['notes'] }), deny('read', 'Note', { where: { text: 'x' } })],
    ],
  ],
  'writable-condition': [
    [
      'taking over a row',
      [readOwn('Task'), grant('update', 'Task', { attributes: ['ownerId'] })],
      /can write Task.ownerId, and so gain access under "grant user read on Task"/,
      [readOwn('Task'), grant('update', 'Task', { attributes: ['title'] })],
      [grant('read,update', 'Task', { where: { ownerId: ME } })],
      [readOwn('Task'), readTasks, grant('update', 'Task')],
      [readOwn('Task'), grant('create', 'Task')],
      [readOwn('Task'), grant('update', 'Task'), deny('update', 'Task', { attributes: ['ownerId'] })],
      [
        grant('read', 'Task', { where: { $or: [{ ownerId: ME }, { state: 'open' }] } }),
        grant('update', 'Task', { where: { ownerId: ME } }),
      ],
    ],
    [
      'giving a row away',
      [grant('update', 'Task', { where: { ownerId: ME }, check: true })],
      /hand a row to someone else/,
      [grant('update', 'Task', { where: { ownerId: ME, state: 'open' }, check: { ownerId: ME } })],
    ],
    [
      'unlocking a row',
      [grant('update,delete', 'Task'), deny('delete', 'Task', { where: { locked: true }, name: 'keep' })],
      /Task.locked, and so escape the deny "keep"/,
      [grant('update,delete', 'Task'), deny('update,delete', 'Task', { where: { locked: true } })],
    ],
    [
      "taking over a row's parent",
      [grant('read', 'Task', { where: { project: { ownerId: ME } } }), grant('update', 'Project')],
      /can write Project.ownerId/,
      [
        grant('read', 'Task', { where: { project: { ownerId: ME } } }),
        grant('update', 'Project', { where: { ownerId: ME } }),
      ],
    ],
    [
      'joining any project',
      [readJoined, grant('create', 'Member', { set: { userId: ME } })],
      /can write Member.projectId, and so gain access/,
      [readJoined, grant('create', 'Member', { where: { project: { $can: 'read' } } })],
      [
        readJoined,
        grant('create,update', 'Member', { where: { project: { members: { $some: { userId: ME, isAdmin: true } } } } }),
      ],
    ],
    [
      'the column behind a context value',
      [
        grant('read', 'Project', { where: { shopId: '$.user.shopId' } }),
        grant('update', 'User', { where: { id: ME } }),
      ],
      /can write User.shopId, and "grant user read on Project" reads \$.user.shopId/,
      [
        grant('read', 'Project', { where: { shopId: '$.user.shopId' } }),
        grant('update', 'User', { where: { id: ME }, attributes: ['*', '!shopId'] }),
      ],
      [
        grant('read', 'Project', { where: { shopId: '$.user.shopId' } }),
        grant('update', 'User', { where: { shopId: '$.user.shopId' } }),
      ],
    ],
  ],
  'unreadable-parent': [
    [
      'a key of the caller’s choice',
      [readOwn('Project'), grant('create', 'Task', { attributes: ['projectId'] })],
      /point Task.projectId at a row of Project that it cannot read. Test the new row with \{ project: \{ \$can: 'read' \} \}/,
      ...[
        { where: { project: { $can: 'read' } } },
        { check: { project: { ownerId: ME } } },
        { set: { projectId: '$.project' } },
        { where: { projectId: '$.projects' } },
      ].map((rest) => [readOwn('Project'), grant('create', 'Task', { attributes: ['projectId'], ...rest })]),
      [grant('read', 'Project'), grant('create', 'Task', { attributes: ['projectId'] })],
    ],
    [
      'a key that only a hasMany declares',
      [readOwn('Task'), grant('update', 'Note')],
      /point Note.taskId at a row of Task/,
      [readOwn('Task'), grant('update', 'Note', { attributes: ['text'] })],
    ],
  ],
  'exposed-secret': [
    [
      'a wildcard',
      [grant('read', 'User')],
      /User.passwordHash looks secret/,
      [grant('read', 'User', { attributes: ['*', '!passwordHash'] })],
      [grant('read', 'User', { attributes: ['*', 'passwordHash'] })],
      [grant('read', 'User', { mask: { passwordHash: 'last4' } })],
      [grant('read', '*'), deny('read', 'User', { role: '*', attributes: ['passwordHash'] })],
      [grant('read', 'Key')],
      [grant('update', 'User')],
    ],
    [
      'a path to a whole model',
      [grant('read', 'Task', { attributes: ['author'] })],
      /add "!author.passwordHash"/,
      [grant('read', 'Task', { attributes: ['author', '!author.passwordHash'] })],
      [readTasks],
    ],
  ],
  'missing-index': [
    [
      'an owner column',
      [readOwn('Task')],
      /by Task.ownerId.*fields: \['ownerId'\]/,
      [readOwn('Project')],
      [grant('read', 'User', { where: { email: '$.email', name: 'x' } })],
      [grant('read', 'Task', { where: { locked: false } })],
      [grant('create', 'Task', { where: { ownerId: ME } })],
    ],
    [
      'the second column of an index',
      [grant('read', 'Project', { where: { shopId: 1 } })],
      /by Project.shopId/,
      [grant('read', 'Project', { where: { shopId: 1, ownerId: ME } })],
    ],
    [
      'the key of a relation',
      [grant('read', 'Task', { where: { project: { ownerId: ME } } })],
      /by Task.projectId/,
      [grant('read', 'Task', { where: { id: 1, project: { ownerId: ME } } })],
    ],
  ],
};

describe.each(Object.entries(CASES))('%s', (code, cases) => {
  it.each(cases)('is found for %s', (_, faulty, says) => {
    expect(found(faulty, code).map(({ severity, message }) => `${severity} ${message}`)).toEqual([
      expect.stringMatching(says),
    ]);
  });

  it.each(cases)('is quiet for the twins of %s', (_, __, ___, ...clean) => {
    expect(clean.length).toBeGreaterThan(0);
    for (const grants of clean)
      expect([...found(grants, code), ...found(grants, 'invalid-rule')], JSON.stringify(grants)).toEqual([]);
  });
});

it('has a test for each code', () => {
  expect(
    [...Object.keys(CASES), 'no-grant', 'uncommitted-rule', 'invalid-guard', 'shared-table', 'hole-in-wall'].sort(),
  ).toEqual([...CODES].sort());
});
