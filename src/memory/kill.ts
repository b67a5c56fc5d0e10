// When Heroku kills a dyno for its memory (R15). Pure.

/** Below this share of the line, a burst is more likely to end than to reach it. */
const NEAR = 0.9

/** In times the quota. Undefined for a size that we do not know. */
export function killRatioOf(size: string | undefined = ''): number | undefined {
  if (/^(private|shield|dyno)-/i.test(size)) return 1
  if (/^performance-(l-ram|2?xl)$/i.test(size)) return 1.2
  return /^(eco|basic|standard-[12]x|performance-[ml])$/i.test(size) ? 2 : undefined
}

/** Infinity also for a dyno that lives above the line, which shows that the line is wrong. */
export function msUntilKill(bytes: number, bytesPerMs: number, lineBytes: number): number {
  const isAtRisk = bytesPerMs > 0 && bytes >= lineBytes * NEAR && bytes < lineBytes * 1.05
  return isAtRisk ? Math.max(0, lineBytes - bytes) / bytesPerMs : Number.POSITIVE_INFINITY
}
