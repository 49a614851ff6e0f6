import { describe, expect, it } from 'vitest';
import { sqlite } from '../../support/databases.js';
import { useShop } from '../../support/shop.js';

describe('before the first guarded query', () => {
  const { Tag, ac, may, ann, sql } = useShop(sqlite);
  const other = (action = 'read') => ac.grant('other').execute(action).named('r');
  const deny = (action = 'read') => ac.deny('other').execute(action).named('r');

  it.each([
    [
      'Order has no column "customerID". Did you mean "customerId"?',
      () => other().where({ customerID: 1 }).on('order'),
    ],
    [
      'Order has no column "customer_id". Did you mean "customerId"?',
      () => other().where({ customer_id: 1 }).on('Order'),
    ],
    [
      'Line has no association "ordr". Did you mean "order"?',
      () =>
        other()
          .where({ ordr: { id: 1 } })
          .on('Line'),
    ],
    [
      'Order has no column "staus"',
      () =>
        other('update')
          .check({ order: { staus: 'x' } })
          .on('Line'),
    ],
    ['has no column "customerId"', () => other().where({ customerId: 1 }).on('*')],
    [
      'leads to many rows',
      () =>
        other()
          .where({ lines: { id: 1 } })
          .on('Order'),
    ],
    [
      'leads to one row',
      () =>
        other()
          .where({ customer: { $some: {} } })
          .on('Order'),
    ],
    [
      '"margin" is INTEGER, and "high" (string) is not a value of that type',
      () => other().where({ margin: 'high' }).on('Order'),
    ],
    [
      '"status" is STRING, and "1" (number)',
      () =>
        other()
          .where({ status: [1] })
          .on('Order'),
    ],
    ['"margin" is INTEGER, and "true"', () => other('create').set({ margin: true }).on('Order')],
    ['SQL and JavaScript do not agree', () => other().where({ profile: 'x' }).on('User')],
    [
      'SQL and JavaScript do not agree',
      () =>
        other()
          .where({ margin: { $startsWith: '1' } })
          .on('Order'),
    ],
    [
      'SQL and JavaScript do not agree',
      () =>
        other()
          .where({ margin: { $col: 'note' } })
          .on('Order'),
    ],
    [
      '"!margn" matches nothing. Order has no field "margn". Did you mean "margin"?',
      () => other().on('Order', ['*', '!margn']),
    ],
    ['User has no field "ssn_col". Did you mean "ssn"?', () => other().on('Order', ['*', '!customer.ssn_col'])],
    ['"!margn" matches nothing', () => other().on('*', ['*', '!margn'])],
    ['it masks "emial", which User lacks. Did you mean "email"?', () => other().mask({ emial: 'email' }).on('User')],
    [
      'it sets "editor", which Order lacks. Did you mean "editorId"?',
      () => other('create').set({ editor: 1 }).on('Order'),
    ],
    ['it denies "Ordr", which is no model or granted resource. Did you mean "Order"?', () => deny().on('Ordr')],
    ['it denies the action "raed", which nothing grants. Did you mean "read"?', () => deny('raed').on('Order')],
    ['it denies the action "destroy"', () => (ac.grant('admin').execute('*').on('*'), deny('destroy').on('Order'))],
    ['"margn" matches nothing', () => deny().on('Order', ['margn'])],
    [
      'it excludes "delte", which matches nothing. Did you mean "delete"?',
      () => other(['*', '!delte'] as never).on('Order'),
    ],
    [
      '$can asks for the action "raed"',
      () =>
        other()
          .where({ order: { $can: 'raed' } })
          .on('Line'),
    ],
    [
      '$can runs in a cycle: read Order → read Line → read Order. It passes through a deny',
      () => {
        other()
          .where({ order: { $can: 'read' } })
          .on('Line');
        other()
          .where({ lines: { $none: { $can: 'read' } } })
          .on('Order');
      },
    ],
  ])('a rule of any role is refused: %s', async (message, define) => {
    may('read').on('Tag');
    expect(await Tag.count({ actor: ann })).toBe(3);
    define();
    sql.length = 0;
    const error = await Tag.count({ actor: ann }).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'INVALID_RULE', message: expect.stringContaining(message) });
    expect([error.message.startsWith('Rule "r": '), sql]).toEqual([true, []]);
  });

  it('what fits some model, or is no model at all, is accepted', async () => {
    may('read').on('*', ['*', '!margin', '!profile.pin', '!OrderTag.weight']);
    may('export').where({ anything: 1 }).on('report');
    ac.grant('admin').execute('*').on('*');
    deny('export').on('report');
    deny('publish').on('Order');
    other('update')
      .check({ manager: { $can: 'update' } })
      .on('User');
    expect(await Tag.count({ actor: ann })).toBe(3);
  });
});
