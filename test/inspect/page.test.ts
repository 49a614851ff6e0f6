import { join } from 'node:path';
import process from 'node:process';
import { pathToFileURL } from 'node:url';
import { describe, expect, it } from 'vitest';
import { useChromium } from '../support/chromium.js';
import { moduleWith, run, useProject } from './command.js';

describe('the matrix page in a browser', () => {
  const project = useProject();
  const chromium = useChromium();

  async function open(name: string) {
    const page = await chromium.newPage({ viewport: { width: 1100, height: 300 }, deviceScaleFactor: 1.5 });
    const noise: string[] = [];
    page.on('console', (message) => noise.push(message.text()));
    page.on('pageerror', (error) => noise.push(error.message));
    const url = pathToFileURL(join(project.cwd, name)).href;
    page.on('request', (request) => request.url() === url || noise.push(request.url()));
    await page.goto(url);
    return { page, noise, headings: () => page.locator('tbody th:visible').allInnerTexts() };
  }

  it('shows the example shop, loads nothing else, and filters by role and model', async () => {
    await run(['matrix', 'policies-example/policy.mts', '--import', 'tsx', '--output', join(project.cwd, 'shop.html')]);
    const { page, noise, headings } = await open('shop.html');
    if (process.env.MATRIX_PICTURE) await page.screenshot({ path: process.env.MATRIX_PICTURE, fullPage: true });
    expect((await headings()).join(' ')).toBe('Client client employee admin Order client employee admin');

    await page.getByLabel('Role').selectOption({ label: 'employee' });
    expect((await headings()).join(' ')).toBe('Client employee Order employee');
    await page.getByLabel('Model').selectOption({ label: 'Order' });
    const cells = () => page.locator('td:visible').allInnerTexts();
    expect(await cells()).toEqual([
      'where the actor may read its client\n\nall fields; includes client',
      'no',
      'no',
      'no',
    ]);

    await page.getByLabel('Show the rules').check();
    expect((await cells())[0]).toMatch(/grant employee read on Order \(policies-example.policy.mts:\d+\)$/);
    await page.getByLabel('Role').selectOption({ label: 'All' });
    expect((await headings()).join(' ')).toBe('Order client employee admin');
    expect(noise).toEqual([]);
  });

  it('shows markup in a name, a value or a label as text', async () => {
    const odd = '</select></script><b id="x">\'&lt</b>';
    const rule = { role: odd, action: odd, resource: odd, where: { a: '</p><b>' }, attributes: ['<b>'], name: odd };
    await project.run([
      'matrix',
      project.write('odd.mjs', moduleWith(`ac.grant(${JSON.stringify(rule)});`)),
      '-o',
      'odd.html',
    ]);
    const { page, noise, headings } = await open('odd.html');
    await page.getByLabel('Model').selectOption({ label: odd });
    await page.getByLabel('Show the rules').check();
    expect(await headings()).toEqual([odd, odd]);
    expect(await page.locator('td.some').innerText()).toBe(`where a is "</p><b>"\n\n<b>\n\n${odd} (odd.mjs:6)`);
    expect([await page.locator('b').count(), noise]).toEqual([0, []]);
  });
});
