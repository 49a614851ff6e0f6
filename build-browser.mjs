// Builds the core as one ES module for browsers. Its names stay readable, since the application's bundler shortens them.
import { build } from 'rolldown';

await build({
  input: 'src/core/index.ts',
  transform: { target: 'es2023' },
  output: { file: 'dist/core/browser.mjs', minify: { mangle: false, codegen: { removeWhitespace: false } } },
});
