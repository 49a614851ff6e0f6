import { inspect } from 'node:util';
import fc from 'fast-check';

const long = import.meta.env.MODE === 'long';

export interface Dice {
  pick<T>(items: readonly T[]): T;
  chance(percent: number): boolean;
  /** Each item with the given chance. */
  some<T>(items: readonly T[], percent?: number): T[];
  times<T>(least: number, most: number, make: (index: number) => T): T[];
}

/** fast-check keeps an arbitrary for each function that it is given, so there is only this one. */
const anyNumber = () => fc.noBias(fc.nat(9999));

function diceOf(generate: fc.GeneratorValue): Dice {
  const below = (limit: number) => generate(anyNumber) % limit;
  const chance = (percent: number) => below(100) >= 100 - percent;
  return {
    pick: (items) => items[below(items.length)],
    chance,
    some: (items, percent = 50) => items.filter(() => chance(percent)),
    times: (least, most, make) => Array.from({ length: least + below(most - least + 1) }, (_, index) => make(index)),
  };
}

const prove = (numRuns: number, seed: number, claim: (dice: Dice) => Promise<void>) =>
  fc.assert(
    fc.asyncProperty(fc.gen(), (generate) => claim(diceOf(generate))),
    { numRuns, seed, path: process.env.PROOF_PATH, endOnFailure: true },
  );

/** The same cases each time. `npm run test:long` takes 30 times as many, from a new seed. PROOF_SEED and PROOF_PATH replay a failure. */
export const forAll = (runs: number, claim: (dice: Dice) => Promise<void>) =>
  prove(long ? runs * 30 : runs, Number(process.env.PROOF_SEED ?? (long ? Date.now() : 1)), claim);

/** For a guard that was broken on purpose: resolves with the failure that the usual cases find. */
export const counterexample = (runs: number, claim: (dice: Dice) => Promise<void>) =>
  prove(runs, 1, claim).then(
    () => 'none found',
    (error) => String(error.cause?.message),
  );

/** For the story of a failure. Unlike JSON, it shows the operators of Sequelize, which are symbols. */
export const inOneLine = (value: unknown) => inspect(value, { depth: null, breakLength: Infinity, compact: true });

export const PROOF_TIMEOUT = long ? 3_600_000 : 120_000;
