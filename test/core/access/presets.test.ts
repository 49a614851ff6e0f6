import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { useModels } from '../../support/models.js';

describe.each(databases)('a deny beside a preset on $name', (database) => {
  const sequelize = useModels(database);
  const Doc = sequelize.define('Doc', { shopId: DataTypes.INTEGER, title: DataTypes.STRING });
  const ac = new AccessControl();
  ac.grant(['forced', 'barred', 'free']).execute('create').set({ shopId: '$.shop' }).on('Doc', ['title']);
  ac.grant('free').execute('create').where({ title: 'free' }).on('Doc');
  ac.deny(['forced', 'free'])
    .execute('create')
    .where({ shopId: { $ne: '$.shop' } })
    .on('Doc');
  ac.deny('barred').execute('create').where({ shopId: '$.shop' }).on('Doc');
  guard(sequelize, ac);

  it.each([
    ['forced', 'a', true],
    ['barred', 'a', false],
    ['free', 'a', true],
    ['free', 'free', false],
  ])('gives %s, creating "%s", the answer that the guard gives: %s', async (role, title, expected) => {
    const actor = ac.can(role).context({ shop: 1 });
    const permission = await actor.execute('create').on('Doc');
    const created = await Doc.create({ title }, { actor }).then(Boolean, ({ code }) => code !== 'FORBIDDEN');
    const answers = [permission.allows({ title }), await permission.verify(Doc.build({ title })), created];
    expect(answers).toEqual([expected, expected, expected]);
  });
});
