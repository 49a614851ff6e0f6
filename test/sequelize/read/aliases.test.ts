import { col, fn, Op } from 'sequelize';
import { beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, ids, useShop } from '../../support/shop.js';

describe.each(databases)('aliases and groups on $name', (database) => {
  const { User, Order, sequelize, may, ann } = useShop(database);
  const find = (options) => User.findAll({ raw: true, actor: ann, ...options });
  beforeAll(() => sequelize.getQueryInterface().addColumn(User.tableName, 'legacy', 'INTEGER'));
  beforeEach(async () => {
    may('read').mask({ email: 'email' }).on('User', ['id', 'name', 'email', 'managerId', 'orders']);
    may('read')
      .where({ id: [1, 3] })
      .on('User', ['salary']);
    may('read').on('Order');
    await sequelize.getQueryInterface().bulkUpdate(User.tableName, { legacy: 7 }, { id: 2 });
  });

  it.each(['legacy', 'User', '*x'])(
    'the alias %s cannot be selected as a column, a row or all columns',
    async (name) => {
      await expect(
        find({
          attributes: [
            ['id', name],
            [col(name), 'x'],
          ],
        }),
      ).rejects.toThrow('has no column');
      await expect(find({ attributes: [['id', name], col(name)] })).rejects.toThrow('has no column');
      expect(await find({ attributes: [['id', name]], where: { id: 1 } })).toEqual([{ [name]: 1 }]);
    },
  );

  it('means its own value where the table has a column of that name', async () => {
    const attributes = [['managerId', 'legacy']];
    expect(await find({ attributes, where: { $legacy$: 7 } })).toEqual([]);
    expect(await find({ attributes, where: { $legacy$: 3 } })).toHaveLength(2);
    const counted = { attributes: [...attributes, [fn('count', col('*')), 'n']], group: ['legacy'], order: ['n'] };
    expect((await find(counted)).map(({ legacy }) => legacy)).toEqual([null, 3]);
    expect(await find({ attributes, group: ['id'], having: { legacy: 7 } })).toEqual([]);
    expect(await find({ attributes, group: ['id'], having: { legacy: 3 } })).toHaveLength(2);
  });

  it('does not fall back on a column when a hook takes it away', async () => {
    const query = { attributes: ['id', [fn('abs', col('id')), 'legacy']], order: [[col('legacy'), 'DESC']] };
    expect((await find(query)).map(({ id }) => id)).toEqual([3, 2, 1]);
    User.addHook('beforeFind', (options) => void (options.attributes = ['id']));
    await expect(find(query)).rejects.toThrow('not among the attributes');
  });

  it.each([
    ['an order', { order: ['x'] }],
    ['an order in another case', { order: [col('X')] }],
    ['a having', { group: ['id'], having: { x: 'ann@x.io' } }],
    ['a group', { group: ['x', 'id'] }],
    ['a where', { where: { $x$: 'ann@x.io' } }],
  ])('%s cannot use a masked or hidden field by an alias', async (_, options) => {
    await find({ attributes: ['id', ['name', 'x']], ...options });
    await expect(find({ attributes: ['id', ['email', 'x']], ...options })).rejects.toMatchObject(FORBIDDEN);
    await expect(find({ attributes: ['id', ['ssn', 'x']], ...options })).rejects.toMatchObject(FORBIDDEN);
  });

  it('cannot be given to a masked field and to another', async () => {
    await expect(
      find({
        attributes: [
          ['email', 'x'],
          ['name', 'x'],
        ],
        order: ['name'],
      }),
    ).rejects.toThrow('two values');
    expect(
      await find({
        attributes: [
          ['email', 'x'],
          ['name', 'y'],
        ],
        order: ['name'],
        limit: 1,
      }),
    ).toEqual([{ x: 'a***@x.io', y: 'Ann' }]);
  });

  it('may be the name of the partly readable field that it is computed from', async () => {
    const [{ salary }] = await find({ attributes: [[fn('sum', col('salary')), 'salary']] });
    expect(Number(salary)).toBe(300);
    const distinct = await find({
      attributes: [[fn('DISTINCT', col('salary')), 'salary']],
      order: [['salary', 'DESC']],
    });
    expect(distinct.map((row) => row.salary).filter(Boolean)).toEqual([200, 100]);
  });

  it('groups a count by an alias', async () => {
    const counts = await Order.count({
      attributes: [[fn('upper', col('status')), 'state']],
      group: ['state'],
      actor: ann,
    });
    expect(counts.sort((a, b) => a.state.localeCompare(b.state))).toEqual([
      { state: 'DRAFT', count: 2 },
      { state: 'PAID', count: 2 },
    ]);
  });

  it('tests a partly readable field in a having', async () => {
    const having = (salary) => find({ attributes: ['salary'], group: ['salary'], having: { salary } });
    expect([await having(100), await having(300)]).toEqual([[{ salary: 100 }], []]);
  });

  it('takes names in quotes, and a condition that is left out', async () => {
    const name = sequelize.getQueryInterface().quoteIdentifiers('User.name');
    expect(
      ids(await find({ order: [[col(name), 'DESC']], limit: 1, where: { [Op.and]: [{ managerId: 3 }, false] } })),
    ).toEqual([2]);
    await expect(find({ order: [col(name.replace('name', 'ssn_col'))] })).rejects.toMatchObject(FORBIDDEN);
  });

  it('counts an include for each row, where only some rows show their key', async () => {
    may('read').where({ id: 2 }).on('Team', ['name']);
    may('read').where({ id: 1 }).on('Team', ['id', 'name', 'memberships']);
    may('read').on('Membership');
    const counted = database.dialect === 'postgres' ? 'memberships.*' : 'memberships.userId';
    const teams = await sequelize.models.Team.findAll({
      attributes: ['id', 'name', [fn('count', col(counted)), 'n']],
      include: { association: 'memberships', attributes: [] },
      group: ['Team.id'],
      order: ['name'],
      actor: ann,
    });
    expect(teams.map((team) => ({ ...team.toJSON(), n: Number(team.get('n')) }))).toEqual([
      { name: 'blue', n: 0 },
      { id: 1, name: 'red', n: 2 },
    ]);
  });
});
