import { isDeepStrictEqual } from 'node:util';
import { DataTypes, Op, Sequelize, Utils } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { RowCheck } from '../../src/sequelize/write/decide/row-check.js';
import { AccessControl, ForbiddenError, guard } from '../../src/index.js';
import { ADD_CITEXT, connect, newPrefix, postgres } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { counterexample, forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import {
  countTests,
  IS_AFTER_UPDATE,
  isAbove,
  MANAGE,
  oldTests,
  RESTRICTS,
  TESTS,
  treeTests,
  turned,
} from '../support/row-security.js';
import { HookError, TRUST_HOOKS } from '../support/shop-hooks.js';
import { ids, root } from '../support/shop.js';

describe.skipIf(postgres.length > 0)("beside PostgreSQL's row security", () => it.skip('needs POSTGRES_URL'));

/** Each scope, and the same in SQL. They use different keys, so that Sequelize applies both. */
const DEFAULT_SCOPES: [object, string][] = [
  [{}, 'true'],
  [{ where: { [Op.or]: [{ size: { [Op.gt]: 0 } }, { owner: 1 }] } }, '(size > 0 OR owner = 1)'],
];
const NAMED_SCOPES: [object, string][] = [
  [{}, 'true'],
  [{ where: { projectId: { [Op.ne]: 2 } } }, 'project_id <> 2'],
];

const always: [object, string] = [{}, 'true'];

/** Guarded models on the tables with this prefix. */
function defineTasks(database, prefix: string, ac: AccessControl, trustHooks?: boolean) {
  const define = { timestamps: false, underscored: true };
  const { sequelize, close } = connect(database, { define }, Sequelize, prefix);
  const Memo = sequelize.define('Memo', {});
  const Project = sequelize.define('Project', { lead: DataTypes.INTEGER }, { timestamps: true, paranoid: true });
  const Task = sequelize.define('Task', {
    owner: DataTypes.INTEGER,
    state: DataTypes.STRING,
    code: DataTypes.CITEXT,
    size: DataTypes.INTEGER,
    due: DataTypes.DATE,
    meta: DataTypes.JSONB,
    tags: DataTypes.ARRAY(DataTypes.TEXT),
  });
  Task.belongsTo(Project, { as: 'project', constraints: false });
  Task.belongsTo(Task, { as: 'parent', constraints: false });
  const Step = sequelize.define('Step', { maker: DataTypes.INTEGER });
  Task.hasMany(Step, { as: 'steps', constraints: false });
  // Deleting a task may take its steps along, and so could change a project's count of those.
  const Stage = sequelize.define('Stage', {});
  Project.hasMany(Stage, { as: 'stages', constraints: false });
  guard(sequelize, ac, { trustHooks });
  return { sequelize, close, trustHooks, Memo, Project, Stage, Step, Task };
}

describe.each(postgres)("beside $name's row security", (database) => {
  const prefix = newPrefix();
  const ac = new AccessControl();
  const applications = TRUST_HOOKS.map((trustHooks) => defineTasks(database, prefix, ac, trustHooks));
  const [{ sequelize, Project, Stage, Step, Task }] = applications;
  const [role, tasks] = [`${prefix}role`, Task.tableName];

  beforeAll(async () => {
    await sequelize.query(ADD_CITEXT);
    await sequelize.sync();
    await sequelize.query(
      `CREATE ROLE ${role}; GRANT ${role} TO current_user; GRANT ALL ON ${tasks}, ${Project.tableName}, ${Step.tableName}, ${Stage.tableName} TO ${role}`,
    );
    await sequelize.query(`ALTER TABLE ${tasks} ENABLE ROW LEVEL SECURITY`);
    await sequelize.query(
      `CREATE FUNCTION ${tasks}_old(int, text) RETURNS text STABLE SECURITY DEFINER RETURN (SELECT to_jsonb(t) ->> $2 FROM ${tasks} t WHERE id = $1)`,
    );
    // This table is empty, unless PostgreSQL is to see the rows that a write leaves, as the guard does.
    await sequelize.query(`CREATE TABLE ${tasks}_left (LIKE ${tasks})`);
    await sequelize.query(
      `CREATE FUNCTION ${tasks}_from(text, text, boolean) RETURNS SETOF int STABLE SECURITY DEFINER BEGIN ATOMIC
         WITH RECURSIVE versions AS (
           SELECT *, false AS is_left FROM ${tasks} UNION ALL SELECT *, true FROM ${tasks}_left WHERE $3
         ), tree AS (
           SELECT id, is_left FROM versions v WHERE to_jsonb(v) ->> $1 = $2
           UNION SELECT v.id, v.is_left FROM versions v JOIN tree ON v.parent_id = tree.id AND v.is_left = tree.is_left
         ) SELECT id FROM tree;
       END`,
    );
    await Project.bulkCreate(
      [
        { id: 1, lead: 1 },
        { id: 2, lead: 2 },
        { id: 3, lead: null },
        { id: 4, lead: 1, deletedAt: new Date() },
      ],
      { actor: root },
    );
    const steps = [1, 2, 2, 3, 3, 3, 5, 7, 7, 50].map((TaskId, n) => ({
      TaskId,
      maker: 1 + (n % 2),
    }));
    // The copies that `hidesRow` makes have as many steps as their rows.
    const ofCopies = steps.map((step) => ({ ...step, TaskId: 100 + step.TaskId }));
    await Step.bulkCreate([...steps, ...ofCopies], { actor: root });
    await Stage.bulkCreate(
      steps.map((_, n) => ({ ProjectId: 1 + (n % 4) })),
      { actor: root },
    );
  });
  afterAll(async () => {
    await sequelize.query(`DROP OWNED BY ${role}; DROP ROLE ${role}; DROP TABLE ${tasks}_left CASCADE`);
    for (const { close } of applications) await close();
  });

  function condition(dice: Dice, depth = 2, inCheck = false): [object, string] {
    const shape = dice.pick(depth === 0 ? ['test'] : ['test', 'test', 'and', 'or', 'or', 'not']);
    if (shape === 'test' && dice.chance(15)) return dice.pick(treeTests(tasks));
    if (shape === 'test' && dice.chance(15))
      return dice.pick(countTests(Step.tableName, Stage.tableName, tasks, Project.tableName));
    if (shape === 'test') return dice.pick(inCheck && dice.chance(50) ? oldTests(tasks) : TESTS(Project.tableName));
    const [[a, left], [b, right]] = [condition(dice, depth - 1, inCheck), condition(dice, depth - 1, inCheck)];
    return shape === 'not'
      ? [{ $not: a }, `NOT coalesce(${turned(left)}, false)`]
      : [{ [`$${shape}`]: [a, b] }, `(${left} ${shape} ${right})`];
  }

  function rule(action: string, denies: boolean, [where, using]: [object, string], explicit?: [object, string]) {
    const test = (sql: string, isAfterUpdate = false) =>
      (denies ? `NOT coalesce(${turned(sql)}, false)` : sql)
        .replaceAll(RESTRICTS, 'false')
        .replaceAll(IS_AFTER_UPDATE, String(isAfterUpdate));
    const clauses = {
      read: `SELECT USING (${test(using)})`,
      delete: `DELETE USING (${test(using)})`,
      create: `INSERT WITH CHECK (${test(using)})`,
      update: `UPDATE USING (${test(using)}) WITH CHECK (${test(explicit?.[1] ?? using, true)})`,
    };
    const grant = {
      role: 'user',
      resource: 'Task',
      effect: denies ? 'deny' : 'grant',
      action,
      where,
      check: explicit?.[0],
    };
    return { grant, sql: `AS ${denies ? 'RESTRICTIVE' : 'PERMISSIVE'} FOR ${clauses[action]}` };
  }

  /** Runs a body under the policy, written both ways. Each operation in it is undone, and gives its outcome and the table. */
  async function withPolicy(rules, rows, me, body, { sequelize, Task, Memo } = applications[0]) {
    const memos = { role: 'user', action: '*', resource: 'Memo' };
    const actor = ac
      .setGrants([MANAGE, memos, ...rules.map(({ grant }) => grant)])
      .can('user')
      .context({ me });
    const transaction = await sequelize.transaction();
    const asSystem = { transaction, hooks: false, actor: root };
    const run = (sql: string) => sequelize.query(sql, { transaction });
    const attempt = async (work) => {
      await run('SAVEPOINT side');
      const outcome = await work();
      const table = await Task.unscoped().findAll({ order: ['id'], raw: true, ...asSystem });
      const memos = await Memo.count(asSystem);
      await run('ROLLBACK TO side');
      return { outcome, table, memos };
    };
    const ours = (work) =>
      attempt(() =>
        work({ transaction, actor }).catch((error) =>
          error instanceof ForbiddenError ? 'refused' : Promise.reject(error),
        ),
      );
    const theirs = (sql: string, read = ([, { rowCount }]) => rowCount) =>
      attempt(async () => {
        try {
          await run(`SET LOCAL ROLE ${role}`);
          const result = await run(sql);
          await run('RESET ROLE');
          return read(result);
        } catch (error) {
          if (error.parent?.code !== '42501') throw error;
          await run('ROLLBACK TO side');
          return 'refused';
        }
      });
    try {
      await Task.bulkCreate(rows, asSystem);
      await run(
        `SET LOCAL app.me = ${me}; ${rules.map(({ sql }, index) => `CREATE POLICY p${index} ON ${tasks} ${sql};`).join('')}`,
      );
      await body({ ours, theirs, run, asSystem });
    } finally {
      await transaction.rollback();
    }
  }

  /** Gives the tasks scopes and hooks, and their calls a neighbour in the same transaction. */
  function randomExtras(dice: Dice, { sequelize, trustHooks, Task, Memo }) {
    const [[defaultScope, byDefault], [namedScope, byName]] = [dice.pick(DEFAULT_SCOPES), dice.pick(NAMED_SCOPES)];
    Task.addScope('defaultScope', Utils.cloneDeep(defaultScope), { override: true });
    Task.addScope('named', Utils.cloneDeep(namedScope), { override: true });
    const chosen = dice.some(['queries', 'writes', 'opens a transaction', 'has a neighbour'], dice.pick([0, 50, 75]));
    const seenByHooks: number[][] = [];
    async function query({ transaction, actor }) {
      const rights = trustHooks === undefined ? { actor } : {};
      seenByHooks.push(ids(await Task.unscoped().findAll({ transaction, ...rights })));
    }
    const hooks = {
      queries: query,
      writes: ({ transaction }) => Memo.create({}, { transaction }),
      'opens a transaction': () => sequelize.transaction((transaction) => Memo.create({}, { transaction })),
    };
    Task.options.hooks = {};
    Memo.options.hooks = {};
    Memo.afterCreate((_, { isDoomed }) => isDoomed && Promise.reject(new HookError('The memo is undone.')));
    for (const name of chosen.filter((one) => one in hooks))
      for (const type of ['beforeCreate', 'beforeBulkCreate', 'beforeBulkUpdate', 'beforeBulkDestroy'])
        Task.addHook(type, (...given) => hooks[name](given.at(-1)));

    const besideNeighbour = (work) => async (options) => {
      const failing = expect(Memo.create({}, { isDoomed: true, ...options })).rejects.toThrow(HookError);
      const [result] = await Promise.all([work(options).finally(() => failing), failing]);
      return result;
    };
    return {
      model: Task.scope('defaultScope', 'named'),
      inScope: `${byDefault} AND ${byName}`,
      seenByHooks,
      memosOfHooks: chosen.filter((name) => name === 'writes' || name === 'opens a transaction').length,
      wrap: chosen.includes('has a neighbour') ? besideNeighbour : (work) => work,
      label: inOneLine({ trustHooks, defaultScope, namedScope, chosen }),
    };
  }

  const seen = new Set<string>();
  const exempt = exemptions({
    'a row may be written out of sight': 5,
    "a deny or a negated test sees the write's own rows": 5,
    'a row that is moved below itself inherits nothing there': 3,
  });

  async function sameOutcome(dice: Dice) {
    const application = dice.pick(applications);
    const { model, inScope, seenByHooks, memosOfHooks, wrap, label } = randomExtras(dice, application);
    const values = {
      owner: [1, 2, null],
      state: ['open', 'Open', 'shut', 'Late', null],
      code: ['red', 'Red', 'RED', 'blue', null],
      size: [0, 1, 2, 3, null],
      projectId: [1, 2, 3, 4, 4, null],
      due: [new Date('2001-01-01'), new Date('2999-01-01'), null],
      meta: [
        { public: true, rank: 1, readers: [2] },
        { public: 'true', rank: '2', readers: [1, '2'] },
        { rank: 2, readers: 1 },
        {},
        null,
      ],
      tags: [['a'], ['A', 'c'], ['c', 'b'], [], null],
      parentId: [1, 2, 3, 4, 5, 6, null],
    };
    const record = (id) => ({
      id,
      ...Object.fromEntries(Object.entries(values).map(([name, choices]) => [name, dice.pick<unknown>(choices)])),
    });
    const make = (action, denies) =>
      rule(
        action,
        denies,
        condition(dice),
        action === 'update' && dice.chance(50) ? condition(dice, 2, true) : undefined,
      );
    // One update grant, as several differ on purpose: see below.
    const rulesFor = (action) => [
      ...dice.times(1, action === 'update' ? 1 : 2, () => make(action, false)),
      ...dice.some([make(action, true)], 30),
    ];
    // Random rules seldom let a write change both a row and one above it, so some cases are made for that.
    const isAboutTree = dice.chance(20);
    const treeRules = () => [
      rule('read', false, always),
      rule('update', false, always),
      rule('update', true, dice.pick(treeTests(tasks)), dice.pick(treeTests(tasks))),
    ];
    const rules = [
      ...['read', 'create', 'delete'].flatMap(rulesFor),
      ...(isAboutTree ? treeRules() : rulesFor('update')),
    ];
    const sql = (value) => {
      if (Array.isArray(value)) return `'{${value}}'`;
      return sequelize.escape(value?.constructor === Object ? JSON.stringify(value) : value);
    };
    const rows = dice.times(10, 10, (index) => record(index + 1));
    const where = { id: dice.times(isAboutTree ? 5 : 1, isAboutTree ? 9 : 5, () => dice.pick(ids(rows))) };
    const target = `WHERE id IN (${where.id}) AND ${inScope}`;
    const about = `under ${label} and ${JSON.stringify(rules)}`;

    function compare(name: string, ours, theirs, hasHooks = true) {
      const isRefused = theirs.outcome === 'refused';
      const memos = hasHooks && !isRefused ? memosOfHooks : 0;
      expect(ours, `${name} differs ${about}`).toEqual({ ...theirs, memos });
      seen.add(`${name} ${isRefused ? 'refused' : 'allowed'}`);
    }

    const selected = ([found]) => ids(found);

    async function compareRead({ ours, theirs }) {
      const read = async (options) => ids(await model.findAll(options));
      compare(
        'read',
        await ours(wrap(read)),
        await theirs(`SELECT id FROM ${tasks} WHERE ${inScope}`, selected),
        false,
      );
    }

    async function compareDelete({ ours, theirs }) {
      const destroy = (options) => model.destroy({ where, ...options });
      compare('delete', await ours(wrap(destroy)), await theirs(`DELETE FROM ${tasks} ${target}`));
    }

    async function compareInsert({ ours, theirs }) {
      const fresh = dice.times(1, 2, (index) => record(50 + index));
      const tuples = fresh.map((row) => `(${Object.values(row).map(sql)})`);
      const insert = (options) =>
        (fresh.length > 1 ? model.bulkCreate(fresh, options) : model.create(fresh[0], options)).then(
          () => fresh.length,
        );
      const statement = `INSERT INTO ${tasks} (id, owner, state, code, size, project_id, due, meta, tags, parent_id) VALUES ${tuples}`;
      compare('insert', await ours(wrap(insert)), await theirs(statement, ([, count]) => count));
    }

    /** Whether a changed row is unreadable among the other rows as they were. A copy of it is put beside them to tell. */
    async function hidesRow({ ours, asSystem }, changed): Promise<boolean> {
      const all = application.Task.unscoped();
      const copies = changed.map((row) => ({ ...row, id: 100 + row.id }));
      const { outcome: readable } = await ours(async (options) => {
        await all.bulkCreate(copies, asSystem);
        return all.count({ where: { id: ids(copies) }, ...options });
      });
      return readable < copies.length;
    }

    async function compareUpdate(sides) {
      const name = dice.pick(isAboutTree ? ['state', 'state', 'owner', 'parentId'] : Object.keys(values));
      const value = isAboutTree && name === 'state' ? 'shut' : dice.pick<unknown>(values[name]);
      const counts = name === 'size' && dice.chance(50);
      const update = async (options) =>
        counts
          ? (await model.increment('size', { where, ...options }))[0][1]
          : (await model.update({ [name]: value }, { where, ...options }))[0];
      const change = `${Task.getAttributes()[name].field} = ${counts ? 'size + 1' : sql(value)}`;
      const statement = `UPDATE ${tasks} SET ${change} ${target}`;
      const [ours, theirs] = [await sides.ours(wrap(update)), await sides.theirs(statement)];
      exempt.countCase();
      const [weRefuse, theyRefuse] = [ours, theirs].map(({ outcome }) => outcome === 'refused');
      // Of the writes here, only `increment` runs no hook.
      if (weRefuse === theyRefuse) return compare('update', ours, theirs, !counts);

      const story = `update differs ${about}: ${statement}`;
      const [unchanged, written] = weRefuse ? [ours, theirs] : [theirs, ours];
      const changed = written.table.filter((row, index) => !isDeepStrictEqual(row, unchanged.table[index]));
      expect(unchanged, story).toEqual(await sides.ours(async () => 'refused'));
      expect(where.id, story).toEqual(expect.arrayContaining(ids(changed)));
      if (exempt.applies('a row may be written out of sight', theyRefuse && (await hidesRow(sides, changed)))) return;

      const closesLoop = name === 'parentId' && changed.some(({ id }) => isAbove(rows, id, value));
      const climbs = rules.some((one) => one.grant.action === 'update' && one.sql.includes(`${tasks}_from`));
      if (exempt.applies('a row that is moved below itself inherits nothing there', closesLoop && climbs)) return;

      // PostgreSQL must refuse as well, once its restricting tests also see the rows that the write leaves.
      expect(exempt.applies("a deny or a negated test sees the write's own rows", weRefuse), story).toBe(true);
      await sides.run(`INSERT INTO ${tasks}_left SELECT * FROM ${tasks}`);
      await sides.run(`UPDATE ${tasks}_left SET ${change} WHERE id = ANY ('{${ids(changed)}}')`);
      expect((await sides.theirs(statement)).outcome, story).toBe('refused');
      seen.add('update refused for its own rows');
    }

    /** A hook finds the rows that its caller may read, or all of them if it is trusted. */
    async function compareHooksReads({ theirs }) {
      const { outcome: readable } = await theirs(`SELECT id FROM ${tasks}`, selected);
      const expected = application.trustHooks ? ids(rows) : readable;
      for (const found of seenByHooks) expect(found, `a hook's read differs ${about}`).toEqual(expected);
      if (seenByHooks.length > 0) seen.add('read by a hook');
    }

    const compareAll = async (sides) => {
      for (const step of [compareRead, compareDelete, compareInsert, compareUpdate, compareHooksReads])
        await step(sides);
    };
    await withPolicy(rules, rows, dice.pick([1, 2]), compareAll, application);
  }

  it('reads, updates, deletes and inserts have the same outcome', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(120, sameOutcome);
    exempt.expectWithinLimits();
    expect([...seen].sort()).toEqual([
      'delete allowed',
      'insert allowed',
      'insert refused',
      'read allowed',
      'read by a hook',
      'update allowed',
      'update refused',
      'update refused for its own rows',
    ]);
  });

  it('they are seen to differ once denies skip the new row', async () => {
    const broken = vi.spyOn(RowCheck.prototype, 'confirm').mockReturnValue(undefined);
    expect(await counterexample(120, sameOutcome).finally(() => broken.mockRestore())).toMatch(
      /(insert|update) differs/,
    );
  });

  describe('where we differ on purpose', () => {
    const state = (name): [object, string] => [{ state: name }, `state = '${name}'`];
    beforeAll(() => {
      Task.options.hooks = {};
      Task.addScope('defaultScope', {}, { override: true });
    });
    const outcomes = async (rules, change, sql, rows: object[] = [{ id: 1, state: 'open' }], read?) => {
      let results;
      await withPolicy(rules, rows, 1, async ({ ours, theirs }) => {
        results = [await ours(change), await theirs(sql, read)];
      });
      return results.map(({ outcome }) => outcome);
    };
    const shut = (where) => async (options) => (await Task.update({ state: 'shut' }, { where, ...options }))[0];

    it("one grant's where does not combine with another's check", async () => {
      const rules = [
        rule('read', false, always),
        rule('update', false, state('open')),
        rule('update', false, state('shut')),
      ];
      expect(await outcomes(rules, shut({ id: 1 }), `UPDATE ${tasks} SET state = 'shut' WHERE id = 1`)).toEqual([
        'refused',
        1,
      ]);
    });

    it('a row that is moved below itself inherits nothing there', async () => {
      const rules = [rule('read', false, always), rule('update', false, always, treeTests(tasks)[0])];
      const rows = [
        { id: 1, state: 'shut' },
        { id: 2, parentId: 1 },
        { id: 3, parentId: 2 },
      ];
      const move = async (options) => (await Task.update({ parentId: 3 }, { where: { id: 2 }, ...options }))[0];
      const sql = `UPDATE ${tasks} SET parent_id = 3 WHERE id = 2`;
      expect(await outcomes(rules, move, sql, rows)).toEqual(['refused', 1]);
    });

    it('a deny sees the other rows of its statement', async () => {
      const rules = [
        rule('read', false, always),
        rule('create', false, always),
        rule('create', true, treeTests(tasks)[0]),
      ];
      const rows = [
        { id: 2, state: 'shut', parentId: null },
        { id: 3, state: 'open', parentId: 2 },
      ];
      const insert = async (options) => (await Task.bulkCreate(rows, options)).length;
      const sql = `INSERT INTO ${tasks} (id, state, parent_id) VALUES (2, 'shut', NULL), (3, 'open', 2)`;
      expect(await outcomes(rules, insert, sql, [], ([, count]) => count)).toEqual(['refused', 2]);
    });

    it('a row may be written out of sight', async () => {
      const rules = [rule('read', false, state('open')), rule('update', false, always)];
      expect(await outcomes(rules, shut({ id: 1 }), `UPDATE ${tasks} SET state = 'shut' WHERE id = 1`)).toEqual([
        1,
        'refused',
      ]);
    });

    it('a bulk write without a filter still sees only readable rows', async () => {
      const rules = [rule('read', false, state('shut')), rule('update', false, always)];
      expect(await outcomes(rules, shut({}), `UPDATE ${tasks} SET state = 'shut'`)).toEqual([0, 1]);
    });

    it('no grant at all is an error, not an empty result', async () => {
      const rules = [rule('update', false, always)];
      expect(await outcomes(rules, (options) => Task.count(options), `SELECT FROM ${tasks}`)).toEqual(['refused', 0]);
    });
  });
});
