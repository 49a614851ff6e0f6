import { trimmerFor, type Unwrap as UnwrapOf } from '../../core/permissions/trim.js';
import { isInstance, type Instance } from '../internals/index.js';
import { inFormat, serializing } from './format.js';

export type Unwrap = UnwrapOf<Instance>;

export const { copy, trim } = trimmerFor<Instance>({
  isInstance,
  toJson: (instance) => instance.toJSON(),
  withOwnKeys: (instance, unwrap) =>
    inFormat(serializing.format && { ...serializing.format, case: undefined }, () => unwrap(instance)),
});
