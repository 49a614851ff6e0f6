/** The answers to many tests as the bits of a few numbers, since databases select only between 1,600 and 2,000 values. */

/** As many as fit a signed integer of 32 bits. */
export const BITS = 31;

/** `CASE WHEN … THEN 1 ELSE 0 END + CASE WHEN … THEN 2 ELSE 0 END` */
export const sumOfBits = (tests: readonly string[]): string =>
  tests.map((test, bit) => `CASE WHEN ${test} THEN ${2 ** bit} ELSE 0 END`).join(' + ') || '0';

/** Which of the selected numbers holds the answer to the test of this index. */
export const numberOf = (index: number): number => Math.floor(index / BITS);

export const hasBit = (selected: unknown, index: number): boolean => ((Number(selected) >> (index % BITS)) & 1) === 1;
