import { DataTypes, Op } from 'sequelize';
import { AccessControl, guard, Omnipotent } from '../../../src/index.js';
import { connect, type Database } from '../../support/databases.js';

const { STRING, INTEGER, BOOLEAN, FLOAT, DATEONLY, ENUM, JSON: JSON_TYPE, VIRTUAL } = DataTypes;

/** Every value that the manager must never see has this in it. */
export const UNSEEN = 'zzunseen';

export const system = new Omnipotent();

function define(sequelize) {
  const plain = { timestamps: false };
  const City = sequelize.define('City', { name: STRING, größe: INTEGER }, plain);
  const Team = sequelize.define(
    'Team',
    {
      name: { type: STRING(30), allowNull: false, unique: true, validate: { notEmpty: true } },
      ownerId: INTEGER,
      active: { type: BOOLEAN, defaultValue: true },
      rating: FLOAT,
      founded: DATEONLY,
      kind: ENUM('club', 'school'),
      address: JSON_TYPE,
      contact: STRING,
      secret: STRING,
      token: { type: STRING, hidden: true },
      motto: { type: STRING, serialize: (value) => value?.toUpperCase() },
      label: {
        type: new VIRTUAL(STRING, ['name']),
        get() {
          return `Team ${this.name}`;
        },
      },
    },
    {
      underscored: true,
      scopes: {
        active: { where: { [Op.and]: [{ active: true }] } },
        best: { order: [['rating', 'DESC']], limit: 2 },
        staffed: () => ({ include: [{ association: 'players', required: true, attributes: [] }] }),
        unlisted: { where: { active: false } },
      },
    },
  );
  const Player = sequelize.define(
    'Player',
    { name: { type: STRING, allowNull: false }, age: INTEGER, salary: INTEGER, pin: STRING, scouted: BOOLEAN },
    {
      ...plain,
      defaultScope: { attributes: { exclude: ['pin'] } },
      scopes: { adult: { where: { age: { [Op.gte]: 18 } } } },
    },
  );
  const Role = sequelize.define('Role', { name: STRING }, { ...plain, scopes: { first: { where: { id: 1 } } } });
  const TeamRole = sequelize.define('TeamRole', { level: INTEGER, remark: STRING }, plain);
  const Stadium = sequelize.define(
    'Stadium',
    { name: STRING },
    { ...plain, name: { singular: 'Stadium', plural: 'Stadiums' } },
  );
  const MatchReport = sequelize.define('MatchReport', { text: STRING }, plain);
  const Audit = sequelize.define('Audit', { text: STRING }, plain);
  Team.belongsTo(City, { as: 'city' });
  Team.belongsTo(Player, { as: 'captain', constraints: false });
  Team.hasOne(Stadium, { as: 'stadium', foreignKey: 'teamId' });
  Team.hasMany(Player, { as: 'players', foreignKey: 'teamId' });
  Player.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
  Team.belongsToMany(Role, { as: 'roles', through: TeamRole, foreignKey: 'teamId', otherKey: 'roleId' });
  Role.belongsToMany(Team, { as: 'teams', through: TeamRole, foreignKey: 'roleId', otherKey: 'teamId' });
  Team.hasMany(MatchReport, { as: 'matchReports', foreignKey: { name: 'teamId', allowNull: false } });
  Team.hasMany(Audit, { as: 'audits', foreignKey: 'teamId' });
  return { City, Team, Player, Role, TeamRole, Stadium, MatchReport, Audit };
}

function policy() {
  const ac = new AccessControl();
  const may = (action) => ac.grant('manager').execute(action);
  const own = { ownerId: '$.user.id' };
  const editable = ['name', 'active', 'rating', 'founded', 'kind', 'address', 'cityId', 'captainId', 'token'];
  may('read')
    .where({ ownerId: [1, 2] })
    .mask({ contact: 'email' })
    .on('Team', ['*', '!secret']);
  may('create').set(own).on('Team', editable);
  may('update').where(own).named(`${UNSEEN} rule`).on('Team', editable);
  may('delete').where(own).on('Team');
  may('read').where({ scouted: false }).on('Player', ['*', '!salary']);
  may('read').where({ scouted: false, team: own }).on('Player', ['salary']);
  may(['create', 'update', 'delete'])
    .where({ $or: [{ team: own }, { teamId: null }] })
    .on('Player', ['name', 'age', 'teamId', 'pin', 'scouted']);
  may('read').on(['City', 'Audit']);
  may('read')
    .where({ id: { $ne: 4 } })
    .on('Role');
  may(['create', 'update', 'delete']).on('Role');
  may('read').on('TeamRole', ['*', '!remark']);
  may(['create', 'update', 'delete'])
    .where({ teamId: [1, 2] })
    .on('TeamRole', ['teamId', 'roleId', 'level']);
  may('*').on('Stadium');
  may('create').on('MatchReport');
  ac.grant('fan')
    .execute('read')
    .condition(async () => true)
    .on('Team', ['name', 'rating', 'players', 'roles']);
  ac.grant('fan').execute('read').on(['Player', 'Role'], ['name']);
  ac.grant('fan').execute('read').on('TeamRole', ['level']);
  ac.grant('admin').execute('*').on('*');
  return ac;
}

const team = (id, name, ownerId, day, more) => ({
  id,
  name,
  ownerId,
  contact: `a${UNSEEN}@example.com`,
  secret: UNSEEN,
  token: `${UNSEEN}-token`,
  createdAt: new Date(day),
  ...more,
});

/** The manager is user 1. They own teams 1 and 2, may read team 3, and must not learn of team 4, player 5 or role 4. */
const ROWS = {
  City: [
    { id: 1, name: 'Oslo', größe: 7 },
    { id: 2, name: 'Bern', größe: 1 },
  ],
  Team: [
    team(1, 'Ants', 1, '2025-01-01T10:00:00Z', {
      ...{ rating: 2.5, kind: 'club', cityId: 1, captainId: 1, founded: '1990-05-01', motto: 'go' },
      address: { city: 'Oslo', zip: 150, geo: { north: true } },
    }),
    team(2, 'Bees 100%', 1, '2025-01-02T23:30:00Z', {
      rating: 4,
      kind: 'school',
      cityId: 2,
      active: false,
      address: { city: 'Bern' },
    }),
    team(3, 'Cats', 2, '2025-01-03T00:00:00Z', { rating: 3, cityId: 1, captainId: 5 }),
    team(4, `Dogs ${UNSEEN}`, 3, '2025-01-02T12:00:00Z', { rating: 5, cityId: 1, address: { city: 'Oslo' } }),
  ],
  Player: [
    { id: 1, name: 'Ada', age: 30, salary: 10, teamId: 1 },
    { id: 2, name: 'Ben', age: 17, salary: 20, teamId: 1 },
    { id: 3, name: 'Cy', age: 25, salary: 987654321, teamId: 3 },
    { id: 4, name: 'Di', age: null, salary: 987654321, teamId: null },
    { id: 5, name: UNSEEN, age: 40, teamId: 1, scouted: true },
  ].map((player) => ({ scouted: false, pin: UNSEEN, ...player })),
  Role: ['home', 'away', 'guest', UNSEEN].map((name, at) => ({ id: at + 1, name })),
  TeamRole: [
    [1, 1],
    [1, 2],
    [1, 4],
    [3, 1],
    [4, 3],
  ].map(([teamId, roleId]) => ({ teamId, roleId, level: roleId, remark: UNSEEN })),
  Stadium: [
    { id: 1, name: 'Hill', teamId: 1 },
    { id: 2, name: 'Dale', teamId: null },
  ],
  MatchReport: [{ id: 1, text: UNSEEN, teamId: 2 }],
  Audit: [{ id: 1, text: UNSEEN, teamId: 1 }],
};

export async function openLeague(database: Database) {
  const statements: string[] = [];
  const { sequelize, close } = connect(database, { logging: (sql) => void statements.push(sql) });
  const models = define(sequelize);
  const ac = policy();
  guard(sequelize, ac);
  await sequelize.sync();
  for (const { tableName } of database.dialect === 'postgres' ? Object.values(models) : [])
    await sequelize.query(`ALTER SEQUENCE IF EXISTS "${tableName}_id_seq" RESTART WITH 100`);
  let dirty = true;
  const reset = () =>
    system.run(async () => {
      dirty ||= statements.some((sql) => /: (INSERT|UPDATE|DELETE)/.test(sql));
      for (const name of dirty ? Object.keys(ROWS).reverse() : []) await models[name].unscoped().destroy({ where: {} });
      for (const [name, rows] of dirty ? Object.entries(ROWS) : []) await models[name].bulkCreate(rows);
      dirty = false;
      statements.length = 0;
    });
  await reset();
  /** One column of a table, as it is stored. */
  const stored = async (model: string, column: string, where = {}) =>
    (await models[model].unscoped().findAll({ where, order: models[model].primaryKeyAttributes, actor: system })).map(
      (row) => row.get(column),
    );
  const actor = ({ headers }) => headers['x-role'] && ac.can(headers['x-role']).context({ user: { id: 1 } });
  const options = {
    actor,
    private: ['Audit'],
    controllers: {
      Team: { scopes: ['active', 'best', 'staffed'] },
      Player: { scopes: ['adult'] },
      Role: { scopes: ['first'] },
    },
  };
  return { sequelize, ...models, ac, actor, options, statements, stored, reset, close };
}

export type League = Awaited<ReturnType<typeof openLeague>>;
