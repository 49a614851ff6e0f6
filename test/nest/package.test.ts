import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import process from 'node:process';
import { expect, it, onTestFinished } from 'vitest';
import { runShopApp, SHOP_APP_PACKAGES, SHOP_APP_PRINTS } from '../support/shop-app.js';

it('serves a Nest application from the built package, as ESM and as CommonJS', { timeout: 180_000 }, () => {
  const project = mkdtempSync(join(tmpdir(), 'grants-nest-'));
  onTestFinished(() => rmSync(project, { recursive: true }));
  for (const name of ['sequelize-grants', 'sequelize', ...SHOP_APP_PACKAGES]) {
    const link = join(project, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(name === 'sequelize-grants' ? resolve('.') : resolve('node_modules', name), link, 'junction');
  }
  expect(runShopApp(project)).toEqual([SHOP_APP_PRINTS, SHOP_APP_PRINTS]);
});

it('loads Nest from its own entry alone', () => {
  const script = `
    const loaded = () => Object.keys(require.cache).some((file) => /@nestjs|rxjs/.test(file));
    for (const entry of ['', '/http', '/history']) require('sequelize-grants' + entry);
    console.log(JSON.stringify([loaded(), Object.keys(require('sequelize-grants/nest')).sort(), loaded()]));`;
  const printed = execFileSync(process.execPath, ['-e', script], { encoding: 'utf8' });
  expect(JSON.parse(printed)).toEqual([false, ['CurrentActor', 'GrantsModule'], true]);
});
