import { expect } from 'vitest';

/**
 * Counts the cases that a proof holds to less than its whole claim, so that it cannot pass by exempting them all.
 * Each limit is the percentage of all cases that may be exempted for that reason.
 */
export function exemptions<Reason extends string>(limits: Record<Reason, number>) {
  const counts = new Map<Reason, number>();
  let cases = 0;
  return {
    countCase: () => void cases++,

    /** Counts an exemption if its condition holds, and gives the condition back. */
    applies(reason: Reason, condition: boolean): boolean {
      if (condition) counts.set(reason, (counts.get(reason) ?? 0) + 1);
      return condition;
    },

    expectWithinLimits() {
      expect(cases, 'the number of cases').toBeGreaterThan(0);
      for (const [reason, count] of counts) {
        const story = `${count} of ${cases} cases are exempt because ${reason}`;
        if (process.env.PROOF_EXEMPTIONS) process.stdout.write(`${expect.getState().currentTestName}: ${story}\n`);
        expect((100 * count) / cases, story).toBeLessThanOrEqual(limits[reason]);
      }
    },
  };
}
