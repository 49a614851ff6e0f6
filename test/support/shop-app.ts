import { execFileSync } from 'node:child_process';
import { copyFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import process from 'node:process';

/** What the application needs beside this package and Sequelize. */
export const SHOP_APP_PACKAGES = [
  ...['@nestjs/common', '@nestjs/core', '@nestjs/platform-express', '@nestjs/sequelize', '@types/node'],
  ...['class-transformer', 'reflect-metadata', 'rxjs', 'sequelize-typescript'],
];

export const SHOP_APP_PRINTS = [
  '[{"product":"Desk","$can":{"update":true,"refund":true},"$writable":["product"]},{"product":"Sofa","$can":{"update":false,"refund":false},"$writable":[]}]',
  '{"id":1,"name":"Ann"}',
  '{"id":1,"name":"Ann"}',
  '{"message":"Forbidden","statusCode":403}',
  '401\n',
].join('\n');

/** Compiles and runs `test/package/shop-app.ts` in a project, as ESM and as CommonJS. Returns what each prints. */
export function runShopApp(project: string): string[] {
  const env = { ...process.env, FORCE_COLOR: '0' };
  const node = (...args: string[]) => execFileSync(process.execPath, args, { cwd: project, encoding: 'utf8', env });
  const flags = '--ignoreConfig --strict --skipLibCheck --module nodenext --target es2023 --types node'.split(' ');
  const decorators = ['--experimentalDecorators', '--emitDecoratorMetadata'];
  return ['m', 'c'].map((kind) => {
    copyFileSync('test/package/shop-app.ts', join(project, `shop.${kind}ts`));
    node(resolve('node_modules/typescript/bin/tsc'), ...flags, ...decorators, `shop.${kind}ts`);
    return node(`shop.${kind}js`);
  });
}
