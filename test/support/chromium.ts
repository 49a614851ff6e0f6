import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import process from 'node:process';
import { chromium, type Browser } from 'playwright-core';
import { afterAll, beforeAll, beforeEach } from 'vitest';

const executablePath =
  process.env.CHROMIUM ??
  (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) => ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)))
    .find((path) => existsSync(path));

const NO_BROWSER = 'Tests in a browser were skipped: there is no Chromium on the PATH. Install it, or set CHROMIUM.';

/** Starts Chromium for the tests of a `describe`. Where there is none, it says so and skips them. */
export function useChromium(): Pick<Browser, 'newPage'> {
  let browser: Browser | undefined;
  if (!executablePath) process.stderr.write(`${NO_BROWSER}\n`);
  beforeAll(async () => {
    if (executablePath) browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
  });
  beforeEach(({ skip }) => skip(!executablePath, NO_BROWSER));
  afterAll(() => browser?.close());
  return { newPage: (options) => browser!.newPage(options) };
}
