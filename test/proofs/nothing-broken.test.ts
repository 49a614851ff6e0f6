import { isDeepStrictEqual } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl } from '../../src/index.js';
import { QueryNode } from '../../src/sequelize/rewrite/query-node.js';
import { connect, mysqlFamily } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { OUT_OF_SIGHT, randomCall, randomShop, UNQUOTED_ALIAS } from '../support/random-queries.js';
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
import { defineShop } from '../support/shop.js';

const all = { role: 'user', action: '*', resource: '*' };
const everyRow = { $or: [{ id: { $gt: '0' } }, { id: null }] };
const NAMED = ['User', 'Order', 'Line', 'Tag', 'Comment'];

/** The second and the third give everything too, but only by way of conditions that the guard must put into the SQL. */
const POLICIES = [
  [all],
  [
    { ...all, resource: 'OrderTag' },
    { ...all, resource: NAMED, where: everyRow },
  ],
  [
    { ...all, resource: 'OrderTag' },
    { ...all, resource: NAMED, where: everyRow },
    { ...all, resource: NAMED, attributes: ['id'] },
  ],
];

const groupedLimits = (statements) => statements.filter((text) => text.includes(') AS sub ')).length;

const isHollow = (value) => value === null || (value?.constructor === Object && Object.values(value).every(isHollow));

/** The value without these keys, its nulls, and the objects that hold nothing but nulls. */
const stripped = (value, keys: string[]) =>
  JSON.parse(JSON.stringify([value], (key, part) => (keys.includes(key) || isHollow(part) ? undefined : part)));

/** The value without the lists of the associations that the random queries load separately. */
const withoutSeparateLists = (value) =>
  JSON.stringify(value, (key, part) => (['lines', 'reports', 'comments'].includes(key) ? undefined : part));

/** Sequelize restores minified aliases on PostgreSQL only, so elsewhere there is no right answer to compare with. */
const working = setups.filter(({ database, options }) => !options.minifyAliases || database.dialect === 'postgres');

describe.each(working)('under a grant of everything on $name', (setup) => {
  const { database, options, keyType, isUsual } = setup;
  const ac = new AccessControl();
  const pickGuardedShop = useGuardedShops(setup, ac);
  const plain = connect(database, options);
  const plainModels = defineShop(plain.sequelize, keyType);
  beforeAll(() => plain.sequelize.sync());
  afterAll(plain.close);

  const exempt = exemptions({
    'Sequelize itself fails on the query, so there is nothing to compare with': isUsual ? 20 : 50,
    'a required include inside an optional one is refused': 2,
    'an alias that Sequelize would not quote is refused': 5,
    'Sequelize drops the where and the limit of a separate include in a subquery': 2,
    'a raw row lacks keys that hold no value, or that were not selected': 5,
    'an update of a column that may be hidden counts the rows that matched': 5,
  });

  function expectSame(actual, expected, { call, policy, sql, plainSql, story }) {
    exempt.countCase();
    const isBroken = Boolean(expected.error) && expected.error !== 'HookError';
    if (exempt.applies('Sequelize itself fails on the query, so there is nothing to compare with', isBroken)) return;
    if (isDeepStrictEqual(actual, expected)) return;
    const mayHideFields = policy === 2;

    const isOutOfSight = mayHideFields && OUT_OF_SIGHT.test(actual.message);
    if (exempt.applies('a required include inside an optional one is refused', isOutOfSight))
      return expect(actual.code, story).toBe('UNSUPPORTED');

    // Sequelize gets away with such an alias only in a separate include that it has no parents for.
    const isUnquoted = options.quoteIdentifiers === false && UNQUOTED_ALIAS.test(actual.message);
    if (exempt.applies('an alias that Sequelize would not quote is refused', isUnquoted))
      return expect(actual.code, story).toBe('INVALID_CALL');

    const keepsLimit = groupedLimits(sql) > groupedLimits(plainSql);
    if (exempt.applies('Sequelize drops the where and the limit of a separate include in a subquery', keepsLimit)) {
      // A hook that throws for some numbers of rows may now throw on either side.
      if (actual.error === 'HookError' || expected.error === 'HookError') return;
      return expect(withoutSeparateLists(actual.json), story).toBe(withoutSeparateLists(expected.json));
    }

    const isRaw = mayHideFields && call.raw && !call.isWrite && !actual.error;
    if (exempt.applies('a raw row lacks keys that hold no value, or that were not selected', isRaw)) {
      // A missing include lacks the fields that only some rows show. And in a subquery, Sequelize adds the key of a join.
      const joinKeys = call.listsAttributes
        ? ['customerId', 'orderId', 'managerId', 'customerid', 'orderid', 'managerid']
        : [];
      return expect(stripped(actual.json, joinKeys), story).toEqual(stripped(expected.json, joinKeys));
    }

    const isUpdate = call.isWrite && Array.isArray(actual.json);
    const countsMatches = mayHideFields && mysqlFamily.includes(database) && isUpdate;
    if (exempt.applies('an update of a column that may be hidden counts the rows that matched', countsMatches)) {
      expect(actual.json[0], story).toBeGreaterThan(expected.json[0]);
      return expect(actual.notes, story).toEqual(expected.notes);
    }
    expect(actual, story).toEqual(expected);
  }

  async function sameAsPlain(dice: Dice) {
    const { models, trustHooks } = await pickGuardedShop(dice);
    const [rows, extras, policy] = [randomShop(dice), randomExtras(dice), dice.pick([0, 1, 2])];
    await Promise.all([refill(models, rows), refill(plainModels, rows)]);
    // Unless `trustHooks` is set, a hook must say whose rights it means wherever the policy has conditions.
    const settings = { namesActor: trustHooks === undefined && policy > 0, showsQueries: true };
    const [ours, theirs] = [models, plainModels].map((shop) => withExtras(shop, extras, settings));
    const actor = ac.setGrants([...POLICIES[policy], ...HOOKS_GRANTS]).can('user');
    const about = `results differ under ${inOneLine({ policy, trustHooks, extras })}`;

    const readsSinceWrite = new Map();
    for (const call of dice.times(20, 20, () => randomCall(dice, { dialect: database.dialect, awkward: false }))) {
      const [sql, plainSql] = [[], []];
      const expected = await observeWithHooks(call, theirs, { logging: (text) => plainSql.push(text) });
      const actual = await observeWithHooks(call, ours, { actor, logging: (text) => sql.push(text) });
      expectSame(actual, expected, { call, policy, sql, plainSql, story: [about, ...sql].join('\n') });
      if (call.isWrite) readsSinceWrite.clear();
      else if (!actual.error) readsSinceWrite.set(call, actual);
    }

    const together = await observeTogether([...readsSinceWrite.keys()], ours, { actor });
    const answers = [...readsSinceWrite.values()];
    expect(together, `in one transaction, ${about}`).toEqual({ answers, write: ['HookError', 0] });
  }

  it('random queries return what unguarded Sequelize returns', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(isUsual ? 20 : 4, sameAsPlain);
    exempt.expectWithinLimits();
  });

  it.runIf(isUsual)('they are seen to differ once the guard holds a row back', async () => {
    const broken = vi.spyOn(QueryNode.prototype, 'rowsSql').mockImplementation(function (alias) {
      return `${this.sqlContext(alias).column(this.schema.primaryKey[0])} <> 1`;
    });
    expect(await counterexample(25, sameAsPlain).finally(() => broken.mockRestore())).toContain('results differ');
  });
});
