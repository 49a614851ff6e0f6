import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { AccessControl } from '../../src/index.js';
import { diffOf } from '../../src/inspect/diff/diff.js';
import { readStored } from '../../src/inspect/diff/stored-policy.js';
import { lint } from '../../src/inspect/lint/lint.js';
import { cellOf } from '../../src/inspect/matrix/cell.js';
import { schemasOf, PolicyAnalysis } from '../../src/inspect/policy-analysis.js';
import { ADD_CITEXT, connect, databases, sqlite } from '../support/databases.js';
import { forAll, PROOF_TIMEOUT } from '../support/random.js';
import {
  ACTIONS,
  defineDocuments,
  FIELDS,
  FUNCTIONS,
  randomContext,
  randomGrants,
  randomRow,
  randomRule,
} from './random-policy.js';

const { sequelize } = connect(sqlite);
const { Doc } = defineDocuments(sequelize);
const schemas = schemasOf(sequelize as never);
const long = { timeout: PROOF_TIMEOUT };

const policy = (grants) => new AccessControl(grants, FUNCTIONS);
const ask = (ac, context, action, model = Doc) => ac.can('user').context(context).execute(action).sync().on(model);

function answerOf(permission, row, field?) {
  try {
    return permission.allows(row, field) ? 'allowed' : 'refused';
  } catch (error) {
    if (error.code !== 'MISSING_DATA') throw error;
    return 'depends';
  }
}

describe('on random policies', () => {
  it("explain's verdict is that of allows, for the row and for each field", long, async () => {
    const seen = new Set<string>();
    await forAll(300, async (dice) => {
      const action = dice.pick(ACTIONS);
      const grants = randomGrants(dice, action);
      const ac = policy(grants);
      for (let round = 0; round < 6; round++) {
        const context = randomContext(dice);
        const permission = ask(ac, context, dice.chance(10) ? `${action},read` : action);
        const row = randomRow(dice);
        if (dice.chance(20)) delete row[dice.pick(['ownerId', 'state', 'folder', 'shares'])];
        const about = JSON.stringify({ grants, context, row });
        const { verdict, fields, rules, rule, action: asked } = permission.explain(row);
        expect(verdict, about).toBe(answerOf(permission, row));
        for (const [field, told] of Object.entries(fields))
          expect(told === 'masked' ? 'refused' : told, `${field} ${about}`).toBe(answerOf(permission, row, field));
        seen.add(verdict);
        for (const told of Object.values(fields)) seen.add(`field ${told}`);

        const general = permission.explain().verdict;
        if (general === 'allowed' || (general === 'refused' && permission.possible))
          expect(verdict, about).toBe(general);
        if (!permission.possible) expect(general, about).toBe('refused');
        if (permission.granted) expect(general, about).toBe('allowed');

        if (asked !== action) continue;
        const holding = (effect) =>
          rules.filter(
            (one) => one.effect === effect && one.held && (effect === 'grant' || one.attributes.join() === '*'),
          );
        if (verdict !== 'depends')
          expect(holding('grant').length > 0 && holding('deny').length === 0, about).toBe(verdict === 'allowed');
        if (verdict === 'allowed') expect(rule).toBe(holding('grant')[0].label);
      }
    });
    expect([...seen].sort().join()).toBe(
      'allowed,depends,field allowed,field depends,field masked,field refused,refused',
    );
  });

  it('a grant that lint calls dead allows no field, and the matrix is right about all and none', long, async () => {
    const seen = new Set<string>();
    await forAll(400, async (dice) => {
      const action = dice.pick(['read', 'create', 'publish']);
      const grants = randomGrants(dice, action).map((grant, index) => ({ ...grant, name: `rule ${index}` }));
      const ac = policy(grants);
      const dead = lint(ac, sequelize).filter(({ code }) => code === 'never-holds' || code === 'wholly-denied');
      const pruned = policy(grants.filter(({ name }) => !dead.some(({ rule }) => rule === name)));
      const { level } = cellOf(new PolicyAnalysis(AccessControl.policyOf(ac), schemas), 'user', action, 'Doc');
      for (const word of [level, ...dead.map(({ code }) => code)]) seen.add(word);
      for (let round = 0; round < 20; round++) {
        const [context, row, field] = [randomContext(dice), randomRow(dice), dice.pick(FIELDS)];
        const about = JSON.stringify({ grants, context, row, dead });
        expect(answerOf(ask(pruned, context, action), row, field), about).toBe(
          answerOf(ask(ac, context, action), row, field),
        );
        if (level !== 'some')
          expect(answerOf(ask(ac, context, action), row), about).not.toBe(level === 'all' ? 'refused' : 'allowed');
      }
    });
    expect([...seen].sort()).toEqual(['all', 'never-holds', 'none', 'some', 'wholly-denied']);
  });

  it('the diff reports each gain and each loss that allows can find, with and without models', long, async () => {
    const seen = new Set<string>();
    await forAll(150, async (dice) => {
      const action = dice.pick(ACTIONS);
      const before = randomGrants(dice, action);
      const after = [...dice.some([randomRule(dice, action)], 70), ...before.slice(dice.pick([0, 1]))];
      const [old, now] = [policy(before), policy(after)];
      const [a, b] = [old, now].map((ac) => readStored(Buffer.from(ac.toJSON()), undefined));
      const told = [schemas, []].map(
        (models) =>
          diffOf(a, b, models).changes.find(
            ({ roles, actions, resources, alone }) =>
              alone && roles.includes('user') && actions.includes(action) && resources.includes('Doc'),
          )?.direction ?? 'nothing',
      );
      seen.add(told[0]);
      for (let round = 0; round < 30; round++) {
        const [context, row] = [randomContext(dice), randomRow(dice)];
        const field = action === 'delete' ? undefined : dice.pick([undefined, ...FIELDS]);
        const [was, is] = [old, now].map((ac) => answerOf(ask(ac, context, action), row, field));
        // On an update, allows leaves the check out. On a create, it takes a preset as the caller's own value.
        const comparable = [...before, ...after].every(
          (rule) => !('set' in rule) && !(action === 'update' && 'check' in rule),
        );
        if (was === is || !comparable) continue;
        for (const direction of told)
          expect(direction, JSON.stringify({ before, after, context, row, field })).toContain(
            is === 'allowed' ? 'gains' : 'loses',
          );
      }
    });
    expect([...seen]).toEqual(expect.arrayContaining(['gains', 'loses', 'gains and loses', 'nothing']));
  });
});

describe.each(databases)('on $name', (database) => {
  const { sequelize, close } = connect(database);
  const { Folder, Doc, Share } = defineDocuments(sequelize);
  beforeAll(async () => {
    if (database.dialect === 'postgres') await sequelize.query(ADD_CITEXT);
    await sequelize.sync();
  });
  afterAll(close);

  it("an explanation's SQL selects the rows that it calls allowed", long, async () => {
    const counts = new Set<number>();
    await forAll(5, async (dice) => {
      const rows = dice.times(8, 8, (index) => randomRow(dice, index + 1));
      for (const model of [Folder, Doc, Share]) await model.destroy({ where: {}, force: true });
      await Folder.bulkCreate(rows.flatMap(({ folder }) => folder ?? []));
      await Doc.bulkCreate(rows);
      await Share.bulkCreate(rows.flatMap(({ shares }) => shares));
      for (let round = 0; round < 10; round++) {
        const permission = ask(policy(randomGrants(dice, 'read')), randomContext(dice), 'read', Doc);
        const found = await Doc.findAll({ where: sequelize.literal(permission.explain().sql), order: ['id'] });
        expect(found.map(({ id }) => id)).toEqual(
          rows.filter((row) => permission.explain(row).verdict === 'allowed').map(({ id }) => id),
        );
        counts.add(found.length);
      }
    });
    expect(counts.size).toBeGreaterThan(3);
  });
});
