export { redactHistory } from './redact-history.js';
export { trackHistory } from './track-history.js';

export type { HistoryEntry } from './entries.js';
export type { RedactedEntry, RedactHistoryOptions } from './redact-history.js';
export type { HistoryOptions } from './track-history.js';
