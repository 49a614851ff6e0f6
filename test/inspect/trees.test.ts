import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../src/index.js';
import { diffOf } from '../../src/inspect/diff/diff.js';
import { readStored } from '../../src/inspect/diff/stored-policy.js';
import { lint } from '../../src/inspect/lint/lint.js';
import { schemasOf } from '../../src/inspect/policy-analysis.js';
import { connect, sqlite } from '../support/databases.js';
import { BELOW_ARCHIVED, defineDrive, inherited, OWNED } from '../support/drive.js';
import { deny, grant } from './lint-setup.js';

function models(folderOptions = {}) {
  const { sequelize } = connect(sqlite);
  defineDrive(sequelize, folderOptions);
  return sequelize;
}

const read = (where, resource = 'Folder') => grant('read', resource, { where });
const TREE = [read(OWNED), read(inherited('read'))];
const ARCHIVE = deny('read', 'Folder', { where: BELOW_ARCHIVED });

describe('a diff of recursive rules', () => {
  const schemas = schemasOf(models() as never);
  const stored = (policy) => readStored(Buffer.from(JSON.stringify(policy)), undefined);
  const changes = (before, after, known = schemas) =>
    diffOf(stored(before), stored(after), known).changes.map(({ resources, direction }) => `${resources} ${direction}`);

  it.each([
    ['inheritance', [read(OWNED)], TREE],
    ['a further start', TREE, [...TREE, read({ name: 'public' })]],
    ['a step with fewer tests', [read(OWNED), read({ ...inherited('read'), archived: false })], TREE],
    ['a deny that is dropped', [...TREE, ARCHIVE], TREE],
    [
      'a comparison with the parent that admits equal values',
      [read({ ownerId: { $lt: { $col: 'parent.ownerId' } } })],
      [read({ ownerId: { $lte: { $col: 'parent.ownerId' } } })],
    ],
    ['any depth for one step', [read({ parent: { archived: true } })], [read(BELOW_ARCHIVED)]],
    [
      'a wider test at any depth',
      [read({ parent: { $anyDepth: { name: 'a' } } })],
      [read({ parent: { $anyDepth: { name: ['a', 'b'] } } })],
    ],
  ])('sees a gain in %s, and a loss in the reverse', (_, less, more) => {
    expect([changes(less, more), changes(more, less)]).toEqual([['Folder gains'], ['Folder loses']]);
  });

  it('sees no change in the same rules written otherwise', () => {
    expect(changes(TREE, [read({ $or: [inherited('read'), OWNED] })])).toEqual([]);
  });

  it('sees a gain that shows only several levels down', () => {
    const unarchived = (rest) => ({ archived: false, ...rest });
    const files = read({ folder: unarchived({ $can: 'read', parent: unarchived({}) }) }, 'File');
    expect(changes([...TREE, files], [...TREE, files, read({ archived: true })])).toEqual([
      'Folder gains',
      'File gains',
    ]);
  });

  it('tells one step from any depth without models', () => {
    expect(changes([read({ parent: { archived: true } })], [read(BELOW_ARCHIVED)], [])).not.toEqual([]);
  });
});

describe('lint on recursive rules', () => {
  const messages = (grants, code, folderOptions = {}) =>
    lint(new AccessControl(grants), models(folderOptions))
      .filter((finding) => finding.code === code)
      .map(({ message }) => message);

  it('ends, and finds no fault, where many actions all lead to each other', () => {
    const actions = ['read', 'edit', 'share', 'move', 'pin'];
    const flows = actions.map((action) => grant(action, 'Folder', { where: { $or: actions.map(inherited) } }));
    expect(messages([read(OWNED), ...flows], 'never-holds')).toEqual([]);
  });

  it('warns of a right that flows, and starts nowhere', () => {
    expect(messages([read(inherited('read'))], 'never-holds')).toEqual([expect.stringContaining('is never allowed')]);
    expect(messages(TREE, 'never-holds')).toEqual([]);
  });

  it('finds nothing wrong with a tree and a denied branch', () => {
    const indexes = [{ fields: ['ownerId'] }, { fields: ['parentId'] }];
    const findings = lint(new AccessControl([...TREE, ARCHIVE]), models({ indexes }));
    expect(findings.filter(({ rule }) => rule !== undefined)).toEqual([]);
  });

  it.each([inherited('read'), BELOW_ARCHIVED, { children: { $anyDepth: { id: 1 } } }])(
    'asks for an index for %j',
    (where) => {
      expect(messages([read({ id: 1 }), read(where)], 'missing-index')).toEqual([
        expect.stringContaining('Folder.parentId'),
      ]);
    },
  );
});
