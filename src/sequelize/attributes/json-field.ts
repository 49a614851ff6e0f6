import type { Model } from 'sequelize';
import type { Actor } from '../../runtime/actor.js';
import { AccessControlError } from '../../core/errors.js';
import { decorate } from '../models/attribute-options.js';
import { isPlainObject } from '../../core/support.js';

/** Turns a value into what JSON shows of it. It is not called for null, and `undefined` leaves the key out. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the application knows its attributes' types
export type Serialize<Row = any> = (
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as above
  value: any,
  info: {
    /** The row, with only what the actor may read. */
    row: Row;
    /** Whom the JSON is for, if anyone. */
    actor: Actor | undefined;
  },
) => unknown;

/**
 * `hidden` and `serialize` for class models. It needs TypeScript's `experimentalDecorators`, as sequelize-typescript does.
 *
 * @example
 * class User extends Model {
 *   @JsonField(false) declare password: string;
 * }
 */
export function JsonField(
  options:
    | boolean
    | {
        /** With `false`, the attribute is hidden. */
        visible?: boolean;
        /** Gives what JSON shows of the value. */
        serializer?: Serialize;
      } = true,
): (target: Model, name: string) => void {
  const { visible = true, serializer, ...others } = isPlainObject(options) ? options : { visible: options };
  if (typeof visible !== 'boolean' || typeof (serializer ?? String) !== 'function' || Object.keys(others).length > 0)
    throw new AccessControlError('JsonField() takes false, or { serializer } with a function.');
  return (target, name) => {
    if (typeof name !== 'string' || typeof target !== 'object')
      throw new AccessControlError('JsonField() decorates an attribute of a model, and needs experimentalDecorators.');
    decorate(target, name, { hidden: !visible, serialize: serializer });
  };
}
