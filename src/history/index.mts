export { trackHistory } from './index.js';
export type * from './index.js';
