import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { RowCheck } from '../../src/sequelize/write/decide/row-check.js';
import { AccessControl, ForbiddenError, guard } from '../../src/index.js';
import { ADD_CITEXT, connect, postgres } from '../support/databases.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { isAbove, MANAGE, oldTests, RESTRICTS, TESTS, treeTests, turned } from '../support/row-security.js';
import { ids, root } from '../support/shop.js';

describe.skipIf(postgres.length > 0)("beside PostgreSQL's row security", () => it.skip('needs POSTGRES_URL'));

describe.each(postgres)("beside $name's row security", (database) => {
  const { sequelize, close, prefix } = connect(database, { define: { timestamps: false, underscored: true } });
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
  const ac = new AccessControl();
  guard(sequelize, ac);
  const [role, tasks] = [`${prefix}role`, Task.tableName];

  beforeAll(async () => {
    await sequelize.query(ADD_CITEXT);
    await sequelize.sync();
    await sequelize.query(
      `CREATE ROLE ${role}; GRANT ${role} TO current_user; GRANT ALL ON ${tasks}, ${Project.tableName} TO ${role}`,
    );
    await sequelize.query(`ALTER TABLE ${tasks} ENABLE ROW LEVEL SECURITY`);
    await sequelize.query(
      `CREATE FUNCTION ${tasks}_old(int, text) RETURNS text STABLE SECURITY DEFINER RETURN (SELECT to_jsonb(t) ->> $2 FROM ${tasks} t WHERE id = $1)`,
    );
    await sequelize.query(
      `CREATE FUNCTION ${tasks}_from(text, text) RETURNS SETOF int STABLE SECURITY DEFINER BEGIN ATOMIC
         WITH RECURSIVE tree AS (
           SELECT id FROM ${tasks} t WHERE to_jsonb(t) ->> $1 = $2 UNION SELECT t.id FROM ${tasks} t JOIN tree ON t.parent_id = tree.id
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
  });
  afterAll(async () => {
    await sequelize.query(`DROP OWNED BY ${role}; DROP ROLE ${role}`);
    await close();
  });

  function condition(dice: Dice, depth = 2, inCheck = false): [object, string] {
    const shape = dice.pick(depth === 0 ? ['test'] : ['test', 'test', 'and', 'or', 'or', 'not']);
    if (shape === 'test' && dice.chance(15)) return dice.pick(treeTests(tasks));
    if (shape === 'test') return dice.pick(inCheck && dice.chance(50) ? oldTests(tasks) : TESTS(Project.tableName));
    const [[a, left], [b, right]] = [condition(dice, depth - 1, inCheck), condition(dice, depth - 1, inCheck)];
    return shape === 'not'
      ? [{ $not: a }, `NOT coalesce(${turned(left)}, false)`]
      : [{ [`$${shape}`]: [a, b] }, `(${left} ${shape} ${right})`];
  }

  function rule(action: string, denies: boolean, [where, using]: [object, string], explicit?: [object, string]) {
    const test = (sql: string) => (denies ? `NOT coalesce(${turned(sql)}, false)` : sql).replaceAll(RESTRICTS, 'false');
    const clauses = {
      read: `SELECT USING (${test(using)})`,
      delete: `DELETE USING (${test(using)})`,
      create: `INSERT WITH CHECK (${test(using)})`,
      update: `UPDATE USING (${test(using)})${explicit ? ` WITH CHECK (${test(explicit[1])})` : ''}`,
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

  /** Runs one operation on both sides, each in a savepoint that is rolled back, and gives the outcome and the table. */
  async function withPolicy(rules, rows, me, body) {
    const actor = ac
      .setGrants([MANAGE, ...rules.map(({ grant }) => grant)])
      .can('user')
      .context({ me });
    const transaction = await sequelize.transaction();
    const run = (sql: string) => sequelize.query(sql, { transaction });
    const attempt = async (work, isRefusal) => {
      await run('SAVEPOINT side');
      const outcome = await work().catch((error) => (isRefusal(error) ? 'refused' : Promise.reject(error)));
      if (outcome === 'refused' && isRefusal !== isOurs) await run('ROLLBACK TO side');
      await run('RESET ROLE');
      const table = await Task.findAll({ order: ['id'], raw: true, transaction, actor: root });
      await run('ROLLBACK TO side');
      return { outcome, table };
    };
    const isOurs = (error) => error instanceof ForbiddenError;
    try {
      await Task.bulkCreate(rows, { transaction, actor: root });
      await run(
        `SET LOCAL app.me = ${me}; ${rules.map(({ sql }, index) => `CREATE POLICY p${index} ON ${tasks} ${sql};`).join('')}`,
      );
      await body(actor, async (ours, sql: string, read = ([, { rowCount }]) => rowCount) => [
        await attempt(() => ours({ transaction, actor }), isOurs),
        await attempt(
          async () => (await run(`SET LOCAL ROLE ${role}`), read(await run(sql))),
          (error) => error.parent?.code === '42501',
        ),
      ]);
    } finally {
      await transaction.rollback();
    }
  }

  const seen = new Set<string>();

  async function sameOutcome(dice: Dice) {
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
    const rules = ['read', 'create', 'update', 'delete'].flatMap((action) => [
      ...dice.times(1, action === 'update' ? 1 : 2, () => make(action, false)),
      ...dice.some([make(action, true)], 30),
    ]);
    const sql = (value) => {
      if (Array.isArray(value)) return `'{${value}}'`;
      return sequelize.escape(value?.constructor === Object ? JSON.stringify(value) : value);
    };
    const rows = dice.times(10, 10, (index) => record(index + 1));
    await withPolicy(rules, rows, dice.pick([1, 2]), async (actor, both) => {
      const compare = (name, [ours, theirs]) => {
        expect(ours, `${name} differs under ${JSON.stringify(rules)}`).toEqual(theirs);
        seen.add(`${name} ${ours.outcome === 'refused' ? 'refused' : 'allowed'}`);
      };
      compare(
        'read',
        await both(
          async (options) => ids(await Task.findAll(options)),
          `SELECT id FROM ${tasks}`,
          ([found]) => ids(found),
        ),
      );
      const where = { id: dice.times(1, 5, () => dice.pick([1, 2, 3, 4, 5, 6, 7, 8, 9, 10])) };
      const target = `WHERE id IN (${where.id})`;
      compare('delete', await both((options) => Task.destroy({ where, ...options }), `DELETE FROM ${tasks} ${target}`));

      const fresh = dice.times(1, 2, (index) => record(50 + index));
      const tuples = fresh.map((row) => `(${Object.values(row).map(sql)})`);
      const insert = (options) =>
        (fresh.length > 1 ? Task.bulkCreate(fresh, options) : Task.create(fresh[0], options)).then(() => fresh.length);
      compare(
        'insert',
        await both(
          insert,
          `INSERT INTO ${tasks} (id, owner, state, code, size, project_id, due, meta, tags, parent_id) VALUES ${tuples}`,
          ([, count]) => count,
        ),
      );

      const name = dice.pick(Object.keys(values));
      const value = dice.pick<unknown>(values[name]);
      // A move that closes a loop differs on purpose: see below.
      if (name === 'parentId' && where.id.some((id) => isAbove(rows, id, value))) return;
      // So does a change to a row and to one above it, which a deny or a negated test may see.
      const isBelowAnother = (row) =>
        where.id.includes(row.id) && where.id.some((id) => isAbove(rows, id, row.parentId));
      const seesOwnRows = ['state', 'owner', 'parentId'].includes(name) && rows.some(isBelowAnother);
      const counts = name === 'size' && dice.chance(50);
      let hidesRow = false;
      const update = async (options) => {
        const readable = async () => ids(await Task.findAll({ where, ...options }));
        const before = await readable();
        const count = counts
          ? (await Task.increment('size', { where, ...options }))[0][1]
          : (await Task.update({ [name]: value }, { where, ...options }))[0];
        const after = await readable();
        hidesRow = before.some((id) => !after.includes(id));
        return count;
      };
      const [ours, theirs] = await both(
        update,
        `UPDATE ${tasks} SET ${Task.getAttributes()[name].field} = ${counts ? 'size + 1' : sql(value)} ${target}`,
      );
      // PostgreSQL refuses a change that hides its own row, but not one that hides a row below it.
      if (hidesRow && (!seesOwnRows || theirs.outcome === 'refused')) expect(theirs.outcome).toBe('refused');
      else if (!seesOwnRows || ours.outcome !== 'refused') compare('update', [ours, theirs]);
    });
  }

  it('reads, updates, deletes and inserts have the same outcome', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(120, sameOutcome);
    expect([...seen].sort()).toEqual([
      'delete allowed',
      'insert allowed',
      'insert refused',
      'read allowed',
      'update allowed',
      'update refused',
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
    const always: [object, string] = [{}, 'true'];
    const outcomes = async (rules, change, sql) => {
      let result;
      await withPolicy(rules, [{ id: 1, state: 'open' }], 1, async (_, both) => (result = await both(change, sql)));
      return result.map(({ outcome }) => outcome);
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
      await withPolicy(rules, rows, 1, async (_, both) => {
        const results = await both(move, `UPDATE ${tasks} SET parent_id = 3 WHERE id = 2`);
        expect(results.map(({ outcome }) => outcome)).toEqual(['refused', 1]);
      });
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
      await withPolicy(rules, [], 1, async (_, both) => {
        const results = await both(insert, sql, ([, count]) => count);
        expect(results.map(({ outcome }) => outcome)).toEqual(['refused', 2]);
      });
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
