import { DataTypes, literal, type Options, type Sequelize } from 'sequelize';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { restApi } from '../../../src/http/index.js';
import { AccessControl, guard, Omnipotent, trusted } from '../../../src/index.js';
import { serve } from '../../http/support/servers.js';
import { connect, mysqlFamily, postgres, sendOn, servers, sqlite, type Database } from '../../support/databases.js';

const ac = new AccessControl();
ac.grant('user').execute(['read', 'create', 'update', 'delete']).where({ ownerId: 1 }).on('Doc');
const user = { actor: ac.can('user') };
const root = { actor: new Omnipotent() };
const trustedSelect = trusted(literal('SELECT 1')) as never;

/** One connection, which is open and has been used before the guard is installed. */
async function open(database: Database, options: Options = {}, prepare?: (sequelize: Sequelize) => unknown) {
  const { sequelize, close } = connect(database, { pool: { max: 1 }, ...options });
  onTestFinished(close);
  await prepare?.(sequelize);
  const Doc = sequelize.define('Doc', { ownerId: DataTypes.INTEGER, title: DataTypes.STRING }, { timestamps: false });
  await sequelize.sync();
  await Doc.bulkCreate([{ ownerId: 1 }, { ownerId: 2 }]);
  guard(sequelize, ac);
  return { sequelize, Doc };
}

const naming = (name: string) => ({ code: 'UNSUPPORTED', message: expect.stringContaining(name) });

const mode = (name: string) => [`SET sql_mode = '${name}'`, name, 'SET sql_mode = DEFAULT'];
const charset = (name: string) => [`SET NAMES ${name}`, `character_set_client ${name}`, 'SET NAMES utf8mb4'];

/** A statement, the name in the refusal, and the statement that undoes it. */
function unsafe({ dialect, name }: Database): string[][] {
  if (dialect === 'postgres') {
    return [
      ['SET standard_conforming_strings = off', 'standard_conforming_strings', 'RESET ALL'],
      ["SELECT set_config('standard_conforming_strings', 'off', false)", 'standard_conforming_strings', 'DISCARD ALL'],
      ["/* legacy */ set client_encoding to 'SJIS'", 'client_encoding SJIS', "SET NAMES 'UTF8'"],
      ["SELECT 1; SET DateStyle = 'German'", 'DateStyle', "SET DateStyle = 'ISO, DMY'"],
    ];
  }
  return [
    mode('NO_BACKSLASH_ESCAPES'),
    ["/*!40101 SET @@session.sql_mode = 'NO_BACKSLASH_ESCAPES' */", ...mode('NO_BACKSLASH_ESCAPES').slice(1)],
    mode('PAD_CHAR_TO_FULL_LENGTH'),
    ...(name === 'MySQL' ? [] : [mode('ORACLE'), mode('EMPTY_STRING_IS_NULL')]),
    ...['gbk', 'sjis', 'big5', 'latin1'].map(charset),
    ['SET character_set_connection = utf16', 'character_set_connection', 'SET NAMES utf8mb4'],
    ['SET character_set_results = latin1', 'character_set_results', 'SET NAMES utf8mb4'],
    ['SET sql_auto_is_null = 1', 'sql_auto_is_null', 'SET sql_auto_is_null = 0'],
    ['SET sql_select_limit = 1', 'sql_select_limit', 'SET sql_select_limit = DEFAULT'],
  ];
}

describe.each(servers)('unsafe settings on $name', (database) => {
  const [[set, name, reset]] = unsafe(database);

  it('are refused by name from the statement that sets them to the one that undoes it', async () => {
    const { sequelize, Doc } = await open(database);
    for (const [on, named, off] of unsafe(database)) {
      expect(await Doc.count(user)).toBe(1);
      await sequelize.query(on);
      await expect(Doc.count(user), on).rejects.toMatchObject(naming(named));
      await sequelize.query(off);
    }
    expect(await Doc.count(user)).toBe(1);
  });

  it('stop every call of a restricted actor when an afterConnect hook made them, and no other call', async () => {
    const { sequelize, Doc } = await open(database, {}, (db) => db.afterConnect((raw) => sendOn(raw, set)));
    const doc = (await Doc.findOne({ where: { ownerId: 1 }, ...root }))!;
    const calls = [
      () => Doc.findAll(user),
      () => user.actor.run(() => Doc.max('id')),
      () => Doc.create({ ownerId: 1 }, user),
      () => Doc.bulkCreate([{ ownerId: 1 }], user),
      () => Doc.upsert({ id: 1, ownerId: 1, title: 'x' }, user),
      () => Doc.update({ title: 'x' }, { where: {}, individualHooks: true, ...user }),
      () => doc.update({ title: 'x' }, user),
      () => doc.destroy(user),
      () => user.actor.run(() => sequelize.transaction((transaction) => Doc.destroy({ where: {}, transaction }))),
    ];
    for (const call of calls) await expect(call()).rejects.toMatchObject(naming(name));
    await user.actor.run(() => sequelize.authenticate());
    expect(await Doc.count({ where: { title: null }, ...root })).toBe(2);
  });

  it('are found on a replica, while the writer goes on', async () => {
    const { hostname, port, username, pathname } = new URL(database.url!);
    const server = { host: hostname, port: Number(port) || undefined, username, database: pathname.slice(1) };
    const replication = { write: { ...server }, read: [{ ...server, isReplica: true }] };
    const { Doc } = await open(database, { replication }, (db) =>
      db.afterConnect((raw, config) => 'isReplica' in config && sendOn(raw, set)),
    );
    await expect(Doc.count(user)).rejects.toMatchObject(naming(name));
    expect(await Doc.count({ useMaster: true, ...user })).toBe(1);
  });

  it('are seen in the order in which the statements of a transaction were started', async () => {
    const { sequelize, Doc } = await open(database);
    const settled = await sequelize.transaction(async (transaction) => {
      const select = () => sequelize.query(trustedSelect, { transaction, ...user });
      const [on, off] = [set, reset].map((sql) => () => sequelize.query(sql, { transaction }));
      return Promise.allSettled([select(), on(), select(), off(), select()]);
    });
    expect(settled.map(({ status }) => status === 'rejected')).toEqual([false, false, true, false, false]);
    expect(await Doc.count(user)).toBe(1);
  });

  it("are the server's fault over HTTP, and not the client's", async () => {
    const { sequelize } = await open(database);
    const errors: unknown[] = [];
    const api = restApi(sequelize, { actor: () => user.actor, onError: (error) => errors.push(error) });
    const { send, stop } = await serve('Express', { use: [api] });
    onTestFinished(stop);
    expect((await send('GET /api/docs')).status).toBe(200);
    await sequelize.query(set);
    expect((await send('GET /api/docs')).status).toBe(500);
    expect(errors).toMatchObject([naming(name)]);
  });

  it('are asked for once on a connection', async () => {
    const { sequelize, Doc } = await open(database);
    const connection = await sequelize.connectionManager.getConnection({ type: 'write' });
    const sent = vi.spyOn(connection as never, 'query');
    sequelize.connectionManager.releaseConnection(connection);
    for (const title of ['a', 'b']) {
      await sequelize.transaction((transaction) => Doc.update({ title }, { where: {}, transaction, ...user }));
      await sequelize.query(database.dialect === 'postgres' ? "SET app.tenant = 'a'" : 'SET @tenant = 1');
      await Doc.findAll(user);
    }
    expect(sent.mock.calls.filter(([sql]) => /sql_mode|conforming/.test(JSON.stringify(sql)))).toHaveLength(1);
  });
});

describe.each(mysqlFamily)('the options of the driver on $name', (database) => {
  it.each([
    ['latin1', false],
    ['gbk', false],
    ['utf8mb4', true],
    ['utf8', true],
  ])('with the charset %s pass: %s', async (name, passes) => {
    const { Doc } = await open(database, { dialectOptions: { charset: name } });
    if (passes) expect(await Doc.count(user)).toBe(1);
    else await expect(Doc.count(user)).rejects.toMatchObject(naming(name));
  });

  // mysql2 follows a SET NAMES by itself.
  it.runIf(database.dialect === 'mariadb')(
    'are refused where the driver encodes otherwise than the server expects',
    async () => {
      const { Doc } = await open(database, { dialectOptions: { charset: 'latin1' } }, (db) =>
        db.afterConnect(async (raw) => {
          await sendOn(raw, "SET session_track_system_variables = ''");
          await sendOn(raw, 'SET NAMES utf8mb4');
        }),
      );
      await expect(Doc.count(user)).rejects.toMatchObject(naming("the driver's charset"));
    },
  );

  it.runIf(database.dialect === 'mariadb')('are refused where initSql sets an unsafe mode', async () => {
    const { Doc } = await open(database, { dialectOptions: { initSql: "SET sql_mode = 'NO_BACKSLASH_ESCAPES'" } });
    await expect(Doc.count(user)).rejects.toMatchObject(naming('NO_BACKSLASH_ESCAPES'));
  });
});

describe.each(postgres)('standard_conforming_strings on $name', (database) => {
  const dialectOptions = { options: '-c standard_conforming_strings=off' };

  it('passes where Sequelize turns it on', async () => {
    const { Doc } = await open(database, { dialectOptions });
    expect(await Doc.count(user)).toBe(1);
  });

  it('is refused again when the transaction that turned it on has ended', async () => {
    const { sequelize, Doc } = await open(database, { dialectOptions, standardConformingStrings: false });
    await sequelize.transaction(async (transaction) => {
      await sequelize.query('SET LOCAL standard_conforming_strings = on', { transaction });
      expect(await Doc.count({ transaction, ...user })).toBe(1);
    });
    await expect(Doc.count(user)).rejects.toMatchObject(naming('standard_conforming_strings'));
  });
});

describe('the encoding of an SQLite database', () => {
  it('is refused unless it is UTF-8', async () => {
    const encoded = (name: string) => open(sqlite, {}, (db) => db.query(`PRAGMA encoding = '${name}'`));
    await expect((await encoded('UTF-16le')).Doc.count(user)).rejects.toMatchObject(naming('UTF-16le'));
    expect(await (await encoded('UTF-8')).Doc.count(user)).toBe(1);
  });
});
