import { isDeepStrictEqual } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { References } from '../../src/sequelize/rewrite/references.js';
import { connect } from '../support/databases.js';
import { DATA, observe, OUT_OF_SIGHT, randomCall, randomShop, UNQUOTED_ALIAS } from '../support/random-queries.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { setups } from '../support/setups.js';
import { defineShop, fill, root } from '../support/shop.js';

/** Each condition beside a plain function that says the same, so that what is readable is worked out without the library.
 * Keys are given as text, which suits every type of key. */
const CONDITIONS = {
  User: [
    [{ id: '$.me' }, (user) => user.id === 1],
    [{ managerId: ['1', '2'] }, (user) => [1, 2].includes(user.managerId)],
  ],
  Order: [
    [{ customerId: '$.me' }, (order) => order.customerId === 1],
    [{ status: 'paid' }, (order) => order.status === 'paid'],
    [
      { customer: { managerId: { $ne: '1' } } },
      (order, { User }) => User.some(({ id, managerId }) => id === order.customerId && managerId !== 1),
    ],
  ],
  Line: [
    [{ quantity: { $gt: 1 } }, (line) => line.quantity > 1],
    [{ orderId: ['1', '2', '3'] }, (line) => [1, 2, 3].includes(line.orderId)],
    [
      { order: { status: 'paid' } },
      (line, { Order }, denies) =>
        Order.some(({ id, status, deletedAt }) => id === line.orderId && status === 'paid' && (denies || !deletedAt)),
    ],
  ],
  Tag: [[{ internal: false }, (tag) => !tag.internal]],
};
const EXTRA = {
  User: ['manager', 'reports', 'orders', 'orders.id', 'orders.note', 'badge'],
  Order: [
    'customer',
    'customer.id',
    'customer.name',
    'lines',
    'lines.id',
    'lines.cost',
    'tags',
    'comments.id',
    'comments.text',
    'OrderTag.weight',
  ],
  Line: ['order'],
  Tag: ['orders'],
};

/** The queries sort by every key. An unreadable one would leave ties, whose order is the database's own. */
const withKeys = (list) => [
  ...new Set([...list, ...list.flatMap((path) => (/^[a-z]+\./.test(path) ? path.replace(/\..*/, '.id') : []))]),
];

function randomPolicy(dice: Dice) {
  return Object.keys(CONDITIONS).flatMap((resource) => {
    const data = Object.keys(DATA[resource]);
    const rule = (effect, attributes, conditional) => {
      const [where, holds] = conditional ? dice.pick<never[]>(CONDITIONS[resource]) : [undefined, () => true];
      const masked = effect === 'grant' && dice.chance(30) ? dice.pick(data) : undefined;
      const isListed = attributes.includes(masked) || (attributes[0] === '*' && !attributes.includes(`!${masked}`));
      return { effect, resource, attributes, where, holds, ...(masked && isListed && { mask: { [masked]: 'stars' } }) };
    };
    const list = () =>
      dice.chance(30)
        ? ['*', ...dice.some(data, 20).map((name) => `!${name}`)]
        : withKeys(['id', ...dice.some([...data, ...EXTRA[resource]], 75)]);
    const denies = [rule('deny', ['*'], true), rule('deny', [dice.pick([...data, EXTRA[resource][0]])], true)];
    return [...dice.times(1, 3, () => rule('grant', list(), dice.chance(65))), ...dice.some(denies, 20)];
  });
}

/** The same shop, with other values wherever the actor may not look, and other unreadable lines. */
function disguise(dice: Dice, shop, rules) {
  const lists = ({ attributes }, name) =>
    attributes.includes(name) || (attributes[0] === '*' && !name.includes('.') && !attributes.includes(`!${name}`));
  const shows = (resource, row, name) => {
    const holding = rules.filter((rule) => rule.resource === resource && rule.holds(row, shop, rule.effect === 'deny'));
    const denied = holding.some((rule) => rule.effect === 'deny' && (rule.attributes[0] === '*' || lists(rule, name)));
    return !denied && holding.some((rule) => rule.effect === 'grant' && lists(rule, name));
  };
  const isUnmasked = (resource, row, name) =>
    rules.some(
      (rule) =>
        rule.resource === resource &&
        rule.effect === 'grant' &&
        rule.holds(row, shop) &&
        lists(rule, name) &&
        !rule.mask?.[name],
    );
  const throughOrder = (id, path) => shop.Order.some((order) => order.id === id && shows('Order', order, path));
  const readable = (resource, row, name) => {
    if (resource === 'Comment') return row.about === 'order' && throughOrder(row.aboutId, `comments.${name}`);
    if (resource === 'OrderTag') return throughOrder(row.orderId, 'OrderTag.weight');
    // A mask leaves null as it is, and so shows whether a value is null.
    return shows(resource, row, name) && (isUnmasked(resource, row, name) || row[name] === null);
  };
  const changed = Object.fromEntries(
    Object.entries<object[]>(shop).map(([resource, rows]) => [
      resource,
      rows.map((row) => {
        const hidden = Object.entries<unknown[]>(DATA[resource]).filter(([name]) => !readable(resource, row, name));
        return {
          ...row,
          ...Object.fromEntries(
            hidden.map(([name, values]) => [
              name,
              dice.pick(shows(resource, row, name) ? values.filter((value) => value !== null) : values),
            ]),
          ),
        };
      }),
    ]),
  );
  changed.Line = changed.Line.filter((line) => shows('Line', line, 'id') || dice.chance(50));
  return changed;
}

describe.each(setups)('two databases that differ only in what is unreadable, on $name', (setup) => {
  const { database, isUsual } = setup;
  const { sequelize, close } = connect(database, setup.options);
  const models = defineShop(sequelize, setup.keyType);
  const ac = new AccessControl();
  ac.registerMask('stars', () => '***');
  guard(sequelize, ac);
  beforeAll(() => sequelize.sync());
  afterAll(close);
  const tally = { answered: 0, refused: 0 };

  /** The order in which the server reads the tables of these statements, and how. SQLite has no statistics. */
  async function planOf(logged: string[]) {
    const selects = logged.map((text) => text.replace(/^Executing \(.*?\): /, '')).filter((sql) => /^SELECT/.test(sql));
    if (database.dialect === 'sqlite') return '';
    const plans = [];
    for (const select of selects) {
      const explain = `EXPLAIN ${database.dialect === 'postgres' ? '(COSTS OFF)' : ''} ${select}`;
      const steps = await sequelize.query(explain, { type: 'SELECT', actor: root }).catch(() => []);
      plans.push(steps.map((step) => step['QUERY PLAN'] ?? `${step.table} ${step.type} ${step.key}`).join());
    }
    return plans.sort().join('\n');
  }

  async function indistinguishable(dice: Dice, mustRun = true) {
    const [shop, rules] = [randomShop(dice), randomPolicy(dice)];
    const grants = rules.map(({ holds, ...rule }) => ({ ...rule, role: 'user', action: 'read' }));
    const writes = { role: 'user', action: ['update', 'delete'], resource: ['Line', 'Tag'] };
    const actor = ac
      .setGrants([...grants, writes])
      .can('user')
      .context({ me: '1' });
    const calls = dice.times(20, 20, () => randomCall(dice, { dialect: database.dialect, awkward: true }));
    const answersOf = async (data) => {
      await fill(models, data);
      const answers = [];
      const plans = [];
      for (const call of calls) {
        const sent = [];
        answers.push(await observe(() => call(models, { actor, logging: (text) => sent.push(text) })));
        plans.push(call.mayFail ? await planOf(sent) : '');
      }
      return { answers, plans };
    };
    const { answers: first, plans } = await answersOf(shop);
    const { answers: second, plans: otherPlans } = await answersOf(disguise(dice, shop, rules));
    for (const [index, answer] of first.entries()) {
      const sql = [];
      const explain = async (what) => {
        await observe(() => calls[index](models, { actor, logging: (text) => sql.push(text) }));
        return `${what} under ${JSON.stringify(grants)}\n${sql.join('\n')}`;
      };
      // Unreadable rows count in a table's statistics. Under another plan, a filter may meet a readable row that it fails on.
      const isByPlan = plans[index] !== otherPlans[index] && Boolean(answer.error) !== Boolean(second[index].error);
      if (!isByPlan && !isDeepStrictEqual(answer, second[index]))
        expect(second[index], await explain('answers differ')).toEqual(answer);
      const isRefusal =
        answer.error === 'ForbiddenError' || OUT_OF_SIGHT.test(answer.message) || UNQUOTED_ALIAS.test(answer.message);
      if (mustRun && answer.error && !isRefusal && !calls[index].mayFail && !calls[index].hasDottedAlias) {
        await fill(models, shop);
        const unguarded = await observe(() => calls[index](models, { actor: root }));
        if (!unguarded.error) expect.fail(await explain(`the guard broke a query: ${answer.message}`));
      }
      tally[answer.error ? 'refused' : 'answered']++;
    }
  }

  it('answer random queries and bulk writes alike', { timeout: PROOF_TIMEOUT }, async () => {
    // Outside PostgreSQL, Sequelize never restores the aliases that it shortens, so its own includes do not work there.
    const mustRun = !setup.options.minifyAliases || database.dialect === 'postgres';
    await forAll(isUsual ? 20 : 4, (dice) => indistinguishable(dice, mustRun));
    expect(tally.answered).toBeGreaterThan(tally.refused / (isUsual ? 1 : 3));
  });

  it.runIf(isUsual)('are told apart once filters go unchecked', async () => {
    const broken = vi.spyOn(References.prototype, 'use').mockReturnValue(undefined);
    expect(
      await counterexample(20, (dice) => indistinguishable(dice, false)).finally(() => broken.mockRestore()),
    ).toContain('answers differ');
  });
});
