import { setTimeout as sleep } from "node:timers/promises"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { hasPostgres, startPostgres } from "../support/postgres.ts"
import { startNode } from "../support/process.ts"

const program = "test/workers/fixtures/writer.ts"
const rows = 3000

/** Ends a writer with each signal, at a random moment after its first batch, and lets a last one finish the work. */
const writeThrough = async (signals: ReadonlyArray<NodeJS.Signals>) => {
  const postgres = await startPostgres()
  onTestFinished(postgres.stop)
  const count = async (what: string) => Number(await postgres.query(`SELECT ${what}`))
  const pending = () => count("count(*) FROM effect_queue WHERE state = 'pending'")
  await postgres.query("CREATE TABLE written (n integer)")
  expect(await startNode(program, [postgres.url, "offer", String(rows)]).exit).toMatchObject({ code: 0 })

  for (const signal of signals) {
    const writer = startNode(program, [postgres.url])
    await writer.waitFor(/wrote/)
    await sleep(Math.random() * 80)
    writer.child.kill(signal)
    expect(await writer.exit).toMatchObject(signal === "SIGKILL" ? { signal } : { code: 0 })
    const unwritten = "FROM effect_queue WHERE state = 'completed' AND element::integer NOT IN (SELECT n FROM written)"
    expect(await count(`count(*) ${unwritten}`), "acknowledged, but not written").toBe(0)
  }
  expect(await pending(), "the signals came while there was work").toBeGreaterThan(0)

  const last = startNode(program, [postgres.url])
  await vi.waitFor(async () => expect(await pending()).toBe(0), { timeout: 120_000, interval: 250 })
  last.child.kill("SIGTERM")
  expect(await last.exit).toMatchObject({ code: 0 })
  return { distinct: await count("count(DISTINCT n) FROM written"), all: await count("count(*) FROM written") }
}

describe.runIf(hasPostgres)("a batcher over a PersistedQueue in PostgreSQL", () => {
  it("writes each row once through clean stops", async () => {
    expect(await writeThrough(Array(8).fill("SIGTERM"))).toEqual({ distinct: rows, all: rows })
  })

  it("loses no row when it is killed, and repeats only what it held", async () => {
    const kills = 5
    const signals = Array.from({ length: kills }, () => ["SIGKILL", "SIGTERM"] as const).flat()
    const { all, distinct } = await writeThrough(signals)
    expect(distinct).toBe(rows)
    expect(all - rows).toBeLessThanOrEqual(kills * 20 * 2)
  })
})
