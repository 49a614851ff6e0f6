import { createRequire } from 'node:module';
import { DataTypes as T } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { root } from '../support/models.js';
import { serve, type Served } from './support/servers.js';

// The validator of OpenAPI documents brings the release of Ajv that knows their dialect of JSON Schema.
const require = createRequire(createRequire(import.meta.url).resolve('@seriousme/openapi-schema-validator'));
const Ajv = require('ajv/dist/2020');
const addFormats = require('ajv-formats');

const UUID = '0b0e7d0c-5f6a-4c1e-9a57-2d3c4b5a6978';
const [DAY, TIME] = ['2025-01-31', new Date('2025-01-31T10:00:00Z')];
const BIG = '9007199254740993';
const POINT = { type: 'Point', coordinates: [1, 2] };

type Sample = [type: unknown, value: unknown];
const each = (types: unknown[], value: unknown) => types.map((type): Sample => [type, value]);

const EVERYWHERE: Sample[] = [
  ...each([T.STRING, T.STRING.BINARY, T.CHAR(2), T.CHAR(2).BINARY, T.TEXT, T.BLOB, 'VARCHAR(9)', 'TEXT'], '12'),
  ...each([T.SMALLINT, T.INTEGER, T.BIGINT, 'INT', 'SMALLINT', 'BIGINT', 'INT8'], 1),
  ...each([T.BIGINT, 'BIGINT', 'INT8'], BIG),
  ...each([T.FLOAT, T.REAL, T.DOUBLE, T.DECIMAL(9, 2), 'NUMERIC(9, 2)', 'REAL', 'DOUBLE PRECISION'], 1.5),
  ...each([T.BOOLEAN, 'BOOLEAN', 'BOOL'], true),
  ...each([T.DATE, T.DATE(6), 'TIMESTAMP NULL'], TIME),
  ...each([T.DATEONLY, 'DATE'], DAY),
  ...each([T.TIME, 'TIME'], '10:00:00'),
  [T.UUID, UUID],
  [T.ENUM('a', 'b'), 'a'],
  [T.JSON, { a: [1] }],
  ['JSON', '[1]'],
];
const MYSQL: Sample[] = [
  ...each([T.TINYINT, T.MEDIUMINT, T.INTEGER.UNSIGNED, T.INTEGER(5).ZEROFILL, 'INT(5) ZEROFILL', 'TINYINT(1)'], 1),
  ...each([T.FLOAT(7, 2).ZEROFILL, 'BIGINT UNSIGNED', 'BIT(1)', T.TINYINT(1)], 1),
  ...each(['VARBINARY(9)', 'VARCHAR(9) CHARACTER SET binary', 'VARCHAR(9) COLLATE utf8mb4_bin', T.TEXT('tiny')], 'ab'),
  ['DATETIME', TIME],
  ['YEAR', 2025],
  [T.GEOMETRY('POINT'), POINT],
];
const BY_DIALECT: Record<string, Sample[]> = {
  sqlite: [
    ...each(['STRING', T.CITEXT], '12'),
    ['DATETIME', '2025-01-31 10:00:00'],
    ['DATE', TIME],
    ...each([T.FLOAT, T.DOUBLE], Infinity),
    [T.FLOAT, NaN],
    ['UUID', UUID],
    [T.JSONB, [1]],
  ],
  postgres: [
    ...each(['BIGSERIAL', 'SERIAL', 'INT2', 'INT4', 'MONEY'], 1),
    ...each([T.DATE, T.DATEONLY, T.FLOAT, 'TIMESTAMPTZ', 'DATE', T.DECIMAL], 'Infinity'),
    ...each([T.DOUBLE, T.DECIMAL], 'NaN'),
    ...each([T.INET, T.CIDR], '10.0.0.1'),
    ...each([T.ARRAY(T.INTEGER), T.RANGE(T.INTEGER), T.JSONB, 'INT[]'], [1, 2]),
    ['TIMESTAMPTZ', TIME],
    ['UUID', UUID],
    ['INTERVAL', '1 day'],
  ],
  mysql: MYSQL,
  mariadb: MYSQL,
};

describe.each(databases)('the OpenAPI document on $name', (database) => {
  const { sequelize, close } = connect(database);
  const samples = [...EVERYWHERE, ...BY_DIALECT[database.dialect]];
  const nameOf = ([type]: Sample, at: number) =>
    `c${at}_${String(type.key ?? type)
      .replace(/\W/g, '')
      .slice(0, 12)}`;
  const columns = (part: 0 | 1) => Object.fromEntries(samples.map((sample, at) => [nameOf(sample, at), sample[part]]));
  const Item = sequelize.define(
    'Item',
    {
      ...columns(0),
      tags: { type: T.TEXT, get: () => ['a'] },
      size: T.INTEGER,
      total: { type: new T.VIRTUAL(T.INTEGER), get: () => 'many' },
      masked: { type: T.INTEGER, allowNull: false, defaultValue: 1 },
      partly: { type: T.INTEGER, allowNull: false, defaultValue: 1 },
    },
    { getterMethods: { size: () => 'large' } },
  );
  const Box = sequelize.define('Box', { name: T.STRING });
  Box.hasMany(Item, { as: 'items', foreignKey: 'boxId' });
  Item.belongsTo(Box, { as: 'box', foreignKey: 'boxId' });
  Box.belongsToMany(Item, { as: 'spares', through: sequelize.define('Spare', { isNew: T.BOOLEAN, since: T.DATE }) });
  const ac = new AccessControl();
  ac.grant('manager').execute('*').on(['Box', 'Spare']);
  ac.grant('manager').execute(['create', 'update', 'delete']).on('Item');
  ac.grant('manager')
    .execute('read')
    .mask({ masked: () => 'hidden' })
    .on('Item', ['*', '!partly']);
  ac.grant('manager').execute('read').where({ id: 1 }).on('Item', ['partly']);
  guard(sequelize, ac);

  let served: Served;
  const ajv = addFormats(new Ajv({ strict: false, allErrors: true }));
  beforeAll(async () => {
    await sequelize.sync();
    await Box.create({}, root);
    await Item.create({ ...columns(1), boxId: 1 }, root);
    await Item.create({ boxId: 1 }, root);
    served = await serve('Express', { use: [restApi(sequelize, { actor: () => ac.can('manager') })] });
    ajv.addSchema((await served.send('GET /api/openapi.json')).body, 'api');
  });
  afterAll(async () => {
    await served?.stop();
    await close();
  });

  function misfits(method: string, path: string, status: number, body: unknown) {
    const steps = ['paths', path, method.toLowerCase(), 'responses', status, 'content', 'application/json', 'schema'];
    const pointer = steps.map((step) => encodeURIComponent(String(step).replaceAll('/', '~1'))).join('/');
    const validate = ajv.getSchema(`api#/${pointer}`);
    return validate(body) ? [] : validate.errors.map(({ instancePath, message }) => `${instancePath} ${message}`);
  }

  it.each<[string, string, string, object?]>([
    ['GET', '/items', '?include=box&abilities=update'],
    ['GET', '/items/{id}', ''],
    ['GET', '/items/count', ''],
    ['GET', '/items/{id}/box', '?include=items'],
    ['PUT', '/boxes/{id}/spares/{aid}', '', { isNew: true, since: DAY }],
    ['GET', '/boxes', '?include=items,spares'],
    ['GET', '/boxes/{id}/spares', ''],
    ['POST', '/items', '?include=box', {}],
    ['POST', '/boxes/{id}/items', '', [{}]],
    ['PATCH', '/items/{id}', '', { size: 2 }],
    ['DELETE', '/boxes/{id}/spares', ''],
    ['DELETE', '/items/{id}', ''],
  ])('fits the answer to %s %s', async (method, path, query, given) => {
    const { status, body } = await served.send(`${method} /api${path.replace(/{\w+}/g, '1')}${query}`, given);
    expect(body.status).toBe('success');
    expect(misfits(method, path, status, body)).toEqual([]);
  });

  it('still tells a wrong type', () => {
    const data = { id: 'one', createdAt: 'today', box: { name: 1 } };
    expect(misfits('GET', '/items/{id}', 200, { status: 'success', data }).join()).toMatch(/id.*createdAt.*name/);
  });
});
