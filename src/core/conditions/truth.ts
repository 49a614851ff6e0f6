/** True, false, or undefined when a value that the answer needs is missing. */
export type Truth = boolean | undefined;

export function some<T>(items: readonly T[], test: (item: T) => Truth): Truth {
  let result: Truth = false;
  for (const item of items) {
    const truth = test(item);
    if (truth) return true;
    if (truth === undefined) result = undefined;
  }
  return result;
}

export const negate = (truth: Truth): Truth => (truth === undefined ? undefined : !truth);

export const every = <T>(items: readonly T[], test: (item: T) => Truth): Truth =>
  negate(some(items, (item) => negate(test(item))));

export const isMissing = (value: unknown): value is null | undefined => value === undefined || value === null;
