import { Sequelize } from 'sequelize';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { connect, databases } from '../../support/databases.js';
import { usePolicyOn } from '../../support/policy-on.js';

const SELECT = { type: 'SELECT' };

describe.each(databases)('a SELECT on a guarded connection to $name', (database) => {
  const policyOn = usePolicyOn(database);
  afterEach(() => vi.restoreAllMocks());

  async function outcomeOf(sequelize, sql, options) {
    const logged = [];
    sequelize.options.logging = (text, given) => logged.push([text, { ...given, logging: undefined }]);
    const result = await sequelize.query(sql, { ...SELECT, ...options }).catch((error) => error.name);
    return { result, logged };
  }

  it.each([
    ['  SELECT 1 AS a ', {}, {}],
    ['SELECT 1 AS a', { plain: true, searchPath: 'other' }, {}],
    ['SELECT 1 AS a', { logging: undefined }, { query: { plain: true } }],
    ['SELECT 1 AS a', { logging: false }, {}],
    ['SELECT 1 AS a', {}, { retry: null }],
    ['SELECT :a AS a', { replacements: { a: 2 } }, {}],
    ['SELECT :a AS a', {}, { query: { replacements: { a: 2 } } }],
    ['SELECT * FROM nowhere', { retry: { max: 2, match: [], backoffBase: 1 } }, {}],
    ['SELECT * FROM nowhere', {}, { retry: { max: 3, match: [/nowhere/], backoffBase: 1 } }],
    ['SELECT * FROM nowhere', {}, {}],
  ])('does what Sequelize does, for %j with %j and the settings %j', async (sql, options, settings) => {
    const plain = connect(database, settings);
    const expected = await outcomeOf(plain.sequelize, sql, options).finally(plain.close);
    expect(await outcomeOf(policyOn(settings).sequelize, sql, options)).toEqual(expected);
  });

  it('gives its connection back, also after an error', async () => {
    const { sequelize } = policyOn({ pool: { max: 1, acquire: 2000 } });
    await expect(sequelize.query('SELECT * FROM nowhere', SELECT)).rejects.toThrow('nowhere');
    for (const a of [1, 2]) expect(await sequelize.query(`SELECT ${a} AS a`, SELECT)).toEqual([{ a }]);
  });

  it('passes the hooks of a statement', async () => {
    const { sequelize } = policyOn();
    await sequelize.authenticate();
    for (const type of ['beforeQuery', 'afterQuery', 'beforePoolAcquire', 'afterPoolAcquire']) {
      // Early releases of Sequelize have no hooks around the pool, and SQLite has no pool.
      if (!(type in Sequelize.prototype) || (type.includes('Pool') && !database.url)) continue;
      const hook = vi.fn();
      sequelize.addHook(type, 'mark', hook);
      await sequelize.query('SELECT 1', SELECT);
      sequelize.removeHook(type, 'mark');
      expect(hook, type).toHaveBeenCalledOnce();
    }
  });

  it('passes a runHooks that a plugin has patched', async () => {
    const { sequelize } = policyOn();
    const runHooks = vi.spyOn(sequelize, 'runHooks');
    await sequelize.query('SELECT 1', SELECT);
    expect(runHooks.mock.calls.map(([type]) => type)).toContain('beforeQuery');
  });

  it.runIf(Sequelize.version === '6.37.8' && database.url)('passes a query() that a plugin patches later', async () => {
    const { sequelize } = policyOn();
    const query = vi.spyOn(Sequelize.prototype, 'query');
    await sequelize.query('SELECT 7', SELECT);
    expect(query).toHaveBeenCalledWith('SELECT 7', SELECT);
  });
});
