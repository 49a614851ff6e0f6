/** Fastify and hapi put a prefix before a plugin's routes. It is a pattern, and may have parameters. */

/** A request's path as the segments that the prefix stands for, and the rest. */
export function splitMounted(path: string, segments: number): [base: string, rest: string] {
  const base = path.split('/', segments + 1).join('/');
  return [base, path.slice(base.length)];
}

/** A name for a parameter of the API's routes. One that the prefix has too would hide the application's value. */
export function freeName(name: string, prefix: string): string {
  const isTaken = new RegExp(`[:{]${name}\\b`).test(prefix);
  return isTaken ? freeName(`_${name}`, prefix) : name;
}
