import { describe, expect, it } from "@effect/vitest"
import { startNode } from "../support/process.ts"
import { connect, get } from "./clients.ts"
import { bigBytes } from "./harness.ts"

describe("a cluster worker's disconnect()", () => {
  it.each([
    ["http", "primary"],
    ["router", "worker"]
  ])("drains the %s server and exits 0, when the %s calls it", async (fixture, initiator) => {
    const { child, exit, waitFor } = startNode("test/server/fixtures/cluster.ts", [fixture, initiator])
    const [, port] = await waitFor(/Listening on http:\/\/127\.0\.0\.1:(\d+)/)
    const download = await connect(Number(port))
    download.socket.once("data", () => download.socket.pause())
    download.send(get(`/big?bytes=${bigBytes}`))
    await download.received("200")

    child.kill("SIGUSR2")
    await waitFor(/cluster disconnect/)
    download.socket.resume()
    expect((await download.closed).length).toBeGreaterThan(bigBytes)
    expect((await exit).output).toContain("The worker exited with 0")
  })
})
