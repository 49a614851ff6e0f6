import { describe, expect, it } from 'vitest';
import { moduleWith, useProject } from './command.js';

const { run, write } = useProject();
const RULE = { role: 'clerk', action: ['read', 'update'], resource: 'Order', where: { status: 'open' } };
const file = (name, rest) => write(name, JSON.stringify([{ ...RULE, ...rest }]));

describe("a rule's message", () => {
  it.each([
    ['table', '<b>|\\u001b'],
    ['markdown', '\\<b\\>\\|\\\\u001b'],
    ['html', '&lt;b&gt;|\\u001b'],
  ])('is escaped in the matrix as %s, and stands only beside writes', async (format, escaped) => {
    const rule = `ac.grant(${JSON.stringify({ ...RULE, resource: 'Post', where: { title: 'a' }, message: '<b>|\x1b' })});`;
    const { stdout } = await run(['matrix', write('policy.mjs', moduleWith(rule)), '--format', format]);
    expect(stdout.split(escaped)).toHaveLength(2);
    expect(stdout).not.toContain('\x1b');
  });

  it('is no gain or loss when it changes', async () => {
    const { stdout, status } = await run(['diff', file('old.json', {}), file('new.json', { message: 'Open\x1b' })]);
    expect([status, ...stdout.trim().split('\n')]).toEqual([
      0,
      'Nobody gains or loses anything.',
      'The message of "grant clerk read, update on Order" changes from none to "Open\\u001b".',
    ]);
  });
});
