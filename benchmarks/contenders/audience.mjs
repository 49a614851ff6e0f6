import { AccessControl, guard, Omnipotent } from 'sequelize-grants';
import { defineDrive, FIRST_OWNER } from '../drive.mjs';

export const ACTORS = 500;

const OWN = { ownerId: '$.user.id' };
const SHARED = { shares: { $some: { userId: '$.user.id' } } };

/** The conditions of each policy's grants. */
export const RULES = {
  owner: [OWN],
  membership: [OWN, SHARED],
  count: [OWN, { shares: { $count: { $gte: 2 }, $where: { userId: { $in: '$.user.friendIds' } } } }],
  tree: [OWN, SHARED, { parent: { $can: 'read' } }],
};

/** Each of these folders is shared with half of the actors. */
export const foldersOf = (rows) => Array.from({ length: 8 }, (_, index) => rows - index);

/** One call of `audience`, or a look-up for each actor. Both make the JSON. */
export function setUp({ way, url, prefix, rows }) {
  const { sequelize, Folder } = defineDrive(url, prefix);
  const ac = new AccessControl();
  for (const [role, conditions] of Object.entries(RULES))
    for (const where of conditions) ac.grant(role).execute('read').where(where).on('Folder');
  guard(sequelize, ac);

  async function lookUps({ id }, actors) {
    const readers = [];
    for (const actor of actors) {
      const folder = await Folder.findByPk(id, { actor });
      if (folder) readers.push({ actor, json: folder.toJSON() });
    }
    return readers;
  }

  function workOf(role) {
    const ids = Array.from({ length: ACTORS }, (_, index) => FIRST_OWNER + index);
    const actors = ids.map((id) => ac.can(role).context({ user: { id, friendIds: [id, id + 2, id + 3] } }));
    return {
      before: (turn) => Folder.findByPk(foldersOf(rows)[turn % 8], { actor: new Omnipotent() }),
      run: (folder) => (way === 'look-ups' ? lookUps(folder, actors) : ac.audience(folder, actors)),
      show: (readers) => readers.map(({ actor, json }) => [actors.indexOf(actor), json]),
    };
  }

  return {
    works: Object.fromEntries(Object.keys(RULES).map((role) => [role, workOf(role)])),
    close: () => sequelize.close(),
  };
}
