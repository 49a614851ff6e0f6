// As at the root, one CommonJS build serves both module systems.
export { CurrentActor, GrantsModule } from './index.js';
export type * from './index.js';
