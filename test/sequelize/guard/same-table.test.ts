import { DataTypes, Model } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, postgres } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const { STRING } = DataTypes;

describe.each(databases)('two models on one table, on $name', (database) => {
  const open = usePolicyOn(database);

  it('hide a new row that makes itself unreadable through the other model', async () => {
    const { sequelize, may, me } = open();
    const Team = sequelize.define('Team', {});
    const Entry = sequelize.define('Entry', { kind: STRING });
    await sequelize.sync();
    const Lock = sequelize.define('Lock', { kind: STRING });
    Lock.tableName = Entry.tableName;
    Entry.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
    Team.hasMany(Lock, { as: 'locks', foreignKey: 'teamId', constraints: false });
    await Entry.sync({ force: true });
    await Team.create({ id: 1 }, root);
    may(['read', 'create'])
      .where({ team: { locks: { $none: { kind: 'lock' } } } })
      .on('Entry');
    const shown = async (kind) => (await Entry.create({ teamId: 1, kind }, me)).toJSON().kind;
    expect([await shown('note'), await shown('lock')]).toEqual(['note', undefined]);
  });
});

describe.each(postgres)('a subclass on $name', (database) => {
  const open = usePolicyOn(database);

  it('keeps the deny of its superclass where it names the default schema', async () => {
    const { sequelize, may, mayNot, me } = open();
    class User extends Model {}
    class Admin extends User {}
    User.init({ name: STRING, password: STRING }, { sequelize });
    await sequelize.sync();
    sequelize.beforeDefine((_, options) => Object.assign(options, { tableName: User.tableName }));
    Admin.init({ name: STRING, password: STRING }, { sequelize, schema: 'public' });
    await User.create({ name: 'Ann', password: 'x' }, root);
    may('read').on('*');
    mayNot('read').on('User', ['password']);
    expect((await Admin.findOne(me)).toJSON()).toEqual({ id: 1, name: 'Ann' });
  });
});
