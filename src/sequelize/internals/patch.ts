import type { Database, ModelClass } from './index.js';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- each replacement declares its own signature
export type Method = (this: any, ...args: any[]) => any;

/** An asynchronous method whose wrapper hands on the arguments that it gets. */
export type Original = (...args: unknown[]) => Promise<unknown>;

/** Puts a method in front of an object's own or inherited one. */
export type Patch = <Wrapped extends Method>(target: object, name: string, wrap: (original: Wrapped) => Method) => void;

/** For each of our methods, the layers that a call to it passes through. */
const layersOf = new WeakMap<Method, readonly Patch[]>();

/** For each of our methods, the one beneath all of ours. */
const innermost = new WeakMap<Method, Method>();

export const unwrapped = (method: Method): Method => innermost.get(method) ?? method;

/** One layer of wrappers. It wraps a method only once, whichever layers have come on top since. */
export function layer(): Patch {
  const patch: Patch = (target, name, wrap) => {
    const original = (target as Record<string, Parameters<typeof wrap>[0] | undefined>)[name];
    const beneath = (original && layersOf.get(original)) ?? [];
    if (!original || beneath.includes(patch)) return;
    const replacement = wrap(original);
    layersOf.set(replacement, [...beneath, patch]);
    innermost.set(replacement, unwrapped(original));
    Object.defineProperty(target, name, { value: replacement, writable: true, configurable: true });
  };
  return patch;
}

const RESHAPING = ['refreshAttributes', 'hasOne', 'belongsTo', 'hasMany', 'belongsToMany'];

/** Calls `refresh` now, and after each change to the model's attributes or associations. */
export function followChanges<Model extends object>(patch: Patch, model: Model, refresh: (model: Model) => void): void {
  for (const name of RESHAPING) {
    patch(
      model,
      name,
      (original: (...args: unknown[]) => unknown) =>
        function changing(this: Model, ...args: unknown[]) {
          const result = original.apply(this, args);
          refresh(this);
          return result;
        },
    );
  }
  refresh(model);
}

/**
 * Calls `adopt` for each model, now or when it is defined. An afterDefine hook would not do: Sequelize turns an error
 * in one into an unhandled rejection, and skips the hooks after it.
 */
export function forEachModel(
  patch: Patch,
  { models, modelManager }: Database,
  adopt: (model: ModelClass) => void,
): void {
  Object.values(models).forEach(adopt);
  patch(modelManager, 'addModel', (original: (model: ModelClass) => unknown) => (model: ModelClass) => {
    const added = original.call(modelManager, model);
    try {
      adopt(model);
    } catch (error) {
      modelManager.removeModel(model);
      throw error;
    }
    return added;
  });
}
