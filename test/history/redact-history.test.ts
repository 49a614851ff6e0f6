import { readFileSync } from 'node:fs';
import { Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { redactHistory } from '../../src/history/index.js';
import { databases, sqlite } from '../support/databases.js';
import { useHistory } from '../support/history.js';
import { json, root } from '../support/models.js';
import { forAll, inOneLine, PROOF_TIMEOUT } from '../support/random.js';

const FORMAT_1 = JSON.parse(readFileSync(new URL('../fixtures/history-v1.json', import.meta.url), 'utf8'));
const SYSTEM = { id: null, omnipotent: true };
const OWN = { ownerId: '$.user.id' };

describe.each(databases)('redactHistory on $name', (database) => {
  const history = useHistory(database);
  const { sequelize, Project, User, Member, Log, ac, actor, logged } = history;
  const { read, stored, redact, changes, statementsOf, clearRules } = history;
  const create = (values = {}) => Project.create({ id: 1, name: 'A', ownerId: 7, ...values }, root);
  const created = (name = 'A') => [{}, { name }];

  it('keeps the entries of readable rows in their order, in the trash too, with one statement', async () => {
    read().where(OWN).on('project', ['id', 'name']);
    const [mine, other] = [await create(), await create({ id: 2, ownerId: 8 })];
    for (const project of [other, mine]) await project.update({ name: 'B', budget: 2 }, root);
    await mine.destroy(root);
    const entries = await stored();
    const common = { id: expect.any(Number), createdAt: expect.any(Date), reference: 'project-1', actor: SYSTEM };
    const data = (before, after) => ({ id: 1, type: 'project', before, after });
    const expected = [
      { ...common, type: 'UPDATE', action: 'create', data: data({}, { name: 'A' }) },
      { ...common, type: 'UPDATE', action: 'update', data: data({ name: 'A' }, { name: 'B' }) },
      { ...common, type: 'DELETE', action: 'delete', data: data({}, {}) },
    ];
    expect(await redact(entries)).toEqual(expected);
    expect(await redact(entries.toReversed())).toEqual(expected.toReversed());
    expect(await statementsOf(() => redact(entries))).toBe(1);
    expect(await statementsOf(() => redact([]))).toBe(0);
  });

  it('sends no statement for a model that the actor can never read', async () => {
    await create();
    expect(await statementsOf(async () => expect(await redact(logged)).toEqual([]))).toBe(0);
  });

  it('does not tell that something hidden has changed', async () => {
    read()
      .mask({ name: (name) => name[0] })
      .on('project', ['name', 'meta.color']);
    const project = await create({ name: 'Ab', meta: { color: 'red', pin: 1 } });
    await project.update({ budget: 9, name: 'Ac', meta: { color: 'red', pin: 2 } }, root);
    await project.update({ name: 'Bc', meta: { color: 'blue', pin: 3 } }, root);
    const [first, last] = [
      { name: 'A', meta: { color: 'red' } },
      { name: 'B', meta: { color: 'blue' } },
    ];
    expect(await changes()).toEqual([
      [{}, first],
      [first, last],
    ]);
  });

  it('drops what else an entry carries, unless it is asked to keep that, and an unreadable key', async () => {
    read().on('project', ['name']);
    await create();
    const entries = logged.map((entry) => ({ ...entry, diff: 'ownerId: 7', data: { ...entry.data, changed: ['x'] } }));
    const shown = { type: 'UPDATE', action: 'create', data: { type: 'project', before: {}, after: { name: 'A' } } };
    expect(await redact(entries)).toEqual([{ ...shown, actor: SYSTEM, executionTime: logged[0].executionTime }]);
    const [kept] = await redact(await stored({ raw: true }), { keep: ['actor'] });
    expect(kept.actor).toEqual({ roles: [], id: null, omnipotent: true });
  });

  describe('who made a change', () => {
    const writer = ac.can('writer').context({ user: { id: 8 } });
    const authors = async (entries?) => (await redact(entries)).map((entry) => entry.actor);
    const write = (presets = {}) => {
      ac.grant('writer').execute(['read', 'update']).on('*');
      ac.grant('writer').execute('create').set(presets).on('project');
      return Project.create({ id: 1, name: 'A', ownerId: 7 }, { actor: writer });
    };

    it.each([
      ['shows beside a hidden number', () => read().on('project', ['*', '!budget']), { id: 8 }],
      [
        'shows beside a column that the rule fixes',
        () => read().where(OWN).on('project', ['*', '!ownerId']),
        { id: 8 },
      ],
      ['is left out for a hidden owner, whoever that is', () => read().on('project', ['*', '!ownerId']), undefined],
      ['is left out for a hidden foreign key', () => read().on('project', ['*', '!leadId']), undefined],
      [
        'is left out for a masked owner',
        () =>
          read()
            .mask({ ownerId: (id) => id % 10 })
            .on('project'),
        undefined,
      ],
    ])('%s', async (_, grant, expected) => {
      grant();
      await write();
      expect(await authors()).toEqual([expected]);
      expect((await redact(logged, { keep: ['actor'] }))[0].actor).toEqual({ roles: ['writer'], id: 8 });
    });

    it('is left out for a hidden column with a preset, if that could hold the id', async () => {
      read().on('project', ['*', '!budget']);
      await write({ budget: '$.user.id' });
      expect(await authors()).toEqual([undefined]);
      expect(await authors([{ ...logged[0], actor: { id: 'ann' } }])).toEqual([{ id: 'ann' }]);
    });

    it('is left out for a hidden column that a rule compares with the context', async () => {
      read().on('project', ['*', '!budget']);
      ac.grant('writer')
        .execute('delete')
        .where({ $or: [{ budget: { $eq: '$.user.id' } }] })
        .on('project');
      await write();
      expect(await authors([{ ...logged[0], actor: { id: '8' } }])).toEqual([undefined]);
    });

    it('shows beside a hidden tenant behind a wall', async () => {
      read().on('project', ['*', '!ownerId']);
      ac.deny('staff')
        .execute('read')
        .where({ ownerId: { $ne: '$.user.id' } })
        .on('project');
      await write();
      expect(await authors()).toEqual([{ id: 8 }]);
    });

    it('shows for a link that has been removed', async () => {
      read().on('*');
      const [project, user] = [await write(), await User.create({ name: 'Ann' }, root)];
      ac.grant('writer').execute(['create', 'delete']).on('member');
      await project.addUser(user, { actor: writer });
      await project.removeUser(user, { actor: writer });
      expect(await authors()).toEqual([{ id: 8 }, { id: 8 }, { id: 8 }]);
    });

    it('is left out for a hidden column in a list', async () => {
      read().on('project', ['*', '!tasks.projectId']);
      const project = await write();
      ac.grant('writer').execute('create').set({ cost: '$.user.id' }).on('task');
      await project.createTask({ name: 'Plan' }, { actor: writer });
      read().on('task', ['*', '!projectId']);
      expect(await authors()).toEqual([{ id: 8 }, { id: 8 }]);
      ac.deny('staff').execute('read').on('task', ['cost']);
      expect(await authors()).toEqual([{ id: 8 }, undefined]);
    });
  });

  it('reads entries of format 1, which are still the ones that are written, and leaves them as they are', async () => {
    read()
      .where(OWN)
      .mask({ due: (date) => date.getUTCFullYear() })
      .on('project', ['name', 'due', 'tasks.name']);
    const project = await create({ name: 'Old', budget: 5, due: new Date('2020-02-03T04:05:06Z') });
    await project.update({ name: 'New', budget: 6 }, root);
    await project.createTask({ id: 1, name: 'Plan', cost: 3 }, root);
    expect(json(logged).map((entry) => ({ ...entry, executionTime: 412000 }))).toEqual(FORMAT_1);
    const asText = FORMAT_1.map(({ data }) => ({ data: JSON.stringify(data) }));
    const twice = asText.map(({ data }) => ({ data: Buffer.from(JSON.stringify(data)) }));
    for (const entries of [FORMAT_1, logged, asText, twice, await stored(), await stored({ raw: true })]) {
      const untouched = json(entries);
      expect(await changes(entries)).toEqual([
        [{}, { name: 'Old', due: 2020 }],
        [{ name: 'Old' }, { name: 'New' }],
        [{ tasks: [] }, { tasks: [{ name: 'Plan' }] }],
      ]);
      expect(json(entries)).toEqual(untouched);
    }
  });

  it('knows a column by either name, and leaves out what the models no longer have', async () => {
    read().on('project', ['*', '!ownerId']);
    await create();
    const entry = (after, data = {}) => ({ data: { id: '1', type: 'project', before: {}, after, ...data } });
    const entries = [
      entry({ the_budget: 1, dropped: 2, name: { was: 'JSON' }, due: 'soon' }),
      ...[{ type: 'plan' }, { type: 'constructor' }, { id: '1abc' }, { id: [1] }, { id: null }, { after: null }].map(
        (data) => entry({ name: 'A' }, data),
      ),
      { data: '{"id":1,"ty' },
    ];
    expect(await changes(entries)).toEqual([[{}, { budget: 1 }]]);
    ac.deny('staff').execute('read').on('project', ['budget']);
    expect(await changes(entries)).toEqual([[{}, {}]]);
  });

  it('shows the entries of a row that is gone to Omnipotent alone', async () => {
    read().on('project');
    await (await create()).destroy({ force: true, ...root });
    expect(await redact()).toEqual([]);
    const all = await redact(logged, root);
    expect(all).toEqual(logged);
    expect(all[0].data.after).not.toBe(logged[0].data.after);
  });

  describe('a key that is used again', () => {
    const endings = {
      'a delete': () => Project.destroy({ where: { id: 1 }, force: true, ...root }),
      'a new key': () => Project.update({ id: 2 }, { where: { id: 1 }, ...root }),
      'a delete that left no entry': () => sequelize.getQueryInterface().bulkDelete(Project.tableName, {}, root),
    };
    it.each(Object.entries(endings))('shows nothing of the row before %s', async (_, end) => {
      read().where(OWN).on('project', ['name']);
      await (await create({ name: 'Secret', ownerId: 8 })).update({ name: 'Secret too' }, root);
      await end();
      await create();
      expect(await changes()).toEqual([created()]);
      expect(await changes((await stored()).reverse())).toEqual([created()]);
      expect(await changes(logged)).toEqual([]);
    });

    it('is told by the time on a page that lacks the delete', async () => {
      read().on('project', ['name']);
      await create();
      expect(await changes()).toEqual([created()]);
      await Log.update({ createdAt: new Date(Date.now() - 5000) }, { where: {}, ...root });
      expect(await changes()).toEqual([]);
    });
  });

  it('shows the history of a row from its change of key on', async () => {
    read().on('project', ['id', 'name']);
    await create();
    await Project.update({ id: 2 }, { where: { id: 1 }, ...root });
    expect(await changes()).toEqual([[{ id: 1 }, { id: 2 }]]);
  });

  it('treats the lists of associations as includes, with one statement for each model', async () => {
    read().on('project', ['tasks', 'lead', 'users']);
    read().where({ cost: 1 }).on('task', ['name']);
    read().where({ name: 'Ann' }).mask({ email: 'email' }).on('user', ['email']);
    read().where({ isAdmin: true }).on('member', ['rate']);
    await User.bulkCreate(
      ['Ann', 'Bob', 'Ann'].map((name, n) => ({ id: n + 1, name, email: `user${n}@example.com` })),
      root,
    );
    const project = await create();
    const task = await project.createTask({ name: 'Open', cost: 1 }, root);
    await project.createTask({ name: 'Closed', cost: 2 }, root);
    await task.destroy(root);
    for (const id of [2, 1]) await project.setLead(id, root);
    for (const id of [1, 2, 3]) await project.addUser(id, { through: { isAdmin: id < 3, rate: id }, ...root });
    const ann = { email: 'u***@example.com' };
    expect(await changes()).toEqual([
      [{}, {}],
      [{ tasks: [] }, { tasks: [{ name: 'Open' }] }],
      [{ tasks: [{ name: 'Open' }] }, { tasks: [] }],
      [{ lead: null }, { lead: ann }],
      [{ users: [] }, { users: [{ ...ann, member: { rate: 1 } }] }],
    ]);
    expect(await statementsOf(() => redact(logged))).toBe(4);
  });

  it('tells of a link that was removed, unless only the joining row could say who may see it', async () => {
    read().where(OWN).on('project', ['users.name']);
    const [project, user] = [await create(), await User.create({ name: 'Ann' }, root)];
    await project.addUser(user, { through: { rate: 1 }, ...root });
    await project.removeUser(user, root);
    expect((await changes()).at(-1)).toEqual([{ users: [{ name: 'Ann' }] }, { users: [] }]);
    ac.deny('staff').execute('read').where({ rate: 1 }).on('member');
    expect(await changes()).toEqual([[{}, {}]]);
  });

  it('takes the actor of run(), boundaries, asynchronous conditions and a transaction', async () => {
    read()
      .where(({ user }) => Promise.resolve({ ownerId: user.id }))
      .on('project', ['name', 'ownerId']);
    await sequelize.transaction(async (transaction) => {
      await Project.create({ name: 'A', ownerId: 7 }, { transaction, ...root });
      const [ambient] = await actor.run(() => redactHistory(sequelize, logged, { transaction }));
      expect(ambient.data.after).toEqual({ name: 'A', ownerId: 7 });
    });
    const within = (row) => ({ actor: actor.within(ac.boundary([{ action: 'read', resource: 'project', ...row }])) });
    expect(await changes(logged, within({ attributes: ['name'] }))).toEqual([created()]);
    expect(await changes(logged, within({ where: { name: 'B' } }))).toEqual([]);
  });

  it(
    'shows of the last change what the actor’s own findByPk shows, under random policies',
    async () => {
      const range = [0, 1, 2];
      const rows = (make) => range.map((n) => ({ id: n + 1, name: `name ${n % 2}`, ...make(n) }));
      await User.bulkCreate(
        rows((n) => ({ email: `user${n}@example.com` })),
        root,
      );
      const fields = (n) => ({ ownerId: 7 + (n % 2), budget: n, due: new Date(1e12), meta: { a: n, b: 2 } });
      for (const project of await Project.bulkCreate(rows(fields), root)) {
        for (const n of range) {
          await project.createTask({ name: `name ${n % 2}`, cost: n }, root);
          const link = { projectId: project.id, userId: n + 1, isAdmin: n !== project.id, rate: n };
          await Member.create(link, root);
        }
      }
      // The first entry of a row holds all its columns, and the last of each list holds all of that.
      const entries = (await stored({ raw: true })).map((entry, index) => ({
        ...entry,
        data: json(logged[index].data),
      }));
      for (const { data } of entries) data.before = {};
      const rules = {
        project: {
          where: [OWN, { budget: { $gt: 0 } }, { name: 'name 1' }, { tasks: { $some: { cost: 2 } } }],
          lists: [
            'name',
            'budget',
            'due',
            'meta',
            'meta.a',
            'tasks',
            'tasks.name',
            'users',
            'users.name',
            'users.member.rate',
          ],
        },
        task: { where: [{ cost: 1 }, { name: 'name 0' }], lists: ['id', 'name', 'cost'] },
        user: { where: [{ id: 1 }, { name: 'name 0' }], lists: ['id', 'name', 'email'] },
        member: { where: [{ isAdmin: true }, { rate: 0 }], lists: ['isAdmin', 'rate'] },
      };
      const UNTOLD = ['createdAt', 'updatedAt', 'deletedAt', 'leadId', 'projectId', 'userId'];
      const told = (value) =>
        JSON.parse(JSON.stringify(value), (key, part) => {
          const isEmptyLink = key === 'member' && Object.keys(part).length === 0;
          return UNTOLD.includes(key) || isEmptyLink ? undefined : part;
        });
      let listed = 0;
      await forAll(40, async (dice) => {
        clearRules();
        for (const model of ['project', ...dice.some(['task', 'user', 'member'])]) {
          const { where, lists } = rules[model];
          const narrowed = (rule, percent) => (dice.chance(percent) ? rule.where(dice.pick(where)) : rule);
          const list = () => [dice.pick(lists), ...dice.some(lists)];
          dice.times(1, 3, () => {
            const grant = narrowed(read(), 70);
            if (model !== 'member' && dice.chance(25)) grant.mask({ name: (name) => name.at(-1) }).on(model, ['name']);
            else grant.on(model, dice.chance(25) ? ['*'] : list());
          });
          if (dice.chance(30)) narrowed(ac.deny('staff').execute('read'), 100).on(model, [dice.pick([...lists, '*'])]);
        }
        const shown = await redact(
          entries.map((entry) => ({ ...entry, at: entry.data.id })),
          { keep: ['at'] },
        );
        for (const id of [1, 2, 3]) {
          const row = await Project.findByPk(id, { include: ['tasks', 'users'], actor });
          const own = shown.filter(({ at }) => at === id);
          const story = inOneLine(ac.getGrants());
          expect(own.length > 0, story).toBe(row !== null);
          if (!row) continue;
          for (const name of ['tasks', 'users']) row[name]?.sort((a, b) => a.id - b.id);
          const { tasks = [], users = [], ...columns } = told(row);
          listed += tasks.length + users.length;
          const after = Object.assign(
            { id: own[0].data.id, tasks: [], users: [] },
            ...own.map(({ data }) => data.after),
          );
          expect(told(after), story).toEqual({ ...columns, tasks, users });
        }
      });
      expect(listed).toBeGreaterThan(100);
    },
    PROOF_TIMEOUT,
  );
});

describe('redactHistory beside the options of the guard', () => {
  describe.each([
    ['except', { except: ['project'] }, { name: 'A', budget: 1 }],
    ['report', { report: true, onReport: () => undefined }, { name: 'A' }],
  ])('%s', (_, options, after) => {
    const { Project, read, changes } = useHistory(sqlite, options);
    it('shows what enforcing would', async () => {
      if (!('except' in options)) read().on('project', ['name']);
      await Project.create({ name: 'A', budget: 1 }, root);
      expect(await changes()).toEqual([[{}, after]]);
    });
  });

  const { sequelize, redact } = useHistory(sqlite, { paranoia: false });
  it.each([
    ['needs an actor', () => redactHistory(sequelize, [])],
    ['Call guard() first', () => redactHistory(new Sequelize({ dialect: 'sqlite' }), [], root)],
    ['takes a list of entries', () => redact({ rows: [] })],
    ['Entry 0 is', () => redact([null])],
    ['Entry 0 has no data', () => redact([{ reference: 'project-1' }])],
    ['has no option "actr"', () => redact([], { actr: 1 })],
    ['takes options', () => redactHistory(sequelize, [], null)],
    ['other than data', () => redact([], { keep: ['data'] })],
  ])('refuses bad input: %s', (message, call) => expect(call()).rejects.toThrow(message));
});
