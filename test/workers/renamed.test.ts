import { expect, it } from "vitest"
import { start } from "../support/process.ts"

const program = "test/workers/fixtures/shielded.ts"
const ours = (output: string) => output.match(/^(quick|slow|idle|ended) .*$/gm)

it("a stop waits for every take that Effect shows to be uninterruptible", async () => {
  const { code, output } = await start(process.execPath, [program]).exit
  expect(ours(output)).toEqual([
    "quick handled mail",
    "slow handled mail",
    ...["quick", "slow", "idle"].map((name) => `${name} stopped, 0 cut`),
    "ended at 3000"
  ])
  expect([code, output.includes("WARN")]).toEqual([0, false])
})

it("if Effect renamed that field, it says so once, waits for half of the grace, and counts what it may lose", async () => {
  const args = ["--import", "./test/workers/fixtures/renamed.ts", program]
  const { code, output } = await start(process.execPath, args).exit
  expect(ours(output)).toEqual([
    "quick handled mail",
    "quick stopped, 0 cut",
    "slow stopped, 1 cut",
    "idle stopped, 0 cut",
    "ended at 3000"
  ])
  expect(output.match(/does not show whether a take is uninterruptible/g)).toHaveLength(1)
  expect(code).toBe(0)
})
