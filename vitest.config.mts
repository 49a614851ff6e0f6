import { defineConfig } from 'vitest/config';

/** `src` loads lint with `require`, which here would go past Vite and find no TypeScript. */
const requireAsImport = {
  name: 'require-as-import',
  transform(code: string, id: string) {
    const found =
      /\/src\/.*\.ts$/.test(id) && !id.includes('/node_modules/') && /\brequire\((["']\..+?["'])\)/.exec(code);
    if (!found) return undefined;
    return { code: `${code.replace(found[0], 'required')}\nimport * as required from ${found[1]};`, map: null };
  },
};

export default defineConfig(({ mode }) => ({
  plugins: [requireAsImport],
  // Installing the package elsewhere needs the registry and a few minutes, so it has a command of its own.
  test: {
    include: [mode === 'install' ? 'test/**/*.check.ts' : 'test/**/*.test.ts'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
}));
