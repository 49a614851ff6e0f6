import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root, useModels } from '../../support/models.js';

describe.each(databases)('a through model that two kinds of owner share on $name', (database) => {
  const sequelize = useModels(database);
  const { INTEGER, STRING } = DataTypes;
  const [Post, Photo, Tag] = ['Post', 'Photo', 'Tag'].map((name) => sequelize.define(name, {}));
  const Tagging = sequelize.define('Tagging', {
    id: { type: INTEGER, primaryKey: true, autoIncrement: true },
    kind: STRING,
    note: STRING,
  });
  for (const owner of [Post, Photo]) {
    const through = { model: Tagging, unique: false, scope: { kind: owner.name } };
    owner.belongsToMany(Tag, { as: 'tags', through, foreignKey: 'ownerId', constraints: false });
  }
  const ac = new AccessControl();
  ac.grant('user').execute('read').on(['Post', 'Tag']);
  ac.grant('user').execute('update').on('Post', ['tags', 'Tagging.note']);
  guard(sequelize, ac);
  const as = { actor: ac.can('user') };
  const links = async () =>
    (await Tagging.findAll({ order: ['kind'], ...root })).map(({ kind, note }) => `${kind} ${note}`);

  it("changes the links of the owner that was asked, and not another's with the same key", async () => {
    const [post, photo, tag] = await Promise.all([Post, Photo, Tag].map((model) => model.create({ id: 1 }, root)));
    for (const owner of [post, photo]) await owner.addTag(tag, { through: { note: 'old' }, ...root });
    await post.addTag(tag, { through: { note: 'new' }, ...as });
    expect(await links()).toEqual(['Photo old', 'Post new']);
    await post.removeTag(tag, as);
    expect(await links()).toEqual(['Photo old']);
  });
});
