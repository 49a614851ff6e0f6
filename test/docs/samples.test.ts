import { describe, expect, it } from 'vitest';
import { type CodeBlock, codeBlocks, printedBy, readPage } from '../support/markdown.js';
import { follow } from './reader.js';

const tutorial = codeBlocks(readPage('docs/tutorial.md'));

const edited = (blocks: readonly CodeBlock[], from: string, to: string) =>
  blocks.map(({ language, text }) => ({ language, text: text.replace(from, to) }));

describe('the tutorial', { timeout: 180_000 }, () => {
  it('runs from an empty folder, and prints what it shows', () => follow(tutorial));

  it('has a test that fails when members may read all notes', async () => {
    const withoutServer = tutorial.filter(({ language }) => language !== 'console');
    const careless = edited(withoutServer, ".execute('read').where(ours).on('Note')", ".execute('read').on('Note')");
    await expect(follow(careless)).rejects.toThrow(/(not ok \d+ -|✖) a note stays in its company/);
  });
});

describe('the recipe', { timeout: 180_000 }, () => {
  const [introduction, ...sections] = readPage('docs/recipes.md').split(/^## /m);
  const setUp = [
    { language: 'sh', text: `echo '{ "type": "module" }' > package.json` },
    ...tutorial.filter(({ text }) => text.startsWith('// passwords.js')),
    ...codeBlocks(introduction),
  ];
  const recipes = new Map(sections.map((section) => [section.split('\n')[0], codeBlocks(section)]));
  const runsSomething = ({ language, text }: CodeBlock) =>
    language === 'console' || printedBy(text) !== '' || text.startsWith('node ');

  it.each([...recipes])('"%s" runs, and prints what it shows', async (_title, blocks) => {
    expect(blocks.some(runsSomething)).toBe(true);
    await follow([...setUp, ...blocks]);
  });

  it('fails where it shows something else than it prints', async () => {
    const wrong = edited(recipes.get('Tenants')!, '// Memo', '// Plan');
    await expect(follow([...setUp, ...wrong])).rejects.toThrow(/tenants\.js: expected/);
  });
});
