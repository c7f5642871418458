import { describe, expect, it } from "vitest"
import { recipe } from "../docs/pages.ts"
import { startNode } from "../support/process.ts"
import { serve } from "./http.ts"

/** Runs the recipe against an API that answers each request with `statusOf` its number. */
const runAgainst = async (statusOf: (request: number) => number) => {
  let requests = 0
  const url = await serve((_, response) => {
    const status = statusOf(++requests)
    response.writeHead(status, status === 429 ? { "retry-after-ms": "50" } : {}).end("{}")
  })
  const { code, output } = await startNode(recipe("api-client"), [], { API_URL: url }).exit
  return { code, output, requests }
}

describe("the recipe for an API client", () => {
  it("gets past a refusal and a passing error", async () => {
    const result = await runAgainst((request) => (request === 3 ? 429 : request === 9 ? 500 : 200))
    expect(result).toEqual({ code: 0, output: "20 fetched, 0 failed\n", requests: 22 })
  })

  it("stops calling an API that is down", async () => {
    const { output, requests } = await runAgainst(() => 500)
    expect(output).toBe("0 fetched, 20 failed\n")
    // Three calls of three tries open the circuit, and a fourth may be under way.
    expect([9, 12]).toContain(requests)
  })

  it("does not count a 404 against the API", async () => {
    const result = await runAgainst((request) => (request <= 10 ? 404 : 200))
    expect(result).toEqual({ code: 0, output: "10 fetched, 10 failed\n", requests: 20 })
  })
})
