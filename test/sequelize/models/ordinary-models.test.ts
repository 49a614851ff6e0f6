import { DataTypes } from 'sequelize';
import { SequelizeStorage } from 'umzug';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { trackHistory } from '../../../src/history/index.js';
import { AccessControl, attributeRules, guard, lint } from '../../../src/index.js';
import { connect, databases, newPrefix, sqlite } from '../../support/databases.js';
import { json, root } from '../../support/models.js';

const { INTEGER, STRING } = DataTypes;
const GENERATED_KEY = () => ({ id: { type: INTEGER, primaryKey: true, autoIncrement: true, generated: true } });

function open(database, options = {}) {
  const { sequelize, close } = connect(database, options);
  onTestFinished(close);
  return sequelize;
}

describe.each(databases)('ordinary models on $name', (database) => {
  /** Each gives the `through` option. */
  const throughs = {
    'given by name': () => 'Seat',
    'given by name, paranoid': () => ({ model: 'Seat', paranoid: true }),
    'with a generated key': (sequelize) => sequelize.define('Seat', GENERATED_KEY()),
    'with a scope': (sequelize) => sequelize.define('Seat', {}).unscoped(),
    'in a schema': (sequelize, schema) => sequelize.define('Seat', {}).schema(schema),
    'in a schema, with a generated key': (sequelize, schema) =>
      sequelize.define('Seat', GENERATED_KEY()).schema(schema),
  };
  const kinds = Object.keys(throughs).flatMap((kind) => ['before', 'after'].map((order) => [kind, order]));

  it.each(kinds)('links through a model %s, with the guard %s it', async (kind, order) => {
    const sequelize = open(database, { define: { timestamps: true } });
    const schema = newPrefix();
    const ac = new AccessControl();
    const entries = [];
    const install = () => {
      guard(sequelize, ac);
      trackHistory(sequelize, { log: (more) => entries.push(...more) });
    };
    if (order === 'before') install();
    // A through model that Sequelize makes gets all of these options.
    const options = { hidden: ['pin'], history: true, version: true };
    const Player = sequelize.define('Player', { pin: { type: STRING, noUpdate: true }, ownerId: INTEGER }, options);
    const Team = sequelize.define('Team', { name: STRING });
    const through = throughs[kind](sequelize, schema);
    const common = { through, constraints: false };
    const { throughModel: Seat } = Player.belongsToMany(Team, { ...common, as: 'teams', extendHistory: true });
    Team.belongsToMany(Player, { ...common, as: 'players' });
    ac.grant('user').execute(['read', 'create', 'update']).where({ ownerId: '$.user.id' }).on('Player');
    ac.grant('user').execute(['read', 'create']).on('Team');
    ac.grant('user').execute(['create', 'update']).where({ ownerId: '$.user.id' }).on('Player', ['teams']);
    expect(lint(ac, sequelize).filter(({ severity }) => severity === 'error')).toEqual([]);
    if (order === 'after') install();
    expect(Seat.primaryKeyAttributes).toEqual(kind.includes('key') ? ['id'] : ['PlayerId', 'TeamId']);

    const hasSchema = kind.includes('schema') && ['postgres', 'mariadb'].includes(database.dialect);
    if (hasSchema) await sequelize.createSchema(schema, {});
    onTestFinished(() => (hasSchema ? sequelize.dropSchema(schema, {}) : Seat.drop()).then(() => undefined));
    for (const model of [Player, Team, Seat]) await model.sync();
    const [ann, bob] = [1, 2].map((id) => ({ actor: ac.can('user').context({ user: { id } }) }));
    const player = await Player.create({ ownerId: 1, pin: '1' }, ann);
    const [reds, blues] = await Team.bulkCreate([{ name: 'Reds' }, { name: 'Blues' }], ann);
    const names = async () => json(await player.getTeams(ann)).map(({ name }) => name);

    await expect(player.addTeam(reds, bob)).rejects.toMatchObject({ code: 'FORBIDDEN' });
    await player.addTeam(reds, ann);
    expect(await names()).toEqual(['Reds']);
    await player.setTeams([blues], ann);
    const found = json(await Player.findAll({ include: 'teams', ...ann }));
    expect(found).toMatchObject([{ teams: [{ name: 'Blues' }] }]);
    expect(found[0]).not.toHaveProperty('pin');
    await player.removeTeam(blues, ann);
    expect(await names()).toEqual([]);
    const lists = entries.slice(1).map(({ data }) => data.after.teams.map(({ name }) => name));
    expect(lists).toEqual([['Reds'], ['Blues'], []]);
  });

  it('gives a new instance its generated key, and ignores a given one', async () => {
    const sequelize = open(database);
    const Ticket = sequelize.define('Ticket', { ...GENERATED_KEY(), name: STRING });
    attributeRules(sequelize);
    await sequelize.sync();
    const ticket = await Ticket.create({ id: 9, name: 'a' });
    const [other] = await Ticket.bulkCreate([{ id: 9, name: 'b' }]);
    ticket.id = 9;
    expect([ticket.id, other.id]).toEqual([1, 2]);
  });

  it.each([
    { version: true },
    { version: 'revision', underscored: true },
    { paranoid: true, createdAt: 'born', updatedAt: 'touched', deletedAt: 'gone' },
    { history: true, hidden: ['password'], freezeTableName: true },
  ])('keeps the migration log without an actor, under define: %o', async (define) => {
    const sequelize = open(database, { define });
    guard(sequelize, new AccessControl());
    trackHistory(sequelize, { log: () => Promise.reject(new Error('No migration has made this table yet.')) });
    const storage = new SequelizeStorage({ sequelize, timestamps: true });
    await storage.logMigration({ name: 'first' });
    expect(await storage.executed()).toEqual(['first']);
    await storage.unlogMigration({ name: 'first' });
    expect(await storage.executed()).toEqual([]);
    const Namesake = sequelize.define('SequelizeData', { secret: STRING });
    await expect(Namesake.findAll()).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
  });
});

it('follows a through model given by name where all models have a history', async () => {
  const sequelize = open(sqlite, { define: { history: true } });
  const [Player, Team] = ['Player', 'Team'].map((name) => sequelize.define(name, {}));
  Player.belongsToMany(Team, { through: 'Seat' });
  const entries = [];
  trackHistory(sequelize, { log: (more) => entries.push(...more) });
  await sequelize.sync();
  await (await Player.create()).createTeam({});
  expect(entries.map(({ reference }) => reference)).toEqual(['Player-1', 'Team-1', 'Seat-1-1']);
});

it('does not take the actor option for a forgotten where, but any other attribute', async () => {
  const sequelize = open(sqlite);
  const Log = sequelize.define('Log', { actor: STRING, action: STRING });
  guard(sequelize, new AccessControl());
  await sequelize.sync();
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  await Log.findAll(root);
  expect(warn).not.toHaveBeenCalled();
  await Log.findAll({ action: 'create', ...root });
  expect(warn).toHaveBeenCalledWith(expect.stringContaining('Model attributes (action)'));
});
