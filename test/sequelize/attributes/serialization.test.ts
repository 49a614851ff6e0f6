import { DataTypes, Model, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, attributeRules, guard, JsonField } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { json, root, useModels } from '../../support/models.js';

const { STRING, VIRTUAL } = DataTypes;
const memory = () => new Sequelize({ dialect: 'sqlite', logging: false });

function defineBlog(sequelize) {
  const calls = [];
  const User = sequelize.define(
    'User',
    {
      firstName: STRING,
      passwordHash: { type: STRING, hidden: true, field: 'password_hash' },
      token: STRING,
      email: { type: STRING, serialize: (value, info) => (calls.push(info), `<${value}>`) },
    },
    { timestamps: false, hidden: ['token'] },
  );
  const Post = sequelize.define('Post', { postTitle: STRING, extraData: DataTypes.JSON }, { timestamps: false });
  Post.belongsTo(User, { as: 'mainAuthor' });
  const seed = async () => {
    await User.create({ id: 1, firstName: 'Ann', passwordHash: 'h', token: 't', email: 'ann@x.io' }, root);
    await Post.create({ id: 1, postTitle: null, extraData: { innerKey: null }, mainAuthorId: 1 }, root);
  };
  return { User, Post, calls, seed };
}

const ANN = { id: 1, firstName: 'Ann', email: '<ann@x.io>' };

describe.each(databases)('serialization without a policy on $name', (database) => {
  const sequelize = useModels(database);
  attributeRules(sequelize);
  const { User, Post, seed } = defineBlog(sequelize);
  const load = async () => (await seed(), Post.findOne({ include: 'mainAuthor' }));

  it('leaves hidden attributes out of toJSON() and get() at every depth', async () => {
    const post = await load();
    expect(json(post).mainAuthor).toEqual(ANN);
    expect(post.get({ plain: true }).mainAuthor).toEqual({ ...ANN, email: 'ann@x.io' });
    expect(Object.keys(post.mainAuthor.get())).toEqual(['id', 'firstName', 'email']);
  });

  it('gives them to code that asks', async () => {
    const post = await load();
    expect([post.mainAuthor.get('passwordHash'), post.mainAuthor.token]).toEqual(['h', 't']);
    expect(post.toJSON({ hidden: false }).mainAuthor).toEqual({ ...ANN, passwordHash: 'h', token: 't' });
    expect(post.get({ plain: true, hidden: false }).mainAuthor.token).toBe('t');
    expect(post.toJSON().mainAuthor).toEqual(ANN);
  });

  it('hides them in what writes return', async () => {
    const values = { firstName: 'B', passwordHash: 'secret' };
    const written = [
      await User.create({ id: 2, ...values }),
      await User.bulkCreate([{ id: 3, ...values }]),
      await User.upsert({ id: 4, ...values }),
      await User.update(values, { where: {}, individualHooks: true }),
    ];
    expect(JSON.stringify(written)).not.toContain('secret');
    expect(await User.count({ where: { passwordHash: 'secret' } })).toBe(3);
  });

  it('spells keys and drops nulls as a call asks, but not inside a JSON column', async () => {
    expect((await load()).toJSON({ case: 'snake', keepNulls: false })).toEqual({
      id: 1,
      extra_data: { innerKey: null },
      main_author_id: 1,
      main_author: { id: 1, first_name: 'Ann', email: '<ann@x.io>' },
    });
  });
});

describe.each(databases)('serialization under a policy on $name', (database) => {
  const sequelize = useModels(database);
  const { User, Post, calls, seed } = defineBlog(sequelize);
  const ac = new AccessControl();
  ac.grant(['star', 'named', 'masked']).execute('read').on('Post');
  ac.grant('star').execute(['read', 'update']).on('User');
  ac.grant('named').execute('read').on('User', ['*', 'passwordHash']);
  ac.grant('masked').execute('read').mask({ email: 'email' }).on('User', ['id', 'email']);
  guard(sequelize, ac);
  attributeRules(sequelize);
  const as = (role) => ({ actor: ac.can(role).context({}) });
  const author = async (role) => (await Post.findOne({ include: 'mainAuthor', ...as(role) })).mainAuthor;

  it('does not let * read a hidden attribute, by any route', async () => {
    await seed();
    const user = await author('star');
    expect([user.get('passwordHash'), user.toJSON({ hidden: false })]).toEqual([undefined, ANN]);
    expect(await User.findOne({ raw: true, ...as('star') })).toEqual({ ...ANN, email: 'ann@x.io' });
    await expect(User.count({ where: { passwordHash: 'h' }, ...as('star') })).rejects.toMatchObject({
      code: 'FORBIDDEN',
    });
    const permission = as('star').actor.execute('read').sync().on('User');
    expect(permission.attributes).toEqual(['*', '!passwordHash', '!token']);
    expect(permission.filter({ id: 1, token: 't' })).toEqual({ id: 1 });
  });

  it('lets a grant that names it read it, and still keeps it out of JSON', async () => {
    await seed();
    const user = await author('named');
    expect([user.passwordHash, user.token, json(user)]).toEqual(['h', undefined, ANN]);
    expect(user.toJSON({ hidden: false })).toEqual({ ...ANN, passwordHash: 'h' });
    expect(await User.count({ where: { passwordHash: 'h' }, ...as('named') })).toBe(1);
  });

  it('lets * write it', async () => {
    await seed();
    await (await author('star')).update({ passwordHash: 'new' }, as('star'));
    const user = await User.findOne(root);
    expect([user.passwordHash, user.toJSON(root)]).toEqual(['new', ANN]);
  });

  it('serializes after the mask, and shows the serializer only what the actor may read', async () => {
    await seed();
    const { actor } = as('masked');
    const masked = (await User.findOne({ actor })).email;
    expect(masked).not.toBe('ann@x.io');
    expect(json(await User.findOne({ actor }))).toEqual({ id: 1, email: `<${masked}>` });
    expect(calls.at(-1).actor).toBe(actor);
    expect((await User.findOne(root)).toJSON({ actor })).toEqual({ id: 1, email: `<${masked}>` });
  });
});

describe('serialization', () => {
  it('hides an attribute of a model that is reached only by a path', async () => {
    const sequelize = memory();
    const { Post, seed } = defineBlog(sequelize);
    const ac = new AccessControl();
    ac.grant('star').execute('read').on('Post', ['*', 'mainAuthor.*']);
    ac.grant('named').execute('read').on('Post', ['*', 'mainAuthor.*', 'mainAuthor.token']);
    guard(sequelize, ac);
    await sequelize.sync().then(seed);
    const token = async (role) => (await Post.findOne({ include: 'mainAuthor', actor: ac.can(role) })).mainAuthor.token;
    expect([await token('star'), await token('named')]).toEqual([undefined, 't']);
  });

  it('does not let a serializer read past the policy', () => {
    const sequelize = memory();
    const User = sequelize.define('User', {
      name: { type: STRING, serialize: (name, { row }) => `${name}/${row.ssn}` },
      ssn: STRING,
    });
    const ac = new AccessControl();
    ac.grant('some').execute('read').on('User', ['name']);
    guard(sequelize, ac);
    const user = User.build({ name: 'a', ssn: '1' });
    expect([user.toJSON({ actor: ac.can('some') }).name, user.toJSON(root).name]).toEqual(['a/undefined', 'a/1']);
  });

  it("does not hand a model's hidden list to its through model, nor insist on one that all models share", () => {
    const sequelize = new Sequelize({ dialect: 'sqlite', define: { hidden: ['secret'] } });
    attributeRules(sequelize);
    const User = sequelize.define('User', { pin: STRING }, { hidden: ['pin'] });
    const Tag = sequelize.define('Tag', { secret: STRING });
    User.belongsToMany(Tag, { through: 'UserTag' });
    const user = User.build({ pin: '1', Tags: [{ secret: 's', UserTag: { TagId: 1 } }] }, { include: Tag });
    expect(json(user)).toEqual({ id: null, Tags: [{ id: null, UserTag: { TagId: 1, UserId: null } }] });
  });

  it('takes defaults at install, which a call overrides', () => {
    const sequelize = memory();
    attributeRules(sequelize, { keepNulls: false });
    attributeRules(sequelize, { case: 'camel' });
    const row = sequelize.define('Row', { first_name: STRING, _id: STRING }).build({ first_name: 'a', _id: 'b' });
    expect(json(row)).toEqual({ firstName: 'a', _id: 'b' });
    expect(row.toJSON({ case: null, keepNulls: true })).toEqual({ id: null, first_name: 'a', _id: 'b' });
  });

  it("calls an included model's own toJSON, which gets no hidden attribute from get()", () => {
    const sequelize = memory();
    attributeRules(sequelize);
    const { User, Post } = defineBlog(sequelize);
    User.prototype.toJSON = function () {
      return { wrapped: this.get(), hasToken: Boolean(this.token), token: this.token };
    };
    const post = Post.build({ mainAuthor: { id: 1, token: 't' } }, { include: 'mainAuthor' });
    expect(json(post).mainAuthor).toEqual({ wrapped: { id: 1 }, hasToken: true });
  });

  it('reads decorators, on attributes and getters', () => {
    class User extends Model {}
    JsonField(false)(User.prototype, 'password');
    JsonField({ serializer: (value) => value.length })(User.prototype, 'name');
    JsonField(false)(User.prototype, 'shout');
    const sequelize = memory();
    attributeRules(sequelize);
    User.init({ name: STRING, password: STRING, shout: { type: VIRTUAL, get: () => 'hey' } }, { sequelize });
    expect(User.build({ name: 'abc', password: 'p' }).toJSON()).toEqual({ id: null, name: 3 });
  });

  it.each(['plain', 'with a getter', 'with its own toJSON'])('ends a cycle among instances (%s)', (kind) => {
    const sequelize = memory();
    attributeRules(sequelize);
    const Node = sequelize.define(
      'Node',
      kind === 'with a getter' ? { name: { type: VIRTUAL, get: () => undefined } } : {},
    );
    if (kind === 'with its own toJSON')
      Node.prototype.toJSON = function () {
        return Model.prototype.toJSON.call(this);
      };
    const [a, b] = [Node.build({ id: 1 }), Node.build({ id: 2 })];
    Object.assign(a.dataValues, { next: b, again: [b] });
    b.dataValues.next = a;
    expect(json(a)).toEqual({ id: 1, next: { id: 2, next: null }, again: [{ id: 2, next: null }] });
  });

  it('refuses a definition or an option that it cannot follow', () => {
    const sequelize = memory();
    attributeRules(sequelize);
    const define = (attribute, options?) => () =>
      sequelize
        .define('Bad', { password: { type: STRING, ...attribute } }, options)
        .build()
        .toJSON();
    expect(define({ hidden: 'yes' })).toThrow('"hidden" of Bad.password must be true or false.');
    expect(define({}, { hidden: 'password' })).toThrow('"hidden" of Bad must be a list of names.');
    expect(define({}, { hidden: ['pasword'] })).toThrow(/hides "pasword".*Did you mean "password"/);
    expect(define({ serialize: 'email' })).toThrow(/must be a function/);
    expect(define({ roles: ['admin'] })).toThrow(/"roles" of Bad.password/);
    expect(define({ noUpdate: { readonly: true } })).toThrow(/"noUpdate" of Bad.password/);
    expect(define({ hidden: true })).not.toThrow();
    expect(() => attributeRules(sequelize, { case: 'kebab' })).toThrow(/case is/);
    expect(() => attributeRules(sequelize, { keepNull: false })).toThrow(/Did you mean "keepNulls"/);
    expect(() => JsonField({ serialize: String })).toThrow(/serializer/);
    const twins = sequelize.define('Twins', { aB: STRING, a_b: STRING }).build({ aB: '1', a_b: '2' });
    expect(() => twins.toJSON({ case: 'snake' })).toThrow(/Two keys of Twins are "a_b"/);
  });
});
