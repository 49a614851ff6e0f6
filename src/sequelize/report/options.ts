import type { ModelList } from '../guard/model-list.js';
import type { ReportFinding } from './finding.js';

export interface ReportOptions {
  readonly models: ModelList;
  readonly onReport?: ((finding: ReportFinding) => unknown) | undefined;
  readonly sample?: number | undefined;
}
