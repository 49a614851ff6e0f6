import { isDeepStrictEqual } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { Boundary } from '../../src/core/boundaries/boundary.js';
import { Decider } from '../../src/core/policy/decider.js';
import { openDecision, View } from '../../src/core/policy/view.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { exemptions } from '../support/exemptions.js';
import { PRESETS, randomBoundary, randomRoles, randomRows, RELATIONS } from '../support/random-boundaries.js';
import { DATA, observe, randomCall, randomShop } from '../support/random-queries.js';
import { counterexample, forAll, PROOF_TIMEOUT, type Dice } from '../support/random.js';
import { factsOf, randomRead, randomWrite, type Facts } from '../support/shop-calls.js';
import { defineShop, fill, root } from '../support/shop.js';

const MODELS = Object.keys(DATA);

const isMasked = (value: unknown) => typeof value === 'string' && value.includes('*');

/** A link that the actor cannot see is added again, which its key refuses. Any other error fails the proof. */
const isRefusal = (error) => error.code === 'FORBIDDEN' || error.name === 'SequelizeUniqueConstraintError';

const unlessRefused = <T>(call: Promise<T>) =>
  call.catch((error) => (isRefusal(error) ? undefined : Promise.reject(error)));

/** The values among these changes that a preset wrote, by model. */
function presetsIn(changes: Facts) {
  const found: Record<string, object> = {};
  for (const [model, set] of Object.values(PRESETS).flatMap(Object.entries))
    if (Object.values(changes).includes(Object.values(set)[0])) found[model] = { ...found[model], ...set };
  return found;
}

/** An instance keeps its key even where that is hidden, so a joining row with nothing else does not tell what is readable. */
function withoutBareLinks(facts: Facts): Facts {
  const isBareKey = (key: string) =>
    /\/OrderTag\/(orderId|tagId)$/.test(key) && !(key.replace(/\w+$/, 'weight') in facts);
  return Object.fromEntries(Object.entries(facts).filter(([key]) => !isBareKey(key)));
}

/** Adds the case to the message of a failure. */
const telling = (story: () => unknown, claim: () => Promise<void>) =>
  claim().catch((error) => {
    error.message += `\n${JSON.stringify(story())}`;
    throw error;
  });

describe.each(databases)('boundaries on $name', (database) => {
  const ac = new AccessControl();
  ac.registerMask('stars', () => '***').registerMask('star', () => '*');
  const { sequelize, close } = connect(database);
  const models = defineShop(sequelize);
  guard(sequelize, ac);
  beforeAll(() => sequelize.sync());
  afterAll(close);

  const as = (role: string) => ac.can(role).context({ me: 1 });
  const within = (actor, stack: object[][]) =>
    stack.reduce((bounded, rows) => bounded.within(ac.boundary(rows as never, { paths: ['$.me'] })), actor);

  const shownTo = async (actor, read): Promise<Facts> => (await unlessRefused<Facts>(read(models, { actor }))) ?? {};

  /** All that is stored. Of a timestamp, only whether a row is deleted counts. */
  async function stored(transaction?): Promise<Facts> {
    const facts = {};
    for (const name of MODELS) {
      const rows = await models[name].findAll({ raw: true, paranoid: false, actor: root, transaction });
      for (const { createdAt, updatedAt, deletedAt, ...row } of rows) {
        const id = row.id ?? `${row.orderId},${row.tagId}`;
        factsOf({ ...row, id, isDeleted: Boolean(deletedAt) }, name, facts);
      }
    }
    return facts;
  }

  async function undone<T>(work: (transaction) => Promise<T>): Promise<T> {
    const transaction = await sequelize.transaction();
    return work(transaction).finally(() => transaction.rollback());
  }

  /** Fills the shop, and gives a function that tells what a write would change in it. */
  async function open(shop) {
    await fill(models, shop);
    const before = await stored();
    return (actor, write, settings?): Promise<Facts> =>
      undone(async (transaction) => {
        if (!(await unlessRefused(write(models, { actor, transaction }, settings).then(() => true)))) return {};
        const after = await stored(transaction);
        const changed = Object.keys({ ...before, ...after }).filter((key) => before[key] !== after[key]);
        return Object.fromEntries(changed.map((key) => [key, key in after ? after[key] : 'gone']));
      });
  }

  const idsIn = (changes: Facts) => [...new Set(Object.keys(changes).map((key) => Number(/#(\d+)/.exec(key)[1])))];

  const answerTo = (actor, call) => undone((transaction) => observe(() => call(models, { actor, transaction })));

  const randomQueries = (dice: Dice, count: number) =>
    dice.times(count, count, () => randomCall(dice, { dialect: database.dialect, awkward: false }));

  const more = exemptions({
    'the bounded actor is shown nothing': 35,
    'the bounded actor changes nothing': 45,
    'a preset wrote a value, which the unbounded actor then gives itself': 10,
  });

  async function neverMore(dice: Dice) {
    const { grants } = randomRoles(dice);
    const stack = dice.times(1, dice.pick([1, 1, 3]), () => randomBoundary(dice, true));
    const changesBy = await open(randomShop(dice));
    ac.setGrants(grants);
    // Each boundary of a stack must allow no more than those before it.
    const wider = within(as('user'), stack.slice(0, dice.pick([0, stack.length - 1])));
    const bounded = within(as('user'), stack);
    let label: string;
    await telling(
      () => ({ label, grants, stack }),
      async () => {
        for (const read of dice.times(10, 10, () => randomRead(dice))) {
          label = read.label;
          more.countCase();
          const shown = Object.entries(await shownTo(bounded, read));
          if (more.applies('the bounded actor is shown nothing', shown.length === 0)) continue;
          const all = await shownTo(wider, read);
          const beyond = shown.filter(([key, value]) => all[key] !== value && !(isMasked(value) && key in all));
          expect(beyond, 'the boundary shows more').toEqual([]);
        }
        for (const write of dice.times(10, 10, () => randomWrite(dice))) {
          label = write.label;
          more.countCase();
          const changes = await changesBy(bounded, write);
          if (more.applies('the bounded actor changes nothing', Object.keys(changes).length === 0)) continue;
          more.applies(
            'a preset wrote a value, which the unbounded actor then gives itself',
            Object.keys(presetsIn(changes)).length > 0,
          );
          // In one bulk write, some rows may get a preset and others none.
          for (const ids of write.isBulk ? idsIn(changes).map((id) => [id]) : [undefined]) {
            const own = Object.fromEntries(
              Object.entries(changes).filter(([key]) => !ids || key.includes(`/#${ids[0]}/`)),
            );
            const unbounded = await changesBy(as('user'), write, { ids, more: presetsIn(own) });
            expect(own, 'the boundary writes more').toEqual(unbounded);
          }
        }
      },
    );
  }

  const less = exemptions({ 'a boundary need not list a field that a preset fills': 5 });

  /** Where the tests see all that they ask for, the same rows as a role say what the boundary allows. */
  async function neverLess(dice: Dice) {
    const { grants, models: named } = randomRoles(dice);
    const [role, reach] = dice.pick([
      ['user', 'key'],
      ['admin', 'all'],
    ] as const);
    const rows = randomRows(dice, role === 'admin' ? MODELS : named, reach);
    const changesBy = await open(randomShop(dice));
    const admin = role === 'admin' ? [{ role, action: '*', resource: '*' }] : [];
    ac.setGrants([...grants, ...admin, ...rows.map((row) => ({ ...row, role: 'alike' }))]);
    const bounded = within(as(role), [rows]);
    let label: string;
    await telling(
      () => ({ label, role, grants: grants.filter((grant) => grant.role === role), rows }),
      async () => {
        for (const read of dice.times(8, 8, () => randomRead(dice))) {
          label = read.label;
          const [own, alike] = [await shownTo(as(role), read), await shownTo(as('alike'), read)];
          const both = Object.fromEntries(Object.entries(own).filter(([key]) => key in alike));
          const shown = withoutBareLinks(await shownTo(bounded, read));
          expect(shown, 'the boundary does not show what both allow').toEqual(withoutBareLinks(both));
        }
        for (const write of dice.times(6, 6, () => randomWrite(dice))) {
          label = write.label;
          const ids = [dice.pick([1, 2, 3])];
          const isAllowed = idsIn(await changesBy(as('alike'), write, { ids })).length > 0;
          const written = await changesBy(bounded, write, { ids });
          less.countCase();
          const more = presetsIn(written);
          const isPreset = Object.keys(more).length > 0;
          // The roles may have a grant without that preset too, and must then be able to store the same by themselves.
          const isExcused = less.applies(
            'a boundary need not list a field that a preset fills',
            !isAllowed && isPreset,
          );
          const own =
            isAllowed || isExcused ? await changesBy(as(role), write, { ids, ...(isExcused && { more }) }) : {};
          expect(written, 'the boundary does not write what both allow').toEqual(own);
        }
      },
    );
  }

  async function unchangedByOwnRole(dice: Dice) {
    const { grants } = randomRoles(dice);
    const changesBy = await open(randomShop(dice));
    ac.setGrants(grants);
    const role = dice.pick(['user', 'other']);
    const bounded = within(as(role), [[{ extend: role }]]);
    let label: string;
    await telling(
      () => ({ label, grants: grants.filter((grant) => grant.role === role) }),
      async () => {
        for (const call of randomQueries(dice, 8)) {
          const [{ message, ...answer }, { message: _, ...own }] = [
            await answerTo(bounded, call),
            await answerTo(as(role), call),
          ];
          expect(answer, `its own role changes an answer: ${message}`).toEqual(own);
        }
        for (const write of dice.times(6, 6, () => randomWrite(dice))) {
          label = write.label;
          expect(await changesBy(bounded, write), 'its own role changes a write').toEqual(
            await changesBy(as(role), write),
          );
        }
      },
    );
  }

  /** Each value that the actor is shown of the stored shop, directly or by an association, by a key such as `Line/#4/cost`. */
  async function allShownTo(actor): Promise<Facts> {
    const facts = {};
    const note = (row) => {
      const { name } = row.constructor;
      for (const [field, value] of Object.entries<{ dataValues? }>(row.dataValues)) {
        const key = `${name}/#${row.id}/${field}`;
        if (field === 'OrderTag' && value?.dataValues.weight !== undefined) facts['OrderTag/weight'] = true;
        else if (field in RELATIONS[name]) [value ?? []].flat().forEach(note);
        else if (!(key in facts) || isMasked(facts[key])) facts[key] = value;
      }
    };
    for (const name of MODELS) {
      const includes = Object.keys(RELATIONS[name]).map((association) => [
        { association, required: false, paranoid: false },
      ]);
      for (const include of [[], ...includes]) {
        const rows = await unlessRefused<object[]>(models[name].findAll({ include, paranoid: false, actor }));
        if (name !== 'OrderTag') rows?.forEach(note);
        else if (rows) facts['OrderTag/weight'] = true;
      }
    }
    return facts;
  }

  /** The same shop with other values wherever the actor is shown none, and without some rows that nothing of its roles finds. */
  function disguise(dice: Dice, shop, shown: Facts, grants) {
    const disguised = (name: string, row) => {
      const values = Object.entries<unknown[]>(DATA[name]).map(([field, all]) => {
        const key = name === 'OrderTag' ? 'OrderTag/weight' : `${name}/#${row.id}/${field}`;
        // A mask leaves null as it is.
        if (isMasked(shown[key])) return [field, dice.pick(all.filter((value) => value !== null))];
        return [field, key in shown ? row[field] : dice.pick(all)];
      });
      return { ...row, ...Object.fromEntries(values) };
    };
    const other = Object.fromEntries(MODELS.map((name) => [name, shop[name].map((row) => disguised(name, row))]));
    for (const [name, association] of [
      ['Line', 'lines'],
      ['Comment', 'comments'],
    ])
      if (!JSON.stringify(grants).includes(`"${association}":`))
        other[name] = other[name].filter(({ id }) => id <= 3 || `${name}/#${id}/id` in shown);
    return other;
  }

  const told = exemptions({
    'the unbounded actor can tell the two apart, as by writing to a row that it cannot read': 5,
  });

  async function nothingTold(dice: Dice) {
    const grants = randomRoles(dice).grants.filter(({ role }) => role === 'user');
    const shop = randomShop(dice);
    const stack = dice.times(1, dice.pick([1, 1, 2]), () => randomBoundary(dice, false));
    const calls = [
      ...randomQueries(dice, 4),
      ...dice.times(8, 8, () => randomRead(dice)),
      ...dice.times(8, 8, () => randomWrite(dice)),
    ];
    await fill(models, shop);
    ac.setGrants(grants);
    const shops = [shop, disguise(dice, shop, await allShownTo(as('user')), grants)];
    const answersOn = async (rows, actor, asked) => {
      await fill(models, rows);
      const answers = [];
      for (const call of asked) answers.push(await answerTo(actor, call));
      return answers;
    };
    const bounded = within(as('user'), stack);
    const [first, second] = [await answersOn(shops[0], bounded, calls), await answersOn(shops[1], bounded, calls)];
    for (const [index, call] of calls.entries()) {
      told.countCase();
      if (isDeepStrictEqual(first[index], second[index])) continue;
      const unbounded = [await answersOn(shops[0], as('user'), [call]), await answersOn(shops[1], as('user'), [call])];
      const reason = 'the unbounded actor can tell the two apart, as by writing to a row that it cannot read';
      if (told.applies(reason, !isDeepStrictEqual(unbounded[0], unbounded[1]))) continue;
      const story = JSON.stringify({ label: (call as { label? }).label, grants, stack });
      expect(second[index], `the boundary tells them apart: ${story}`).toEqual(first[index]);
    }
  }

  const options = { timeout: PROOF_TIMEOUT };

  it('never let an actor read or write more', options, async () => {
    await forAll(12, neverMore);
    more.expectWithinLimits();
  });

  it('allow all that both the roles and the rows do', options, async () => {
    await forAll(8, neverLess);
    less.expectWithinLimits();
  });

  it("change nothing by extending the actor's own role", options, () => forAll(4, unchangedByOwnRole));

  it('tell nothing of what the actor cannot read', options, async () => {
    await forAll(8, nothingTold);
    told.expectWithinLimits();
  });

  describe.runIf(database.dialect === 'sqlite')('are seen to fail', () => {
    const failureWith = (broken, claim) => counterexample(30, claim).finally(() => broken.mockRestore());

    it('once a boundary takes the place of the roles', options, async () => {
      const { decideLayer } = Decider.prototype;
      const broken = vi.spyOn(Decider.prototype, 'decideLayer').mockImplementation(function (layer, question) {
        const isReplaced = layer === 0 && this.subject.boundaries && question.schema;
        return isReplaced ? openDecision(question.action, question.schema) : decideLayer.call(this, layer, question);
      });
      expect(await failureWith(broken, neverMore)).toMatch(/the boundary (shows|writes) more/);
    });

    it('once a boundary brings a preset for a field that the roles may not write', options, async () => {
      const { decideLayer } = Decider.prototype;
      const presets = new Map(Object.entries(PRESETS.other.Order));
      const broken = vi.spyOn(Decider.prototype, 'decideLayer').mockImplementation(function (layer, question) {
        const decision = decideLayer.call(this, layer, question);
        const isBroken = layer === 0 && this.subject.boundaries && question.resource === 'Order';
        if (!isBroken || question.action !== 'update') return decision;
        return { ...decision, grants: decision.grants.map((grant) => ({ ...grant, presets })) };
      });
      expect(await failureWith(broken, neverMore)).toContain('the boundary writes more');
    });

    it('once a boundary loses a grant', options, async () => {
      const { decide } = Boundary.prototype;
      const broken = vi.spyOn(Boundary.prototype, 'decide').mockImplementation(function (...question) {
        const decision = decide.apply(this, question);
        return { ...decision, grants: decision.grants.slice(0, 1) };
      });
      expect(await failureWith(broken, neverLess)).toContain('what both allow');
    });

    it('once their tests see every column', options, async () => {
      const { ofLayers } = View;
      // Only the tests of a first boundary ask for the view of one layer.
      const broken = vi
        .spyOn(View, 'ofLayers')
        .mockImplementation((decider, decisions) =>
          ofLayers(decider, decisions.length === 1 ? [openDecision('read', decisions[0].schema)] : decisions),
        );
      expect(await failureWith(broken, nothingTold)).toContain('tells them apart');
    });
  });
});
