import { col, DataTypes, literal, Op } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, guard, sql, trusted } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { root } from '../../support/shop.js';
import { template } from '../../support/templates.js';

const DEALS = 3000;

/** Both rules show the rows with odd ids. The others have 0 units. */
const RULES = {
  'a column': { ownerId: '$.id' },
  'a relation': { members: { $some: { userId: '$.id' } } },
};

/** An expression that is above 0 for 5 units, and fails for none. */
const FAILS_FOR_ZERO = {
  postgres: (units) => `(100 / ${units})`,
  sqlite: (units) => `abs(-9223372036854775807 - 1 + ${units})`,
  mysql: (units) => `(CAST(${units} AS UNSIGNED) - 1)`,
  mariadb: (units) => `(CAST(${units} AS UNSIGNED) - 1)`,
};

describe.each(databases)('a template beside hidden rows, on $name', (database) => {
  const { dialect } = database;
  const log: string[] = [];
  const logging = (statement) => log.push(statement.replace(/^Executing \(.*?\): /, ''));
  const { sequelize, close } = connect(database, { logging, define: { timestamps: false, underscored: true } });
  const { INTEGER, STRING, DATE } = DataTypes;
  const indexes = (...fields) => ({ indexes: fields.map((field) => ({ fields: [field] })) });
  const code = {
    type:
      dialect === 'postgres' ? 'VARCHAR(20) COLLATE "C"' : dialect === 'sqlite' ? 'TEXT COLLATE NOCASE' : STRING(20),
  };
  const Member = sequelize.define('Member', { userId: INTEGER, team: INTEGER });
  const Deal = sequelize.define(
    'Deal',
    { ownerId: INTEGER, team: INTEGER, units: INTEGER, code, due: DATE },
    indexes('code', 'due'),
  );
  const Item = sequelize.define(
    'Item',
    { dealId: INTEGER, ownerId: INTEGER, team: INTEGER, units: INTEGER },
    indexes('deal_id'),
  );
  for (const model of [Deal, Item])
    model.hasMany(Member, { as: 'members', sourceKey: 'team', foreignKey: 'team', constraints: false });
  Deal.hasMany(Item, { as: 'items', foreignKey: 'dealId', constraints: false });
  const ac = new AccessControl();
  guard(sequelize, ac);
  const actor = ac.can('user').context({ id: 1 });

  beforeAll(async () => {
    await sequelize.sync();
    const numbers = Array.from({ length: DEALS }, (_, index) => index + 1);
    const row = (id) => ({ id, ownerId: id % 2, team: id % 20, units: (id % 2) * 5 });
    const due = (id) => new Date(Date.UTC(2000, 0, id));
    await root.run(async () => {
      await Deal.bulkCreate(numbers.map((id) => ({ ...row(id), code: `c${id}-`, due: due(id) })));
      await Item.bulkCreate(numbers.map((id) => ({ ...row(id), dealId: id })));
      await Member.bulkCreate(numbers.slice(0, 20).map((id) => ({ userId: id % 2, team: id % 20 })));
      for (const { tableName } of [Deal, Item, Member])
        await sequelize.query(`ANALYZE ${dialect === 'postgres' || dialect === 'sqlite' ? '' : 'TABLE '}${tableName}`);
    });
  });
  afterAll(close);

  /** `F(units)` in the text is what fails for 0. */
  const written = (source, values = {}) =>
    template(
      source.replace(/F\(([\w.{}]+)\)/g, (_, units) => FAILS_FOR_ZERO[dialect](units)),
      { Deal, Item, ...values },
    );
  const select = (source, values = {}, as: unknown = actor) =>
    sequelize.query(written(source, values), { type: 'SELECT', actor: as } as never) as Promise<
      Record<string, unknown>[]
    >;
  const count = async (source) => Number((await select(`SELECT count(*) AS n FROM ${source}`))[0]!.n);

  /** Whether the last statement reads all of a big table, or all of one of its indexes. */
  async function scans(): Promise<boolean> {
    const explain =
      dialect === 'sqlite' ? 'EXPLAIN QUERY PLAN' : dialect === 'postgres' ? 'EXPLAIN ANALYZE' : 'EXPLAIN';
    const options = { actor: root, type: 'SELECT' } as never;
    const plan = (await sequelize.query(`${explain} ${log.at(-1)}`, options)) as unknown as Record<string, string>[];
    if (dialect === 'sqlite')
      return plan.some(({ detail }) => /^SCAN (_t|Deal)\b|(_t|Deal) USING AUTOMATIC/.test(detail!));
    if (dialect !== 'postgres')
      return plan.some(({ table, rows }) => /^(_t|Deal)$/.test(table!) && Number(rows) > DEALS / 10);
    return plan.some((row) => /Seq Scan on \w+_(deal|item) (?!.*never executed)/.test(row['QUERY PLAN']!));
  }

  describe.each(Object.entries(RULES))('under a rule on %s', (_, rule) => {
    const allow = (fields = ['*']) => {
      ac.reset();
      for (const action of ['read', 'update', 'delete'])
        ac.grant('user').execute(action).where(rule).on(['Deal', 'Item'], fields);
    };
    beforeEach(() => allow());
    const HALF = DEALS / 2;

    const FAILING: [string, number][] = [
      ['{Deal} d WHERE F(units) > 0', HALF],
      ['{Deal} WHERE F(units) > 0 AND team < 2', HALF / 10],
      ['{Deal} d WHERE team = 2 AND F(units) > 0', 0],
      ['{Deal} d WHERE team = 1 OR (F(units) > 0 AND team BETWEEN 2 AND 3)', HALF / 5],
      ['{Deal} d WHERE CASE WHEN team < 3 THEN F(units) ELSE 0 END > 0', HALF / 10],
      ['{Deal} d JOIN {Item} i ON i.deal_id = d.team + 1 AND F(i.units) > 0', 0],
      ['{Deal} d LEFT JOIN {Item} i ON i.deal_id = d.team + 1 WHERE F(d.units) > 0 AND i.team IS NULL', HALF],
      ['{Deal} d JOIN {Item} i ON F(i.units) = F(d.units) AND i.deal_id < 3', HALF],
      ['{Deal} d, {Item} i WHERE i.deal_id = d.team AND F(d.units) + F(i.units) * 0 > 0', HALF],
      ['{Deal} d WHERE EXISTS (SELECT 1 FROM {Item} i WHERE i.deal_id = 1 AND F(d.units) > 0)', HALF],
      ['{Deal} d WHERE d.team IN (SELECT i.team FROM {Item} i WHERE F(i.units) > 0)', HALF],
      ['{Deal} d WHERE d.team IN (SELECT F(i.units) * 0 + 1 FROM {Item} i)', HALF / 10],
      [
        '{Deal} d WHERE team < 3 AND (SELECT 1 FROM (SELECT 0 AS n UNION ALL SELECT 0) two WHERE n = d.units) IS NULL',
        HALF / 10,
      ],
      ['(SELECT F(units) AS r FROM {Deal} d) x WHERE r > 0', HALF],
      ['(SELECT * FROM (SELECT F(units) AS r FROM {Deal} d) x) y WHERE y.r > 0', HALF],
      ['(SELECT * FROM {Deal} d) x WHERE F(units) > 0', HALF],
      ['(SELECT units FROM {Deal} d UNION ALL SELECT units FROM {Item} i) x WHERE F(units) > 0', DEALS],
      ['(SELECT units FROM {Deal} d GROUP BY units) x WHERE F(units) > 0', 1],
      ['(SELECT units FROM {Deal} d GROUP BY units HAVING F(units) > 0) x', 1],
      ['(SELECT F(units) AS r FROM {Deal} d) x JOIN (SELECT F(5) AS r) y USING (r)', HALF],
      ['(WITH x AS (SELECT * FROM {Deal} d) SELECT 1 AS one FROM x WHERE F(units) > 0) y', HALF],
      ['(SELECT d.team FROM {Deal} d JOIN {Item} i ON i.deal_id = d.team ORDER BY F(d.units) LIMIT 7) x', 7],
    ];
    if (dialect === 'postgres')
      FAILING.push(
        ["{Deal} d WHERE CAST(CASE units WHEN 0 THEN code ELSE '1' END AS int) = 1", HALF],
        ['{Deal} d, LATERAL (SELECT 1 WHERE 100 / d.units > 0) x', HALF],
        ['{Deal} d, generate_series(1, 5 / d.units) n', HALF],
        ["{Deal} d WHERE code LIKE 'c2-%\\' OR code LIKE 'c2000\\'", 0],
      );
    if (dialect.startsWith('m')) FAILING.push(['(SELECT F(units) AS r FROM {Deal} d HAVING r > 0) x', HALF]);
    if (dialect === 'sqlite') FAILING.push(['(SELECT F(units) AS r FROM {Deal} d WHERE r > 0) x', HALF]);

    it.each(FAILING)('does not fail on them: %s', async (source, found) => {
      expect(await count(source)).toBe(found);
      allow(['*', '!id']);
      expect(await count(source)).toBe(found);
    });

    it('fails on a row that the actor may read', async () => {
      await expect(select('SELECT id FROM {Deal} d WHERE F(units) > 0', {}, root)).rejects.toThrow();
      await expect(select('SELECT id FROM {Deal} d WHERE F({none}) > 0', { none: sql`(units - 5)` })).rejects.toThrow();
    });

    it("does not fail on them for a client's value that is out of range", async () => {
      const outcome = (team) =>
        select('SELECT id FROM {Deal} d WHERE team + 0 = {team} AND units > {big} * 10', { team, big: 1e308 }).catch(
          () => 'fails',
        );
      const plain = (team) =>
        select('SELECT id FROM {Deal} d WHERE team = {team} AND units > {big} * 10', { team, big: 1e308 }).catch(
          () => 'fails',
        );
      expect([await outcome(2), await plain(2)]).toEqual([await outcome(99), await plain(99)]);
    });

    it('does not fail on them in the parts of a UNION', async () => {
      const joined = 'SELECT i.units FROM {Deal} d LEFT JOIN {Item} i ON i.deal_id < d.team WHERE d.id = 3';
      const union = `${joined} UNION ALL SELECT units FROM {Item} i`;
      const source = `WITH x AS (${union}) SELECT * FROM x WHERE NOT (F(x.units) BETWEEN 1 AND 3) ORDER BY F(x.units)`;
      expect(await select(source)).toHaveLength(HALF + 1);
    });

    it('keeps the filter of a subquery after IN', async () => {
      const inner = '(SELECT x.id FROM (SELECT * FROM {Item} i WHERE id < 9) x WHERE F(x.units) > d.units + 1e30)';
      expect(await count(`{Deal} d WHERE d.id IN ${inner}`)).toBe(0);
      expect(await count(`{Deal} d WHERE d.id IN ${inner.replace('+', '-')}`)).toBe(4);
    });

    it('keeps the meaning of text that holds vouched SQL', async () => {
      const rest = trusted(literal('ORDER BY id DESC LIMIT 1'));
      expect(await select('SELECT id FROM {Deal} d WHERE F(units) > 0 {rest}', { rest })).toEqual([{ id: DEALS - 1 }]);
    });

    it('does not fail on them in the options of a call', async () => {
      const test = () => written('F({units}) > 0', { units: col('Deal.units') });
      const bare = () => written('team < 3 AND F(units) > 0');
      expect(await Deal.count({ where: test(), actor })).toBe(HALF);
      expect(await Deal.count({ where: bare(), actor })).toBe(HALF / 10);
      expect(await Deal.count({ where: { team: { [Op.lt]: written('F(units) * 0 + 3') } }, actor })).toBe(HALF / 10);
      const teams = written('(SELECT F(i.units) * 0 + 1 FROM {Item} i)');
      expect(await Deal.count({ where: { team: { [Op.in]: teams } }, actor })).toBe(HALF / 10);
      const include = { association: 'items', where: written('F(items.units) > 0') };
      expect(await Deal.count({ include, actor })).toBe(HALF);
      expect(await Deal.findAll({ order: [test()], limit: 3, actor })).toHaveLength(3);
      expect(await Deal.count({ group: ['units'], having: written('F(units) > 0'), actor })).toHaveLength(1);
      await Deal.update({ units: 5 }, { where: bare(), actor });
      expect(await Deal.destroy({ where: written('team = 2 AND F(units) > 0'), actor })).toBe(0);
    });

    it('does not fail on them in a scope of the model', async () => {
      Deal.addScope('paying', { where: { [Op.and]: [written('team < 3 AND F(units) > 0')] } }, { override: true });
      const paying = Deal.scope('paying');
      expect(await paying.count({ actor })).toBe(HALF / 10);
      expect(await paying.findAll({ where: { team: 2 }, actor })).toEqual([]);
      await paying.update({ units: 5 }, { where: { team: 2 }, actor });
      await paying.increment('units', { where: { team: 2 }, actor });
      expect(await paying.destroy({ where: { team: 2 }, actor })).toBe(0);
    });

    const EVERYDAY: [string, number][] = [
      ['{Deal} d WHERE id = {id}', 1],
      ['{Deal} d WHERE d.id BETWEEN 1 AND {id}', 4],
      ['{Deal} d WHERE id IN {ids}', 2],
      ['{Deal} d WHERE (id = 1 OR id = 3)', 2],
      ['{Deal} d WHERE id = {id} + 2', 1],
      ['{Deal} d WHERE due < {day}', 4],
      ['{Deal} d WHERE code = {code}', 1],
      ['{Deal} d WHERE code LIKE {prefix}', 1],
      ['{Deal} d JOIN {Item} i ON i.deal_id = d.id WHERE d.id = {id}', 1],
      ['{Deal} d LEFT JOIN {Item} i ON i.deal_id = d.id WHERE d.id IN {ids}', 2],
      ['{Deal} d JOIN {Item} i ON i.deal_id = d.id + 2 WHERE d.id = {id}', 1],
      ['{Deal} d WHERE id = {id} AND EXISTS (SELECT 1 FROM {Item} i WHERE i.deal_id = d.id)', 1],
      ['{Deal} d WHERE id IN (SELECT i.deal_id FROM {Item} i WHERE i.id = {id})', 1],
    ];
    const VALUES = { id: 7, ids: [1, 2, 3], day: new Date(Date.UTC(2000, 0, 9)), code: 'c7-', prefix: 'c7-%' };

    it.each(EVERYDAY)('keeps the indexes, also beside what could fail: %s', async (source, found) => {
      for (const more of ['', ' AND F(d.units) > 0']) {
        expect(await select(`SELECT d.units FROM ${source}${more}`, VALUES)).toHaveLength(found);
        expect(await scans()).toBe(false);
      }
    });

    it('keeps the indexes in subqueries and in the options of a call', async () => {
      for (const source of [
        'SELECT r FROM (SELECT id, F(units) AS r FROM {Deal} d) x WHERE id = 7',
        'WITH x AS (SELECT * FROM {Deal} d WHERE id = 7) SELECT id FROM x WHERE F(units) > 0',
        'SELECT (SELECT count(*) FROM {Item} i WHERE i.deal_id = d.id AND F(i.units) > 0) AS n FROM {Deal} d WHERE id = 7',
      ]) {
        expect(await select(source)).toHaveLength(1);
        expect(await scans()).toBe(false);
      }
      for (const where of [
        written('id = 7 AND F(units) > 0'),
        { id: { [Op.in]: written('(SELECT deal_id FROM {Item} i WHERE i.id = 7)') } },
      ]) {
        expect(await Deal.findAll({ where, actor })).toHaveLength(1);
        expect(await scans()).toBe(false);
      }
    });

    it('is seen to scan where no index helps', async () => {
      await select('SELECT id FROM {Deal} d WHERE units > 1');
      expect(await scans()).toBe(true);
      await Deal.findAll({ where: written('units > 1'), actor });
      expect(await scans()).toBe(true);
    });

    it.runIf(dialect !== 'sqlite')('locks the rows of FOR UPDATE, and no others', async () => {
      const lock = (source, transaction) =>
        sequelize.query(written(source), { type: 'SELECT', actor, transaction } as never);
      for (const source of [
        'SELECT id FROM {Deal} d WHERE id = 7 FOR UPDATE',
        'SELECT id FROM {Deal} d WHERE id = 7 AND F(units) > 0 FOR UPDATE',
        'SELECT id FROM (SELECT * FROM {Deal} d) x WHERE id = 7 FOR UPDATE',
        ...(database.name.startsWith('MariaDB') ? [] : ['SELECT id FROM {Deal} d WHERE id = 7 FOR UPDATE OF d NOWAIT']),
      ])
        await sequelize.transaction(async (first) => {
          expect(await lock(source, first)).toEqual([{ id: 7 }]);
          const free = 'SELECT id FROM {Deal} d WHERE id IN (7, 9) FOR UPDATE SKIP LOCKED';
          expect(await sequelize.transaction((second) => lock(free, second))).toEqual([{ id: 9 }]);
        });
    });
  });
});
