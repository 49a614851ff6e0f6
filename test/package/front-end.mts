// Compiled against the built package without the types of Sequelize or Node, and run by the install test.
import { AccessControl, AccessControlError, type Permission } from 'sequelize-grants/core';

const ac = new AccessControl<{ roles: 'client'; resources: 'Order'; context: { user: { id: number } } }>();
ac.grant('client').execute('read').where({ clientId: '$.user.id' }).on('Order', ['product']);

const actor = ac.can('client').context({ user: { id: 1 } });
const permission: Permission = await actor.execute('read').on('Order');
console.log(
  JSON.stringify(
    permission.filter([
      { product: 'Desk', clientId: 1 },
      { product: 'Sofa', clientId: 2 },
    ]),
  ),
);

export const untyped = AccessControl.fromJSON(ac.toJSON()).grant('any').execute('read').where({ a: 1 }).on('Thing');
export const isMissingData = (error: unknown) => error instanceof AccessControlError && error.code === 'MISSING_DATA';

export function mistakes() {
  // @ts-expect-error -- a misspelt role
  ac.can('cleint');
  // @ts-expect-error -- a misspelt path
  ac.grant('client').execute('read').where({ clientId: '$.usr.id' }).on('Order');
  // @ts-expect-error -- only the main entry asks a database
  return permission.verify;
}
