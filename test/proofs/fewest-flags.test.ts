import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import * as fewestRules from '../../src/core/policy/fewest-rules.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { json, root } from '../support/models.js';
import { counterexample, forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../support/random.js';

const { INTEGER, STRING, VIRTUAL } = DataTypes;
const CASES = 120;

function defineLibrary(sequelize) {
  const columns = () => ({ a: INTEGER, b: INTEGER, s: STRING });
  const shout = {
    type: new VIRTUAL(STRING, ['s']),
    get() {
      return this.s && `${this.s}!`;
    },
  };
  const more = () => ({ meta: DataTypes.JSON, pin: { type: STRING, hidden: true }, v: { ...shout } });
  const [Doc, User, Tag, Line] = ['Doc', 'User', 'Tag', 'Line'].map((name) =>
    sequelize.define(name, { ...columns(), ...more() }, { timestamps: false }),
  );
  const Label = sequelize.define('Label', columns(), { timestamps: false });
  Doc.belongsTo(User, { as: 'owner', foreignKey: 'ownerId' });
  User.hasMany(Doc, { as: 'docs', foreignKey: 'ownerId' });
  Doc.hasMany(Line, { as: 'lines', foreignKey: 'docId' });
  Line.belongsTo(Doc, { as: 'doc', foreignKey: 'docId' });
  Doc.belongsToMany(Tag, { as: 'tags', through: Label, foreignKey: 'docId', otherKey: 'tagId' });
  return { Doc, User, Tag, Line, Label };
}

/** Each table has a row for each pair of `a` and `b`, and each row is tied to rows of other pairs. */
async function fill({ Doc, User, Tag, Line, Label }) {
  const rows = (keys = () => ({})) =>
    Array.from({ length: 9 }, (_, n) => {
      const [a, b] = [n % 3, Math.floor(n / 3)].map((at) => [0, 1, null][at]);
      return { a, b, s: `text ${n % 2}`, meta: { x: 1, y: 2 }, pin: '1234', ...keys(n) };
    });
  const tables = [
    [User, rows()],
    [Tag, rows()],
    [Doc, rows((n) => ({ ownerId: ((n * 4) % 9) + 1 }))],
    [Line, rows((n) => ({ docId: ((n * 2) % 9) + 1 }))],
    [Label, rows((n) => ({ docId: ((n * 5) % 9) + 1, tagId: ((n * 7) % 9) + 1 }))],
  ];
  for (const [model, values] of tables) await model.bulkCreate(values, root);
}

const CONDITIONS = [
  ...[undefined, { a: 0 }, { a: 1 }, { b: 0 }, { b: 1 }, { a: 1, b: 1 }, { a: 1, b: 0 }, { a: null }, { a: '$.one' }],
  ...[{ $or: [{ a: 1 }, { b: 1 }] }, { b: { $ne: '$.one' } }, { $not: { a: 1 } }, { a: '$.missing' }],
];
const RELATED = {
  Doc: [
    { owner: { a: 1 } },
    { owner: { $can: 'read' } },
    { lines: { $some: { b: 1 } } },
    { a: 1, owner: { a: 1 } },
    ...[1, 2].map(($gte) => ({ lines: { $count: { $gte }, $where: { b: 1 } } })),
  ],
  Line: [{ doc: { $can: 'read' } }],
};
const OWN = ['*', '*', '*', 'id', 'a', 's', 'meta', 'meta.x', 'pin', 'v', '*d', '!s', '!a', '!meta', '!meta.x'];
const PATHS = {
  Doc: [
    ...['owner', 'owner.s', 'owner.pin', '!owner', '!owner.s', 'lines', 'lines.a', '!lines.meta.x', '*.s', '!*.s'],
    ...['tags', 'tags.s', 'tags.s', 'tags.Label', 'tags.Label.s', 'Label.s', '!tags.Label.s'],
  ],
  User: ['docs', 'docs.s', '!docs.s', 'docs.lines.s', 'docs.tags.s', 'docs.tags.Label.s', '*.*.s'],
  Line: ['doc', 'doc.s', 'doc.owner.s', '!doc.a'],
};

function fieldsFor(dice: Dice, resource: string): string[] {
  const own = resource === 'Label' ? ['*', 'a', 's', '!s'] : OWN;
  const fields = [...new Set(dice.times(1, 3, () => dice.pick((dice.chance(50) && PATHS[resource]) || own)))];
  return fields.every((field) => field.startsWith('!')) ? ['*', ...fields] : fields;
}

/** Rules of one model often have the same list, or conditions with a test in common. */
function rulesFor(dice: Dice, resource: string) {
  const usual = fieldsFor(dice, resource);
  const denied = ['a', 's', ...(PATHS[resource] ?? []).filter((path) => !path.startsWith('!'))];
  return dice.times(1, resource === 'Doc' ? 5 : 3, () => {
    const where = dice.pick((dice.chance(25) && RELATED[resource]) || CONDITIONS);
    if (dice.chance(15)) return { resource, where, denies: true, fields: [dice.pick(denied)] };
    const mask = dice.chance(15) ? { s: dice.pick(['last4', 'email']) } : undefined;
    return { resource, where, mask, fields: dice.chance(30) ? usual : fieldsFor(dice, resource) };
  });
}

const QUERIES = [
  ['Doc', () => ({ include: ['owner', 'lines', 'tags'] })],
  ['User', () => ({ include: { association: 'docs', include: ['tags', 'lines'] } })],
  ['Line', () => ({ include: { association: 'doc', include: 'owner' } })],
  ['Doc', () => ({ attributes: ['id', 's'], raw: true })],
  ['Doc', () => ({ where: { s: 'text 1' } })],
] as const;

describe.each(databases)('reads that ask the fewest flags, on $name', (database) => {
  const { sequelize, close } = connect(database);
  const models = defineLibrary(sequelize);
  const ac = new AccessControl();
  guard(sequelize, ac);
  beforeAll(() => sequelize.sync().then(() => fill(models)));
  afterAll(close);

  function setRules(rules) {
    ac.setGrants([{ role: 'user', action: 'share', resource: 'Doc' }]);
    for (const { resource, where, denies, mask, fields } of rules) {
      const rule = (denies ? ac.deny('user') : ac.grant('user')).execute('read');
      const limited = where ? rule.where(where) : rule;
      (mask ? limited.mask(mask) : limited).on(resource, fields);
    }
    return ac.can('user').context({ one: 1 });
  }

  async function answersUnder(rules) {
    const actor = setRules(rules);
    const answers = [];
    for (const [model, options] of QUERIES) {
      const sorted = (rows) => rows.map((row) => JSON.stringify(row)).sort();
      const refusal = (error) => (error.code === 'FORBIDDEN' ? error.code : Promise.reject(error));
      answers.push(await models[model].findAll({ ...options(), actor }).then(sorted, refusal));
    }
    return answers;
  }

  async function answersWith(fewestGrants, rules) {
    const spy = vi.spyOn(fewestRules, 'fewestGrants').mockImplementation(fewestGrants);
    return answersUnder(rules).finally(() => spy.mockRestore());
  }

  const compare = (answersOf) => async (dice: Dice) => {
    const named = ['Doc', ...dice.some(['User', 'Tag', 'Line', 'Label'], 70)];
    const rules = named.flatMap((resource) => rulesFor(dice, resource));
    const expected = await answersWith((grants) => grants, rules);
    expect(await answersOf(rules), `other fields under ${inOneLine(rules)}`).toEqual(expected);
  };

  it('show what a flag for each rule would show', { timeout: PROOF_TIMEOUT }, () =>
    forAll(CASES, compare(answersUnder)),
  );

  it.runIf(database.dialect === 'sqlite')('are seen to differ once a grant is dropped', async () => {
    const broken = (rules) => answersWith((grants) => grants.slice(0, 3), rules);
    expect(await counterexample(CASES, compare(broken))).toContain('other fields');
  });

  it("show a joining row only where its parent's grant reaches it", async () => {
    const actor = setRules([
      { resource: 'Doc', where: { a: 1 }, fields: ['*'] },
      { resource: 'Doc', where: { a: 0 }, fields: ['a', 'tags.s'] },
      { resource: 'Tag' },
      { resource: 'Label', fields: ['s'] },
    ]);
    const docs = json(await models.Doc.findAll({ include: 'tags', actor }));
    const showsLabel = new Set(docs.map(({ a, tags }) => `${a} ${tags[0].Label?.s !== undefined}`));
    expect([...showsLabel].sort()).toEqual(['0 false', '1 true']);
  });
});
