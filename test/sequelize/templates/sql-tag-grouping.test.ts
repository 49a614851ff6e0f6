import { describe, expect, it } from 'vitest';
import { sql } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { useReport } from '../../support/report.js';
import { OWN, root, useShop } from '../../support/shop.js';

const ADVICE = 'List each of its selected columns in GROUP BY';

const linesPerOrder = ({ Order, Line }, group) =>
  sql`SELECT o.id, o.note, count(*) AS n FROM ${Order} o JOIN ${Line} l ON l.order_id = o.id GROUP BY ${group} ORDER BY o.id`;

describe.each(databases)('a template that groups by a key on $name', (database) => {
  const shop = useShop(database);
  const { sequelize, may, ann } = shop;
  const query = async (group, actor = ann) => {
    const rows = await sequelize.query(linesPerOrder(shop, group), { type: 'SELECT', actor });
    return rows.map(({ note, n }) => `${note} ${n}`);
  };

  it.each([
    ['some rows', () => may('read').where(OWN).on('Order'), ['a 2', 'b 1']],
    [
      'a column on some rows',
      () => (may('read').on('Order', ['id']), may('read').where(OWN).on('Order')),
      ['a 2', 'b 1', 'null 1'],
    ],
  ])('works with each selected column listed, where the actor reads %s', async (_, grant, expected) => {
    grant();
    may('read').on('Line');
    expect(await query(sql`o.id, o.note`)).toEqual(expected);
    expect(await query(sql`o.id`, root)).toEqual(['a 2', 'b 1', 'c 1']);
    const byKey = query(sql`o.id`);
    if (database.dialect === 'postgres') await expect(byKey).rejects.toThrow(ADVICE);
    else expect(await byKey).toEqual(expected);
  });

  it.runIf(database.dialect === 'postgres')('groups by a column of JSON once that is cast', async () => {
    may('read').on('User');
    const byProfile = (profile) =>
      sequelize.query(sql`SELECT ${profile} FROM ${shop.User} u WHERE u.id = 1 GROUP BY u.id, ${profile}`, {
        type: 'SELECT',
        actor: ann,
      });
    await expect(byProfile(sql`u.profile`)).rejects.toMatchObject({ name: 'SequelizeDatabaseError' });
    expect(await byProfile(sql`u.profile::jsonb`)).toEqual([{ profile: { city: 'Oslo', pin: 1 } }]);
  });
});

describe.each(databases)('such a template in report mode on $name', (database) => {
  const shop = useReport(database);

  it('is reported with its cause where it would fail', async () => {
    shop.may('read').on(['Order', 'Line']);
    await shop.sequelize.query(linesPerOrder(shop, sql`o.id`), { type: 'SELECT', actor: shop.ann });
    expect(shop.findings.map(String)).toEqual(database.dialect === 'postgres' ? [expect.stringContaining(ADVICE)] : []);
  });
});
