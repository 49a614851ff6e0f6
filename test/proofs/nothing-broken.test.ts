import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard } from '../../src/index.js';
import { QueryNode } from '../../src/sequelize/rewrite/query-node.js';
import { connect } from '../support/databases.js';
import { observe, OUT_OF_SIGHT, randomCall, randomShop, UNQUOTED_ALIAS } from '../support/random-queries.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { setups } from '../support/setups.js';
import { defineShop, fill } from '../support/shop.js';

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

/** Sequelize restores minified aliases on PostgreSQL only, so elsewhere there is no right answer to compare with. */
const working = setups.filter(({ database, options }) => !options.minifyAliases || database.dialect === 'postgres');

describe.each(working)('under a grant of everything on $name', ({ database, options, keyType, isUsual }) => {
  const [guarded, plain] = [connect(database, options), connect(database, options)];
  const [ours, theirs] = [defineShop(guarded.sequelize, keyType), defineShop(plain.sequelize, keyType)];
  const ac = new AccessControl();
  guard(guarded.sequelize, ac);
  beforeAll(() => Promise.all([guarded.sequelize.sync(), plain.sequelize.sync()]));
  afterAll(() => Promise.all([guarded.close(), plain.close()]));
  const tally = { answered: 0, failed: 0 };

  async function sameAsPlain(dice: Dice) {
    const shop = randomShop(dice);
    await Promise.all([fill(ours, shop), fill(theirs, shop)]);
    const policy = dice.pick([0, 1, 2]);
    const actor = ac.setGrants(POLICIES[policy]).can('user');
    for (const call of dice.times(20, 20, () => randomCall(dice, { dialect: database.dialect, awkward: false }))) {
      const [sql, plainSql] = [[], []];
      const expected = await observe(() => call(theirs, { logging: (text) => plainSql.push(text) }));
      const actual = await observe(() => call(ours, { actor, logging: (text) => sql.push(text) }));
      tally[expected.error ? 'failed' : 'answered']++;
      // Sequelize writes invalid SQL for some of these queries, and then there is nothing to compare with.
      if (expected.error || (policy === 2 && OUT_OF_SIGHT.test(actual.message))) continue;
      // Sequelize gets away with such an alias only in a separate include that it has no parents for.
      if (UNQUOTED_ALIAS.test(actual.message)) continue;
      // In a subquery, Sequelize drops the where and the limit of a separate include. The guard keeps both.
      if (groupedLimits(sql) > groupedLimits(plainSql)) continue;
      // In a raw row, a missing include has no keys for the fields that only some rows show.
      if (policy === 2 && call.raw && !actual.error) continue;
      // Where a column may be hidden, the guard reports the rows that matched, and MariaDB those that changed.
      if (policy === 2 && /^m/.test(database.dialect) && sql.some((text) => text.includes('UPDATE `'))) {
        expect(actual.json[0]).toBeGreaterThanOrEqual(expected.json[0]);
        continue;
      }
      expect(actual, `results differ under policy ${policy}\n${sql.join('\n')}`).toEqual(expected);
    }
  }

  it('random queries return what unguarded Sequelize returns', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(isUsual ? 20 : 4, sameAsPlain);
    expect(tally.answered).toBeGreaterThan((isUsual ? 4 : 1) * tally.failed);
  });

  it.runIf(isUsual)('they are seen to differ once the guard holds a row back', async () => {
    const broken = vi.spyOn(QueryNode.prototype, 'rowsSql').mockImplementation(function (alias) {
      return `${this.place(alias).column(this.schema.primaryKey[0])} <> 1`;
    });
    expect(await counterexample(25, sameAsPlain).finally(() => broken.mockRestore())).toContain('results differ');
  });
});
