import { DataTypes } from 'sequelize';
import { afterAll, describe, expect, it } from 'vitest';
import { convert, convertStored, isStoredAsGiven } from '../../../src/core/conditions/values.js';
import { schemaOf } from '../../../src/sequelize/models/model-schema.js';
import { connect, databases, mysqlFamily, sendOn } from '../../support/databases.js';

const { BIGINT, BOOLEAN, CHAR, DATE, DATEONLY, DECIMAL, DOUBLE, ENUM, FLOAT, INTEGER, SMALLINT, STRING, TEXT } =
  DataTypes;
const UUID = '0b7e1c5a-aaaa-4bbb-8ccc-000000000001';
const NOON = new Date('2024-06-01T12:00:00Z');

describe.each(databases)('values that count as stored as given on $name', (database) => {
  const mysql = mysqlFamily.includes(database);
  const { sequelize, close } = connect(
    database,
    database.url ? { timezone: 'Europe/Berlin', dialectOptions: { timezone: '+00:00' } } : {},
  );
  if (mysql) {
    sequelize.afterConnect(async (connection) => {
      await sendOn(connection, "SET sql_mode = ''");
    });
  }
  afterAll(close);

  /** A column, values that must count as stored as given, and values that some database alters. */
  const columns: [string, object, unknown[], unknown[]][] = [
    ['INTEGER', { type: INTEGER }, [0, -7, '7', 2147483647, null], [2147483648, -2147483649]],
    ['SMALLINT', { type: SMALLINT, allowNull: false }, [32767, -32768], [32768, null]],
    ['BIGINT', { type: BIGINT }, [9007199254740991], database.url ? ['9223372036854775808'] : []],
    ['DECIMAL', { type: DECIMAL(5, 2) }, ['999.99', -0.5, 0], [1000, '1.005']],
    ['DOUBLE', { type: DOUBLE }, [0.1, -3], [1e300]],
    ['FLOAT', { type: FLOAT }, [], [0.123456789, 16777217]],
    ['STRING', { type: STRING(3) }, ['abc', '', 'a ', "'\\"], ['abcd', 'abc ', '😀', 'é', 1e15]],
    ['CHAR', { type: CHAR(3) }, ['ab'], ['a ']],
    ['TEXT', { type: TEXT }, ['a'.repeat(1000)], ['a'.repeat(70_000)]],
    ['ENUM', { type: ENUM('open', 'shut') }, ['open'], ['OPEN', '1']],
    ['UUID', { type: DataTypes.UUID }, [UUID, UUID.toUpperCase()], [`${UUID}0`]],
    ['BOOLEAN', { type: BOOLEAN }, [true, false], ['true']],
    ['DATE', { type: DATE }, [NOON], [new Date(+NOON + 600), new Date('2024-10-27T01:30Z'), new Date('1850-01-01')]],
    ['DATEONLY', { type: DATEONLY }, ['2024-02-29'], ['2023-02-29']],
    ['TIMESTAMP', { type: 'TIMESTAMP' }, [], [NOON, new Date('2040-01-01'), null]],
    ['NOT NULL as text', { type: 'INT NOT NULL' }, [1], [null]],
  ];
  if (mysql) {
    columns.push(
      ['TINYINT', { type: DataTypes.TINYINT }, [127, -128], [128]],
      ['UNSIGNED', { type: INTEGER({ unsigned: true }) }, [4294967295], [-1]],
      ['ZEROFILL', { type: 'MEDIUMINT ZEROFILL' }, [16777215], [-1]],
      ['unsigned DECIMAL', { type: DECIMAL(5, 2).UNSIGNED }, [1], [-1]],
      ['plain DECIMAL', { type: DECIMAL }, [9999999999], [0.5, 10000000000]],
      ['DOUBLE with places', { type: DOUBLE(5, 1) }, [], [0.25]],
      ['TINYTEXT', { type: TEXT('tiny') }, ['a'], ['a'.repeat(256)]],
      ['latin1', { type: 'VARCHAR(9) CHARACTER SET latin1' }, ['a'], ['日本']],
      ['CHAR without a size', { type: 'CHAR' }, ['a'], ['ab']],
      ['ENUM with twins', { type: ENUM('a', 'A', 'b ') }, ['a'], ['A', 'b ']],
      ['SERIAL', { type: 'SERIAL', primaryKey: true }, [5], [0, -1]],
      ['AUTO_INCREMENT', { type: INTEGER, primaryKey: true, autoIncrement: true }, [5], [0, null]],
    );
  }

  it.each(columns.map((column, index) => [...column, index] as const))(
    'are read back unchanged from %s',
    async (_, attribute, ordinary, awkward, index) => {
      const Item = sequelize.define(`Item${index}`, { value: attribute as never }, { timestamps: false });
      await Item.sync();
      const { type } = schemaOf(Item as never).column('value')!;
      expect(ordinary.filter((value) => !isStoredAsGiven(value, type))).toEqual([]);
      const queries = sequelize.getQueryInterface();
      const table = Item.getTableName();
      for (const value of [...ordinary, ...awkward].filter((given) => isStoredAsGiven(given, type))) {
        await Item.destroy({ where: {} });
        // One statement binds its values and the other spells them out.
        await queries.insert(Item.build(), table, { value }, { returning: false } as never);
        const bound = await Item.findOne();
        await Item.destroy({ where: {} });
        await queries.bulkInsert(table, [{ value }], { ignoreDuplicates: true } as never, Item.getAttributes());
        for (const row of [bound, await Item.findOne()]) {
          const stored = row!.get('value');
          expect(stored === null ? null : convertStored(stored, type)).toBe(
            value === null ? null : convert(value, type),
          );
        }
      }
    },
  );
});
