import { expect, it } from "vitest"
import { startNode } from "../support/process.ts"

it("the API client gets all its replies, breaks no quota, and uses at least 90% of both", async () => {
  const { code, output } = await startNode("examples/04-api-quotas.ts").exit
  expect(output).toContain("The last reply: It all depends.")
  expect(output).toMatch(/180 replies, 0 violations, (9\d|100)% of the input quota, (9\d|100)% of the output quota/)
  expect(code).toBe(0)
})
