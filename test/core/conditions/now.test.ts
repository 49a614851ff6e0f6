import { DataTypes } from 'sequelize';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { databases, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';
import { ids } from '../../support/shop.js';

const NOON = Date.UTC(2030, 5, 1, 12);
const at = (minutes: number) => new Date(NOON + minutes * 60_000);
const LIVE = { expiresAt: { $gt: { $now: 0 } } };

beforeEach(() => void vi.useFakeTimers({ toFake: ['Date'], now: NOON }));
afterEach(() => {
  vi.restoreAllMocks();
  vi.useRealTimers();
});

describe.each(databases)('$name and the clock', (database) => {
  const policyOn = usePolicyOn(database);

  async function links() {
    const setup = policyOn();
    const Link = setup.sequelize.define('Link', { expiresAt: DataTypes.DATE, token: DataTypes.STRING });
    const Visit = setup.sequelize.define('Visit', {});
    Visit.belongsTo(Link, { as: 'link', constraints: false });
    await setup.sequelize.sync();
    const rows = [-20, -10, 0, 10].map((minutes) => ({ expiresAt: at(minutes), token: 'secret' }));
    await Link.bulkCreate([...rows, {}], root);
    return { ...setup, Link, Visit };
  }

  it.each([
    [0, [4]],
    ['-15m', [2, 3, 4]],
    ['-1s', [3, 4]],
    ['+599s', [4]],
    ['600s', []],
    ['-1h', [1, 2, 3, 4]],
    ['1d', []],
  ])('finds the rows after %s', async ($now, expected) => {
    const { Link, may, me } = await links();
    may('read')
      .where({ expiresAt: { $gt: { $now } } })
      .on('Link');
    expect(ids(await Link.findAll(me))).toEqual(expected);
  });

  it('moves on between the calls of one actor, of one permission and of toJSON', async () => {
    const { Link, may, me } = await links();
    may('read').on('Link', ['id']);
    may('read').where(LIVE).on('Link');
    const link = await Link.findByPk(4, root);
    const permission = me.actor.execute('read').sync().on(Link);
    const shown = async () => [
      (await Link.findByPk(4, me)).token !== undefined,
      (await Link.count({ where: { token: 'secret' }, ...me })) > 0,
      permission.allows(link, 'token'),
      await permission.verify(link, 'token'),
      'token' in permission.filter(link),
      'token' in me.actor.run(() => Link.build(link.dataValues).toJSON()),
    ];
    for (let round = 0; round < 4; round++) expect(await shown()).toEqual(Array(6).fill(true));
    vi.setSystemTime(at(10));
    expect(await shown()).toEqual(Array(6).fill(false));
  });

  it('takes a written time as finely as its column, like $now', async () => {
    const { Link, may, me } = await links();
    may('create')
      .where({ expiresAt: { $lte: { $now: 0 } } })
      .on('Link');
    vi.setSystemTime(NOON + 600);
    await Link.create({ expiresAt: new Date(NOON + 500) }, me);
    await expect(Link.create({ expiresAt: new Date(NOON + 1500) }, me)).rejects.toMatchObject(FORBIDDEN);
    expect(await Link.count(root)).toBe(6);
  });

  it('moves on for the getter of a row that is gone', async () => {
    const { Link, Visit, may, me } = await links();
    may('read').where(LIVE).on(Link);
    may('*').on(Visit);
    await Visit.create({ linkId: 4 }, root);
    const visit = await Visit.findOne(me);
    await visit.destroy(me);
    expect(await visit.getLink(me)).toMatchObject({ id: 4 });
    vi.setSystemTime(at(10));
    expect(await visit.getLink(me)).toBeNull();
  });

  it('refuses a write to a row that was loaded in time', async () => {
    const { Link, may, me } = await links();
    may('read').on('Link');
    may('update').where(LIVE).on('Link', ['token']);
    const link = await Link.findByPk(4, me);
    await link.update({ token: 'early' }, me);
    vi.setSystemTime(at(10));
    await expect(link.update({ token: 'late' }, me)).rejects.toMatchObject(FORBIDDEN);
    expect(await Link.update({ token: 'late' }, { where: {}, ...me })).toEqual([0]);
  });

  it.each(['$eq', '$gte', '$lte'])(
    'lets a preset meet %s of its own instant, in the middle of a second',
    async (operator) => {
      const { Link, may, me } = await links();
      may('read').on('Link');
      may(['create', 'update'])
        .set({ expiresAt: { $now: '7d' } })
        .check({ expiresAt: { [operator]: { $now: '7d' } }, token: 'new' })
        .on('Link', ['token']);
      vi.setSystemTime(NOON + 700);
      await Link.create({ token: 'new' }, me);
      await Link.update({ token: 'new' }, { where: { id: 1 }, ...me });
      expect(await Link.count({ where: { token: 'new' }, ...me })).toBe(2);
      await expect(Link.create({ token: 'other' }, me)).rejects.toMatchObject(FORBIDDEN);
    },
  );

  it('gives the presets and the checks of a call one instant', async () => {
    const { Link, may, me } = await links();
    const inAWeek = { expiresAt: { $now: '7d' } };
    may('read').on('Link');
    may('create').set(inAWeek).check(inAWeek).on('Link', ['token']);
    let time = NOON;
    vi.spyOn(Date, 'now').mockImplementation(() => (time += 1000));
    await Link.bulkCreate([{ token: 'new' }, { token: 'new' }], me);
    const [first, second] = await Link.findAll({ where: { token: 'new' }, ...root });
    expect(first.expiresAt).toEqual(second.expiresAt);
    expect(Math.round((first.expiresAt - NOON) / 86_400_000)).toBe(7);
  });
});

const { DATE } = DataTypes;

function timeTypesOf({ dialect }): unknown[] {
  if (dialect === 'sqlite') return [DATE, DATE(3)];
  if (dialect === 'postgres') return [DATE, 'TIMESTAMP', 'TIMESTAMP(0)', 'TIMESTAMPTZ(0)', 'TIMESTAMPTZ(2)'];
  return [DATE, DATE(1), DATE(2), DATE(3), DATE(6), 'DATETIME', 'DATETIME(2)', 'TIMESTAMP NULL', 'TIMESTAMP(3) NULL'];
}

describe.each(databases)('the present time, as a column of $name stores it', (database) => {
  const policyOn = usePolicyOn(database);
  const NOW = { $now: 0 };
  const RULES = {
    'a grant': ({ may }, action, at) => may(action).where({ at }).on('Entry'),
    'a deny': ({ may, mayNot }, action, at) => {
      may(action).on('Entry');
      mayNot(action).where({ $not: { at } }).on('Entry');
    },
  };
  const cases = timeTypesOf(database).flatMap((type) => Object.keys(RULES).map((rule) => [String(type), rule, type]));

  it.each(cases)('equals $now in %s under %s', async (_, rule, type) => {
    const setup = policyOn();
    const { sequelize, me } = setup;
    const Entry = sequelize.define('Entry', { at: type });
    await sequelize.sync();
    RULES[rule](setup, ['create', 'read'], { $gte: NOW, $lte: NOW });
    setup.may('update').check({ at: NOW }).on('Entry');
    const [creating, reading] = ['create', 'read'].map((action) => me.actor.execute(action).sync().on(Entry));
    // The first is cut and rounded alike, and the second is rounded up at each precision.
    for (const time of [NOON + 5111, NOON + 9789]) {
      vi.setSystemTime(time);
      const [present, later] = [{ at: new Date(time) }, { at: new Date(time + 1000) }];
      const entry = await Entry.create(present, me);
      expect(await Entry.update(present, { where: {}, ...me })).toHaveLength(1);
      expect(ids(await Entry.findAll(me))).toEqual([entry.id]);
      expect([creating.allows(present), reading.allows(entry), await reading.verify(entry)]).toEqual([
        true,
        true,
        true,
      ]);
      expect([creating.allows(later), await creating.verify(Entry.build(later))]).toEqual([false, false]);
      await expect(Entry.create(later, me)).rejects.toMatchObject(FORBIDDEN);
      await expect(Entry.update(later, { where: {}, ...me })).rejects.toMatchObject(FORBIDDEN);
    }
  });
});

describe('$now', () => {
  const policyOn = usePolicyOn(sqlite);
  const grant = (where) => new AccessControl().grant('user').execute('read').where(where).on('Link');

  it.each([5, '15', '1.5h', '1w', '15M', ' 1d', null, '$.offset', ['1d']])('refuses the offset %j', ($now) => {
    expect(() => grant({ expiresAt: { $gt: { $now } } })).toThrow('$now takes 0, or a whole number');
  });

  it('refuses an offset that no column could hold, and other keys', () => {
    expect(() => grant({ expiresAt: { $now: '-365001d' } })).toThrow('is further');
    expect(() => grant({ expiresAt: { $gt: { $now: 0, unit: 'd' } } })).toThrow('no other key');
  });

  it.each([
    [{ where: { day: { $lt: { $now: 0 } } } }, 'pass the day in the context'],
    [{ where: { size: { $now: 0 } } }, '"size" is INTEGER'],
    [{ set: { size: { $now: 0 } } }, '"size" is INTEGER'],
  ])('refuses %j at start-up', async (rule, message) => {
    const { sequelize, ac, me } = policyOn();
    const Link = sequelize.define('Link', { day: DataTypes.DATEONLY, size: DataTypes.INTEGER });
    const row = { role: 'user', action: 'update', resource: 'Link', ...rule };
    expect(() => ac.setGrants([row])).toThrow(message);
    ac.grant(row);
    await expect(Link.findAll(me)).rejects.toThrow(message);
  });

  it('is stored as it is written, and needs no model', () => {
    const where = { expiresAt: { $gt: { $now: '-15m' } } };
    const stored = new AccessControl([{ role: 'user', action: 'read', resource: 'Link', where }]).toJSON();
    const permission = AccessControl.fromJSON(stored).can('user').execute('read').sync().on('Link');
    expect([-15, -14].map((minutes) => permission.allows({ expiresAt: at(minutes) }))).toEqual([false, true]);
    expect(permission.explain().rules[0].when).toBe('expiresAt is above 15m ago');
  });

  it('is data where the context holds it', () => {
    const ac = new AccessControl([{ role: 'user', action: 'read', resource: 'Link', where: { expiresAt: '$.time' } }]);
    const allows = (time) =>
      ac
        .can('user')
        .context({ time })
        .execute('read')
        .sync()
        .on('Link')
        .allows({ expiresAt: at(0) });
    expect([allows({ $now: 0 }), allows(at(0))]).toEqual([false, true]);
  });
});
