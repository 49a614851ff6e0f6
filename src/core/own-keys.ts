/** As `Reflect.ownKeys`, which takes three times as long in Node 20. */
export function ownKeys(object: object): (string | symbol)[] {
  const names: (string | symbol)[] = Object.getOwnPropertyNames(object);
  const symbols = Object.getOwnPropertySymbols(object);
  return symbols.length === 0 ? names : names.concat(symbols);
}
