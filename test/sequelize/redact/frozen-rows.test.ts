import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { root } from '../../support/shop.js';

describe.each(databases)('a frozen row with a getter, on $name', (database) => {
  const open = usePolicyOn(database);

  it('leaves the JSON of other rows to their own actors', async () => {
    const { sequelize, may, me } = open();
    const { STRING } = DataTypes;
    const Badge = sequelize.define('Badge', { code: STRING, name: { type: STRING, get: () => 'shown' } });
    await sequelize.sync();
    await Badge.create({ code: 'hush' }, { actor: root });
    may('read').on('Badge', ['name']);
    const frozen = Object.freeze(await Badge.findOne({ actor: root }))!;
    const other = (await Badge.findOne({ actor: root }))!;
    const failure = await Promise.resolve()
      .then(() => root.run(() => frozen.toJSON()))
      .catch((error) => error);
    expect(me.actor.run(() => other.toJSON())).toEqual({ name: 'shown' });
    expect(failure.message).toContain('frozen');
  });
});
