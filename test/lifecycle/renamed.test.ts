import { expect, it } from "vitest"
import { start } from "../support/process.ts"

it("a bootstrap's value still reaches close if Effect renames the field that shows an uninterruptible region", async () => {
  const args = ["--import", "./test/workers/fixtures/renamed.ts", "test/lifecycle/fixtures/shielded.ts"]
  const { code, output } = await start(process.execPath, args).exit
  expect([code, output]).toEqual([0, expect.stringContaining("closed the connection")])
  expect(output.match(/does not show whether a bootstrap is uninterruptible/g)).toHaveLength(1)
})
