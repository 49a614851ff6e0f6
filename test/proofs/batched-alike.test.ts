import { createContext, EXPECTED_OPTIONS_KEY } from 'dataloader-sequelize';
import omit from 'lodash/omit.js';
import { DataTypes, fn, literal, Model, Op } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import * as batchable from '../../src/sequelize/plugins/batchable.js';
import * as batchedKeys from '../../src/sequelize/plugins/batched-keys.js';
import { connect, databases } from '../support/databases.js';
import { json, root } from '../support/models.js';
import { counterexample, forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../support/random.js';

const { BOOLEAN, INTEGER, STRING } = DataTypes;
const CASES = 400;

function defineClub(sequelize) {
  const traits = () => ({ name: STRING, level: { type: INTEGER, field: 'the_level' }, active: BOOLEAN });
  const define = (name, more = {}) => sequelize.define(name, { ...traits(), ...more }, { paranoid: true });
  const Team = define('Team', { code: STRING });
  const User = define('User', { code: STRING });
  const Note = define('Note', { teamId: { type: INTEGER, field: 'team_id' }, code: STRING });
  const Badge = define('Badge');
  const Member = define('Member');
  const Visit = define('Visit', { id: { type: INTEGER, primaryKey: true } });
  const loose = { constraints: false };
  const byId = { ...loose, foreignKey: 'teamId' };
  const linked = { ...byId, otherKey: 'userId' };
  Team.belongsTo(User, { ...loose, as: 'lead', foreignKey: 'leadId' });
  Team.belongsTo(User, { ...loose, as: 'activeLead', foreignKey: 'leadId', scope: { active: true } });
  Team.belongsTo(User, { ...loose, as: 'namesake', foreignKey: 'code', targetKey: 'code' });
  Team.hasOne(Badge, { ...byId, as: 'badge' });
  Team.hasOne(Badge, { ...byId, as: 'activeBadge', scope: { active: true } });
  Team.hasMany(Note, { ...byId, as: 'notes' });
  Team.hasMany(Note, { ...byId, as: 'activeNotes', scope: { active: true } });
  Team.hasMany(Note, { ...loose, as: 'mentions', foreignKey: 'code', sourceKey: 'code' });
  Team.belongsToMany(User, { ...linked, as: 'users', through: Member });
  Team.belongsToMany(User, { ...linked, as: 'players', through: { model: Member, scope: { active: true } } });
  Team.belongsToMany(User, { ...linked, as: 'activeUsers', through: Member, scope: { active: true } });
  Team.belongsToMany(User, { ...linked, as: 'guests', through: { model: Visit, unique: false } });
  return { Team, User, Note, Badge, Member, Visit };
}

/** Some rows share a parent, some are deleted, and some keys are equal only under a collation. */
async function fill({ Team, User, Note, Badge, Member, Visit }) {
  const codes = ['a', 'b', 'A', 'c', 'b', 'd', null];
  const rows = (count, more) =>
    Array.from({ length: count }, (_, index) => ({
      id: index + 1,
      name: `n${index % 4}`,
      level: (index * 2) % 3,
      active: index % 3 !== 1,
      code: codes[index % codes.length],
      deletedAt: index % 5 === 3 ? new Date(0) : null,
      ...more(index),
    }));
  const link = (index) => ({ teamId: (index % 5) + 1, userId: (index % 6) + 1 });
  const tables = [
    [Team, rows(7, (index) => ({ leadId: [1, 1, 2, 2, 4, 9, null][index] }))],
    [User, rows(6, () => ({}))],
    [Note, rows(22, (index) => ({ teamId: (index % 5) + 1 }))],
    [Badge, rows(7, (index) => ({ teamId: [1, 2, 3, 4, 5, 5, 5][index] }))],
    [Member, rows(17, link)],
    // The database chooses which of two visits of one guest is shown, so they differ only in a key that is not compared.
    [Visit, [...rows(7, link), ...rows(5, (index) => ({ ...link(index), id: index + 8 }))]],
  ];
  for (const [model, records] of tables) await model.bulkCreate(records, root);
}

const read = (resource, rest = {}) => ({ role: 'user', action: 'read', resource, ...rest });
const TARGETS = ['User', 'Note', 'Badge'];
const PATHS = ['lead.*', 'namesake.*', 'badge.*', 'notes.*', 'users.*'];

const POLICIES = [
  [read('*')],
  [read('Team'), read(TARGETS, { where: { level: { $lt: 2 } } })],
  [read('Team', { where: { active: true } }), read(TARGETS)],
  [read('Team'), read('Team', { where: { level: 0 }, attributes: ['*', ...PATHS] })],
  [read('Team'), read(TARGETS, { attributes: ['id', 'name'] }), read(TARGETS, { where: { active: true } })],
  [read('Team', { attributes: ['*', '!leadId'] }), read(TARGETS, { attributes: ['*', '!name'] })],
  [read(['Team', ...TARGETS]), read(['Member', 'Visit'], { where: { level: { $gt: 0 } } })],
  [read(TARGETS)],
];

const ORDERS = [[['id', 'DESC']], ['name', 'id'], [['level', 'DESC'], 'id']];
const WHERES = [{ active: true }, { level: { [Op.gt]: 0 } }, { [Op.or]: [{ name: 'n0' }, { active: false }] }];
const ODD_WHERES = [{ [Op.and]: [{ level: 0 }] }, { id: [1, 2, 3] }, { active: false }];
const SELECTIONS = [['id', 'name'], ['id', 'name', 'level'], { exclude: ['name'] }, ['name'], { exclude: ['id'] }];
const LIMITS = [1, 2, 3];

/** Each option with its chance, and the values that it may have. */
const optionsOf = (dice: Dice, table: Record<string, [number, unknown[]]>) =>
  Object.fromEntries(
    Object.entries(table).flatMap(([name, [percent, values]]) =>
      dice.chance(percent) ? [[name, dice.pick(values)]] : [],
    ),
  );

function randomScope(dice: Dice, { name }: typeof Model) {
  const onKey = name === 'User' ? [{ code: 'b' }] : [{ teamId: 2 }];
  const scope = optionsOf(dice, {
    where: [60, [...WHERES, ...WHERES, ...ODD_WHERES.slice(0, name === 'Member' ? 1 : 3), ...onKey]],
    attributes: [20, SELECTIONS],
    order: [name === 'Member' ? 0 : 30, ORDERS],
    paranoid: [5, [false]],
  });
  return scope.order ? { ...scope, ...optionsOf(dice, { limit: [20, LIMITS], offset: [10, [1]] }) } : scope;
}

function randomOptions(dice: Dice, method: string) {
  const isList = /Notes|Mentions/.test(method);
  const options = optionsOf(dice, {
    where: [isList ? 30 : 5, [...WHERES, ...ODD_WHERES, literal('the_level = 0 OR the_level = 1')]],
    attributes: [
      15,
      [...SELECTIONS, ['id', 'teamId', 'code'], ['id', ['the_level', 'teamId']], [[fn('count', 1), 'n']]],
    ],
    order: [isList ? 60 : 5, ORDERS],
    paranoid: [15, [false]],
    rejectOnEmpty: [5, [true]],
    raw: [3, [true]],
  });
  return options.order ? { ...options, ...optionsOf(dice, { limit: [50, LIMITS], offset: [10, [1]] }) } : options;
}

const HOOKS = [
  ['afterFind', (found) => void (Array.isArray(found) && found.splice(1))],
  ['beforeFind', (options) => void Object.assign(options, { limit: 1, order: ['id'] })],
];

describe.each(databases)('batched look-ups on $name', (database) => {
  let queries = 0;
  const { sequelize, close } = connect(database, { logging: () => void queries++ });
  const models = defineClub(sequelize);
  const { Team, User } = models;
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(() => sequelize.sync().then(() => fill(models)));
  afterAll(close);

  const GETTERS = Object.values(Team.associations).map(({ accessors }) => accessors.get);
  const METHODS = [...GETTERS, 'findByPk', 'findByPk'];
  /** For each method, in how many cases a batch has saved queries. */
  const savings = new Map<string, number>();

  /** The rows as the caller gets them, in an order of our own where the call names none. */
  async function outcomeOf(call: Promise<unknown>, isOrdered: boolean) {
    const valuesOf = (row) => row && omit(json(row), 'Visit.id');
    const shown = (row) => (row instanceof Model ? [valuesOf(row), Object.keys(row.dataValues).sort()] : valuesOf(row));
    const [{ value, reason }] = await Promise.allSettled([call]);
    if (reason) return { error: reason.name };
    if (!Array.isArray(value)) return shown(value);
    const idOf = (row) => inOneLine(Object.entries(valuesOf(row)).sort());
    return (isOrdered ? value : value.toSorted((a, b) => idOf(a).localeCompare(idOf(b)))).map(shown);
  }

  async function randomSources(dice: Dice, actor) {
    const load = (as) => Team.findAll({ order: ['id'], paranoid: false, ...as });
    const own = dice.chance(50) ? await load({ actor }).catch(() => []) : [];
    const teams = own.length > 0 ? own : await load(root);
    if (dice.chance(15)) dice.pick(teams).leadId = 3;
    return dice.times(2, 6, () => dice.pick(teams));
  }

  async function compare(dice: Dice) {
    const method = dice.pick(METHODS);
    const policy = dice.pick(POLICIES);
    const user = ac.setGrants(policy).can('user');
    const actor = dice.chance(15) ? root.actor : user;
    const sources = await randomSources(dice, actor);
    const scoped = dice.some(['User', 'Note', 'Badge', 'Member'], 30).map((name) => models[name]);
    const scopes = scoped.map((model) => randomScope(dice, model));
    const hook = dice.chance(6) && dice.pick(HOOKS);
    const common = randomOptions(dice, method);
    const calls = sources.map((source) => ({
      source,
      id: dice.pick([source.id, source.id, source.id, `${source.id}`, dice.chance(20) ? `0${source.id}` : 9]),
      options: { ...(dice.chance(10) ? randomOptions(dice, method) : common), actor: dice.chance(5) ? user : actor },
    }));

    async function run(more) {
      queries = 0;
      const outcomes = calls.map(({ source, id, options }) => {
        const given = { ...options, ...more };
        const isOrdered =
          options.order !== undefined || scoped.some((model, at) => scopes[at].order && isTarget(model));
        return outcomeOf(method === 'findByPk' ? User.findByPk(id, given) : source[method](given), isOrdered);
      });
      return { outcomes: await Promise.all(outcomes), queries };
    }
    const isTarget = (model) =>
      Object.values(Team.associations).some((one) => one.accessors.get === method && one.target === model);

    scoped.forEach((model, index) => model.addScope('defaultScope', scopes[index], { override: true }));
    if (hook) sequelize.addHook(hook[0], 'random', hook[1]);
    try {
      const single = await run({});
      const batched = await run({ [EXPECTED_OPTIONS_KEY]: createContext(sequelize) });
      const story = { method, policy, hook, scopes: scoped.map(({ name }, index) => [name, scopes[index]]) };
      const made = calls.map(({ source, id, options }) => [
        source.id,
        id,
        { ...options, actor: options.actor === user },
      ]);
      expect(batched.outcomes, `a batch changed an answer: ${inOneLine([story, made])}`).toEqual(single.outcomes);
      if (batched.queries < single.queries) savings.set(method, (savings.get(method) ?? 0) + 1);
    } finally {
      for (const model of scoped) model.addScope('defaultScope', {}, { override: true });
      if (hook) sequelize.removeHook(hook[0], 'random');
    }
  }

  it('give what each gives by itself', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(CASES, compare);
    const unbatched = METHODS.filter((method) => !savings.has(method));
    expect(unbatched).toEqual(['getActiveLead', 'getGuests']);
    expect([...savings.values()].reduce((sum, count) => sum + count)).toBeGreaterThan(CASES / 5);
  });

  it.each([
    ['getLead', {}],
    ['getLead', { attributes: ['id', 'name'], paranoid: false }],
    ['getBadge', {}],
    ['getNotes', { where: { active: true }, order: [['level', 'DESC']] }],
    ['getNotes', { order: ['id'], limit: database.dialect === 'sqlite' ? 1 : 2 }],
    ['getUsers', {}],
    ['getPlayers', {}],
    ['findByPk', {}],
  ])('are one query for an ordinary %s(%o), also under a scope and for repeated parents', async (method, options) => {
    const actor = ac.setGrants([read('Team', { where: { level: { $lt: 9 } } }), read(TARGETS)]).can('user');
    const teams = await Team.findAll({ where: { id: [1, 2, 3] }, actor });
    const given = { ...options, actor, [EXPECTED_OPTIONS_KEY]: createContext(sequelize) };
    for (const name of TARGETS) models[name].addScope('defaultScope', { where: { level: [0, 1] } }, { override: true });
    queries = 0;
    const found = await Promise.all(
      [...teams, ...teams].map((team) => (method === 'findByPk' ? User.findByPk(team.id, given) : team[method](given))),
    ).finally(() => TARGETS.forEach((name) => models[name].addScope('defaultScope', {}, { override: true })));
    expect([queries, found.flat().some(Boolean)]).toEqual([1, true]);
  });

  it.runIf(database.dialect === 'sqlite').each([
    [batchable, 'isLikeInclude', () => true],
    [batchable, 'isPlainList', () => true],
    [batchable, 'isPlainLookup', () => true],
    [batchedKeys, 'spell', String],
  ])('are seen to differ without check %#', { timeout: PROOF_TIMEOUT }, async (module, name, stub) => {
    const broken = vi.spyOn(module, name).mockImplementation(stub);
    expect(await counterexample(CASES, compare).finally(() => broken.mockRestore())).toContain('changed an answer');
  });
});
