/**
 * Tells an actor that keeps failing, which between two failures is "running" like any other.
 */
import type { MemberJson } from "../src/internal/health/model.ts"

const provingMillis = 60_000

/**
 * How many of its latest runs have failed, if that is more than one. It is 0 again once the present run has lasted a
 * minute, and twice as long as the one before.
 */
export const failuresInARow = ({ history, startedAt, state }: MemberJson, now: number): number => {
  const failures = history.length - 1 - history.findLastIndex(({ outcome }) => outcome !== "failed")
  if (failures < 2 || !["running", "restarting", "starting"].includes(state)) return 0
  const last = history[history.length - 1]
  const lasted = state === "restarting" ? 0 : now - (startedAt ?? now)
  return lasted < Math.max(provingMillis, 2 * (last.endedAt - last.startedAt)) ? failures : 0
}
