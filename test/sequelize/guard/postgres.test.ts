import { DataTypes, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { ADD_CITEXT, postgres } from '../../support/databases.js';
import { withNotes } from '../../support/notes.js';
import { ids, json, root } from '../../support/shop.js';

const { INTEGER, STRING } = DataTypes;

describe.skipIf(postgres.length > 0)('on PostgreSQL alone', () => it.skip('needs POSTGRES_URL'));

describe.each(postgres)('on $name alone', (database) => {
  it('text compares exactly under CITEXT and a case-blind collation, and uses the index', () =>
    withNotes(database, {}, async ({ sequelize, ac, actor, prefix }) => {
      await sequelize.query(ADD_CITEXT);
      await sequelize.query(
        `CREATE COLLATION ${prefix}blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)`,
      );
      const Note = sequelize.define(
        'Note',
        { loose: DataTypes.CITEXT, blind: `TEXT COLLATE ${prefix}blind` },
        { indexes: [{ fields: ['loose'] }, { fields: ['blind'] }] },
      );
      await sequelize.sync();
      await Note.bulkCreate(
        ['ann', 'ANN', ...Array.from({ length: 2000 }, String)].map((text, index) => ({
          loose: text || index,
          blind: text,
        })),
        { actor: root },
      );
      await sequelize.query(`ANALYZE ${Note.tableName}`);
      for (const column of ['loose', 'blind']) {
        ac.setGrants([{ role: 'user', action: 'read', resource: 'Note', where: { [column]: 'ann' } }]);
        let select;
        expect(ids(await Note.findAll({ actor, logging: (text) => (select = text.replace(/^.*?: /, '')) }))).toEqual([
          1,
        ]);
        expect(JSON.stringify(await sequelize.query(`EXPLAIN ${select}`, { type: 'SELECT' }))).toContain('Index');
      }
      await sequelize.query(`DROP COLLATION ${prefix}blind CASCADE`);
    }));

  it('microseconds, which a Date drops', () =>
    withNotes(database, {}, async ({ sequelize, ac, actor }) => {
      const Note = sequelize.define('Note', { at: DataTypes.DATE });
      await sequelize.sync();
      await sequelize.query(`INSERT INTO ${Note.tableName} (at) VALUES ('2024-01-01 00:00:00.0009Z')`);
      const note = await Note.findOne({ actor: root });
      for (const [operator, holds] of [
        ['$eq', true],
        ['$gt', false],
        ['$lte', true],
      ] as const) {
        ac.setGrants([
          { role: 'user', action: 'read', resource: 'Note', where: { at: { [operator]: '2024-01-01T00:00:00Z' } } },
        ]);
        expect([await Note.count({ actor }), actor.execute('read').sync().on(Note).allows(note)]).toEqual([
          Number(holds),
          holds,
        ]);
      }
    }));

  it('a CHECK violation, which carries the whole row, and a quote in a range', () =>
    withNotes(database, {}, async ({ sequelize, own, actor }) => {
      const Note = sequelize.define('Note', {
        ownerId: INTEGER,
        size: 'INTEGER CHECK (size > 0)',
        secret: STRING,
        span: DataTypes.RANGE(INTEGER),
      });
      await sequelize.sync();
      own(undefined, ['*', '!secret']);
      await Note.create({ ownerId: 1, secret: 'hunter2', span: [1, 5] }, { actor: root });
      const failure = async (by) => {
        const error = await Note.update({ size: 0 }, { where: {}, actor: by }).catch((thrown) => thrown);
        return [
          error.name,
          /size_check/.test(error.message),
          JSON.stringify([error, error.parent, error.stack]).includes('hunter2'),
        ];
      };
      expect([await failure(root), await failure(actor)]).toEqual([
        ['SequelizeDatabaseError', true, true],
        ['SequelizeDatabaseError', true, false],
      ]);
      await expect(Note.count({ where: { span: { [Op.contains]: "2'::int4 OR '1" } }, actor })).rejects.toThrow(
        /holds a quote/,
      );
      expect(await Note.count({ where: { span: { [Op.contains]: 2 } }, actor })).toBe(1);
    }));

  it.each([{ minifyAliases: true }, { quoteIdentifiers: false }])('%o', (options) =>
    withNotes(database, options, async ({ sequelize, ac, own, actor }) => {
      const Note = sequelize.define('Note', { ownerId: INTEGER, cardNumber: STRING });
      await sequelize.sync();
      await Note.bulkCreate(
        [1, 2].map((ownerId) => ({ ownerId, cardNumber: '123456' })),
        { actor: root },
      );
      own();
      ac.grant('user').execute('read').mask({ cardNumber: 'last4' }).on('Note');
      for (const raw of [false, true]) {
        const notes = await Note.findAll({ attributes: ['cardNumber'], order: ['id'], raw, actor });
        expect(json(notes).map(Object.values)).toEqual([['123456'], ['****3456']]);
      }
    }),
  );

  it('a result name that would be cut short', () =>
    withNotes(database, {}, async ({ sequelize, ac, actor }) => {
      const Note = sequelize.define('Note', { cardNumber: STRING });
      const as = 'a'.repeat(58);
      Note.belongsTo(Note, { as, foreignKey: 'parentId' });
      await sequelize.sync();
      ac.grant('user').execute('read').mask({ cardNumber: 'last4' }).on('Note');
      await expect(Note.findAll({ include: as, actor })).rejects.toThrow(/minifyAliases/);
      expect(await Note.findAll({ include: { association: as, attributes: ['id'] }, actor })).toEqual([]);
    }));
});
