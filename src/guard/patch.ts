// eslint-disable-next-line @typescript-eslint/no-explicit-any -- each replacement declares its own signature
export type Method = (this: any, ...args: any[]) => any;

const ours = new WeakSet<Method>();

/** Puts a method in front of an object's own or inherited one, unless ours is already the one in front. */
export function patch<Original extends Method>(
  target: object,
  name: string,
  wrap: (original: Original) => Method,
): void {
  const original = (target as Record<string, Original | undefined>)[name];
  if (!original || ours.has(original)) return;
  const replacement = wrap(original);
  ours.add(replacement);
  Object.defineProperty(target, name, { value: replacement, writable: true, configurable: true });
}
