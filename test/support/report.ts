import { beforeEach } from 'vitest';
import type { Database } from './databases.js';
import { useShop } from './shop.js';

/** The shop in report mode, with its findings. */
export function useReport(database: Database, options = {}) {
  const findings = [];
  const shop = useShop(database, { report: true, onReport: (finding) => findings.push(finding), ...options });
  beforeEach(() => void (findings.length = 0));
  const inShort = ({ kind, action, resource, path, fields }) =>
    [kind, action, resource, path, ...fields].filter(Boolean).join(' ');
  /** The findings since the last look, in short. */
  const found = () => findings.splice(0).map(inShort);
  /** The same, each with the rule that it names. */
  const blamed = () => findings.splice(0).map((finding) => `${inShort(finding)}: ${finding.rule ?? 'no rule'}`);
  return { ...shop, findings, found, blamed };
}
