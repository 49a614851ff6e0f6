import { DataTypes, json } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const at = (path, value) => path.split('.').reduceRight((inner, key) => ({ [key]: inner }), value);

describe.each(databases)('a number in the JSON path of a filter, on $name', (database) => {
  const open = usePolicyOn(database);

  async function finder(attributes, meta) {
    const { sequelize, may, me } = open();
    const Item = sequelize.define('Item', { meta: DataTypes.JSON });
    await sequelize.sync();
    await Item.create({ meta }, root);
    may('read').on('Item', attributes);
    const count = (where) =>
      Item.findAll({ where, ...me }).then(
        ({ length }) => length,
        ({ code, message }) => code ?? message,
      );
    const sort = (path) =>
      Item.findAll({ order: [[path, 'ASC']], ...me }).then(
        () => 'sorted',
        ({ code, message }) => code ?? message,
      );
    return { count, sort };
  }

  it.each([
    ['a hidden key of digits', ['*', '!meta.by.7'], { by: { 7: { cost: 'x' } } }, 'meta.by.7.cost'],
    ['a key that only looks like a place', ['id', 'meta.by.cost'], { by: { 0: { cost: 'x' } } }, 'meta.by.0.cost'],
    ['a hidden key below any key', ['*', '!meta.*.pay'], { 7: { pay: { cost: 'x' } } }, 'meta.7.pay.cost'],
    ['a hidden key of an item', ['*', '!meta.lines.cost'], { lines: [{ cost: 'x' }] }, 'meta.lines.0.cost'],
    ['a hidden key of the last item', ['*', '!meta.lines.cost'], { lines: [{ cost: 'x' }] }, 'meta.lines.-1.cost'],
  ])('does not test %s', async (_, attributes, meta, path) => {
    const { count } = await finder(attributes, meta);
    expect(await count(at(path, 'x'))).toBe(await count(at(path, 'y')));
    expect(await count(json(path, 'x'))).toBe(await count(json(path, 'y')));
    expect([0, 'FORBIDDEN']).toContain(await count(at(path, 'x')));
  });

  it.each([[['*', '!meta.lines.cost']], [['id', 'meta.lines.name']]])(
    'tests a readable key of an item under %j',
    async (attributes) => {
      const { count, sort } = await finder(attributes, { lines: [{ name: 'x', cost: 1 }] });
      const path = 'meta.lines.0.name';
      expect([await count(at(path, 'x')), await count(at(path, 'y')), await sort(path)]).toEqual([1, 0, 'sorted']);
    },
  );
});
