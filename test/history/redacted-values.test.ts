import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../support/databases.js';
import { useHistory } from '../support/history.js';
import { json, root } from '../support/models.js';

const { STRING, INTEGER, BIGINT, BOOLEAN, DATE, DATEONLY, DECIMAL, BLOB, UUID } = DataTypes;

describe.each(databases)('the values of redacted entries on $name', (database) => {
  const { sequelize, actor, logged, read, redact, changes, stored, statementsOf } = useHistory(database);
  const tracked = { history: true, timestamps: false };
  const Card = sequelize.define(
    'card',
    {
      id: { type: INTEGER, primaryKey: true, serialize: (id) => `card/${id * 31}` },
      isPrivate: BOOLEAN,
      holder: {
        type: STRING,
        get() {
          return this.isPrivate ? 'someone' : this.getDataValue('holder');
        },
      },
      code: {
        type: STRING,
        get() {
          return this.getDataValue('code')?.toUpperCase();
        },
      },
      number: { type: STRING, serialize: (number) => number.slice(-2) },
      limit: { type: INTEGER, roles: { boss: true } },
      pin: { type: STRING, hidden: true },
      hash: STRING,
      token: STRING,
      phone: STRING,
    },
    { ...tracked, defaultScope: { attributes: { exclude: ['hash'] } } },
  );
  Card.prototype.toJSON = function () {
    const { token, phone, ...rest } = this.get();
    return this.isPrivate ? rest : { ...rest, phone };
  };
  const Scan = sequelize.define('scan', { bytes: BLOB, price: DECIMAL(10, 2), day: DATEONLY, at: DATE }, tracked);

  const keys = {
    big: [{ id: BIGINT }, database.dialect === 'sqlite' ? ['41', '42'] : ['9007199254740992', '9007199254740993']],
    uuid: [{ id: UUID }, [1, 2].map((n) => `0000000${n}-0000-4000-8000-00000000000a`)],
    instant: [{ id: DATE }, [new Date(1e12), new Date(1e12 + 1000)]],
    decimal: [{ id: DECIMAL(10, 2) }, ['1.50', '1.05']],
    binary: [{ id: database.dialect === 'postgres' ? BLOB : 'VARBINARY(4)' }, [255, 254].map((n) => Buffer.from([n]))],
    composite: [{ id: STRING(9), row: INTEGER }, ["a-'1", 'a']],
  };
  for (const [name, [types]] of Object.entries(keys)) {
    const columns = Object.entries(types).map(([key, type]) => [key, { type, primaryKey: true }]);
    sequelize.define(name, { ...Object.fromEntries(columns), name: STRING }, tracked);
  }

  it('pass getters, serializers, attribute roles, the default scope and the model’s toJSON', async () => {
    read()
      .mask({ code: (code) => `${code[0]}*` })
      .on('card');
    const secrets = { limit: 5, pin: '1', hash: 'h', token: 't' };
    const card = await Card.create(
      { id: 1, isPrivate: true, holder: 'Ann', code: 'abc', number: '1234', ...secrets },
      root,
    );
    await card.update({ holder: 'Bob', number: '5678' }, root);
    // The entry dates from before the attribute was hidden.
    logged[0].data.after.pin = '1';
    const shown = { isPrivate: true, holder: 'someone', code: 'A*', number: '34' };
    expect(await changes(logged)).toEqual([
      [{}, shown],
      [{ number: '34' }, { number: '78' }],
    ]);
    expect(json(await Card.findByPk(1, { actor }))).toEqual({ ...shown, id: 'card/31', number: '78' });
    const [entry] = await redact();
    expect(entry.data.id).toBe('card/31');
    expect(entry).not.toHaveProperty('reference');
  });

  it('stay disguised where a getter or toJSON disguises them in the row as it is now', async () => {
    read().on('card', ['isPrivate', 'holder', 'code', 'phone']);
    const open = { isPrivate: false, holder: 'Ann', code: 'A', phone: '555' };
    const card = await Card.create({ id: 1, ...open }, root);
    expect(await changes()).toEqual([[{}, open]]);
    await card.update({ isPrivate: true, holder: 'Bob' }, root);
    expect(await changes()).toEqual([
      [{}, { isPrivate: false, code: 'A' }],
      [{ isPrivate: false }, { isPrivate: true }],
    ]);
  });

  it('reach a mask in the type of their attribute', async () => {
    const describeValue = (value) => `${value.constructor.name} ${JSON.stringify(value)}`;
    const names = ['bytes', 'price', 'day', 'at'];
    read()
      .mask(Object.fromEntries(names.map((name) => [name, describeValue])))
      .on('scan', names);
    const { id } = await Scan.create(
      { bytes: Buffer.from([0, 255]), price: '1.50', day: '2020-02-03', at: new Date(1e12) },
      root,
    );
    expect(await changes()).toEqual([[{}, json(await Scan.findByPk(id, { actor }))]]);
  });

  it.each(Object.keys(keys))('find their row by a key that is %s', async (name) => {
    read().where({ name: 'open' }).on(name);
    const [closed, open] = keys[name][1];
    await sequelize.models[name].create({ id: closed, row: 1, name: 'closed' }, root);
    await sequelize.models[name].create({ id: open, row: 1, name: 'open' }, root);
    const entries = await stored({ raw: true });
    const [entry, ...others] = json(await redact(entries));
    expect(entry).toMatchObject({ reference: logged[1].reference, data: json(logged[1].data) });
    expect(others).toEqual([]);
    expect(await statementsOf(() => redact(entries))).toBe(1);
  });

  it('take one statement for many rows, also where most are gone', async () => {
    read().on('composite');
    const { composite: Seat } = sequelize.models;
    await Seat.bulkCreate(
      Array.from({ length: 1200 }, (_, row) => ({ id: 'a', row, name: String(row % 4) })),
      root,
    );
    await sequelize.getQueryInterface().bulkDelete(Seat.tableName, { name: ['1', '2', '3'] }, root);
    expect(await statementsOf(async () => expect(await redact(logged)).toHaveLength(300))).toBe(1);
  });
});
