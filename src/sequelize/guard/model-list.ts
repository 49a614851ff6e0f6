import type { Model, ModelStatic } from 'sequelize';
import { isModel } from '../internals/index.js';
import { isArray } from '../../core/support.js';

/** Models, or their names in any case. */
export type Models = readonly (string | ModelStatic<Model>)[];

export const isModelList = (value: unknown): boolean =>
  isArray(value) && value.every((item) => typeof item === 'string' || isModel(item));

/** The models that one of the guard's options names: with `true` all, and without a value none. */
export class ModelList {
  readonly isAll: boolean;
  /** The option is `false`, and not just left out. */
  readonly isOff: boolean;
  readonly names: readonly string[];

  constructor(
    readonly option: string,
    given: boolean | Models | undefined,
  ) {
    this.isAll = given === true;
    this.isOff = given === false;
    this.names = typeof given === 'object' ? given.map((item) => (typeof item === 'string' ? item : item.name)) : [];
  }

  has({ name }: { readonly name: string }): boolean {
    return this.isAll || this.names.some((other) => other.toLowerCase() === name.toLowerCase());
  }
}
