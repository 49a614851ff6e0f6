import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { json, root, useModels } from '../../support/models.js';

describe.each(databases)('joins that Sequelize brackets twice on $name', (database) => {
  const sequelize = useModels(database);
  const [A, B, C, D, E] = [...'ABCDE'].map((name) =>
    sequelize.define(name, { open: DataTypes.BOOLEAN }, { timestamps: false }),
  );
  A.hasMany(B, { as: 'bs' });
  B.hasMany(C, { as: 'cs' });
  C.hasMany(D, { as: 'ds' });
  B.hasMany(E, { as: 'es' });
  const ac = new AccessControl();
  ac.grant('user').execute('read').on('A', ['id', 'bs.id', 'bs.es.id', 'bs.cs.id']);
  ac.grant('user').execute('read').where({ open: true }).on('A', ['bs.cs.ds.id']);
  guard(sequelize, ac);

  it('shows the innermost rows by a condition on the outermost', async () => {
    for (const id of [1, 2]) {
      await A.create({ id, open: id === 1 }, root);
      for (const [model, key] of [
        [B, 'AId'],
        [C, 'BId'],
        [D, 'CId'],
        [E, 'BId'],
      ])
        await model.create({ id, [key]: id }, root);
    }
    const cs = { association: 'cs', include: [{ association: 'ds', required: true }] };
    const include = { association: 'bs', include: [cs, { association: 'es', required: true }] };
    const found = json(await A.findAll({ include, order: ['id'], actor: ac.can('user') }));
    expect(found.map(({ bs }) => bs[0].cs)).toEqual([[{ id: 1, ds: [{ id: 1 }] }], []]);
  });
});
