import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { trackHistory } from '../../../src/history/index.js';
import { postgres } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const { INTEGER, STRING } = DataTypes;

describe.skipIf(postgres.length > 0)('the statements of a write with a hook', () => it.skip('needs POSTGRES_URL'));

describe.each(postgres)('the statements of a write with a hook on $name', (database) => {
  const open = usePolicyOn(database);

  async function tasks(options = {}) {
    const setup = open({}, { trustHooks: true });
    const { sequelize, may, sql } = setup;
    const Team = sequelize.define('Team', { leadId: INTEGER });
    const attributes = { title: STRING, cost: INTEGER, ownerId: INTEGER, code: { type: STRING, noUpdate: true } };
    const Task = sequelize.define('Task', attributes, options);
    Task.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
    Task.beforeSave(() => {});
    await sequelize.sync();
    await Team.create({ leadId: 1 }, root);
    await Task.create({ title: 'a', cost: 5, teamId: 1 }, root);
    const led = { team: { leadId: '$.id' } };
    may('read').where(led).on('Task', ['*', '!cost']);
    may('update').where(led).on('Task');
    may('create').where(led).set({ ownerId: '$.id' }).on('Task');
    const verbsOf = async (write) => {
      sql.length = 0;
      await write();
      return sql.map((text) => (/FOR NO KEY UPDATE/.test(text) ? 'lock' : /: (\w+)/.exec(text)![1]));
    };
    return { ...setup, Team, Task, verbsOf };
  }

  it('ask once for the relation of a create with a preset', async () => {
    const { Task, me, verbsOf } = await tasks();
    const task = Task.build({ title: 'b', cost: 1, teamId: 1 });
    expect(await verbsOf(() => task.save(me))).toEqual(['START', 'SELECT', 'INSERT', 'COMMIT']);
    expect(task.toJSON()).toEqual({ id: 2, title: 'b', ownerId: 1, code: null, teamId: 1 });
  });

  it.each([{ title: 'b' }, { code: 'x' }])('lock the row once, and do not read it back, for %j', async (values) => {
    const { Task, me, verbsOf } = await tasks();
    const task = await Task.findByPk(1, me);
    expect(await verbsOf(() => task.update(values, me))).toEqual(['START', 'lock', 'UPDATE', 'COMMIT']);
    expect(task.toJSON()).toEqual({ id: 1, title: 'a', ownerId: null, code: null, teamId: 1, ...values });
  });

  it('share that lock with the history', async () => {
    const { sequelize, Task, me, verbsOf } = await tasks({ history: true });
    const changes = [];
    trackHistory(sequelize, { log: (entries) => changes.push(...entries.map(({ data }) => data.after)) });
    const task = await Task.findByPk(1, me);
    expect(await verbsOf(() => task.update({ code: 'x' }, me))).toEqual([
      'START',
      'lock',
      'UPDATE',
      'SELECT',
      'COMMIT',
    ]);
    expect(changes).toEqual([{ code: 'x' }]);
  });

  it('see a write-once value that a hook has stored after the lock was taken', async () => {
    const { Task, me } = await tasks();
    Task.beforeUpdate(({ id }) => Task.update({ code: 'first' }, { where: { id } }));
    const task = await Task.findByPk(1, me);
    await expect(task.update({ code: 'second' }, me)).rejects.toThrow('cannot be changed');
    expect((await task.update({ code: 'first' }, me)).code).toBe('first');
  });

  it('see a write-once value that a hook has changed in place', async () => {
    const { sequelize, may, me } = open();
    const Deal = sequelize.define('Deal', { title: STRING, terms: { type: DataTypes.JSONB, noUpdate: true } });
    Deal.beforeUpdate((deal) => {
      if (deal.title !== 'raised') return;
      deal.terms.price++;
      deal.changed('terms', true);
    });
    await sequelize.sync();
    await Deal.create({ terms: { price: 1 } }, root);
    may(['read', 'update']).on('Deal', ['title']);
    await (await Deal.findByPk(1, me)).update({ title: 'named' }, me);
    const deal = await Deal.findByPk(1, me);
    await expect(deal.set('title', 'raised').save(me)).rejects.toThrow('cannot be changed');
  });

  it.each([
    [0, []],
    [1, ['delete']],
  ])('log the delete of an instance of version %d only if it has met the row', async (version, logged) => {
    const { sequelize, Task, may, me } = await tasks({ history: true, version: true });
    may('delete').on('Task');
    Task.beforeDestroy(() => {});
    const stale = await Task.findByPk(1, me);
    await Task.increment('cost', { where: {}, ...root });
    const actions = [];
    trackHistory(sequelize, { log: (entries) => actions.push(...entries.map(({ action }) => action)) });
    await (version === 0 ? stale : await Task.findByPk(1, me)).destroy(me);
    expect(actions).toEqual(logged);
  });

  it("leave out of an association's history what a savepoint in it has undone", async () => {
    const { sequelize, Team, Task } = await tasks({ history: true });
    Team.hasMany(Task, { as: 'tasks', foreignKey: 'teamId' });
    const titles = [];
    trackHistory(sequelize, { log: (entries) => titles.push(...entries.map(({ data }) => data.after.title)) });
    const undone = () => Task.create({ title: 'undone' }).then(() => Promise.reject(new Error('no')));
    Task.afterCreate(({ title }) => title === 'kept' && sequelize.transaction(undone).catch(() => {}));
    await (await Team.findByPk(1, root)).createTask({ title: 'kept' }, root);
    expect(titles).toEqual(['kept']);
  });

  describe.each(['Create', 'Update'])('redact a row by what a hook has changed, in a %s', (event) => {
    it.each([
      [1, 'b', {}],
      [2, undefined, {}],
      [2, undefined, { transaction: null }],
    ])('if it makes user %d the lead', async (leadId, title, options) => {
      const { Team, Task, me } = await tasks();
      Task.addHook(`after${event}`, () => Team.update({ leadId }, { where: {}, ...options }));
      const task = event === 'Create' ? Task.build({ teamId: 1 }) : await Task.findByPk(1, me);
      await task.set('title', 'b').save(me);
      expect(task.title).toBe(title);
    });
  });

  it('ask again for a relation that a before-hook has changed', async () => {
    const { Team, Task, me } = await tasks();
    Task.beforeCreate(() => Team.update({ leadId: 2 }, { where: {} }));
    await expect(Task.create({ teamId: 1 }, me)).rejects.toMatchObject({ code: 'FORBIDDEN' });
    expect(await Task.count(root)).toBe(1);
  });
});
