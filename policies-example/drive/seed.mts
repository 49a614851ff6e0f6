import { Omnipotent } from 'sequelize-grants';
import { File, Folder, Group, Link, Member, sequelize, Share, User } from './models.mjs';

const inHours = (hours: number): Date => new Date(Date.now() + hours * 3_600_000);

export async function seed(): Promise<void> {
  await sequelize.sync();
  await new Omnipotent().run(async () => {
    await User.bulkCreate([
      { id: 1, name: 'Ada', role: 'user' },
      { id: 2, name: 'Ben', role: 'user' },
      { id: 3, name: 'Cy', role: 'user' },
      { id: 4, name: 'Dee', role: 'admin' },
    ]);
    await Folder.bulkCreate([
      { id: 1, name: 'Company', ownerId: 1 },
      { id: 2, name: 'Product', ownerId: 1, parentId: 1 },
      { id: 3, name: 'Designs', ownerId: 1, parentId: 2 },
      { id: 4, name: 'Archive', ownerId: 1, parentId: 1, archived: true },
      { id: 5, name: 'Taxes', ownerId: 1, parentId: 4 },
      { id: 6, name: 'Private', ownerId: 2 },
    ]);
    await File.bulkCreate([
      { name: 'roadmap.md', folderId: 2 },
      { name: 'logo.svg', folderId: 3 },
      { name: 'return.pdf', folderId: 5 },
      { name: 'diary.txt', folderId: 6 },
    ]);
    await Group.bulkCreate([
      { id: 1, name: 'Staff' },
      { id: 2, name: 'Designers', parentId: 1 },
    ]);
    await Member.create({ groupId: 2, userId: 2 });
    await Share.create({ folderId: 2, groupId: 1 });
    await Link.bulkCreate([
      { folderId: 3, token: 'fresh', expiresAt: inHours(1) },
      { folderId: 3, token: 'stale', expiresAt: inHours(-1) },
    ]);
  });
}
