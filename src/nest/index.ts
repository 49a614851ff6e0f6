export { CurrentActor } from './current-actor.js';
export { GrantsModule } from './grants-module.js';

export type { GrantsModuleAsyncOptions, GrantsModuleOptions } from './options.js';
