import { DataTypes, Model } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

describe.each(databases)('a cascade with hooks into unreadable children, on $name', (database) => {
  const open = usePolicyOn(database);

  async function notes(guardOptions = {}) {
    const { sequelize, may, me } = open({}, guardOptions);
    const Note = sequelize.define('Note', { title: DataTypes.STRING });
    const Page = sequelize.define('Page', { file: DataTypes.STRING });
    Note.hasMany(Page, { as: 'pages', onDelete: 'CASCADE', hooks: true });
    const cleaned = [];
    Page.afterDestroy((page) => void cleaned.push([page.file, page.toJSON().file]));
    await sequelize.sync();
    may(['read', 'delete']).on('Note');
    may('delete')
      .where({ file: { $ne: 'locked' } })
      .on('Page');
    const destroyWith = async (file) =>
      (await Note.create({ pages: [{ file }] }, { include: 'pages', ...root })).destroy(me);
    return { cleaned, destroyWith, counts: async () => [await Note.count(root), await Page.count(root)] };
  }

  it('runs the hooks of each', async () => {
    const { cleaned, destroyWith, counts } = await notes();
    await destroyWith('a.pdf');
    expect([cleaned, await counts()]).toEqual([[['a.pdf', undefined]], [0, 0]]);
  });

  it('is refused for one that may not be deleted', async () => {
    const { cleaned, destroyWith, counts } = await notes();
    await expect(destroyWith('locked')).rejects.toMatchObject({ ...FORBIDDEN, resource: 'Page' });
    expect([cleaned, await counts()]).toEqual([[], [1, 1]]);
  });

  it("lends no rights to a getter in a model's own destroy method", async () => {
    const { sequelize, may, me } = open();
    const seen = [];
    class Folder extends Model {
      async destroy(options) {
        seen.push((await this.getFolders(options)).length);
        return super.destroy(options);
      }
    }
    Folder.init({ ownerId: DataTypes.INTEGER }, { sequelize });
    Folder.hasMany(Folder, { as: 'folders', foreignKey: 'parentId', onDelete: 'CASCADE', hooks: true });
    await sequelize.sync();
    for (const [parentId, ownerId] of [
      [null, 1],
      [1, 2],
      [1, 1],
      [2, 2],
    ])
      await Folder.create({ parentId, ownerId }, root);
    may('read').where({ ownerId: '$.id' }).on('Folder');
    may('delete').on('Folder');
    await (await Folder.findByPk(1, me)).destroy(me);
    expect([seen, await Folder.count(root)]).toEqual([[1, 0, 0, 0], 0]);
  });

  it('is reported only where it would be refused', async () => {
    const findings = [];
    const { destroyWith } = await notes({ report: true, onReport: (finding) => findings.push(finding) });
    const ofDeletes = () => findings.filter(({ action, kind }) => action === 'delete' || kind === 'refused');
    await destroyWith('a.pdf');
    expect(ofDeletes()).toEqual([]);
    await destroyWith('locked');
    expect(ofDeletes()).toMatchObject([{ kind: 'refused', resource: 'Page' }]);
  });
});
