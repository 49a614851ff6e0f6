import { Buffer } from 'node:buffer';
import { DataTypes } from 'sequelize';
import { DIMENSIONS } from '../growth/dimensions.mjs';
import { defineOffice, TENANT, upTo } from '../growth/office.mjs';

/** Guards the office with a tenant wall and these grants. Only a guarded contender loads the package. */
async function guardOffice({ sequelize }, grants) {
  const { AccessControl, guard } = await import('sequelize-grants');
  const ac = new AccessControl(grants);
  const otherTenant = { tenantId: { $ne: '$.tenantId' } };
  ac.deny('*').execute('*').where(otherTenant).on(['Team', 'Project', 'Task', 'Note', 'Folder', 'Seat']);
  guard(sequelize, ac);
  return ac;
}

async function callOf(office, { work, size, guarded }) {
  const dimension = DIMENSIONS[work];
  if (!guarded) return () => dimension.byHand(office, size);
  const ac = await guardOffice(office, dimension.grants(size));
  const roles = dimension.roles?.(size) ?? 'user';
  const actorOf = () => ac.can(roles).context({ id: 1, tenantId: TENANT, ...dimension.context?.(size) });
  return () => dimension.guarded(office, size, actorOf());
}

/** A policy of `size` rules, with 50 of them for every three models, is changed before each query. */
async function policyChangeOf(office, { size, guarded }) {
  const { sequelize, Team } = office;
  if (!guarded) return () => Team.count({ where: { tenantId: TENANT, ownerId: 1 } });
  const models = upTo((size * 3) / 50).map((n) => sequelize.define(`Model${n}`, { ownerId: DataTypes.INTEGER }));
  for (const [index, model] of models.entries())
    model.belongsTo(index ? models[(index - 1) >> 1] : Team, { as: 'parent' });
  const owned = { ownerId: '$.id' };
  const rules = upTo(size).map((n) => ({
    role: `role${n % 47}`,
    action: 'read',
    resource: models[n % models.length].name,
    where: n <= models.length ? { parent: { $can: 'read' } } : owned,
  }));
  const ac = await guardOffice(office, [...rules, { role: 'role0', action: 'read', resource: 'Team', where: owned }]);
  let tenants = 0;
  return () => {
    ac.grant(`tenant${tenants++}`).execute('read').on('Model1');
    return Team.count({ actor: ac.can('role0').context({ id: 1, tenantId: TENANT }) });
  };
}

export async function setUp(settings) {
  const office = defineOffice(settings);
  const dimension = DIMENSIONS[settings.work];
  const run = await (dimension ? callOf : policyChangeOf)(office, settings);
  const before = () => dimension?.before?.(office, settings.size);
  const after = () => dimension?.after?.(office);
  return {
    works: { call: { before, run, after, show: dimension?.show } },
    /** The bytes of SQL in one call, and the most memory that the process has held so far. */
    async inspect() {
      await before();
      let sql = 0;
      const countBytes = (text) => (sql += Buffer.byteLength(text.replace(/^Executing \(.*?\): /, '')));
      office.sequelize.options.logging = countBytes;
      await run();
      office.sequelize.options.logging = false;
      await after();
      return { sql, peak: process.resourceUsage().maxRSS * 1024 };
    },
    close: () => office.sequelize.close(),
  };
}
