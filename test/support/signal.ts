/** A promise that a test resolves by hand, with `give`. */
export function signal() {
  let give;
  const given = new Promise((resolve) => (give = resolve));
  return Object.assign(given, { give });
}
