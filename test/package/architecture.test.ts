import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { expect, it } from 'vitest';

const page = readFileSync('docs/architecture.md', 'utf8');

it('names only files that exist', () => {
  const paths = [...page.matchAll(/`([\w/.-]+(?:\.ts|\/))`/g)].map(([, path]) => path);
  const exists = (path) => ['', 'src/', 'src/sequelize/'].some((base) => existsSync(base + path));
  expect(paths.length).toBeGreaterThan(50);
  expect(paths.filter((path) => !exists(path))).toEqual([]);
});

it('has a row for each folder of the source', () => {
  const folders = readdirSync('src', { withFileTypes: true }).filter((entry) => entry.isDirectory());
  expect(folders.map(({ name }) => name).filter((name) => !page.includes(`| \`${name}\` `))).toEqual([]);
});
