import { setTimeout as sleep } from 'node:timers/promises';
import { DataTypes, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, mysqlFamily, postgres, servers } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, UNSUPPORTED, usePolicyOn } from '../../support/policy-on.js';
import { signal } from '../../support/signal.js';

const { INTEGER, STRING, DATE } = DataTypes;

async function withStats(setup) {
  const Stat = setup.sequelize.define('Stat', { n: INTEGER });
  const Order = setup.sequelize.define('Order', { item: STRING });
  await setup.sequelize.sync();
  await Stat.bulkCreate(
    Array.from({ length: 50 }, (_, index) => ({ id: index + 1, n: 0 })),
    root,
  );
  setup.may('*').on('*');
  const bump = (id, transaction?) => Stat.increment('n', { where: { id }, transaction, ...root });
  /** A heavier transaction that holds row 2. Once it also asks for row 1, the database picks the other as the victim. */
  const rival = async () => {
    const transaction = await setup.sequelize.transaction();
    await bump({ [Op.gte]: 2 }, transaction);
    return () =>
      sleep(200)
        .then(() => bump(1, transaction))
        .then(() => transaction.commit());
  };
  return { ...setup, Stat, Order, bump, rival };
}

describe.each(servers)("the guard's transaction on $name", (database) => {
  const open = usePolicyOn(database);

  it.each([
    ['repeats the write under the retry option', { max: 3, match: [/deadlock/i], backoffBase: 1 }, 'saved', 1],
    ['names the deadlock without it', undefined, /deadlock/i, 0],
  ])('%s', async (_, retry, outcome, orders) => {
    const { Stat, Order, me, bump, rival } = await withStats(open(retry && { retry }));
    const stat = await Stat.findByPk(2, me);
    Stat.beforeUpdate(async (row) => {
      row.n += 1;
      await Order.create({ item: 'once' });
    });
    const collide = await rival();
    const first = await Stat.findByPk(1, me);
    let collided;
    Stat.afterUpdate(async () => {
      collided ??= root.actor.run(collide);
      await bump(stat.id);
    });
    const result = await first.update({ n: 100 }, me).then(
      () => 'saved',
      (error) => error.message,
    );
    await collided;
    expect(result).toMatch(outcome);
    expect([await Order.count(root), (await first.reload(root)).n]).toEqual([orders, orders ? 101 : 1]);
  });

  it("lets a rule's functions use the caller's connection", async () => {
    const { sequelize, may, me } = open({ pool: { max: 1, acquire: 2000 } });
    const Staff = sequelize.define('Staff', {});
    const Till = sequelize.define('Till', { sum: INTEGER });
    await sequelize.sync();
    const isStaffed = async () => (await Staff.count(root)) > 0;
    may('read').condition(isStaffed).where(isStaffed).on('Till');
    may(['create', 'update']).condition(isStaffed).item(isStaffed).on('Till');
    may('audit').item(isStaffed).on('Till');
    await sequelize.transaction(async (transaction) => {
      const options = { transaction, ...me };
      await expect(Till.count(options)).rejects.toMatchObject(FORBIDDEN);
      await Staff.create({}, { transaction, ...root });
      const tills = await Promise.all([1, 2].map((sum) => Till.create({ sum }, options)));
      await Promise.all(tills.map((till) => till.update({ sum: 5 }, options)));
      expect(await Till.sum('sum', options)).toBe(10);
      const audit = await me.actor.execute('audit').on('Till');
      expect(await audit.verify(tills[0], undefined, { transaction })).toBe(true);
    });
  });

  it('does not lock the source of a link', async () => {
    const { sequelize, may, me, sql } = open();
    const [Post, Tag] = ['Post', 'Tag'].map((name) => sequelize.define(name, {}));
    Post.belongsToMany(Tag, { as: 'tags', through: 'PostTag' });
    await sequelize.sync();
    const [post, tag] = [await Post.create({}, root), await Tag.create({}, root)];
    may('read').on(['Post', 'Tag']);
    may('update').on('Post', ['tags']);
    await post.addTag(tag, me);
    expect(await post.countTags(root)).toBe(1);
    expect(sql.join()).not.toMatch(/FOR (NO KEY )?UPDATE/);
  });
});

describe.each(postgres)('locks on $name', (database) => {
  const open = usePolicyOn(database);

  it.each([false, true])(
    'do not wait for a foreign key that points to the row (individualHooks: %s)',
    async (individualHooks) => {
      const { sequelize, may, me } = open({ dialectOptions: { lock_timeout: 1000 } });
      const Post = sequelize.define('Post', { title: STRING });
      const Comment = sequelize.define('Comment', {});
      Post.hasMany(Comment);
      Post.afterUpdate(() => {});
      await sequelize.sync();
      const post = await Post.create({}, root);
      may('*').on('*');
      await sequelize.transaction(async (transaction) => {
        await Comment.create({ PostId: post.id }, { transaction, ...root });
        await (individualHooks
          ? Post.update({ title: 'b' }, { where: {}, individualHooks, ...me })
          : post.update({ title: 'b' }, me));
      });
      expect((await post.reload(root)).title).toBe('b');
    },
  );

  it('truncate cascades where every row of every table may go', async () => {
    const { sequelize, may, me } = open();
    const [Batch, Parcel, Label] = ['Batch', 'Parcel', 'Label'].map((name) => sequelize.define(name, {}));
    Batch.hasMany(Parcel);
    Parcel.hasMany(Label);
    await sequelize.sync();
    await Label.create({}, root);
    const truncate = () => Batch.truncate({ cascade: true, ...me });
    may(['read', 'delete']).on(['Batch', 'Parcel']);
    await expect(truncate()).rejects.toMatchObject({ ...FORBIDDEN, resource: 'Label' });
    may(['read', 'delete']).on('Label');
    await sequelize.query(`CREATE TABLE ${Batch.tableName}_extra (id integer REFERENCES ${Label.tableName})`);
    await expect(truncate()).rejects.toMatchObject(UNSUPPORTED);
    await sequelize.query(`DROP TABLE ${Batch.tableName}_extra`);
    expect(await Label.count(root)).toBe(1);
    await truncate();
    expect(await Label.count(root)).toBe(0);
  });
});

describe.each(mysqlFamily)('on $name', (database) => {
  const open = usePolicyOn(database);

  it.each(['its own transaction', 'an unmanaged transaction', 'a plain query'])(
    'a write fails when a hook swallows a deadlock in %s',
    async (how) => {
      const { sequelize, Order, me, bump, rival } = await withStats(open());
      const collide = await rival();
      let collided;
      const count = async (transaction?) => {
        await bump(1, transaction);
        collided ??= collide();
        await bump(2, transaction);
      };
      const unmanaged = () => sequelize.transaction().then((own) => count(own).then(() => own.commit()));
      const inOwn = how === 'its own transaction' ? () => sequelize.transaction(count) : unmanaged;
      const attempt = () => (how === 'a plain query' ? count() : inOwn());
      Order.afterCreate(() =>
        attempt()
          .catch(attempt)
          .catch(() => {}),
      );
      await expect(Order.create({ item: 'pen' }, me)).rejects.toThrow(/deadlock/i);
      await collided;
      expect(await Order.count(root)).toBe(0);
    },
  );

  it('a setter locks only the rows that it names', async () => {
    const { sequelize, may, me } = open();
    const [Crew, Sailor] = ['Crew', 'Sailor'].map((name) => sequelize.define(name, {}));
    Crew.hasMany(Sailor);
    await sequelize.sync();
    const crew = await Crew.create({}, root);
    const sailors = await Sailor.bulkCreate([{}, {}, {}, {}, {}, {}], root);
    may('*').on('*');
    await sequelize.transaction(async (other) => {
      await Sailor.findByPk(6, { lock: true, transaction: other, ...root });
      await sequelize.transaction(async (transaction) => {
        await sequelize.query('SET SESSION innodb_lock_wait_timeout = 1', { transaction });
        await crew.setSailors(sailors.slice(0, 4), { transaction, ...me });
      });
    });
    expect(await crew.countSailors(root)).toBe(4);
  });

  it.each(['in the statement', 'under a lock'])(
    'prepared statements do not grow with the contexts: checked %s',
    async (how) => {
      const { sequelize, ac, may } = open({ pool: { max: 1 } });
      const Note = sequelize.define('Note', { n: INTEGER, closesAt: DATE });
      await sequelize.sync();
      const notes = await Note.bulkCreate(Array(20).fill({ closesAt: new Date('2999-01-01') }), root);
      const rule = may('update').where({ closesAt: { $gt: '$.now' } });
      (how === 'under a lock' ? rule.item(() => true) : rule).on('Note');
      const prepared = async () =>
        Number((await sequelize.query("SHOW SESSION STATUS LIKE 'Com_stmt_prepare'", { plain: true })).Value);
      const before = await prepared();
      for (const note of notes)
        await note.update({ n: 1 }, { actor: ac.can('user').context({ now: new Date(note.id * 1e9) }) });
      expect((await prepared()) - before).toBeLessThan(3);
      expect(await Note.sum('n', root)).toBe(20);
    },
  );
});

describe.each(databases)('what outlives a write on $name', (database) => {
  const open = usePolicyOn(database);

  it.each(['a hook', 'a validator'])('works, although %s of a failed write has started it', async (who) => {
    const { sequelize, may, me } = open();
    const [failed, done] = [signal(), signal()];
    const later = () =>
      void failed.then(() => Log.create({ text: 'late', secret: 's' }, me)).then(done.give, done.give);
    const User = sequelize.define('User', { email: STRING }, { validate: who === 'a validator' ? { later } : {} });
    const Log = sequelize.define('Log', { text: STRING, secret: STRING });
    if (who === 'a hook') User.beforeCreate(later);
    User.afterCreate(() => Promise.reject(new Error('no')));
    await sequelize.sync();
    may('create').on('*');
    may('read').on('Log', ['text']);
    await expect(User.create({}, me)).rejects.toThrow('no');
    failed.give();
    expect((await done).get()).toEqual({ id: 1, text: 'late' });
    expect([await User.count(root), await Log.count(root)]).toEqual([0, 1]);
  });

  it('leaves the nested instances of an undone create as they were', async () => {
    const { sequelize, may, me } = open();
    const Order = sequelize.define('Order', {});
    const Line = sequelize.define('Line', { n: INTEGER });
    Order.hasMany(Line, { as: 'lines' });
    let fails = true;
    Order.afterCreate(() => (fails ? Promise.reject(new Error('no')) : undefined));
    await sequelize.sync();
    may('*').on('*');
    const order = Order.build({ lines: [{ n: 1 }] }, { include: 'lines' });
    await expect(order.save(me)).rejects.toThrow('no');
    fails = false;
    await order.save(me);
    expect(await order.countLines(root)).toBe(1);
  });
});

describe.each(databases)('the query interface on $name', (database) => {
  const open = usePolicyOn(database);

  it.each([
    ['refuse', 'RAW_SQL', 'OLD'],
    ['trust', undefined, 'NEW'],
  ])("counts as raw SQL under rawSql: '%s', even with an instance", async (rawSql, code, stored) => {
    const { sequelize, may, me } = open({}, { rawSql });
    const Depot = sequelize.define('Depot', { code: STRING });
    await sequelize.sync();
    may('read').on('*');
    const depot = await Depot.create({ code: 'OLD' }, root);
    const update = () =>
      sequelize.getQueryInterface().update(depot, Depot.getTableName(), { code: 'NEW' }, { id: depot.id });
    expect((await me.actor.run(update).catch((error) => error)).code).toBe(code);
    const baseSave = Object.getPrototypeOf(Depot).prototype.save;
    await expect(me.actor.run(() => baseSave.call(depot.set('code', 'BASE')))).rejects.toMatchObject(UNSUPPORTED);
    expect((await depot.reload(root)).code).toBe(stored);
  });
});
