import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { forAll, type Dice } from '../../support/random.js';
import { root } from '../../support/shop.js';
import { template } from '../../support/templates.js';

/** Each fails for 0, which only hidden rows have, and gives NULL for NULL. */
const FAILING = {
  postgres: (n) => `100 / ${n}`,
  sqlite: (n) => `abs(-9223372036854775807 - 1 + ${n}) % 9`,
  mysql: (n) => `(CAST(${n} AS UNSIGNED) - 1)`,
};

/** A random report. Every table in it has the columns id, ref and n. */
function report(dice: Dice, dialect: string): string {
  const pick = <T>(...choices: T[]): T => dice.pick(choices);
  const fails = FAILING[dialect] ?? FAILING.mysql;
  const lazily = (...choices: (() => string)[]) => pick(...choices)();
  let aliases = 0;
  const value = (tables: string[]) =>
    pick(`${pick(...tables)}.ref`, fails(`${pick(...tables)}.n`), `${pick(...tables)}.id`);
  const test = (tables: string[], depth: number): string => {
    const simple = [
      () => `${value(tables)} ${pick('>', '<', '=', '<>')} ${pick('3', '20', value(tables))}`,
      () => `${value(tables)} ${pick('BETWEEN 1 AND 30', 'IS NULL', 'IS NOT NULL', 'IN (1, 2, 5, 20)')}`,
    ];
    const inner = `t${aliases++}`;
    const rest = () => `FROM ${source(depth - 1)} ${inner} WHERE ${test([inner, ...tables], depth - 1)}`;
    const nested = [
      () => `${test(tables, depth - 1)} ${pick('AND', 'AND', 'OR')} ${test(tables, depth - 1)}`,
      () => `${pick('NOT ', '')}(${test(tables, depth - 1)})`,
      () => `${pick('NOT ', '')}EXISTS (SELECT 1 ${rest()})`,
      () => `${value(tables)} IN (SELECT ${value([inner])} ${rest()})`,
      () => `(SELECT max(${value([inner])}) ${rest()}) > 2`,
    ];
    return lazily(...simple, ...(depth > 0 ? nested : []));
  };
  const source = (depth: number): string =>
    depth > 0
      ? lazily(
          () => '{A}',
          () => '{B}',
          () => `(${query(depth - 1)})`,
        )
      : pick('{A}', '{B}');
  const query = (depth: number): string => {
    const [left, right] = [`t${aliases++}`, `t${aliases++}`];
    const join = pick('', '', 'JOIN', 'LEFT JOIN', 'RIGHT JOIN');
    const tables = join ? [left, right] : [left];
    const on = () =>
      pick(
        `${left}.ref = ${right}.id`,
        `${left}.id = ${right}.ref AND ${test(tables, 0)}`,
        `${value([left])} = ${value([right])}`,
      );
    const from = `FROM ${source(depth)} ${left} ${join && `${join} ${source(depth)} ${right} ON ${on()}`}`;
    const rows = `${from} WHERE ${test(tables, depth)}`;
    return lazily(
      () => `SELECT ${left}.id, ${value(tables)} AS ref, ${pick(...tables)}.n ${rows}`,
      () => `SELECT ${left}.* ${rows}`,
      () =>
        `SELECT max(${left}.id) AS id, count(*) AS ref, ${left}.n ${rows} GROUP BY ${left}.n HAVING ${fails(`${left}.n`)} > 1`,
      () => `SELECT ${left}.id, ${left}.ref, ${left}.n ${rows} UNION ALL SELECT id, ref, n FROM {B} b`,
    );
  };
  return lazily(
    () => query(2),
    () => `WITH x AS (${query(1)}) SELECT * FROM x WHERE ${test(['x'], 1)} ORDER BY ${fails('x.n')}`,
  );
}

describe.each(databases)('random reports on $name', (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const { INTEGER } = DataTypes;
  const define = (name) =>
    sequelize.define(name, { ref: INTEGER, n: INTEGER, team: INTEGER }, { indexes: [{ fields: ['ref'] }] });
  const [A, B, CopyA, CopyB] = ['A', 'B', 'CopyA', 'CopyB'].map(define);
  const Member = sequelize.define('Member', { user: INTEGER, team: INTEGER });
  A.hasMany(Member, { as: 'members', sourceKey: 'team', foreignKey: 'team', constraints: false });
  const ac = new AccessControl();
  ac.grant('user')
    .execute('read')
    .where({ members: { $some: { user: 1 } } })
    .on('A', ['id', 'ref', 'n']);
  ac.grant('user')
    .execute('read')
    .where({ team: { $gt: 0 } })
    .on('B', ['id', 'ref', 'n']);
  guard(sequelize, ac);

  beforeAll(async () => {
    await sequelize.sync();
    const rows = Array.from({ length: 24 }, (_, id) => ({
      id: id + 1,
      ref: (id * 5) % 11,
      team: id % 3,
      n: id % 3 && 1 + (id % 5),
    }));
    await root.run(async () => {
      await Member.bulkCreate([1, 2].map((team) => ({ user: 1, team })));
      for (const model of [A, B]) await model.bulkCreate(rows);
      for (const model of [CopyA, CopyB]) await model.bulkCreate(rows.filter(({ team }) => team > 0));
    });
  });
  afterAll(close);

  it('give what they give on tables that have only the readable rows', { timeout: 600_000 }, async () => {
    const run = async (source, models, actor) => {
      const rows = await sequelize.query(template(source, models), { type: 'SELECT', actor } as never);
      return (rows as Record<string, unknown>[]).map(({ id, ref, n }) => [id, ref, n].map(String).join()).sort();
    };
    await forAll(150, async (dice) => {
      const source = report(dice, database.dialect);
      const copies = {
        A: template('(SELECT id, ref, n FROM {T})', { T: CopyA }),
        B: template('(SELECT id, ref, n FROM {T})', { T: CopyB }),
      };
      const expected = await run(source, copies, root);
      expect(await run(source, { A, B }, ac.can('user')).catch(String), source).toEqual(expected);
    });
  });
});
