/** The size of a statement, and the work behind it, must not multiply by roles, grants, columns, includes or rows. */
import { DataTypes, Op, QueryTypes, type ModelAttributes } from 'sequelize';
import { afterEach, describe, expect, it } from 'vitest';
import { AccessControl, guard, Omnipotent, sql } from '../../../src/index.js';
import { ADD_CITEXT, connect, databases } from '../../support/databases.js';

const times = <T>(length: number, make: (index: number) => T): T[] => Array.from({ length }, (_, index) => make(index));
const count = (text: string, part: string | RegExp): number => text.split(part).length - 1;
const plain = (rows: unknown): unknown => JSON.parse(JSON.stringify(rows));

describe.each(databases)('the cost of a read on $name', (database) => {
  let close: () => Promise<void>;
  afterEach(() => close());

  function setUp() {
    const statements: string[] = [];
    const logging = (text: string) => void statements.push(text.replace(/^Executing \(\w+\): /, ''));
    const connection = connect(database, { logging, define: { timestamps: false } });
    close = connection.close;
    const { sequelize } = connection;
    const ac = new AccessControl();
    // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the models are made for each test
    const define = (name: string, attributes: ModelAttributes): any => sequelize.define(name, attributes);
    return { sequelize, ac, define, last: () => statements.at(-1)! };
  }

  /** Models that each belong to the one before. Row 1 of each leads to the actor's own, and row 2 does not. */
  async function chain(length: number, more: ModelAttributes = {}) {
    const tools = setUp();
    const models = times(length, (level) =>
      tools.define(`L${level}`, { a: DataTypes.INTEGER, b: DataTypes.INTEGER, ...more }),
    );
    models.slice(1).forEach((model, level) => model.belongsTo(models[level], { as: 'parent', constraints: false }));
    await tools.sequelize.sync();
    for (const model of models) await model.bulkCreate([1, 2].map((id) => ({ id, parentId: id, a: id, b: 1 })));
    return { ...tools, first: models[0], rest: models.slice(1), end: models.at(-1) };
  }

  describe('a chain of $can', () => {
    const parent = { $can: 'read' };

    /** A guarded chain in which two relations lead to each level. */
    async function diamonds(length: number, more?: ModelAttributes) {
      const tools = await chain(length, more);
      const { sequelize, ac, first, rest } = tools;
      const models = [first, ...rest];
      rest.forEach((model, level) =>
        model.belongsTo(models[level], { as: 'other', foreignKey: 'a', constraints: false }),
      );
      ac.grant('user').execute('read').where({ a: '$.id' }).on(first);
      ac.grant('user')
        .execute('read')
        .where({ $or: [{ parent }, { other: parent }] })
        .on(rest);
      guard(sequelize, ac);
      return tools;
    }

    it('is the same statement for 30 roles with equal rules as for one', async () => {
      const { sequelize, ac, first, rest, end, last } = await chain(5);
      const roles = times(30, (index) => `role${index}`);
      for (const role of roles) {
        ac.grant(role).execute('read').where({ a: '$.id' }).on(first);
        ac.grant(role).execute('read').where({ parent, b: 1 }).on(rest);
      }
      guard(sequelize, ac);
      const statementFor = async (held: string[]) => {
        expect(await end.count({ actor: ac.can(held).context({ id: 1 }) })).toBe(1);
        return last();
      };
      expect(await statementFor(roles)).toBe(await statementFor(['role0']));
    });

    it('asks each parent once, where two rules of each level ask it', async () => {
      const { sequelize, ac, first, rest, end, last } = await chain(9);
      ac.grant('user').execute('read').where({ a: '$.id' }).on(first);
      ac.grant('user').execute('read').where({ parent, b: 1 }).on(rest);
      ac.grant('user').execute('read').where({ parent, a: 5 }).on(rest);
      guard(sequelize, ac);
      expect(await end.count({ actor: ac.can('user').context({ id: 1 }) })).toBe(1);
      expect(count(last(), 'SELECT')).toBe(9);
    });

    it('does not double at each level where two actions ask each other', async () => {
      const { sequelize, ac, first, rest, end, last } = await chain(9);
      ac.grant('user').execute('read').where({ a: '$.id' }).on(first);
      ac.grant('user').execute('update').where({ a: 7 }).on(first);
      for (const action of ['read', 'update'])
        ac.grant('user')
          .execute(['read', 'update'])
          .where({ parent: { $can: action } })
          .on(rest);
      guard(sequelize, ac);
      expect(await end.count({ actor: ac.can('user').context({ id: 1 }) })).toBe(1);
      expect(count(last(), 'SELECT')).toBeLessThanOrEqual(10);
    });

    it('names the subqueries that two relations of each level share', async () => {
      const { sequelize, ac, end, last } = await diamonds(8);
      ac.grant('guest').execute('read').on(end, ['id']);
      ac.deny('guest').execute('read').where({ parent }).on(end, ['a']);
      ac.grant('outsider').execute('read').on(end, ['id']);
      ac.deny('outsider').execute('read').where({ other: parent }).on(end);
      const read = async (roles: string[], options = {}) =>
        plain(await end.findAll({ order: ['id'], actor: ac.can(roles).context({ id: 1 }), ...options }));
      const own = { id: 1, a: 1, b: 1, parentId: 1 };
      expect(await read(['user'])).toEqual([own]);
      // Written out, it would have 255.
      expect(count(last(), 'SELECT')).toBeLessThan(100);
      expect(await read(['user', 'guest'])).toEqual([{ id: 1, b: 1, parentId: 1 }, { id: 2 }]);
      expect(await read(['user', 'outsider'])).toEqual([{ id: 2 }]);
      expect(await sequelize.transaction((transaction) => read(['user'], { transaction, lock: true }))).toEqual([own]);
    });

    it('parses the values of a template by its model, behind named subqueries too', async () => {
      const at = new Date(0);
      const { sequelize, ac, end, last } = await diamonds(8, { at: { type: DataTypes.DATE, defaultValue: at } });
      const actor = ac.can('user').context({ id: 1 });
      const rows = await sequelize.query(sql`SELECT id, at FROM ${end}`, { model: end, actor } as never);
      expect(last()).toContain('_named');
      expect(rows).toMatchObject([{ id: 1, at }]);
    });

    it('explains what two relations of each level share once', async () => {
      const { sequelize, ac, rest, end } = await diamonds(10);
      const permission = ac.can('user').context({ id: 1 }).execute('read').sync().on(end);
      const below = (a: number) =>
        rest.reduce((row) => ({ id: 1, a: 1, parentId: 1, parent: row, other: row }), { id: 1, a });
      // Written out, each would name the test of the first model 512 times.
      const { rules, sql: condition } = permission.explain();
      expect(count(rules[0]!.because, 'a is 1')).toBe(16);
      expect(rules[0]!.because).toContain('it has other that meets the condition given before');
      expect(count(condition!, 'SELECT')).toBeLessThan(150);
      const table = sequelize.getQueryInterface().quoteIdentifier(end.name);
      const statement = `SELECT id FROM ${end.tableName} AS ${table} WHERE ${condition}`;
      const options = { type: QueryTypes.SELECT, actor: new Omnipotent() };
      expect(await sequelize.query(statement, options as never)).toEqual([{ id: 1 }]);
      const refused = permission.explain(below(2));
      expect(refused.verdict).toBe('refused');
      expect(count(refused.rules[0]!.because, 'a is 2')).toBe(16);
      expect(refused.rules[0]!.because).toContain('; other fails for the reasons given before');
      expect(permission.explain(below(1)).verdict).toBe('allowed');
    });

    it('tests each loaded row once in memory, however many ways lead to it', async () => {
      const { sequelize, ac, first, rest, end } = await chain(16);
      ac.grant('user').execute('read').where({ a: '$.id' }).on(first);
      for (const b of [1, 2])
        ac.grant('user')
          .execute('read')
          .where({ parent, b: { $lte: b } })
          .on(rest);
      guard(sequelize, ac);
      const permission = ac.can('user').context({ id: 1 }).execute('read').sync().on(end);
      let reads = 0;
      const below = (a: number) => {
        const top = Object.defineProperty({ id: 1 }, 'a', { get: () => (reads++, a) });
        return rest.reduce((row) => ({ id: 1, b: 1, parentId: 1, parent: row }), top);
      };
      expect(permission.allows(below(1))).toBe(true);
      expect(permission.allows(below(2))).toBe(false);
      expect(reads).toBeLessThan(100);
    });

    it('applies each rule once, also inside a cycle', async () => {
      const { sequelize, ac, first, rest, end } = await chain(4);
      first.belongsTo(end, { as: 'parent', foreignKey: 'b', constraints: false });
      const roles = times(6, (index) => `role${index}`);
      ac.grant(roles).execute('read').where({ a: '$.id' }).on(first);
      ac.grant(roles)
        .execute('read')
        .where({ parent, a: '$.id' })
        .on([first, ...rest]);
      guard(sequelize, ac);
      let reads = 0;
      const context = {
        get id() {
          reads++;
          return 1;
        },
      };
      expect(await end.count({ actor: ac.can(roles).context(context) })).toBe(1);
      expect(reads).toBeLessThanOrEqual(2 * 5 * roles.length);
    });
  });

  describe('flags', () => {
    async function documents() {
      const tools = setUp();
      const { INTEGER } = DataTypes;
      const Doc = tools.define('Doc', { team: INTEGER, kind: INTEGER, title: INTEGER, cost: INTEGER });
      await tools.sequelize.sync();
      await Doc.bulkCreate([1, 2, 3].map((id) => ({ id, team: id, kind: id % 2, title: 10 + id, cost: 20 + id })));
      const read = async (roles: string | string[], options = {}) => {
        const actor = tools.ac.can(roles).context({});
        return plain(await Doc.findAll({ attributes: ['id', 'title', 'cost'], order: ['id'], actor, ...options }));
      };
      return { ...tools, Doc, read, flags: () => count(tools.last(), 'ELSE 0 END') };
    }

    it('gives grants of the same fields one flag', async () => {
      const { sequelize, ac, Doc, read, flags } = await documents();
      const roles = times(1700, (index) => `member${index}`);
      roles.forEach((role, index) =>
        ac
          .grant(role)
          .execute('read')
          .where({ team: index + 3 })
          .on(Doc),
      );
      ac.grant('guest').execute('read').on(Doc, ['id']);
      guard(sequelize, ac);
      expect(await read(['guest', ...roles])).toEqual([{ id: 1 }, { id: 2 }, { id: 3, title: 13, cost: 23 }]);
      expect(flags()).toBe(1);
    });

    it('answers more flags than one number holds', async () => {
      const { sequelize, ac, Doc, read, last } = await documents();
      const mask = (index: number) => ({ cost: () => `mask ${index}` });
      for (const index of times(70, Number))
        ac.grant('user')
          .execute('read')
          .where({ team: { 30: 1, 31: 2, 69: 3 }[index] ?? 100 + index })
          .mask(mask(index))
          .on(Doc, ['id', 'cost']);
      guard(sequelize, ac);
      const expected = [30, 31, 69].map((index, row) => ({ id: row + 1, cost: `mask ${index}` }));
      expect(await read('user')).toEqual(expected);
      expect(await read('user', { raw: true })).toEqual(expected);
      expect(count(last(), /_grant\d/)).toBe(3);
    });

    it('asks none that cannot change the result', async () => {
      const { sequelize, ac, Doc, read, flags } = await documents();
      ac.grant('member').execute('read').where({ kind: 1 }).on(Doc, ['id', 'title']);
      ac.grant('clerk').execute('read').on(Doc, ['*', '!cost']);
      ac.grant('owner').execute('read').where({ team: 2 }).on(Doc);
      ac.deny('barred').execute('read').where({ team: 2 }).on(Doc, ['cost']);
      guard(sequelize, ac);
      const titles = [1, 2, 3].map((id) => ({ id, title: 10 + id }));
      expect(await read(['member', 'clerk', 'barred'])).toEqual(titles);
      expect(flags()).toBe(0);
      expect(await read(['member', 'owner'])).toEqual(titles.with(1, { id: 2, title: 12, cost: 22 } as never));
      expect(flags()).toBe(1);
      expect(await read(['member', 'owner'], { raw: true, attributes: ['id', 'title'] })).toEqual(titles);
      expect(flags()).toBe(0);
      expect(await read(['member', 'owner', 'barred'])).toEqual(titles);
      expect(flags()).toBe(2);
    });

    it.each(['docs.tags.Label.note', '*.*.Label.note'])('keeps the flag of a grant that spells %s', async (path) => {
      const { sequelize, ac, define } = setUp();
      const [Folder, Doc, Tag] = ['Folder', 'Doc', 'Tag'].map((name) => define(name, {}));
      const Label = define('Label', { note: DataTypes.STRING });
      Folder.hasMany(Doc, { as: 'docs' });
      Doc.belongsToMany(Tag, { as: 'tags', through: Label });
      await sequelize.sync();
      await Tag.create({ id: 1 });
      for (const id of [1, 2]) {
        await Folder.create({ id });
        await Doc.create({ id, FolderId: id });
        await Label.create({ DocId: id, TagId: 1, note: `note ${id}` });
      }
      ac.grant('user').execute('read').on([Doc, Tag]);
      ac.grant('user').execute('read').where({ id: 1 }).on(Folder);
      ac.grant('user').execute('read').where({ id: 2 }).on(Folder, ['id', 'docs', path]);
      guard(sequelize, ac);
      const include = { association: 'docs', include: ['tags'] };
      const shown = JSON.stringify(await Folder.findAll({ include, actor: ac.can('user').context({}) }));
      expect(shown.match(/note \d/g)).toEqual(['note 2']);
    });

    it('gives equal abilities one flag', async () => {
      const { sequelize, ac, Doc, flags } = await documents();
      const abilities = ['update', 'delete', 'publish'];
      ac.grant('user').execute('read').on(Doc);
      for (const action of abilities) ac.grant('user').execute(action).where({ team: 2 }).on(Doc);
      guard(sequelize, ac);
      const rows = await Doc.findAll({ abilities, order: ['id'], actor: ac.can('user').context({}) });
      expect(rows.map(({ $can }) => $can.publish && $can.update)).toEqual([false, true, false]);
      expect(flags()).toBe(1);
    });

    it('lets an unknown answer count against a grant and for a deny of the same test', async () => {
      const { sequelize, ac, Doc } = await documents();
      ac.grant('user').execute('read').on(Doc, ['id', 'title']);
      ac.grant('user').execute('read').where({ team: null }).on(Doc, ['cost']);
      ac.deny('user').execute('read').where({ team: null }).on(Doc, ['title']);
      guard(sequelize, ac);
      const permission = ac.can('user').context({}).execute('read').sync().on(Doc);
      const row = { id: 1, title: 2, cost: 3 };
      expect(permission.filter(row)).toEqual({ id: 1 });
      expect(permission.filter({ ...row, team: null })).toEqual({ id: 1, cost: 3 });
    });

    it.runIf(database.dialect === 'postgres')('looks up the related rows of a page, and reads no others', async () => {
      const { sequelize, ac, first, end, last } = await chain(2);
      await sequelize.query(`INSERT INTO ${first.tableName} SELECT n, 1, 1 FROM generate_series(3, 30000) n`);
      await sequelize.query(`ANALYZE ${first.tableName}, ${end.tableName}`);
      ac.grant('user').execute('read').where({ a: 1 }).on(first);
      ac.grant('user').execute('read').on(end, ['id']);
      ac.grant('user')
        .execute('read')
        .where({ parent: { $can: 'read' } })
        .on(end, ['id', 'b']);
      guard(sequelize, ac);
      const rows = await end.findAll({ order: ['id'], limit: 50, actor: ac.can('user').context({}) });
      expect(plain(rows)).toEqual([{ id: 1, b: 1 }, { id: 2 }]);
      const explained = await sequelize.query(`EXPLAIN (ANALYZE, FORMAT JSON) ${last()}`, { plain: true });
      const visited = (node): number =>
        (node.Plans ?? []).reduce((sum, child) => sum + visited(child), node['Actual Rows'] * node['Actual Loops']);
      expect(visited(explained!['QUERY PLAN']![0].Plan)).toBeLessThan(100);
    });
  });

  describe('a long list of the context', () => {
    const uuid = (index: number) => `abcdef00-0000-4000-8000-${String(index).padStart(12, '0')}`;
    const KINDS = [
      { name: 'integers', type: DataTypes.INTEGER, valueOf: (index: number) => 7_000_000 + index },
      { name: 'UUIDs', type: DataTypes.UUID, valueOf: uuid },
      {
        name: 'texts',
        type: DataTypes.STRING(40),
        valueOf: (index: number) => `${'é$'.repeat(index % 5)}team-${index}`,
      },
    ];
    const COLUMNS = times(8, (index) => `c${index}`);
    const filled = Object.fromEntries(COLUMNS.map((name) => [name, 1]));
    const integers = Object.fromEntries(COLUMNS.map((name) => [name, DataTypes.INTEGER]));

    it.each(KINDS)('is named where a statement repeats it, for $name', async ({ type, valueOf }) => {
      const { sequelize, ac, define, last } = setUp();
      const models = times(4, (level) => define(`L${level}`, { team: type, kind: DataTypes.INTEGER, ...integers }));
      models.slice(1).forEach((model, level) => models[level].hasMany(model, { as: 'items', foreignKey: 'parentId' }));
      await sequelize.sync();
      // The first row is in the list, the second is shown by another grant, and the third is hidden.
      const teams = [valueOf(2999), valueOf(5000), null];
      for (const model of models)
        await model.bulkCreate(teams.map((team, row) => ({ id: row + 1, parentId: 1, team, kind: row, ...filled })));
      const team = { $in: '$.teams' };
      ac.grant('user').execute(['read', 'update']).where({ team }).on(models);
      ac.grant('user').execute('read').where({ kind: 1 }).on(models, ['id', 'parentId', 'items']);
      ac.grant('user').execute('delete').where({ team, kind: 9 }).on(models);
      guard(sequelize, ac);
      const [Root] = models;
      const actorWith = (length: number) => ac.can('user').context({ teams: times(length, (n) => valueOf(2999 - n)) });
      const include = { association: 'items', include: [{ association: 'items', include: ['items'] }] };
      const order = ['id', ...[1, 2, 3].map((depth) => [...times(depth, () => 'items'), 'id'])];
      const calls = {
        columns: (actor) => Root.findAll({ order: ['id'], abilities: ['update', 'delete'], actor }),
        includes: (actor) => Root.findAll({ include, order, actor }),
        subquery: (actor) => Root.findAll({ include: { ...include, required: true }, order, limit: 5, actor }),
        separate: (actor) =>
          Root.findAll({ include: { association: 'items', limit: 2, order: ['id'] }, order: ['id'], actor }),
        filters: (actor) => Root.findAll({ where: { c0: 1, c1: { [Op.gt]: 0 } }, order: ['c2'], actor }),
        count: (actor) => Root.count({ where: { c0: 1, c1: 1, c2: 1 }, group: ['c3'], actor }),
        template: (actor) =>
          sequelize.query(sql`SELECT a.id, b.c0 FROM ${Root} a JOIN ${models[1]} b ON a.id = b.id ORDER BY a.id`, {
            type: QueryTypes.SELECT,
            actor,
          } as never),
        ownWith: (actor) =>
          sequelize.query(sql`WITH own AS (SELECT id, c0 FROM ${Root}) SELECT * FROM own ORDER BY id`, {
            type: QueryTypes.SELECT,
            actor,
          } as never),
        ourName: (actor) =>
          sequelize.query(
            sql`SELECT * FROM (WITH _NAMED1 (v) AS (SELECT NULL) SELECT id, c0, c1 FROM ${Root}, _NAMED1) own ORDER BY id`,
            { type: QueryTypes.SELECT, actor } as never,
          ),
      };
      for (const [name, call] of Object.entries(calls)) {
        const expected = plain(await call(actorWith(2)));
        expect(last(), name).not.toContain('_named');
        expect(plain(await call(actorWith(3000))), name).toEqual(expected);
        // Rows are found by the list itself, in as many spellings as the index needs.
        const copies = count(last(), String(valueOf(2995)));
        expect(copies, name).toBeLessThanOrEqual(3);
        expect(copies, name).toBeGreaterThan(0);
      }
      const raw = await Root.findAll({ attributes: ['id', 'c0', 'c1'], order: ['id'], actor: actorWith(3000) });
      expect(plain(raw)).toEqual([{ id: 1, c0: 1, c1: 1 }, { id: 2 }]);
      const sent = await sequelize.query(last(), { type: QueryTypes.SELECT, actor: new Omnipotent() } as never);
      expect(sent).toMatchObject([{ c0: 1 }, { c0: null, c1: null }]);
    });

    it('compares named text exactly in a grant, and as the column does in a deny', async () => {
      const { sequelize, ac, define, last } = setUp();
      if (database.dialect === 'postgres') await sequelize.query(ADD_CITEXT);
      const caseless = ['postgres', 'sqlite'].includes(database.dialect)
        ? DataTypes.CITEXT
        : 'VARCHAR(12) COLLATE utf8mb4_unicode_ci';
      const Doc = define('Doc', { team: caseless, ...integers });
      await sequelize.sync();
      await Doc.bulkCreate(['ann', 'ANN', 'twelve chars', null].map((team, row) => ({ id: row + 1, team, ...filled })));
      const team = { $in: '$.teams' };
      ac.grant('granted').execute('read').on(Doc, ['id']);
      ac.grant('granted').execute('read').where({ team }).on(Doc);
      ac.grant('denied').execute('read').on(Doc);
      ac.deny('denied').execute('read').where({ team }).on(Doc, COLUMNS);
      guard(sequelize, ac);
      const teams = [...times(200, String), 'ann', 'twelve chars and more'];
      const showing = async (role: string) => {
        const rows = await Doc.findAll({ order: ['id'], actor: ac.can(role).context({ teams }) });
        expect(count(last(), 'twelve chars and more')).toBe(1);
        return rows.filter((row) => row.c0 === 1).map((row) => row.id);
      };
      expect(await showing('granted')).toEqual([1]);
      expect(await showing('denied')).toEqual([3, 4]);
    });

    it('needs no name where each grant tests it', async () => {
      const { sequelize, ac, define, last } = setUp();
      const Doc = define('Doc', { team: DataTypes.INTEGER, kind: DataTypes.INTEGER, ...integers });
      await sequelize.sync();
      await Doc.bulkCreate([7001, 1].map((team) => ({ team, kind: 2, ...filled })));
      for (const [kind, name] of COLUMNS.entries())
        ac.grant('user')
          .execute('read')
          .where({ team: { $in: '$.teams' }, kind })
          .on(Doc, [name]);
      guard(sequelize, ac);
      const actor = ac.can('user').context({ teams: times(500, (index) => 7000 + index) });
      expect(plain(await Doc.findAll({ actor }))).toEqual([{ c2: 1 }]);
      expect(count(last(), '7499')).toBe(1);
    });

    it('is named beside a recursive rule, also deeper than 1,000 levels', async () => {
      const { sequelize, ac, define, last } = setUp();
      const Folder = define('Folder', { team: DataTypes.INTEGER, ...integers });
      Folder.belongsTo(Folder, { as: 'parent', constraints: false });
      await sequelize.sync();
      await Folder.bulkCreate(times(1100, (index) => ({ id: index + 1, parentId: index, team: index, ...filled })));
      ac.grant('user')
        .execute('read')
        .where({ parent: { $anyDepth: { team: 0 } } })
        .on(Folder, ['id']);
      ac.grant('user')
        .execute('read')
        .where({ team: { $in: '$.teams' } })
        .on(Folder);
      guard(sequelize, ac);
      const actor = ac.can('user').context({ teams: times(200, (index) => 7000 + index) });
      expect(plain(await Folder.findByPk(1100, { actor }))).toEqual({ id: 1100 });
      expect(last()).toContain('WITH _named1');
    });
  });
});
