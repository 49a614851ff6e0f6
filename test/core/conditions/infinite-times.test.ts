import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl as CoreAccessControl } from '../../../src/core/index.js';
import { trackHistory } from '../../../src/history/index.js';
import { postgres, sqlite } from '../../support/databases.js';
import { json, root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';
import { ids } from '../../support/shop.js';

const { ARRAY, DATE, DATEONLY, RANGE, STRING } = DataTypes;
const DAY = '2030-06-01';

/** Of the rows that hold minus infinity, a day and infinity, those that each operator finds for infinity and its opposite. */
const FOUND = {
  $eq: [[3], [1]],
  $ne: [
    [1, 2],
    [2, 3],
  ],
  $gt: [[], [2, 3]],
  $gte: [[3], [1, 2, 3]],
  $lt: [[1, 2], []],
  $lte: [[1, 2, 3], [1]],
};

const types = postgres.flatMap((database) =>
  [DATE, DATEONLY, 'TIMESTAMP(0)', 'date'].map((type) => ({ ...database, type, label: type.key ?? type })),
);

describe.each(types)('infinite times in a column of $label', (database) => {
  const policyOn = usePolicyOn(database);
  // Without a type of Sequelize's, a bulk insert can write only the word.
  const [NEVER, ALWAYS] = typeof database.type === 'string' ? ['infinity', '-infinity'] : [Infinity, -Infinity];

  async function passes() {
    const setup = policyOn();
    const Pass = setup.sequelize.define('Pass', { until: database.type, note: STRING });
    await setup.sequelize.sync();
    await Pass.bulkCreate([{ until: ALWAYS }, { until: DAY }, { until: NEVER }], root);
    return { ...setup, Pass };
  }

  it('are found alike in SQL and in memory, by a rule and by the context', async () => {
    const { Pass, ac } = await passes();
    const rows = await Pass.findAll({ order: ['id'], ...root });
    const spellings = [Infinity, -Infinity, 'infinity', '-Infinity'];
    for (const [operator, found] of Object.entries(FOUND)) {
      for (const [index, time] of spellings.entries()) {
        const [literal, path] = [`literal ${operator} ${index}`, `path ${operator} ${index}`];
        ac.grant(literal)
          .execute('read')
          .where({ until: { [operator]: time } })
          .on(Pass);
        ac.grant(path).execute('read').on(Pass);
        ac.deny(path)
          .execute('read')
          .where({ $not: { until: { [operator]: '$.time' } } })
          .on(Pass);
        for (const role of [literal, path]) {
          const actor = ac.can(role).context({ time });
          const permission = actor.execute('read').sync().on(Pass);
          const inSql = ids(await Pass.findAll({ order: ['id'], actor }));
          expect([role, inSql, ids(permission.filter(rows))]).toEqual([role, found[index % 2], found[index % 2]]);
        }
      }
    }
  });

  it('are checked when they are written', async () => {
    const { Pass, may, me } = await passes();
    may('read').on(Pass);
    may(['create', 'update'])
      .check({ until: { $gt: DAY } })
      .on(Pass);
    const writes = [
      (until) => Pass.create({ until }, me),
      (until) => Pass.bulkCreate([{ until }], me),
      (until) => Pass.update({ until }, { where: { id: 1 }, ...me }),
      (until) => Pass.upsert({ id: 2, until }, me),
    ];
    for (const write of writes) {
      for (const until of [NEVER, 'infinity']) await write(until);
      await expect(write(ALWAYS)).rejects.toMatchObject(FORBIDDEN);
    }
    expect((await Pass.findAll(root)).map(({ until }) => until)).toEqual(Array(7).fill(Infinity));
  });

  it('can be compared with the old value', async () => {
    const { Pass, may, me } = await passes();
    may('read').on(Pass);
    may('update')
      .check({ until: { $gte: { $old: 'until' } } })
      .on(Pass);
    const move = async (id, until) => (await Pass.findByPk(id, me)).update({ until }, me);
    await expect(move(2, ALWAYS)).rejects.toMatchObject(FORBIDDEN);
    await expect(move(3, DAY)).rejects.toMatchObject(FORBIDDEN);
    await move(1, DAY);
    await move(2, NEVER);
    expect(await Pass.count({ where: { until: NEVER }, ...root })).toBe(2);
  });

  it.each([Infinity, 'infinity', '$.time'])('can be preset as %s', async (until) => {
    const { Pass, ac, may } = await passes();
    may('read').on(Pass);
    may('create').set({ until }).check({ until }).on(Pass, ['note']);
    const actor = ac.can('user').context({ time: Infinity });
    await Pass.create({ note: 'new' }, { actor });
    await Pass.bulkCreate([{ note: 'new' }], { actor });
    expect(await Pass.findAll({ where: { note: 'new' }, actor })).toMatchObject([
      { until: Infinity },
      { until: Infinity },
    ]);
    expect(actor.execute('create').sync().on(Pass).explain({}).verdict).toBe('allowed');
  });
});

describe.each(postgres)('the history of infinite times', (database) => {
  const policyOn = usePolicyOn(database);

  it('keeps them in JSON', async () => {
    const { sequelize } = policyOn();
    const entries = [];
    trackHistory(sequelize, { log: (some) => entries.push(...json(some)) });
    const columns = { until: DATE, day: DATEONLY, times: ARRAY(DATE), during: RANGE(DATE) };
    const Pass = sequelize.define('Pass', columns, { history: true });
    await sequelize.sync();
    const values = { until: Infinity, day: -Infinity, times: [Infinity], during: [-Infinity, Infinity] };
    const pass = await Pass.create(values, root);
    await pass.update({ until: -Infinity }, root);
    const during = [{ value: '-infinity' }, { value: 'infinity' }];
    expect(entries.map(({ data }) => data)).toMatchObject([
      { after: { until: 'infinity', day: '-infinity', times: ['infinity'], during } },
      { before: { until: 'infinity' }, after: { until: '-infinity' } },
    ]);
  });
});

describe('an infinite time', () => {
  const policyOn = usePolicyOn(sqlite);

  it('is no value of a column that cannot hold it', async () => {
    const { sequelize, ac, may } = policyOn();
    const Pass = sequelize.define('Pass', { until: DATE });
    await sequelize.sync();
    await Pass.create({ until: DAY }, root);
    may('read')
      .where({ until: { $lt: '$.time' } })
      .on(Pass);
    const countFor = (time) => Pass.count({ actor: ac.can('user').context({ time }) });
    expect([await countFor(Infinity), await countFor('2040-01-01')]).toEqual([0, 1]);
    may('read').where({ until: Infinity }).on(Pass);
    await expect(countFor(0)).rejects.toThrow('is not a value of that type');
  });

  it('survives the JSON of a policy, and compares without a model', () => {
    const rule = {
      role: 'user',
      action: 'read',
      resource: 'Pass',
      where: { until: { $gt: -Infinity, $lt: '$.time' } },
    };
    const policy = CoreAccessControl.fromJSON(json(new CoreAccessControl([rule])));
    const allowed = (time) => {
      const permission = policy.can('user').context({ time }).execute('read').sync().on('Pass');
      return [-Infinity, DAY, new Date(DAY), Infinity].map((until) => permission.allows({ until }));
    };
    expect(allowed(Infinity)).toEqual([false, true, true, false]);
    expect(allowed(new Date(0))).toEqual([false, false, false, false]);
  });

  it("is later than any date in a path's filter", () => {
    const where = { id: { $in: '$.passes[?(@.until > @.from)].id' } };
    const policy = new CoreAccessControl([{ role: 'user', action: 'read', resource: 'Door', where }]);
    const passes = [Infinity, -Infinity].map((until, index) => ({ id: index + 1, from: new Date(0), until }));
    const permission = policy.can('user').context({ passes }).execute('read').sync().on('Door');
    expect(permission.filter([{ id: 1 }, { id: 2 }])).toEqual([{ id: 1 }]);
  });
});
