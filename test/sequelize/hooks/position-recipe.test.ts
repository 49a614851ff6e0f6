import { readFileSync } from 'node:fs';
import { runInThisContext } from 'node:vm';
import { DataTypes, Op } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../../src/index.js';
import { databases, sqliteFile } from '../../support/databases.js';
import { root, useModels } from '../../support/models.js';

const page = readFileSync(new URL('../../../docs/guard.md', import.meta.url), 'utf8');
const [, recipe] = page.match(/## Hooks that need more rights[^]*?```js\n([^]*?)```/)!;

describe.each([...databases, sqliteFile])("the docs' hooks for a gapless position on $name", (database) => {
  const sequelize = useModels(database);
  const { INTEGER } = DataTypes;
  const List = sequelize.define('List', { size: { type: INTEGER, defaultValue: 0 } });
  const Item = sequelize.define('Item', { ownerId: INTEGER, position: INTEGER });
  List.hasMany(Item, { foreignKey: 'listId' });
  runInThisContext(`(List, Item, Omnipotent, Op) => { ${recipe} }`)(List, Item, Omnipotent, Op);
  const ac = new AccessControl();
  ac.grant('user').execute(['read', 'delete']).where({ ownerId: '$.id' }).on('Item');
  ac.grant('user').execute('create').where({ ownerId: '$.id' }).on('Item', ['listId', 'ownerId']);
  guard(sequelize, ac);
  const as = (id) => ({ actor: ac.can('user').context({ id }) });
  const add = (id, listId, options = {}) => Item.create({ ownerId: id, listId }, { ...as(id), ...options });
  const positions = async (listId) =>
    (await Item.findAll({ where: { listId }, order: ['position'], ...root })).map(({ position }) => position);
  beforeEach(() => List.bulkCreate([{ id: 1 }, { id: 2 }], root));

  it('numbers concurrent inserts, among rows that the caller cannot see', async () => {
    await Promise.all(Array.from({ length: 12 }, (_, id) => add(id, (id % 2) + 1)));
    expect([await positions(1), await positions(2)]).toEqual(Array(2).fill([1, 2, 3, 4, 5, 6]));
  });

  it('closes the gap that a delete leaves', async () => {
    const items = [await add(1, 1), await add(2, 1), await add(3, 1)];
    await items[0].destroy(as(1));
    await Promise.all([items[1].destroy(as(2)), add(4, 1)]);
    expect(await positions(1)).toEqual([1, 2]);
  });

  it('leaves no gap after a refusal or a rollback', async () => {
    const item = await add(1, 1);
    await expect(Item.create({ ownerId: 2, listId: 1 }, as(1))).rejects.toMatchObject({ code: 'FORBIDDEN' });
    await expect(Item.create({ ownerId: 1, listId: 1, position: 1 }, as(1))).rejects.toMatchObject({
      code: 'FORBIDDEN',
    });
    await expect(item.destroy(as(2))).rejects.toMatchObject({ code: 'FORBIDDEN' });
    await expect(
      sequelize.transaction((transaction) => add(1, 1, { transaction }).then(() => Promise.reject(new Error('No.')))),
    ).rejects.toThrow('No.');
    await add(1, 1);
    expect(await positions(1)).toEqual([1, 2]);
  });
});
