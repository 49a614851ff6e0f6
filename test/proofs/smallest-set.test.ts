import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { Restrictions } from '../../src/sequelize/write/decide/restrictions.js';
import { AccessControl, ForbiddenError, guard } from '../../src/index.js';
import { Walk } from '../../src/sql/trees/walk.js';
import { ADD_CITEXT, connect, databases } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { isMysqlFamily } from '../support/policy-on.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { withRecursiveQueries } from '../support/recursion.js';
import {
  ACTIONS,
  condition,
  FINDS_SIBLINGS,
  KEYS,
  LABELS,
  onRelatedRows,
  reference,
  RELATIONS,
} from '../support/recursive-rules.js';
import { isAbove } from '../support/row-security.js';
import { isAllowed } from '../support/rule-on.js';
import { root } from '../support/shop.js';

const keysOf = (rows) => rows.map(({ id }) => id).sort();

describe.each(await withRecursiveQueries(databases))('recursive rules on $name', (database) => {
  // PostgreSQL would spend seconds compiling some of these rules, for tables of a few rows.
  const dialectOptions = database.dialect === 'postgres' ? { options: '-c jit=off' } : {};
  const { sequelize, close } = connect(database, { dialectOptions });
  const label = isMysqlFamily(database) ? DataTypes.STRING : DataTypes.CITEXT;
  const columns = () => ({ owner: DataTypes.INTEGER, size: DataTypes.INTEGER, label });
  const Node = sequelize.define('Node', columns(), {
    paranoid: true,
    createdAt: false,
    updatedAt: false,
    underscored: true,
  });
  const Team = sequelize.define(
    'Team',
    { id: { type: DataTypes.STRING(8), primaryKey: true }, ...columns() },
    { timestamps: false },
  );
  const Pair = sequelize.define('Pair', {}, { timestamps: false });
  Node.belongsTo(Node, { as: 'parent', foreignKey: 'parentId', constraints: false });
  Node.hasMany(Node, { as: 'children', foreignKey: 'parentId', constraints: false });
  Node.belongsToMany(Node, { as: 'peers', through: Pair, foreignKey: 'a', otherKey: 'b', constraints: false });
  Node.belongsTo(Team, { as: 'team', foreignKey: 'teamId', constraints: false });
  Team.hasMany(Node, { as: 'nodes', foreignKey: 'teamId', constraints: false });
  Team.belongsTo(Team, { as: 'parent', foreignKey: 'parentId', constraints: false });
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(async () => {
    if (database.dialect === 'postgres') await sequelize.query(ADD_CITEXT);
    await sequelize.sync();
  });
  afterAll(close);

  async function fill(dice: Dice) {
    const value = () => dice.pick([1, 2, 3, 4, 5, null]);
    const record = (id, keys) => ({
      id,
      owner: value(),
      size: value(),
      label: dice.pick([...LABELS, null]),
      parentId: dice.pick([...keys, null]),
    });
    const data = {
      Node: KEYS.Node.map((id) => ({
        ...record(id, [...KEYS.Node, 99]),
        teamId: dice.pick([...KEYS.Team, null]),
        deletedAt: dice.chance(20) ? new Date('2024-01-01') : null,
      })),
      Team: KEYS.Team.map((id) => record(id, KEYS.Team)),
      Pair: dice.times(6, 6, () => ({ a: dice.pick(KEYS.Node), b: dice.pick(KEYS.Node) })),
    };
    for (const model of [Node, Team, Pair]) {
      await model.destroy({ where: {}, force: true, actor: root });
      await model.bulkCreate(data[model.name], { ignoreDuplicates: true, actor: root });
    }
    return data;
  }

  function policy(dice: Dice) {
    const rulesOn = (resource, action) => {
      const rule = (effect, depth) => ({
        role: 'user',
        effect,
        action,
        resource,
        where: condition(dice, resource, depth),
      });
      return [
        { ...rule('grant', 0), where: { owner: dice.pick([1, 2]) } },
        ...dice.times(action === 'read' ? 1 : 0, resource === 'Node' ? 2 : 1, () =>
          rule('grant', dice.pick([1, 1, 2])),
        ),
        ...dice.some([rule('deny', dice.pick([0, 0, 1]))], 20),
      ];
    };
    return ['Node', 'Team'].flatMap((resource) => ACTIONS.flatMap((action) => rulesOn(resource, action)));
  }

  const seen = new Set<string>();

  async function compareReads(dice: Dice, rules, data, actor) {
    const { related, may } = reference(rules, data);
    const live = data.Node.filter(({ deletedAt }) => !deletedAt);
    const readable = (rows) => keysOf(rows.filter((row) => may('read', row)));
    const same = (what, ours, expected) =>
      expect(ours, `${what} differs under ${JSON.stringify(rules)}`).toEqual(expected);
    const logging = (sql) => {
      if (sql.includes('origin0')) seen.add('climbed');
      if (sql.includes('WHERE 0 = 1)')) seen.add('several tests in one cycle');
      if (/FROM \W_tree\d+\W INNER JOIN \S+ AS \W_t\d_0\W ON \S+id\W = .*[<>]= \W_t\d_0/.test(sql))
        seen.add('$outer in a step');
      if (sql.includes('_back')) seen.add('climbed together');
      if (sql.includes('_passed')) seen.add('climbed inside a climb');
    };
    const find = async (model, where) => keysOf(await model.findAll({ where, actor, logging }));
    same('a list', await find(Node, {}), readable(live));
    same('a count of teams', await Team.count({ actor }), readable(data.Team).length);
    same('a list of teams', await find(Team, {}), readable(data.Team));
    same('a look-up', await find(Node, { id: KEYS.Node }), readable(live));
    same('a look-up of teams', await find(Team, { id: ['a', 'b'] }), readable(data.Team.slice(0, 2)));
    for (const row of [live[0], live.at(-1)]) same('one key', await find(Node, { id: row.id }), readable([row]));
    same('one key of a team', await find(Team, { id: 'c' }), readable([data.Team[2]]));
    const page = await Node.findAll({ order: [['size', 'DESC'], 'id'], limit: 2, offset: 1, actor });
    const sorted = await Node.findAll({ order: [['size', 'DESC'], 'id'], actor });
    same('a page', keysOf(page), keysOf(sorted.slice(1, 3)));
    const parentId = dice.pick([...KEYS.Node, null]);
    same(
      'a list of children',
      await find(Node, { parentId }),
      readable(live.filter((row) => row.parentId === parentId)),
    );

    const row = dice.pick<{ id: number }>(live);
    const name = dice.pick(Object.keys(RELATIONS.Node));
    const found = await Node.findByPk(row.id, { include: name, actor });
    const included = found && keysOf([found.get(name) ?? []].flat());
    same(`an include of ${name}`, included, may('read', row) ? readable(related('Node', name, row)) : null);

    const linked = new Map([...data.Node, ...data.Team].map((one) => [one, { ...one }]));
    for (const [one, copy] of linked) {
      const model = data.Node.includes(one) ? 'Node' : 'Team';
      for (const key in RELATIONS[model]) copy[key] = related(model, key, one, true).map((other) => linked.get(other));
      // In a plain object, a key without its parent might stand for one that is deleted.
      if (copy.parent.length === 0) copy.parentId = null;
    }
    const editing = actor.execute('edit').sync().on(Node);
    const editable = keysOf(live.filter((one) => may('edit', one)));
    same('allows', keysOf(live.filter((one) => editing.allows(linked.get(one)))), editable);
    same('explain', editing.explain(linked.get(row)).verdict, may('edit', row) ? 'allowed' : 'refused');
    same('verify', await editing.verify(Node.build(row, { isNewRecord: false })), may('edit', row));
  }

  /** A row that may be read is moved under one that may be edited, or left where it is. */
  async function compareMove(dice: Dice, rules, data) {
    const { may, meets } = reference(rules, data);
    const check = { $not: { parent: { $not: { $can: 'edit' } } } };
    const moving = { role: 'user', action: 'update', resource: 'Node', where: { $can: 'read' }, check };
    const actor = ac.setGrants([...rules, moving]).can('user');
    const row = dice.pick<{ id: number; parentId: number }>(data.Node.filter(({ deletedAt }) => !deletedAt));
    const parentId = dice.pick(KEYS.Node.filter((id) => id !== row.parentId));
    const wasAllowed = await Node.build(row, { isNewRecord: false, raw: true })
      .update({ parentId }, { actor })
      .then(
        () => true,
        (error) => (error instanceof ForbiddenError ? false : Promise.reject(error)),
      );
    // The check is a negated test, so it must also hold once the row has been moved.
    const moved = { ...row, parentId };
    const after = reference(rules, { ...data, Node: data.Node.map((other) => (other === row ? moved : other)) });
    const expected = may('read', row) && meets(check, moved) && after.meets(check, moved);
    expect(wasAllowed, `a move differs under ${JSON.stringify(rules)}`).toBe(expected);
    if (wasAllowed) row.parentId = parentId;
    seen.add(wasAllowed ? 'moved' : 'not moved');
  }

  const exemptPolicies = exemptions({
    'its cycle is refused at start-up': 30,
    'its cycle has so many routes that MariaDB takes seconds to prepare it': 30,
  });

  function canRun(rules) {
    exemptPolicies.countCase();
    try {
      ac.setGrants(rules);
    } catch (error) {
      const isCycle = error.message.includes('$can runs in a cycle');
      if (!exemptPolicies.applies('its cycle is refused at start-up', isCycle)) throw error;
      expect(error.code).toBe('INVALID_RULE');
      return false;
    }
    const actor = ac.can('user');
    const sqlOf = (action) => actor.execute(action).sync().on(Node).explain().sql ?? '';
    const isLarge = ACTIONS.some((action) => sqlOf(action).split(/FROM \W_tree\d+\W INNER/).length > 8);
    const isSlow = isLarge && isMysqlFamily(database);
    return !exemptPolicies.applies('its cycle has so many routes that MariaDB takes seconds to prepare it', isSlow);
  }

  async function agree(dice: Dice) {
    const data = await fill(dice);
    for (let round = 0; round < 4; round++) {
      const rules = policy(dice);
      if (!canRun(rules)) continue;
      await compareReads(dice, rules, data, ac.can('user'));
      await compareMove(dice, rules, data);
    }
  }

  /** A write of rows that may be related to each other, and the rows as it would leave them. */
  function writeOf(dice: Dice, data, readable) {
    const value = () => dice.pick([1, 2, 3, null]);
    const way = dice.pick(
      readable.length > 0 ? ['create', 'create', 'update', 'update', 'save', 'upsert'] : ['create'],
    );
    if (way === 'create') {
      const keys = [99, 100, 101].slice(0, dice.pick([1, 2, 3])).map((id) => id + data.Node.length - KEYS.Node.length);
      const rows = keys.map((id) => ({
        id,
        owner: value(),
        size: value(),
        label: dice.pick(LABELS),
        parentId: dice.pick([...keys, dice.pick(KEYS.Node)]),
        teamId: dice.pick(['a', 'a', 'b']),
      }));
      return { way, rows, send: (options) => Node.bulkCreate(rows, options) };
    }
    const stored = way === 'save' ? [dice.pick(readable)] : [...new Set([dice.pick(readable), ...dice.some(readable)])];
    const id = keysOf(stored);
    const choices = {
      owner: value(),
      size: value(),
      label: dice.pick(LABELS),
      parentId: dice.pick(id),
      teamId: dice.pick(KEYS.Team),
    };
    const names = [dice.pick(Object.keys(choices)), ...dice.some(Object.keys(choices), 30)];
    const values = Object.fromEntries(names.map((name) => [name, choices[name]]));
    const rows = stored.map((row: object) => ({ ...row, ...values }));
    const ways = {
      update: (options) => Node.update(values, { where: { id }, ...options }),
      save: (options) => Node.build({ id: id[0] }, { isNewRecord: false, raw: true }).update(values, options),
      upsert: (options) => Node.bulkCreate(rows, { updateOnDuplicate: Object.keys(values), ...options }),
    };
    return { way, rows, send: ways[way] };
  }

  const seenWrites = new Set<string>();
  const exemptWrites = exemptions({
    'a new row is not its own sibling': 5,
    'each row of an upsert sees those before it': 5,
    'a row that is moved below itself inherits nothing there': 5,
  });

  /** What is forbidden must be true of no written row, by the other rows as they were and as they are left. */
  async function compareWrite(dice: Dice, rules, data) {
    const before = reference(rules, data);
    const readable = data.Node.filter((row) => !row.deletedAt && before.may('read', row));
    const { way, rows, send } = writeOf(dice, data, readable);
    const form = dice.pick(['deny', 'deny', 'negated deny', 'negated grant']);
    const related = onRelatedRows(dice);
    const forbidden = form === 'negated deny' ? { $not: related } : related;
    const rule = { role: 'user', action: way === 'create' ? 'create' : 'update', resource: 'Node' };
    const limits =
      form === 'negated grant'
        ? [{ ...rule, check: { $not: forbidden } }]
        : [rule, { ...rule, effect: 'deny', check: forbidden }];
    const wasAllowed = await isAllowed(send({ actor: ac.setGrants([...rules, ...limits]).can('user') }));

    const left = [...data.Node.filter(({ id }) => !keysOf(rows).includes(id)), ...rows];
    const after = reference(rules, { ...data, Node: left });
    const [metBefore, metAfter] = [before, after].map(({ meets }) => rows.some((row) => meets(forbidden, row, true)));
    const about = JSON.stringify({ way, rows, limits, rules });
    exemptWrites.countCase();
    if (wasAllowed && metAfter) {
      const isOwnSibling = way === 'create' && FINDS_SIBLINGS.test(JSON.stringify(forbidden));
      const isExempt = exemptWrites.applies('a new row is not its own sibling', isOwnSibling);
      expect(isExempt, `a forbidden row was stored by ${about}`).toBe(true);
    }
    if (!wasAllowed && !metBefore && !metAfter) {
      const isBatch = way === 'upsert' && rows.length > 1;
      const closesLoop = way !== 'create' && rows.some(({ id, parentId }) => isAbove(left, id, parentId));
      const lacksInherited = closesLoop && form === 'negated deny';
      const isExempt =
        exemptWrites.applies('each row of an upsert sees those before it', isBatch) ||
        exemptWrites.applies('a row that is moved below itself inherits nothing there', lacksInherited);
      expect(isExempt, `nothing forbids ${about}`).toBe(true);
    }
    if (wasAllowed) data.Node = left;
    if (wasAllowed || !metBefore) seenWrites.add(`${way} ${wasAllowed ? 'allowed' : 'refused for its own rows'}`);
  }

  async function keepOut(dice: Dice) {
    const data = await fill(dice);
    const everything = { role: 'user', effect: 'grant', action: 'read', resource: 'Node', where: { size: { $ne: 9 } } };
    const rules = [...policy(dice), ...dice.some([everything], 70)];
    if (!canRun(rules)) return;
    for (let round = 0; round < 8; round++) await compareWrite(dice, rules, data);
  }

  it('give the smallest set of rows that meets them', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(25, agree);
    exemptPolicies.expectWithinLimits();
    expect([...seen].sort()).toEqual([
      '$outer in a step',
      'climbed',
      'climbed inside a climb',
      'climbed together',
      'moved',
      'not moved',
      'several tests in one cycle',
    ]);
  });

  it('are seen to differ once a step skips its tests', async () => {
    const { join } = Walk.prototype;
    const broken = vi.spyOn(Walk.prototype, 'join').mockImplementation(function (this: Walk, owner, stops) {
      return join.call(
        this,
        owner,
        stops.map((stop) => ({ ...stop, tests: () => [] })),
      );
    });
    expect(await counterexample(25, agree).finally(() => broken.mockRestore())).toContain('differs');
  });

  it('let no write past a deny or a negated test through its own rows', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(50, keepOut);
    exemptPolicies.expectWithinLimits();
    exemptWrites.expectWithinLimits();
    const outcomes = (way) => [`${way} allowed`, `${way} refused for its own rows`];
    expect([...seenWrites].sort()).toEqual(['create', 'save', 'update', 'upsert'].flatMap(outcomes));
  });

  it('are seen to let one past once its own rows are not looked at', { timeout: PROOF_TIMEOUT }, async () => {
    vi.spyOn(Restrictions.prototype, 'ofGrant').mockReturnValue(false);
    vi.spyOn(Restrictions.prototype, 'ofDeny').mockReturnValue([]);
    expect(await counterexample(50, keepOut).finally(() => vi.restoreAllMocks())).toContain('a forbidden row was');
  });
});
