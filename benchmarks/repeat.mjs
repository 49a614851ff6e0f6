const nameOf = ({ server, orders, model, work, size, beside }) =>
  JSON.stringify([server, orders, model, work, size, beside]);
const shareOf = ({ ours, theirs }) => ours / theirs;

/**
 * Two processes with the same code can differ by a tenth for as long as they live, and no number of turns evens that
 * out. So a suite runs anew several times. Each result is that of the run with the median ratio, with the range of all.
 */
export const repeated = (suite) =>
  async function* ({ runs, ...settings }) {
    const byName = new Map();
    for (let run = 0; run < runs; run++) {
      for await (const result of suite(settings))
        byName.set(nameOf(result), [...(byName.get(nameOf(result)) ?? []), result]);
    }
    for (const results of byName.values()) {
      const sorted = results.toSorted((a, b) => shareOf(a) - shareOf(b));
      yield { ...sorted[runs >> 1], ...(runs > 1 && { range: [sorted[0], sorted.at(-1)].map(shareOf) }) };
    }
  };
