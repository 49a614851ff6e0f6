import { AccessControl } from 'sequelize-grants';
import { File, Folder, Group } from './models.mjs';

export { sequelize } from './models.mjs';
export const ac = new AccessControl();

const user = (action: string | string[]) => ac.grant('user').execute(action);

// A user represents their own groups, and each group that contains one of those.
user('represent')
  .where({ $or: [{ members: { $some: { userId: '$.user.id' } } }, { subgroups: { $some: { $can: 'represent' } } }] })
  .on(Group);

// They manage their own folders and all that lies below. A folder moves only within those, or by its owner to the top.
const staysOrGoesToTop = { $or: [{ parentId: { $eq: { $old: 'parentId' } } }, { parentId: null }] };
user('update')
  .where({ $or: [{ ownerId: '$.user.id' }, { parent: { $can: 'update' } }] })
  .check({ $or: [{ ownerId: '$.user.id', ...staysOrGoesToTop }, { parent: { $can: 'update' } }] })
  .named('users arrange their own folders')
  .on(Folder, ['name', 'parentId']);

// They read those, and the folders that are shared with one of their groups.
user('read')
  .where({ $or: [{ ownerId: '$.user.id' }, { shares: { $some: { group: { $can: 'represent' } } } }] })
  .on(Folder);

// A link opens a folder until it expires.
ac.grant('guest')
  .execute('read')
  .where({ links: { $some: { token: '$.token', expiresAt: { $gt: { $now: 0 } } } } })
  .on(Folder);

// Whoever can read a folder can read what is in it.
const anyone = () => ac.grant(['user', 'guest']).execute('read');
anyone()
  .where({ parent: { $can: 'read' } })
  .on(Folder);
anyone()
  .where({ folder: { $can: 'read' } })
  .on(File);

// Nothing in an archive changes, however deep it lies.
ac.deny('user')
  .execute('update')
  .where({ parent: { $anyDepth: { archived: true } } })
  .named('archives are frozen')
  .on(Folder);

ac.grant('admin').execute('*').on('*');
