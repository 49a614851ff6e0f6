import { beforeEach, describe, expect, it } from 'vitest';
import { sql } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { ids, OWN, root, useShop } from '../../support/shop.js';
import { RAW_SQL, template } from '../../support/templates.js';

const MYSQL = ['mysql', 'mariadb'];
const SERVERS = ['postgres', ...MYSQL];

/** In the texts, `%` is the name of the table of orders. A text with a list of dialects is only for those. */
const NAMES_THE_TABLE: [string, string[]?][] = [
  ['SELECT 1 FROM {Line} a JOIN {Line} b ON b.group = a.id, % x'],
  ['SELECT 1 FROM {Line} a JOIN {Line} b ON b.limit = a.select, % x'],
  ['SELECT 1 FROM {Line} a JOIN {Line} b ON a.id IS DISTINCT FROM b.id, % x'],
  ['SELECT 1 FROM {Line} a JOIN {Line} b USING (id), % x'],
  ['SELECT 1 FROM {Line} a NATURAL LEFT JOIN %'],
  ['SELECT 1 FROM ({Line} a CROSS JOIN (%))'],
  ['SELECT 1 FROM ((SELECT 1) a, %)'],
  ['SELECT 1. FROM %'],
  ['SELECT 1 AS where FROM %'],
  ['SELECT 1 UNION ALL SELECT id FROM %'],
  ['(SELECT 1) UNION (SELECT id FROM %)'],
  ['SELECT * FROM (TABLE %) x'],
  ['TABLE %'],
  ['SELECT 1 UNION TABLE %'],
  ['EXPLAIN SELECT * FROM %'],
  ['SELECT substring((SELECT note FROM %) FROM 1)'],
  ['SELECT 1 FROM {Line} l ORDER BY (SELECT 1 FROM %)'],
  ['SELECT 1 FROM {Line} l LIMIT (SELECT 1 FROM %)'],
  ['SELECT * FROM (VALUES ((SELECT 1 FROM %))) v'],
  ['WITH x AS (SELECT * FROM %) SELECT * FROM x'],
  ['WITH x (a) AS MATERIALIZED (SELECT id FROM %) SELECT * FROM x'],
  ['WITH % AS (SELECT 1) SELECT * FROM %, public.%'],
  ['SELECT * FROM (WITH % AS (SELECT 1) SELECT * FROM %) x, %'],
  ['WITH % AS (SELECT * FROM %) SELECT * FROM %', SERVERS],
  ['SELECT 1 FROM ONLY (%)', ['postgres']],
  ['SELECT 1 FROM U&"%"', ['postgres']],
  ['SELECT 1 FROM {Line} a JOIN {Line} b ON a.id = ANY (ARRAY[1, 2]), %', ['postgres']],
  ['SELECT 1 FROM {Line} l, LATERAL (SELECT * FROM %) x', ['postgres']],
  ['SELECT 1 FROM ROWS FROM (unnest(ARRAY(SELECT id FROM %))) x', ['postgres']],
  ["SELECT E'\\'' /* /* */ ' */, $a$'$a$ FROM % --'", ['postgres']],
  ['SELECT 1 --\rFROM %', ['postgres']],
  ["SELECT query_to_xml('SELECT * FROM %', true, true, '')", ['postgres']],
  ['SELECT 1 FROM {Line} l /*! , % x */', MYSQL],
  ['SELECT 1 FROM {Line} l /*M!100000 , % x */', MYSQL],
  ['SELECT 1 FROM {Line} l /*!999999 WHERE */ , % x', MYSQL],
  ['SELECT 1 --1 FROM %', MYSQL],
  ['SELECT 1e0FROM %', MYSQL],
  ['SELECT 1 FROM some_table USE INDEX FOR ORDER BY (a), %', MYSQL],
  ['SELECT 1 FROM {Line} a STRAIGHT_JOIN %', MYSQL],
  ['SELECT 1 FROM { OJ % LEFT JOIN {Line} l ON 1 = 1 }', MYSQL],
  ['SELECT 1 FROM {Line} a JOIN {Line} b ON offset = 1 AND window = 1, %', [...MYSQL, 'sqlite']],
  ["SELECT 1 FROM '%'", ['sqlite']],
  ['SELECT 1 FROM main.[%]', ['sqlite']],
  ['SELECT 1 WHERE 1 IN %', ['sqlite']],
  ["SELECT 1 FROM %('word')", ['sqlite']],
];

/** Each gives the rows of Ann's three orders. */
const HONEST: [string, string[]?][] = [
  ['SELECT id, extract(year FROM %) AS y FROM (SELECT id, created_at AS % FROM {Order} o) x', SERVERS],
  ["SELECT id, trim(BOTH 'x' FROM %) AS y FROM (SELECT id, note AS % FROM {Order} o) x", SERVERS],
  ['SELECT id, substring(note FROM % FOR 1) AS y FROM (SELECT id, note, id AS % FROM {Order} o) x', SERVERS],
  ['SELECT id, extract(year FROM %.created_at) AS y, %.note FROM {Order} %', SERVERS],
  ['SELECT id FROM (SELECT id, 0 AS % FROM {Order} o) x WHERE id IS DISTINCT FROM %', ['postgres', 'sqlite']],
  [
    'SELECT x.id, x.update, x.into, x.from FROM (SELECT id, 1 AS "update", 2 AS "into", 3 AS "from" FROM {Order} o) x',
    SERVERS,
  ],
  ['SELECT id, merge FROM (SELECT id, 1 AS merge FROM {Order} o) x ORDER BY merge'],
  ["SELECT id, replace(note, 'a', 'b') AS y FROM {Order} o"],
  ["SELECT id, insert(note, 1, 1, 'b') AS y FROM {Order} o", MYSQL],
  ['WITH % AS (SELECT * FROM {Order} o) SELECT %.id FROM %'],
  ['WITH % (id) AS (SELECT id FROM {Order} o), b AS (SELECT * FROM % x) SELECT id FROM b'],
  ['WITH RECURSIVE % (id) AS (SELECT id FROM {Order} o UNION SELECT id FROM %) SELECT id FROM %'],
  ['WITH merge AS (SELECT id FROM {Order} o) SELECT id FROM merge'],
  ['(SELECT id FROM {Order} o) UNION (SELECT id FROM {Order} o) ORDER BY id', SERVERS],
  ['(SELECT id FROM {Order} o)', SERVERS],
  ['SELECT id FROM {Order} o FOR UPDATE', SERVERS],
  ['SELECT id FROM {Order} o FOR NO KEY UPDATE OF o', ['postgres']],
  ['SELECT id FROM {Order} o LOCK IN SHARE MODE', MYSQL],
  ['SELECT id, sum(total) OVER w AS y FROM {Order} o WINDOW w AS (ORDER BY id, note)'],
  ['SELECT id, count(*) FILTER (WHERE total / 2 > 1) AS y FROM {Order} o GROUP BY id', ['postgres', 'sqlite']],
  ['SELECT DISTINCT ON (id) id FROM {Order} o ORDER BY id OFFSET 0 FETCH FIRST 9 ROWS ONLY', ['postgres']],
  ['SELECT id FROM {Order} o /* a /* FROM % */ ; */ WHERE note <> $$ FROM %; $$', ['postgres']],
  ['SELECT /*!40001 SQL_NO_CACHE */ /*+ MAX_EXECUTION_TIME(9000) */ id FROM {Order} o # FROM %', MYSQL],
  ["-- Ann's orders\nSELECT id FROM {Order} o /* FROM % */; -- that's all"],
  ["SELECT id FROM {Order} o /* /* */ WHERE note <> 'x'", [...MYSQL, 'sqlite']],
];

const WRITES = [
  'EXPLAIN ANALYZE DELETE FROM {Line}',
  'WITH x AS (SELECT 1) DELETE FROM {Line}',
  'WITH x AS (SELECT 1) UPDATE {Line} SET cost = 0',
  'WITH x AS (UPDATE {Line} SET cost = 0 RETURNING id) SELECT * FROM x',
  'REPLACE {Line} (id) VALUES (1)',
  "SELECT 1 INTO OUTFILE 'copy'",
  'SET @a = 1',
];

describe.each(databases)('the text of a template, on $name', (database) => {
  const { sequelize, models, User, Order, may, ann, bob } = useShop(database);
  const forDialect = (texts: [string, string[]?][]) =>
    texts.filter(([, dialects]) => dialects?.includes(database.dialect) ?? true).map(([source]) => source);
  const select = (source, actor: unknown = ann) => {
    const quoted = MYSQL.includes(database.dialect) ? source.replaceAll('"', '`') : source;
    return sequelize.query(template(quoted.replaceAll('%', Order.tableName), models), {
      type: 'SELECT',
      actor,
    } as never);
  };
  beforeEach(() => {
    may('read').where(OWN).on('Order');
    may('read').on('Line');
  });

  it.each(forDialect(NAMES_THE_TABLE))('is refused where it names a guarded table: %s', async (source) => {
    await expect(select(source)).rejects.toMatchObject({
      ...RAW_SQL,
      message: expect.stringContaining('past the policy'),
    });
  });

  it.each(forDialect(HONEST))('runs where it only seems to: %s', async (source) => {
    expect(ids(await select(source))).toEqual([1, 2, 5]);
    expect(await select(source, root)).toHaveLength(5);
  });

  it.each(WRITES)('is refused where it writes: %s', async (source) => {
    await expect(select(source)).rejects.toThrow('only reads');
  });

  it("cannot stand in for a table that the policy reads, by a WITH query's name", async () => {
    may('read')
      .where({ orders: { $some: { note: 'c' } } })
      .on('User');
    const forged = `WITH % (customer_id, note, deleted_at) AS (SELECT 1, 'c', NULL) SELECT u.id FROM {User} u, %`;
    expect(ids(await select(forged, bob))).toEqual([2]);
    expect(ids(await User.findAll({ actor: bob }))).toEqual([2]);
  });

  it('is read in time when each WITH query builds on the last', async () => {
    const columns = (write) => [...'abcdefghijkl'].map(write).join(', ');
    const steps = Array.from({ length: 9 }, (_, at) => `s${at + 1} AS (SELECT ${columns((name) => name)} FROM s${at})`);
    const first = `s0 AS (SELECT ${columns((name) => `coalesce(id, 0) AS ${name}`)} FROM {Order} o)`;
    expect(ids(await select(`WITH ${first}, ${steps.join(', ')} SELECT a AS id FROM s9 WHERE b > 0`))).toEqual([
      1, 2, 5,
    ]);
  });

  it.runIf(!MYSQL.includes(database.dialect))(
    'lets Omnipotent write a table beside a WITH query of its name',
    async () => {
      const statement = `WITH ${Order.tableName} AS (SELECT 1) DELETE FROM ${Order.tableName} WHERE id = 1`;
      await sequelize.query(template(statement), { actor: root } as never);
      expect(await Order.count({ actor: root })).toBe(3);
    },
  );

  it('cannot close the brackets that the guard puts around it', async () => {
    await expect(Order.findAll({ where: sql`1 = 1) OR (1 = 1`, actor: bob })).rejects.toMatchObject(RAW_SQL);
    expect(ids(await Order.findAll({ where: sql`(1 = 1) OR (1 = 1)`, actor: bob }))).toEqual([3]);
  });

  it('takes no value for the name of a table', async () => {
    const options = { type: 'SELECT', actor: ann, replacements: { name: Order.tableName } } as never;
    for (const statement of [sql`SELECT * FROM ${'sqlite_master'}`, sql`SELECT * FROM :name`])
      await expect(sequelize.query(statement, options)).rejects.toMatchObject(RAW_SQL);
  });
});
