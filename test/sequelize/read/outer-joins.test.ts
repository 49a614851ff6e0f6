import { DataTypes, QueryTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { AccessControl, guard, sql } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { root } from '../../support/models.js';

const IDS = [1, 2, 3, 4, 5, 6];

// MySQL picks a plan by its statistics. Here it is left only the one in which it may forget a subquery's WHERE.
const ONLY_MATERIALIZE = "SET optimizer_switch = 'firstmatch=off,loosescan=off'";

describe.each(databases)('a relation rule in an outer join on $name', (database) => {
  const { sequelize, close } = connect(database, { pool: { max: 1 } });
  const Doc = sequelize.define('Doc', { open: DataTypes.BOOLEAN });
  const Share = sequelize.define('Share', { userId: DataTypes.INTEGER });
  const Note = sequelize.define('Note', {});
  Doc.hasMany(Share, { as: 'shares', foreignKey: 'docId' });
  Doc.hasMany(Note, { as: 'notes', foreignKey: 'docId' });
  Doc.belongsTo(Doc, { as: 'parent', foreignKey: 'parentId' });
  Note.belongsTo(Doc, { as: 'doc', foreignKey: 'docId' });
  const ac = new AccessControl();
  guard(sequelize, ac);

  beforeAll(async () => {
    await sequelize.sync();
    if (['mysql', 'mariadb'].includes(database.dialect)) await sequelize.query(ONLY_MATERIALIZE, root);
    const fill = (model, rowOf) => model.bulkCreate(IDS.map(rowOf), root);
    await fill(Doc, (id) => ({ id, open: id <= 2 }));
    await fill(Share, (id) => ({ docId: id, userId: id <= 2 ? 1 : 2 }));
    await fill(Note, (id) => ({ id, docId: id }));
  });
  afterAll(close);

  const read = (resource, more = {}) => ({ role: 'user', action: 'read', resource, ...more });
  const actorUnder = (...rules) => ac.setGrants(rules).can('user').context({ id: 1 });
  const shared = { shares: { $some: { userId: '$.id' } } };

  it('keeps unreadable rows out of an optional include', async () => {
    const actor = actorUnder(read('Note'), read('Doc', { where: shared }));
    const notes = await Note.findAll({ include: 'doc', order: ['id'], actor });
    expect(notes.map(({ doc }) => doc?.id)).toEqual([1, 2, ...Array(4).fill(undefined)]);
  });

  it("keeps them out of a template's LEFT JOIN", async () => {
    const actor = actorUnder(read('Note'), read('Doc', { where: shared }));
    const joined = sql`SELECT d.id FROM ${Note} n LEFT JOIN ${Doc} d ON d.id = n.id ORDER BY n.id`;
    const rows = await sequelize.query(joined, { type: QueryTypes.SELECT, actor });
    expect(rows.map(({ id }) => id)).toEqual([1, 2, null, null, null, null]);
  });

  it('keeps a list to the parents whose grant names it', async () => {
    const actor = actorUnder(read('Doc', { attributes: ['id'] }), read('Doc', { where: shared }), read('Note'));
    const docs = await Doc.findAll({ include: 'notes', order: ['id'], actor });
    expect(docs.map(({ notes }) => notes?.length ?? 0)).toEqual([1, 1, 0, 0, 0, 0]);
  });
});
