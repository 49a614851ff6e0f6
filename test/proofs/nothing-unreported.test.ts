import { setTimeout as delay } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { col, fn } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { Comparison } from '../../src/sequelize/report/compare.js';
import { LiftingDecider } from '../../src/sequelize/report/lifting.js';
import { Decider } from '../../src/core/policy/decider.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { DATA, observe, randomCall, randomShop } from '../support/random-queries.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { defineShop, fill, root } from '../support/shop.js';

const CONDITIONS = {
  User: [{ id: '$.me' }, { managerId: [1, 2] }],
  Order: [
    { customerId: '$.me' },
    { status: 'paid' },
    { customer: { managerId: { $ne: 1 } } },
    { lines: { $count: { $lt: 2 } } },
  ],
  Line: [{ quantity: { $gt: 1 } }, { order: { customerId: [1, 2] } }],
  Tag: [{ internal: false }],
  OrderTag: [{ tagId: [1, 2] }],
  Comment: [{ aboutId: [1, 2, 3] }],
};

/** What a field list may leave out besides the columns of data. */
const PATHS = { User: ['profile', 'profile.pin', 'orders.margin'], Order: ['lines.cost', 'customer'] };

const WRITES = 'create,update,delete,restore';

/** One model's rules for reading or for writing, and rules in their place that withhold nothing. */
interface Part {
  name: string;
  rules: object[];
  open: object[];
}

/** Most models are open, so that about half of the calls are not changed. A rule's name starts with that of its part. */
function randomPolicy(dice: Dice): Part[] {
  return Object.keys(CONDITIONS).flatMap((resource) => {
    const rule = (action, more = {}) => ({ role: 'user', resource, action, attributes: ['*'], ...more });
    const where = () => ({ where: dice.pick<object>(CONDITIONS[resource]) });
    const field = dice.pick(Object.keys(DATA[resource]));
    const opened = { attributes: ['*', ...(resource === 'Order' ? ['lines'] : [])] };
    const narrowed = (action, hidden) => [
      [rule(action, where())],
      [rule(action, where())],
      [rule(action, { attributes: ['*', `!${hidden}`] })],
      [rule(action, { attributes: ['*', `!${hidden}`] }), rule(action, where())],
      [rule(action, { attributes: ['*', `!${hidden}`] }), rule(action, where())],
      [rule(action), rule(action, { effect: 'deny', ...where() })],
    ];
    const reads = dice.pick([
      ...narrowed('read', dice.pick([field, field, ...(PATHS[resource] ?? [])])),
      [rule('read', { mask: { [field]: () => 9 } })],
    ]);
    const writes = dice.pick([
      ...narrowed(WRITES, field),
      [rule('create,update', { set: { [field]: DATA[resource][field][0] } })],
    ]);
    const part = (name: string, open: object[], rules: object[] | false): Part => ({
      name,
      open,
      rules: rules ? rules.map((one, index) => ({ ...one, name: `${name} ${index}` })) : open,
    });
    return [
      part(`${resource} read`, [rule('read')], dice.chance(35) && reads),
      part(`${resource} write`, [rule(WRITES, opened)], dice.chance(35) && writes),
    ];
  });
}

const load = (model, key) => model.findByPk(key, { actor: root, paranoid: false, hooks: false });

const ASSOCIATIONS = [
  ['User', 'orders', 'Order'],
  ['User', 'manager', 'User'],
  ['Order', 'lines', 'Line'],
  ['Order', 'customer', 'User'],
  ['Order', 'tags', 'Tag'],
  ['Order', 'comments', 'Comment'],
  ['Tag', 'orders', 'Order'],
];

/** A getter, a counter or a test of an association. */
function randomGetter(dice: Dice) {
  const [name, as, target] = dice.pick(ASSOCIATIONS);
  const field = dice.pick(Object.keys(DATA[target]));
  const [id, other] = [dice.pick([1, 2, 3]), dice.pick([1, 2, 3])];
  const where = dice.chance(30) ? { [field]: dice.pick<unknown>(DATA[target][field]) } : {};
  const shape = dice.pick([{}, {}, { raw: true }, { attributes: ['id'] }, { limit: 1 }, { joinTableAttributes: [] }]);
  const method = dice.pick(['get', 'get', 'count', 'hasSingle']);
  const call = async (models, options) => {
    const { accessors } = models[name].associations[as];
    const source = await load(models[name], id);
    if (!accessors[method] || method === 'get')
      return source[accessors.get]({ where: { ...where }, order: ['id'], ...shape, ...options });
    return source[accessors[method]](...(method === 'count' ? [] : [other]), { where: { ...where }, ...options });
  };
  return Object.assign(call, { label: `${method} ${name}.${as} ${JSON.stringify([id, other, where, shape])}` });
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
  const missing = { [dice.pick(Object.keys(DATA[name]))]: null };
  const profile = dice.pick([{ city: 'Rome', pin: 1 }, { city: 'Rome', pin: 1, zip: undefined, at: new Date(0) }, {}]);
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
    save: async (models, options) =>
      (await load(models[name], id)).update({ [field]: DATA[name][field][0] + 1 }, options),
    remove: async (models, options) => void (await (await load(models[name], id)).destroy({ force: true, ...options })),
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
    addLine: async ({ Order }, options) => void (await (await load(Order, id)).addLine(other, options)),
    setTags: async ({ Order }, options) => void (await (await load(Order, id)).setTags([other], options)),
    json: ({ User }, options) => User.update({ profile }, { where: { id }, ...options }),
    byNull: (models, options) => models[name].destroy({ where: { ...missing }, ...options }),
    byScope: (models, options) => models[name].scope({ where: { ...missing } }).destroy({ where: {}, ...options }),
    computed: ({ Line }, options) =>
      Line.update({ quantity: fn('coalesce', col('cost'), 9) }, { where: { id: [id, other] }, ...options }),
  };
  const method = dice.pick(Object.keys(writes));
  const label = `${method} ${name} ${JSON.stringify([id, other, fresh, hooks, missing, profile])}`;
  return Object.assign(writes[method], { label, isWrite: true });
}

const timeless = (value) =>
  JSON.parse(
    JSON.stringify(value, (key, part) => (/^(created|updated|deleted)(At|_at)$/.test(key) ? Boolean(part) : part)),
  );

const isAlike = (a, b) => isDeepStrictEqual([a.result, a.tables], [b.result, b.tables]);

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
  const tally = { changed: 0, same: 0, blamed: 0 };
  const exempt = exemptions({
    'Sequelize itself fails on the call, so there is nothing to compare with': 20,
    'a withheld write is reported even if it leaves the row as it was': 3,
    "an upsert's instance also holds the presets that its row already had": 2,
  });

  /** The findings are empty just if enforcing has changed nothing, except where report mode says that it cannot tell. */
  function expectRightReport(call, without, guarded, story: string) {
    exempt.countCase();
    const isBroken = Boolean(without.result.error);
    if (exempt.applies('Sequelize itself fails on the call, so there is nothing to compare with', isBroken)) return;
    const hasSameTables = isDeepStrictEqual(guarded.tables, without.tables);
    const isSame = isAlike(guarded, without);
    const isReported = findings.length > 0;
    tally[isSame ? 'same' : 'changed']++;
    if (isReported !== isSame) return;

    const isAboutWrite =
      isReported && findings.every(({ kind, action }) => kind === 'rows-withheld' && action !== 'read');
    if (exempt.applies('a withheld write is reported even if it leaves the row as it was', isAboutWrite)) return;

    const isUnreportedUpsert = !isReported && hasSameTables && Boolean(call.label?.startsWith('upsert'));
    if (exempt.applies("an upsert's instance also holds the presets that its row already had", isUnreportedUpsert))
      return expect(guarded.result.json, `the report is wrong: ${story}`).toMatchObject(without.result.json);

    expect.fail(`the report is wrong: ${story}`);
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

  const actorUnder = (rules) => ac.setGrants(rules).can('user').context({ me: 1 });

  /** Whether the rules that a finding names change the call: alone, or beside all the others. */
  async function isRightlyBlamed({ resource, rule, path, kind }, parts: Part[], { call, rows, without, guarded }) {
    const under = async (isInForce: (part: Part) => boolean) => {
      const rules = parts.flatMap((part) => (isInForce(part) ? part.rules : part.open));
      const result = await outcome(enforced, call, actorUnder(rules));
      if (call.isWrite) await fill(enforced.models, rows);
      return result;
    };
    // An including model's field list can withhold from this one, and then none of its own rules is named.
    const mayBeByPath = !rule && (path !== undefined || kind === 'fields-withheld');
    const listsPath = ({ rules }: Part) => /"!(\w+\.\w+|customer)"/.test(JSON.stringify(rules));
    const isBlamed = (part: Part) =>
      rule ? rule.startsWith(part.name) : part.name.startsWith(`${resource} `) || (mayBeByPath && listsPath(part));
    if (call.isWrite) await fill(enforced.models, rows);
    return !isAlike(await under(isBlamed), without) || !isAlike(await under((part) => !isBlamed(part)), guarded);
  }

  async function reportsWhatChanges(dice: Dice) {
    const rows = randomShop(dice);
    for (const user of rows.User) Object.assign(user, { profile: { city: 'Oslo', pin: 1 } });
    const parts = randomPolicy(dice);
    const policy = parts.flatMap(({ rules }) => rules);
    const randomRead = () => randomCall(dice, { dialect: database.dialect, awkward: false });
    const calls = dice.times(12, 12, () =>
      dice.pick([randomWrite, randomWrite, randomGetter, randomRead, randomRead])(dice),
    );
    let isFresh = false;
    for (const call of calls) {
      if (!isFresh) await Promise.all(shops.map(({ models }) => fill(models, rows)));
      findings.length = 0;
      const actor = actorUnder(policy);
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
      if (without.result.error || guarded.result.error || isAlike(without, guarded)) continue;
      for (const finding of findings.filter(({ kind }) => kind.endsWith('withheld'))) {
        const isTrue = await isRightlyBlamed(finding, parts, { call, rows, without, guarded });
        expect(isTrue, `the blame is wrong: ${JSON.stringify(finding)} of ${story}`).toBe(true);
        tally.blamed++;
      }
    }
  }

  it(
    'changes no call, and reports nothing exactly when enforcing would change nothing',
    { timeout: PROOF_TIMEOUT },
    async () => {
      await forAll(15, reportsWhatChanges);
      exempt.expectWithinLimits();
      expect(Math.min(tally.same, tally.changed, tally.blamed)).toBeGreaterThan(20);
    },
  );

  it('is seen to be wrong once it compares no rows', { timeout: PROOF_TIMEOUT }, async () => {
    const broken = vi.spyOn(Comparison.prototype, 'results').mockReturnThis();
    expect(await counterexample(15, reportsWhatChanges).finally(() => broken.mockRestore())).toContain(
      'the report is wrong',
    );
  });

  it('is seen to blame wrongly once it lifts no rules', { timeout: PROOF_TIMEOUT }, async () => {
    const broken = vi.spyOn(LiftingDecider.prototype, 'decideLayer').mockImplementation(function (layer, question) {
      if (question.schema) this.lifting.asked.add(question.schema);
      return Decider.prototype.decideLayer.call(this, layer, question);
    });
    expect(await counterexample(40, reportsWhatChanges).finally(() => broken.mockRestore())).toContain(
      'the blame is wrong',
    );
  });
});
