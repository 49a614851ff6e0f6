export { trackHistory } from './track-history.js';

export type { HistoryEntry } from './entries.js';
export type { HistoryOptions } from './track-history.js';
