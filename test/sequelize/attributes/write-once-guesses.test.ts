import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { restApi } from '../../../src/http/index.js';
import { AccessControl, guard } from '../../../src/index.js';
import { serve, type Served } from '../../http/support/servers.js';
import { databases } from '../../support/databases.js';
import { root, useModels } from '../../support/models.js';

const { STRING, INTEGER } = DataTypes;
const [OWN, FOREIGN, EMPTY] = [1, 2, 3];
const REFUSED = ['Card.pin cannot be changed once it has a value'];

const outcomeOf = (write: Promise<unknown>) =>
  write.then(
    () => 'passed',
    (error) => error.errors?.map(({ message }) => message) ?? error,
  );

describe.each(databases)('a guess at a write-once value on $name', (database) => {
  const sequelize = useModels(database, { define: { timestamps: false } });
  const Card = sequelize.define('Card', {
    ownerId: INTEGER,
    note: STRING,
    pin: { type: STRING, noUpdate: true },
    digits: { type: STRING, noUpdate: true, serialize: (digits) => digits?.slice(-2) },
  });
  Card.addHook('beforeUpdate', () => undefined);
  const ac = new AccessControl();
  ac.grant(['rows', 'field', 'mask']).execute(['create', 'update']).on('Card');
  ac.grant(['rows', 'field', 'mask']).execute('read').where({ ownerId: 1 }).on('Card');
  ac.grant('field').execute('read').on('Card', ['*', '!pin']);
  ac.grant('mask')
    .execute('read')
    .mask({ pin: () => '****' })
    .on('Card');
  guard(sequelize, ac);
  beforeEach(async () => {
    const filled = { pin: '1234', digits: '5678' };
    const cards = [
      { id: OWN, ownerId: 1, ...filled },
      { id: FOREIGN, ownerId: 2, ...filled },
      { id: EMPTY, ownerId: 2 },
    ];
    await Card.bulkCreate(cards, root);
  });

  const BY_KEY = {
    save: async (id, pin, as) =>
      ((await Card.findByPk(id, as)) ?? Card.build({ id }, { isNewRecord: false, raw: true })).update({ pin }, as),
    upsert: (id, pin, as) => Card.upsert({ id, pin }, as),
    updateOnDuplicate: (id, pin, as) => Card.bulkCreate([{ id, pin }], { updateOnDuplicate: ['pin'], ...as }),
  };
  // These reach only rows that can be read.
  const BY_FILTER = {
    'bulk update': (id, pin, as) => Card.update({ pin }, { where: { id }, ...as }),
    'individual hooks': (id, pin, as) => Card.update({ pin }, { where: { id }, individualHooks: true, ...as }),
  };

  describe.each([
    ['the row is unreadable', 'rows', BY_KEY],
    ['the row hides the field', 'field', { ...BY_KEY, ...BY_FILTER }],
    ['the row masks the field', 'mask', { ...BY_KEY, ...BY_FILTER }],
  ])('where %s', (_, role, writes) => {
    it.each(Object.entries(writes))('is refused by %s, right or wrong', async (_, write) => {
      const guess = (id, pin) => outcomeOf(write(id, pin, { actor: ac.can(role) }));
      expect([await guess(FOREIGN, '1234'), await guess(FOREIGN, '0000')]).toEqual([REFUSED, REFUSED]);
      expect([await guess(OWN, '1234'), await guess(OWN, '0000')]).toEqual(['passed', REFUSED]);
      expect(await guess(EMPTY, '9999')).toBe('passed');
      const cards = await Card.findAll({ order: ['id'], ...root });
      expect(cards.map(({ pin }) => pin)).toEqual(['1234', '1234', '9999']);
    });
  });

  it('is refused if one of several rows hides the value', async () => {
    const guess = (id) => outcomeOf(BY_FILTER['bulk update'](id, '1234', { actor: ac.can('field') }));
    expect([await guess([OWN, FOREIGN]), await guess([OWN, EMPTY])]).toEqual([REFUSED, 'passed']);
  });

  describe('in the REST API', () => {
    let served: Served;
    beforeAll(async () => {
      const prepare = async () => ({ record: await Card.findByPk(FOREIGN, root) });
      const actor = () => ac.can('field');
      const use = [
        restApi(sequelize, { prefix: '/own', actor }),
        restApi(sequelize, { prefix: '/supplied', actor, prepare }),
      ];
      served = await serve('Koa', { use });
    });
    afterAll(() => served.stop());
    const patch = async (id, body, api = 'own') => {
      const { status, text } = await served.send(`PATCH /${api}/cards/${id}`, body);
      return status === 200 ? status : [status, text];
    };

    it.each([
      ['a hidden field', FOREIGN, 'pin', '1234'],
      ['what a serializer leaves out', OWN, 'digits', '5678'],
    ])('gets one answer for %s, right or wrong', async (_, id, name, value) => {
      const wrong = await patch(id, { [name]: '0000' });
      expect([wrong[0], await patch(id, { [name]: value })]).toEqual([422, wrong]);
      expect(await patch(EMPTY, { [name]: value })).toBe(200);
    });

    it('gets one answer for what only a supplied record holds', async () => {
      const wrong = await patch(FOREIGN, { pin: '0000' }, 'supplied');
      expect([wrong[0], await patch(FOREIGN, { pin: '1234' }, 'supplied')]).toEqual([422, wrong]);
      expect(await patch(FOREIGN, { note: 'new' }, 'supplied')).toBe(200);
    });

    it('takes back what it has shown', async () => {
      expect(await patch(OWN, { pin: '1234', digits: '78', note: 'new' })).toBe(200);
    });
  });
});
