import { inspect } from 'node:util';
import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;
const CAP = 77077;
const everything = (value) => inspect(value, { depth: 3 });

describe.each(databases)('what validators and hooks see on $name', (database) => {
  const open = usePolicyOn(database);

  async function limits(options = {}) {
    const setup = open();
    const cap = { type: INTEGER, validate: { min: 0 } };
    const validate = {
      underCap() {
        if (this.low > this.cap) throw new Error('over the cap');
      },
    };
    const attributes = { ownerId: INTEGER, low: INTEGER, cap, spare: INTEGER, card: STRING, note: STRING };
    const Limit = setup.sequelize.define('Limit', attributes, { validate, ...options });
    await setup.sequelize.sync();
    await Limit.bulkCreate(
      [1, 2].map((id) => ({ id, ownerId: id, low: 1, cap: CAP, card: '4111222233334444' })),
      root,
    );
    setup.may('read').mask({ card: 'last4' }).on('Limit', ['*', '!cap', '!spare']);
    setup.may(['update', 'delete', 'restore']).where({ ownerId: '$.id' }).on('Limit', ['low', 'note']);
    const limit = await Limit.findByPk(1, setup.me);
    return { ...setup, Limit, limit, stored: () => Limit.findByPk(1, { ...root, paranoid: false }) };
  }

  it('a validator judges the stored row, whoever saves, and its error holds nothing hidden', async () => {
    const { limit, me, stored } = await limits();
    for (const options of [me, root]) {
      const error = await limit.update({ low: CAP + 1 }, options).catch((thrown) => thrown);
      expect(error.message).toContain('over the cap');
      expect(everything([error.errors, limit])).not.toMatch(/77077|4111/);
    }
    await limit.update({ low: 2 }, me);
    expect((await stored()).low).toBe(2);
    expect(everything(limit)).not.toMatch(/77077|4111/);
  });

  it('hooks see it, before and after', async () => {
    const { Limit, limit, me } = await limits({ timestamps: true, paranoid: true });
    const seen = [];
    for (const when of ['before', 'after']) {
      for (const action of ['Update', 'Destroy', 'Restore'])
        Limit.addHook(when + action, (row) => void seen.push([when, row.cap, row.previous('cap'), row.card]));
    }
    const all = { where: { id: 1 }, individualHooks: true, ...me };
    await limit.update({ low: 2 }, me);
    await limit.destroy(me);
    await limit.restore(me);
    await Limit.update({ low: 3 }, all);
    await Limit.destroy(all);
    await Limit.restore(all);
    const around = [
      ['before', CAP, CAP, '4111222233334444'],
      ['after', CAP, CAP, '4111222233334444'],
    ];
    expect(seen).toEqual(Array(6).fill(around).flat());
  });

  it('what a hook derives is stored, and stays off the instance whether or not it is saved', async () => {
    const { Limit, limit, me, stored } = await limits();
    Limit.beforeUpdate((row) => void (row.spare = row.cap));
    await limit.update({ low: 2 }, { fields: ['low'], ...me });
    expect(everything(limit)).not.toContain(CAP);
    await limit.update({ low: 3 }, me);
    expect(everything(limit)).not.toContain(CAP);
    expect((await stored()).spare).toBe(CAP);
  });

  it('a hook that fails, a value that it makes invalid and a stale version give nothing away', async () => {
    const { Limit, limit, me } = await limits({ version: true });
    await Limit.increment('low', { where: {}, ...root });
    Limit.beforeUpdate((row) => {
      row.cap = row.note === 'invalid' ? -row.cap : row.cap + 1;
      if (row.note === 'fails') throw new Error('no');
    });
    const errors = [];
    for (const note of ['fails', 'invalid', 'stale'])
      errors.push(await limit.update({ note }, me).catch((error) => error));
    expect(errors.map(({ name }) => name)).toEqual([
      'Error',
      'SequelizeValidationError',
      'SequelizeOptimisticLockError',
    ]);
    expect(everything([errors[1].errors, errors[2].values, limit])).not.toMatch(/7707[78]/);
  });

  it("none of them sees a row that is out of the actor's reach", async () => {
    const { Limit, me } = await limits();
    const seen = [];
    Limit.beforeValidate((row) => void seen.push(row.cap));
    const other = await Limit.findByPk(2, me);
    await other.save(me);
    await expect(other.update({ low: CAP + 1 }, me)).rejects.toMatchObject(FORBIDDEN);
    expect(new Set(seen)).toEqual(new Set([undefined]));
  });

  it('a mask that is written back is no change to them', async () => {
    const { Limit, limit, me, stored } = await limits();
    const seen = [];
    Limit.beforeUpdate((row) => void seen.push(row.card, row.changed()));
    await limit.set('card', 'x').update({ card: '****4444', low: 2 }, me);
    expect(seen).toEqual(['4111222233334444', ['low']]);
    expect([limit.card, (await stored()).card]).toEqual(['****4444', '4111222233334444']);
  });
});
