import { expect, it } from 'vitest';
import { trackHistory } from '../../src/history/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { row } from '../support/boundaries.js';
import { databases } from '../support/databases.js';
import { root, useModels } from '../support/models.js';

const sequelize = useModels(databases[0]);
const Note = sequelize.define('Note', { text: 'TEXT' }, { history: true, timestamps: false });
const ac = new AccessControl();
ac.grant('user').execute('*').on('Note');
guard(sequelize, ac);
const entries = [];
trackHistory(sequelize, { log: (logged) => void entries.push(...logged) });

it('logs the rows that a write within a boundary changes, under the roles of its actor', async () => {
  await Note.bulkCreate(
    [
      { id: 1, text: 'a' },
      { id: 2, text: 'b' },
    ],
    root,
  );
  entries.length = 0;
  const actor = ac
    .can('user')
    .context({ user: { id: 7 } })
    .within(ac.boundary([row(['read', 'update'], 'Note', { where: { id: 2 } })]));
  await expect(Note.destroy({ where: {}, actor })).rejects.toMatchObject({ code: 'FORBIDDEN' });
  await Note.update({ text: 'x' }, { where: {}, actor });
  expect(entries).toMatchObject([{ reference: 'Note-2', actor: { roles: ['user'], id: 7 } }]);
});
