import { defineConfig } from 'vitest/config';

export default defineConfig(({ mode }) => ({
  // Installing the package elsewhere needs the registry and a few minutes, so it has a command of its own.
  test: {
    include: [mode === 'install' ? 'test/**/*.check.ts' : 'test/**/*.test.ts'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
}));
