import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { CountPaths } from '../../src/sequelize/write/counts/paths.js';
import { connect, databases } from '../support/databases.js';
import { root } from '../support/models.js';
import { condition, ORGS } from '../support/random-counts.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { isAllowed } from '../support/rule-on.js';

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
    // Under individualHooks, Sequelize sends nothing for a row that has the values already, so no count is taken for it.
    const isUnchanged = (key) => Object.entries(values).every(([name, value]) => before[key - 1][name] === value);
    const sent = action === 'update' && options.individualHooks ? id.filter((key) => !isUnchanged(key)) : id;
    expect([allows(id), allows(sent)], `report mode differs: ${story}`).toContain(findings.length === 0);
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
