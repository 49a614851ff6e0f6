/** Calls on the shop whose results can be set beside those of another actor, row by row and field by field. */
import { RELATIONS } from './random-boundaries.js';
import { DATA } from './random-queries.js';
import { inOneLine, type Dice } from './random.js';
import { json, root } from './shop.js';

/** Each row and each value of a result, by a key such as `/#1/lines/#4/cost`. */
export type Facts = Record<string, unknown>;

export function factsOf(value, key = '', facts: Facts = {}): Facts {
  if (Array.isArray(value)) for (const item of value) factsOf(item, key, facts);
  else if (typeof value !== 'object' || value === null || value instanceof Date) facts[key] = json(value ?? null);
  else {
    const fields = value.dataValues ?? value;
    const row = fields.id === undefined ? key : `${key}/#${fields.id}`;
    for (const [name, item] of Object.entries(fields)) {
      const isNoRow = item === null && ['manager', 'customer', 'order', 'OrderTag'].includes(name);
      if (!isNoRow && item !== undefined) factsOf(item, `${row}/${name}`, facts);
    }
  }
  return facts;
}

const load = (model, id) => model.findByPk(id, { actor: root, paranoid: false });

/** It has no filter and no limit, under which fewer readable values could select other rows. */
export function randomRead(dice: Dice) {
  const includes = (model: string, percent: number) =>
    dice.some(Object.entries<[string]>(RELATIONS[model]), percent).map(([association, [target]]) => ({
      association,
      required: false,
      include: percent > 20 ? includes(target, 20) : [],
    }));
  const name = dice.pick(['Order', 'Order', 'User', 'Line', 'Tag']);
  const include = includes(name, 40);
  const association = dice.pick(Object.keys(RELATIONS[name]));
  const id = dice.pick([1, 2, 3]);
  const reads = {
    instances: (model, options) => model.findAll({ include, ...options }),
    json: async (model, options) => json(await model.findAll({ include, ...options })),
    raw: (model, options) => model.findAll({ raw: true, paranoid: false, ...options }),
    count: async (model, options) => {
      const groups = await model.count({ group: ['id'], ...options });
      return groups.map((group) => ({ id: group.id, count: Number(group.count) }));
    },
    getter: async (model, options) =>
      (await (await load(model, id))[model.associations[association].accessors.get](options)) ?? [],
  };
  const method = dice.pick(['instances', 'json', ...Object.keys(reads)]);
  const read = async (models, options) => factsOf(await reads[method](models[name], options));
  return Object.assign(read, { label: inOneLine({ method, name, include, association, id }) });
}

/** `more` has further values for each model, and `ids` the rows of a write to many. */
export function randomWrite(dice: Dice) {
  const name = dice.pick(['Order', 'Order', 'Line', 'Tag']);
  const field = dice.pick(Object.keys(DATA[name]));
  const [id, other] = [dice.pick([1, 2, 3]), dice.pick([1, 2, 3])];
  const keys = { Order: { customerId: other }, Line: { orderId: other, quantity: id }, Tag: { internal: id === 1 } }[
    name
  ];
  // No stored row has this value, so each write changes something.
  const values = { [field]: typeof DATA[name][field][0] === 'number' ? 9 : 'z', ...(dice.chance(30) && keys) };
  const [association, child] = dice.pick<[string, object]>([
    ['lines', { quantity: other, cost: 9 }],
    ['comments', { text: 'z' }],
    ['tags', { name: 'z', ...(dice.chance(50) && { OrderTag: { weight: 9 } }) }],
  ]);
  const through = dice.chance(40) ? { through: { weight: 9 } } : {};
  const all = [1, 2, 3, 4, 5, 6];
  const write = async (models, options, { more = {} as Record<string, object>, ids = all } = {}) => {
    const { Order, [name]: model } = models;
    const given = { ...values, ...more[name] };
    const nested = { id: 50, ...child, ...(association === 'tags' && more.Tag) };
    const writes = {
      create: () => model.create({ id: 50, ...keys, ...given }, options),
      nested: () =>
        Order.create(
          { id: 50, customerId: id, ...more.Order, [association]: [nested] },
          { include: association, ...options },
        ),
      upsert: () => model.upsert({ id: other === 1 ? 50 : id, ...given }, options),
      save: async () => (await load(model, id)).update(given, options),
      remove: async () => (await load(model, id)).destroy(options),
      update: () => model.update(given, { where: { id: ids }, ...options }),
      destroy: () => model.destroy({ where: { id: ids }, ...options }),
      restore: () => Order.restore({ where: { id: ids }, ...options }),
      addLine: async () => (await load(Order, id)).addLine(other, options),
      addTag: async () => (await load(Order, id)).addTag(other, { ...through, ...options }),
      removeTag: async () => (await load(Order, id)).removeTag(other, options),
    };
    await writes[method]();
  };
  const links = ['addLine', 'addTag', 'addTag', 'removeTag'];
  const method = dice.pick([
    'create',
    'nested',
    'nested',
    'upsert',
    'save',
    'remove',
    'update',
    'destroy',
    'restore',
    ...links,
  ]);
  const isBulk = ['update', 'destroy', 'restore'].includes(method);
  return Object.assign(write, {
    isBulk,
    label: inOneLine({ method, name, id, other, values, association, child, through }),
  });
}
