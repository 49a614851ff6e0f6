import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../src/index.js';
import { lint } from '../../src/inspect/lint/lint.js';
import { deny, equals, grant, ME } from './lint-setup.js';

function office() {
  const { BOOLEAN, INTEGER, STRING } = DataTypes;
  const sequelize = new Sequelize({ dialect: 'sqlite', logging: false, define: { timestamps: false } });
  const define = (name, attributes = {}) => sequelize.define(name, { text: STRING, ...attributes });
  const [Org, User, Note, Reply, Tag, Pin, Plan] = ['Org', 'User', 'Note', 'Reply', 'Tag', 'Pin', 'Plan'].map((name) =>
    define(name),
  );
  const Doc = define('Doc', { isPublic: BOOLEAN, status: STRING });
  const Invoice = define('Invoice', { orgId: INTEGER, status: STRING, ownerId: INTEGER });
  define('Log', { org_id: INTEGER });
  define('Export', { customer: { type: INTEGER, field: 'org_id' } });
  const belongsTo = (model, target, as) => model.belongsTo(target, { as, foreignKey: `${as}Id` });
  belongsTo(User, Org, 'org');
  belongsTo(Doc, Org, 'org');
  belongsTo(Doc, User, 'owner');
  belongsTo(Note, Doc, 'doc');
  belongsTo(Note, User, 'author');
  belongsTo(Note, Tag, 'tag');
  belongsTo(Reply, Note, 'note');
  Doc.hasMany(Note, { as: 'notes', foreignKey: 'docId' });
  Doc.hasMany(Pin, { as: 'pins', foreignKey: 'docId' });
  Tag.hasMany(Note, { as: 'notes', foreignKey: 'tagId' });
  Plan.hasMany(Invoice, { as: 'invoices', foreignKey: 'planId' });
  Doc.belongsToMany(Tag, { as: 'tags', through: 'DocTag', foreignKey: 'docId', otherKey: 'tagId' });
  return sequelize;
}

const sequelize = office();
const ORG = '$.user.orgId';
const ours = { orgId: ORG };
const theirs = { orgId: { $ne: ORG } };
const wallOn = (resource, where: object = theirs, rest = {}) =>
  deny('*', resource, { role: '*', name: 'tenants', where, ...rest });
const wall = wallOn('Doc,User');
const readDocs = grant('read', 'Doc');
const viaDoc = { doc: { $can: 'read' } };
const isStaff = equals({ '$.user.isStaff': true });
const notStaff = { Fn: 'NOT', args: isStaff };

function messages(rules, database = sequelize, ac = new AccessControl(rules)) {
  const findings = lint(ac, database);
  expect(findings.filter(({ severity }) => severity === 'error')).toEqual([]);
  return findings.filter(({ code }) => code === 'hole-in-wall').map(({ message }) => message);
}

/** Each hole as its model and its actions. */
const holes = (...rules) =>
  messages(rules).map((message) => /hole at (\w+),.* can (.*) its rows/.exec(message)!.slice(1).join(': '));

describe('a tenant wall', () => {
  const open = grant('read', 'Invoice');

  it.each([
    ['$ne', wall],
    ['$not', wallOn('Doc', { $not: ours })],
    ['$not under the column', wallOn('Doc', { orgId: { $not: ORG } })],
    ['$notIn a list', wallOn('Doc', { orgId: { $notIn: '$.user.orgIds' } })],
    ['a list that a path gathers', wallOn('Doc', { orgId: { $notIn: '$.user.orgs[*].id' } })],
    ['a tenant beside the user', wallOn('Doc', { orgId: { $ne: '$.org.id' } })],
    ['a negated relation', wallOn('Note', { $not: { doc: ours } })],
    ['a negation in a relation', wallOn('Reply', { note: { doc: theirs } })],
    ['an exemption for staff', wallOn('Doc', theirs, { condition: notStaff })],
    ['an exemption for public rows', wallOn('Doc', { ...theirs, isPublic: false })],
    ['an exemption for shared rows', wallOn('Doc', { orgId: { $notIn: [ORG, null] } })],
    ['one of several reasons', wallOn('Doc', { $or: [theirs, { status: 'gone' }] })],
    ['several roles', wallOn('Doc', theirs, { role: ['user', 'guest'] })],
    ['a wildcard', wallOn('*,!Org,!Note,!Reply,!Tag,!Pin,!Plan,!Invoice,!Log,!Export,!DocTag')],
    ['an underscored attribute', wallOn('Log', { org_id: { $ne: ORG } })],
    ['an attribute with another field', wallOn('Export', { customer: { $ne: ORG } })],
    ["the tenant's own model", wallOn('Org', { id: { $ne: ORG } })],
  ])('is known by %s', (_, rule) => {
    expect(holes(rule, open)).toEqual(['Invoice: read']);
    expect(holes(rule, grant('*', rule.resource))).toEqual([]);
  });

  it.each([
    ['approving an own expense', deny('approve,update,delete', 'Doc', { where: { ownerId: ME } })],
    ['the rows of other people', deny('*', 'Doc', { where: { ownerId: { $ne: ME } } })],
    ['the rows of strangers', deny('*', 'Doc', { where: { ownerId: { $notIn: '$.user.friendIds' } } })],
    ['other users', deny('*', 'User', { where: { id: { $ne: '$.userId' } } })],
    ['blocked tenants', deny('*', 'Doc', { where: { orgId: '$.user.blockedOrgIds' } })],
    ['all tenants but a fixed one', deny('*', 'Doc', { where: { orgId: { $ne: 1 } } })],
    ['a state', deny('read', 'Doc', { where: { status: { $notIn: '$.user.statuses' } } })],
    ['one field', deny('read', 'Doc', { where: theirs, attributes: ['status'] })],
    ['one kind of write', deny('update', 'Doc', { where: theirs })],
  ])('is not seen in a deny of %s', (_, rule) => {
    expect(holes(rule, grant('*', '*'))).toEqual([]);
  });

  it('should cover each model with its column, the tenant, and all that belongs to them', () => {
    const models = holes(wall, grant('read', '*')).map((hole) => hole.split(':')[0]);
    expect(models.sort()).toEqual(['DocTag', 'Export', 'Invoice', 'Log', 'Note', 'Org', 'Pin', 'Reply']);
  });

  it('is judged apart from a wall of another kind', () => {
    const byDoc = wallOn('Doc', { id: { $notIn: '$.user.docIds' } }, { name: 'shared docs' });
    const rules = [wall, wallOn('Note', { $not: { doc: ours } }), byDoc, grant('read', 'Note')];
    expect(messages(rules)).toEqual([expect.stringContaining('"shared docs" leaves a hole at Note')]);
  });
});

describe('a model behind a wall', () => {
  const notes = (action, rest = {}) => grant(action, 'Note', rest);

  it.each([
    ['no grant', []],
    ['a wall through its parent', [notes('*'), wallOn('Note', { $not: { doc: ours } })]],
    ['a wall through another parent', [notes('*'), wallOn('Note', { author: theirs })]],
    ['a deny with $can', [notes('*'), wallOn('Note', { $not: viaDoc })]],
    ['a deny of everything', [notes('*'), deny('*', 'Note')]],
    ['$can in each grant', [notes('*', { where: viaDoc })]],
    [
      'two steps of $can',
      [notes('read', { where: viaDoc }), grant('*', 'Reply', { where: { note: { $can: 'read' } } })],
    ],
    ['the tenant in each grant', [grant('*', 'Invoice', { where: { orgId: [ORG, null] } })]],
    ['a preset', [grant('create', 'Invoice', { set: ours })]],
    ['a key that cannot change', [notes('update', { where: viaDoc, check: true, attributes: ['text'] })]],
    ['a path from a walled row', [grant('read', 'Doc', { attributes: ['notes', 'tags.DocTag.docId'] })]],
    ['a wall behind a path', [grant('read', 'Plan', { attributes: ['invoices'] }), wallOn('Invoice')]],
    ['a function, which may mean anything', [notes('read'), wallOn('Note', () => true)]],
  ])('is covered by %s', (_, rules) => {
    expect(holes(wall, readDocs, ...rules)).toEqual([]);
  });

  it.each([
    [
      'one grant without $can',
      [notes('*', { where: viaDoc }), notes('delete', { where: { authorId: ME } })],
      'Note: delete',
    ],
    ['$can as an alternative', [notes('read', { where: { $or: [viaDoc, { text: 'x' }] } })], 'Note: read'],
    [
      '$can of a shared parent',
      [grant('read', 'Tag'), notes('read', { where: { tag: { $can: 'read' } } })],
      'Note: read',
    ],
    ['a check that lets a row leave', [notes('update', { where: viaDoc, check: true })], 'Note: update'],
    ['a check that lets a row be taken', [notes('update', { check: viaDoc })], 'Note: update'],
    ['a preset that takes a row', [grant('*', 'Invoice', { set: ours })], 'Invoice: read, update and delete'],
    [
      'a wall for reading only',
      [grant('*', 'Invoice'), wallOn('Invoice', theirs, { action: 'read' })],
      'Invoice: create, update and delete',
    ],
    [
      'a wall for another role',
      [grant('read', 'Invoice'), wallOn('Invoice', theirs, { role: 'guest' })],
      'Invoice: read',
    ],
    ['an action of the application', [notes('publish')], 'Note: publish'],
    ['a path from a shared row', [grant('read', 'Plan', { attributes: ['invoices'] })], 'Invoice: read'],
    ['a path over a shared row', [grant('read', 'Doc', { attributes: ['tags.notes'] })], 'Note: read'],
  ])('is left open by %s', (_, rules, hole) => {
    expect(holes(wall, readDocs, ...rules)).toEqual([hole]);
  });

  it('may be read by all where the wall is for writes, so that a $can for reading is not enough', () => {
    const rules = [wallOn('Doc', theirs, { action: '!read' }), grant('*', 'Doc')];
    expect(holes(...rules, notes('read,create', { where: viaDoc }))).toEqual(['Note: create']);
    expect(holes(...rules, notes('read'), notes('create', { where: { doc: { $can: 'update' } } }))).toEqual([]);
  });

  it('may be open to those whom the wall exempts, and on the rows that it exempts', () => {
    const exempting = wallOn('Doc', { ...theirs, isPublic: false }, { role: 'user', condition: notStaff });
    const rules = [exempting, readDocs, notes('read', { where: viaDoc })];
    expect(holes(...rules, notes('read', { condition: isStaff }), notes('read', { role: 'support' }))).toEqual([]);
    expect(holes(...rules, notes('read', { role: 'boss' }), { role: 'boss', extend: 'user' })).toEqual(['Note: read']);
  });

  it("is not reported if the guard's except lists it", () => {
    const [database, ac] = [office(), new AccessControl([wall, grant('read', 'Doc,Log,Inv*')])];
    guard(database, ac, { except: ['Invoice'] });
    expect(messages([], database, ac)).toEqual([expect.stringContaining('hole at Log')]);
  });
});

describe('the warning of a hole', () => {
  it('names the wall, the model, the grant and the fix', () => {
    expect(messages([wall, grant('read', 'Reply,Export,Pin', { name: 'all' })])).toEqual([
      `The wall "tenants" leaves a hole at Export, which holds the tenant in customer. The role user can read its rows across tenants, by "all". Deny that on Export where { customer: { $ne: '$.user.orgId' } }.`,
      `The wall "tenants" leaves a hole at Pin, which belongs to Doc. The role user can read its rows across tenants, by "all". Give Pin a belongsTo to Doc, and deny through it.`,
      `The wall "tenants" leaves a hole at Reply, which belongs to Note, which belongs to Doc. The role user can read its rows across tenants, by "all". Deny that on Reply where { $not: { note: { doc: { orgId: '$.user.orgId' } } } }.`,
    ]);
  });

  it.each(['Org', 'Export', 'Note', 'Reply'])('is true of %s, and its fix closes the hole', async (name) => {
    const [database, ac] = [office(), new AccessControl([wall, grant('read', name)])];
    await database.sync();
    guard(database, ac);
    for (const model of ['Org', 'User', 'Doc', 'Note', 'Reply', 'Export']) {
      const rows = [1, 2].map((id) => ({ id, orgId: id, customer: id, docId: id, authorId: id, noteId: id }));
      await database.models[model].bulkCreate(rows, { actor: new Omnipotent() });
    }
    const count = () => database.models[name].count({ actor: ac.can('user').context({ user: { orgId: 1 } }) });
    expect(await count()).toBe(2);

    const [, fix] = / where (\{.*\})\.$/.exec(messages([], database, ac)[0])!;
    const where = JSON.parse(fix.replace(/([\w$]+):/g, '"$1":').replaceAll("'", '"'));
    ac.deny('*').execute('*').where(where).on(name);
    expect(await count()).toBe(1);
    expect(messages([], database, ac)).toEqual([]);
    await database.close();
  });
});
