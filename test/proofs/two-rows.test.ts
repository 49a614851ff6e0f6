import { Utils } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { Proposal } from '../../src/core/conditions/proposal.js';
import { AccessControl, guard } from '../../src/index.js';
import { samples, timeSamples } from '../support/column-types.js';
import { ADD_CITEXT, connect, databases } from '../support/databases.js';
import { structuredSamples } from '../support/documents.js';
import { root } from '../support/models.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { isAllowed } from '../support/rule-on.js';

/** A row starts as a copy of its parent, so after a write, `$col` can read from there what `$old` was. */
describe.each(databases)('a check against another row on $name', (database) => {
  const { dialect } = database;
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const { doc } = structuredSamples(dialect);
  const table = {
    ...timeSamples(dialect, '+00:00', 'UTC'),
    ...samples(dialect),
    doc: { ...doc, operators: ['$lt', '$gte'] },
  };
  const columns = Object.entries(table).map(([name, { type }]) => [name, { type, field: `${name}_col` }]);
  const Item = sequelize.define('Item', Object.fromEntries(columns));
  Item.belongsTo(Item, { as: 'parent', constraints: false });
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(async () => {
    if (dialect === 'postgres') await sequelize.query(ADD_CITEXT);
    await sequelize.sync();
  });
  afterAll(close);

  const seen = new Set<string>();

  async function write(dice: Dice) {
    const column = dice.pick(dice.chance(20) ? ['doc'] : Object.keys(table));
    const { stored, operators } = table[column];
    const name = column === 'doc' ? 'doc.a' : column;
    const before = dice.pick(stored);
    const after = dice.pick([before, ...stored, null].filter((value) => !(value instanceof Utils.Literal)));
    const operator = dice.pick(['$eq', '$ne', ...operators.filter((one) => /^\$[gl]te?$/.test(one))]);
    const byParent = { [name]: { [operator]: { $col: `parent.${name}` } } };
    const check = dice.pick([byParent, { [name]: { [operator]: { $old: name } } }]);
    const grant = (action, rest = {}) => ({ role: 'user', action, resource: 'Item', ...rest });
    const change = (options) => Item.update({ [column]: after }, { where: { id: 2 }, ...options });

    await Item.destroy({ where: {}, ...root });
    await Item.bulkCreate(
      [1, 2].map((id) => ({ id, parentId: 1, [column]: before })),
      root,
    );
    const rules = dice.chance(50)
      ? [grant('update', { check })]
      : [grant('update'), grant('update', { effect: 'deny', check: { $not: check } })];
    const wasAllowed = await isAllowed(change({ actor: ac.setGrants([grant('read'), ...rules]).can('user') }));
    if (!wasAllowed) await change(root);

    const holds = async (where) => {
      const actor = ac.setGrants([grant('read', { where })]).can('user');
      return (await Item.count({ where: { id: 2 }, actor })) === 1;
    };
    const staysNull =
      check !== byParent && /eq|ne/.test(operator) && (await holds({ [name]: null, parent: { [name]: null } }));
    const isMet = staysNull ? operator === '$eq' : await holds(byParent);
    const about = JSON.stringify({ check, before, after });
    if (wasAllowed) expect(isMet, `a write passed against ${about}`).toBe(true);
    seen.add(`${check === byParent ? '$col' : '$old'} ${wasAllowed}`);
  }

  it('passes no write whose stored row fails it', { timeout: PROOF_TIMEOUT }, async () => {
    await forAll(120, write);
    expect(seen.size).toBe(4);
  });

  it('is seen to pass one once the written values are left out', async () => {
    const broken = vi.spyOn(Proposal.prototype, 'test').mockImplementation((condition) => condition);
    expect(await counterexample(120, write).finally(() => broken.mockRestore())).toContain('a write passed');
  });
});
