import { DataTypes, Model, Sequelize } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, guard, lint } from '../../../src/index.js';
import { matrixOf } from '../../../src/inspect/matrix/matrix.js';
import { schemasOf, PolicyAnalysis } from '../../../src/inspect/policy-analysis.js';
import { connect, databases } from '../../support/databases.js';
import { json, root } from '../../support/models.js';

const { BOOLEAN, INTEGER } = DataTypes;

function defineBoats(sequelize, prefix = '') {
  const init = (model, attributes, table = 'boats') =>
    model.init(attributes, { sequelize, timestamps: false, tableName: prefix + table });
  const columns = () => ({ cost: INTEGER, sunk: BOOLEAN, dockId: INTEGER });
  const Dock = init(class Dock extends Model {}, { name: DataTypes.STRING }, 'docks');
  const Boat = init(class Boat extends Model {}, columns());
  const Canoe = init(class Canoe extends Boat {}, columns());
  const Kayak = init(class Kayak extends Canoe {}, columns());
  const Raft = init(class Raft extends Boat {}, { price: { type: INTEGER, field: 'cost' } });
  const Toy = init(class Toy extends Boat {}, columns(), 'toys');
  Dock.hasMany(Canoe, { as: 'canoes', foreignKey: 'dockId', constraints: false });
  return { Dock, Boat, Canoe, Kayak, Raft, Toy };
}

describe.each(databases)('a deny on a superclass, on $name', (database) => {
  const { sequelize, close, prefix } = connect(database);
  // These models name their tables themselves.
  sequelize.options.hooks = {};
  const { Dock, Boat, Canoe, Kayak, Raft, Toy } = defineBoats(sequelize, prefix);
  const ac = new AccessControl();
  guard(sequelize, ac);
  const actor = ac.can('user').context({});
  const deny = (action = 'read') => ac.deny('user').execute(action);
  const ids = async (model) => (await model.findAll({ order: ['id'], actor })).map(({ id }) => id);
  const permission = (model) => actor.execute('read').sync().on(model);

  beforeAll(async () => {
    for (const model of [Dock, Boat, Toy]) await model.sync();
    await Dock.bulkCreate([{ id: 1 }, { id: 2 }], root);
    const rows = [1, 2].map((id) => ({ id, cost: 5, sunk: id === 2, dockId: id }));
    for (const model of [Boat, Toy]) await model.bulkCreate(rows, root);
  });
  beforeEach(() => void ac.reset().grant('user').execute('*').on('*'));
  afterAll(close);

  it('takes rows from subclasses on its table, and from no other', async () => {
    deny().where({ sunk: true }).on(Boat);
    expect([await ids(Canoe), await ids(Kayak), await ids(Toy)]).toEqual([[1], [1], [1, 2]]);
    const docks = await Dock.findAll({ include: 'canoes', order: ['id'], actor });
    expect(docks.map(({ canoes }) => canoes.length)).toEqual([1, 0]);
  });

  it('holds neither upwards, nor for a subclass that it excludes', async () => {
    deny().where({ sunk: true }).on(['Canoe', '!Kayak']);
    expect([await ids(Boat), await ids(Canoe), await ids(Kayak)]).toEqual([[1, 2], [1], [1, 2]]);
  });

  it('holds in $can, allows, verify, filter, toJSON and explain', async () => {
    deny().where({ sunk: true }).on(Boat);
    deny()
      .where({ canoes: { $none: { $can: 'read' } } })
      .on(Dock);
    expect(await ids(Dock)).toEqual([1]);
    const canoes = await Canoe.findAll({ order: ['id'], ...root });
    for (const asked of [permission(Canoe), permission('canoe')]) {
      expect(canoes.map((canoe) => asked.allows(canoe))).toEqual([true, false]);
      expect(await Promise.all(canoes.map((canoe) => asked.verify(canoe)))).toEqual([true, false]);
      expect(asked.filter(canoes)).toHaveLength(1);
      expect(asked.explain(canoes[1]).rule).toBe('deny user read on Boat');
    }
    expect(canoes.map((canoe) => canoe.toJSON({ actor }).id)).toEqual([1, undefined]);
  });

  it('takes a field, also under a mask or another name', async () => {
    ac.grant('user')
      .execute('read')
      .mask({ cost: () => 0 })
      .on(Canoe);
    deny().on(Boat, ['cost']);
    expect(json(await Canoe.findByPk(1, { actor }))).toEqual({ id: 1, sunk: false, dockId: 1 });
    expect(json(await Raft.findByPk(1, { actor }))).toEqual({ id: 1 });
    expect((await Toy.findByPk(1, { actor })).cost).toBe(5);
  });

  it('stops writes', async () => {
    deny('update').where({ sunk: true }).on(Boat);
    deny('delete').on(Boat);
    expect(await Kayak.update({ dockId: 2 }, { where: { id: 2 }, actor })).toEqual([0]);
    await expect(Kayak.destroy({ where: { id: 3 }, actor })).rejects.toMatchObject({ code: 'FORBIDDEN' });
    expect(await Toy.destroy({ where: { id: 3 }, actor })).toBe(0);
  });

  it('throws for a subclass that lacks what it tests, and for that one alone', async () => {
    deny().where({ sunk: true }).on(Boat);
    await expect(ids(Raft)).rejects.toThrow(/Raft extends Boat on the same table.*no column "sunk"/);
    expect(await ids(Boat)).toEqual([1]);
  });
});

describe('a deny on a superclass', () => {
  const sequelize = new Sequelize({ dialect: 'sqlite', logging: false });
  const { Canoe } = defineBoats(sequelize);
  const policy = (deny) =>
    new AccessControl([
      { role: 'user', action: 'read', resource: '*' },
      { role: 'user', action: 'read', effect: 'deny', ...deny },
    ]);
  const findings = (deny) =>
    lint(policy(deny), sequelize).flatMap(({ code, severity, message }) =>
      code === 'shared-table' ? `${severity} ${message.split(' ')[0]}` : [],
    );

  it('holds without a guard, given the model', () => {
    expect(policy({ resource: 'Boat' }).can('user').execute('read').sync().on(Canoe).possible).toBe(false);
  });

  it('shows in the matrix', () => {
    const analysis = new PolicyAnalysis(
      AccessControl.policyOf(policy({ resource: 'Boat' })),
      schemasOf(sequelize as never),
    );
    const cellsOf = (name) => matrixOf(analysis).rows.find(({ resource }) => resource === name)!.cells;
    expect(JSON.stringify(cellsOf('Canoe')[0])).toContain('deny user read on Boat');
    expect(JSON.stringify(cellsOf('Toy')[0])).not.toContain('deny user read on Boat');
  });

  it('is linted for the models on its table that it misses or does not fit', () => {
    expect(findings({ resource: 'Boat' })).toEqual([]);
    expect(findings({ resource: 'Canoe' })).toEqual(['warning Boat', 'warning Raft']);
    expect(findings({ resource: 'Boat', where: { sunk: true } })).toEqual(['error Raft']);
  });

  it("is not what a grant's exclusion is, of which lint warns", () => {
    const excluding = (resource) => findings({ effect: 'grant', resource });
    expect(excluding(['*', '!Boat', '!Canoe', '!Kayak'])).toEqual(Array(3).fill('warning Raft'));
    expect(excluding(['*', '!Toy'])).toEqual([]);
  });

  it('shortens the listings', () => {
    const ac = policy({ resource: 'Boat' });
    const guarded = new Sequelize({ dialect: 'sqlite', logging: false });
    defineBoats(guarded);
    guard(guarded, ac);
    expect(ac.allowedResourcesSync({ role: 'user' })).toEqual(['*', '!Boat', '!Canoe', '!Kayak', '!Raft']);
    expect(['Canoe', 'Toy'].map((resource) => ac.allowedActionsSync({ role: 'user', resource }))).toEqual([
      [],
      ['read'],
    ]);
  });
});
