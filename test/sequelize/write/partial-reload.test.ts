import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { json, root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const { JSON: DOCUMENT, STRING } = DataTypes;
const CARD = '4111222233334444';
/** Through mysql2, MariaDB's JSON is text. */
const parsed = (value) => (typeof value === 'string' ? JSON.parse(value) : value);

describe.each(databases)('an instance that an actor has loaded in part, on $name', (database) => {
  const open = usePolicyOn(database);

  async function accounts(writer) {
    const { sequelize, ac, may, me } = open();
    const attributes = { name: STRING, card: STRING, pin: STRING, settings: DOCUMENT };
    const Account = sequelize.define('Account', attributes, { version: true });
    await sequelize.sync();
    await Account.create({ name: 'a', card: CARD, pin: '1234', settings: { theme: 'light', plan: 'pro' } }, root);
    may(['read', 'update']).mask({ card: 'last4' }).on('Account', ['id', 'name', 'card', 'settings.theme']);
    ac.grant('admin').execute('*').on('Account');
    const stored = async () => {
      const { card, settings } = await Account.findByPk(1, root);
      return { card, settings: parsed(settings) };
    };
    const by = { system: root, admin: { actor: ac.can('admin') }, user: me }[writer];
    return { account: await Account.findByPk(1, me), by, me, stored };
  }

  describe.each(['system', 'admin', 'user'])('and the %s', (writer) => {
    it.each([
      ['a list', ['id', 'name']],
      ['an exclusion', { exclude: ['settings', 'card', 'version'] }],
    ])('reloads other columns by %s, and erases nothing', async (_, attributes) => {
      const { account, by, me, stored } = await accounts(writer);
      await account.reload({ attributes, ...by });
      await account.reload({ attributes, ...by });
      await account.update({ name: 'b' }, by);
      await account.update({ settings: { theme: 'dark' } }, by);
      expect(await stored()).toEqual({ card: CARD, settings: { theme: 'dark', plan: 'pro' } });
      expect(json(account.toJSON(me))).toEqual({ id: 1, name: 'b', card: '****4444', settings: { theme: 'dark' } });
    });

    it('reloads other columns beside an unsaved change, and erases nothing', async () => {
      const { account, by, stored } = await accounts(writer);
      account.settings = { theme: 'dark' };
      await account.reload({ attributes: ['id', 'name'], ...by });
      await account.save(by);
      expect((await stored()).settings).toEqual({ theme: 'dark', plan: 'pro' });
    });

    it('saves fields that hold a mask or a part, and stores neither', async () => {
      const { account, by, stored } = await accounts(writer);
      await account.set('name', 'b').save({ fields: ['name', 'card', 'settings'], ...by });
      await account.reload({ attributes: ['id'], ...by });
      account.changed('card', true);
      await account.set('name', 'c').save(by);
      expect(await stored()).toEqual({ card: CARD, settings: { theme: 'light', plan: 'pro' } });
    });

    it('writes a new value over the mask', async () => {
      const { account, by, stored } = await accounts(writer);
      await account.reload({ attributes: ['id'], ...by });
      await account.update({ card: '5555' }, by);
      expect((await stored()).card).toBe('5555');
    });
  });

  it.each(['system', 'admin'])('is replaced whole once the %s has reloaded that column', async (writer) => {
    const { account, by, stored } = await accounts(writer);
    await account.reload({ attributes: ['id', 'settings', 'pin'], ...by });
    expect([parsed(account.settings).plan, account.toJSON().pin]).toEqual(['pro', '1234']);
    await account.update({ settings: { theme: 'dark' } }, by);
    expect((await stored()).settings).toEqual({ theme: 'dark' });
  });
});
