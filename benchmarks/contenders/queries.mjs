import { DataTypes, literal, Op } from 'sequelize';
import { defineShop } from '../shop.mjs';

const RULES = {
  owner: { ownerId: '$.user.id' },
  member: { teamMembers: { $some: { userId: '$.user.id' } } },
  viaTeam: { team: { members: { $some: { userId: '$.user.id' } } } },
};

/** A subquery for a user's teams. Like its rule, that of `viaTeam` goes through the table of teams. */
function teamsSql({ sequelize, Member, Team }, rule) {
  const [teamId, userId, members, teams] = ['teamId', 'userId', Member.tableName, Team.tableName].map((name) =>
    sequelize.getQueryInterface().quoteIdentifier(name),
  );
  const memberships = (id) => `(SELECT ${teamId} FROM ${members} WHERE ${userId} = ${id})`;
  return rule === 'member' ? memberships : (id) => `(SELECT id FROM ${teams} WHERE id IN ${memberships(id)})`;
}

/** Each way to keep a user to their rows is a function that runs `query` with the options that do so. */
const WAYS = {
  async guarded({ sequelize }, { rule }) {
    const { AccessControl, guard } = await import('sequelize-grants');
    const ac = new AccessControl();
    ac.grant('user').execute(['read', 'create', 'update']).where(RULES[rule]).on('Order');
    ac.grant('user').execute('read').on(['User', 'Line']);
    guard(sequelize, ac);
    return (id, query) => query({ actor: ac.can('user').context({ user: { id } }) });
  },

  where(shop, { rule }) {
    if (rule === 'owner') return (id, query) => query({ where: { ownerId: id } });
    const teamsOf = teamsSql(shop, rule);
    return (id, query) => query({ where: { teamId: { [Op.in]: literal(teamsOf(id)) } } });
  },

  // With a pool, a setting is safe from other requests only inside a transaction.
  rowSecurity({ sequelize }, { role }) {
    sequelize.addHook('afterConnect', (connection) => connection.query(`SET ROLE ${role}`));
    return (id, query) =>
      sequelize.transaction(async (transaction) => {
        await sequelize.query(`SET LOCAL app.user_id = ${id}`, { transaction });
        return query({ transaction });
      });
  },

  unguarded: () => (_, query) => query({}),

  // Another model uses the attribute rules and the history. Those of the shop do not.
  async bystander({ sequelize }) {
    const { attributeRules } = await import('sequelize-grants');
    const { trackHistory } = await import('sequelize-grants/history');
    sequelize.define(
      'Other',
      { pin: { type: DataTypes.STRING, hidden: true, trim: true, noUpdate: true } },
      { history: true },
    );
    attributeRules(sequelize);
    trackHistory(sequelize, { log() {} });
    return (_, query) => query({});
  },
};

function reads({ Order }, as, users) {
  const read = (query) => ({ run: (index) => as(((index * 7) % users) + 1, query) });
  const byId = [['id', 'ASC']];
  return {
    findByPk: {
      run(index) {
        const user = ((index * 7) % users) + 1;
        const id = user + users * (index % 100);
        // findByPk ignores a where, so by hand it is a findOne.
        return as(user, (options) =>
          options.where ? Order.findOne({ where: { id, ...options.where } }) : Order.findByPk(id, options),
        );
      },
    },
    page: read((options) => Order.findAll({ ...options, order: byId, limit: 50 })),
    includes: read((options) =>
      Order.findAll({ ...options, include: ['owner', 'lines'], order: [...byId, ['lines', 'id', 'ASC']], limit: 50 }),
    ),
    count: read((options) => Order.count(options)),
  };
}

function writes({ Order, Member, sequelize }, as, { orders, users, teams }) {
  const userOf = (index) => (index % users) + 1;
  const fresh = (user, index) => ({
    title: `New ${index}`,
    status: 'new',
    total: 1,
    margin: 1,
    paid: false,
    ownerId: user,
    teamId: ((user - 1) % teams) + 1,
  });
  const shown = ({ title, ownerId, teamId }) => ({ title, ownerId, teamId });
  // Past the models, so that it is the same statement for each contender, and needs no actor.
  const removeNew = () => sequelize.getQueryInterface().bulkDelete(Order.tableName, { id: { [Op.gt]: orders } });
  let counter = process.pid * 1000;
  // `create` and `save` take no where, so by hand the membership is looked up first.
  const asMember = async (userId, { teamId }, write) => {
    if (!(await Member.findOne({ where: { userId, teamId }, raw: true }))) throw new Error('Not a member.');
    return write();
  };
  return {
    create: {
      run(index) {
        const values = fresh(userOf(index), index);
        return as(values.ownerId, (options) =>
          options.where ? asMember(values.ownerId, values, () => Order.create(values)) : Order.create(values, options),
        );
      },
      show: shown,
    },
    save: {
      before: (index) => as(userOf(index), (options) => Order.findByPk(userOf(index), options)),
      run: (order) =>
        as(order.ownerId, (options) => {
          order.set('total', counter++ % 1e9);
          return options.where ? asMember(order.ownerId, order, () => order.save()) : order.save(options);
        }),
      show: shown,
    },
    update: {
      run: (index) =>
        as(userOf(index), (options) => {
          const ids = Array.from({ length: 40 + (index % 2) * 20 }, (_, step) => userOf(index) + step * users);
          return Order.update({ total: counter++ % 1e9 }, { ...options, where: { ...options.where, id: ids } });
        }),
    },
    bulkCreate: {
      before: (index) => Array.from({ length: 10_000 }, (_, row) => fresh(userOf(index), row)),
      run: (rows) => as(rows[0].ownerId, (options) => Order.bulkCreate(rows, options)),
      show: (rows) => rows.map(shown),
      after: removeNew,
    },
  };
}

export async function setUp({ url, prefix, way, ...settings }) {
  const shop = defineShop(url, prefix, { pool: { max: 1, idle: 3_600_000 } });
  const as = await WAYS[way](shop, settings);
  return {
    works: { ...reads(shop, as, settings.users), ...writes(shop, as, settings) },
    /** The statements of one call. */
    async inspect({ before, run, after }) {
      const input = before ? await before(3) : 3;
      const sent = [];
      shop.sequelize.options.logging = (text) => sent.push(text.replace(/^Executing \(.*?\): /, ''));
      await run(input);
      shop.sequelize.options.logging = false;
      await after?.();
      return sent;
    },
    close: () => shop.sequelize.close(),
  };
}
