import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { trackHistory } from '../../../src/history/index.js';
import { databases, isSequelizeFrom, mysqlFamily, postgres, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING, BOOLEAN } = DataTypes;
const column = async (model, name) => (await model.findAll({ order: ['id'], ...root })).map((row) => row.get(name));

describe.each([sqlite, ...postgres])('an upsert under a partial index on $name', (database) => {
  const open = usePolicyOn(database);
  const conflict = { conflictFields: ['sku'], conflictAttributes: ['sku'], conflictWhere: { live: true } };

  async function prices() {
    const setup = open();
    const indexes = [{ unique: true, fields: ['sku'], where: { live: true } }];
    const attributes = { shopId: INTEGER, sku: STRING, live: BOOLEAN, cents: INTEGER };
    const Price = setup.sequelize.define('Price', attributes, { indexes, history: true });
    await setup.sequelize.sync();
    await Price.bulkCreate(
      [false, true].map((live) => ({ shopId: 1, sku: 'A', live, cents: 1 })),
      root,
    );
    return { ...setup, Price, offer: (live, cents) => ({ shopId: 1, sku: 'A', live, cents }) };
  }

  it('meets only the indexed row, and only with a row that the index covers', async () => {
    const { Price, may, me, offer } = await prices();
    may('*').where({ shopId: '$.id' }).on('Price');
    await Price.upsert(offer(false, 2), { ...conflict, ...me });
    await Price.upsert(offer(true, 3), { ...conflict, ...me });
    await Price.bulkCreate([offer(false, 4)], { updateOnDuplicate: ['cents'], ...conflict, ...me });
    expect(await column(Price, 'cents')).toEqual([1, 3, 2, 4]);
  });

  it('may name a field that is readable on some rows only', async () => {
    const { Price, may, me, offer } = await prices();
    may('read').on('Price', ['sku']);
    may('*').where({ shopId: '$.id' }).on('Price');
    await Price.upsert(offer(true, 3), { ...conflict, ...me });
    await Price.update({ shopId: 2 }, { where: {}, ...root });
    await expect(Price.upsert(offer(true, 4), { ...conflict, ...me })).rejects.toMatchObject(FORBIDDEN);
    expect(await column(Price, 'cents')).toEqual([1, 3]);
  });

  it('fails as it does without the guard where no index fits', async () => {
    const { Price, may, me, offer } = await prices();
    may('*').where({ shopId: '$.id' }).on('Price');
    for (const options of [root, me])
      await expect(Price.upsert(offer(true, 9), { conflictFields: ['shopId'], ...options })).rejects.toThrow(
        /ON CONFLICT/,
      );
    expect(await column(Price, 'cents')).toEqual([1, 1]);
  });

  it.runIf(isSequelizeFrom(31))('is recorded in the history as what it was', async () => {
    const { Price, sequelize, offer } = await prices();
    const types = [];
    trackHistory(sequelize, { log: (entries) => types.push(...entries.map(({ action }) => action)) });
    for (const live of [false, true]) await Price.upsert(offer(live, 2), { ...conflict, ...root });
    expect(types).toEqual(['create', 'update']);
  });
});

describe.each(mysqlFamily)('an upsert on $name', (database) => {
  const open = usePolicyOn(database);

  it('meets the row that the database would, whatever the type of the value', async () => {
    const { sequelize, may, me } = open();
    const Doc = sequelize.define('Doc', { code: { type: STRING(9), unique: true }, ownerId: INTEGER, n: INTEGER });
    await sequelize.sync();
    await Doc.bulkCreate(
      ['a', 'b'].map((code) => ({ code, ownerId: 1, n: 0 })),
      root,
    );
    may('*').where({ ownerId: '$.id' }).on('Doc');
    await Doc.upsert({ code: 0, ownerId: 1, n: 1 }, me);
    await Doc.bulkCreate([{ id: 2, code: 'a', ownerId: 1, n: 2 }], { updateOnDuplicate: ['n'], ...me });
    expect(await column(Doc, 'n')).toEqual([0, 2, 1]);
  });
});

describe.each(databases)('beforeUpsert on $name', (database) => {
  const open = usePolicyOn(database);

  it("gets the caller's own values, and cannot write through them", async () => {
    const { sequelize, may, me } = open();
    const Badge = sequelize.define('Badge', { title: STRING });
    Badge.beforeUpsert((values) => void (values.title = 'seen'));
    await sequelize.sync();
    may('*').where({ title: 'gold' }).on('Badge');
    const input = { id: 1, title: 'gold' };
    await Badge.upsert(input, me);
    expect([input.title, ...(await column(Badge, 'title'))]).toEqual(['seen', 'gold']);
  });
});
