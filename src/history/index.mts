export { redactHistory, trackHistory } from './index.js';
export type * from './index.js';
