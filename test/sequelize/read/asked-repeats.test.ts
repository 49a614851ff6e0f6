import { randomUUID } from 'node:crypto';
import { inspect } from 'node:util';
import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { attributeRules } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { isAllowed } from '../../support/rule-on.js';

const { BIGINT, BOOLEAN, CHAR, DATE, DATEONLY, DECIMAL, DOUBLE, ENUM, FLOAT, INTEGER, REAL, STRING, UUID } = DataTypes;

const ID = '3f2a9c1e-5b7d-4e8f-9a0b-c1d2e3f4a5b6';

/** A type, what the row holds, and what a client may send for it besides the loaded value. */
const COLUMNS = {
  count: [INTEGER, 5, ['5', 6]],
  big: [BIGINT, 5, [5, '5', '6']],
  spelled: ['BIGINT', 5, [5, '5']],
  huge: [BIGINT, '9007199254740993', ['9007199254740993', '9007199254740992']],
  price: [DECIMAL(8, 2), '10.50', [10.5, '10.5', '10.50', '10.500', '10.51']],
  whole: [DECIMAL(8, 2), '-3.00', [-3, '-3', '-3.00']],
  fine: [DECIMAL(30, 18), '0.25', [0.25, '0.25', '0.250000000000000000']],
  free: [DECIMAL, '12.0', [12, '12', '12.0', '12.00']],
  ratio: [DOUBLE, 0.1, [0.1, '0.1', 0.2]],
  single: [FLOAT, 0.1, [0.1, 0.2]],
  real: [REAL, 0.1, [0.1, 0.2]],
  name: [STRING, 'Café ☕', ['café ☕', 'Cafe ☕', 'Café ☕ ']],
  upper: [UUID, ID.toUpperCase(), [ID, ID.toUpperCase()]],
  short: [CHAR(5), 'ab', ['ab', 'ab ', 'ab   ']],
  done: [BOOLEAN, true, [1, 'true', false]],
  kind: [ENUM('travel', 'food'), 'food', ['travel']],
  code: [UUID, ID, [ID.toUpperCase()]],
  day: [DATEONLY, '2025-03-01', ['2025-03-02']],
  due: [DATE, new Date('2025-03-01T10:00:00Z'), ['2025-03-01T10:00:00.000Z', '2025-03-01T10:00:01.000Z']],
};

const labelOf = (name, value) => `${name} ${inspect(value)}`;

const DRIVER_OPTIONS = {
  mariadb: [{}, { bigNumberStrings: true }, { decimalAsNumber: true }],
  mysql: [{}, { bigNumberStrings: true }, { decimalNumbers: true }],
};

describe.each(databases)('a form that repeats a value which the actor may not change, on $name', (database) => {
  const policyOn = usePolicyOn(database);

  async function expectAgreement({ sequelize, may, me }) {
    const types = Object.entries(COLUMNS).map(([name, [type]]) => [name, type]);
    const Item = sequelize.define('Item', { title: STRING, ...Object.fromEntries(types) });
    await sequelize.sync();
    await Item.create(Object.fromEntries(Object.entries(COLUMNS).map(([name, [, value]]) => [name, value])), root);
    may('read').on('Item');
    may('update').on('Item', ['title']);
    const loaded = await Item.findOne(me);
    const [asked, written] = [{}, {}];
    for (const [name, [, , others]] of Object.entries(COLUMNS)) {
      // SQLite's driver rounds it, so no client has that value.
      const repeated = name === 'huge' && database.dialect === 'sqlite' ? [] : [loaded[name]];
      for (const value of [...repeated, ...others]) {
        const label = labelOf(name, value);
        const changes = { title: randomUUID(), [name]: value };
        const row = await Item.findOne({ abilities: [{ name: 'it', action: 'update', changes }], ...me });
        asked[label] = row.$can.it;
        written[label] = await isAllowed(row.update(changes, me));
      }
      for (const value of repeated) expect(written[labelOf(name, value)]).toBe(true);
    }
    expect(Object.values(written)).toContain(false);
    expect(asked).toEqual(written);
  }

  it.each(DRIVER_OPTIONS[database.dialect] ?? [{}])('is answered as the write is, under %j', (dialectOptions) =>
    expectAgreement(policyOn({ dialectOptions })),
  );

  it('takes a write-once value in any spelling, and explains by the rules', async () => {
    const { sequelize, may, mayNot, me } = policyOn();
    const once = (type) => ({ type, noUpdate: true });
    const Item = sequelize.define('Item', {
      title: STRING,
      code: once(UUID),
      price: once(DECIMAL(8, 2)),
      free: once(DECIMAL),
    });
    attributeRules(sequelize);
    await sequelize.sync();
    await Item.create({ code: ID, price: '10.50', free: '12' }, root);
    may(['read', 'update']).on('Item');
    mayNot('update').where({ title: 'bad' }).on('Item');
    const permission = await me.actor.execute('update').on(Item);
    const same = [{ code: ID }, { code: ID.toUpperCase() }, { price: '10.5' }, { price: 10.5 }, { free: '12' }];
    for (const values of same) {
      const changes = { title: randomUUID(), ...values };
      expect(await permission.why(1, { changes })).toMatchObject({
        verdict: 'allowed',
        rule: 'grant user read, update on Item',
      });
      expect((await permission.why(1, { changes: { ...changes, title: 'bad' } })).rule).toMatch(/^deny/);
      await (await Item.findOne(me)).update(changes, me);
    }
    const other = { title: 'a', price: '10.51' };
    expect((await permission.why(1, { changes: other })).verdict).toBe('refused');
    await expect((await Item.findOne(me)).update(other, me)).rejects.toThrow(/price/);
  });

  it.runIf(database.dialect === 'mysql')('does not take a number for the text that ZEROFILL loads', async () => {
    const { sequelize, may, me } = policyOn();
    const Item = sequelize.define('Item', { title: STRING, price: 'DECIMAL(8,2) ZEROFILL' });
    await sequelize.sync();
    await Item.create({ price: '1.50' }, root);
    may('read').on('Item');
    may('update').on('Item', ['title']);
    const ask = (name, changes) => ({ name, action: 'update', changes });
    const changes = { title: 'a', price: '1.50' };
    const row = await Item.findOne({ abilities: [ask('both', changes), ask('title', { title: 'a' })], ...me });
    expect(row.$can).toEqual({ both: false, title: true });
    expect(await isAllowed(row.update(changes, me))).toBe(false);
  });

  it.runIf(database.dialect === 'postgres')("goes by the application's own parsers", async () => {
    const setup = policyOn();
    const { types } = setup.sequelize.connectionManager.lib;
    const original = types.getTypeParser(types.builtins.INT8);
    types.setTypeParser(types.builtins.INT8, (text) => (text.length > 15 ? text : Number(text)));
    await expectAgreement(setup).finally(() => types.setTypeParser(types.builtins.INT8, original));
  });
});
