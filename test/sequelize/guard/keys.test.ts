import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { FORBIDDEN, ids, root, useShop } from '../../support/shop.js';

describe.each(databases)('links by a source key on $name', (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const Club = sequelize.define('Club', {
    slug: { type: DataTypes.STRING(20), unique: true },
    ownerId: { type: DataTypes.INTEGER, allowNull: false },
  });
  const Person = sequelize.define('Person', {});
  const Seat = sequelize.define('Seat', { isAdmin: DataTypes.BOOLEAN });
  const Log = sequelize.define('Log', {});
  Club.belongsToMany(Person, {
    as: 'people',
    through: Seat,
    sourceKey: 'slug',
    foreignKey: 'slug',
    constraints: false,
  });
  const ac = new AccessControl();
  guard(sequelize, ac, { except: [Log] });
  const actor = ac.can('user').context({ id: 1 });
  const seats = () =>
    Seat.findAll({ order: ['slug', 'PersonId'], actor: root }).then((all) =>
      all.map((seat) => `${seat.slug} ${seat.PersonId}`),
    );
  afterAll(close);
  beforeAll(async () => {
    await sequelize.sync();
    await root.run(async () => {
      await Club.bulkCreate([
        { slug: 'mine', ownerId: 1 },
        { slug: 'theirs', ownerId: 2 },
      ]);
      await Person.bulkCreate([{}, {}]);
      await Seat.create({ slug: 'theirs', PersonId: 2 });
    });
  });
  beforeEach(() => {
    ac.reset().grant('user').execute(['read', 'update']).where({ ownerId: '$.id' }).on('Club', ['*', 'people']);
    ac.grant('user').execute(['read', 'create']).on('Person');
  });

  it('are read and changed only under the key that is stored', () =>
    actor.run(async () => {
      const club = await Club.findByPk(1);
      await club.setPeople([1]);
      expect(ids(await club.getPeople())).toEqual([1]);
      club.set('slug', 'theirs');
      expect(await club.getPeople()).toEqual([]);
      await expect(club.setPeople([1])).rejects.toMatchObject(FORBIDDEN);
      expect(await seats()).toEqual(['mine 1', 'theirs 2']);
    }));

  it('take no unlisted column from an object that is put on a nested row', async () => {
    const create = (slug) => {
      const club = Club.build({ slug, ownerId: 1, people: [{}] }, { include: 'people' });
      club.people[0].Seat = { isAdmin: true };
      return club.save({ actor });
    };
    ac.grant('user').execute('create').on('Club', ['*', 'people']);
    await expect(create('a')).rejects.toMatchObject({ ...FORBIDDEN, fields: ['people.Seat.isAdmin'] });
    ac.grant('user').execute('create').on('Club', ['*', 'people', 'Seat.isAdmin']);
    await create('b');
    expect(await Seat.count({ where: { isAdmin: true }, actor: root })).toBe(1);
  });

  it('fills a preset before a bulkCreate validates rows for individual hooks', async () => {
    ac.grant('user').execute('create').set({ ownerId: '$.id' }).on('Club', ['slug']);
    const [club] = await Club.bulkCreate([{ slug: 'c' }], { individualHooks: true, validate: true, actor });
    expect(club.ownerId).toBe(1);
  });

  it('leaves an unguarded row that is gone to Sequelize', async () => {
    const log = await Log.create({}, { actor });
    await log.destroy({ actor });
    await log.destroy({ actor });
    expect(await Log.count()).toBe(0);
  });
});

describe.each(databases)('the key that finds a row on $name', (database) => {
  const { Order, Invoice, Line, OrderTag, may, stored, ann } = useShop(database);

  it('is no change', async () => {
    may('read').on(['Order', 'Line', 'Invoice']);
    may('update').on(['Line', 'Invoice'], ['orderId']);
    await Line.build({ id: 1, orderId: 2 }, { isNewRecord: false }).save({ actor: ann });
    await expect(Line.build({ id: 1, cost: 2 }, { isNewRecord: false }).save({ actor: ann })).rejects.toMatchObject({
      fields: ['cost'],
    });
    await expect(Line.update({ id: 9 }, { where: { id: 1 }, actor: ann })).rejects.toMatchObject({ fields: ['id'] });
    expect([await stored(Line, 'orderId'), await stored(Invoice, 'orderId')]).toEqual([
      [2, 1, 2, 3],
      [2, 3],
    ]);
  });

  it.runIf(database.dialect === 'postgres')('comes back alone under plain, redacted', async () => {
    may(['read', 'update']).on('Line', ['product']);
    const [, line] = await Line.update(
      { product: 'x' },
      { where: { id: 1 }, returning: true, plain: true, actor: ann },
    );
    expect(line.get()).toEqual({ id: 1, product: 'x' });
  });

  it.each([
    ['its name', () => 'OrderTag'],
    ['its model', () => ({ model: OrderTag })],
  ])('may name its through model by %s', async (_, through) => {
    may('read').on('*');
    const order = await Order.findByPk(1, { include: { association: 'tags', through: through() }, actor: ann });
    expect(order.tags.map((tag) => tag.OrderTag.weight).sort()).toEqual([7, 8]);
    await expect(
      Order.findAll({ include: { association: 'tags', through: { model: Line } }, actor: ann }),
    ).rejects.toMatchObject({ code: 'UNSUPPORTED' });
  });
});
