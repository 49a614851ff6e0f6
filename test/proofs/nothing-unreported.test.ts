import { setTimeout as delay } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { Comparison } from '../../src/sequelize/report/compare.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases, mysqlFamily } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { DATA, observe, randomCall, randomShop } from '../support/random-queries.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { defineShop, fill, root } from '../support/shop.js';

const CONDITIONS = {
  User: [{ id: '$.me' }, { managerId: [1, 2] }],
  Order: [{ customerId: '$.me' }, { status: 'paid' }, { customer: { managerId: { $ne: 1 } } }],
  Line: [{ quantity: { $gt: 1 } }, { order: { customerId: [1, 2] } }],
  Tag: [{ internal: false }],
  OrderTag: [{ tagId: [1, 2] }],
  Comment: [{ aboutId: [1, 2, 3] }],
};

/** Most models are open, so that about half of the calls are not changed. */
function randomPolicy(dice: Dice) {
  return Object.keys(CONDITIONS).flatMap((resource) => {
    const rule = (action, more = {}) => ({ role: 'user', resource, action, attributes: ['*'], ...more });
    const where = () => ({ where: dice.pick<object>(CONDITIONS[resource]) });
    const field = dice.pick(Object.keys(DATA[resource]));
    const without = { attributes: ['*', `!${field}`] };
    const opened = { attributes: ['*', ...(resource === 'Order' ? ['lines'] : [])] };
    const narrowed = (action) => [
      [rule(action, where())],
      [rule(action, without)],
      [rule(action, without), rule(action, where())],
    ];
    const reads = dice.pick([...narrowed('read'), [rule('read', { mask: { [field]: () => 9 } })]]);
    const writes = dice.pick([
      ...narrowed('create,update,delete,restore'),
      [rule('create,update', { set: { [field]: DATA[resource][field][0] } })],
    ]);
    return [
      ...(dice.chance(25) ? reads : [rule('read')]),
      ...(dice.chance(40) ? writes : [rule('create,update,delete,restore', opened)]),
    ];
  });
}

function randomWrite(dice: Dice) {
  const name = dice.pick(['Order', 'Line', 'Tag']);
  const field = dice.pick(Object.keys(DATA[name]));
  const values = { [field]: dice.pick<unknown>(DATA[name][field]) };
  const [id, other] = [dice.pick([1, 2, 3]), dice.pick([1, 2, 3])];
  const fresh = {
    ...values,
    ...{ Order: { customerId: other }, Line: { orderId: other, quantity: id }, Tag: {} }[name],
  };
  const hooks = dice.pick([{}, {}, { individualHooks: true }, { hooks: false }]);
  const load = (model, key = id) => model.findByPk(key, { actor: root, paranoid: false, hooks: false });
  const writes = {
    create: (models, options) => models[name].create({ id: 50, ...fresh }, options),
    nested: ({ Order }, options) =>
      Order.create({ id: 50, customerId: id, lines: [{ id: 50, quantity: other }] }, { include: 'lines', ...options }),
    bulkCreate: (models, options) =>
      models[name].bulkCreate(
        [50, 51].map((key) => ({ id: key, ...fresh })),
        { ...hooks, ...options },
      ),
    upsert: (models, options) =>
      models[name].upsert({ id: other === 1 ? 50 : id, ...fresh }, options).then(([row]) => ({ rows: [row] })),
    save: async (models, options) => (await load(models[name])).update({ [field]: DATA[name][field][0] + 1 }, options),
    remove: async (models, options) => void (await (await load(models[name])).destroy({ force: true, ...options })),
    update: async (models, options) => {
      const [count, rows = []] = await models[name].update(values, {
        where: { id: [id, other] },
        ...hooks,
        ...options,
      });
      return [count, ...rows.toSorted((a, b) => a.id - b.id)];
    },
    destroy: (models, options) => models[name].destroy({ where: { id: [id, other] }, ...hooks, ...options }),
    increment: async ({ Line }, options) =>
      void (await Line.increment('cost', { where: { id }, returning: false, ...options })),
    addLine: async ({ Order }, options) => void (await (await load(Order)).addLine(other, options)),
    setTags: async ({ Order }, options) => void (await (await load(Order)).setTags([other], options)),
    getLines: async ({ Order }, options) => (await load(Order)).getLines({ order: ['id'], ...options }),
  };
  const method = dice.pick(Object.keys(writes));
  const label = `${method} ${name} ${JSON.stringify([id, other, fresh, hooks])}`;
  return Object.assign(writes[method], { label, isWrite: method !== 'getLines' });
}

const timeless = (value) =>
  JSON.parse(
    JSON.stringify(value, (key, part) => (/^(created|updated|deleted)(At|_at)$/.test(key) ? Boolean(part) : part)),
  );

async function untilIdle({ connectionManager: { pool } }) {
  do await delay(10);
  while (pool.using + pool.waiting > 0);
}

describe.each(databases)('report mode on $name', (database) => {
  const ac = new AccessControl();
  const findings: unknown[] = [];
  const [plain, reported, enforced] = [
    undefined,
    { report: true, onReport: (finding) => findings.push(finding) },
    {},
  ].map((options) => {
    const { sequelize, close } = connect(database);
    const models = defineShop(sequelize);
    if (options) guard(sequelize, ac, options);
    // One after the other, since after a failure of one half the other would run into the next call.
    for (const model of Object.values(models))
      model.findAndCountAll = async (query) => ({
        count: await model.count({ ...query, attributes: undefined }),
        rows: await model.findAll(query),
      });
    const hooks: string[] = [];
    for (const type of [
      'beforeFind',
      'afterFind',
      'beforeValidate',
      'beforeCreate',
      'afterUpdate',
      'beforeBulkCreate',
      'beforeBulkUpdate',
      'afterDestroy',
    ])
      models.Line.addHook(type, () => void hooks.push(type));
    models.Line.beforeCreate((line) => void (line.quantity += 1));
    return { sequelize, close, models, hooks };
  });
  const shops = [plain, reported, enforced];
  beforeAll(() => Promise.all(shops.map(({ sequelize }) => sequelize.sync())));
  afterAll(() => Promise.all(shops.map(({ close }) => close())));
  const tally = { changed: 0, same: 0 };
  const exempt = exemptions({
    'Sequelize itself fails on the call, so there is nothing to compare with': 20,
    'a withheld write is reported even if it leaves the row as it was': 10,
    "an upsert's instance also holds the presets that its row already had": 2,
    'an update of an unreadable column counts the rows that matched': 3,
    'a bulk write that tests a field for NULL also reaches the rows that hide it': 2,
  });

  /** The findings are empty just if enforcing has changed nothing, except where report mode says that it cannot tell. */
  function expectRightReport(call, without, guarded, story: string) {
    exempt.countCase();
    const isBroken = Boolean(without.result.error);
    if (exempt.applies('Sequelize itself fails on the call, so there is nothing to compare with', isBroken)) return;
    const hasSameTables = isDeepStrictEqual(guarded.tables, without.tables);
    const isSame = hasSameTables && isDeepStrictEqual(guarded.result, without.result);
    const isReported = findings.length > 0;
    tally[isSame ? 'same' : 'changed']++;
    if (isReported !== isSame) return;

    const isAboutWrite = isReported && call.isWrite && findings.every(({ action }) => action !== 'read');
    if (exempt.applies('a withheld write is reported even if it leaves the row as it was', isAboutWrite)) return;

    const isUnreportedUpsert = !isReported && hasSameTables && Boolean(call.label?.startsWith('upsert'));
    if (exempt.applies("an upsert's instance also holds the presets that its row already had", isUnreportedUpsert))
      return expect(guarded.result.json, `the report is wrong: ${story}`).toMatchObject(without.result.json);

    const [count, plainCount] = [guarded, without].map(({ result }) => [result.json].flat()[0]);
    const isUnreportedCount = !isReported && typeof count === 'number';
    const isUpdate = String(guarded.effects.writes) === 'UPDATE';
    const countsMatches = isUnreportedCount && isUpdate && hasSameTables && mysqlFamily.includes(database);
    const reachesMore = isUnreportedCount && call.isWrite && call.testsForNull;
    const isExempt =
      exempt.applies('an update of an unreadable column counts the rows that matched', countsMatches) ||
      exempt.applies('a bulk write that tests a field for NULL also reaches the rows that hide it', reachesMore);
    expect(isExempt, `the report is wrong: ${story}`).toBe(true);
    expect(count, `the report is wrong: ${story}`).toBeGreaterThan(plainCount);
  }

  async function outcome({ sequelize, models, hooks }, call, actor) {
    const sql: string[] = [];
    const logging = (text) => sql.push(text);
    hooks.length = 0;
    const { message, ...result } = await observe(() => call(models, { logging, ...(actor && { actor }) }));
    // When one separate include fails, the others run on, and so do their hooks.
    if (result.error) await untilIdle(sequelize);
    const writes = sql.flatMap((text) => /: (INSERT|UPDATE|DELETE)/.exec(text)?.slice(1) ?? []);
    const effects = { writes: writes.toSorted(), hooks: hooks.toSorted() };
    const read = (model) =>
      model.findAll({ order: model.primaryKeyAttributes, paranoid: false, raw: true, actor: root });
    // A write that finds no rows may send no statement on one side only, so the call decides whether to look.
    const hasWritten = call.isWrite || writes.length > 0;
    const tables = hasWritten ? await Promise.all(Object.keys(DATA).map((name) => read(models[name]))) : undefined;
    return { result: timeless(result), message, sql, effects, tables: tables && timeless(tables) };
  }

  async function reportsWhatChanges(dice: Dice) {
    const rows = randomShop(dice);
    const policy = randomPolicy(dice);
    const actor = ac
      .setGrants(policy as never)
      .can('user')
      .context({ me: 1 });
    const calls = dice.times(12, 12, () =>
      dice.chance(40) ? randomWrite(dice) : randomCall(dice, { dialect: database.dialect, awkward: false }),
    );
    let isFresh = false;
    for (const call of calls) {
      if (!isFresh) await Promise.all(shops.map(({ models }) => fill(models, rows)));
      findings.length = 0;
      const [without, real, guarded] = await Promise.all(
        shops.map((shop) => outcome(shop, call, shop !== plain && actor)),
      );
      isFresh = [without, real, guarded].every(({ effects }) => effects.writes.length === 0);
      const essence = ({ result, effects, tables }) => ({ result, effects, tables });
      expect(essence(real), `report mode has changed a call: ${without.sql}`).toEqual(essence(without));
      const story = JSON.stringify({
        call: call.label,
        sql: guarded.sql,
        findings,
        policy,
        guarded: [guarded.result.json, guarded.message],
        without: without.result.json,
      });
      expectRightReport(call, without, guarded, story);
    }
  }

  it(
    'changes no call, and reports nothing exactly when enforcing would change nothing',
    { timeout: PROOF_TIMEOUT },
    async () => {
      await forAll(15, reportsWhatChanges);
      exempt.expectWithinLimits();
      expect(Math.min(tally.same, tally.changed)).toBeGreaterThan(20);
    },
  );

  it('is seen to be wrong once it compares no rows', { timeout: PROOF_TIMEOUT }, async () => {
    const broken = vi.spyOn(Comparison.prototype, 'results').mockReturnValue();
    expect(await counterexample(15, reportsWhatChanges).finally(() => broken.mockRestore())).toContain(
      'the report is wrong',
    );
  });
});
