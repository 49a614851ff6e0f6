import { existsSync, readdirSync } from 'node:fs';
import { posix } from 'node:path';
import { describe, expect, it } from 'vitest';
import { readPage, withoutCodeBlocks } from '../support/markdown.js';

const INLINE_LINK = /\]\(<?([^\s)>]*)/g;
const LINK_DEFINITION = /^\[[^\]]+\]: +(\S+)/gm;
const HTML_LINK = /\b(?:href|src)="([^"]*)"/g;

/** The anchors that GitHub gives a page's headings. A repeated one gets a number. */
function anchorsOf(markdown: string) {
  const anchors = new Set<string>();
  for (const [, heading] of withoutCodeBlocks(markdown).matchAll(/^#+ (.*)$/gm)) {
    const words = heading.replace(/\]\([^)]*\)/g, '').toLowerCase();
    const slug = words.replace(/[^\p{L}\p{N} _-]/gu, '').replaceAll(' ', '-');
    let anchor = slug;
    for (let repeat = 1; anchors.has(anchor); repeat++) anchor = `${slug}-${repeat}`;
    anchors.add(anchor);
  }
  return anchors;
}

/** The links to files and headings of this repository. Those to other sites are not followed. */
function linksOf(markdown: string) {
  const prose = withoutCodeBlocks(markdown).replace(/`[^`\n]*`/g, '');
  const matches = [INLINE_LINK, LINK_DEFINITION, HTML_LINK].flatMap((pattern) => [...prose.matchAll(pattern)]);
  return matches.map(([, link]) => link).filter((link) => !/^[a-z]+:/.test(link));
}

function brokenLinks(page: string, markdown: string) {
  return linksOf(markdown).filter((link) => {
    const [path, anchor] = decodeURI(link).split('#');
    if (path === '') return !anchorsOf(markdown).has(anchor);
    const target = posix.join(posix.dirname(page), path);
    if (!existsSync(target)) return true;
    return anchor !== undefined && target.endsWith('.md') && !anchorsOf(readPage(target)).has(anchor);
  });
}

describe('links', () => {
  const files = readdirSync('docs', { recursive: true, encoding: 'utf8' });
  const pages = files.filter((file) => file.endsWith('.md')).map((file) => `docs/${file}`);

  it.each(['README.md', ...pages])('in %s lead to a file and a heading that exist', (page) => {
    expect(brokenLinks(page, readPage(page))).toEqual([]);
  });

  it('in the README reach each page', () => {
    const linked = linksOf(readPage('README.md'));
    expect(pages.filter((page) => posix.dirname(page) === 'docs' && !linked.includes(page))).toEqual([]);
  });

  it('are found broken when they are', () => {
    const markdown = [
      '## The `sql` tag, again',
      '## The `sql` tag, again',
      '```sh\n# comment\n[code](nowhere.md)\n```',
      '[a](#the-sql-tag-again) [b](#the-sql-tag-again-1) [c](recipes.md#tenants) [d](../README.md) `[e](code.md)`',
      '[f](#comment) [g](recipes.md#nothing) ![h](nothing.png) <img src="gone.png">',
      '[i]: gone.md',
    ].join('\n');
    const broken = ['#comment', 'recipes.md#nothing', 'nothing.png', 'gone.md', 'gone.png'];
    expect(brokenLinks('docs/page.md', markdown)).toEqual(broken);
  });
});
