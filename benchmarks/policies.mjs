/** The policy of each kind of shop, and the same checks as an application would write them by hand. */
import { literal, Op } from 'sequelize';

const POLICIES = {
  /** A tenant wall and a membership rule. */
  ordinary(ac) {
    const isMember = { teamMembers: { $some: { userId: '$.user.id' } } };
    const presets = { tenantId: '$.user.tenantId', ownerId: '$.user.id' };
    const otherTenant = { tenantId: { $ne: '$.user.tenantId' } };
    ac.deny('*').execute('*').where(otherTenant).on(['Order', 'User', 'Line']);
    ac.grant('user').execute(['read', 'update']).where(isMember).on('Order');
    ac.grant('user').execute('create').where(isMember).set(presets).on('Order');
  },

  /** An owner rule. */
  plain(ac) {
    const owned = { ownerId: '$.user.id' };
    ac.grant('user').execute(['read', 'update']).where(owned).on('Order');
    ac.grant('user')
      .execute('create')
      .set({ ...owned, tenantId: '$.user.tenantId' })
      .on('Order');
  },
};

/** Only a guarded contender loads the package. */
export async function policyOf(model) {
  const { AccessControl } = await import('sequelize-grants');
  const ac = new AccessControl();
  POLICIES[model](ac);
  ac.grant('user').execute('read').on(['User', 'Line']);
  return ac;
}

/** Guards the shop, and returns a function that gives a user's actor. */
export async function guardShop({ sequelize }, { model = 'ordinary' } = {}) {
  const { guard } = await import('sequelize-grants');
  const ac = await policyOf(model);
  if (sequelize.models.Audit) ac.grant('user').execute('create').on('Audit');
  guard(sequelize, ac);
  return (user) => ac.can('user').context({ user });
}

/** A subquery for the teams of the user whose key is `id`. */
export function teamsSql({ sequelize, Member }) {
  const [teamId, userId, members] = ['teamId', 'userId', Member.tableName].map((name) =>
    sequelize.getQueryInterface().quoteIdentifier(name),
  );
  return (id) => `(SELECT ${teamId} FROM ${members} WHERE ${userId} = ${id})`;
}

export const VISIBLE = { Order: { exclude: ['margin'] }, User: { exclude: ['passwordHash'] } };

/** The find options that keep a user to their orders and to what those include, and the check before an insert. */
export function checksByHand(shop, { model = 'ordinary' } = {}) {
  if (model === 'plain') return { where: ({ id }) => ({ ownerId: id }), include: () => ['owner', 'lines'] };
  const teamsOf = teamsSql(shop);
  return {
    attributes: VISIBLE.Order,
    where: ({ id, tenantId }) => ({ tenantId, teamId: { [Op.in]: literal(teamsOf(id)) } }),
    include: ({ tenantId }) => [
      { association: 'owner', attributes: VISIBLE.User, where: { tenantId }, required: false },
      { association: 'lines', where: { tenantId }, required: false },
    ],
    async beforeInsert({ id }, rows) {
      const teamId = [...new Set(rows.map((row) => row.teamId))];
      const found = await shop.Member.findAll({ attributes: ['teamId'], where: { userId: id, teamId }, raw: true });
      if (found.length < teamId.length) throw Object.assign(new Error('Not a member.'), { status: 403 });
    },
  };
}
