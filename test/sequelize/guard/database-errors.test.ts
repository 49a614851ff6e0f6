import { inspect } from 'node:util';
import { DataTypes, literal, UniqueConstraintError, ValidationError } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { scrub } from '../../../src/sequelize/guard/database-errors.js';
import { AccessControl, guard, sql, trusted } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root, useModels } from '../../support/models.js';

const { INTEGER, STRING } = DataTypes;
const SECRET = 'hunter2-x, hunter3';
const failure = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  );
const dump = (error) => inspect(error, { depth: 6, showHidden: true, getters: true, maxStringLength: null });
const driverOf = (error) => error.parent ?? error;

describe.each(databases)('database errors on $name', (database) => {
  const sequelize = useModels(database);
  const ac = new AccessControl();
  let inValidator;
  let inHook;
  const Account = sequelize.define(
    'Account',
    {
      secret: { type: STRING(40), unique: 'pair', defaultValue: SECRET },
      slug: { type: STRING(40), unique: 'pair' },
      email: { type: STRING(40), unique: true },
      size: INTEGER,
      note: { type: STRING, validate: { custom: () => inValidator?.() } },
    },
    { timestamps: false, hooks: { beforeSave: () => inHook?.() } },
  );
  ac.grant('user').execute(['read', 'create', 'update']).on('Account', ['*', '!secret']);

  guard(sequelize, ac);
  const actor = ac.can('user').context({});
  const seed = () => Account.create({ slug: 'a', email: 'a-b@c', secret: SECRET }, root);
  const collide = (options) => Account.bulkCreate([{ slug: 'a', secret: SECRET }], { ...root, ...options });
  const expectClean = (error) => expect(dump(error)).not.toMatch(/hunter|INSERT|UPDATE /);

  it.each([{}, { rawErrors: true }, { retry: { max: 2, match: [/Deadlock/] } }, { benchmark: true }])(
    'keep their class and code, and lose SQL and stored values, with %o',
    async (options) => {
      await seed();
      const whole = await failure(collide(options));
      expect(dump(whole)).toMatch(/hunter2/);
      for (const error of [
        await failure(Account.create({ slug: 'a' }, { ...options, actor })),
        await failure(Account.bulkCreate([{ slug: 'a', note: 'two\nlines of text' }], { ...options, actor })),
      ]) {
        expectClean(error);
        expect(error.constructor).toBe(whole.constructor);
        const { code, errno } = driverOf(whole);
        expect([driverOf(error).code, driverOf(error).errno]).toEqual([code, errno]);
        expect(driverOf(error).message).toMatch(/unique constraint|for key '(\w+\.)?pair'/i);
      }
    },
  );

  it('keep the fields and items of a unique key, with the values that the actor sent', async () => {
    await seed();
    const error = await failure(Account.create({ slug: 'b', email: 'a-b@c' }, { actor }));
    expect(error).toBeInstanceOf(UniqueConstraintError);
    expect(error.errors).toMatchObject([{ path: 'email', value: 'a-b@c', message: 'email must be unique' }]);
    expect(error.fields).toEqual(database.dialect === 'sqlite' ? ['email'] : { email: 'a-b@c' });
    expect(error.stack).toMatch(/\n {4}at /);
  });

  it('let findOrCreate find the row that was created meanwhile', async () => {
    const { id } = await Account.create({ slug: 'a', email: 'ann' }, root);
    let finds = 0;
    Account.addHook('beforeFind', 'miss', (options) => void (finds++ === 0 && (options.where = { id: -1 })));
    const [row, created] = await Account.findOrCreate({ where: { email: 'ann' }, actor }).finally(() =>
      Account.removeHook('beforeFind', 'miss'),
    );
    expect([row.id, created]).toEqual([id, false]);
  });

  it('are scrubbed inside the errors of validators, of bulkCreate and of the application', async () => {
    await seed();
    const raw = await failure(collide({ rawErrors: true }));
    const again = () => Object.assign(new Error(raw.message), raw);
    inValidator = () => Promise.reject(again());
    const single = await failure(Account.create({ note: 'x' }, { actor }));
    const bulk = await failure(Account.bulkCreate([{ note: 'x' }], { validate: true, actor }));
    inValidator = undefined;
    expect([single.name, bulk.name]).toEqual(['SequelizeValidationError', 'AggregateError']);
    for (const { message, stack, errors } of [single, bulk.errors[0].errors])
      expectClean([message, stack, errors[0].message, errors[0].original]);
    expectClean([bulk.errors[0].message, bulk.errors[0].stack, String(bulk)]);

    inHook = () => Promise.reject(new Error('Could not copy', { cause: again() }));
    const wrapped = await failure(Account.create({}, { actor }));
    inHook = undefined;
    expect(wrapped.message).toBe('Could not copy');
    expectClean(wrapped);
  });

  it("keep no value of a hook's query, whose column may only share its name with one that the actor sent", async () => {
    await Account.create({ email: 'hunter2' }, root);
    inHook = () => Account.bulkCreate([{ email: 'hunter2' }], root);
    const error = await failure(Account.create({ email: 'mine' }, { actor }));
    inHook = undefined;
    expect(error.errors).toMatchObject([{ path: 'email' }]);
    expectClean(error);
  });

  it("leave the application's own errors as they are", async () => {
    for (const own of [
      Object.assign(new Error('No "mauve" today'), { detail: 'kept', code: 'MINE', sql: 'mine' }),
      new UniqueConstraintError({ message: 'Taken', fields: { other: 1 } }),
      new ValidationError('Bad', []),
    ]) {
      const before = dump(own);
      inHook = () => Promise.reject(own);
      const error = await failure(Account.create({}, { actor }));
      inHook = undefined;
      expect(error).toBe(own);
      expect(dump(error)).toBe(before);
    }
  });

  it.skipIf(database.dialect === 'sqlite')('name a value in their message only if the actor sent it', async () => {
    const messageWith = async (sent) => {
      const error = await failure(Account.create({ size: 'mauve' }, root));
      return scrub(error, () => false, sent).message;
    };
    expect(await messageWith(() => [{ list: ['mauve'] }])).toMatch(/integer.*mauve/);
    expect(await messageWith(() => ['red'])).toMatch(/integer.*["']…["']/);
    expect(await messageWith(undefined)).not.toMatch(/mauve/);
  });

  it.each([
    ['in its own words', 'no ', {}],
    ["in PostgreSQL's words", 'permission denied for ', {}],
    ["in MySQL's words", 'Query execution was interrupted ', {}],
    ["in SQLite's words", 'no such column: ', {}],
    ['in words that Sequelize reads a key from', 'columns ', { end: ' are' }],
    ["with the words and the code of one of PostgreSQL's", 'permission denied for ', { state: '42501' }],
    ["with the words and the number of one of MySQL's", 'Query execution was interrupted ', { number: 1317 }],
    ["with another state of MySQL's users", 'Query execution was interrupted ', { number: 1317, signalled: '45001' }],
    ['in the words of a foreign key', 'violates foreign key constraint "', { end: '" on table "t"', state: '23503' }],
  ])(
    "withhold a trigger's message %s",
    async (_, start, { end = '', state = 'P0001', number = 1644, signalled = '45000' }) => {
      const { id } = await seed();
      const name = `${Account.tableName}_stop`;
      const head = `CREATE TRIGGER ${name} BEFORE UPDATE ON ${Account.tableName} FOR EACH ROW`;
      const said = `'${start}' || OLD.secret || '${end}'`;
      const statements = {
        postgres: `CREATE OR REPLACE FUNCTION pg_temp.${name}() RETURNS trigger LANGUAGE plpgsql
          AS $body$ BEGIN RAISE USING MESSAGE = ${said}, ERRCODE = '${state}'; END $body$;
        ${head} EXECUTE FUNCTION pg_temp.${name}()`,
        sqlite: `${head} BEGIN SELECT RAISE(ABORT, ${said}); END`,
      };
      const signal = `${head} BEGIN DECLARE said TEXT DEFAULT CONCAT('${start}', OLD.secret, '${end}');
      SIGNAL SQLSTATE '${signalled}' SET MESSAGE_TEXT = said, MYSQL_ERRNO = ${number}; END`;
      await sequelize.query(statements[database.dialect] ?? signal, root);
      const onTable = database.dialect === 'postgres' ? ` ON ${Account.tableName}` : '';
      onTestFinished(() => sequelize.query(`DROP TRIGGER IF EXISTS ${name}${onTable}`, root));
      const update = (by) => failure(Account.update({ size: 1 }, { where: { id }, ...by }));
      expect((await update(root)).parent.message).toMatch(/hunter2/);
      const error = await update({ actor });
      expectClean(error);
      expect(error.parent.message).toContain(`failed with ${error.parent.code}`);
    },
  );

  it("keep the database's own message for its code", async () => {
    const quoted = (name) => sequelize.getQueryInterface().quoteIdentifier(name);
    const table = quoted(Account.tableName);
    const mistakes = [
      sql`SELECT nothing_here FROM ${Account} a`,
      sql`SELECT id FROM ${Account} a, ${Account} b`,
      sql`SELECT id FROM ${Account} a WHERE count(*) > 1`,
      sql`SELECT id FROM ${Account} a WHERE = 1`,
      trusted(sql`SELECT id FROM nowhere_at_all`),
      trusted(sql`SELECT no_function(1)`),
      trusted(sql`INSERT INTO ${trusted(literal(table))} (id) VALUES (1), (1)`),
    ];
    for (const mistake of mistakes) {
      const error = await failure(sequelize.query(mistake, { actor }));
      expect(error.parent.message).not.toContain('withheld');
    }
  });
});
