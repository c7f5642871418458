import { expect, it } from "vitest"
import { startNode } from "../support/process.ts"

it("the events of each account are applied in order, and a slow account holds up no other", async () => {
  const { code, output } = await startNode("examples/09-ordered-events.ts").exit
  for (const account of ["ada", "bob", "cyd"]) {
    expect(output).toContain(`${account} must try again`)
    const steps = output.match(new RegExp(`(?<=^${account} )\\w+$`, "gm"))
    expect(steps).toEqual(["opened", "credited", "debited", "closed"])
  }
  expect(output.indexOf("bob opened")).toBeLessThan(output.indexOf("ada credited"))
  expect(code).toBe(0)
})

it("every reading is written in a batch before the database closes", async () => {
  const { child, exit, waitFor } = startNode("examples/10-batched-writes.ts")
  await waitFor(/wrote \d+ rows/)
  child.kill("SIGINT")
  const { code, output } = await exit
  expect(output).toMatch(/the sensor made (\d+) readings\ndatabase closed with \1 rows\n$/)
  expect(code).toBe(0)
})

it("the nightly job outlives a failed call, and finishes the one under way at SIGTERM", async () => {
  const { child, exit, waitFor } = startNode("examples/11-nightly-job.ts", ["* * * * * *"])
  await waitFor(/purge 3 begins/)
  child.kill("SIGTERM")
  const { code, output } = await exit
  expect(output).toMatch(/purge 1 is done[^]*the table is locked[^]*purge 3 is done/)
  expect(code).toBe(0)
})
