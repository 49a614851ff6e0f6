import { col, DataTypes, literal, Op } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { AccessControl, guard, sql, trusted } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { isMysqlFamily } from '../../support/policy-on.js';
import { ids, root } from '../../support/shop.js';
import { template } from '../../support/templates.js';

const TEXTS = [
  'plain',
  'why?',
  'a ? b',
  ' :other ',
  '(:other)',
  '$1',
  'a $other $$',
  'back\\slash\\',
  "it's",
  '"',
  '`',
].concat(['/*', '-- ', '#', 'José', '😀', 'a\nb\r\x1a', '', "\\' OR 1 = 1 -- "]);

const NOON = new Date('2024-03-05T12:00:00.000Z');
const LATER = new Date('2024-03-05T12:00:00.250Z');

describe.each(databases)('a value of a template, on $name', (database) => {
  const { dialect } = database;
  const zone = dialect === 'sqlite' ? {} : { timezone: '+05:30' };
  const { sequelize, close } = connect(database, { ...zone, define: { timestamps: false } });
  const { STRING, INTEGER, BIGINT, BOOLEAN, DATE, DATEONLY, BLOB, DOUBLE, REAL } = DataTypes;
  const columns = { note: STRING, knot: INTEGER, big: BIGINT, done: BOOLEAN, ratio: DOUBLE, rough: REAL, bytes: BLOB };
  const Row = sequelize.define('Row', { ...columns, coarse: DATE, fine: DATE(3), born: DATEONLY });
  const List = sequelize.define('List', { items: DataTypes.JSON });
  const ac = new AccessControl();
  ac.grant('user').execute('read').on('List');
  ac.grant('user').execute(['read', 'update']).on('Row');
  ac.grant('named').execute('read').where({ note: '$.note' }).on('Row');
  guard(sequelize, ac);
  const actor = ac.can('user');
  const select = (statement, options = {}) =>
    sequelize.query(statement, { type: 'SELECT', actor, ...options } as never);
  const found = async (test, options = {}) => ids(await select(sql`SELECT id FROM ${Row} r WHERE ${test}`, options));
  const ALL = TEXTS.map((_, index) => index + 1);

  beforeAll(async () => {
    await sequelize.sync();
    const first = {
      knot: -1,
      big: '9007199254740993',
      done: true,
      ratio: 1e-7,
      rough: 0.1,
      bytes: Buffer.from("'\\\0"),
    };
    const times = [
      { ...first, coarse: NOON, fine: NOON, born: NOON },
      { knot: 2, done: false, bytes: Buffer.from('a\\b'), coarse: LATER, fine: LATER },
    ];
    await Row.bulkCreate(
      TEXTS.map((note, index) => ({ id: index + 1, note, ...times[index] })),
      { actor: root },
    );
  });
  afterAll(close);

  describe.each(TEXTS)('%j', (note) => {
    const own = TEXTS.indexOf(note) + 1;

    it('means what it means in a where', async () => {
      const expected = ids(await Row.findAll({ where: { note }, actor }));
      expect(expected).toContain(own);
      expect(await found(sql`note = ${note}`)).toEqual(expected);
      expect(await found(sql`${note} = 'none' OR CASE WHEN id > 0 THEN ${note} ELSE 'x' END = note`)).toEqual(expected);
      expect(await select(sql`SELECT ${note} AS v UNION SELECT ${note}`)).toEqual([{ v: note }]);
      await Row.update({ note: sql`${note}` }, { where: sql`id = ${own} AND note = ${note}`, actor });
      expect((await Row.findByPk(own, { actor })).note).toBe(note);
    });

    it('is left alone by replacements and bind parameters, whatever the comments hold', async () => {
      const comment = isMysqlFamily(database) ? "# it's" : "--it's";
      const quoted = dialect === 'postgres' ? `$$who's$$` : `"who's"`;
      const other = ' UNION SELECT 0 -- ';
      for (const [marker, options] of [
        [':other', { replacements: { other } }],
        ['?', { replacements: [other] }],
        ['$other', { bind: { other } }],
        ['$1', { bind: [other] }],
      ] as const) {
        const text = 'bind' in options && dialect !== 'postgres' ? "''" : quoted;
        const source = `note <> ${text} AND ${comment} ${marker}\n note = {note} ${comment}\n OR note = ${marker}`;
        const test = template(note === '' ? source.replace("''", "'x'") : source, { note });
        expect(await found(test, options)).toEqual(await found(sql`note = ${note}`));
      }
    });

    it('is as safe in a rule', async () => {
      const comment = isMysqlFamily(database) ? "# it's" : "--it's";
      const attributes = ['id', [trusted(literal(`1 ${comment}\n`)), 'one']];
      const order = [trusted(literal(`id ${comment}\n`))];
      const options = { replacements: { other: ' OR 1 = 1 OR ' }, actor: ac.can('named').context({ note }) };
      expect(ids(await Row.findAll({ attributes, order, ...options }))).toEqual([own]);
      expect(await found(sql`note <> :other`, options)).toEqual([own]);
    });
  });

  it.runIf(dialect === 'postgres')('keeps the text between dollar quotes as it is', async () => {
    expect(await select(sql`SELECT $$it's \\n$$ AS a, $q$$$ '' \\$q$ AS b, $$$$ AS c`)).toEqual([
      { a: "it's \\n", b: "$$ '' \\", c: '' },
    ]);
  });

  it.each([
    ['knot', -1],
    ['knot', '2'],
    ['big', 9007199254740993n],
    ['done', true],
    ['done', false],
    ['ratio', 1e-7],
    ['rough', 0.1],
    ['bytes', 'a\\b'],
    ['bytes', Buffer.from("'\\\0")],
    ['coarse', NOON],
    ['fine', LATER],
    ['fine', LATER.toISOString()],
    ['fine', LATER.getTime()],
    ['coarse', NOON.toUTCString()],
    ['born', NOON],
    ['born', NOON.getTime()],
  ])('finds in %s what a where finds for %o', async (name, value) => {
    const expected = ids(await Row.findAll({ where: { [name]: value }, actor }));
    expect(expected).not.toEqual([]);
    for (const source of [
      '% = {value}',
      '{value} = r.%',
      '% IN {list}',
      '% IN ({value}, {value})',
      '% BETWEEN {value} AND {value}',
    ])
      expect(await found(template(source.replace('%', name), { value, list: [value] }))).toEqual(expected);
    expect(ids(await Row.findAll({ where: sql`${col(name)} = ${value}`, actor }))).toEqual(expected);
  });

  it.runIf(isMysqlFamily(database))("takes a model's column as the document of a JSON_TABLE", async () => {
    const list = sql`JSON_TABLE(l.items, '$[*]' COLUMNS (item int PATH '$'))`;
    await List.create({ items: [4, 5] }, { actor: root });
    expect(await select(sql`SELECT item FROM ${List} l, ${list} t ORDER BY item`)).toEqual([{ item: 4 }, { item: 5 }]);
  });

  it('compares a date with a column of whole seconds as a where does', async () => {
    expect(await found(sql`coarse = ${LATER}`)).toEqual(ids(await Row.findAll({ where: { coarse: LATER }, actor })));
  });

  it('keeps the milliseconds of a date beside an expression', async () => {
    expect(await found(sql`coalesce(fine, fine) = ${LATER}`)).toEqual([2]);
  });

  it.runIf(dialect !== 'postgres')('does not find text by a number or a boolean', async () => {
    for (const value of [0, false]) {
      expect(await Row.count({ where: { note: value }, actor })).toBe(0);
      expect(await found(sql`note = ${value} OR note IN ${[value]} OR (id, note) IN ${[[1, value]]}`)).toEqual([]);
    }
  });

  it('does not run together with the text beside it', async () => {
    expect(await found(sql`knot=0-${1}AND${-1}=knot`)).toEqual([1]);
    await expect(found(sql`id = $${1}`, { bind: [2] })).rejects.toThrow();
  });

  describe('an empty list', () => {
    const none = [];
    const TESTS: [string, number[], string[]?][] = [
      ['knot IN {none}', []],
      ['knot NOT IN {none}', ALL],
      ['NOT knot IN ( /* chosen */ {none} )', ALL],
      ['knot NOT /* these */ IN -- chosen\n {none}', ALL],
      ['(id, knot) IN {none}', []],
      ['(id, knot) NOT IN ({none})', ALL],
      ['id = 1 AND coalesce(knot, id) NOT IN {none}', [1]],
      ['(SELECT 1, 2) IN {none}', [], ['sqlite', 'mysql', 'mariadb']],
      ['fine IN {none} OR note IN {none} OR done IN {none}', []],
      ['id IN ({none}, 2)', [2]],
      ['id IN (1, {none}, {none}, 2, {none})', [1, 2]],
      ['id NOT IN ({none}, {none})', ALL],
      ['id IN (VALUES {none})', []],
      ['coalesce({none}, knot) = 2', [2]],
      ['id < 3 ORDER BY {none}', [1, 2]],
      ['id < 3 ORDER BY {none}, id LIMIT 1', [1]],
      ['id = ANY (ARRAY[{none}])', [], ['postgres']],
      ['note <> ALL (ARRAY[{none}]::text[])', ALL, ['postgres']],
      ['field(id, {none}) = 0', ALL, ['mysql', 'mariadb']],
      ['EXISTS (SELECT v.a, v.b FROM (VALUES {none}) AS v (a, b))', [], ['postgres']],
      [
        'NOT EXISTS (SELECT 1 FROM (VALUES {none}) v (a, b, c) WHERE v.a = r.id AND fine > b AND c * 2 > 1)',
        ALL,
        ['postgres'],
      ],
    ];

    it.each(TESTS.filter(([, , dialects]) => dialects?.includes(dialect) ?? true))(
      'works in %s',
      async (source, expected) => {
        expect(await found(template(source, { none }))).toEqual(expected);
      },
    );

    it('works in the options of a call, and as a list with items does', async () => {
      expect(await Row.count({ where: sql`${col('knot')} NOT IN ${none}`, actor })).toBe(ALL.length);
      expect(await found(sql`(id, knot) IN ${[[2, 2]]} OR id IN /* also */ ${[sql`1`, 3]}`)).toEqual([1, 2, 3]);
      for (const [list, expected] of [
        [none, []],
        [
          [1, 2],
          [1, 2],
        ],
      ]) {
        const listed = sql`(${list})`;
        expect(ids(await Row.findAll({ where: { id: { [Op.in]: listed } }, actor }))).toEqual(expected);
        expect(await Row.count({ where: { id: { [Op.notIn]: listed } }, actor })).toBe(ALL.length - expected!.length);
      }
    });
  });
});
