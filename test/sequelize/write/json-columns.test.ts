import { cast, DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { json, root } from '../../support/models.js';
import { FORBIDDEN, UNSUPPORTED, usePolicyOn } from '../../support/policy-on.js';

// Through mysql2, MariaDB's JSON reaches the application as text.
describe.each(databases.filter(({ name }) => !name.includes('through')))(
  'writing a JSON column on $name',
  (database) => {
    const open = usePolicyOn(database);
    const PREFS = { theme: 'dark', lang: 'no', apiKey: 'k' };

    async function sites(readable, writable, prefs: unknown = PREFS) {
      const setup = open();
      const Site = setup.sequelize.define('Site', { prefs: DataTypes.JSON, n: DataTypes.INTEGER });
      await setup.sequelize.sync();
      await Site.create({ id: 1, prefs }, root);
      setup.may('read').on('Site', ['id', 'n', ...readable]);
      setup.may('update').on('Site', ['id', ...writable]);
      const load = () => Site.findByPk(1, setup.me);
      const write = async (value) => (await load()).update({ prefs: value }, setup.me);
      return { ...setup, Site, load, write, stored: async (id = 1) => (await Site.findByPk(id, root)).prefs };
    }
    const BUT_KEY = ['prefs', '!prefs.apiKey'];

    it('keeps what cannot be read, by every method, and does not show it', async () => {
      const { Site, me, load, write, stored } = await sites(BUT_KEY, ['prefs']);
      await Site.create({ id: 2, prefs: { apiKey: 'other' } }, root);
      const shown = [];
      Site.afterUpdate((site) => void shown.push(site.toJSON()));
      const writes = [
        async (theme) => (await load()).set('prefs.theme', theme).save(me),
        (theme) => write({ theme }),
        async (theme) => (await Site.upsert({ id: 1, prefs: { theme } }, me))[0],
        async (theme) =>
          (await Site.bulkCreate([{ id: 1, prefs: { theme } }], { updateOnDuplicate: ['prefs'], ...me }))[0],
        (theme) => Site.update({ prefs: { theme } }, { where: {}, ...me }),
        (theme) => Site.update({ prefs: { theme } }, { where: {}, individualHooks: true, ...me }),
      ];
      for (const [index, change] of writes.entries()) {
        const result = await change(`t${index}`);
        shown.push(result, result.dataValues, result._previousDataValues);
        expect(await stored()).toMatchObject({ theme: `t${index}`, apiKey: 'k' });
      }
      expect(await stored(2)).toEqual({ theme: 't5', apiKey: 'other' });
      expect(JSON.stringify(shown)).not.toContain('apiKey');
    });

    it('takes away what can be read, and replaces a hidden part that is given', async () => {
      const { write, stored } = await sites(BUT_KEY, ['prefs']);
      await write({ theme: 'dark', apiKey: 'new' });
      expect(await stored()).toEqual({ theme: 'dark', apiKey: 'new' });
      await write(null);
      expect(await stored()).toEqual({ apiKey: 'new' });
    });

    it('is replaced whole for one who reads all of it, in one statement', async () => {
      const { load, me, stored, sql } = await sites(['prefs'], ['prefs']);
      const site = await load();
      sql.length = 0;
      await site.update({ prefs: { a: 1 } }, me);
      expect(sql).toHaveLength(1);
      expect(await stored()).toEqual({ a: 1 });
    });

    it('keeps it when Omnipotent saves an instance that an actor has loaded', async () => {
      const { load, stored } = await sites(BUT_KEY, []);
      const site = await (await load()).set('prefs.theme', 'light').save(root);
      expect(await stored()).toEqual({ ...PREFS, theme: 'light' });
      expect(site.get().prefs).toEqual({ theme: 'light', lang: 'no' });
    });

    it('refuses a value that leaves no place for it', async () => {
      const { write, stored } = await sites(BUT_KEY, ['prefs']);
      for (const value of ['text', [1]])
        await expect(write(value)).rejects.toMatchObject({ ...FORBIDDEN, fields: ['prefs'] });
      await expect(write(cast('{}', 'json'))).rejects.toMatchObject(UNSUPPORTED);
      expect(await stored()).toEqual(PREFS);
    });

    it('keeps the hidden parts of the items of a list', async () => {
      const item = (name, cost?) => json({ name, cost });
      const { write, stored } = await sites(['prefs', '!prefs.cost'], ['prefs'], [item('a', 1), item('b', 2)]);
      await write([item('b'), item('a'), item('c')]);
      await write([item('b'), item('A'), item('c')]);
      expect(await stored()).toEqual([item('b', 2), item('A', 1), item('c')]);
      await expect(write([item('A'), item('c')])).rejects.toMatchObject(FORBIDDEN);
      await write([item('b'), item('A')]);
      expect(await stored()).toEqual([item('b', 2), item('A', 1)]);
    });

    it('matches the items of a long list by their looks, and those that look alike in their order', async () => {
      const items = Array.from({ length: 4000 }, (_, cost) => ({ name: `n${cost >> 1}`, size: 1, cost }));
      const { write, stored } = await sites(['prefs', '!prefs.cost'], ['prefs'], items);
      await write(items.toReversed().map(({ name }) => ({ size: 1, name })));
      expect((await stored()).map(({ cost }) => cost)).toEqual(items.map(({ cost }) => (3999 - cost) ^ 1));
    });

    it('changes just the path that a grant names', async () => {
      const { Site, me, write, stored } = await sites(BUT_KEY, ['prefs.theme']);
      await write({ theme: 'light', lang: 'no' });
      await Site.update({ prefs: { theme: { name: 'blue' }, lang: 'no' } }, { where: {}, ...me });
      const others = [
        { lang: 'en' },
        { lang: undefined },
        { extra: 1 },
        { 'theme.x': 1 },
        { apiKey: 'wrong' },
        { apiKey: 'k' },
      ];
      for (const other of others)
        await expect(write({ theme: 'red', lang: 'no', ...other })).rejects.toMatchObject({
          ...FORBIDDEN,
          fields: ['prefs'],
        });
      await expect(Site.update({ prefs: {} }, { where: {}, ...me })).rejects.toMatchObject(FORBIDDEN);
      expect(await stored()).toEqual({ ...PREFS, theme: { name: 'blue' } });
    });

    it('leaves alone the path that a deny names', async () => {
      const { mayNot, write, stored } = await sites(['prefs'], ['prefs']);
      mayNot('update').on('Site', ['prefs.lang']);
      await expect(write({ ...PREFS, lang: 'en' })).rejects.toMatchObject(FORBIDDEN);
      await write({ ...PREFS, theme: 'light' });
      expect(await stored()).toEqual({ ...PREFS, theme: 'light' });
    });
  },
);
