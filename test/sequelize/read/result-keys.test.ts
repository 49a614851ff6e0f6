import { col, DataTypes, fn, Op } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases, isSequelizeFrom, postgres } from '../../support/databases.js';
import { FORBIDDEN, json, root, useShop } from '../../support/shop.js';

const AWKWARD = ['a.b', ' c', 'c'.repeat(300), 'Größe', 'NAME', '__proto__', 'toString', 'a$$b', '0', 'x y', '_1'];
const SETTINGS = [{}, { quoteIdentifiers: false }, { minifyAliases: true }];
const SECRETS = /ann@x|bob@x|111-11|pin|300/;

describe.each(databases)('on $name', (database) => {
  describe.each(SETTINGS)('with %o', (settings) => {
    const { User, Order, may, ann } = useShop(database, {}, settings);
    beforeEach(() => {
      may('read').mask({ email: 'email' }).on('User', ['id', 'name', 'email', 'profile.city']);
      may('read').where({ id: 1 }).on('User', ['salary']);
      may('read').on('Order');
    });
    const attempt = (call) =>
      call.then(
        (rows) => JSON.stringify([rows, rows.map?.((row) => row.dataValues)]),
        (error) => error.message,
      );

    it('no alias takes a value past its mask or its rule', async () => {
      for (const alias of AWKWARD) {
        const attributes = ['name', ['email', alias], ['profile', `${alias}p`], ['salary', `${alias}s`]];
        const include = { association: 'customer', attributes };
        for (const shape of [{}, { raw: true, nest: true, bind: {} }]) {
          expect(await attempt(User.findAll({ attributes, ...shape, actor: ann }))).not.toMatch(SECRETS);
          expect(await attempt(Order.findAll({ include, ...shape, actor: ann }))).not.toMatch(SECRETS);
        }
      }
    });

    it('a mask is shown under its alias', async () => {
      const query = { attributes: [['email', 'to.address'], 'name'], where: { id: 1 }, actor: ann };
      const raw = await User.findOne({ ...query, raw: true, nest: true });
      expect(JSON.stringify(raw)).toBe('{"to":{"address":"a***@x.io"},"name":"Ann"}');
      expect(JSON.stringify(await User.findOne(query))).toBe('{"to.address":"a***@x.io","name":"Ann"}');
    });

    it('a field is shown on just the rows that may show it', async () => {
      const rows = await User.findAll({ attributes: ['id', 'salary'], order: ['id'], actor: ann });
      expect(json(rows)).toEqual([{ id: 1, salary: 100 }, { id: 2 }, { id: 3 }]);
    });
  });

  describe('the keys of a result', () => {
    const { User, Order, Tag, ac, may, ann, as } = useShop(database);
    beforeEach(() => {
      may('read').mask({ email: 'email' }).on('User', ['id', 'name', 'email']);
    });

    it('that the database names are kept beside a mask', async () => {
      const attributes = [fn('upper', col('name')), 'email'];
      const row = await User.findByPk(1, { attributes, raw: true, actor: ann });
      expect(Object.values(row)).toEqual(['ANN', 'a***@x.io']);
    });

    it('are redacted before a hook has them renamed', async () => {
      User.addHook('beforeFind', (options) => void (options.fieldMap = { email: 'mail' }));
      expect(await User.findByPk(1, { raw: true, actor: ann })).toEqual({ id: 1, name: 'Ann', mail: 'a***@x.io' });
    });

    it.each([false, 0, null])('of an aggregate with plain: %s are redacted', async (plain) => {
      const query = { attributes: ['email'], group: ['id'], where: { id: 1 }, plain, actor: ann };
      expect(await User.aggregate('id', 'max', query)).toEqual([{ id: 1, email: 'a***@x.io', max: 1 }]);
    });

    it('cannot name the column to sort by', async () => {
      const query = { attributes: [['id', 'User.salary']], order: ['id'], raw: true, actor: ann };
      expect((await User.findAll(query)).map((row) => row['User.salary'])).toEqual([1, 2, 3]);
    });

    it('cannot pass for a hidden field by a leading space', async () => {
      await expect(User.findAll({ attributes: [['name', ' ssn']], actor: ann })).rejects.toMatchObject(FORBIDDEN);
    });

    it('of joining rows follow their rules under a through alias', async () => {
      may('read').on(['Order', 'Tag']);
      may('read').on('OrderTag', ['orderId', 'tagId']);
      may('read').where({ tagId: 1 }).on('OrderTag', ['weight']);
      ac.grant('guest').execute('read').on(['Order', 'Tag']);
      ac.grant('guest').execute('read').on('OrderTag', ['tagId']);
      const include = { association: 'tags', attributes: ['id'], through: { as: 'link' } };
      const query = { attributes: ['id'], include, where: { id: 1 }, order: [['tags', 'id', 'ASC']], actor: ann };
      const links = [
        { orderId: 1, tagId: 1, weight: 7 },
        { orderId: 1, tagId: 2 },
      ];
      const order = await Order.findOne(query);
      expect(json(order).tags.map(({ link }) => link)).toEqual(links);
      expect(order.toJSON({ actor: as(1, 'guest') }).tags[0].link).toEqual({ tagId: 1 });
      expect((await Order.findAll({ ...query, raw: true, nest: true })).map(({ tags }) => tags.link)).toEqual(links);
      const heavy = (weight) => Order.count({ include, where: { '$tags.link.weight$': weight }, actor: ann });
      expect([await heavy(7), await heavy(8)]).toEqual([1, 0]);
    });

    it.each(['name', 'orders', 'toJSON', 'dataValues', 'a.b', 'a`b', '_grantLink0'])(
      'refuse the through alias %s',
      async (alias) => {
        may('read').on(['Order', 'Tag', 'OrderTag']);
        const include = { model: Tag, as: 'tags', through: { as: alias } };
        await expect(Order.findAll({ include, actor: ann })).rejects.toThrow(/alias/);
      },
    );
  });

  describe('a join that keeps more rows', () => {
    const { Order, may, ann } = useShop(database);
    const find = (extra, actor = ann) =>
      Order.findAll({
        attributes: ['id'],
        include: { association: 'customer', attributes: ['id'], ...extra },
        order: ['id', ['customer', 'id', 'ASC']],
        raw: true,
        actor,
      });
    const joins = [{ right: true }, { or: true, required: false, where: { id: { [Op.gt]: 2 } } }];

    it.each(joins)('works with %o where no row is held back', async (join) => {
      may('read').on(['Order', 'User'], ['*']);
      expect(await find(join)).toEqual(await find(join, root));
    });

    it.each(joins)('is refused with %o where rows of the include are', async (join) => {
      may('read').on('Order');
      may('read').where({ id: 1 }).on('User');
      await expect(find(join)).rejects.toThrow('past the policy');
    });

    it('is refused from the right where rows of the parent are', async () => {
      may('read').where({ customerId: null }).on('Order');
      may('read').on('User');
      await expect(find({ right: true })).rejects.toThrow('past the policy');
    });
  });

  describe('a mask on an attribute with a getter', () => {
    const { sequelize, close } = connect(database);
    const ac = new AccessControl();
    const Wallet = sequelize.define('Wallet', {}, { timestamps: false });
    const Card = sequelize.define(
      'Card',
      {
        label: DataTypes.STRING,
        encoding: { type: DataTypes.STRING, defaultValue: 'hex' },
        number: {
          type: DataTypes.STRING,
          get() {
            return Buffer.from(this.getDataValue('number'), this.getDataValue('encoding').trim()).toString();
          },
        },
      },
      { timestamps: false },
    );
    Wallet.hasMany(Card, { as: 'cards' });
    guard(sequelize, ac);
    ac.grant('clerk').execute('read').mask({ number: 'last4' }).on('Card', ['*', '!encoding']);
    ac.grant('clerk').execute('read').on('Wallet');
    ac.grant('clerk').execute(['create', 'update']).on('Card');
    const actor = ac.can('clerk');
    const stored = Buffer.from('40009010').toString('hex');
    const masked = '****9010';
    beforeAll(async () => {
      await sequelize.sync();
      await Wallet.create({ cards: [{ number: stored }] }, { include: 'cards', actor: root });
    });
    afterAll(close);

    it('gets what the getter gives, which may read a hidden column', async () => {
      const card = await Card.findByPk(1, { actor });
      expect([card.number, card.get({ plain: true }).number, json(card).number]).toEqual([masked, masked, masked]);
      expect(card.dataValues).not.toHaveProperty('encoding');
      const raw = await Card.findByPk(1, { raw: true, actor });
      expect(raw).toEqual({ id: 1, label: null, number: masked, WalletId: 1 });
      const aliased = await Card.findByPk(1, { attributes: ['encoding', ['number', 'n']], actor });
      expect(json(aliased)).toEqual({ n: masked });
    });

    it.each([false, true])('does so in an include with separate: %s', async (separate) => {
      const wallet = await Wallet.findByPk(1, { include: { association: 'cards', separate }, actor });
      expect([wallet.cards[0].number, json(wallet).cards[0].number]).toEqual([masked, masked]);
    });

    it('does so for a row that another actor loaded', async () => {
      const card = await Card.findByPk(1, { actor: root });
      expect(card.toJSON({ actor }).number).toBe(masked);
      expect(actor.execute('read').sync().on('Card').filter(card).number).toBe(masked);
      expect(card.number).toBe('40009010');
    });

    it('does so after a write', async () => {
      const card = await Card.create({ number: stored }, { actor });
      expect([card.number, json(card).number]).toEqual([masked, masked]);
      await card.update({ label: 'x' }, { actor });
      expect((await card.reload({ actor })).number).toBe(masked);
    });

    it('names a getter that throws, without its message', async () => {
      await expect(Card.findAll({ attributes: ['number'], actor })).rejects.toThrow('getter of Card.number threw');
    });
  });
});

describe.each(postgres)('without quotes on $name', (database) => {
  const { User, may, ann } = useShop(database, {}, { quoteIdentifiers: false });

  it('an alias is never SQL', async () => {
    may('read').on('User', ['id']);
    const find = (alias) => User.findByPk(1, { attributes: [['id', alias]], raw: true, actor: ann });
    await expect(find('a, ssn_col AS b')).rejects.toThrow('would not quote');
    expect(await find('userId')).toEqual({ userid: 1 });
  });
});

describe.each(databases)('included rows under minifyAliases on $name', (database) => {
  const { sequelize, close } = connect(database, { minifyAliases: true });
  const Tag = sequelize.define('Tag', {});
  const Post = sequelize.define('Post', { open: DataTypes.BOOLEAN });
  const Link = sequelize.define('Link', { weight: DataTypes.INTEGER });
  Post.belongsToMany(Tag, { as: 'tags', through: Link });
  Tag.belongsToMany(Post, { as: 'posts', through: Link });
  const ac = new AccessControl();
  ac.grant('user').execute('read').on([Tag, Post]);
  ac.grant('user').execute('read').where({ open: true }).on(Post, ['Link.weight']);
  guard(sequelize, ac);
  afterAll(close);

  it('keep their own flags', async () => {
    await sequelize.sync();
    await Tag.create({ id: 1 }, { actor: root });
    for (const id of [1, 2]) {
      await Post.create({ id, open: id === 1 }, { actor: root });
      await Link.create({ TagId: 1, PostId: id, weight: id * 10 }, { actor: root });
    }
    const tags = await Tag.findAll({ include: 'posts', order: [['posts', 'id']], actor: ac.can('user') });
    const weights = tags.flatMap(({ posts }) => posts.map((post) => post.Link?.weight));
    // Sequelize's own nesting loses a row in which short names lie between full ones.
    const isNested = database.dialect === 'postgres' || isSequelizeFrom(37);
    expect(weights).toEqual(isNested ? [10, undefined] : []);
  });
});
