import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { diffOf } from '../../src/inspect/diff/diff.js';
import { readStored } from '../../src/inspect/diff/stored-policy.js';
import { lint } from '../../src/inspect/lint/lint.js';
import { cellOf } from '../../src/inspect/matrix/cell.js';
import { schemasOf, PolicyAnalysis } from '../../src/inspect/policy-analysis.js';

const { STRING, INTEGER } = DataTypes;
const grant = (role, action, rest = {}) => ({ role, action, resource: 'User', ...rest });
const EVERYTHING = [grant('staff', 'read,update'), grant('admin', 'read,update')];

describe.each([
  ['with', true],
  ['without', false],
])('attribute options, %s a guard', (_, guarded) => {
  function setUp(grants, attributes = {}, options = {}) {
    const sequelize = new Sequelize({ dialect: 'sqlite', define: { timestamps: false } });
    const columns = {
      name: STRING,
      password: { type: STRING, hidden: true },
      salary: { type: INTEGER, roles: { admin: true } },
      ...attributes,
    };
    const User = sequelize.define('User', columns, options);
    const ac = new AccessControl(grants);
    if (guarded) guard(sequelize, ac);
    return {
      User,
      ac,
      schemas: schemasOf(sequelize as never),
      codes: () => lint(ac, sequelize).map(({ code }) => code),
    };
  }

  it("narrow an explanation's fields, and an attribute's roles show as a deny", () => {
    const { ac, User } = setUp(EVERYTHING);
    const explain = (role) => ac.can(role).execute('read').sync().on(User).explain({ id: 1 });
    expect(explain('staff')).toMatchObject({
      verdict: 'allowed',
      fields: { name: 'allowed', password: 'refused', salary: 'refused' },
      rules: [
        { held: true },
        { label: 'roles of User.salary', held: true, because: "the attribute's roles do not allow it" },
      ],
    });
    expect(explain('admin')).toMatchObject({
      fields: { password: 'refused', salary: 'allowed' },
      rules: [{ effect: 'grant' }],
    });
  });

  it('narrow the fields in the matrix', () => {
    const { ac, schemas } = setUp(EVERYTHING);
    const analysis = new PolicyAnalysis(AccessControl.policyOf(ac), schemas);
    const fields = (role, action) => cellOf(analysis, role, action, 'User').lines.map((line) => line.fields);
    expect([fields('staff', 'read'), fields('admin', 'read'), fields('staff', 'update')]).toEqual([
      ['only id and name'],
      ['all fields but password'],
      ['all fields but salary'],
    ]);
  });

  it('make the naming of a hidden attribute a gain in a diff', () => {
    const [before, after] = [['*'], ['*', 'password']].map((attributes) =>
      readStored(Buffer.from(JSON.stringify([grant('staff', 'read', { attributes })])), undefined),
    );
    expect(diffOf(before, after, setUp([]).schemas).changes).toMatchObject([{ direction: 'gains' }]);
  });

  it('settle a writable condition, where the column is read-only or closed to the role', () => {
    const grants = [grant('staff', 'read', { where: { id: '$.user.shopId' } }), grant('staff', 'update')];
    const codes = (options) => setUp(grants, { shopId: { type: INTEGER, ...options } }).codes();
    expect([{}, { readOnly: true }, { roles: false }].map(codes)).toEqual([['writable-condition'], [], []]);
  });

  it('are linted: a grant that they cancel, a misspelt role, and a hidden name that the model lacks', () => {
    expect(setUp(EVERYTHING).codes()).toEqual([]);
    expect(setUp([grant('staff', 'read', { attributes: ['salary'] })]).codes()).toEqual(['wholly-denied']);
    expect(setUp(EVERYTHING, { bonus: { type: INTEGER, roles: { admn: true, self: true } } }).codes()).toEqual([
      'unknown-role',
    ]);
    expect(setUp(EVERYTHING, {}, { hidden: ['nmae'] }).codes()).toEqual(['invalid-guard']);
  });
});
