import type { Options } from 'sequelize';
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { schemaOf } from '../../src/sequelize/models/model-schema.js';
import { Sql } from '../../src/sql/sql.js';
import { ORDERED, samples, timeSamples, typeName, type Sample } from '../support/column-types.js';
import { ADD_CITEXT, connect, databases, sendOn, type Database } from '../support/databases.js';
import { operatorsFor, PATHS, structuredSamples, structuredTest } from '../support/documents.js';
import { exemptions } from '../support/exemptions.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { withRecursiveQueries } from '../support/recursion.js';
import { ids, root } from '../support/shop.js';

const long = import.meta.env.MODE === 'long';
const recursive = await withRecursiveQueries(databases);

const HOSTILE = [undefined, null, '7abc', true, {}, { $ne: 0 }, '$.x', [], 1.5, NaN, 'a\0', '\uD800', 1e300, ' 1'];

/** What an application may have set up around the guard. */
interface Setup {
  timezone: string;
  processZone: string;
  /** An index into the dialect's modes. */
  mode: number;
  options: Options;
}

const MYSQL_MODES = [
  'SET sql_mode = DEFAULT',
  "SET sql_mode = 'ANSI,HIGH_NOT_PRECEDENCE,NO_UNSIGNED_SUBTRACTION'",
  "SET sql_mode = ''",
  "SET sql_mode = 'TRADITIONAL,ONLY_FULL_GROUP_BY,PIPES_AS_CONCAT', collation_connection = utf8mb4_bin",
];
const MODES = {
  mysql: MYSQL_MODES,
  mariadb: MYSQL_MODES,
  postgres: [
    'RESET transform_null_equals',
    "SET transform_null_equals = on; SET DateStyle = 'ISO, DMY'",
    "SET TIME ZONE 'Asia/Kathmandu'",
    'SET array_nulls = off; SET backslash_quote = off',
  ],
  sqlite: ['PRAGMA automatic_index = 1', 'PRAGMA case_sensitive_like = 1'],
};
const OPTIONS: Options[] = [
  {},
  { quoteIdentifiers: false, omitNull: true },
  { minifyAliases: true, keepDefaultTimezone: true, dialectOptions: { bigNumberStrings: true } },
];
const TIMEZONES = ['+00:00', '+05:30', 'Europe/Berlin', 'Australia/Lord_Howe'];
const PROCESS_ZONES = ['UTC', 'America/New_York', 'Europe/Berlin', 'Australia/Lord_Howe'];

const PLAIN: Setup = { timezone: '+00:00', processZone: 'UTC', mode: 0, options: {} };
const AWKWARD: Setup = { timezone: 'Europe/Berlin', processZone: 'America/New_York', mode: 1, options: OPTIONS[1] };

/** Every pair of zones, and every mode with every set of options. */
function matrix({ dialect }: Database): { zones: Setup[]; settings: Setup[] } {
  if (!long) return { zones: [PLAIN, { ...AWKWARD, timezone: '+05:30' }], settings: [AWKWARD] };
  const timezones = dialect === 'sqlite' ? ['+00:00'] : TIMEZONES;
  return {
    zones: timezones.flatMap((timezone) => PROCESS_ZONES.map((processZone) => ({ ...PLAIN, timezone, processZone }))),
    settings: MODES[dialect].flatMap((_, mode) => OPTIONS.map((options) => ({ ...AWKWARD, mode, options }))),
  };
}

function prepare(database: Database, setup: Setup, timesOnly = false) {
  const { dialect } = database;
  // Sequelize takes no other zone for SQLite.
  const timezone = dialect === 'sqlite' ? '+00:00' : setup.timezone;
  // And it can read minified aliases back on PostgreSQL only.
  const minifyAliases = dialect === 'postgres' && setup.options.minifyAliases;
  const { sequelize, close } = connect(database, { ...structuredClone(setup.options), timezone, minifyAliases });
  sequelize.afterConnect((connection) => sendOn(connection, MODES[dialect][setup.mode]));
  const table: Record<string, Sample> = {
    ...timeSamples(dialect, timezone, setup.processZone),
    ...(!timesOnly && samples(dialect)),
  };
  const structured = timesOnly ? {} : structuredSamples(dialect);
  const attributes = Object.fromEntries(
    Object.entries({ ...table, ...structured }).map(([name, { type }]) => [
      name,
      { type: type as string, field: `${name}_col` },
    ]),
  );
  // A look-up in an index converts its operand to the column's type, which a plain comparison does not.
  const indexes = Object.keys(table)
    .filter((name) => !typeName(table[name]).startsWith('TEXT'))
    .map((name) => ({ fields: [`${name}_col`] }));
  const Item = sequelize.define('Item', attributes, { indexes, paranoid: true, createdAt: false, updatedAt: false });
  const Pair = sequelize.define('Pair', {}, { timestamps: false });
  Item.belongsTo(Item, { as: 'parent', foreignKey: 'parentId', constraints: false });
  Item.hasMany(Item, { as: 'children', foreignKey: 'parentId', constraints: false });
  Item.belongsToMany(Item, { as: 'peers', through: Pair, foreignKey: 'a', otherKey: 'b', constraints: false });
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(async () => {
    vi.stubEnv('TZ', setup.processZone);
    if (dialect === 'sqlite') await sequelize.query(MODES.sqlite[setup.mode]);
    if (dialect === 'postgres') await sequelize.query(ADD_CITEXT);
    await sequelize.sync();
  });
  afterAll(async () => {
    await close();
    vi.unstubAllEnvs();
  });

  const peersOf = (name: string) =>
    Object.keys(table).filter((other) => other !== name && table[other].family === table[name].family);

  const exempt = exemptions({ 'memory leaves the collation of a text to the database': 1 });
  const isText = (name: string) => table[name]?.family === 'text';

  /** The rows that memory allows. It may leave one to the database only for what a collation makes of its text. */
  async function allowedOf(rows, permission) {
    const allowed = [];
    for (const row of rows) {
      exempt.countCase();
      try {
        if (permission.allows(row)) allowed.push(row);
      } catch (error) {
        const lacking = /need "(?:[^"]*\.)?([^".]+)"/.exec(error.message)?.[1];
        const lacksCollation = error.code === 'MISSING_DATA' && isText(lacking!);
        if (!exempt.applies('memory leaves the collation of a text to the database', lacksCollation)) throw error;
        if (await permission.verify(row)) allowed.push(row);
      }
    }
    return ids(allowed);
  }

  /** Gives the rows that both back ends select. */
  async function expectAgreement(rows, rules: { effect: string; where: unknown }[], values: unknown[] = []) {
    const grants = rules.map((rule) => ({ role: 'user', action: 'read', resource: 'Item', ...rule }));
    const actor = ac.setGrants(grants).can('user').context({ values });
    const permission = actor.execute('read').sync().on(Item);
    const inMemory = await allowedOf(rows, permission);
    expect(
      ids(await Item.findAll({ attributes: ['id'], actor })),
      `rows differ under ${JSON.stringify({ rules, values })}`,
    ).toEqual(inMemory);
    return inMemory;
  }

  /** Under the same rules, which have been worked out for an actor with other values. */
  async function expectAgreementOfNext(rows, values: unknown[]) {
    const actor = ac.can('user').context({ values });
    const permission = actor.execute('read').sync().on(Item);
    const inMemory = await allowedOf(rows, permission);
    const key = inMemory.at(-1) ?? 1;
    const found = [
      ids(await Item.findAll({ actor })),
      await Item.count({ actor }),
      await Item.findByPk(key, { actor }),
    ];
    expect(found, `rows differ for the next actor, under ${JSON.stringify({ rules: ac.getGrants(), values })}`).toEqual(
      [inMemory, inMemory.length, inMemory.length > 0 ? expect.objectContaining({ id: key }) : null],
    );
  }

  return { sequelize, Item, Pair, exempt, table, structured, peersOf, expectAgreement, expectAgreementOfNext };
}

/** Another value, which mostly has the same type. */
function neighbourOf(value: unknown): unknown {
  if (Array.isArray(value)) return [...value.slice(1), ...value.map(neighbourOf)];
  if (value instanceof Date) return new Date(value.getTime() + 1000);
  if (typeof value === 'string') return value.replace(/\w$/, (last) => (last === '1' ? '2' : '1'));
  return typeof value === 'number' ? value + 1 : typeof value === 'boolean' ? !value : value;
}

/** Tries each column with each of its values and each of its peers. */
function sweep(database: Database, setup: Setup, timesOnly: boolean) {
  const { Item, exempt, table, structured, peersOf, expectAgreement } = prepare(database, setup, timesOnly);
  afterEach(exempt.expectWithinLimits);

  it('select the same rows by each column', { timeout: PROOF_TIMEOUT }, async () => {
    const columns = Object.entries(table);
    const length = Math.max(...columns.map(([, { stored }]) => stored.length));
    const record = (row: number, shift: number) =>
      Object.fromEntries(
        columns.map(([name, { stored }], index) => [name, stored[(row + shift * index) % stored.length]]),
      );
    const rows = await root.run(async () => {
      // One binds its values and the other spells them out, which for a TIMESTAMP is in another zone.
      for (let row = 0; row < length; row++) await Item.create(record(row, 0));
      await Item.bulkCreate([...Array.from({ length }, (_, row) => record(row, 1)), {}]);
      return Item.findAll();
    });
    for (const [name, { operands, operators }] of columns) {
      const peers = peersOf(name).filter((peer) => long || peer > name);
      const tried = ['$eq', ...operators.filter((operator) => long || !['$gte', '$lte'].includes(operator))];
      const tests = [
        ...operands.flatMap(($value) => tried.map((operator) => ({ [operator]: { $value } }))),
        ...peers.map(($col) => ({ [operators.length > 0 ? '$lt' : '$eq']: { $col } })),
      ];
      for (const test of tests) await expectAgreement(rows, [{ effect: 'grant', where: { [name]: test } }]);
    }
  });

  if (timesOnly) return;

  it("deny the text that the application's own where finds", { timeout: PROOF_TIMEOUT }, async () => {
    const rows = await Item.findAll({ actor: root });
    for (const [name, { family, operands }] of Object.entries(table)) {
      if (family !== 'text') continue;
      for (const $value of operands.filter((text) => /^[ -~á]*$/.test(text as string))) {
        const found = ids(await Item.findAll({ where: { [name]: $value }, actor: root }));
        const rules = [
          { effect: 'grant', where: {} },
          { effect: 'deny', where: { [name]: { $value } } },
        ];
        const rest = ids(rows).filter((id) => !found.includes(id));
        expect(await expectAgreement(rows, rules), `${name} is ${$value}`).toEqual(rest);
      }
    }
  });

  it('select the same rows by JSON, by lists and in any letter case', { timeout: PROOF_TIMEOUT }, async () => {
    const columns = Object.entries({ ...table, ...structured });
    const record = (_, row: number) =>
      Object.fromEntries(columns.map(([name, { stored }]) => [name, stored[row % stored.length]]));
    const rows = await root.run(async () => {
      await Item.destroy({ where: {}, force: true });
      await Item.bulkCreate([...structured.doc.stored.map(record), {}]);
      return Item.findAll();
    });
    const conditions: object[] = [];
    const add = (name: string, operator: string, operand: unknown, hasText: boolean) =>
      conditions.push(
        ...(hasText ? [false, true] : [false]).map(($ignoreCase) => ({ [name]: { [operator]: operand, $ignoreCase } })),
      );
    for (const [name, { operands, isJson, hasText }] of Object.entries(structured)) {
      for (const $value of operands) {
        add(name, '$contains', { $value }, hasText);
        for (const operator of isJson ? operatorsFor($value) : [])
          add(`${name}.a`, operator, { $value }, ['a', 'É', 1].includes($value as string));
      }
      for (const path of isJson ? PATHS : []) {
        add(`${name}.${path}`, '$in', [null], false);
        add(`${name}.${path}`, '$in', ['a', 1, true], true);
      }
      for (const operator of isJson ? ['$eq', '$lt'] : []) add(`${name}.a`, operator, { $col: `${name}.b` }, true);
    }
    for (const [name, { operands, operators }] of Object.entries(table)) {
      const { kind } = schemaOf(Item as never).column(name)!.type;
      if (kind !== 'instant' && kind !== 'day')
        for (const operator of operators.length > 0 ? ['$eq', '$lt'] : ['$eq'])
          add(name, operator, { $col: 'doc.a' }, kind === 'text');
      const tried =
        kind === 'text' || kind === 'enum'
          ? ['$eq', ...operators.filter((one) => long || !ORDERED.slice(1).includes(one))]
          : [];
      for (const operator of tried)
        for (const $value of long || name === 'name' ? operands : operands.slice(0, 3))
          conditions.push({ [name]: { [operator]: { $value }, $ignoreCase: true } });
    }
    for (const where of conditions) await expectAgreement(rows, [{ effect: 'grant', where }]);
  });
}

describe.each(databases)('SQL and memory on $name', (database) => {
  const { zones, settings } = matrix(database);
  describe.each(zones)('with the timezone $timezone, in $processZone', (setup) => sweep(database, setup, true));
  describe.each(settings)('in mode $mode with $options', (setup) => sweep(database, setup, false));
  describe('under random rules', () => randomRules(database));
});

function randomRules(database: Database) {
  const { sequelize, Item, Pair, exempt, table, structured, peersOf, expectAgreement, expectAgreementOfNext } = prepare(
    database,
    AWKWARD,
  );

  const hasTrees = recursive.includes(database);

  /** A right that flows from a related row, if both rows pass a test. */
  function inherited(dice: Dice, context: unknown[]) {
    const name = dice.pick(['parent', 'children', 'peers']);
    const test = (related) => dice.some([condition(dice, context, 0, related)], 40);
    const other = { $and: [{ $can: 'read' }, ...test(true)] };
    return { $and: [{ [name]: name === 'parent' ? other : { $some: other } }, ...test(false)] };
  }

  function countTest(dice: Dice, context: unknown[]) {
    const isNumber = (name) =>
      ['integer', 'decimal', 'float'].includes(schemaOf(Item as never).column(name)!.type.kind);
    const number = () =>
      dice.chance(70) ? dice.pick([0, 1, 2, 3]) : `$.values[${context.push(dice.pick([-1, 1, '2', ...HOSTILE])) - 1}]`;
    const bound = () =>
      dice.chance(35) ? { $col: dice.pick(['parentId', ...Object.keys(table).filter(isNumber)]) } : number();
    const operator = dice.pick(['$eq', '$ne', '$in', '$notIn', '$between', ...ORDERED]);
    if (operator === '$between') return { $between: [bound(), bound()] };
    return { [operator]: operator === '$in' || operator === '$notIn' ? dice.times(0, 2, number) : bound() };
  }

  function condition(dice: Dice, context: unknown[], depth: number, related: boolean) {
    const inner = (nested = related) => condition(dice, context, depth - 1, nested);
    const shape = dice.pick(
      depth === 0 ? ['test'] : ['test', 'test', '$and', '$or', '$not', ...(related ? [] : ['relation'])],
    );
    if (shape === '$not') return { $not: inner() };
    if (shape === 'relation') {
      const name = dice.pick(['parent', 'children', 'peers']);
      const said = dice.chance(25) && { $withDeleted: dice.chance(50) };
      if (hasTrees && dice.chance(35)) return { [name]: { $anyDepth: inner(false), ...said } };
      if (name !== 'parent' && dice.chance(35))
        return {
          [name]: { $count: countTest(dice, context), ...(dice.chance(60) && { $where: inner(true) }), ...said },
        };
      const test = name === 'parent' ? inner(true) : { [dice.pick(['$some', '$every', '$none'])]: inner(true) };
      return { [name]: { ...test, ...said } };
    }
    if (shape !== 'test') return { [shape]: dice.times(0, 3, () => inner()) };
    const fromContext = (value) => `$.values[${context.push(value) - 1}]`;
    if (dice.chance(20)) {
      const operand = ($value) =>
        dice.chance(60) ? { $value } : fromContext(dice.chance(70) ? $value : dice.pick(HOSTILE));
      return structuredTest(dice, structured, operand);
    }
    const name = dice.pick(dice.chance(20) ? ['name', 'body'] : Object.keys(table));
    const { operands: values, operators } = table[name];
    const value = () =>
      dice.chance(60) ? { $value: dice.pick(values) } : fromContext(dice.pick(dice.chance(70) ? values : HOSTILE));
    const operator = dice.pick([
      '$eq',
      '$ne',
      '$in',
      '$notIn',
      ...operators,
      ...(operators.length > 0 ? ['$between'] : []),
    ]);
    if (operator === '$between') return { [name]: { $between: [value(), value()] } };
    if (operator === '$in' || operator === '$notIn') {
      const list = dice.chance(50)
        ? dice.times(0, 3, value)
        : fromContext(dice.times(0, 3, () => dice.pick(dice.chance(80) ? values : HOSTILE)));
      return { [name]: { [operator]: list } };
    }
    if (dice.chance(10)) return { [name]: dice.chance(50) ? null : { $ne: null } };
    const peers = ['$eq', '$ne', ...ORDERED].includes(operator) ? peersOf(name) : [];
    const { kind } = schemaOf(Item as never).column(name)!.type;
    const anyCase = kind === 'text' && dice.chance(25) && { $ignoreCase: dice.chance(75) };
    if (peers.length > 0 && dice.chance(related ? 50 : 30)) {
      const other = dice.pick([name, ...peers]);
      const far = related ? { $outer: other } : { $col: `${dice.pick(['parent', 'parent.parent'])}.${other}` };
      return { [name]: { [operator]: other === name || dice.chance(50) ? far : { $col: other }, ...anyCase } };
    }
    if (kind === 'instant' && operator !== '$eq' && dice.chance(20))
      return { [name]: { [operator]: { $now: dice.pick([0, '-20000d', '9000d']) } } };
    return { [name]: { [operator]: value(), ...anyCase } };
  }

  const outcomes = new Set<string>();

  async function agree(dice: Dice) {
    const key = () => dice.pick([1, 2, 3, 4, 5, 99]);
    const records = dice.times(12, 12, (index) => ({
      ...Object.fromEntries(
        Object.entries({ ...table, ...structured }).map(([name, { stored }]) => [
          name,
          dice.chance(20) ? null : dice.pick(stored),
        ]),
      ),
      id: index + 1,
      parentId: dice.chance(25) ? null : key(),
      deletedAt: dice.chance(20) ? new Date('2024-01-01') : null,
    }));
    const all = await root.run(async () => {
      for (const model of [Item, Pair]) await model.destroy({ where: {}, force: true });
      await Item.bulkCreate(records);
      await Pair.bulkCreate(
        dice.times(8, 8, () => ({ a: key(), b: key() })),
        { ignoreDuplicates: true },
      );
      const include = ['parent', 'children', 'peers'].map((association) => ({ association, paranoid: false }));
      return Item.findAll({ include, paranoid: false });
    });
    // Each included row is replaced by the one that has includes of its own, so that all depths are loaded.
    const whole = (included) => included && all.find(({ id }) => id === included.id);
    for (const { dataValues } of all) {
      const { parent, children, peers } = dataValues;
      Object.assign(dataValues, { parent: whole(parent), children: children.map(whole), peers: peers.map(whole) });
    }
    const rows = all.filter(({ deletedAt }) => !deletedAt);
    for (let round = 0; round < 15; round++) {
      const values: unknown[] = [];
      const rule = (effect) => ({ effect, where: condition(dice, values, dice.pick([0, 1, 2, 3]), false) });
      const rules = [...dice.times(1, 2, () => rule('grant')), ...dice.some([rule('deny')], 30)];
      if (hasTrees && dice.chance(30)) rules.push({ effect: 'grant', where: inherited(dice, values) });
      const inMemory = await expectAgreement(rows, rules, values);
      if (values.length > 0 && round % 3 === 0)
        for (const others of [values.map(neighbourOf), values.with(0, undefined), values])
          await expectAgreementOfNext(rows, others);
      outcomes.add(inMemory.length === 0 ? 'none' : inMemory.length === rows.length ? 'all' : 'some');
    }
  }

  it('select the same rows', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(30, agree);
    expect([...outcomes].sort()).toEqual(['all', 'none', 'some']);
    exempt.expectWithinLimits();
  });

  it('are seen to differ once text is matched by a plain LIKE', async () => {
    const { dialect } = Sql.of(sequelize as never);
    const broken = vi
      .spyOn(dialect, 'matches')
      .mockImplementation((sql, _, value) => `${sql} LIKE ${dialect.text(`${value}%`)}`);
    expect(await counterexample(30, agree).finally(() => broken.mockRestore())).toContain('rows differ');
  });
}
