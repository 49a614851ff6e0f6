import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../src/index.js';
import { Routes } from '../../src/sequelize/audience/routes.js';
import * as surroundings from '../../src/sequelize/audience/surroundings.js';
import { ADD_CITEXT, connect, databases } from '../support/databases.js';
import { root } from '../support/models.js';
import { isMysqlFamily } from '../support/policy-on.js';
import { counterexample, forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { withRecursiveQueries } from '../support/recursion.js';

const CASES = 25;
const { INTEGER, STRING, VIRTUAL } = DataTypes;
const KEYS = { Node: [1, 2, 3, 4, 5, 6], Team: ['a', 'b', 'c'] };
const USERS = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14];
/** For a column that ignores case. */
const LABELS = ['red', 'Red', 'blue'];
const DAYS = [1, 2, 3].map((day) => new Date(Date.UTC(2024, 0, day)));

function defineModels(sequelize, label) {
  const columns = () => ({ owner: INTEGER, size: INTEGER, label, due: DataTypes.DATE, open: DataTypes.BOOLEAN });
  const shout = {
    type: new VIRTUAL(STRING, ['note']),
    get() {
      return `${this.note}!`;
    },
  };
  const more = { note: STRING, meta: DataTypes.JSON, pin: { type: STRING, hidden: true }, shout };
  const Node = sequelize.define('Node', { ...columns(), ...more }, { paranoid: true, underscored: true });
  const Team = sequelize.define('Team', { id: { type: STRING(8), primaryKey: true }, ...columns() });
  const key = (type) => ({ type, primaryKey: true });
  const Member = sequelize.define('Member', { teamId: key(STRING(8)), seat: key(INTEGER), ...columns() });
  const Pair = sequelize.define('Pair', {}, { timestamps: false });
  const by = (as, foreignKey) => ({ as, foreignKey, constraints: false });
  Node.belongsTo(Node, by('parent', 'parentId'));
  Node.hasMany(Node, by('children', 'parentId'));
  Node.belongsToMany(Node, { ...by('peers', 'a'), through: Pair, otherKey: 'b' });
  Node.belongsTo(Team, by('team', 'teamId'));
  Team.belongsTo(Team, by('parent', 'parentId'));
  Team.hasMany(Member, by('members', 'teamId'));
  return { Node, Team, Member, Pair };
}

const RELATIONS = {
  Node: { parent: 'Node', children: 'Node', peers: 'Node', team: 'Team' },
  Team: { parent: 'Team', members: 'Member' },
  Member: {},
};
const TO_MANY = ['children', 'peers', 'members'];

function rowsFor(dice: Dice) {
  const values = () => ({
    owner: dice.pick([...USERS, null]),
    size: dice.pick([1, 2, 3, null]),
    label: dice.pick([...LABELS, null]),
    due: dice.pick([...DAYS, null]),
    open: dice.pick([true, false, null]),
  });
  // Where keys ignore case, "A" leads to the team "a".
  const teamId = () => dice.pick([...KEYS.Team, ...KEYS.Team, 'A', null]);
  return {
    Node: KEYS.Node.map((id) => ({
      ...{ id, ...values(), note: `note of ${id}`, meta: { x: id, y: [id] }, pin: '1234' },
      ...{ parentId: dice.pick([...KEYS.Node, 99, null]), teamId: teamId() },
      deletedAt: dice.chance(15) ? DAYS[0] : null,
    })),
    Team: KEYS.Team.map((id) => ({ id, ...values(), parentId: teamId() })),
    Member: USERS.map((seat) => ({ seat, teamId: dice.pick(KEYS.Team), ...values() })),
    Pair: KEYS.Node.map((b) => ({ a: dice.pick(KEYS.Node), b })),
  };
}

const MINE = { owner: '$.id' };
const TESTS = [
  ...[MINE, MINE, MINE, MINE, { owner: { $in: '$.friends' } }, { owner: { $ne: '$.id' } }, { ...MINE, open: true }],
  ...[{ owner: { $lte: '$.id' }, label: '$.label' }, { ...MINE, due: { $gte: '$.day' } }, { size: 1 }, { size: null }],
];

function conditionOn(dice: Dice, model: string, depth: number) {
  const names = Object.keys(RELATIONS[model]);
  if (depth === 0 || names.length === 0) return dice.pick(TESTS);
  const shape = dice.pick(['related', 'related', 'related', 'count', 'tree', '$or', '$and', '$not']);
  const inner = (on = model) => conditionOn(dice, on, depth - (dice.chance(70) ? 1 : depth));
  if (shape === '$not') return { $not: inner() };
  if (shape === '$or' || shape === '$and') return { [shape]: [inner(), inner()] };
  if (shape === 'tree')
    return { [dice.pick(names.filter((name) => RELATIONS[model][name] === model))]: { $anyDepth: inner() } };
  const name = dice.pick(shape === 'count' ? names.filter((other) => TO_MANY.includes(other)) : names);
  const nested = inner(RELATIONS[model][name]);
  if (shape === 'count') return { [name]: { $count: { $gte: dice.pick([1, 2]) }, $where: nested } };
  const related = dice.chance(15) ? { $and: [nested, { size: { $gte: { $outer: 'size' } } }] } : nested;
  return { [name]: TO_MANY.includes(name) ? { [dice.pick(['$some', '$some', '$every', '$none'])]: related } : related };
}

const FIELDS = [
  ['*'],
  ['*'],
  ['id', 'note', 'shout'],
  ['*', '!note'],
  ['size', 'meta.x', 'pin'],
  ['*', '!meta.y', '!id'],
];
const FUNCTIONS = [
  ({ id }) => id % 3 !== 0,
  async ({ id }) => ({ team: { members: { $some: { owner: id ?? 0 } } } }),
  ({ id }) => Promise.resolve(id > 7),
];

function rulesFor(dice: Dice, role: string) {
  const rules = dice.times(1, 4, (index) => {
    const where = dice.chance(15) ? dice.pick(FUNCTIONS) : conditionOn(dice, 'Node', dice.pick([0, 1, 2, 2, 3]));
    if (index > 0 && dice.chance(25))
      return { role, where, denies: true, fields: dice.pick([['*'], ['note'], ['meta.x']]) };
    return { role, where, fields: dice.pick(FIELDS), mask: dice.chance(25) ? { note: 'signed' } : undefined };
  });
  return dice.chance(35) ? [...rules, { role, where: { parent: { $can: 'read' } }, fields: dice.pick(FIELDS) }] : rules;
}

describe.each(await withRecursiveQueries(databases))('the audience of a row, on $name', (database) => {
  // PostgreSQL would spend seconds compiling some of these rules, for tables of a few rows.
  const dialectOptions = database.dialect === 'postgres' ? { options: '-c jit=off' } : {};
  const { sequelize, close } = connect(database, { dialectOptions });
  const models = defineModels(sequelize, isMysqlFamily(database) ? STRING : DataTypes.CITEXT);
  const ac = new AccessControl();
  ac.registerMask('signed', (value, { context }) => `${String(value).length} for ${context.id}`);
  guard(sequelize, ac);
  beforeAll(async () => {
    if (database.dialect === 'postgres') await sequelize.query(ADD_CITEXT);
    await sequelize.sync();
  });
  afterAll(close);

  function setRules(rules) {
    ac.setGrants([{ role: 'guest', action: 'read', resource: 'Team' }]);
    // A boundary's tests see only what its actor may read.
    for (const role of ['one', 'two']) for (const model of ['Team', 'Member']) ac.grant(role).execute('read').on(model);
    for (const { role, where, denies, mask, fields } of rules) {
      const rule = (denies ? ac.deny(role) : ac.grant(role)).execute('read').where(where);
      (mask ? rule.mask(mask) : rule).on('Node', fields);
    }
  }

  function actorsFor(dice: Dice, limits) {
    const boundary = ac.boundary(limits, { paths: ['$.id'] });
    const actors = USERS.map((id) => {
      const context = { id, friends: [id + 1, id + 2], label: dice.pick(LABELS), day: dice.pick(DAYS) };
      const actor = ac.can(dice.pick(['one', 'one', 'one', 'two', ['one', 'two']])).context(context);
      return dice.chance(20) ? actor.within(boundary) : actor;
    });
    return [...actors, ac.can('guest'), ac.can('one').context({}), new Omnipotent()];
  }

  async function singleAnswers(id, actors) {
    const refusal = (error) => (error.code === 'FORBIDDEN' ? null : Promise.reject(error));
    const rows = await Promise.all(actors.map((actor) => models.Node.findByPk(id, { actor }).catch(refusal)));
    return rows.flatMap((row, index) => (row ? [[index, JSON.stringify(row)]] : []));
  }

  async function claim(dice: Dice) {
    for (const [name, rows] of Object.entries(rowsFor(dice))) {
      await models[name].destroy({ where: {}, force: true, ...root });
      await models[name].bulkCreate(rows, root);
    }
    const rules = [...rulesFor(dice, 'one'), ...rulesFor(dice, 'two')];
    const where = dice.pick([{ size: { $gte: 2 } }, { team: { members: { $some: MINE } } }, { $not: MINE }]);
    const limits = [{ action: 'read', resource: 'Node', where, attributes: dice.pick(FIELDS) }];
    setRules(rules);
    const actors = actorsFor(dice, limits);
    for (const id of dice.times(2, 2, () => dice.pick(KEYS.Node))) {
      const readers = await ac.audience(models.Node.build({ id }), actors);
      const answers = readers.map(({ actor, json }) => [actors.indexOf(actor), JSON.stringify(json)]);
      const story = `other readers of ${id} under ${inOneLine({ rules, limits })}`;
      expect(answers, story).toEqual(await singleAnswers(id, actors));
    }
  }

  it('is what each actor finds by itself', { timeout: PROOF_TIMEOUT }, async () => {
    const spy = vi.spyOn(surroundings, 'askAsSet');
    await forAll(CASES, claim);
    const answeredAsSets = spy.mock.settledResults.filter(({ value }) => value.size > 0);
    spy.mockRestore();
    expect(answeredAsSets.length).toBeGreaterThan(CASES / 2);
  });

  it.runIf(database.dialect === 'sqlite')(
    "is seen to differ once all look for the first one's related rows",
    async () => {
      const { add } = Routes.prototype;
      const first = new WeakMap();
      const spy = vi.spyOn(Routes.prototype, 'add').mockImplementation(function (test) {
        const lookUps = add.call(this, test);
        if (!first.has(this)) first.set(this, lookUps);
        return new Map([...lookUps, ...first.get(this)]);
      });
      const failure = await counterexample(CASES, claim).finally(() => spy.mockRestore());
      expect(failure).toContain('other readers');
    },
  );
});
