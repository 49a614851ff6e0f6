import { DataTypes, Model, Op } from 'sequelize';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { Decider } from '../../../src/core/policy/decider.js';
import { rootView } from '../../../src/core/policy/decision-shapes.js';
import { schemaOf } from '../../../src/sequelize/models/model-schema.js';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';
import { ids } from '../../support/shop.js';

const { INTEGER, STRING } = DataTypes;
const KEYS = [1, 2, 3, 4];

describe.each(databases)('what is cached between reads on $name', (database) => {
  const policyOn = usePolicyOn(database);
  afterEach(() => vi.restoreAllMocks());

  /** Notes 1 and 2 are user 1's, and 3 and 4 user 2's. The odd ones are in team 1. */
  async function notes(options = {}, guardOptions = {}) {
    const setup = policyOn({}, guardOptions);
    const { sequelize, ac } = setup;
    const Team = sequelize.define('Team', { name: STRING });
    const Note = sequelize.define('Note', { ownerId: INTEGER, title: STRING }, options);
    Note.belongsTo(Team, { as: 'team', foreignKey: 'teamId', constraints: false });
    await sequelize.sync();
    await Team.bulkCreate([{ name: 'red' }, { name: 'blue' }], root);
    const rows = KEYS.map((id) => ({ ownerId: id <= 2 ? 1 : 2, teamId: 2 - (id % 2), title: `note ${id}` }));
    await Note.bulkCreate(rows, root);
    const as = (context) => ({ actor: ac.can('user').context(context) });
    /** The keys that an actor finds, which must be the same by key, in a list and in a count. */
    const reach = async (context, model = Note, more = {}) => {
      const given = { ...as(context), ...more };
      const found: number[] = [];
      for (const id of KEYS) if (await model.findByPk(id, given)) found.push(id);
      expect([ids(await model.findAll(given)), await model.count(given)]).toEqual([found, found.length]);
      return found;
    };
    return { ...setup, Note, Team, as, reach };
  }

  it('fills the SQL of an earlier actor with the values of a new one', async () => {
    const { may, reach } = await notes();
    may('read').where({ ownerId: '$.id' }).on('Note');
    expect([await reach({ id: 1 }), await reach({ id: 2 }), await reach({ id: 3 })]).toEqual([[1, 2], [3, 4], []]);
  });

  it('lets no missing value lift a deny, and none that is there be taken for missing', async () => {
    const { may, mayNot, reach } = await notes();
    may('read').on('Note');
    mayNot('read')
      .where({ teamId: { $in: '$.barred' } })
      .on('Note');
    const contexts = [{ barred: [1] }, {}, { barred: [2] }, { barred: [2, 'x'] }, { barred: [] }, { barred: [1, 2] }];
    for (let round = 0; round < 2; round++) {
      const found = [];
      for (const context of contexts) found.push(await reach(context));
      expect(found).toEqual([[2, 4], [], [1, 3], [], KEYS, []]);
    }
  });

  it('refuses an actor to whom no grant applies, after one to whom it did', async () => {
    const { may, reach, as, Note } = await notes();
    may('read')
      .condition({ Fn: 'EQUALS', args: { active: true } })
      .on('Note');
    expect(await reach({ active: true })).toEqual(KEYS);
    for (const context of [{ active: false }, {}]) {
      await expect(Note.findByPk(1, as(context))).rejects.toMatchObject(FORBIDDEN);
      await expect(Note.count(as(context))).rejects.toMatchObject(FORBIDDEN);
    }
  });

  it('hides a field from one actor that it has shown to another', async () => {
    const { may, mayNot, as, Note } = await notes();
    may('read').on('Note');
    mayNot('read')
      .where({ ownerId: { $in: '$.private' } })
      .on('Note', ['title']);
    const titles = [];
    for (const owners of [[], [], [1], [2], []]) titles.push((await Note.findByPk(1, as({ private: owners }))).title);
    expect(titles).toEqual(['note 1', 'note 1', undefined, 'note 1', 'note 1']);
  });

  it('holds for more shapes than are cached', async () => {
    const { may, as, reach, Note } = await notes();
    const slots = [...Array(11).keys()];
    // Each slot has its own number of tests, so each set of slots has its own shape.
    may('read')
      .where({ $or: slots.map((slot) => ({ $and: Array(slot + 1).fill({ id: `$.keys[${slot}]` }) })) })
      .on('Note');
    const shapeFor = (keys) => rootView(new Decider(as({ keys }).actor.subject), schemaOf(Note)).filled.shape;
    const first = shapeFor([1]);
    expect(shapeFor([2])).toBe(first);
    for (let mask = 0; mask < 2 ** slots.length; mask++) shapeFor(slots.map((slot) => (mask & (1 << slot) ? 1 : null)));
    expect(shapeFor([2])).not.toBe(first);
    expect([await reach({ keys: [2] }), await reach({ keys: [null, 3, 4] })]).toEqual([[2], [3, 4]]);
  });

  it('tells apart conditions that differ in more than their values', async () => {
    const { may, reach } = await notes();
    const cases = [
      [{ ownerId: 1 }, [1, 2]],
      [{ teamId: 1 }, [1, 3]],
      [{ teamId: { $gt: 1 } }, [2, 4]],
      [{ teamId: { $ne: 1 } }, [2, 4]],
      [{ ownerId: 1, teamId: 1 }, [1]],
      [{ $or: [{ ownerId: 1 }, { teamId: 1 }] }, [1, 2, 3]],
      [{ $or: [{ ownerId: 1, teamId: 1 }, { id: 4 }, { id: 3 }] }, [1, 3, 4]],
      [{ $or: [{ ownerId: 1, teamId: 1, id: 4 }, { id: 3 }] }, [3]],
      [{ ownerId: { $col: 'teamId' } }, [1, 4]],
      [{ ownerId: { $gt: { $col: 'teamId' } } }, [3]],
      [{ team: { id: 2 } }, [2, 4]],
    ];
    may('read')
      .where(({ index }) => cases[index][0])
      .on('Note');
    for (const [index, [, expected]] of cases.entries()) expect(await reach({ index })).toEqual(expected);
  });

  it('holds the values of the call that loaded a row, whatever becomes of its context', async () => {
    const { may, as, reach, Note } = await notes();
    may('read').where({ ownerId: '$.id' }).on('Note');
    await reach({ id: 1 });
    let isOver = false;
    const context = {
      get id() {
        if (isOver) throw new Error('The request has ended.');
        return 2;
      },
    };
    const note = await Note.findByPk(3, as(context));
    isOver = true;
    expect(note.toJSON()).toEqual({ id: 3, ownerId: 2, teamId: 1, title: 'note 3' });
  });

  it('marks a row as loaded by its actor, so that what is put on it later is redacted', async () => {
    const { may, me, reach, Note, Team } = await notes();
    may('read').on('Note');
    may('read').on('Team', ['id']);
    await reach({});
    const note = await Note.findByPk(1, me);
    note.dataValues.team = await Team.findByPk(1, root);
    expect(note.toJSON().team).toEqual({ id: 1 });
  });

  it('tells a call for soft-deleted rows from the others', async () => {
    const { may, reach, Note } = await notes({ timestamps: true, paranoid: true });
    may('read').where({ ownerId: '$.id' }).on('Note');
    await Note.destroy({ where: { id: 2 }, ...root });
    for (let round = 0; round < 2; round++)
      expect([await reach({ id: 1 }), await reach({ id: 1 }, Note, { paranoid: false })]).toEqual([[1], [1, 2]]);
  });

  it('tells apart the models of one table', async () => {
    const { sequelize, may, me, reach, Note } = await notes();
    const Heading = sequelize.define('Heading', { title: STRING });
    Heading.tableName = Note.tableName;
    may('read').on('Heading');
    may('read').on('Note');
    for (const model of [Note, Heading]) await reach({}, model);
    expect((await Heading.findByPk(1, me)).toJSON()).toEqual({ id: 1, title: 'note 1' });
  });

  it('tells a subclass from its model, whose alias it does not share', async () => {
    const { may, reach, Note } = await notes();
    class Memo extends Note {}
    may('read').where({ ownerId: '$.id' }).on('Note');
    expect([await reach({ id: 1 }), await reach({ id: 2 }, Memo)]).toEqual([
      [1, 2],
      [3, 4],
    ]);
  });

  it('follows a table that is renamed, and an association that gains a scope', async () => {
    const { sequelize, may, reach, Note, Team } = await notes();
    const Former = sequelize.define('Former', { name: STRING });
    await Former.sync();
    await Former.bulkCreate([{ name: 'blue' }, { name: 'red' }], root);
    may('read')
      .where({ team: { name: '$.team' } })
      .on('Note');
    expect(await reach({ team: 'red' })).toEqual([1, 3]);
    const { tableName } = Team;
    Team.tableName = Former.tableName;
    const renamed = await reach({ team: 'red' }).finally(() => (Team.tableName = tableName));
    expect([renamed, await reach({ team: 'red' })]).toEqual([
      [2, 4],
      [1, 3],
    ]);
    Note.associations.team.scope = { id: { [Op.gt]: 1 } };
    expect([await reach({ team: 'red' }), await reach({ team: 'blue' })]).toEqual([[], [2, 4]]);
  });

  it('follows a hook, a scope and an override that come later', async () => {
    const { may, reach, Note } = await notes();
    may('read').on('Note');
    expect(await reach({})).toEqual(KEYS);
    const narrow = (options) => void (options.where = { ...options.where, teamId: 1 });
    Note.addHook('beforeFind', 'narrow', narrow).addHook('beforeCount', 'narrow', narrow);
    expect(await reach({})).toEqual([1, 3]);
    Note.removeHook('beforeFind', 'narrow').removeHook('beforeCount', 'narrow');
    const findAll = vi.spyOn(Note, 'findAll');
    await reach({});
    expect(findAll).toHaveBeenCalledTimes(KEYS.length + 1);
    findAll.mockRestore();
    Note.addScope('defaultScope', { where: { teamId: 2 } }, { override: true });
    expect(await reach({})).toEqual([2, 4]);
  });

  it('takes text for a key as Sequelize does', async () => {
    const { sequelize, may, me } = policyOn();
    class Tag extends Model {}
    Tag.init({ code: { type: STRING(20), primaryKey: true }, ownerId: INTEGER }, { sequelize });
    await sequelize.sync();
    const codes = ['a', "o'clock", '$1 ?', 'back\\slash', 'ünï', '0'];
    await Tag.bulkCreate([...codes.map((code) => ({ code, ownerId: 1 })), { code: 'b', ownerId: 2 }], root);
    may('read').where({ ownerId: '$.id' }).on('Tag');
    const found = [];
    for (const code of [...codes, 'b', "' OR ''='"]) found.push((await Tag.findByPk(code, me))?.code);
    expect(found).toEqual([...codes, undefined, undefined]);
  });

  it('runs in its transaction, and is reported once', async () => {
    const events = [];
    const { sequelize, may, me, reach, Note } = await notes({}, { onDecision: (event) => events.push(event) });
    may('read').where({ ownerId: '$.id' }).on('Note');
    await reach({ id: 1 });
    const transaction = await sequelize.transaction();
    await Note.update({ ownerId: 1 }, { where: { id: 3 }, transaction, ...root });
    events.length = 0;
    const seen = [(await Note.findByPk(3, { ...me, transaction }))?.id, await Note.count({ ...me, transaction })];
    await transaction.rollback();
    expect([seen, events.map(({ resource }) => resource)]).toEqual([
      [3, 3],
      ['Note', 'Note'],
    ]);
    expect(await reach({ id: 1 })).toEqual([1, 2]);
  });

  it('keeps the SQL out of a database error', async () => {
    const { may, me, reach, Note } = await notes();
    may('read').where({ ownerId: '$.id' }).on('Note');
    await reach({ id: 1 });
    await Note.drop();
    for (const read of [() => Note.findByPk(1, me), () => Note.count(me)]) {
      const error = await read().catch((thrown) => thrown);
      expect([error.name, error.sql]).toEqual(['SequelizeDatabaseError', undefined]);
    }
  });
});
