// One policy in each library: a user may do four actions on many resources, on the rows that they own.
const ACTIONS = ['read', 'create', 'update', 'delete'];
const USER = 7;

const LIBRARIES = {
  async ours({ rules, depth, models }) {
    const { AccessControl, guard } = await import('sequelize-grants');
    const ac = new AccessControl();
    for (const { action, resource } of rules)
      ac.grant('role0').execute(action).where({ ownerId: '$.user.id' }).on(resource);
    for (let level = 1; level <= depth; level++) ac.grant(`role${level}`).extend(`role${level - 1}`);
    if (models) {
      const { Sequelize, DataTypes } = await import('sequelize');
      const sequelize = new Sequelize({ dialect: 'sqlite' });
      for (const name of new Set(rules.map(({ resource }) => resource)))
        sequelize.define(name, { ownerId: DataTypes.INTEGER });
      guard(sequelize, ac);
    }
    const role = `role${depth}`;
    return ({ action, resource, row }) =>
      ac
        .can(role)
        .context({ user: { id: USER } })
        .execute(action)
        .sync()
        .on(resource)
        .allows(row);
  },

  async casl({ rules, prebuilt, questions }) {
    const { AbilityBuilder, createMongoAbility, subject } = await import('@casl/ability');
    const abilityFor = (user) => {
      const { can, build } = new AbilityBuilder(createMongoAbility);
      for (const { action, resource } of rules) can(action, resource, { ownerId: user.id });
      return build();
    };
    for (const { resource, row } of questions) subject(resource, row);
    const ability = abilityFor({ id: USER });
    return prebuilt
      ? ({ action, row }) => ability.can(action, row)
      : ({ action, row }) => abilityFor({ id: USER }).can(action, row);
  },

  async roleAcl({ rules }) {
    const { AccessControl } = await import('role-acl');
    const ac = new AccessControl();
    const condition = { Fn: 'EQUALS', args: { requester: '$.owner' } };
    for (const { action, resource } of rules) ac.grant('user').condition(condition).execute(action).on(resource);
    return ({ action, resource, row }) =>
      ac.can('user').context({ requester: USER, owner: row.ownerId }).execute(action).sync().on(resource).granted;
  },

  async accesscontrol({ rules }) {
    const { AccessControl } = await import('accesscontrol');
    const ac = new AccessControl({}, { policy: { ownerField: 'ownerId' } });
    for (const { action, resource } of rules) ac.grant('user')[`${action}Own`](resource);
    const methods = Object.fromEntries(ACTIONS.map((action) => [action, `${action}Own`]));
    return ({ action, resource, row }) =>
      ac.can('user', { user: { id: USER }, [resource]: row })[methods[action]](resource).granted;
  },

  async casbin({ rules }) {
    const { newEnforcer, newModelFromString } = await import('casbin');
    const enforcer = await newEnforcer(
      newModelFromString(`
        [request_definition]
        r = sub, type, act, obj
        [policy_definition]
        p = role, type, act
        [policy_effect]
        e = some(where (p.eft == allow))
        [matchers]
        m = r.type == p.type && r.act == p.act && r.sub.role == p.role && r.obj.ownerId == r.sub.id`),
    );
    await enforcer.addPolicies(rules.map(({ action, resource }) => ['user', resource, action]));
    return ({ action, resource, row }) => enforcer.enforceSync({ id: USER, role: 'user' }, resource, action, row);
  },
};

export async function setUp({ library, size = 400, depth = 0, ...settings }) {
  const names = Array.from({ length: size / 4 }, (_, index) => `thing${index}`);
  const rules = names.flatMap((resource) => ACTIONS.map((action) => ({ action, resource })));
  // 40 rules from all over the policy, each asked of a row of the user's own and of someone else's.
  const questions = Array.from({ length: 80 }, (_, index) => ({
    action: ACTIONS[(index >> 1) % 4],
    resource: names[Math.floor(((index >> 3) * names.length) / 10)],
    row: { id: index, ownerId: index % 2 ? USER : USER + 1 },
  }));
  const decide = await LIBRARIES[library]({ rules, depth, questions, ...settings });
  return { works: { decide: (index) => decide(questions[index % 80]) } };
}
