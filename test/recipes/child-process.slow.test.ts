import { spawnSync } from "node:child_process"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { type Edits, recipe } from "../docs/pages.ts"
import { startNode } from "../support/process.ts"

const isAlive = (pid: number) => /^\s*[^Z\s]/.test(spawnSync("ps", ["-o", "stat=", "-p", `${pid}`]).stdout.toString())

/** Runs the recipe on a shell that has a child of its own. */
const startWith = async (trap: string, edits?: Edits) => {
  const script = `${trap}; sleep 100 & echo "pids $$ $!"; wait`
  const app = startNode(recipe("child-process", edits), ["sh", "-c", script])
  const pids = (await app.waitFor(/pids (\d+) (\d+)\n/)).slice(1).map(Number)
  onTestFinished(() => pids.filter(isAlive).forEach((pid) => process.kill(pid, "SIGKILL")))
  await app.waitFor(/started process/)
  expect(pids.filter(isAlive)).toEqual(pids)
  return { app, pids }
}

describe("the recipe for a child process", () => {
  it("passes Ctrl+C on as SIGTERM, and leaves no process", async () => {
    const { app, pids } = await startWith(`trap "echo got TERM; exit" TERM; trap "echo got INT" INT`)
    app.killGroup("SIGINT")
    const { code, output } = await app.exit
    expect(code).toBe(0)
    expect(output.match(/got \w+/g)).toEqual(["got TERM"])
    expect(pids.filter(isAlive)).toEqual([])
  })

  it("kills a child that ignores SIGTERM", async () => {
    const { app, pids } = await startWith(`trap "" TERM`, { '"3 seconds"': '"300 millis"' })
    app.child.kill("SIGTERM")
    expect((await app.exit).code).toBe(0)
    expect(pids.filter(isAlive)).toEqual([])
  })

  it("kills it too when repeated signals abandon the wait", async () => {
    const { app, pids } = await startWith(`trap "" TERM`, { '"3 seconds"': '"1 hour"' })
    const again = setInterval(() => app.child.kill("SIGINT"), 700)
    onTestFinished(() => clearInterval(again))
    await vi.waitFor(() => expect(app.child.exitCode).toBe(1), { timeout: 30_000 })
    await vi.waitFor(() => expect(pids.filter(isAlive)).toEqual([]), { timeout: 10_000 })
  })

  it("starts a child again that has exited", async () => {
    const app = startNode(recipe("child-process"), ["sh", "-c", "exit 3"])
    await app.waitFor(/exited with code 3[^]*started process/)
    app.child.kill("SIGTERM")
    expect((await app.exit).code).toBe(0)
  })
})
