import { DataTypes, Op } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { ContextFolder } from '../../src/sequelize/actors/fold-context.js';
import { Search } from '../../src/sql/actors/search.js';
import { contextOf, DESCRIBED_CONTEXT, randomPolicy, ROLES, TEXTS, TIMES, TOKENS } from '../support/actor-rules.js';
import { ADD_CITEXT, connect, databases, sendOn } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { isMysqlFamily } from '../support/policy-on.js';
import { counterexample, forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { withRecursiveQueries } from '../support/recursion.js';
import { root } from '../support/shop.js';

const { BOOLEAN, CITEXT, DATE, ENUM, INTEGER, JSON: JSON_TYPE, STRING, UUID } = DataTypes;
const IDS = [1, 2, 3, 4, 5, 6];
const RUNS = 25;

/** Each way to give the roles, with the names that it gives for a user. */
const ROLE_SOURCES = [
  [{ $col: 'role' }, ({ role }) => [role]],
  [{ $col: 'role' }, ({ role }) => [role]],
  [{ $col: 'teams.role' }, ({ teams }) => teams.map(({ role }) => role)],
  [[{ $col: 'roles' }, { $col: 'org.role' }], ({ roles, org }) => [...(roles ?? []), org?.role]],
  [['member', { $col: 'role' }], ({ role }) => ['member', role]],
] as const;

describe.each(await withRecursiveQueries(databases))('whoCan on $name', (database) => {
  // PostgreSQL would spend seconds compiling some of these rules, for tables of a few rows.
  const dialectOptions = database.dialect === 'postgres' ? { options: '-c jit=off' } : {};
  const isMariadb = database.name.startsWith('MariaDB');
  // A query that slips past the limit on trees must fail here, and not take the server down.
  const hooks = isMariadb
    ? { afterConnect: (connection) => sendOn(connection, 'SET max_session_mem_used = 500000000') }
    : {};
  const { sequelize, close } = connect(database, { dialectOptions, hooks, define: { timestamps: false } });
  const caseless = isMysqlFamily(database) ? STRING : CITEXT;
  const trash = { timestamps: true, paranoid: true, createdAt: false, updatedAt: false, underscored: true } as const;
  const owned = () => ({ ownerId: INTEGER, orgId: INTEGER });
  const Org = sequelize.define('Org', { plan: STRING, quota: INTEGER, role: STRING });
  const User = sequelize.define('User', {
    role: STRING,
    roles: JSON_TYPE,
    level: INTEGER,
    name: STRING,
    color: ENUM('red', 'green'),
    token: UUID,
    since: DATE,
    isActive: BOOLEAN,
  });
  const Team = sequelize.define('Team', { ...owned(), name: STRING, size: INTEGER, role: STRING }, trash);
  const Node = sequelize.define(
    'Node',
    {
      ...owned(),
      name: caseless,
      color: ENUM('red', 'blue'),
      token: UUID,
      dueAt: DATE,
      isOpen: BOOLEAN,
      meta: JSON_TYPE,
    },
    trash,
  );
  const [Seat, Share] = ['Seat', 'Share'].map((name) => sequelize.define(name, {}));
  const by = (as: string, foreignKey: string) => ({ as, foreignKey, constraints: false });
  User.belongsTo(Org, by('org', 'orgId'));
  User.belongsToMany(Team, { ...by('teams', 'userId'), through: Seat, otherKey: 'teamId' });
  Team.belongsToMany(User, { ...by('users', 'teamId'), through: Seat, otherKey: 'userId' });
  Team.belongsTo(Team, by('parent', 'parentId'));
  Team.hasMany(Team, by('subteams', 'parentId'));
  Team.hasMany(Node, by('nodes', 'teamId'));
  Node.belongsTo(Node, by('parent', 'parentId'));
  Node.hasMany(Node, by('children', 'parentId'));
  Node.belongsTo(Team, by('team', 'teamId'));
  Node.belongsToMany(Team, { ...by('teams', 'nodeId'), through: Share, otherKey: 'teamId' });
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(async () => {
    if (database.dialect === 'postgres') await sequelize.query(ADD_CITEXT);
    await sequelize.sync();
  });
  afterAll(close);

  async function fill(dice: Dice) {
    const orNull = (values) => (dice.chance(15) ? null : dice.pick(values));
    const role = () => orNull([...ROLES, ...ROLES, 'Admin', 'nobody']);
    const shared = () => ({ orgId: orNull([1, 1, 1, 1, 2, 3]), name: orNull(TEXTS) });
    const row = (id) => ({
      id,
      ...shared(),
      ownerId: orNull(IDS),
      parentId: orNull(IDS),
      deletedAt: dice.chance(12) ? TIMES[0] : null,
    });
    const item = () => dice.pick([1, 2, 3, 'red', 'red ', '2', true, null]);
    const data = {
      Org: [1, 2].map((id) => ({ id, plan: orNull(TEXTS), quota: orNull([0, 1, 2]), role: role() })),
      User: IDS.map((id) => ({
        id,
        ...shared(),
        role: role(),
        roles: orNull([dice.times(0, 2, role)]),
        level: orNull([0, 1, 2, 3]),
        color: orNull(['red', 'green']),
        token: orNull(TOKENS),
        since: orNull(TIMES),
        isActive: orNull([true, false]),
      })),
      Team: IDS.map((id) => ({ ...row(id), size: orNull([1, 2, 3]), role: role() })),
      Node: IDS.map((id) => ({
        ...row(id),
        teamId: orNull(IDS),
        color: orNull(['red', 'blue']),
        token: orNull([...TOKENS, TOKENS[0].toUpperCase(), TOKENS[0].replace('a', 'A')]),
        dueAt: orNull(TIMES),
        isOpen: orNull([true, false]),
        meta: { key: item(), list: dice.times(0, 3, item) },
      })),
      Seat: dice.times(9, 9, () => ({ userId: dice.pick(IDS), teamId: dice.pick(IDS) })),
      Share: dice.times(7, 7, () => ({ nodeId: dice.pick(IDS), teamId: dice.pick(IDS) })),
    };
    for (const model of [Org, User, Team, Node, Seat, Share]) {
      await model.destroy({ where: {}, force: true, actor: root });
      await model.bulkCreate(data[model.name], { ignoreDuplicates: true, actor: root });
    }
  }

  const seen = new Set<string>();
  const logging = (sql: string) => {
    if (sql.includes('took0')) seen.add('a test of the actor put off');
    if (/met\d/.test(sql)) seen.add('a wall carried');
    if (/\.actor0/.test(sql)) seen.add('a second climb');
    if (/\* FROM \W_tree_pairs/.test(sql)) seen.add('a tree beside another test');
  };

  const exempt = exemptions({ 'MariaDB could not prepare so many trees': isMariadb ? 10 : 0 });

  function whoCan(users, action, row) {
    exempt.countCase();
    try {
      return users.whoCan(action, row);
    } catch (error) {
      expect(error).toMatchObject({ code: 'UNSUPPORTED', message: expect.stringContaining('trees in one statement') });
      exempt.applies('MariaDB could not prepare so many trees', true);
      return undefined;
    }
  }

  async function agree(dice: Dice) {
    await fill(dice);
    const actions = ['read', dice.pick(['update', 'delete', 'restore'])];
    const rules = randomPolicy(dice, actions);
    ac.setGrants(rules);
    const [roles, rolesOf] = dice.pick(ROLE_SOURCES);
    const users = ac.actors(User, { roles, context: DESCRIBED_CONTEXT });
    const loaded = await User.findAll({ include: ['org', 'teams'], order: ['id'], actor: root });
    const actors = loaded.map((user) => {
      const plain = user.get({ plain: true });
      const known = rolesOf(plain).filter((role) => ROLES.includes(role));
      return { id: plain.id, actor: ac.can(known).context(contextOf(plain)) };
    });
    const find = async (where) =>
      (await User.findAll({ where, order: ['id'], actor: root, logging })).map(({ id }) => id);
    for (const [model, action] of [
      [Node, actions[0]],
      [Node, actions[1]],
      [Team, dice.pick(actions)],
    ] as const) {
      const permissions = await Promise.all(actors.map(({ actor }) => actor.execute(action).on(model)));
      const id = dice.times(2, 2, () => dice.pick(IDS));
      for (const row of await model.findAll({ where: { id }, paranoid: false, actor: root })) {
        const answers = await Promise.all(permissions.map((permission) => permission.verify(row)));
        const story = `${action} of ${model.name} ${row.id} differs for ${inOneLine(roles)} under ${inOneLine(rules)}`;
        const isNegated = dice.chance(15);
        const where = whoCan(users, action, row);
        if (!where) continue;
        const expected = IDS.filter((_, index) => answers[index] !== isNegated);
        expect(await find(isNegated ? { [Op.not]: where } : where), story).toEqual(expected);
        if (answers.includes(true) && answers.includes(false)) seen.add('some actors and not others');
      }
    }
  }

  it('finds just the actors whom verify allows', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(RUNS, agree);
    exempt.expectWithinLimits();
    expect([...seen].sort()).toEqual([
      'a second climb',
      'a test of the actor put off',
      'a tree beside another test',
      'a wall carried',
      'some actors and not others',
    ]);
  });

  it('is seen to differ once an unknown context lifts a deny', { timeout: PROOF_TIMEOUT }, async () => {
    const { fold } = ContextFolder.prototype;
    const broken = vi.spyOn(ContextFolder.prototype, 'fold').mockImplementation(function (
      this: ContextFolder,
      test,
      fallback,
    ) {
      return fold.call(this, test, !fallback);
    });
    expect(await counterexample(RUNS, agree).finally(() => broken.mockRestore())).toContain('differs');
  });

  it('is seen to differ once the tests on the way to the actors are dropped', { timeout: PROOF_TIMEOUT }, async () => {
    const { joinsOf } = Search.prototype;
    const broken = vi.spyOn(Search.prototype, 'joinsOf').mockImplementation(function (this: Search, test, row, join) {
      return joinsOf.call(this, test, row, {
        ...join,
        ofActor: join.ofActor?.filter((text) => !text.includes('.took')),
      });
    });
    expect(await counterexample(RUNS, agree).finally(() => broken.mockRestore())).toContain('differs');
  });
});
