import { Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import * as core from '../../../src/core/index.js';
import * as main from '../../../src/index.js';

const GRANTS = [{ role: 'client', action: 'read', resource: 'Order', attributes: ['id', 'tags'] }];
const reading = (ac: core.AccessControl) => ac.can('client').execute('read').sync().on('Order');

describe('the core entry', () => {
  it('has the error classes of the main entry', () => {
    expect(core.ForbiddenError).toBe(main.ForbiddenError);
    expect(() => new core.AccessControl().can('nobody').execute('read').sync().on('Order')).toThrow(
      main.AccessControlError,
    );
  });

  it('cannot be given to the guard, which takes the policy of the main entry', () => {
    const sequelize = new Sequelize({ dialect: 'sqlite' });
    expect(() => main.guard(sequelize, new core.AccessControl() as never)).toThrow('not from sequelize-grants/core');
    expect(() => main.guard(sequelize, new main.AccessControl())).not.toThrow();
  });

  it('filters no query, which the main entry does', () => {
    const query = { attributes: ['id', 'margin'] };
    const options = { query: true } as never;
    expect(() => reading(new core.AccessControl(GRANTS)).filter(query, options)).toThrow('needs the AccessControl of');
    expect(reading(new main.AccessControl(GRANTS)).filter(query, options)).toEqual({ attributes: ['id'] });
  });

  it('asks no database, and says where to get that', async () => {
    const permission = reading(new core.AccessControl(GRANTS));
    await expect(permission.verify({ id: 1 })).rejects.toThrow('verify() needs the AccessControl of the main entry');
    expect(permission.allows({ id: 1 })).toBe(true);
  });

  it('refuses $can, which needs the models', () => {
    const ac = new core.AccessControl(GRANTS);
    ac.grant('client')
      .execute('read')
      .where({ order: { $can: 'read' } })
      .on('Line');
    expect(() => ac.can('client').execute('read').sync().on('Line')).toThrow('$can needs the models');
    expect(reading(ac).granted).toBe(true);
  });

  it('gives copies that share nothing with the data', () => {
    const order = { id: 1, margin: 2, tags: [new Uint8Array([1])] };
    const copies = [
      reading(new core.AccessControl(GRANTS)).filter(order),
      core.AccessControl.filter(order, ['*', '!margin']),
    ];
    order.tags[0][0] = 2;
    for (const copy of copies) expect(copy).toEqual({ id: 1, tags: [new Uint8Array([1])] });
  });

  it('orders text by code point, as databases do', () => {
    const ac = new core.AccessControl([{ ...GRANTS[0], where: { name: { $gt: 'a\uFB00' } } }]);
    const allowed = ['a', 'a\uD7FF', 'a\uFB00', 'a\uFB00b', 'a😀'].map((name) => reading(ac).allows({ name }));
    expect(allowed).toEqual([false, false, false, true, true]);
  });
});
