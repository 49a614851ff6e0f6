import { DataTypes, Sequelize } from 'sequelize';
import { trackHistory } from '../../../src/history/index.js';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, type Database } from '../databases.js';
import { root } from '../models.js';
import { watchConnections } from './connections.js';

/** The points of a write at which the application's own code runs. */
export type Moment = 'item' | 'validator' | 'before' | 'after' | 'history';

export interface Configuration {
  trustHooks?: boolean;
  report?: boolean;
  history?: boolean;
}

/** The code that the application runs at each moment, and before each statement. */
export interface Listener {
  at(moment: Moment, transaction?): Promise<void>;
  beforeStatement(connection): Promise<void>;
}

export type Rows = Record<string, Record<string, unknown>[]>;

/** For each table that a scenario may change, the columns by which its rows are compared. */
const COMPARED = {
  Order: ['id', 'state'],
  Line: ['id', 'orderId'],
  Tag: ['id'],
  OrderTag: ['orderId', 'tagId'],
  Note: ['id', 'state'],
  Draft: ['id'],
  Entry: ['label'],
  Audit: ['label'],
  Change: ['label'],
  Gate: ['id'],
};

/** One line of text for each row. */
export const describeRows = (rows: Rows): string[] =>
  Object.entries(rows).flatMap(([name, list]) =>
    list.map((row) => [name, ...COMPARED[name].map((column) => row[column] ?? 'null')].join(' ')),
  );

/** A row with this label makes PostgreSQL refuse the commit, as it does when it cannot serialize two transactions. */
export const SPOILER = 'spoiler';

const spoilCommits = (table: string) => `
  CREATE FUNCTION ${table}_spoil() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE serialization_failure; END';
  CREATE CONSTRAINT TRIGGER spoil AFTER INSERT ON ${table} INITIALLY DEFERRED
    FOR EACH ROW WHEN (NEW.label = '${SPOILER}') EXECUTE FUNCTION ${table}_spoil()`;

function defineModels(sequelize, listener: Listener) {
  const { INTEGER, STRING, BOOLEAN } = DataTypes;
  const ownerId = () => ({ type: INTEGER, defaultValue: 1 });
  const owned = () => ({ ownerId: ownerId(), state: STRING, serial: { type: STRING, noUpdate: true } });
  const Order = sequelize.define(
    'Order',
    { ...owned(), isArchived: { type: BOOLEAN, defaultValue: false } },
    {
      history: true,
      defaultScope: { where: { isArchived: false } },
      validate: { byListener: () => listener.at('validator') },
    },
  );
  const Line = sequelize.define('Line', { ownerId: ownerId() });
  const Tag = sequelize.define('Tag', { ownerId: ownerId() });
  const OrderTag = sequelize.define('OrderTag', {});
  const Team = sequelize.define('Team', { ownerId: ownerId() });
  // A note has no hooks, so only its rules decide whether its write needs a transaction.
  const Note = sequelize.define('Note', owned());
  // The rules of a draft lead to a table that does not exist, so each statement that applies them fails.
  const Draft = sequelize.define('Draft', {});
  const Missing = sequelize.define('Missing', { ownerId: ownerId() });
  const Entry = sequelize.define('Entry', { label: STRING });
  // Only work outside the write's transaction goes here, so that it never waits for one of that write's locks.
  const Audit = sequelize.define('Audit', { label: STRING });
  const Change = sequelize.define('Change', { label: STRING });
  const Gate = sequelize.define('Gate', { label: STRING });

  const loose = { constraints: false };
  Order.hasMany(Line, { as: 'lines', foreignKey: 'orderId', ...loose });
  Order.belongsToMany(Tag, { as: 'tags', through: OrderTag, foreignKey: 'orderId', otherKey: 'tagId', ...loose });
  OrderTag.belongsTo(Tag, { as: 'tag', foreignKey: 'tagId', ...loose });
  Note.belongsTo(Team, { as: 'team', foreignKey: 'teamId', ...loose });
  Draft.belongsTo(Missing, { as: 'missing', ...loose });

  for (const model of [Order, Line, OrderTag])
    for (const moment of ['before', 'after'] as const)
      for (const write of ['Create', 'Update', 'Destroy', 'Upsert', 'BulkCreate', 'BulkUpdate', 'BulkDestroy'])
        model.addHook(moment + write, (...given) => listener.at(moment, given.at(-1).transaction));
  return { Order, Line, Tag, OrderTag, Team, Note, Draft, Missing, Entry, Audit, Change, Gate };
}

/** Both roles may use the rows of owner 1. The writes of an inspector also pass an item function. */
function definePolicy(listener: Listener) {
  const ac = new AccessControl();
  const own = { ownerId: '$.me' };
  const conditions = {
    Order: own,
    Line: own,
    OrderTag: { tag: own },
    Note: { team: own },
    Draft: { missing: own },
  };
  const inspect = () => listener.at('item').then(() => true);
  const writes = ['create', 'update', 'delete'];
  const roles = ['clerk', 'inspector'];
  for (const [name, condition] of Object.entries(conditions)) {
    const fields = name === 'Order' ? ['*', 'lines'] : ['*'];
    ac.grant(roles).execute('read').where(condition).on(name);
    ac.grant('clerk').execute(writes).where(condition).on(name, fields);
    ac.grant('inspector').execute(writes).where(condition).item(inspect).on(name, fields);
  }
  for (const name of ['Tag', 'Entry', 'Audit', 'Gate']) ac.grant(roles).execute('*').on(name);
  return ac;
}

/** Guarded models whose hooks, validators and item functions all hand over to a listener. */
export function createApplication(database: Database, configuration: Configuration, listener: Listener) {
  const { history, ...guardOptions } = configuration;
  const { sequelize, close } = connect(database, { define: { timestamps: false }, pool: { max: 20 } });
  const connections = watchConnections(sequelize);
  const models = defineModels(sequelize, listener);
  const ac = definePolicy(listener);
  guard(sequelize, ac, { ...guardOptions, ...(guardOptions.report && { onReport() {} }) });
  sequelize.addHook('beforeQuery', (_, query) => listener.beforeStatement(query.connection));

  async function log(entries, { transaction }) {
    const changes = entries.map(({ data }) => ({ label: String(data.id) }));
    await models.Change.bulkCreate(changes, { transaction });
    await listener.at('history', transaction);
  }
  if (history) trackHistory(sequelize, { log });

  // The witness sees only what is committed. SQLite in memory has no second connection to give it.
  const { storage } = sequelize.options;
  const other = database.url ?? (database.file && `sqlite:${storage}`);
  const witness = other ? new Sequelize(other, { logging: false }) : sequelize;
  const select = (sql: string) => witness.query(sql, { type: 'SELECT', ...root });

  return {
    ...models,
    database,
    configuration,
    sequelize,
    witness,
    connections,
    actorOf: (role: string) => ac.can(role).context({ me: 1 }),

    async create() {
      await sequelize.sync();
      await models.Missing.drop();
      const teams = [1, 2].map((id) => ({ id, ownerId: id }));
      await models.Team.bulkCreate(teams, root);
      if (database.dialect === 'postgres') await sequelize.query(spoilCommits(models.Entry.tableName));
    },

    /** Replaces all rows, past the hooks and the history. */
    async fill(rows: Rows) {
      await witness.transaction(async (transaction) => {
        const options = { transaction, ...root };
        for (const name of Object.keys(COMPARED)) {
          const { tableName } = models[name];
          await witness.query(`DELETE FROM ${tableName}`, options);
          if (!rows[name]) continue;
          const complete = rows[name].map((row) => models[name].build(row).get());
          await witness.query(witness.getQueryInterface().queryGenerator.bulkInsertQuery(tableName, complete), options);
        }
      });
    },

    async committedRows(names = Object.keys(COMPARED)): Promise<Rows> {
      const rows = {};
      for (const name of names) rows[name] = await select(`SELECT * FROM ${models[name].tableName}`);
      return rows;
    },

    async close() {
      await connections.destroyAll();
      if (database.dialect === 'postgres') await witness.query(`DROP FUNCTION ${models.Entry.tableName}_spoil CASCADE`);
      if (witness !== sequelize) await witness.close();
      await close();
    },
  };
}

export type Application = ReturnType<typeof createApplication>;
