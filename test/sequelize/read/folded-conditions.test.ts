import { col, DataTypes, fn, Op, where } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { sql } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const failsOnA = (dialect: string) => {
  if (dialect === 'sqlite') return where(fn('json', fn('iif', where(col('name'), 'a'), 'x', '1')), '1');
  if (dialect === 'postgres') return where(fn('ln', fn('strpos', 'bcd', col('name'))), Op.gte, 0);
  return where(fn('pow', 1e200, fn('field', col('name'), 'b', 'a')), Op.gt, 0);
};

// SQLite would read the CASE around the field with the constant from the second test, and run the first test first.
describe.each(databases)('a failing filter beside a test of what hides its field, on $name', (database) => {
  const open = usePolicyOn(database);
  const filter = () => ({ [Op.and]: [failsOnA(database.dialect), { internal: false }] });
  const calls = {
    findAll: (Tag, me) => Tag.findAll({ where: filter(), ...me }),
    update: (Tag, me) => Tag.update({ n: 1 }, { where: filter(), ...me }),
    ...(database.dialect === 'sqlite' && {
      template: (Tag, me) =>
        Tag.sequelize.query(
          sql`SELECT id FROM ${Tag} WHERE json(iif(name = 'a', 'x', '1')) = '1' AND internal = 0`,
          me,
        ),
    }),
  };

  it.each(Object.keys(calls))('runs only on the readable value in %s', async (name) => {
    const { sequelize, may, me } = open();
    const Tag = sequelize.define('Tag', { name: DataTypes.STRING, internal: DataTypes.BOOLEAN, n: DataTypes.INTEGER });
    await sequelize.sync();
    may(['read', 'update']).on('Tag', ['id', 'internal', 'n']);
    may('read').where({ internal: false }).on('Tag', ['name']);
    await Tag.create({ name: 'a', internal: true }, root);
    await calls[name](Tag, me);
    await Tag.create({ name: 'a', internal: false }, root);
    await expect(calls[name](Tag, me)).rejects.toMatchObject({ name: 'SequelizeDatabaseError' });
  });
});
