import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { Omnipotent } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;
const root = { actor: new Omnipotent() };
const range = (length: number) => Array.from({ length }, (_, index) => index + 1);
const count = (word: string, sql: string[]) => sql.join().split(word).length - 1;

describe.each(databases)('a write under many grants on $name', (database) => {
  const policy = usePolicyOn(database);

  async function docs() {
    const set = policy();
    const Project = set.sequelize.define('Project', { teamId: INTEGER });
    const Doc = set.sequelize.define('Doc', { title: STRING, level: INTEGER, state: STRING });
    Doc.belongsTo(Project, { as: 'project' });
    Doc.beforeUpdate(() => undefined);
    await set.sequelize.sync();
    await Project.bulkCreate(
      range(60).map((teamId) => ({ teamId })),
      root,
    );
    const stored = async (values) => {
      const doc = await Doc.create({ state: 'draft', ...values }, root);
      set.sql.length = 0;
      return doc;
    };
    return { ...set, Doc, stored };
  }

  it('asks one flag for all grants that list the same, and shares it with reading', async () => {
    const { stored, may, me, sql } = await docs();
    for (const level of range(2100)) may(['read', 'update']).where({ level }).on('Doc');
    await (await stored({ level: 2100 })).update({ title: 'a' }, me);
    expect(count('CASE WHEN', sql)).toBe(1);
    await expect((await stored({ level: 0 })).update({ title: 'a' }, me)).rejects.toMatchObject(FORBIDDEN);
  });

  it('has room for more grants that differ than a statement has for columns', async () => {
    const { stored, may, me } = await docs();
    for (const level of range(2100))
      may('update')
        .where({ level })
        .set({ state: `s${level}` })
        .on('Doc');
    may('read').on('Doc');
    for (const level of [1, 30, 31, 2100])
      expect((await (await stored({ level })).update({ title: 'a' }, me)).state).toBe(`s${level}`);
    await expect((await stored({ level: 0 })).update({ title: 'a' }, me)).rejects.toMatchObject(FORBIDDEN);
  });

  it('asks no flag that cannot change the result', async () => {
    const { stored, may, mayNot, me, sql } = await docs();
    may(['read', 'update']).on('Doc', ['id', 'title', 'level']);
    may('update')
      .where({ project: { teamId: 1 } })
      .on('Doc', ['title']);
    mayNot('update')
      .where({ project: { teamId: 2 } })
      .on('Doc', ['state']);
    await (await stored({})).update({ title: 'a', level: 1 }, me);
    expect(count('teamId', sql)).toBe(0);
  });

  it('does not ask again what the search for the rows has tested', async () => {
    const { Doc, stored, may, me, sql } = await docs();
    may('read')
      .where({ project: { teamId: 1 } })
      .on('Doc');
    may('update')
      .where({ project: { teamId: 1 } })
      .item(() => true)
      .on('Doc');
    for (const projectId of [1, 2]) await stored({ projectId });
    expect(await Doc.update({ title: 'a' }, { where: {}, ...me })).toEqual([1]);
    expect(count('teamId', sql)).toBe(1);
  });

  it('does not let one grant reach a row and another check it', async () => {
    const { Doc, stored, may, me } = await docs();
    may('read').on('Doc');
    for (const level of range(3)) may('update').where({ level }).on('Doc');
    for (const teamId of range(3)) may('update').where({ project: { teamId } }).on('Doc');
    for (const [before, after] of [
      [{ level: 1 }, { level: 2 }],
      [{ projectId: 1 }, { projectId: 2 }],
    ]) {
      const doc = await stored(before);
      await expect(doc.update(after, me)).rejects.toMatchObject(FORBIDDEN);
      await expect(Doc.update(after, { where: { id: doc.id }, ...me })).rejects.toMatchObject(FORBIDDEN);
      expect(await Doc.update({ ...before, title: 'a' }, { where: { id: doc.id }, ...me })).toEqual([1]);
    }
  });

  it('names each parent once for all grants on new rows', async () => {
    const { Doc, may, me, sql } = await docs();
    for (const teamId of range(50)) may(['create', 'read']).where({ project: { teamId } }).on('Doc');
    const rows = (length) => range(length).map((projectId) => ({ projectId }));
    sql.length = 0;
    await expect(Doc.bulkCreate(rows(51), me)).rejects.toMatchObject(FORBIDDEN);
    expect(count('EXISTS', sql)).toBe(1);
    expect(await Doc.bulkCreate(rows(50), me)).toHaveLength(50);
  });
});
