import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import process from 'node:process';
import { describe, expect, it } from 'vitest';
import { CODES } from '../../src/inspect/lint/finding.js';
import { run } from './command.js';

const page = readFileSync('docs/inspect.md', 'utf8');

const samples = [...page.matchAll(/```console\n([^]*?)```/g)]
  .flatMap(([, block]) =>
    block
      .replace(/\\\n +/g, '')
      .split(/^\$ npx sequelize-grants /m)
      .slice(1),
  )
  .map((sample) => [sample.slice(0, sample.indexOf('\n')), sample.slice(sample.indexOf('\n') + 1)]);

describe('the page on inspecting', () => {
  it('has a sample of each command, and a line for each code', () => {
    expect([...new Set(samples.map(([line]) => line.split(' ')[0]))]).toEqual(['explain', 'lint', 'matrix', 'diff']);
    expect(CODES.filter((code) => !page.includes(`\`${code}\``))).toEqual([]);
  });

  it.each(samples)('shows what %s prints', async (line, printed) => {
    const { stdout, stderr } = await run([...line.matchAll(/'(.*?)'|\S+/g)].map(([word, quoted]) => quoted ?? word));
    expect(stdout + stderr).toBe(printed);
  });

  it("compares the example's own policy, and finds more with its models", async () => {
    const script = "import('./policies-example/policy.mts').then(({ ac }) => console.log(ac.toJSON()))";
    const input = execFileSync(process.execPath, ['--import', 'tsx', '--eval', script], { encoding: 'utf8' });
    expect(JSON.parse(input)).toEqual(JSON.parse(readFileSync('policies-example/stored/current.json', 'utf8')));
    const args = [
      'diff',
      '-',
      'policies-example/stored/proposed.json',
      '--models',
      'policies-example/models.mts',
      '--import',
      'tsx',
    ];
    expect((await run(args, { input })).stdout).toContain('employee gains and loses: read on Order');
  });
});
