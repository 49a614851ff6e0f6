import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import { createNodeResolver, importX } from 'eslint-plugin-import-x';
import ts from 'typescript-eslint';

const inSequelize = (...folders) => folders.map((folder) => `sequelize/${folder}`);

/** The layers of `src`, from the top. A file may import from its own layer and from those below it. */
const LAYERS = [
  ['nest'],
  ['http'],
  ['history'],
  ['index.ts'],
  ['inspect'],
  // What wraps Sequelize's methods, and permissions, which ask what a write would decide.
  inSequelize('guard', 'read', 'write', 'report', 'hooks', 'plugins', 'attributes', 'permissions'),
  // What those wrappers are made of.
  inSequelize('pipeline', 'redact', 'stored-rows', 'rewrite', 'templates', 'transactions'),
  ['sql'],
  // Models as the policy sees them, and Sequelize's private members.
  inSequelize('models', 'internals'),
  ['runtime'],
  ['core/access'],
  ['core/permissions', 'core/explain', 'core/storage'],
  ['core/policy'],
  ['core/conditions'],
].map((layer) => layer.map((name) => `src/${name}`));

const upwardImports = LAYERS.slice(1).map((target, index) => ({
  target,
  from: LAYERS.slice(0, index + 1).flat(),
  // What a dialect supports is plain data, which the models need too.
  except: target.includes('src/sequelize/models') ? ['./dialects.ts'] : [],
  message: `${target.join(', ')} may import only from the layers below.`,
}));

const RUNS_ANYWHERE = 'The core runs in browsers too. Ask its adapter for what needs Node or Sequelize.';
const NODE_GLOBALS = ['Buffer', '__dirname', '__filename', 'global', 'module', 'process', 'require', 'setImmediate'];

/** One step to a line. */
const HIDDEN_STEPS = [
  'SequenceExpression',
  ':not(ExpressionStatement, ForStatement) > AssignmentExpression',
  'ReturnStatement > UnaryExpression[operator="void"]',
].map((selector) => ({ selector, message: 'Give this step a line of its own.' }));

/** Sequelize's private members start with an underscore. */
const PRIVATE_MEMBERS = [
  'MemberExpression[computed=false] > Identifier.property[name=/^_[a-z]/]',
  'Property[computed=false] > Identifier.key[name=/^_[a-z]/]',
].map((selector) => ({ selector, message: 'Go through sequelize/internals/private-members.ts.' }));

export default defineConfig(
  { ignores: ['dist', 'coverage'] },
  js.configs.recommended,
  ts.configs.recommended,
  {
    files: ['src/**'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { 'import-x': importX },
    settings: {
      'import-x/extensions': ['.ts', '.mts'],
      'import-x/resolver-next': [createNodeResolver({ extensionAlias: { '.js': ['.ts', '.js'] } })],
    },
    rules: {
      'import-x/no-cycle': ['error', { ignoreExternal: true, includeTypes: true }],
      'import-x/no-restricted-paths': ['error', { basePath: import.meta.dirname, zones: upwardImports }],
      'no-restricted-syntax': ['error', ...HIDDEN_STEPS],
      '@typescript-eslint/consistent-type-imports': 'error',
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
    },
  },
  {
    files: ['src/**'],
    ignores: ['src/sequelize/internals/**', 'src/core/**'],
    rules: { 'no-restricted-syntax': ['error', ...HIDDEN_STEPS, ...PRIVATE_MEMBERS] },
  },
  {
    files: ['src/core/**'],
    rules: {
      'no-restricted-globals': ['error', ...NODE_GLOBALS.map((name) => ({ name, message: RUNS_ANYWHERE }))],
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '^(?!\\.|lodash/)|^(\\.\\./)+(sequelize|runtime|sql)/', message: RUNS_ANYWHERE }] },
      ],
    },
  },
  {
    files: ['benchmarks/**'],
    languageOptions: {
      globals: {
        console: 'readonly',
        fetch: 'readonly',
        performance: 'readonly',
        process: 'readonly',
        URL: 'readonly',
      },
    },
  },
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true }] } },
);
