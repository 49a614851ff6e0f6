import { ForbiddenError, guard } from 'sequelize-grants';
import { File, Folder, sequelize, User } from './models.mjs';
import { ac } from './policy.mjs';
import { seed } from './seed.mjs';

guard(sequelize, ac);
await seed();

const ada = ac.can('user').context({ user: { id: 1 } });
const actors = {
  'Ada, who owns Company': ada,
  'Ben, a designer and so on the staff, with whom Product is shared': ac.can('user').context({ user: { id: 2 } }),
  'A guest with a link to Designs': ac.can('guest').context({ token: 'fresh' }),
  'A guest whose link has expired': ac.can('guest').context({ token: 'stale' }),
};

console.log('\nA shared drive. The same queries for everyone: Folder.findAll({ actor }), File.findAll({ actor })');
for (const [who, actor] of Object.entries(actors)) {
  console.log(`\n== ${who}`);
  for (const model of [Folder, File]) {
    const rows = await model.findAll({ order: ['id'], actor });
    console.log(`${model.name}s: ${rows.map((row) => row.get('name')).join(', ') || 'none'}`);
  }
}

const users = ac.actors(User, { roles: { $col: 'role' }, context: { user: { id: { $col: 'id' } } } });

console.log("\n== Who can open each folder: User.findAll({ where: users.whoCan('read', folder) })");
await ac.can('admin').run(async () => {
  for (const folder of await Folder.findAll({ order: ['id'] })) {
    const readers = await User.findAll({ where: users.whoCan('read', folder), order: ['name'] });
    console.log(`${String(folder.get('name'))}: ${readers.map((user) => user.get('name')).join(', ')}`);
  }
});

console.log("\n== Ada moves Designs into Company, then into Ben's folder, then into the archive");
await ada.run(async () => {
  for (const parentId of [1, 6, 4]) {
    const designs = await Folder.findByPk(3, { rejectOnEmpty: true });
    try {
      console.log(`Allowed: ${JSON.stringify(await designs.update({ parentId }))}`);
    } catch (error) {
      if (!(error instanceof ForbiddenError)) throw error;
      console.log(`Refused: ${error.message}`);
    }
  }
});

await sequelize.close();
