import { afterEach, describe, expect, it, vi } from 'vitest';
import { Walk } from '../../../src/sql/trees/walk.js';
import { databases } from '../../support/databases.js';
import { drive, inherited, OWNED } from '../../support/drive.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { withRecursiveQueries } from '../../support/recursion.js';
import { ids } from '../../support/shop.js';

const OF_FIRST = [2, 3, 4, 5, 6, 8, 9];
const OF_SECOND = [1, 2, 3, 4, 5, 6, 7];
const KEYS = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];

describe.each(await withRecursiveQueries(databases))('a recursive decision that is kept, on $name', (database) => {
  const policyOn = usePolicyOn(database);
  afterEach(() => {
    vi.restoreAllMocks();
    vi.useRealTimers();
  });

  async function tree(start: unknown = OWNED, options = {}) {
    const setup = await drive(policyOn(), options);
    const { ac, may, Folder } = setup;
    may('read').where(start).on('Folder');
    may('read').where(inherited('read')).on('Folder');
    /** Asks often enough for all to be kept, and in each way. */
    const find = async (context) => {
      const as = () => ({ actor: ac.can('user').context(context) });
      const found: number[] = [];
      for (const id of KEYS) if (await Folder.findByPk(id, as())) found.push(id);
      expect(ids(await Folder.findAll(as()))).toEqual(found);
      return found;
    };
    /** Counts too. The count of a whole tree has SQL of its own, which is written for each call. */
    const reach = async (context) => {
      const found = await find(context);
      expect(await Folder.count({ actor: ac.can('user').context(context) })).toBe(found.length);
      return found;
    };
    return { ...setup, find, reach };
  }

  it('has its SQL written once, and gives each actor their own rows', async () => {
    const { find, reach } = await tree();
    for (let round = 0; round < 2; round++)
      expect([await reach({ id: 1 }), await reach({ id: 2 }), await reach({})]).toEqual([OF_FIRST, OF_SECOND, []]);
    const written = vi.spyOn(Walk.prototype, 'query');
    expect(await find({ id: 1, other: 'unread' })).toEqual(OF_FIRST);
    expect(written).not.toHaveBeenCalled();
  });

  it('serves an actor with other values, without being written again', async () => {
    const { find, reach } = await tree();
    await reach({ id: 1 });
    await reach({ id: 1 });
    const written = vi.spyOn(Walk.prototype, 'query');
    expect([await find({ id: 2 }), await find({ id: 3 })]).toEqual([OF_SECOND, []]);
    expect(written).not.toHaveBeenCalled();
  });

  it('follows a list that is changed in place', async () => {
    const { reach } = await tree({ ownerId: { $in: '$.ids' } });
    const context = { ids: [1] as unknown[] };
    expect(await reach(context)).toEqual(OF_FIRST);
    context.ids[0] = 2;
    expect([await reach(context), await reach({ ids: [[2]] }), await reach({ ids: '[number 2]' })]).toEqual([
      OF_SECOND,
      [],
      [],
    ]);
  });

  it('follows conditions on the context, and changes to the rules', async () => {
    const { mayNot, reach } = await tree();
    expect(await reach({ id: 1 })).toEqual(OF_FIRST);
    mayNot('read')
      .condition({ Fn: 'EQUALS', args: { guest: true } })
      .where({ archived: true })
      .on('Folder');
    expect([await reach({ id: 1, guest: false }), await reach({ id: 1, guest: true })]).toEqual([
      OF_FIRST,
      [2, 3, 8, 9],
    ]);
  });

  it("asks the application's functions each time", async () => {
    let [ownerId, isOpen] = [1, false];
    const { may, reach } = await tree(() => ({ ownerId }));
    expect(await reach({})).toEqual(OF_FIRST);
    ownerId = 2;
    expect(await reach({})).toEqual(OF_SECOND);
    may('read')
      .condition(() => isOpen)
      .on('Folder');
    expect(await reach({})).toEqual(OF_SECOND);
    isOpen = true;
    expect(await reach({})).toEqual(KEYS);
  });

  it('reads the clock each time', async () => {
    const { reach } = await tree({ ...OWNED, createdAt: { $gt: { $now: '-1h' } } }, { timestamps: true });
    expect(await reach({ id: 1 })).toEqual(OF_FIRST);
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 7_200_000 });
    expect(await reach({ id: 1 })).toEqual([]);
  });

  it("follows a change to an association's scope", async () => {
    const { Folder, reach } = await tree({ children: { $some: { ownerId: '$.id' } } });
    const scope = { archived: false };
    Folder.associations.children.scope = scope;
    expect(await reach({ id: 1 })).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9]);
    scope.archived = true;
    expect(await reach({ id: 1 })).toEqual([]);
  });

  it('gives pages in any order, with a filter and without soft-deleted rows', async () => {
    const { Folder, me } = await tree(OWNED, { timestamps: true, paranoid: true });
    for (const id of KEYS) await Folder.update({ name: `n${20 - id}` }, { where: { id }, ...root });
    await Folder.destroy({ where: { id: 6 }, ...root });
    const page = async (options) => (await Folder.findAll({ limit: 2, ...options, ...me })).map(({ id }) => id);
    for (let round = 0; round < 3; round++) {
      expect(await page({ order: ['name'] })).toEqual([9, 8]);
      expect(await page({ order: ['name'], offset: 2 })).toEqual([5, 4]);
      expect(await page({ order: ['name'], offset: 2, paranoid: false })).toEqual([6, 5]);
      expect(await page({ order: [['name', 'DESC']], offset: 1, where: { archived: false } })).toEqual([3, 5]);
      expect(await page({ order: [['archived', 'DESC'], 'name'] })).toEqual([4, 9]);
    }
  });
});
