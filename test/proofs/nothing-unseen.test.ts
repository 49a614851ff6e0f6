import { isDeepStrictEqual } from 'node:util';
import { describe, expect, it, vi } from 'vitest';
import { AccessControl } from '../../src/index.js';
import { References } from '../../src/sequelize/rewrite/references.js';
import { exemptions } from '../support/exemptions.js';
import { DATA, observe, OUT_OF_SIGHT, randomCall, randomShop, UNQUOTED_ALIAS } from '../support/random-queries.js';
import { counterexample, forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { setups } from '../support/setups.js';
import {
  HOOKS_GRANTS,
  observeTogether,
  observeWithHooks,
  randomExtras,
  refill,
  useGuardedShops,
  withExtras,
} from '../support/shop-hooks.js';
import { root } from '../support/shop.js';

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
  const ac = new AccessControl();
  ac.registerMask('stars', () => '***');
  const pickGuardedShop = useGuardedShops(setup, ac);
  // Outside PostgreSQL, Sequelize never restores the aliases that it shortens, so its own includes do not work there.
  const breaksIncludes = Boolean(setup.options.minifyAliases) && database.dialect !== 'postgres';

  // The first lets two answers differ. The others let both be the same error, where a query should have had an answer.
  const exempt = exemptions({
    'another plan runs a failing filter on a readable row': 1,
    'the policy or a hook refuses the call': isUsual ? 50 : 75,
    'the guard refuses the shape of the query': 15,
    'the query is made to fail on some values': 25,
    'Sequelize itself fails on the query': isUsual ? 15 : 50,
  });

  /** The order in which the server reads the tables of these statements, and how. SQLite has no statistics. */
  async function planOf(sequelize, logged: string[]) {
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

  /** Whether the error of a call is one that the guard may give, or one that is not the guard's doing. */
  async function mayFail(call, answer, callUnguarded: () => Promise<{ error?: string }>) {
    const isRefused = ['FORBIDDEN', 'UNTRUSTED_HOOK'].includes(answer.code) || answer.error === 'HookError';
    const isUnsupported = OUT_OF_SIGHT.test(answer.message) || UNQUOTED_ALIAS.test(answer.message);
    const failsAnyway = async () => breaksIncludes || call.hasDottedAlias || Boolean((await callUnguarded()).error);
    return (
      exempt.applies('the policy or a hook refuses the call', isRefused) ||
      exempt.applies('the guard refuses the shape of the query', isUnsupported) ||
      exempt.applies('the query is made to fail on some values', call.mayFail) ||
      exempt.applies('Sequelize itself fails on the query', await failsAnyway())
    );
  }

  async function indistinguishable(dice: Dice, mustRun = true) {
    const { sequelize, models: unscoped, trustHooks } = await pickGuardedShop(dice);
    const [shop, rules, extras] = [randomShop(dice), randomPolicy(dice), randomExtras(dice)];
    // What a trusted hook finds is its own to keep. What any other hook finds counts as part of the answer.
    const settings = { namesActor: trustHooks !== true && dice.chance(60), showsQueries: trustHooks !== true };
    const models = withExtras(unscoped, extras, settings);
    const grants = rules.map(({ holds, ...rule }) => ({ ...rule, role: 'user', action: 'read' }));
    const writes = { role: 'user', action: ['update', 'delete'], resource: ['Line', 'Tag'] };
    const actor = ac
      .setGrants([...grants, writes, ...HOOKS_GRANTS])
      .can('user')
      .context({ me: '1' });
    const about = inOneLine({ grants, trustHooks, settings, extras });
    const calls = dice.times(20, 20, () => randomCall(dice, { dialect: database.dialect, awkward: true }));

    const resultsOn = async (rows) => {
      await refill(unscoped, rows);
      const results = [];
      for (const call of calls) {
        const sql = [];
        const answer = await observeWithHooks(call, models, { actor, logging: (text) => sql.push(text) });
        results.push({ call, answer, sql, plan: call.mayFail ? await planOf(sequelize, sql) : '' });
      }
      return results;
    };
    const first = await resultsOn(shop);
    const second = await resultsOn(disguise(dice, shop, rules));

    const sinceLastWrite = second.slice(calls.findLastIndex((call) => call.isWrite) + 1);
    const reads = sinceLastWrite.filter(({ call, answer }) => !answer.error && !call.mayFail);
    const together = await observeTogether(
      reads.map(({ call }) => call),
      models,
      { actor },
    );
    const answers = reads.map(({ answer }) => answer);
    expect(together, `in one transaction, answers differ under ${about}`).toEqual({ answers, write: ['HookError', 0] });

    for (const [index, { call, answer, sql, plan }] of first.entries()) {
      const other = second[index];
      const story = [about, ...sql].join('\n');
      exempt.countCase();
      if (isDeepStrictEqual(answer, other.answer)) continue;
      // Unreadable rows count in a table's statistics, by which the server picks a plan.
      const hasFailed = (one) => Boolean(one.error) && !one.code && one.error !== 'HookError';
      const isByPlan = call.mayFail && plan !== other.plan && hasFailed(answer) !== hasFailed(other.answer);
      if (exempt.applies('another plan runs a failing filter on a readable row', isByPlan)) continue;
      expect(other.answer, `answers differ under ${story}`).toEqual(answer);
    }

    for (const { call, answer, sql } of first.filter((result) => mustRun && result.answer.error)) {
      const callUnguarded = () => refill(unscoped, shop).then(() => observe(() => call(models, { actor: root })));
      const story = [answer.message, about, ...sql].join('\n');
      expect(await mayFail(call, answer, callUnguarded), `the guard broke a query: ${story}`).toBe(true);
    }
  }

  it('answer random queries and bulk writes alike', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(isUsual ? 20 : 4, indistinguishable);
    exempt.expectWithinLimits();
  });

  it.runIf(isUsual)('are told apart once filters go unchecked', async () => {
    const broken = vi.spyOn(References.prototype, 'use').mockReturnValue(undefined);
    const failure = counterexample(20, (dice) => indistinguishable(dice, false));
    expect(await failure.finally(() => broken.mockRestore())).toContain('answers differ');
  });
});
