import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { CountPaths } from '../../src/sequelize/write/counts/paths.js';
import { connect, databases } from '../support/databases.js';
import { root } from '../support/models.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { isAllowed } from '../support/rule-on.js';

const ORGS = [
  { id: 1, max: 2 },
  { id: 2, max: 3 },
  { id: 3, max: null },
];

/** The tasks before and after the call. `vouches` says that a count's truth would help a grant. */
interface World {
  before: { orgId: number; size: number }[];
  after: World['before'];
  vouches?: boolean;
}

/** A condition, and the same by hand. */
type Drawn = [where: object, holds: (row, world: World) => boolean];

function logic(dice: Dice, depth: number, test: () => Drawn): Drawn {
  const shape = dice.pick(depth === 0 ? ['test'] : ['test', 'test', '$and', '$or', '$not']);
  if (shape === 'test') return test();
  const [[a, left], [b, right]] = [logic(dice, depth - 1, test), logic(dice, depth - 1, test)];
  const turned = (world: World) => ({ ...world, vouches: world.vouches === undefined ? undefined : !world.vouches });
  if (shape === '$not') return [{ $not: a }, (row, world) => !left(row, turned(world))];
  const quantifier = shape === '$and' ? 'every' : 'some';
  return [{ [shape]: [a, b] }, (row, world) => [left, right][quantifier]((holds) => holds(row, world))];
}

function count(dice: Dice): Drawn {
  const [size, bound] = [dice.pick([undefined, 1]), dice.pick([0, 1, 2, 3, 'max'])];
  const operator = dice.pick(['$gt', '$gte', '$lt', '$lte', '$eq']);
  const $count = { [operator]: bound === 'max' ? { $col: 'max' } : bound };
  const holds = (org, { before, after, vouches }: World) => {
    const limit = bound === 'max' ? org.max : bound;
    const [was, is] = [before, after].map(
      (tasks) => tasks.filter((task) => task.orgId === org.id && (!size || task.size === size)).length,
    );
    const fewest = Math.min(was, is);
    const [low, high] = [vouches === true ? fewest : is, vouches === false ? fewest : is];
    const answers = { $gt: low > limit, $gte: low >= limit, $lt: high < limit, $lte: high <= limit };
    return limit !== null && (answers[operator] ?? (answers.$gte && answers.$lte));
  };
  return [{ tasks: { $count, ...(size && { $where: { size } }) } }, holds];
}

function condition(dice: Dice): Drawn {
  const onOrg = (): Drawn => (dice.chance(80) ? count(dice) : [{ max: 2 }, (org) => org.max === 2]);
  return logic(dice, 2, () => {
    if (dice.chance(25)) return [{ size: 1 }, (task) => task.size === 1];
    const [org, holds] = logic(dice, 1, onOrg);
    return [{ org }, (task, world) => task.orgId !== null && holds(ORGS[task.orgId - 1], world)];
  });
}

describe.each(databases)('writes under random counts on $name', (database) => {
  const ac = new AccessControl();
  const findings = [];
  const sql: string[] = [];
  const [enforced, reported] = [{}, { report: true, onReport: (finding) => findings.push(finding) }].map((options) => {
    const { sequelize, close } = connect(database, {
      define: { timestamps: false },
      logging: (text) => sql.push(text),
    });
    const Org = sequelize.define('Org', { max: DataTypes.INTEGER });
    const Task = sequelize.define('Task', { size: DataTypes.INTEGER });
    Org.hasMany(Task, { as: 'tasks', foreignKey: 'orgId' });
    Task.belongsTo(Org, { as: 'org', foreignKey: 'orgId' });
    guard(sequelize, ac, options);
    beforeAll(() => sequelize.sync().then(() => Org.bulkCreate(ORGS, root)));
    afterAll(close);
    return Task;
  });
  const seen = new Set<string>();
  let round = 0;

  async function holds(dice: Dice) {
    const task = (id) => ({ id, size: dice.pick([1, 2]), orgId: dice.pick([1, 1, 2, 2, 3, null]) });
    const before = dice.times(4, 7, (index) => task(index + 1));
    const action = dice.pick(['create', 'update', 'delete']);
    const [grant, deny] = [dice.chance(60) && condition(dice), dice.chance(60) && condition(dice)];
    // Report mode gives each finding once, so each rule has a name of its own.
    const rule = () => ({ role: 'user', resource: 'Task', action, name: `rule ${round++}` });
    const rules = [{ ...rule(), where: grant[0] }, ...(deny ? [{ ...rule(), effect: 'deny', where: deny[0] }] : [])];
    const actor = ac.setGrants([{ ...rule(), action: 'read' }, ...rules]).can('user');

    const fresh = action === 'create' ? dice.times(1, 3, (index) => task(20 + index)) : [];
    const id = action === 'create' ? [] : [...new Set(dice.times(1, 3, () => dice.pick(before).id))];
    const values = dice.pick([{ size: 1 }, { size: 2 }, { orgId: 1 }, { orgId: 2, size: 1 }]);
    const options = { actor, individualHooks: dice.chance(25) };
    const write = (Task) => {
      if (action === 'create') return Task.bulkCreate(fresh, options);
      const where = { where: { id }, ...options };
      return action === 'update' ? Task.update(values, where) : Task.destroy(where);
    };
    const leftBy = (ids) =>
      [...before, ...fresh].flatMap((row) =>
        !ids.includes(row.id) ? row : action === 'update' ? { ...row, ...values } : [],
      );
    /** Whether the rules allow the write of these rows. */
    const allows = (ids, after = leftBy(ids)) =>
      [...fresh, ...[...before, ...after].filter((row) => ids.includes(row.id))].every(
        (row) =>
          (!grant || grant[1](row, { before, after, vouches: true })) && !(deny && deny[1](row, { before, after })),
      );

    for (const Task of [enforced, reported]) {
      await Task.destroy({ where: {}, ...root });
      await Task.bulkCreate(before, root);
    }
    const story = `${action} ${JSON.stringify({ rules, before, fresh, id, values, hooks: options.individualHooks })}`;
    if (action !== 'update' && fresh.length + id.length === 1) {
      const row = fresh[0] ? enforced.build(fresh[0]) : await enforced.findByPk(id[0], root);
      const permission = await actor.execute(action).on(enforced);
      expect(await permission.verify(row), `verify differs: ${story}`).toBe(allows(id));
    }
    const isWritten = await isAllowed(write(enforced));
    const left = await enforced.findAll({ order: ['id'], raw: true, ...root });
    const subsets = id.reduce((found, one) => found.flatMap((some) => [[...some, one], some]), [[]]);
    // A bulk write may skip rows, but those that it writes must be allowed, and it must write all if all are.
    const possible = allows(id) ? [id] : subsets.filter((ids) => allows(ids));
    if (isWritten) expect(possible.map(leftBy), `a limit was passed: ${story}`).toContainEqual(left);
    else expect([allows(id), left], `a false refusal: ${story}`).toEqual([false, before]);

    findings.length = 0;
    sql.length = 0;
    await write(reported);
    expect(sql.join(), `report mode locks: ${story}`).not.toMatch(/FOR (NO KEY )?UPDATE|SHARE/);
    expect(findings.length === 0, `report mode differs: ${story}`).toBe(allows(id));
    seen.add(`${action} ${isWritten}`);
  }

  it('are allowed exactly if the rules hold', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(database.url ? 80 : 250, holds);
    expect(seen.size).toBe(6);
  });

  it.skipIf(database.url)('are seen to differ once no count is taken afterwards', async () => {
    const broken = vi.spyOn(CountPaths.prototype, 'recount').mockResolvedValue(() => true);
    expect(await counterexample(250, holds).finally(() => broken.mockRestore())).toMatch(
      /limit was passed|false refusal/,
    );
  });
});
