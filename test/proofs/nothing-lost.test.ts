import { col, DataTypes, fn, Op, Utils } from 'sequelize';
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../src/index.js';
import { createTable, textColumns } from '../support/collations.js';
import { connect, databases } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { counterexample, forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { HookError, TRUST_HOOKS } from '../support/shop-hooks.js';

const root = { actor: new Omnipotent() };
const long = import.meta.env.MODE === 'long';
const { INTEGER, SMALLINT, STRING, DECIMAL, BOOLEAN, DATE, CHAR } = DataTypes;

const PROJECTS = [
  { id: 1, leadId: 1 },
  { id: 2, leadId: 2 },
  { id: 3, leadId: 2, deletedAt: new Date('2024-01-01') },
];
const ACCOUNTS = [
  { code: 'ABC', frozen: true },
  { code: 'XYZ', frozen: false },
];

/** Each condition is written twice: for a rule, and as a test of a row that was read back, in a grant or a deny. */
const TESTS: [object, (row, denies: boolean) => boolean][] = [
  [{ ownerId: '$.me' }, (row) => row.ownerId === 1],
  [{ ownerId: null }, (row) => row.ownerId === null],
  [{ level: 0 }, (row) => row.level === 0],
  [{ level: { $lt: 3 } }, (row) => row.level < 3],
  [{ level: 32767 }, (row) => row.level === 32767],
  [{ credit: { $lt: 100 } }, (row) => row.credit !== null && Number(row.credit) < 100],
  [{ state: 'open' }, (row, denies) => (denies ? row.isFoundAsOpen : row.state === 'open')],
  [{ state: { $ne: 'open' } }, (row, denies) => (denies ? row.state !== 'open' : !row.isFoundAsOpen)],
  [{ state: { $endsWith: 'X' } }, (row) => row.state?.endsWith('X') === true],
  [{ project: { leadId: '$.me' } }, (row) => row.projectId === 1],
  [{ project: { leadId: 2 } }, (row, denies) => row.projectId === 2 || (denies && row.projectId === 3)],
  [{ account: { frozen: true } }, (row) => row.accountCode === 'ABC'],
];

/** Values that fit, and values that some database rounds, cuts, clamps or computes. */
const PLAIN = {
  ownerId: [1, 1, 2, null],
  level: [0, 1, 2, 5],
  credit: [1, 99.5, 150, null],
  state: ['open', 'Open', 'ópen', 'shut', 'aX', null],
  projectId: [1, 1, 2, 3, null],
  accountCode: ['ABC', 'XYZ', null],
  note: ['a', 'b', null],
};
const ALTERED = {
  ownerId: [1.4, 0.6, '1', col('level')],
  level: [null, 2.6, 40000, 0.4],
  credit: ['99.999', 99.996, fn('abs', -100)],
  state: ['open ', 'openX', fn('lower', 'OPEN')],
  projectId: [1.6, col('level'), fn('abs', -2)],
  accountCode: ['ABC ', fn('upper', 'abc')],
  note: [],
};

/** Keys of which the first two are one to JavaScript or to a careless comparison. */
const KEYS = {
  serial: { type: INTEGER, autoIncrement: true, seeded: [1, 2, 3, 4], fresh: () => undefined },
  text: { type: STRING(8), seeded: ['a', '0', 'b', '1x'], fresh: (n) => `n${n}`, forged: [0, 1, true] },
  padded: { type: CHAR(8), seeded: ['a', 'b', 'c', 'd'], fresh: (n) => `n${n}` },
  instant: {
    type: DATE(6),
    seeded: ['00.123456', '00.123000', '01.000001', '01.000000'].map((time) => fn('', `2024-01-01 00:00:${time}`)),
    fresh: (n) => new Date(1_800_000_000_000 + n),
  },
};

const OPTIONS = [
  {},
  { omitNull: true },
  { quoteIdentifiers: false, minifyAliases: true },
  { timezone: '+05:30', query: { rawErrors: true }, retry: { max: 2, match: [/deadlock/i] } },
];

/** Each scope, with the tags of the rows that it leaves out. */
const SCOPES: [object, number[]][] = [
  [{}, []],
  [{ where: { [Op.and]: [{ tag: { [Op.ne]: 4 } }] } }, [4]],
  [{ where: { [Op.or]: [{ tag: [2, 3] }, { tag: { [Op.gt]: 3 } }] } }, [1]],
  [{ attributes: { exclude: ['note', 'ownerId'] } }, []],
];

function setupsFor({ dialect }) {
  const modes = ['mariadb', 'mysql'].includes(dialect) ? ['', undefined, 'ANSI_QUOTES,STRICT_ALL_TABLES'] : [undefined];
  const keys = Object.keys(KEYS);
  const setup = (key, options, mode, index) => ({
    key,
    mode,
    trustHooks: TRUST_HOOKS[index % 3],
    zone: ['UTC', 'America/New_York', 'Asia/Kathmandu'][(index + Math.floor(index / 3)) % 3],
    options: dialect === 'sqlite' ? { ...options, timezone: '+00:00' } : options,
  });
  if (!long) return keys.map((key, index) => setup(key, OPTIONS[index], modes[index % modes.length], index));
  const all = keys.flatMap((key) => OPTIONS.flatMap((options) => modes.map((mode) => [key, options, mode] as const)));
  return all.map((parts, index) => setup(...parts, index));
}

afterEach(() => {
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
});

describe.each(databases)('no write gets past the policy, and nothing is lost, on $name', (database) => {
  const setups = setupsFor(database);

  describe.each(setups)('with a $key key, $options, mode $mode, trustHooks $trustHooks, in $zone', (setup) => {
    const { sequelize, close } = connect(database, { ...setup.options, define: { timestamps: false } });
    if (setup.mode !== undefined) {
      sequelize.afterConnect(async (connection) => {
        await (connection.promise?.() ?? connection).query(`SET SESSION sql_mode = '${setup.mode}'`);
      });
    }
    const { seeded, fresh, forged = [], ...keyType } = KEYS[setup.key];
    const Project = sequelize.define('Project', { leadId: INTEGER }, { timestamps: true, paranoid: true });
    const Account = sequelize.define('Account', { code: { type: STRING(3), primaryKey: true }, frozen: BOOLEAN });
    const Item = sequelize.define('Item', {
      itemKey: { ...keyType, primaryKey: true },
      tag: { type: INTEGER, unique: true },
      ownerId: INTEGER,
      level: { type: SMALLINT, allowNull: false, defaultValue: 1 },
      credit: DECIMAL(6, 2),
      state: { type: STRING(4), defaultValue: 'shut' },
      note: STRING,
      approvedBy: STRING,
      pinCode: STRING,
      stampedBy: INTEGER,
      prefs: DataTypes.JSON,
    });
    const Log = sequelize.define('Log', { write: INTEGER });
    const allItems = () => Item.unscoped();
    Item.belongsTo(Project, { as: 'project', foreignKey: 'projectId', constraints: false });
    Item.belongsTo(Account, { as: 'account', foreignKey: 'accountCode', constraints: false });
    const ac = new AccessControl();
    guard(sequelize, ac, { trustHooks: setup.trustHooks });
    const actor = ac.can('user').context({ me: 1 });

    beforeAll(async () => {
      // Only the table says that it ignores case.
      const { type } = textColumns(database).find(({ takes, type }) => takes.includes('Admin') && type !== 'CITEXT')!;
      await createTable(Item, { state: type.replace('20', '4') });
      await sequelize.sync();
      await Project.bulkCreate(PROJECTS, root);
      await Account.bulkCreate(ACCOUNTS, root);
      // The table has a default that the model does not know of.
      if (database.dialect === 'sqlite') return;
      const column = sequelize.getQueryInterface().quoteIdentifier('projectId');
      await sequelize.query(`ALTER TABLE ${Item.tableName} ALTER COLUMN ${column} SET DEFAULT 2`);
    });
    afterAll(close);

    async function storedRows() {
      const rows = (await allItems().findAll(root)).map((item) => item.get({ plain: true }));
      for (const row of rows) if (typeof row.prefs === 'string') row.prefs = JSON.parse(row.prefs);
      const open = (await allItems().findAll({ where: { state: 'open' }, ...root })).map(({ tag }) => tag);
      return new Map(
        rows.map((row) => [row.tag, Object.defineProperty(row, 'isFoundAsOpen', { value: open.includes(row.tag) })]),
      );
    }

    /** Adds a stamp, and gives whether it is due on a write. One whose test is unknown must refuse the write. */
    function randomStamp(dice: Dice, action: string) {
      const [where, check] = dice.times(2, 2, () => (dice.chance(45) ? dice.pick(TESTS) : undefined));
      const stamp = ac.stamp(dice.pick(['*', 'user'])).execute(action);
      if (where) stamp.where(where[0]);
      if (check) stamp.check(check[0]);
      stamp.set({ stampedBy: '$.me' }).on('Item');
      return (old, now, ifUnknown: boolean) =>
        (where?.[1](old ?? now, ifUnknown) ?? true) && (check?.[1](now, ifUnknown) ?? true);
    }

    /** Sets up a policy, and gives for each action whether it allows a row. */
    function randomPolicy(dice: Dice) {
      ac.reset();
      const voidsApproval = dice.chance(30);
      ac.grant('user').execute('read').on('Item', ['*', '!pinCode', '!prefs.apiKey']);
      ac.grant('user').execute('*').on('Log');
      const allows = {};
      const stamps = {};
      for (const action of ['create', 'update', 'delete']) {
        const granted = dice.times(0, 2, () => dice.pick(TESTS));
        const denied = dice.times(0, 1, () => dice.pick(TESTS));
        let grant = ac.grant('user').execute(action);
        if (granted.length > 0) grant = grant.where({ $or: granted.map(([condition]) => condition) });
        if (dice.chance(30)) grant = grant.item(() => true);
        if (action === 'update' && voidsApproval) grant = grant.set({ approvedBy: null });
        grant.on('Item', action === 'update' ? ['*', '!pinCode', '!approvedBy'] : ['*']);
        for (const [condition] of denied) ac.deny('user').execute(action).where(condition).on('Item');
        const meets = (tests, row) => tests.some(([, test]) => test(row, tests === denied));
        if (action !== 'delete' && dice.chance(50)) stamps[action] = randomStamp(dice, action);
        allows[action] = (row) => (granted.length === 0 || meets(granted, row)) && !meets(denied, row);
      }
      return { allows, voidsApproval, stamps };
    }

    /** Gives the model scopes and hooks. Each hook learns from the `write` option which write it is a part of. */
    function randomExtras(dice: Dice) {
      const [[defaultScope, leftOut], [namedScope, alsoLeftOut]] = dice.times(2, 2, () => dice.pick(SCOPES));
      Item.addScope('defaultScope', Utils.cloneDeep(defaultScope), { override: true });
      Item.addScope('named', Utils.cloneDeep(namedScope), { override: true });
      const column = dice.pick(['ownerId', 'level', 'projectId']);
      const value = dice.pick<unknown>([...PLAIN[column], 1.6]);
      const log = ({ write }, transaction) => Log.create({ write }, { transaction });
      const hooks = {
        changesValue: ['before', (item) => item instanceof Item && item.set(column, value)],
        queries: [
          'before',
          (_, options) => Item.count({ ...(setup.trustHooks === undefined && { actor: options.actor }) }),
        ],
        writes: ['before', (_, options) => log(options, options.transaction)],
        opensTransaction: ['after', (_, options) => sequelize.transaction((own) => log(options, own))],
        throws: ['after', (_, { isDoomed }) => isDoomed && Promise.reject(new HookError('It is undone.'))],
      };
      const chosen = dice.some(Object.keys(hooks), dice.pick([0, 40, 60]));
      Item.options.hooks = {};
      for (const [moment, hook] of chosen.map((name) => hooks[name]))
        for (const type of ['Create', 'Update', 'Upsert', 'BulkCreate', 'BulkUpdate', 'BulkDestroy'])
          Item.addHook(moment + type, (...given) => hook(given[0], given.at(-1)));
      return {
        model: Item.scope('defaultScope', 'named'),
        outOfScope: [...leftOut, ...alsoLeftOut],
        hookedColumns: chosen.includes('changesValue') ? [column] : [],
        label: inOneLine({ defaultScope, namedScope, chosen, column, value }),
      };
    }

    let made = 0;

    /** One write among the rows with these tags, with the columns that it names and the rows that it aims at. */
    function randomWrite(dice: Dice, { model, outOfScope, hookedColumns, ...extras }, ownTags: number[]) {
      const valuesOf = (names, computes = true) => {
        const altered = (name) => ALTERED[name].filter((value) => computes || !value?.col);
        const choices = (name) => (dice.chance(35) && altered(name).length > 0 ? altered(name) : PLAIN[name]);
        return Object.fromEntries(names.map((name) => [name, dice.pick(choices(name))]));
      };
      const names = Object.keys(PLAIN);
      const record = () => ({ itemKey: fresh(++made), tag: 100 + made, ...valuesOf(dice.some(names, 75), false) });
      const records = dice.times(1, 3, record);
      const changes = valuesOf([dice.pick(names), dice.pick(names)]);
      const plainChanges = valuesOf([dice.pick(names)], false);
      const tags = dice.times(1, 3, () => dice.pick(ownTags));
      const [tag] = tags;
      const inScope = tags.filter((one) => !outOfScope.includes(one));
      const where = { tag: tags };
      const load = (options) => model.findOne({ where: { tag }, rejectOnEmpty: true, ...options });
      const theme = `t${++made}`;
      const forgedKey = forged.length > 0 && dice.pick(forged);
      const counter = dice.pick(['level', 'projectId', 'credit']);
      const by = dice.pick([1, 0.6, -1, 0.499]);
      const ignoreDuplicates = dice.chance(50);
      const forgedItem = () => model.build({ itemKey: forgedKey }, { isNewRecord: false, raw: true });
      const writes = {
        create: [{}, [], (options) => model.create(records[0], options)],
        bulkCreate: [{}, [], (options) => model.bulkCreate(records, { ignoreDuplicates, ...options })],
        save: [changes, [tag], async (options) => (await load(options)).update(changes, options)],
        savePath: [
          { prefs: 1 },
          [tag],
          async (options) => (await load(options)).set('prefs.theme', theme).save(options),
        ],
        update: [changes, inScope, (options) => model.update(changes, { where, ...options })],
        updateJson: [{ prefs: 1 }, inScope, (options) => model.update({ prefs: { theme } }, { where, ...options })],
        increment: [{ [counter]: 1 }, inScope, (options) => model.increment(counter, { by, where, ...options })],
        upsert: [
          plainChanges,
          [tag],
          (options) => model.upsert({ tag, ...plainChanges }, { conflictFields: ['tag'], ...options }),
        ],
        destroy: [{}, inScope, (options) => model.destroy({ where, ...options })],
        // A forged key may lead to any row, so this write never runs beside another.
        ...(forged.length > 0 &&
          ownTags.length === seeded.length && {
            forgedSave: [changes, [], (options) => forgedItem().update(changes, options)],
          }),
      };
      const kind = dice.pick(Object.keys(writes));
      const [named, targets, send] = writes[kind];
      const id = ++made;
      const isDoomed = dice.chance(35);
      return {
        id,
        kind,
        targets,
        columns: [...Object.keys(named), ...hookedColumns],
        /** Of these rows, the ones that no other write of its round may change. */
        ownRows(rows: Map<number, object>) {
          const isOwn = (one) =>
            ownTags.length === seeded.length || [...ownTags, ...records.map((row) => row.tag)].includes(one);
          return new Map([...rows].filter(([one]) => isOwn(one)));
        },
        label: `${kind} of ${inOneLine(named)} under ${extras.label}`,
        errorOf: (transaction?) =>
          send({ actor, write: id, isDoomed, transaction }).then(
            () => undefined,
            (error) => error,
          ),
      };
    }

    const exempt = exemptions({ 'an instance finds another row by its key, as it does without the guard': 15 });
    const seen = new Set<string>();

    function compare(before, after, write, { allows, voidsApproval, stamps }) {
      let changed = 0;
      for (const tag of new Set([...before.keys(), ...after.keys()])) {
        const [old, now] = [before.get(tag), after.get(tag)];
        const differing =
          old && now && Object.keys(now).filter((name) => JSON.stringify(old[name]) !== JSON.stringify(now[name]));
        if (differing?.length === 0) continue;
        const action = old ? (now ? 'update' : 'delete') : 'create';
        const story = `${write.label} made ${JSON.stringify(now)} of ${JSON.stringify(old)}`;
        seen.add(action);
        for (const row of [old, now]) if (row) expect(allows[action](row), `not allowed: ${story}`).toBe(true);
        if (now) {
          const isDue = (ifUnknown) => stamps[action]?.(old, now, ifUnknown) ?? false;
          expect(isDue(true), `stamp in doubt: ${story}`).toBe(isDue(false));
          expect(now.stampedBy, `stamp: ${story}`).toBe(isDue(false) ? 1 : (old?.stampedBy ?? null));
          if (isDue(false)) seen.add('stamp');
        }
        if (!old) continue;
        changed++;
        if (!write.targets.includes(tag)) {
          // A key may be forged, or have more digits than a date of JavaScript holds.
          const isByKey = write.kind === 'forgedSave' || (setup.key === 'instant' && write.kind.startsWith('save'));
          const isExempt = exempt.applies(
            'an instance finds another row by its key, as it does without the guard',
            isByKey,
          );
          expect(isExempt && changed === 1, `another row: ${story}`).toBe(true);
        }
        if (!now) continue;
        const unnamed = differing.filter(
          (name) => !write.columns.includes(name) && name !== 'approvedBy' && name !== 'stampedBy',
        );
        expect(unnamed, `lost: ${story}`).toEqual([]);
        expect(now.prefs?.apiKey, `lost: ${story}`).toBe(old.prefs?.apiKey);
        expect(now.approvedBy, `preset: ${story}`).toBe(voidsApproval ? null : old.approvedBy);
      }
    }

    async function expectUndone(write, error, before, after) {
      const story = `half written: ${write.label}, ${error.message}`;
      expect(error).not.toBeInstanceOf(TypeError);
      expect(after, story).toEqual(before);
      expect(await Log.findAll({ where: { write: write.id }, ...root }), story).toEqual([]);
      if (error.code === 'FORBIDDEN') seen.add('refusal');
    }

    async function holds(dice: Dice) {
      vi.stubEnv('TZ', setup.zone);
      Item.options.hooks = {};
      await allItems().destroy({ where: {}, ...root });
      const plain = () =>
        Object.fromEntries(Object.entries(PLAIN).map(([name, values]) => [name, dice.pick<unknown>(values)]));
      const secrets = { approvedBy: 'boss', pinCode: '1234', prefs: { theme: 'dark', apiKey: 'k' } };
      const rows = seeded.map((itemKey, index) => ({ itemKey, tag: index + 1, ...plain(), ...secrets }));
      await Item.bulkCreate(rows, root);
      if (keyType.autoIncrement && database.dialect === 'postgres')
        await sequelize.query(
          `SELECT setval(pg_get_serial_sequence('${Item.tableName}', '${setup.options.quoteIdentifiers === false ? 'itemkey' : 'itemKey'}'), 10)`,
        );
      const policy = randomPolicy(dice);
      const extras = randomExtras(dice);
      let before = await storedRows();
      for (let round = 0; round < 7; round++) {
        const shares = dice.chance(25)
          ? [
              [1, 2],
              [3, 4],
            ]
          : [[1, 2, 3, 4]];
        const writes = shares.map((tags) => randomWrite(dice, extras, tags));
        const send = (transaction?) => Promise.all(writes.map((write) => write.errorOf(transaction)));
        const errors = await (writes.length > 1 ? sequelize.transaction(send) : send());
        const after = await storedRows();
        for (const [index, write] of writes.entries()) {
          const [error, old, now] = [errors[index], write.ownRows(before), write.ownRows(after)];
          exempt.countCase();
          if (error) await expectUndone(write, error, old, now);
          compare(old, now, write, policy);
        }
        const unclaimed = (rows) => [...rows].filter(([tag]) => !writes.some((write) => write.ownRows(rows).has(tag)));
        expect(unclaimed(after), 'another row').toEqual(unclaimed(before));
        before = after;
      }
    }

    it('each changed row was allowed before and after', { timeout: PROOF_TIMEOUT }, async () => {
      await forAll(long ? 2 : 15, holds);
      exempt.expectWithinLimits();
      expect([...seen].sort()).toEqual(['create', 'delete', 'refusal', 'stamp', 'update']);
    });

    // SQLite alters none of these values.
    if (setup !== setups[0] || database.dialect === 'sqlite') return;
    it('that fails once stored rows go untested', async () => {
      const verify = await import('../../src/sequelize/write/verify.js');
      vi.spyOn(verify, 'verifyWritten').mockResolvedValue();
      expect(await counterexample(150, holds)).toMatch(/not allowed|stamp/);
    });
  });
});
