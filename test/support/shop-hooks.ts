import { Op, Utils } from 'sequelize';
import { afterAll } from 'vitest';
import { guard } from '../../src/index.js';
import { connect } from './databases.js';
import { observe } from './random-queries.js';
import type { Dice } from './random.js';
import type { Setup } from './setups.js';
import { defineShop, fill } from './shop.js';

/** The three meanings of `trustHooks`. */
export const TRUST_HOOKS = [undefined, true, false];

export class HookError extends Error {
  name = 'HookError';
}

/** The grants that the hooks need for their own writes. */
export const HOOKS_GRANTS = [{ role: 'user', action: '*', resource: ['Team', 'Invoice'] }];

/** They test no column of `DATA`. A scope is trusted, and so could give such a column away. */
const FILTERS = {
  User: [{ id: { [Op.ne]: '2' } }, { [Op.or]: [{ managerId: null }, { id: ['1', '2', '3'] }] }],
  Order: [{ status: 'paid' }, { id: { [Op.notIn]: ['2'] } }, { [Op.or]: [{ status: 'draft' }, { customerId: '1' }] }],
  Line: [{ quantity: { [Op.lt]: 3 } }, { orderId: { [Op.ne]: null } }],
  Tag: [{ internal: false }],
};
const EXCLUDED = { User: 'ssn', Order: 'margin', Line: 'cost', Tag: 'name' };

/**
 * The hooks that a model may get. Each tells what it has seen to the `note` option of its call. `rightsOf` gives the
 * actor that a hook names for its queries, if it names one.
 */
const HOOKS = {
  filters: (model, { filter }) =>
    model.beforeFind((options) => {
      options.where = { [Op.and]: [options.where ?? {}, filter] };
    }),

  looks: (model) => model.afterFind((found, { note }) => note?.(JSON.stringify(found))),

  queries(model, { Line, rightsOf, showsQueries }) {
    async function query(options) {
      const { transaction, note } = options;
      const lines = await Line.unscoped().findAll({ order: ['id'], hooks: false, transaction, ...rightsOf(options) });
      if (showsQueries) note?.(JSON.stringify(lines));
    }
    model.afterFind((_, options) => query(options));
    model.beforeBulkUpdate(query);
    model.beforeBulkDestroy(query);
  },

  writes(model, { Team }) {
    async function write({ transaction, note }) {
      await Team.increment('budget', { where: { id: '1' }, transaction });
      note?.(`budget ${await Team.max('budget', { transaction })}`);
    }
    model.afterBulkUpdate(write);
    model.afterBulkDestroy(write);
  },

  opensTransactions(model, { Team }) {
    async function write({ note }) {
      const spend = (by, transaction) => Team.increment('budget', { by, where: { id: '1' }, transaction });
      await model.sequelize.transaction((transaction) => spend(10, transaction));
      const transaction = await model.sequelize.transaction();
      await spend(1000, transaction);
      await transaction.rollback();
      note?.(`budget ${await Team.max('budget')}`);
    }
    model.afterBulkUpdate(write);
    model.afterBulkDestroy(write);
  },

  throws(model) {
    model.afterFind((found) => {
      if (found?.length === 2) throw new HookError('Two rows were found.');
    });
    model.beforeBulkDestroy(() => {
      throw new HookError('Nothing may be destroyed.');
    });
  },
};

/** For each model, its scopes and the names of its hooks. About a third of the shops have none at all. */
export function randomExtras(dice: Dice) {
  const percent = dice.pick([0, 25, 45]);
  const entries = Object.entries<object[]>(FILTERS).map(([name, filters]) => {
    const scope = () => ({
      ...(dice.chance(70) && { where: dice.pick(filters) }),
      ...(dice.chance(30) && { attributes: { exclude: [EXCLUDED[name]] } }),
    });
    const extras = {
      defaultScope: dice.chance(percent) ? scope() : {},
      namedScope: dice.chance(percent) ? scope() : undefined,
      hooks: dice.some(Object.keys(HOOKS), percent),
      filter: dice.pick(filters),
    };
    return [name, extras] as const;
  });
  return Object.fromEntries(entries);
}

interface HookSettings {
  /** The hooks name the caller as the actor of their queries. */
  namesActor: boolean;
  /** The hooks note what their queries find. */
  showsQueries: boolean;
}

/** Replaces the scopes and hooks of a shop, and gives its models, each under its named scope if it has one. */
export function withExtras(models, extras: ReturnType<typeof randomExtras>, settings: HookSettings) {
  const rightsOf = ({ actor }) => (settings.namesActor ? { actor } : {});
  const scoped = { ...models };
  for (const [name, { defaultScope, namedScope, hooks, filter }] of Object.entries(extras)) {
    const model = models[name];
    model.options.hooks = {};
    for (const hook of hooks) HOOKS[hook](model, { ...models, ...settings, filter, rightsOf });
    model.addScope('defaultScope', Utils.cloneDeep(defaultScope), { override: true });
    if (!namedScope) continue;
    model.addScope('named', Utils.cloneDeep(namedScope), { override: true });
    scoped[name] = model.scope('defaultScope', 'named');
  }
  return scoped;
}

/** Replaces all rows, whatever scopes the models have, and adds the row that the hooks write to. */
export function refill(models, rows) {
  const unscoped = Object.fromEntries(Object.entries(models).map(([name, model]) => [name, model.unscoped()]));
  return fill(unscoped, { ...rows, Team: [{ id: 1, budget: 0 }] });
}

/** All that the caller gets from a call, with all that its hooks have noted. */
export async function observeWithHooks(call, models, options) {
  const notes: string[] = [];
  const answer = await observe(() => call(models, { ...options, note: (text) => notes.push(text) }));
  // After one half of `findAndCountAll` has failed, the other may or may not have reached its hooks.
  return answer.error ? answer : { ...answer, notes: notes.toSorted() };
}

/** Makes reads all at once in one transaction, beside a write whose hook throws, and gives what each has answered. */
export function observeTogether(reads, models, options) {
  const { Invoice } = models;
  Invoice.options.hooks = {};
  Invoice.afterCreate(async (_, { transaction }) => {
    await Invoice.count({ transaction });
    throw new HookError('The invoice is undone.');
  });
  return Invoice.sequelize.transaction(async (transaction) => {
    const [write, ...answers] = await Promise.all([
      observe(() => Invoice.create({ id: 1 }, { ...options, transaction })),
      ...reads.map((read) => observeWithHooks(read, models, { ...options, transaction })),
    ]);
    const invoices = await Invoice.findAll({ ...options, transaction });
    return { answers, write: [write.error, invoices.length] };
  });
}

/** One guarded shop for each meaning of `trustHooks`. Gives a function that picks one, and makes its tables if need be. */
export function useGuardedShops({ database, options, keyType }: Setup, ac) {
  const shops = TRUST_HOOKS.map((trustHooks) => {
    const { sequelize, close } = connect(database, options);
    const models = defineShop(sequelize, keyType);
    guard(sequelize, ac, { trustHooks });
    afterAll(close);
    return { sequelize, models, trustHooks, synced: undefined };
  });
  return async (dice: Dice) => {
    const shop = dice.pick(shops);
    shop.synced ??= shop.sequelize.sync();
    await shop.synced;
    return shop;
  };
}
