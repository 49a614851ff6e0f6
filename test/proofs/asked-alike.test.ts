import { DataTypes, ValidationError } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { Proposal } from '../../src/core/conditions/proposal.js';
import { AccessControl, attributeRules, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { root } from '../support/models.js';
import { condition, ORGS } from '../support/random-counts.js';
import { counterexample, forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../support/random.js';

const VALUES = {
  size: [1, 2],
  orgId: [1, 1, 2, 2, 3, null],
  status: ['open', 'done', "it's $1", null],
  by: [7, 8, null],
  price: ['1.00', '2.50'],
  code: ['a', null, null],
  kind: ['travel', 'food'],
};
const FIELDS = Object.keys(VALUES);

function rowTest(dice: Dice, isCheck: boolean, depth = 1): object {
  if (depth > 0 && dice.chance(35)) {
    const parts = [rowTest(dice, isCheck, depth - 1), rowTest(dice, isCheck, depth - 1)];
    return dice.pick([{ $or: parts }, { $or: parts }, { $and: parts }, { $not: parts[0] }]);
  }
  if (dice.chance(20)) return condition(dice)[0];
  const old = [{ size: { $gte: { $old: 'size' } } }, { status: { $old: 'status' } }];
  return dice.pick<object>([
    { status: dice.pick(VALUES.status) },
    { status: { $ne: 'done' } },
    { by: '$.user.id' },
    { by: null },
    { kind: dice.pick(VALUES.kind) },
    { size: dice.pick(VALUES.size) },
    { price: { $lte: 2 } },
    { org: { max: { $gte: dice.pick([2, 3]) } } },
    { org: { tasks: { [dice.pick(['$some', '$none'])]: { status: 'done' } } } },
    ...(isCheck ? old : []),
  ]);
}

const ITEMS = [({ row }) => row.size === 1, async ({ changes }) => changes.status !== 'done' && changes.by !== 8];

function rule(dice: Dice, effect: 'grant' | 'deny') {
  const isGrant = effect === 'grant';
  const fields = dice.some(FIELDS, isGrant ? 70 : 30);
  const presets = [{ by: '$.user.id' }, { by: 8 }, { status: 'open' }, { size: 1, by: '$.user.id' }];
  return {
    resource: 'Task',
    action: 'update',
    effect,
    attributes: dice.chance(50) || fields.length === 0 ? ['*'] : fields,
    ...(dice.chance(isGrant ? 60 : 90) && { where: rowTest(dice, false) }),
    ...(dice.chance(60) && { check: dice.chance(25) ? isGrant : rowTest(dice, true) }),
    ...(isGrant && dice.chance(35) && { set: dice.pick(presets) }),
    ...(dice.chance(8) && { item: dice.pick(ITEMS) }),
  };
}

/** Two stamps without a test that disagree make each question throw, so only the first may lack one. */
function stamp(dice: Dice, index: number) {
  return {
    resource: 'Task',
    action: 'update',
    effect: 'stamp',
    ...(dice.chance(40) && { where: rowTest(dice, false) }),
    ...((index > 0 || dice.chance(60)) && { check: rowTest(dice, true) }),
    set: dice.pick([{ by: '$.user.id' }, { by: '$.user.id' }, { by: 8 }, { status: 'done' }, { by: '$.nobody' }]),
  };
}

function changesFor(dice: Dice): Record<string, unknown> {
  const names = dice.times(1, 3, () => dice.pick([...FIELDS, 'size', 'status', 'orgId']));
  const changes = Object.fromEntries(names.map((name) => [name, dice.pick<unknown>(VALUES[name])]));
  // The column rounds the last two, one of them across what the rules test. Each driver loads one of the first two.
  const prices = ['2.50', 2.5, '1.50', '3.00', '2.004', '1.234'];
  return 'price' in changes ? { ...changes, price: dice.pick(prices) } : changes;
}

describe.each(databases)('asking about random changes on $name', (database) => {
  const ac = new AccessControl();
  // PostgreSQL would spend seconds on compiling the counts of tables that it has no statistics of.
  const dialectOptions = database.dialect === 'postgres' ? { options: '-c jit=off' } : {};
  const { sequelize, close } = connect(database, { dialectOptions, define: { timestamps: false } });
  const Org = sequelize.define('Org', { max: DataTypes.INTEGER });
  const Task = sequelize.define('Task', {
    size: DataTypes.INTEGER,
    status: DataTypes.STRING,
    by: DataTypes.INTEGER,
    price: DataTypes.DECIMAL(6, 2),
    kind: DataTypes.ENUM(...VALUES.kind),
    code: { type: DataTypes.STRING, noUpdate: true },
  });
  Org.hasMany(Task, { as: 'tasks', foreignKey: 'orgId' });
  Task.belongsTo(Org, { as: 'org', foreignKey: 'orgId' });
  attributeRules(sequelize);
  guard(sequelize, ac);
  beforeAll(() => sequelize.sync().then(() => Org.bulkCreate(ORGS, root)));
  afterAll(close);

  const exempt = exemptions({
    'nothing would be sent': 25,
    'an item function has a say': 20,
    'a value may be rounded': 5,
  });
  const seen = new Map<boolean, number>();

  /** Makes the write, and takes it back. */
  async function isWritten(row, changes, actor): Promise<boolean> {
    const transaction = await sequelize.transaction();
    try {
      await row.update(changes, { actor, transaction });
      return true;
    } catch (error) {
      if (error instanceof ValidationError || /^FORBIDDEN|different values/.test(`${error.code} ${error.message}`))
        return false;
      throw error;
    } finally {
      await transaction.rollback();
    }
  }

  async function holds(dice: Dice) {
    const task = (index) => ({
      id: index + 1,
      ...Object.fromEntries(FIELDS.map((name) => [name, dice.pick(VALUES[name])])),
    });
    const tasks = dice.times(4, 5, task);
    const rules = [...dice.times(1, 4, () => rule(dice, 'grant')), ...dice.times(0, 2, () => rule(dice, 'deny'))];
    if (dice.chance(40)) rules.push(...(dice.times(1, 2, (index) => stamp(dice, index)) as never[]));
    const read = { resource: 'Task', action: 'read', attributes: ['*', ...dice.some(['!status', '!by', '!code'], 20)] };
    const { set, item, ...limit } = rule(dice, 'grant');
    const boundary = dice.chance(20) && [{ resource: '*', action: 'read' }, limit];
    const changes = Object.freeze(changesFor(dice));

    ac.setGrants([read, { resource: 'Org', action: 'read' }, ...rules].map((one) => ({ role: 'user', ...one })));
    const user = ac.can('user').context({ user: { id: 7 } });
    const actor = boundary ? user.within(ac.boundary(boundary, { paths: ['$.user.id'] })) : user;
    await Task.destroy({ where: {}, ...root });
    await Task.bulkCreate(tasks, root);

    const asked = { name: 'it', action: 'update', changes };
    const permission = await actor.execute('update').on(Task);
    const listed = (await Task.findAll({ can: asked, actor })).map(({ id }) => id);
    for (const row of await Task.findAll({ abilities: [asked], order: ['id'], actor })) {
      const story = inOneLine({ id: row.id, changes, rules, boundary, read, tasks });
      const ability = row.$can.it;
      const verified = await permission.verify(row, undefined, { changes });
      const { verdict } = await permission.why(row, { changes });
      expect(verdict === 'allowed', `why says "${verdict}", and verify ${verified}: ${story}`).toBe(verified);
      exempt.countCase();
      // Such a row is judged as if the values were new to it, as they are to an instance that was loaded without them.
      const isRepeated = Object.entries(changes).every(([name, value]) => row.dataValues[name] === value);
      const writer = exempt.applies('nothing would be sent', isRepeated)
        ? await Task.findByPk(row.id, { attributes: ['id'], actor })
        : row;
      const written = await isWritten(writer, changes, actor);
      seen.set(written, (seen.get(written) ?? 0) + 1);

      expect(listed.includes(row.id), `can differs from abilities: ${story}`).toBe(ability === true);
      const mayRound = /\.\d{3}/.test(String(changes.price)) && story.includes("price: { '$lte': 2 }");
      if (exempt.applies('a value may be rounded', ability === null && mayRound))
        expect(verified && !written, `verify allows more than the write: ${story}`).toBe(false);
      else expect(verified, `verify differs from the write: ${story}`).toBe(written);
      const hasItems = rules.some((one) => one.item);
      if (
        !exempt.applies('an item function has a say', ability === null && hasItems) &&
        !(ability === null && mayRound)
      )
        expect(ability, `the ability differs from the write: ${story}`).toBe(written);
    }
  }

  it('gives the answer of the write itself, in each way of asking', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(database.url ? 60 : 150, holds);
    exempt.expectWithinLimits();
    expect(Math.min(seen.get(true)!, seen.get(false)!)).toBeGreaterThan(30);
  });

  it.skipIf(database.url)('is seen to differ once a list is asked without the presets', async () => {
    const findAll = Task.findAll.bind(Task);
    const broken = vi.spyOn(Task, 'findAll').mockImplementation((options) => {
      const ignoring = vi.spyOn(Proposal.prototype, 'with').mockReturnThis();
      return findAll(options).finally(() => ignoring.mockRestore());
    });
    expect(await counterexample(150, holds).finally(() => broken.mockRestore())).toMatch(/ability differs/);
  });
});
