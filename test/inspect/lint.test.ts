import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { lint } from '../../src/inspect/lint/lint.js';
import { deny, found, grant, ME, models, readTasks, sequelize } from './lint-setup.js';

describe('lint', () => {
  it('reports at once all that the guard would refuse one by one, each under its own rule', () => {
    const grants = [
      grant('read', 'Note', { name: 'asks' }),
      grant('read', 'Task', { name: 'follows', where: { project: { $can: 'read' } } }),
      grant('read', 'Project', {
        name: 'many',
        where: { a: 1, b: 2, users: { $some: { c: 1, d: 1 } } },
        attributes: ['*', '!e', '!f'],
        mask: { g: 'email' },
      }),
      deny('destroy', 'Tsak', { name: 'slips' }),
    ];
    const findings = found(grants, 'invalid-rule').map(
      ({ rule, message }) => `${rule} ${/"!?(\w+)"/.exec(message)![1]}`,
    );
    expect(findings.join()).toBe('many e,many f,many g,many a,many b,many c,many d,slips destroy,slips Tsak');
  });

  it('reports a cycle of $can through a negation, and goes on', () => {
    const grants = [
      grant('read', 'Project', { where: { members: { $none: { $can: 'read' } } } }),
      grant('read', 'Member', { where: { $not: { project: { $can: 'read' } } } }),
      grant('update', 'Task'),
    ];
    expect(found(grants, 'invalid-rule').map(({ message }) => message)).toEqual([
      expect.stringContaining('cycle'),
      expect.stringContaining('cycle'),
    ]);
  });

  it('finds each rule that was never committed, with its line', () => {
    const ac = new AccessControl();
    const drafts = [ac.deny('user').execute('read'), ac.grant('user').execute('read').where({ id: 1 })];
    const uncommitted = () => lint(ac, sequelize).filter(({ code }) => code === 'uncommitted-rule');
    expect(uncommitted().map(({ origin }) => origin!.file)).toEqual([
      expect.stringMatching(/lint.test.ts$/),
      expect.anything(),
    ]);
    for (const draft of drafts) draft.on('Task');
    expect(uncommitted()).toEqual([]);
  });

  it("follows the guard's except, and finds a wrong name in it", () => {
    const withExcept = (except) => {
      const [database, ac] = [models(), new AccessControl([grant('read', '*,!Key')])];
      guard(database, ac, { except });
      return lint(ac, database).flatMap(({ code, message }) => (code === 'exposed-secret' ? [] : `${code} ${message}`));
    };
    expect(withExcept(['Kee'])).toEqual([
      expect.stringMatching(/^invalid-guard .*Did you mean "Key"/),
      expect.stringMatching(/^no-grant No grant matches Key/),
    ]);
    expect(withExcept(['Key'])).toEqual([]);
  });

  it('finds a dialect that the guard does not support', () => {
    expect(found([], 'invalid-guard', new Sequelize({ dialect: 'mssql', dialectModule: {} }))).toMatchObject([
      { message: expect.stringContaining('mssql') },
    ]);
  });

  it('finds that the models are guarded by another policy', () => {
    const database = models();
    guard(database, new AccessControl());
    expect(found([readTasks], 'invalid-guard', database)).toHaveLength(1);
    expect(found([readTasks], 'invalid-guard')).toEqual([]);
  });

  it('counts a model that a path or a link reaches as having a rule', () => {
    const ungranted = (grants) => found(grants, 'no-grant').map(({ message }) => message.split(' ')[3]);
    expect(ungranted([readTasks, deny('read', 'Key')])).toEqual(['User', 'Key', 'Project', 'Member', 'Note']);
    expect(ungranted([grant('read', 'Task', { attributes: ['notes', 'project.users.name'] })])).toEqual(['Key']);
  });

  it('knows that MariaDB indexes a foreign key by itself', () => {
    const grants = [grant('read', 'Task', { where: { authorId: ME } })];
    expect([sequelize, models('mariadb')].map((database) => found(grants, 'missing-index', database).length)).toEqual([
      1, 0,
    ]);
  });

  it("calls none of the policy's functions, and claims nothing of what they return", () => {
    const ac = new AccessControl();
    const never = () => expect.unreachable();
    ac.grant('user').execute('read').where(never).when(never).on('Project');
    ac.grant('user').execute('create').item(never).on('Task', ['projectId']);
    expect(lint(ac, sequelize).filter(({ code }) => code !== 'no-grant')).toEqual([]);
  });

  it('puts errors first, with the label and the place of the rule', () => {
    const [first] = lint(
      new AccessControl([grant('read', 'User'), grant('read', 'Task', { attributes: ['x'] })]),
      sequelize,
    );
    expect(first).toMatchObject({
      code: 'unknown-field',
      severity: 'error',
      rule: 'grant user read on Task',
      origin: { row: 'Grant 2' },
    });
  });

  it('finds that an actor can choose their own role', () => {
    const sequelize = new Sequelize({ dialect: 'sqlite' });
    sequelize.define('Account', { role: DataTypes.STRING });
    const messages = (rest) =>
      lint(new AccessControl([grant('update', 'Account', rest)]), sequelize).map(({ message }) => message);
    const where = { id: ME };
    expect(messages({ where })).toEqual([expect.stringContaining('can write Account.role on its own row')]);
    for (const rest of [{}, { where, attributes: ['*', '!role'] }, { where, check: { ...where, role: 'user' } }])
      expect(messages(rest)).toEqual([]);
  });

  it('says so when its arguments are wrong', () => {
    expect(() => lint(sequelize as never, sequelize)).toThrow('Expected an AccessControl');
    expect(() => lint(new AccessControl(), undefined as never)).toThrow(
      'lint() takes a Sequelize instance second, not undefined.',
    );
  });
});

describe('lint of $can', () => {
  /** Each of 24 models has two rules that ask its parent, so there are 2^24 ways from the last to the first. */
  function neverHolding(first: object) {
    const database = new Sequelize({ dialect: 'sqlite', logging: false });
    const define = (n) => database.define(`M${n}`, { kind: DataTypes.INTEGER });
    const chain = Array.from({ length: 25 }, (_, n) => define(n));
    const grants = chain.slice(1).flatMap((model, n) => {
      model.belongsTo(chain[n], { as: 'parent' });
      return [1, 2].map((kind) => grant('read', model.name, { where: { kind, parent: { $can: 'read' } } }));
    });
    return found([grant('read', 'M0', first), ...grants], 'never-holds', database);
  }

  it('follows all ways through a deep diamond', () => {
    expect(neverHolding({ role: 'other' })).toHaveLength(48);
    expect(neverHolding({ where: { kind: ME } })).toEqual([]);
  });
});
