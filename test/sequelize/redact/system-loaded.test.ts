import { col, DataTypes, fn } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { json, root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;

describe.each(databases)('the JSON of a row that the system has loaded, on $name', (database) => {
  const open = usePolicyOn(database);

  async function docs() {
    const { sequelize, ac, may, me } = open({ define: { timestamps: false, underscored: true } });
    const title = { type: STRING, validate: { notEmpty: true } };
    const Doc = sequelize.define('Doc', { title, secret: STRING, ownerId: INTEGER, pageCount: INTEGER });
    const Shelf = sequelize.define('Shelf', {});
    Shelf.hasMany(Doc, { as: 'docs', foreignKey: 'shelfId' });
    await sequelize.sync();
    const rows = [1, 2].map((ownerId) => ({ ownerId, title: `of ${ownerId}`, secret: 'SECRET', pageCount: 1 }));
    await Shelf.create({ docs: [] }, root);
    await Doc.bulkCreate(
      rows.map((row) => ({ ...row, shelfId: 1 })),
      root,
    );
    may('read').on('Shelf');
    may(['read', 'update']).where({ ownerId: '$.id' }).on('Doc', ['id', 'title', 'ownerId']);
    ac.grant('admin').execute('read').on('Doc');
    return { Doc, Shelf, ac, me };
  }

  it.each([
    ['a column', 'secret'],
    ['an expression', fn('upper', col('secret'))],
  ])("does not show %s that has taken a readable column's name", async (_, source) => {
    const { Doc, Shelf, ac, me } = await docs();
    const attributes = ['id', 'ownerId', 'shelfId', [source, 'title']];
    const doc = await Doc.findByPk(1, { attributes, ...root });
    expect(doc.toJSON(me)).toEqual({ id: 1, ownerId: 1 });
    expect(doc.toJSON({ actor: ac.can('admin') }).title).toBe('SECRET');
    for (const separate of [false, true]) {
      const shelf = await Shelf.findByPk(1, { include: { association: 'docs', attributes, separate }, ...root });
      expect(shelf.toJSON(me).docs).toEqual([{ id: 1, ownerId: 1 }]);
    }
  });

  it.each(['title', 'extra'])(
    'does not show a value computed as "%s" after a partial reload or a write',
    async (name) => {
      const { Doc, ac, me } = await docs();
      const admin = { actor: ac.can('admin') };
      const steps = [
        (doc) => doc.reload({ attributes: ['id'], ...root }),
        (doc) => doc.reload({ attributes: ['id'], ...me }),
        (doc) => doc.reload({ attributes: ['id'], ...admin }),
        (doc) => doc.set('ownerId', 1).changed('ownerId', true).save(me),
        (doc) => doc.increment('ownerId', { by: 0, ...me }),
      ];
      const load = (source, by) => Doc.findByPk(1, { attributes: ['id', 'ownerId', [source, name]], ...by });
      for (const step of steps)
        for (const loader of [root, admin]) {
          const doc = await load('secret', loader);
          await step(doc);
          expect(doc.toJSON(me), String(step)).toEqual({
            id: 1,
            ownerId: 1,
            ...(doc.title === 'of 1' && { title: 'of 1' }),
          });
        }
      const own = await load(fn('upper', col('title')), me);
      expect((await own.reload({ attributes: ['id'], ...me })).toJSON(me)[name]).toBe('OF 1');
      const system = await load('secret', root);
      expect((await system.reload({ attributes: ['id'], ...admin })).toJSON(admin)[name]).toBe('SECRET');
    },
  );

  it('is not tested by a value that has taken the name of a column in a rule', async () => {
    const { Doc, me } = await docs();
    const load = (id, owner) => Doc.findByPk(id, { attributes: ['title', owner], ...root });
    expect((await load(2, ['page_count', 'ownerId'])).toJSON(me)).toEqual({});
    expect((await load(1, ['owner_id', 'ownerId'])).toJSON(me)).toEqual({ title: 'of 1', ownerId: 1 });
  });

  it('is not opened by an unsaved change, also inside an error', async () => {
    const { Doc, me } = await docs();
    const [own, other] = await Doc.findAll({ order: ['id'], ...root });
    const error = await other.update({ ownerId: 1, title: '' }, me).catch((thrown) => thrown);
    expect(me.actor.run(() => json([other, error.errors[0].instance]))).toEqual([{}, {}]);
    expect(own.set('title', 'draft').toJSON(me)).toEqual({ id: 1, title: 'draft', ownerId: 1 });
    await other.update({ title: 'given' }, root);
    await other.save(root);
    expect(other.toJSON(me)).toEqual({ id: 2, title: 'given', ownerId: 1 });
  });

  it('follows the new values in its after-hook', async () => {
    const { Doc, me } = await docs();
    const sent = [];
    Doc.afterUpdate((doc) => void sent.push(doc.toJSON(me).title));
    for (const doc of await Doc.findAll({ order: ['id'], ...root }))
      await doc.update({ ownerId: 3 - doc.ownerId }, root);
    expect(sent).toEqual([undefined, 'of 2']);
  });
});
